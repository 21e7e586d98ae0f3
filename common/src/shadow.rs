//! priv/shadow.cfg: the password hashes of realm `pve`, keyed by the name without the realm.

use crate::problem::{Problem, quoted};
use crate::secret::Secret;
use crate::text::{BYTE_ORDER_MARK, NOT_UTF_8, SAVE_AS_UTF_8, is_misencoded, lines_with, records};

/// The file's path in the store.
pub const FILE: &str = "priv/shadow.cfg";

/// The name and the hash on each line, or the reason why the line is skipped.
pub fn entries(text: &str) -> impl Iterator<Item = Result<(&str, &str), Problem>> {
    records(text).map(|(number, line)| {
        entry(line).ok_or_else(|| {
            Problem::new(
                FILE,
                "the line is not NAME:HASH:, so it is skipped",
                "set that user's password again",
            )
            .at(number)
        })
    })
}

/// The lines whose name was saved in another encoding, so that its user has no password.
pub fn misencoded(text: &str) -> impl Iterator<Item = Problem> {
    records(text).filter_map(|(number, line)| {
        let (name, _) = entry(line).filter(|(name, _)| is_misencoded(name))?;
        Some(Problem::new(FILE, format!("{} {NOT_UTF_8}", quoted(name)), SAVE_AS_UTF_8).at(number))
    })
}

/// A user's hash. A later line replaces an earlier.
pub fn hash_of<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let own = lines_with(text, name).filter_map(entry).filter(|(owner, _)| *owner == name);
    own.last().map(|(_, hash)| hash)
}

/// The file with one user's hash set, or removed. Every other line stays as it is.
pub fn with_hash(file: &[u8], name: &str, hash: Option<&str>) -> Secret {
    let mut new_line = hash.map(|hash| Secret::from(format!("{name}:{hash}:\n")));
    let mut out =
        Vec::with_capacity(file.len() + new_line.as_ref().map_or(0, |line| line.len()) + 1);
    // Proxmox would take a byte-order mark for part of the first name.
    for line in
        file.strip_prefix(BYTE_ORDER_MARK).unwrap_or(file).split_inclusive(|byte| *byte == b'\n')
    {
        let owner = line.split(|byte| *byte == b':').next().map(<[u8]>::trim_ascii);
        if owner != Some(name.as_bytes()) {
            out.extend_from_slice(line);
        } else if let Some(new_line) = new_line.take() {
            out.extend_from_slice(&new_line);
        }
    }
    if let Some(new_line) = new_line {
        if out.last().is_some_and(|byte| *byte != b'\n') {
            out.push(b'\n');
        }
        out.extend_from_slice(&new_line);
    }
    out.into()
}

fn entry(line: &str) -> Option<(&str, &str)> {
    let mut fields = line.split(':').map(str::trim_ascii);
    let (name, hash) = (fields.next()?, fields.next()?);
    // Without the last colon the line may be truncated, and Proxmox skips it.
    let closed = fields.next() == Some("") && fields.next().is_none();
    (closed && !name.is_empty() && !hash.is_empty()).then_some((name, hash))
}
