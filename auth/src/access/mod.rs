//! The one access decision: whether a user may use a service on a node, and by which methods.
//!
//! PAM, `ssh-key authorized`, the sudo plugin, session termination, `who` and `explain` all call
//! [`Access::assess`], and none of them has an access rule of its own.
//!
//! `assessment` has the checks, `ssh_methods` the rules of `ssh.methods`, and `web_shell` those of
//! the web Shell. `methods` finds the login methods that work, and `fix` says what an administrator
//! can do about a denial. This file reads what they need.

mod assessment;
mod fix;
mod methods;
mod ssh_methods;
mod web_shell;

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use assessment::PermissionResults;
pub use assessment::{AccessCheck, Assessment, LinuxAccount};
pub use fix::Fix;
pub use methods::{LoginMethod, LoginMethods, SshKeys, home_has_authorized_keys};
use pveauth_common::accounts::ledger::Ledger;
use pveauth_common::accounts::ssh_keys::KeyFile;
use pveauth_common::accounts::{self, ExportPlan, LocalAccounts, NotExported, UsersAndRealms};
use pveauth_common::acl::IndexedUserCfg;
use pveauth_common::domains::Domains;
use pveauth_common::index::MappedIndex;
pub use pveauth_common::internal::SSH_SERVICE;
use pveauth_common::internal::check_acl_is_not_cut;
use pveauth_common::names::UserId;
use pveauth_common::public_key::SshKey;
use pveauth_common::settings::Config;
use pveauth_common::store::{Store, StoreError};
use pveauth_common::tfa::internal::CachedTfaCfg;
use pveauth_common::{node, shadow, user_cfg};
pub use ssh_methods::SshMethods;
pub use web_shell::WEB_SHELL_SERVICE;

use crate::directory::{DirectoryClient, StatusReport};
use crate::{Denial, Host, Lookup, parsed, password};

/// The total time that a list of users waits for one realm's directory.
const LISTING_TIMEOUT: Duration = Duration::from_secs(5);

/// Why access is assessed, which determines how fresh the account status must be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A login, which may use a status from the last minute.
    Login,
    /// A question about one user, for which the directory is asked again.
    Inspection,
    /// A list of users. It leaves nobody out for an outage of the directory or a pending sync.
    Listing,
    /// The question of who could log in if no directory answered. None is asked.
    DirectoryOutage,
    /// A user's request about their own account. It is treated as a login, except that root does
    /// not look into the home directory, where the user can point a link at any file.
    OwnAccount {
        /// What the user has found there.
        has_authorized_keys_file: bool,
    },
}

/// Where the login would happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// On this machine, whose NSS, caches and homes are checked too.
    ThisMachine,
    /// On this node, but with other settings or another store than its own.
    ThisNode,
    /// On the node that the settings name. Only the store is checked.
    OtherNode,
}

/// The access decision, for one state of the settings and the store. It reads each file at most
/// once, so it is dropped before a prompt and made again afterwards.
pub struct Access<'a> {
    /// The settings in force.
    pub config: &'a Config,
    /// The cluster file system.
    pub store: &'a Store,
    /// The machine that this runs on.
    pub host: &'a Host,
    /// Why access is assessed.
    pub purpose: Purpose,
    /// Where the login would happen.
    pub target: Target,
    files: FileCache,
    listings: RefCell<HashMap<String, ListingProgress>>,
}

/// What has been read so far.
#[derive(Default)]
struct FileCache {
    node: OnceCell<Result<String, StoreError>>,
    has_quorum: OnceCell<Result<bool, StoreError>>,
    has_web_shell: OnceCell<bool>,
    /// By name, whether any password matches the user's hash.
    passwords: OnceCell<Result<HashMap<String, bool>, StoreError>>,
    factors: OnceCell<Result<Arc<CachedTfaCfg>, StoreError>>,
    keys: OnceCell<Result<KeyLines, StoreError>>,
    local: OnceCell<Option<LocalAccounts>>,
    index: OnceCell<Option<MappedIndex>>,
    withheld: OnceCell<Result<HashMap<String, NotExported>, Denial>>,
}

