//! What the reader and the writer of the index agree on.

pub const NAME: &str = "index";
pub const PATH: &std::ffi::CStr = c"/var/lib/pveauth/index";

pub(crate) const MAGIC: &[u8; 8] = b"PVEAUTHX";
pub(crate) const VERSION: u32 = 1;

/// Where the one word lies that changes in a finished file. It is not 0 once a newer index is in place.
pub const SUPERSEDED_AT: usize = 12;
/// The magic, the version and that word. Offsets in the index count from here on.
pub const PREFIX: usize = 16;

/// The header's checksum, then its own length, the body's length, and the counts of slots and records.
pub(crate) const HEADER_WORDS: usize = 5;
/// A record's checksum, then its length, ID, flags, count of GIDs or members, and four string lengths.
pub(crate) const RECORD_WORDS: usize = 9;

pub(crate) const IS_USER: u32 = 1;
pub(crate) const ANY_CASE: u32 = 2;

/// The longest name that is looked up in any case: 64 characters of 4 bytes, which lower-casing can stretch.
pub(crate) const MAX_FOLDED: usize = 384;

// This and `fold` are all of a look-up that calls into other crates. Neither panics, and `extern "C"`
// tells the compiler so. Else it links Rust's unwinder and backtraces into the NSS module, which
// every process then has to load.
#[allow(improper_ctypes_definitions)]
pub(crate) extern "C" fn checksum(bytes: &[u8]) -> u32 {
    xxhash_rust::xxh3::xxh3_64(bytes) as u32
}

pub(crate) fn hash_of_name(name: &[u8]) -> u32 {
    checksum(name)
}

/// The checksum too, of which little is left once the length is known.
#[inline]
pub(crate) fn hash_of_id(id: u32) -> u32 {
    xxhash_rust::xxh3::xxh3_64(&id.to_le_bytes()) as u32
}

/// What follows the last `@`. Its case always counts.
pub(crate) fn realm_of(name: &[u8]) -> &[u8] {
    name.rsplit(|byte| *byte == b'@').next().unwrap_or_default()
}

/// The name in lower case, without allocating.
#[allow(improper_ctypes_definitions)]
pub(crate) extern "C" fn fold<'a>(name: &[u8], room: &'a mut [u8; MAX_FOLDED]) -> Option<&'a [u8]> {
    if name.is_ascii() {
        let folded = room.get_mut(..name.len())?;
        folded.copy_from_slice(name);
        folded.make_ascii_lowercase();
        return Some(folded);
    }
    lower_case(std::str::from_utf8(name).ok()?, room)
}

/// Sorted. The lower case is UTF-8, padded with NULs.
static TABLE: &[(char, [u8; 4])] = include!(concat!(env!("OUT_DIR"), "/lower_case.rs"));

/// `None` if it does not fit.
#[inline]
fn lower_case<'a>(text: &str, room: &'a mut [u8]) -> Option<&'a [u8]> {
    let mut length = 0;
    for (start, c) in text.char_indices() {
        let lower = match TABLE.binary_search_by_key(&c, |(upper, _)| *upper) {
            Ok(row) => TABLE.get(row)?.1.split(|byte| *byte == 0).next()?,
            Err(_) => text.as_bytes().get(start..start + c.len_utf8())?,
        };
        for byte in lower {
            *room.get_mut(length)? = *byte;
            length += 1;
        }
    }
    room.get(..length)
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_character_is_folded_as_names_are() {
        let all: String = ('\0'..=char::MAX).collect();
        let folded: String = all.chars().flat_map(char::to_lowercase).collect();
        let mut room = vec![0; folded.len()];
        assert!(super::lower_case(&all, &mut room) == Some(folded.as_bytes()));
        assert!(super::lower_case(&all, &mut room[1..]).is_none());
    }
}
