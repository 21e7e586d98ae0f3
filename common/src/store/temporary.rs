//! Temporary files, and the gap in which a file is missing while it is replaced.
//!
//! Ours are named `NAME.tmp.` and 12 hex digits; those of Proxmox end in a PID. To replace a file
//! that is open, libfuse first renames it to `.fuse_hidden…`. Until the writer's temporary file is
//! renamed too, the name is missing on every node. A reader must not take that for a deleted file.

use std::io;
use std::time::{Duration, Instant};

use data_encoding::HEXLOWER;

use crate::secret::Secret;

const RANDOM_BYTES: usize = 6;

/// The prefix of the name under which libfuse keeps an open file that was replaced.
pub(super) const HIDDEN: &str = ".fuse_hidden";

pub(super) fn new_name(target: &str) -> io::Result<String> {
    Ok(format!("{target}.tmp.{}", HEXLOWER.encode(&Secret::random(RANDOM_BYTES)?)))
}

/// The file that this one was to replace, if it is a temporary file of ours.
pub(super) fn target_of_ours(name: &str) -> Option<&str> {
    let (target, suffix) = name.rsplit_once(".tmp.")?;
    let random = HEXLOWER.decode(suffix.as_bytes()).ok()?;
    (random.len() == RANDOM_BYTES).then_some(target)
}

pub(super) fn is_ours_for(name: &str, target: &str) -> bool {
    target_of_ours(name) == Some(target)
}

/// Whether this is any writer's temporary file for `target`.
pub(super) fn is_for(name: &str, target: &str) -> bool {
    name.strip_prefix(target).is_some_and(|rest| rest.starts_with(".tmp"))
}

/// Whether a rename of this file was cut in two, so that it is its target's only copy. Without it
/// the target would be believed missing. `names` are those in its directory.
pub(super) fn is_the_only_copy<'a>(name: &str, names: impl Iterator<Item = &'a str>) -> bool {
    let (mut has_hidden_file, mut has_target) = (false, false);
    for other in names {
        has_hidden_file |= other.starts_with(HIDDEN);
        has_target |= is_ours_for(name, other);
    }
    has_hidden_file && !has_target
}

/// A path's directory and its last part.
pub(super) fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or((".", path))
}

/// The names in a worker's listing of a directory. Those that are not UTF-8 are none of ours.
pub(super) fn names(listing: &[u8]) -> impl Iterator<Item = &str> {
    let all = listing.split(|byte| *byte == 0).filter_map(|name| std::str::from_utf8(name).ok());
    all.filter(|name| !matches!(*name, "" | "." | ".."))
}

/// A crashed writer, or a pager on a file that was replaced, leaves one of the signs for long.
/// A gap shows both unless the writer is not Proxmox, and lasts about a millisecond.
const ONE_SIGN_PATIENCE: Duration = Duration::from_millis(250);
/// Time alone would let two gaps pass for one absence, if we were kept from running between them.
const ONE_SIGN_LOOKS: u32 = 20;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Signs {
    FileIsBack,
    None,
    One,
    Both,
}

/// `listing` has the names in the file's directory, each with a NUL.
pub(super) fn signs(listing: &[u8], file: &str) -> Signs {
    let all = || names(listing);
    if all().any(|name| name == file) {
        return Signs::FileIsBack;
    }
    let has_hidden_file = all().any(|name| name.starts_with(HIDDEN));
    match (has_hidden_file, all().any(|name| is_for(name, file))) {
        (true, true) => Signs::Both,
        (false, false) => Signs::None,
        _ => Signs::One,
    }
}

/// A run of looks at a missing file, each of which showed one sign.
#[derive(Default)]
pub(super) struct Absence {
    since: Option<Instant>,
    looks: u32,
}

impl Absence {
    /// Takes one more look into account.
    pub(super) fn is_certain(&mut self, signs: &Signs, now: Instant) -> bool {
        if *signs != Signs::One {
            *self = Self::default();
            return *signs == Signs::None;
        }
        self.looks += 1;
        let lasted = now - *self.since.get_or_insert(now);
        self.looks >= ONE_SIGN_LOOKS && lasted > ONE_SIGN_PATIENCE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether any look is believed. Each comes so many milliseconds after the one before.
    fn is_believed(looks: &[(&Signs, u64)]) -> bool {
        let (mut absence, mut now) = (Absence::default(), Instant::now());
        looks.iter().any(|(signs, later)| {
            now += Duration::from_millis(*later);
            absence.is_certain(signs, now)
        })
    }

    #[test]
    fn one_sign_is_believed_only_after_a_long_unbroken_run_of_looks() {
        assert!(is_believed(&[(&Signs::None, 0)]));
        assert!(is_believed(&[(&Signs::One, 10); 27]));
        assert!(!is_believed(&[(&Signs::One, 1); 200]));
        assert!(!is_believed(&[(&Signs::One, 0), (&Signs::One, 5000)]));
        for other in [Signs::Both, Signs::FileIsBack] {
            assert!(!is_believed(&[(&Signs::One, 10), (&other, 10)].repeat(100)));
        }
    }
}
