//! Turns Proxmox's users and groups into Linux accounts.

mod clash_detector;
mod export;
pub mod ledger;
mod local;
pub(crate) mod other_sources;
pub mod ssh_keys;

use std::io;
use std::path::Path;

pub use clash_detector::ClashDetector;
pub use export::{
    ALL_USERS_GROUP, ExportPlan, NotExported, UnexportedAccount, UsersAndRealms, check_user,
    exported_realms,
};
use ledger::Ledger;
pub use local::LocalAccounts;
pub use other_sources::{Clashes, is_left_to_another_source};
pub use pveauth_index::NO_LOGIN_SHELL;
pub use pveauth_protocol::is_local_user;

#[doc(hidden)]
pub use crate::compat::accounts::*;
use crate::index::{self, AccountKind};
use crate::problem::Problem;
use crate::settings::Settings;
use crate::state_dir::StateDir;
use crate::store::{Store, StoreError};

/// The reason why a sync failed. The last index then stays in place.
#[derive(Debug, thiserror::Error)]
pub enum SyncError {
    /// The store could not be read.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A file of this node, such as the index, could not be read or written.
    #[error(transparent)]
    Node(#[from] io::Error),
}

/// The result of a sync.
#[derive(Debug)]
pub struct Synced {
    /// The number of users in the index.
    pub users: usize,
    /// The number of groups in the index.
    pub groups: usize,
    /// Whether the index was replaced.
    pub changed: bool,
    /// The lines that were skipped, and the names that are left to another NSS source.
    pub problems: Vec<Problem>,
    /// The users and groups that are not exported.
    pub withheld: Vec<UnexportedAccount>,
    /// The reason why new names got no UID or GID, if they did not. A later sync tries again.
    pub ledger_error: Option<StoreError>,
}

/// Assigns a UID or GID to each new name, and brings the index in `state_dir` up to date. After an
/// error, the last index stays.
pub fn sync(
    settings: &Settings,
    store: &Store,
    local: &LocalAccounts,
    state_dir: &Path,
) -> Result<Synced, SyncError> {
    let dir = StateDir::create(state_dir, 0o755)?;
    // The lock is taken before the store is read, so that an older state never replaces a newer
    // one.
    let _lock = dir.lock("sync.lock", settings.login.timeout * 2)?;
    let cluster = UsersAndRealms::read_accounts(settings, store)?;
    let mut problems = cluster.problems(store);
    let mut ledger_error = None;
    let detector = ClashDetector::new(settings, &cluster, local, state_dir);
    let clashes = match detector.clashes() {
        Ok(clashes) => {
            clashes.save(&dir)?;
            problems.extend(clashes.problems());
            clashes
        }
        Err(problem) => {
            ledger_error = Some(store.damaged(problem));
            detector.all_new_names()
        }
    };
    drop(detector);
    let local = &local.with_clashes(clashes);
    let plan = ExportPlan::new(&settings.accounts, &cluster, local);
    let mut ledger = Ledger::read(store)?;
    if plan.ledger_names().any(|name| ledger.id_of(name).is_none()) {
        match Ledger::assign(store, plan.ledger_names(), &settings.accounts.id_range, local) {
            Ok(extended) => ledger = extended,
            Err(error @ (StoreError::Down { .. } | StoreError::Frozen { .. })) => {
                return Err(error.into());
            }
            Err(error) => ledger_error = Some(error),
        }
    }
    let (contents, mut withheld) = plan.with_ids(ledger, ledger_error.is_some());
    // These are clashes with another NSS source, which `problems` describes better.
    withheld.retain(|account| account.why != NotExported::RealmNotListed);
    let users = contents
        .accounts
        .iter()
        .filter(|account| matches!(account.kind, AccountKind::User { .. }))
        .count();
    Ok(Synced {
        users,
        groups: contents.accounts.len() - users,
        changed: index::install(&dir, &index::build(&contents)?)?,
        problems,
        withheld,
        ledger_error,
    })
}
