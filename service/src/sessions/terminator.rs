//! Decides when to scan for users who have lost access, asks their directories, and has their
//! sessions ended.

use std::collections::BTreeMap;
use std::io;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use pveauth_auth::internal::{Access, Purpose, SSH_SERVICE, Target};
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

use super::find::users_with_sessions;
use super::kill::{self, RevokedUser, UserSessions};
use super::policy::{
    PostponeReason, SessionCheckError, SessionDecision, SessionPolicy, TerminationReason,
    is_refused_by_directory,
};
use crate::audit::{self, Event};
use crate::journal::{self, WarningLog};

/// The first pause between two scans of /proc after a change. It then doubles. The early scans find
/// a session that was allowed just before the change.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
/// The longest pause. Sessions end within five minutes, and this leaves two of them for the
/// directory.
const LONGEST_PAUSE: Duration = Duration::from_secs(180);
/// The pause after a problem that can end without a change to the store, such as a lack of quorum.
const RETRY: Duration = Duration::from_secs(2);

/// The shortest time between two rounds of directory queries. Scans are more frequent after a
/// change in the store.
const DIRECTORY_INTERVAL: Duration = Duration::from_secs(60);

/// The state on which the last scan was based.
#[derive(PartialEq, Eq)]
struct ScanInputs {
    config: Config,
    /// The stamp of user.cfg, which is looked at every second.
    users: Option<Secret>,
    /// The stamps of domains.cfg and the ID ledger.
    others: Vec<Option<Secret>>,
    /// When the next user expires, whether or not that user has a session yet. 0 is never.
    next_expiry: u64,
}

/// The part of the service that ends sessions. It runs on a thread of its own.
#[derive(Default)]
pub struct SessionTerminator {
    inputs: Option<ScanInputs>,
    /// The last scan's result. A file that is read while an editor writes it must end nothing, so
    /// two scans in a row must agree.
    revoked: Vec<RevokedUser>,
    pause: Duration,
    /// When the next scan is due. `None` means at once.
    next_scan: Option<Instant>,
    directories: DirectoryPoller,
    /// The threads that are ending sessions, each with the UIDs of its users.
    terminations: Vec<(Vec<u32>, JoinHandle<()>)>,
    warnings: WarningLog,
}

impl SessionTerminator {
    /// Scans if that is due, and ends sessions. Call it at most once a second while `end_sessions`
    /// is on, with settings that were read in full.
    pub fn check(&mut self, config: &Config, store: &Store) {
        if let Err(error) = self.try_check(config, store) {
            self.revoked.clear();
            self.next_scan = Some(Instant::now() + RETRY);
            self.report(Some(error.to_string()));
        }
    }

    /// Whether [`Self::check`] has anything to do, apart from changes that a sync finds.
    pub(crate) fn is_due(&self, store: &Store) -> bool {
        let is_current = |inputs: &ScanInputs| {
            !has_expired(inputs.next_expiry, clock::now())
                && store.stamp(user_cfg::FILE).is_ok_and(|stamp| stamp == inputs.users)
        };
        self.is_scan_due()
            || self.directories.may_have_results()
            || !self.inputs.as_ref().is_some_and(is_current)
    }

    fn is_scan_due(&self) -> bool {
        self.next_scan.is_none_or(|at| at <= Instant::now())
    }

    fn try_check(&mut self, config: &Config, store: &Store) -> Result<(), SessionCheckError> {
        let inputs = ScanInputs::read(config, store)?;
        if self.inputs.as_ref() != Some(&inputs) {
            self.inputs = Some(inputs);
            (self.pause, self.next_scan) = (FIRST_PAUSE, None);
        }
        let refused = self.directories.refused();
        if refused.is_empty() && !self.is_scan_due() {
            return Ok(());
        }
        self.next_scan = Some(Instant::now() + self.pause);
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
        let revoked = self.scan(config, store, &refused)?;
        Ok(self.end(revoked)?)
    }

