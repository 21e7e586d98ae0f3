//! The index's layout: the constants and hash functions that the reader and the writer share.

/// The index's file name in the node's state directory.
pub const NAME: &str = "index";
/// The path at which the NSS module reads the index.
pub const PATH: &std::ffi::CStr = c"/var/lib/pveauth/index";

pub(crate) const MAGIC: &[u8; 8] = b"PVEAUTHX";
pub(crate) const VERSION: u32 = 1;

/// The offset of the superseded flag, the only 32-bit word that changes in a finished file. It is
/// not 0 once a newer index is in place.
pub const SUPERSEDED_AT: usize = 12;
/// The length of the magic, the version and the superseded flag. Offsets in the index count from
/// the end of this prefix.
pub const PREFIX: usize = 16;

/// The number of 32-bit words in the header: its checksum, its length, the body's length, and the
/// counts of slots and records.
pub(crate) const HEADER_WORDS: usize = 5;
/// The number of 32-bit words at the start of a record: its checksum, length, ID, flags, count of
/// GIDs or members, and four string lengths.
pub(crate) const RECORD_WORDS: usize = 9;

pub(crate) const IS_USER: u32 = 1;
pub(crate) const ANY_CASE: u32 = 2;

/// The most bytes of a name that is looked up case-insensitively: 64 characters of 4 bytes, which
/// can grow in lower case.
pub(crate) const MAX_FOLDED: usize = 384;

// This function and `fold` are the only parts of a look-up that call into other crates. Neither
// panics, and `extern "C"` tells the compiler so. Otherwise it links Rust's unwinder and backtraces
// into the NSS module, which every process then has to load.
#[allow(improper_ctypes_definitions)]
pub(crate) extern "C" fn checksum(bytes: &[u8]) -> u32 {
    xxhash_rust::xxh3::xxh3_64(bytes) as u32
}

pub(crate) fn hash_of_name(name: &[u8]) -> u32 {
    checksum(name)
}

/// The same hash as [`checksum`]. With a fixed length, it compiles to a few instructions.
#[inline]
pub(crate) fn hash_of_id(id: u32) -> u32 {
    xxhash_rust::xxh3::xxh3_64(&id.to_le_bytes()) as u32
}

/// The realm: what follows the last `@`. It is always case-sensitive.
pub(crate) fn realm_of(name: &[u8]) -> &[u8] {
    name.rsplit(|byte| *byte == b'@').next().unwrap_or_default()
}

/// The name in lower case, without allocating.
#[allow(improper_ctypes_definitions)]
pub(crate) extern "C" fn fold<'a>(
    name: &[u8],
    buffer: &'a mut [u8; MAX_FOLDED],
) -> Option<&'a [u8]> {
    if name.is_ascii() {
        let folded = buffer.get_mut(..name.len())?;
        folded.copy_from_slice(name);
        folded.make_ascii_lowercase();
        return Some(folded);
    }
    lower_case(std::str::from_utf8(name).ok()?, buffer)
}

/// Each character that has a lower case, sorted, with that lower case as UTF-8 padded with NULs.
static TABLE: &[(char, [u8; 4])] = include!(concat!(env!("OUT_DIR"), "/lower_case.rs"));

/// The text in lower case, or `None` if it does not fit into the buffer.
///
/// This is `char::to_lowercase` without the bounds check that it has in Rust 1.85. If any code can
/// panic, the NSS module is six times as large.
#[inline]
fn lower_case<'a>(text: &str, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    let mut length = 0;
    for (start, c) in text.char_indices() {
        let lower = match TABLE.binary_search_by_key(&c, |(upper, _)| *upper) {
            Ok(row) => TABLE.get(row)?.1.split(|byte| *byte == 0).next()?,
            Err(_) => text.as_bytes().get(start..start + c.len_utf8())?,
        };
        for byte in lower {
            *buffer.get_mut(length)? = *byte;
            length += 1;
        }
    }
    buffer.get(..length)
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_character_is_folded_as_names_are() {
        let all: String = ('\0'..=char::MAX).collect();
        let folded: String = all.chars().flat_map(char::to_lowercase).collect();
        let mut buffer = vec![0; folded.len()];
        assert!(super::lower_case(&all, &mut buffer) == Some(folded.as_bytes()));
        assert!(super::lower_case(&all, &mut buffer[1..]).is_none());
    }
}
