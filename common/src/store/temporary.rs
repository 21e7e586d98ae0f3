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

/// A new, random name for a temporary file that is to replace `target`.
pub(super) fn new_name(target: &str) -> io::Result<String> {
    Ok(format!("{target}.tmp.{}", HEXLOWER.encode(&Secret::random(RANDOM_BYTES)?)))
}

/// The file that this one was to replace, if it is a temporary file of ours.
pub(super) fn target_of_ours(name: &str) -> Option<&str> {
    let (target, suffix) = name.rsplit_once(".tmp.")?;
    let random = HEXLOWER.decode(suffix.as_bytes()).ok()?;
    (random.len() == RANDOM_BYTES).then_some(target)
}

/// Whether this is a temporary file of ours for `target`.
pub(super) fn is_ours_for(name: &str, target: &str) -> bool {
    target_of_ours(name) == Some(target)
}

/// Whether this is any writer's temporary file for `target`.
pub(super) fn is_for(name: &str, target: &str) -> bool {
    name.strip_prefix(target).is_some_and(|rest| rest.starts_with(".tmp"))
}

/// Whether this temporary file is its target's only copy, because its rename was interrupted
/// halfway. Without it, the target would be taken as deleted. `names` are those in its directory.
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

/// The names in a worker's listing of a directory. Those that are not UTF-8 are not ours, and are
/// left out.
pub(super) fn names(listing: &[u8]) -> impl Iterator<Item = &str> {
    let all = listing.split(|byte| *byte == 0).filter_map(|name| std::str::from_utf8(name).ok());
    all.filter(|name| !matches!(*name, "" | "." | ".."))
}

/// How long a file must be missing, with one sign of a gap, before that is believed. A crashed
/// writer, or a pager on a replaced file, leaves one sign for long. A real gap lasts about a
/// millisecond, and shows both signs unless the writer is not Proxmox.
const ONE_SIGN_MIN_TIME: Duration = Duration::from_millis(250);
/// How many checks must agree on that. Time alone would let two gaps pass for one absence, if this
/// process did not run between them.
const ONE_SIGN_MIN_CHECKS: u32 = 20;

/// The signs of a gap in a directory. There are two: a `.fuse_hidden…` file, and a temporary file
/// for the missing one.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum GapSigns {
    FileIsBack,
    None,
    One,
    Both,
}

/// The signs of a gap for a missing file. `listing` has the names in its directory, each followed
/// by a NUL.
pub(super) fn signs(listing: &[u8], file: &str) -> GapSigns {
    let all = || names(listing);
    if all().any(|name| name == file) {
        return GapSigns::FileIsBack;
    }
    let has_hidden_file = all().any(|name| name.starts_with(HIDDEN));
    match (has_hidden_file, all().any(|name| is_for(name, file))) {
        (true, true) => GapSigns::Both,
        (false, false) => GapSigns::None,
        _ => GapSigns::One,
    }
}

/// A run of checks of a missing file, each of which showed one sign of a gap.
#[derive(Default)]
pub(super) struct Absence {
    since: Option<Instant>,
    checks: u32,
}

impl Absence {
    /// Adds one more check, and returns whether the file is now certain to be missing.
    pub(super) fn is_certain(&mut self, signs: &GapSigns, now: Instant) -> bool {
        if *signs != GapSigns::One {
            *self = Self::default();
            return *signs == GapSigns::None;
        }
        self.checks += 1;
        let lasted = now - *self.since.get_or_insert(now);
        self.checks >= ONE_SIGN_MIN_CHECKS && lasted > ONE_SIGN_MIN_TIME
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether any check finds the file missing. Each comes this many milliseconds after the one
    /// before.
    fn is_believed(checks: &[(&GapSigns, u64)]) -> bool {
        let (mut absence, mut now) = (Absence::default(), Instant::now());
        checks.iter().any(|(signs, later)| {
            now += Duration::from_millis(*later);
            absence.is_certain(signs, now)
        })
    }

    #[test]
    fn one_sign_is_believed_only_after_a_long_unbroken_run_of_checks() {
        assert!(is_believed(&[(&GapSigns::None, 0)]));
        assert!(is_believed(&[(&GapSigns::One, 10); 27]));
        assert!(!is_believed(&[(&GapSigns::One, 1); 200]));
        assert!(!is_believed(&[(&GapSigns::One, 0), (&GapSigns::One, 5000)]));
        for other in [GapSigns::Both, GapSigns::FileIsBack] {
            assert!(!is_believed(&[(&GapSigns::One, 10), (&other, 10)].repeat(100)));
        }
    }
}
