//! The one access decision: whether a user may use a service on a node, and by which methods.
//!
//! PAM, `ssh-key authorized`, the sudo plugin, session termination, `who` and `explain` all call
//! [`Access::assess`], and none of them has an access rule of its own.

mod assessment;
mod fix;
mod methods;

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use assessment::{AccessCheck, Assessment, LinuxAccount};

pub use fix::Fix;
pub use methods::{LoginMethod, LoginMethods, SshKeys};
use pveauth_common::accounts::ledger::Ledger;
use pveauth_common::accounts::ssh_keys::KeyFile;
use pveauth_common::accounts::{ExportPlan, LocalAccounts, NotExported, UsersAndRealms};
use pveauth_common::acl::IndexedUserCfg;
use pveauth_common::domains::Domains;
use pveauth_common::index::MappedIndex;
use pveauth_common::internal::check_acl_is_not_cut;
use pveauth_common::names::UserId;
use pveauth_common::public_key::SshKey;
use pveauth_common::settings::Config;
use pveauth_common::store::{Store, StoreError};
use pveauth_common::tfa::internal::CachedTfaCfg;
use pveauth_common::{node, shadow, user_cfg};

use crate::directory::{DirectoryClient, StatusReport};
use crate::{Denial, Host, Lookup, parsed, password};

/// sshd's name for itself in PAM.
pub const SSH_SERVICE: &str = "sshd";

/// For how long a list of users waits for one realm's directory, in all.
const SURVEY_TIME: Duration = Duration::from_secs(5);

/// Who asks, which says how fresh an account status must be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A login, which may use a status from the last minute.
    Login,
    /// A question about one user, for which the directory is asked again.
    Inspection,
    /// A list of users. It leaves nobody out for an outage of the directory or a pending sync.
    Listing,
}

/// Where the login would happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// Here: this machine's NSS, caches and homes count.
    ThisMachine,
    /// On this node, but with other settings or another store than its own.
    ThisNode,
    /// On the node that the settings name, of which only the store tells.
    OtherNode,
}

/// The settings and the store at one moment. It reads each file at most once, so it is dropped
/// before a prompt and made again afterwards.
pub struct Access<'a> {
    pub config: &'a Config,
    pub store: &'a Store,
    pub host: &'a Host,
    pub purpose: Purpose,
    pub target: Target,
    files: Files,
    surveys: RefCell<HashMap<String, Survey>>,
}

/// What has been read so far.
#[derive(Default)]
struct Files {
    node: OnceCell<Result<String, StoreError>>,
    has_quorum: OnceCell<Result<bool, StoreError>>,
    /// By name, whether any password matches the user's hash.
    passwords: OnceCell<Result<HashMap<String, bool>, StoreError>>,
    factors: OnceCell<Result<Arc<CachedTfaCfg>, StoreError>>,
    keys: OnceCell<Result<KeyLines, StoreError>>,
    index: OnceCell<Option<MappedIndex>>,
    withheld: OnceCell<Result<HashMap<String, NotExported>, Denial>>,
}

/// Each user's active cluster keys, not yet parsed.
type KeyLines = HashMap<UserId, Vec<String>>;

/// How a survey of one realm's directory is going.
#[derive(Default)]
struct Survey {
    spent: Duration,
    /// Why some users were judged by the cache.
    failure: Option<String>,
}

impl<'a> Access<'a> {
    /// For a login on this machine.
    pub fn new(config: &'a Config, store: &'a Store, host: &'a Host) -> Self {
        let (purpose, target) = (Purpose::Login, Target::ThisMachine);
        Self {
            config,
            store,
            host,
            purpose,
            target,
            files: Files::default(),
            surveys: RefCell::default(),
        }
    }

    /// The same, for another purpose or place.
    #[must_use]
    pub fn with(self, purpose: Purpose, target: Target) -> Self {
        Self { purpose, target, ..self }
    }

    /// Assesses the user whom a typed name means, for a PAM service.
    ///
    /// It does the same work whether or not the user exists. An error is the store's.
    pub fn assess(&self, typed: &str, service: &str) -> Result<Assessment<'_>, Denial> {
        let lookup = Lookup::of(typed, self.config, self.store)?;
        Ok(Assessment::new(self, lookup.into(), service))
    }

    /// As [`Self::assess`], by users and realms that have been read already.
    pub fn assess_in(
        &self,
        roster: &Arc<IndexedUserCfg>,
        domains: &Domains,
        id: &UserId,
        service: &str,
    ) -> Assessment<'_> {
        Assessment::new(self, Lookup::among(roster, domains.clone(), id.as_str()).into(), service)
    }

    /// Assesses each user of a user.cfg that has been read already.
    pub fn assess_all(
        &self,
        cluster: UsersAndRealms,
        service: &str,
        mut visit: impl FnMut(&Assessment<'_>),
    ) -> Result<(), StoreError> {
        check_acl_is_not_cut(&self.store.text(user_cfg::FILE)?)
            .map_err(|cut| self.store.damaged(cut))?;
        Lookup::each_shared(cluster, |lookup| visit(&Assessment::new(self, lookup, service)));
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

    /// The realms whose directories did not answer for every user of a survey, and why.
    pub fn unanswered_realms(&self) -> Vec<(String, String)> {
        let surveys = self.surveys.borrow();
        let failed =
            surveys.iter().filter_map(|(realm, it)| Some((realm.clone(), it.failure.clone()?)));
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
            Purpose::Login => client.account_status(id),
            Purpose::Inspection => client.refresh_account_status(id),
            Purpose::Listing => self.survey(client, id),
        }
    }

    fn survey(&self, client: &DirectoryClient<'_>, id: &UserId) -> Result<StatusReport, Denial> {
        let mut surveys = self.surveys.borrow_mut();
        let survey = surveys.entry(id.realm().into()).or_default();
        if survey.spent > SURVEY_TIME {
            let why = survey.failure.get_or_insert("it is too slow to ask about every user".into());
            return client.cached(id, why);
        }
        let began = Instant::now();
        let answer = client.survey(id)?;
        survey.spent +=
            if answer.is_unreachable() { SURVEY_TIME } else { Duration::ZERO } + began.elapsed();
        if !answer.is_live() && survey.failure.is_none() {
            survey.failure.clone_from(&answer.failure);
        }
        Ok(answer)
    }

    /// `name` is without the realm.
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
        Ok(all.get(id.as_str()).filter(|why| **why != NotExported::Waiting))
    }
}

fn once<T, E: Clone>(
    cell: &OnceCell<Result<T, E>>,
    read: impl FnOnce() -> Result<T, E>,
) -> Result<&T, E> {
    cell.get_or_init(read).as_ref().map_err(Clone::clone)
}
