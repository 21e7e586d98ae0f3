//! The two files that say which accounts there are.

use crate::domains::{self, Domains};
use crate::node;
use crate::problem::Problem;
use crate::settings::Settings;
use crate::store::{Store, StoreError};
use crate::user_cfg::{self, UserCfg};

/// The users and realms, read from a store.
pub struct UsersAndRealms {
    pub cfg: UserCfg,
    pub domains: Domains,
}

impl UsersAndRealms {
    pub fn read(settings: &Settings, store: &Store) -> Result<Self, StoreError> {
        Ok(Self {
            cfg: UserCfg::parse(&store.text(user_cfg::FILE)?, node::pve_version(settings)),
            domains: Domains::parse(&store.text(domains::FILE)?),
        })
    }

    /// Only what the index is made of, which takes much less memory.
    pub(super) fn read_accounts(settings: &Settings, store: &Store) -> Result<Self, StoreError> {
        Ok(Self {
            cfg: UserCfg::parse_accounts(&store.text(user_cfg::FILE)?, node::pve_version(settings)),
            domains: Domains::parse(&store.text(domains::FILE)?),
        })
    }

    /// Every skipped line, with its file's full path.
    pub fn problems(&self, store: &Store) -> Vec<Problem> {
        self.cfg
            .problems
            .iter()
            .chain(&self.domains.problems)
            .map(|problem| store.locate(problem.clone()))
            .collect()
    }
}
