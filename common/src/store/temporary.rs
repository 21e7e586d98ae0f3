//! The names of temporary files. Ours are `NAME.tmp.` and 12 hex digits; Proxmox's end in a PID.

use std::io;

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
