//! Names that earlier releases exported. Nothing in pveauth uses them.

#![allow(deprecated)]

use std::collections::BTreeSet;
use std::sync::Arc;

use pveauth_auth::Host;
use pveauth_auth::internal::{Access, Purpose, Target};
use pveauth_common::acl::IndexedUserCfg;
use pveauth_common::domains::{self, Domains};
use pveauth_common::internal::CompleteUserCfg;
use pveauth_common::names::UserId;
use pveauth_common::node;
use pveauth_common::problem::Problem;
use pveauth_common::settings::Config;
use pveauth_common::store::Store;
use pveauth_common::user_cfg::UserCfg;

use crate::run_login_engine;
use crate::sessions::{SessionCheckError, SessionTerminator, TerminationReason, policy};

/// The old names in `pveauth_service::sessions`.
pub(crate) mod sessions {
    pub use super::{Doubts, Rules, Verdict};
    use crate::sessions::SessionTerminator;
    // An alias would not let a caller import the variants.
    #[doc(hidden)]
    pub use crate::sessions::{SessionCheckError as Unreadable, TerminationReason as Reason};

    /// The old name of [`SessionTerminator`].
    #[deprecated(note = "use `SessionTerminator`")]
    pub type Reaper = SessionTerminator;
}

/// The old name of [`run_login_engine`].
#[deprecated(note = "use `run_login_engine`")]
pub fn judge_for_parent() {
    run_login_engine();
}

impl SessionTerminator {
    /// The old name of [`Self::check`].
    #[deprecated(note = "use `check`")]
    pub fn look(&mut self, config: &Config, store: &Store) {
        self.check(config, store);
    }
}

/// What user.cfg says of a user's sessions.
#[deprecated(note = "`pveauth explain` says what becomes of a user's sessions")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The sessions stay open.
    Stays {
        /// The Unix time at which the user expires, or 0 for never.
        expire: u64,
    },
    /// The sessions end.
    Leaves(TerminationReason),
}

/// The damage to user.cfg that keeps sessions from being ended.
#[deprecated(note = "`pveauth doctor` reports this damage")]
#[non_exhaustive]
pub struct Doubts {
    /// The damage that keeps every session from being ended.
    pub of_users: Option<Problem>,
    /// The damage that keeps sessions from being ended for a missing permission.
    pub of_permissions: Option<Problem>,
}

/// Decides on sessions by one text of user.cfg.
#[deprecated(note = "`pveauth explain` says what becomes of a user's sessions")]
pub struct Rules<'a> {
    text: &'a str,
    /// With the node's name filled in, so that a verdict does not read the store.
    config: Config,
    store: std::sync::Mutex<Store>,
    roster: Arc<IndexedUserCfg>,
    domains: Domains,
    services: BTreeSet<String>,
}

impl<'a> Rules<'a> {
    /// Reads the realms, the node's name and its PAM services.
    pub fn new(
        text: &'a str,
        config: &'a Config,
        store: &Store,
    ) -> Result<Self, SessionCheckError> {
        let mut config = config.clone();
        config.settings.node = Some(node::name(&config, store)?);
        Ok(Self {
            text,
            store: Store::open(store.dir(), config.login.timeout)?.into(),
            roster: IndexedUserCfg::new(UserCfg::parse(text, node::pve_version(&config))).into(),
            domains: Domains::parse(&store.text(domains::FILE)?),
            services: policy::pam_services(&config)?,
            config,
        })
    }

    /// The decision for one user. Act on it only if [`Self::doubts`] has no damage for its reason.
    pub fn verdict(&self, id: &UserId) -> Verdict {
        let store = self.store.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        let host = Host::default();
        let access =
            Access::new(&self.config, &store, &host).with(Purpose::Login, Target::ThisNode);
        let user = access.assess_in(&self.roster, &self.domains, id, "other");
        match policy::termination_reason(&user, id, &self.services) {
            // These doubts do not cover domains.cfg.
            None | Some(TerminationReason::RealmDeleted) => {
                Verdict::Stays { expire: user.account().map_or(0, |account| account.user.expire) }
            }
            Some(reason) => Verdict::Leaves(reason),
        }
    }

    /// The damage in user.cfg. This parses the whole file.
    pub fn doubts(&self) -> Doubts {
        match CompleteUserCfg::check(self.text, node::pve_version(&self.config)) {
            Err(cut) => Doubts { of_users: Some(cut.clone()), of_permissions: Some(cut) },
            Ok(cfg) => Doubts {
                of_users: cfg.any_damage_to_a_user().cloned(),
                of_permissions: cfg.any_damage().cloned(),
            },
        }
    }
}

impl TerminationReason {
    /// The damage that could have made up this reason.
    #[deprecated(note = "`pveauth doctor` reports this damage")]
    pub fn doubt(self, doubts: &Doubts) -> Option<&Problem> {
        match self {
            Self::NotPermitted => doubts.of_permissions.as_ref(),
            _ => doubts.of_users.as_ref(),
        }
    }
}
