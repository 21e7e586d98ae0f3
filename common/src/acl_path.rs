//! A path in the permission tree.

use std::borrow::Borrow;
use std::fmt;

use crate::names::is_plain_name;

/// Starts with `/`, and has no empty part and no `/` at its end.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AclPath(String);

impl AclPath {
    /// Proxmox's own paths have five parts at most. An entry below the limit can be skipped, because
    /// it bears only on paths that cannot be asked about either. A limit on the length could not
    /// promise that: a pool's entries count for its members' short paths.
    pub const MAX_DEPTH: usize = 64;

    /// Tidies the slashes as Proxmox does. `None` if the path holds a character that none may, or
    /// is too deep.
    pub fn parse(path: &str) -> Option<Self> {
        let mut tidy = String::with_capacity(path.len() + 1);
        for (above, part) in parts(path).enumerate() {
            if above == Self::MAX_DEPTH || !is_plain_name(part) {
                return None;
            }
            tidy.push('/');
            tidy.push_str(part);
        }
        if tidy.is_empty() {
            tidy.push('/');
        }
        Some(Self(tidy))
    }

    pub fn is_too_deep(path: &str) -> bool {
        parts(path).nth(Self::MAX_DEPTH).is_some()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// `/`, then each longer prefix, down to the path itself.
    pub fn levels(&self) -> impl Iterator<Item = &str> {
        let above = self.0.match_indices('/').map(|(at, _)| &self.0[..at.max(1)]);
        above.chain((self.0.len() > 1).then_some(self.as_str()))
    }
}

fn parts(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|part| !part.is_empty())
}

impl Borrow<str> for AclPath {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for AclPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
