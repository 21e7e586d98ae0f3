//! Decodes files, however an editor saved them, and parses the syntax that Proxmox's files share.

use std::borrow::Cow;
use std::ops::Deref;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use pveauth_protocol::internal::wipe;
pub use pveauth_protocol::{is_control, printable, records};

use crate::problem::Problem;
use crate::secret::Secret;

/// The size of the largest file that is read.
pub const MAX_FILE_BYTES: usize = 32 << 20;

/// The UTF-8 byte-order mark, which some editors put at the start of a file.
pub const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

/// A file's content without its byte-order mark. It is wiped when dropped.
#[derive(Default)]
pub struct Text(String);

impl Text {
    /// Decodes a file, and rejects UTF-16, NUL bytes and lone carriage returns. Bytes that are not
    /// UTF-8 become `%XX`, which [`decode_free_text`] reads as Windows-1252.
    pub fn decode(file: &str, bytes: Secret) -> Result<Self, Problem> {
        refuse_other_encodings(file, &bytes)?;
        let mut bytes = Vec::from(bytes);
        if bytes.starts_with(BYTE_ORDER_MARK) {
            bytes.drain(..BYTE_ORDER_MARK.len());
        }
        Ok(Self(String::from_utf8(bytes).unwrap_or_else(|error| {
            escape_invalid_utf8(&Secret::from(error.into_bytes())).into_owned()
        })))
    }
}

impl Deref for Text {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl Drop for Text {
    fn drop(&mut self) {
        wipe(&mut std::mem::take(&mut self.0).into_bytes());
    }
}

/// Rejects what cannot be read safely. Each error depends on one line only, so removing other lines
/// never causes one.
fn refuse_other_encodings(file: &str, bytes: &[u8]) -> Result<(), Problem> {
    let error = |what, fix| Problem::new(file, what, fix);
    if let Some(at) = memchr::memchr(0, bytes) {
        return Err(match bytes {
            [0xFF, 0xFE, ..]
            | [0xFE, 0xFF, ..]
            | [1..=255, 0, 1..=255, 0, ..]
            | [0, 1..=255, 0, 1..=255, ..] => {
                error("the file is UTF-16", "save it as UTF-8 (iconv -f UTF-16 -t UTF-8)")
            }
            _ => error("a NUL byte: the file is damaged", "restore it from a backup")
                .at(line_at(bytes, at)),
        });
    }
    // The text after a lone carriage return looks like a line of its own, which may deny access,
    // but it would not be parsed as one.
    let has_inner_return = |line: &[u8]| line.trim_ascii().contains(&b'\r');
    let mut lines =
        memchr::memchr(b'\r', bytes).map_or(&[][..], |_| bytes).split(|byte| *byte == b'\n');
    match lines.position(has_inner_return) {
        Some(index) => {
            let fix = "save it with Unix line ends (tr '\\r' '\\n')";
            Err(error("lines end in a lone carriage return", fix).at(index + 1))
        }
        None => Ok(()),
    }
}

/// The number of the line that holds byte `offset`.
pub fn line_at(bytes: &[u8], offset: usize) -> usize {
    memchr::memchr_iter(b'\n', &bytes[..offset.min(bytes.len())]).count() + 1
}

/// The bytes as text, with `%XX` for each that is not UTF-8.
pub fn escape_invalid_utf8(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = std::str::from_utf8(bytes) {
        return Cow::Borrowed(text);
    }
    let mut text = String::with_capacity(bytes.len() + 64);
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(
            chunk.invalid().iter().map(|byte| percent_encoding::percent_encode_byte(*byte)),
        );
    }
    Cow::Owned(text)
}

/// The [`records`] that hold `word`. Searching for it is much faster than splitting every line.
pub fn lines_with<'a>(text: &'a str, word: &str) -> impl Iterator<Item = &'a str> {
    let (bytes, mut end) = (text.as_bytes(), 0);
    memchr::memmem::find_iter(bytes, word).filter_map(move |at| {
        let start =
            end + memchr::memrchr(b'\n', bytes.get(end..at)?).map_or(0, |newline| newline + 1);
        end = memchr::memchr(b'\n', &bytes[at..]).map_or(text.len(), |length| at + length);
        records(text.get(start..end)?).next().map(|(_, line)| line)
    })
}

/// The items of a list that is split on `,`, `;` or white space.
pub fn list(field: &str) -> impl Iterator<Item = &str> {
    field
        .split(|c: char| c == ',' || c == ';' || c.is_ascii_whitespace())
        .filter(|item| !item.is_empty())
}

/// A flag as Perl reads it: only empty and `0` are false.
pub fn flag(field: &str) -> bool {
    !matches!(field, "" | "0")
}

/// A run of decimal digits as a number, which saturates.
pub fn number(field: &str) -> Option<u64> {
    let digits = !field.is_empty() && field.bytes().all(|byte| byte.is_ascii_digit());
    digits.then(|| field.parse().unwrap_or(u64::MAX))
}

/// Undoes percent-encoding. Bytes that are not UTF-8 are read as Windows-1252, which has
/// all of Latin-1's letters.
pub fn decode_free_text(field: &str) -> String {
    if !field.contains('%') {
        return field.to_owned();
    }
    let bytes: Cow<'_, [u8]> = percent_decode_str(field).into();
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|byte| from_windows_1252(*byte)));
    }
    text
}

fn from_windows_1252(byte: u8) -> char {
    const FROM_0X80: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8D}Ž\u{8F}\u{90}‘’“”•–—˜™š›œ\u{9D}žŸ";
    let own = byte.checked_sub(0x80).and_then(|at| FROM_0X80.chars().nth(at.into()));
    own.unwrap_or(char::from(byte))
}

pub(crate) const NOT_UTF_8: &str =
    "is not UTF-8: the file was probably saved as Windows-1252 or Latin-1";
pub(crate) const SAVE_AS_UTF_8: &str = "save it as UTF-8 (iconv -f WINDOWS-1252 -t UTF-8)";

/// Whether a name or a value looks as if [`Text::decode`] had escaped some of its bytes.
pub(crate) fn is_misencoded(value: &str) -> bool {
    value.as_bytes().contains(&b'%') && percent_decode_str(value).decode_utf8().is_err()
}

/// Percent-encodes free text as Proxmox does, so that it stays one field.
pub fn encode_free_text(text: &str) -> String {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b':').add(b'%');
    let mut field = utf8_percent_encode(text, ESCAPED).to_string();
    // A field is trimmed when it is read.
    if field.ends_with(' ') {
        field.replace_range(field.len() - 1.., "%20");
    }
    if field.starts_with(' ') {
        field.replace_range(..1, "%20");
    }
    field
}

/// The candidate of which `input` is most likely a misspelling.
pub fn closest<'a>(input: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    if input.len() > 64 {
        return None;
    }
    let input = input.to_lowercase();
    candidates
        .into_iter()
        .map(|candidate| (strsim::osa_distance(&input, &candidate.to_lowercase()), candidate))
        .filter(|(distance, candidate)| distance * 3 <= candidate.len())
        .min()
        .map(|(_, candidate)| candidate)
}
