//! The accounts in /etc/passwd and /etc/group. They are read directly: NSS would answer with ours too.

use std::io;
use std::path::Path;

use foldhash::HashSet;
use pveauth_protocol::internal::{AccountLine, PASSWD};

use super::other_sources::{Clashes, OtherSources};
use crate::names::{UserId, folded};
use crate::state_dir::NODE_STATE;

const GROUP: &str = "/etc/group";

/// Every name and number that a local user or group has, and the names that are another source's.
#[derive(Clone, Debug, Default)]
pub struct LocalAccounts {
    names: HashSet<String>,
    /// Those with an `@`, in lower case.
    folded_names: HashSet<String>,
    ids: HashSet<u32>,
    pub(super) other_sources: OtherSources,
    pub(super) clashes: Clashes,
}

impl LocalAccounts {
    pub const FILES: [&str; 2] = [PASSWD, GROUP];

    pub fn read() -> io::Result<Self> {
        let mut local = Self::parse(&read(PASSWD)?, &read(GROUP)?);
        local.other_sources = OtherSources::read();
        let recorded = Clashes::read(Path::new(NODE_STATE))?;
        if recorded.sources == local.other_sources.names() {
            local.clashes = recorded;
        }
        Ok(local)
    }

    /// With these in place of those that the last sync recorded.
    #[must_use]
    pub fn with_clashes(&self, clashes: Clashes) -> Self {
        Self { clashes, ..self.clone() }
    }

    pub fn parse(passwd: &str, group: &str) -> Self {
        let mut local = Self::default();
        // A user's line has two numbers, a group's one.
        for (text, numbers) in [(passwd, 2), (group, 1)] {
            for line in text.lines() {
                // glibc skips a line without its numbers, so that is no account.
                let name = AccountLine::parse(line.as_bytes(), numbers).map(|entry| entry.name);
                local.names.extend(name.map(|name| String::from_utf8_lossy(name).into_owned()));
                local.ids.extend(
                    line.split(':')
                        .skip(2)
                        .take(numbers)
                        .filter_map(|id| id.trim().parse::<u32>().ok()),
                );
            }
        }
        let like_ours = local.names.iter().filter(|name| name.contains('@'));
        local.folded_names = like_ours.map(|name| folded(name).collect()).collect();
        local
    }

    pub fn has_name(&self, name: &str) -> bool {
        self.names.contains(name)
    }

    pub fn has_user_id_in_any_case(&self, id: &UserId) -> bool {
        !self.folded_names.is_empty()
            && self.folded_names.contains(&folded(id.as_str()).collect::<String>())
    }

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