    /// The users who have processes here, and whose sessions are to end.
    fn scan(
        &mut self,
        config: &Config,
        store: &Store,
        refused: &[UserId],
    ) -> Result<Vec<RevokedUser>, SessionCheckError> {
        let host = Host::default();
        let access = Access::new(config, store, &host);
        let policy = SessionPolicy::new(&access)?;
        let (mut revoked, mut others, mut postponed) = (Vec::new(), Vec::new(), None);
        for (uid, id) in users_with_sessions(store)? {
            let reason = match policy.decide(&id, Some(uid)) {
                SessionDecision::End(reason) => reason,
                _ if refused.contains(&id) => TerminationReason::Directory,
                SessionDecision::Keep => {
                    others.push(id);
                    continue;
                }
                SessionDecision::Postpone(error) => {
                    if !matches!(
                        error,
                        PostponeReason::Incomplete(StoreError::Damaged(_))
                            | PostponeReason::UnknownRealm(_)
                    ) {
                        self.next_scan = self.next_scan.min(Some(Instant::now() + RETRY));
                    }
                    postponed = Some(error.to_string());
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
        self.report(postponed);
        Ok(revoked)
    }

    /// Ends sessions on a new thread, so that one user's grace period does not delay the next user.
    fn end(&mut self, mut users: Vec<RevokedUser>) -> io::Result<()> {
        let earlier = std::mem::replace(&mut self.revoked, users.clone());
        let is_confirmed = |user: &RevokedUser| {
            user.reason == TerminationReason::Directory || earlier.contains(user)
        };
        if !users.iter().all(is_confirmed) {
            self.next_scan = None;
        }
        self.terminations.retain(|(_, thread)| !thread.is_finished());
        let is_under_way = |uid| self.terminations.iter().any(|(uids, _)| uids.contains(&uid));
        users.retain(|user| is_confirmed(user) && !is_under_way(user.uid));
        let sessions = kill::find(users)?;
        if sessions.is_empty() {
            return Ok(());
        }
        let uids = sessions.iter().map(|sessions| sessions.user.uid).collect();
        let thread =
            thread::Builder::new().name("termination".into()).spawn(|| end_and_log(sessions))?;
        self.terminations.push((uids, thread));
        Ok(())
    }

    fn report(&mut self, postponed: Option<String>) {
        let line = postponed.map(|error| format!("pveauth: sessions stay open for now: {error}"));
        self.warnings.replace_with(line.into_iter().collect());
    }
}

impl ScanInputs {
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

fn end_and_log(all: Vec<UserSessions>) {
    let users: Vec<_> = all.iter().map(|sessions| sessions.user.clone()).collect();
    users.iter().for_each(|user| journal::info(&kill::notice(user)));
    // On a thread of its own, so that a disk that hangs keeps no session open.
    let record = move || {
        for RevokedUser { id, reason, .. } in &users {
            let _ = audit::record(Some(id), &Event::SessionEnded { reason: &reason.to_string() });
        }
    };
    let _ = thread::Builder::new().name("audit".into()).spawn(record);
    if let Err(error) = kill::end(all) {
        journal::warn(&format!("pveauth: some processes could not be ended: {error}"));
    }
}

/// Asks the directories about the users who have sessions. Each realm gets a thread, so a slow one
/// delays no other.
struct DirectoryPoller {
    /// For each realm, when its last round began.
    rounds: BTreeMap<String, (Instant, JoinHandle<()>)>,
    refusals: (Sender<DirectoryRefusal>, Receiver<DirectoryRefusal>),
    is_asking: bool,
}

struct DirectoryRefusal {
    id: UserId,
    at: Instant,
}

impl Default for DirectoryPoller {
    fn default() -> Self {
        Self { rounds: BTreeMap::new(), refusals: channel(), is_asking: false }
    }
}

impl DirectoryPoller {
    /// The users whom a directory has denied. Each is returned once, and only while the result is
    /// fresh, since the account may be enabled again.
    fn refused(&mut self) -> Vec<UserId> {
        self.is_asking = self.rounds.values().any(|(_, round)| !round.is_finished());
        let fresh =
            self.refusals.1.try_iter().filter(|refusal| refusal.at.elapsed() < DIRECTORY_INTERVAL);
        fresh.map(|refusal| refusal.id).collect()
    }

    /// Whether a round has started whose results [`Self::refused`] has not all returned.
    fn may_have_results(&self) -> bool {
        self.is_asking
    }

    fn ask_if_due<'a>(&mut self, users: impl Iterator<Item = &'a UserId>, config: &Config) {
        self.rounds.retain(|_, (began, round)| {
            began.elapsed() < DIRECTORY_INTERVAL || !round.is_finished()
        });
        let mut due: BTreeMap<&str, Vec<UserId>> = BTreeMap::new();
        for id in users.filter(|id| !self.rounds.contains_key(id.realm())) {
            due.entry(id.realm()).or_default().push(id.clone());
        }
        for (realm, users) in due {
            let (config, refusals) = (config.clone(), self.refusals.0.clone());
            let round = move || ask_about(users, &config, &refusals);
            // If no thread can be started, the next scan tries again.
            if let Ok(round) = thread::Builder::new().name("directory".into()).spawn(round) {
                self.rounds.insert(realm.into(), (Instant::now(), round));
                self.is_asking = true;
            }
        }
    }
}

fn ask_about(users: Vec<UserId>, config: &Config, refusals: &Sender<DirectoryRefusal>) {
    let Ok(store) = config.open_store() else { return };
    let host = Host::default();
    let access = Access::new(config, &store, &host).with(Purpose::Inspection, Target::ThisMachine);
    let is_refused = |id: &UserId| {
        access.assess(id.as_str(), SSH_SERVICE).is_ok_and(|it| is_refused_by_directory(&it))
    };
    for id in users.into_iter().filter(is_refused) {
        let _ = refusals.send(DirectoryRefusal { id, at: Instant::now() });
    }
}
