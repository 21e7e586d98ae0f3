//! Gets the summary and the fix of an error whose type is only known at run time.

use std::error::Error;
use std::io;

use crate::accounts::{NotExported, SyncError, UnexportedAccount};
use crate::problem::Problem;
use crate::store::StoreError;

/// What is wrong and what to do about it, if this is one of this crate's errors and has a fix.
pub fn summary_and_fix(error: &(dyn Error + 'static)) -> Option<(String, String)> {
    if let Some(problem) = error.downcast_ref::<Problem>() {
        return Some((problem.summary(), problem.fix()));
    }
    if let Some(error) = error.downcast_ref::<StoreError>() {
        return Some((error.summary(), error.fix()?));
    }
    if let Some(account) = error.downcast_ref::<UnexportedAccount>() {
        return Some((account.summary(), account.fix()));
    }
    if let Some(reason) = error.downcast_ref::<NotExported>() {
        return Some((reason.summary(), reason.fix()));
    }
    match error.downcast_ref::<SyncError>() {
        Some(SyncError::Store(error)) => summary_and_fix(error),
        Some(SyncError::Node(error)) => summary_and_fix(error),
        // An error about a file in the node's state directory wraps a `Problem`.
        None => summary_and_fix(error.downcast_ref::<io::Error>()?.get_ref()?),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use nix::errno::Errno;

    use super::*;
    use crate::state_dir::StateDir;

    #[test]
    fn the_message_is_the_summary_and_the_fix_even_if_a_name_has_a_semicolon() {
        let dir = tempfile::tempdir().unwrap();
        let (link, writable) = (dir.path().join("a; b"), dir.path().join("c; d"));
        std::fs::create_dir(&writable).unwrap();
        std::fs::set_permissions(&writable, PermissionsExt::from_mode(0o777)).unwrap();
        symlink(&writable, &link).unwrap();
        let errors: [Box<dyn Error>; 5] = [
            Problem::new("a; b", "it is damaged", "restore it").at(3).into(),
            UnexportedAccount { name: "a; b".into(), why: NotExported::UnsafeName }.into(),
            SyncError::Store(StoreError::Down { dir: "/a; b".into() }).into(),
            SyncError::Node(StateDir::create(&link, 0o700).err().unwrap()).into(),
            StateDir::create(&writable, 0o700).err().unwrap().into(),
        ];
        for error in errors {
            let (summary, fix) = summary_and_fix(&*error).unwrap();
            assert!(summary.contains("; ") && !fix.contains("; "), "{error}");
            assert_eq!(error.to_string(), format!("{summary}; {fix}"));
        }
        assert_eq!(summary_and_fix(&StoreError::Io { file: "a".into(), errno: Errno::EIO }), None);
    }
}
