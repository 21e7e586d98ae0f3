//! A path in the permission tree.

use std::borrow::Borrow;
use std::fmt;

use crate::names::is_plain_name;

/// Starts with `/`, and has no empty part and no `/` at its end.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AclPath(String);

impl AclPath {
    /// Tidies the slashes as Proxmox does. `None` if the path holds a character that none may.
    pub fn parse(path: &str) -> Option<Self> {
        let mut tidy = String::with_capacity(path.len() + 1);
        for part in path.split('/').filter(|part| !part.is_empty()) {
            if !is_plain_name(part) {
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

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// `/`, then each longer prefix, down to the path itself.
    pub fn levels(&self) -> impl Iterator<Item = &str> {
        let above = self.0.match_indices('/').map(|(at, _)| &self.0[..at.max(1)]);
        above.chain((self.0.len() > 1).then_some(self.as_str()))
    }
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