/// Each user's active cluster keys, not yet parsed.
type KeyLines = HashMap<UserId, Vec<String>>;

/// The time that a list of users has spent on one realm's directory.
#[derive(Default)]
struct ListingProgress {
    spent: Duration,
    /// Why the cached status was used for some users.
    failure: Option<String>,
}

impl<'a> Access<'a> {
    /// The access decision for a login on this machine.
    pub fn new(config: &'a Config, store: &'a Store, host: &'a Host) -> Self {
        let (purpose, target) = (Purpose::Login, Target::ThisMachine);
        Self {
            config,
            store,
            host,
            purpose,
            target,
            files: FileCache::default(),
            listings: RefCell::default(),
        }
    }

    /// Changes the purpose and the target.
    #[must_use]
    pub fn with(self, purpose: Purpose, target: Target) -> Self {
        Self { purpose, target, ..self }
    }

    /// Assesses the user with this login name, for a PAM service.
    ///
    /// It takes as long for a user who does not exist. It fails only if the store cannot be read.
    pub fn assess(&self, name: &str, service: &str) -> Result<Assessment<'_>, Denial> {
        let lookup = Lookup::of(name, self.config, self.store)?;
        Ok(Assessment::new(self, lookup.into(), service, Rc::default()))
    }

    /// As [`Self::assess`], by users and realms that have been read already.
    pub fn assess_in(
        &self,
        roster: &Arc<IndexedUserCfg>,
        domains: &Domains,
        id: &UserId,
        service: &str,
    ) -> Assessment<'_> {
        let lookup = Lookup::among(roster, domains.clone(), id.as_str());
        Assessment::new(self, lookup.into(), service, Rc::default())
    }

    /// Assesses each user of a user.cfg that has been read already.
    pub fn assess_all(
        &self,
        cluster: UsersAndRealms,
        service: &str,
        mut visit: impl FnMut(&Assessment<'_>),
    ) -> Result<(), StoreError> {
        check_acl_is_not_cut(&self.store.text(user_cfg::FILE)?)
            .map_err(|problem| self.store.damaged(problem))?;
        let mut shared = HashMap::<Vec<usize>, Rc<PermissionResults>>::new();
        Lookup::each_shared(cluster, |lookup| {
            let account = lookup.account.as_ref().ok();
            let key = account.and_then(|it| it.roster().permissions_key(&it.id));
            let permissions = key.map(|key| shared.entry(key.into()).or_default().clone());
            visit(&Assessment::new(self, lookup, service, permissions.unwrap_or_default()));
        });
        Ok(())
    }

    /// The name of the node in question.
    pub fn node(&self) -> Result<&str, StoreError> {
        once(&self.files.node, || node::name(self.config, self.store)).map(String::as_str)
    }

    /// Whether the node has quorum, and so the cluster's current state.
    pub fn has_quorum(&self) -> Result<bool, StoreError> {
        once(&self.files.has_quorum, || self.store.has_quorum()).copied()
    }

    /// The realms whose directories did not answer for every user of a listing, each with the
    /// reason.
    pub fn unanswered_realms(&self) -> Vec<(String, String)> {
        let listings = self.listings.borrow();
        let failed =
            listings.iter().filter_map(|(realm, it)| Some((realm.clone(), it.failure.clone()?)));
        let mut all: Vec<_> = failed.collect();
        all.sort();
        all
    }

    fn account_status(
        &self,
        client: &DirectoryClient<'_>,
        id: &UserId,
    ) -> Result<StatusReport, Denial> {
        match self.purpose {
            Purpose::Login | Purpose::OwnAccount { .. } => client.account_status(id),
            Purpose::Inspection => client.refresh_account_status(id),
            Purpose::DirectoryOutage => client.cached_status(id, "it is assumed to be down"),
            Purpose::Listing => self.status_for_listing(client, id),
        }
    }

    fn status_for_listing(
        &self,
        client: &DirectoryClient<'_>,
        id: &UserId,
    ) -> Result<StatusReport, Denial> {
        let mut listings = self.listings.borrow_mut();
        let listing = listings.entry(id.realm().into()).or_default();
        if listing.spent > LISTING_TIMEOUT {
            let reason =
                listing.failure.get_or_insert("it is too slow to ask about every user".into());
            return client.cached_status(id, reason);
        }
        let began = Instant::now();
        let report = client.status_for_listing(id)?;
        listing.spent += if report.is_unreachable() { LISTING_TIMEOUT } else { Duration::ZERO }
            + began.elapsed();
        if !report.is_live() && listing.failure.is_none() {
            listing.failure.clone_from(&report.failure);
        }
        Ok(report)
    }

    /// Whether a user of realm `pve` has a usable hash. `name` is without the realm.
    fn has_password(&self, name: &str) -> Result<bool, StoreError> {
        if self.purpose != Purpose::Listing {
            let file = parsed::shadow(self.store)?;
            return Ok(shadow::hash_of(&file, name).is_some_and(password::can_match));
        }
        let all = once(&self.files.passwords, || {
            let file = parsed::shadow(self.store)?;
            let entries = shadow::entries(&file).flatten();
            Ok(entries.map(|(name, hash)| (name.to_owned(), password::can_match(hash))).collect())
        })?;
        Ok(all.get(name) == Some(&true))
    }

    /// Whether a local user has this name. A list of users does not read /etc/passwd for each.
    fn is_local_user(&self, name: &str) -> io::Result<bool> {
        let read = || (self.purpose == Purpose::Listing).then(LocalAccounts::read)?.ok();
        match self.files.local.get_or_init(read) {
            Some(local) if !local.has_name(name) => Ok(false),
            _ => accounts::is_local_user(name.as_bytes()),
        }
    }

    /// The UID that this machine's index gives a user.
    pub(crate) fn indexed_uid(&self, id: &UserId) -> Option<u32> {
        Some(self.index()?.index().by_name(id.as_str().as_bytes()).ok()??.id)
    }

    fn index(&self) -> Option<&MappedIndex> {
        self.files.index.get_or_init(|| MappedIndex::open(&self.host.index).ok()).as_ref()
    }

    fn factors(&self) -> Result<&CachedTfaCfg, StoreError> {
        once(&self.files.factors, || CachedTfaCfg::read(self.store)).map(|file| &**file)
    }

    fn cluster_keys(&self, id: &UserId) -> Result<Vec<SshKey>, StoreError> {
        let all = once(&self.files.keys, || {
            let mut all = KeyLines::new();
            for entry in KeyFile::read(self.store)?.entries().filter(|entry| entry.is_active) {
                all.entry(entry.user.clone()).or_default().push(entry.key_line().into());
            }
            Ok(all)
        })?;
        Ok(all.get(id).into_iter().flatten().filter_map(|line| SshKey::parse(line).ok()).collect())
    }

    /// Why a sync would leave the user out of the index, if it would.
    fn withheld(&self, id: &UserId) -> Result<Option<&NotExported>, Denial> {
        let all = once(&self.files.withheld, || {
            let (cluster, local) =
                (UsersAndRealms::read(self.config, self.store)?, LocalAccounts::read()?);
            // With a damaged ledger the last index stays, and so do its users.
            let ledger = Ledger::read(self.store).unwrap_or_default();
            let plan = ExportPlan::new(&self.config.accounts, &cluster, &local);
            Ok(plan.with_ids(ledger, true).1.into_iter().map(|it| (it.name, it.why)).collect())
        })?;
        Ok(all.get(id.as_str()).filter(|reason| **reason != NotExported::Waiting))
    }
}

fn once<T, E: Clone>(
    cell: &OnceCell<Result<T, E>>,
    read: impl FnOnce() -> Result<T, E>,
) -> Result<&T, E> {
    cell.get_or_init(read).as_ref().map_err(Clone::clone)
}
