//! The account index, which the NSS module reads. `pveauth_index` has its format.

use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};

pub use pveauth_index::{
    AccountKind, Damaged, ExportedRealm, Index, IndexAccount, IndexContents, IndexRecord,
    MappedIndex, NAME, NameStatus, PATH, PREFIX, SUPERSEDED_AT, Unavailable, UserFields, build,
    name_status,
};

#[doc(hidden)]
pub use crate::compat::index::*;
use crate::state_dir::StateDir;

/// Makes `file` the index in `dir`, unless the index has that content already. Returns whether
/// anything changed. The caller holds the directory's sync lock.
pub fn install(dir: &StateDir, file: &[u8]) -> io::Result<bool> {
    // An old index that cannot be opened or trusted is simply replaced.
    let old = dir.open(NAME).ok().flatten();
    if old.as_ref().is_some_and(|old| has_content(old, file)) {
        return Ok(false);
    }
    dir.replace(NAME, file, 0o644)?;
    if let Some(old) = old.filter(|old| old.metadata().is_ok_and(|old| old.nlink() == 0)) {
        // Processes that have the old index mapped see this flag at once. If the write fails, they
        // notice the new file within a second.
        let _ = old.write_all_at(&1_u32.to_le_bytes(), SUPERSEDED_AT as u64);
    }
    Ok(true)
}

fn has_content(old: &std::fs::File, content: &[u8]) -> bool {
    const STEP: usize = 64 << 10;
    let mut buffer = vec![0; STEP];
    old.metadata().is_ok_and(|old| old.len() == content.len() as u64 && old.mode() & 0o777 == 0o644)
        && content.chunks(STEP).enumerate().all(|(step, chunk)| {
            let buffer = &mut buffer[..chunk.len()];
            old.read_exact_at(buffer, (step * STEP) as u64).is_ok() && buffer == chunk
        })
}
