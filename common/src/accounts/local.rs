//! The accounts in /etc/passwd and /etc/group. The files are read directly, since NSS would return
//! our accounts too.

use std::io;
use std::path::Path;

use foldhash::HashSet;
use pveauth_protocol::internal::{AccountLine, PASSWD};

use super::other_sources::{Clashes, OtherSources};
use crate::names::{UserId, folded};
use crate::state_dir::NODE_STATE;

const GROUP: &str = "/etc/group";

/// The names and IDs of the local users and groups, and the names that belong to another NSS
/// source.
#[derive(Clone, Debug, Default)]
pub struct LocalAccounts {
    names: HashSet<String>,
    /// The names with an `@`, in lower case.
    folded_names: HashSet<String>,
    ids: HashSet<u32>,
    pub(super) other_sources: OtherSources,
    pub(super) clashes: Clashes,
}

impl LocalAccounts {
    /// The files that the local accounts are read from.
    pub const FILES: [&str; 2] = [PASSWD, GROUP];

    /// Reads the local accounts, nsswitch.conf, and the clashes that the last sync recorded.
    pub fn read() -> io::Result<Self> {
        let mut local = Self::parse(&read(PASSWD)?, &read(GROUP)?);
        local.other_sources = OtherSources::read();
        let recorded = Clashes::read(Path::new(NODE_STATE))?;
        if recorded.sources == local.other_sources.names() {
            local.clashes = recorded;
        }
        Ok(local)
    }

    /// A copy with these clashes in place of those that the last sync recorded.
    #[must_use]
    pub fn with_clashes(&self, clashes: Clashes) -> Self {
        Self { clashes, ..self.clone() }
    }

    /// Parses the texts of /etc/passwd and /etc/group.
    pub fn parse(passwd: &str, group: &str) -> Self {
        let mut local = Self::default();
        // A user's line has a UID and a GID, and a group's line has a GID.
        for (text, id_count) in [(passwd, 2), (group, 1)] {
            for line in text.lines() {
                // glibc skips a line without its IDs, so that is not an account.
                let name = AccountLine::parse(line.as_bytes(), id_count).map(|entry| entry.name);
                local.names.extend(name.map(|name| String::from_utf8_lossy(name).into_owned()));
                local.ids.extend(
                    line.split(':')
                        .skip(2)
                        .take(id_count)
                        .filter_map(|id| id.trim().parse::<u32>().ok()),
                );
            }
        }
        let like_ours = local.names.iter().filter(|name| name.contains('@'));
        local.folded_names = like_ours.map(|name| folded(name).collect()).collect();
        local
    }

    /// Whether a local user or group has exactly this name.
    pub fn has_name(&self, name: &str) -> bool {
        self.names.contains(name)
    }

    /// Whether a local user or group has this name in any letter case.
    pub fn has_user_id_in_any_case(&self, id: &UserId) -> bool {
        !self.folded_names.is_empty()
            && self.folded_names.contains(&folded(id.as_str()).collect::<String>())
    }

    /// Whether a local user or group has this UID or GID.
    pub fn has_id(&self, id: u32) -> bool {
        self.ids.contains(&id)
    }
}

fn read(path: &str) -> io::Result<String> {
    match std::fs::read(path) {
        Ok(bytes) => Ok(String::from_utf8_lossy(&bytes).into_owned()),
        Err(error) => Err(io::Error::new(error.kind(), format!("{path}: {error}"))),
    }
}
