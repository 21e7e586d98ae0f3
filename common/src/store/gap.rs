//! Tells a file that is missing from one that is being replaced.
//!
//! To replace a file that is open, libfuse first moves it to `.fuse_hidden…`. Until the writer's
//! `NAME.tmp.…` follows, the name is missing on every node.

use std::time::{Duration, Instant};

use super::temporary;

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
    let names = || temporary::names(listing);
    if names().any(|name| name == file) {
        return Signs::FileIsBack;
    }
    let has_hidden_file = names().any(|name| name.starts_with(temporary::HIDDEN));
    match (has_hidden_file, names().any(|name| temporary::is_for(name, file))) {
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
