//! Decides when to look for users who have lost access, and has their sessions ended.

use std::io;

use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use pveauth_auth::internal::Access;
use pveauth_auth::{Host, parsed};
use pveauth_common::accounts::ledger;
use pveauth_common::acl::IndexedUserCfg;
use pveauth_common::clock::{self, has_expired};
use pveauth_common::internal::{NssKey, is_served_by_another_source};
use pveauth_common::names::UserId;
use pveauth_common::secret::Secret;
use pveauth_common::settings::Config;
use pveauth_common::store::{Store, StoreError};
use pveauth_common::{domains, user_cfg};

use super::directories::Directories;
use super::ending::{self, RevokedUser, Sessions};
use super::policy::{
    Obstacle, SessionCheckError, SessionDecision, SessionPolicy, TerminationReason,
};
use super::present;
use crate::journal::{self, Warnings};

/// After a change the pause between two searches of /proc doubles, from the first to the longest.
/// The early ones find a session that was allowed just before the change.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
/// It leaves two of the five minutes for the directory to answer.
const LONGEST_PAUSE: Duration = Duration::from_secs(180);
/// For what can be fixed without a change to the store, such as a lack of quorum.
const RETRY: Duration = Duration::from_secs(2);

/// What the last search went by.
#[derive(PartialEq, Eq)]
struct Inputs {
    config: Config,
    /// The stamp of user.cfg, which is looked at every second.
    users: Option<Secret>,
    /// The stamps of domains.cfg and the ID ledger.
    others: Vec<Option<Secret>>,
    /// When the next user expires, whether or not that user has a session yet. 0 is never.
    next_expiry: u64,
}

/// Ends sessions. It lives as long as the service, on a thread of its own.
#[derive(Default)]
pub struct SessionTerminator {
    inputs: Option<Inputs>,
    /// The last search's. A file that is read while an editor writes it must end nothing, so a
    /// decision counts when two searches in a row reach it.
    revoked: Vec<RevokedUser>,
    pause: Duration,
    /// `None` is at once.
    next_search: Option<Instant>,
    directories: Directories,
    /// Each with the UIDs of its users.
    endings: Vec<(Vec<u32>, JoinHandle<()>)>,
    warnings: Warnings,
}

impl SessionTerminator {
    /// Called at most once a second while `end_sessions` is on, with settings that were read in full.
    pub fn check(&mut self, config: &Config, store: &Store) {
        if let Err(error) = self.try_check(config, store) {
            self.revoked.clear();
            self.next_search = Some(Instant::now() + RETRY);
            self.report(Some(error.to_string()));
        }
    }

    /// Whether a look would have anything to do, unless a sync has found a change.
    pub(crate) fn is_due(&self, store: &Store) -> bool {
        let is_current = |inputs: &Inputs| {
            !has_expired(inputs.next_expiry, clock::now())
                && store.stamp(user_cfg::FILE).is_ok_and(|stamp| stamp == inputs.users)
        };
        self.is_search_due()
            || self.directories.may_have_news()
            || !self.inputs.as_ref().is_some_and(is_current)
    }

    fn is_search_due(&self) -> bool {
        self.next_search.is_none_or(|at| at <= Instant::now())
    }

    fn try_check(&mut self, config: &Config, store: &Store) -> Result<(), SessionCheckError> {
        let inputs = Inputs::read(config, store)?;
        if self.inputs.as_ref() != Some(&inputs) {
            self.inputs = Some(inputs);
            (self.pause, self.next_search) = (FIRST_PAUSE, None);
        }
        let refused = self.directories.refused();
        if refused.is_empty() && !self.is_search_due() {
            return Ok(());
        }
        self.next_search = Some(Instant::now() + self.pause);
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
        let revoked = self.search(config, store, &refused)?;
        Ok(self.end(revoked)?)
    }

    /// The users who have processes here, and whose sessions are to end.
    fn search(
        &mut self,
        config: &Config,
        store: &Store,
        refused: &[UserId],
    ) -> Result<Vec<RevokedUser>, SessionCheckError> {
        let host = Host::default();
        let access = Access::new(config, store, &host);
        let policy = SessionPolicy::new(&access)?;
        let (mut revoked, mut others, mut obstacle) = (Vec::new(), Vec::new(), None);
        for (uid, id) in present::users(store)? {
            let reason = match policy.decide(&id, Some(uid)) {
                SessionDecision::End(reason) => reason,
                _ if refused.contains(&id) => TerminationReason::Directory,
                SessionDecision::Keep => {
                    others.push(id);
                    continue;
                }
                SessionDecision::Postpone(why) => {
                    if !matches!(
                        why,
                        Obstacle::Incomplete(StoreError::Damaged(_)) | Obstacle::UnknownRealm(_)
                    ) {
                        self.next_search = self.next_search.min(Some(Instant::now() + RETRY));
                    }
                    obstacle = Some(why.to_string());
                    others.push(id);
                    continue;
                }
            };
            // The processes may be those of another source's user who has the same UID.
            if !is_served_by_another_source(NssKey::Uid(uid.uid), config.login.timeout)? {
                revoked.push(RevokedUser { uid: uid.uid, id, reason });
            }
        }
        self.directories.ask_if_due(others.iter(), config);
        self.report(obstacle);
        Ok(revoked)
    }

    /// On a thread of its own, so that one user's grace period does not delay the next user.
    fn end(&mut self, mut users: Vec<RevokedUser>) -> io::Result<()> {
        let earlier = std::mem::replace(&mut self.revoked, users.clone());
        let is_confirmed = |user: &RevokedUser| {
            user.reason == TerminationReason::Directory || earlier.contains(user)
        };
        if !users.iter().all(is_confirmed) {
            self.next_search = None;
        }
        self.endings.retain(|(_, ending)| !ending.is_finished());
        let is_under_way = |uid| self.endings.iter().any(|(uids, _)| uids.contains(&uid));
        users.retain(|user| is_confirmed(user) && !is_under_way(user.uid));
        let sessions = ending::find(users)?;
        if sessions.is_empty() {
            return Ok(());
        }
        let uids = sessions.iter().map(|sessions| sessions.user.uid).collect();
        let ending =
            thread::Builder::new().name("ending".into()).spawn(|| end_and_log(sessions))?;
        self.endings.push((uids, ending));
        Ok(())
    }

    fn report(&mut self, obstacle: Option<String>) {
        let line = obstacle.map(|why| format!("pveauth: sessions stay open for now: {why}"));
        self.warnings.replace_with(line.into_iter().collect());
    }
}

impl Inputs {
    fn read(config: &Config, store: &Store) -> Result<Self, StoreError> {
        let users = store.stamp(user_cfg::FILE)?;
        let mut others = vec![store.stamp(domains::FILE)?];
        for part in 1.. {
            let Some(stamp) = store.stamp(&ledger::part_name(part))? else { break };
            others.push(Some(stamp));
        }
        let next_expiry = next_expiry(&*parsed::roster(config, store)?);
        Ok(Self { config: config.clone(), users, others, next_expiry })
    }
}

fn next_expiry(roster: &IndexedUserCfg) -> u64 {
    let now = clock::now();
    let expiries = roster.cfg().users.values().map(|user| user.expire);
    expiries.filter(|expire| *expire != 0 && !has_expired(*expire, now)).min().unwrap_or(0)
}

fn end_and_log(all: Vec<Sessions>) {
    all.iter().for_each(|sessions| journal::note(&ending::notice(&sessions.user)));
    if let Err(error) = ending::end(all) {
        journal::warn(&format!("pveauth: some processes could not be ended: {error}"));
    }
}
