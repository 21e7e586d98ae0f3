//! A path in the permission tree. `acl` exports it, and `user_cfg` parses it.

use std::borrow::Borrow;
use std::fmt;

use crate::names::is_plain_name;

/// A normalised ACL path: it starts with `/`, and has no empty part and no `/` at its end.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AclPath(String);

impl AclPath {
    /// The most parts that a path may have. Proxmox's own paths have at most five.
    ///
    /// A deeper ACL entry can be skipped safely, because it only affects paths that cannot be
    /// queried either. A limit on the length would not be safe: a pool's entries also apply to the
    /// short paths of its members.
    pub const MAX_DEPTH: usize = 64;

    /// Parses a path, and normalises its slashes as Proxmox does. Gives `None` if it has a
    /// character that is not allowed, or is too deep.
    pub fn parse(path: &str) -> Option<Self> {
        let mut normalised = String::with_capacity(path.len() + 1);
        for (above, part) in parts(path).enumerate() {
            if above == Self::MAX_DEPTH || !is_plain_name(part) {
                return None;
            }
            normalised.push('/');
            normalised.push_str(part);
        }
        if normalised.is_empty() {
            normalised.push('/');
        }
        Some(Self(normalised))
    }

    /// Whether a path has more than [`Self::MAX_DEPTH`] parts.
    pub fn is_too_deep(path: &str) -> bool {
        parts(path).nth(Self::MAX_DEPTH).is_some()
    }

    /// The path as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The path's levels: `/`, then each longer prefix, down to the path itself.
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
