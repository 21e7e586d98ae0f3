//! Judges an answer and records the result, as one step under the locks.

use std::cell::Cell;

use pveauth_common::state_dir::StateDir;
use pveauth_common::store::{Lock, StoreError};
use pveauth_common::tfa::{self, Entry, TfaCfg};

use super::counters::{Counters, Failures};
use super::{Challenge, Demand, UsedSteps};
use crate::{Denial, Dialogue};

const LOCK_OUT_SECONDS: u64 = 3600;

/// At this many recovery keys or fewer, the user is told.
const FEW_KEYS: usize = 3;

pub(super) enum Claim<'a> {
    Totp(&'a [u8]),
    Recovery(&'a [u8]),
    /// The verdict on an answer that is neither.
    Judged(Result<(), Denial>),
}

/// The user's factors as they are now. Others wait until this is dropped.
struct Held<'a> {
    challenge: &'a Challenge<'a>,
    /// `None` without quorum.
    lock: Option<&'a Lock<'a>>,
    file: &'a TfaCfg<'a>,
    demand: Demand,
    now: u64,
    /// Whether tfa.cfg holds a lock-out that `file` does not.
    has_locked_out: Cell<bool>,
}

/// A key that gives the typed code.
struct Match {
    fingerprint: String,
    position: Option<usize>,
    step: u64,
    began: u64,
    counted: bool,
}

impl Challenge<'_> {
    pub(super) fn spend(
        &self,
        claim: Claim<'_>,
        dialogue: &mut dyn Dialogue,
    ) -> Result<&'static str, Denial> {
        let (kind, keys_left) = self.spend_under_locks(claim, dialogue)?;
        if let Some(left) = keys_left.filter(|left| *left <= FEW_KEYS) {
            dialogue
                .tell(&format!("Recovery keys left: {left}. Make new ones in the web interface."));
        }
        Ok(kind)
    }

    fn spend_under_locks(
        &self,
        claim: Claim<'_>,
        log: &mut dyn Dialogue,
    ) -> Result<(&'static str, Option<usize>), Denial> {
        // Proxmox takes the two locks in this order.
        let lock = match self.store.lock(tfa::FILE) {
            Err(StoreError::ReadOnly { .. }) => None,
            other => Some(other?),
        };
        let mut counters = Counters::lock(self.host, self.id, self.policy.timeout)?;
        let text = self.store.text(tfa::FILE)?;
        let file = TfaCfg::parse(&text).map_err(|problem| self.store.damaged(problem))?;
        let demand = self.demand_in(&file)?.ok_or(Denial::WrongCode)?;
        let held = Held {
            challenge: self,
            lock: lock.as_ref(),
            file: &file,
            demand,
            now: self.host.now(),
            has_locked_out: Cell::new(false),
        };

        let is_totp = matches!(claim, Claim::Totp(_));
        let before = counters.get();
        held.check_unlocked(before, is_totp)?;
        // Charged before it is judged, lock-out and all. A guess must not be free because a write
        // fails or the process is killed, and whoever runs su can arrange both.
        let charged = before.plus_one(is_totp);
        counters.set(charged)?;
        let verdict = held.lock_out(charged, is_totp).and_then(|()| match claim {
            Claim::Totp(code) => held.spend_totp(code).map(|()| ("TOTP", None)),
            Claim::Recovery(key) => {
                held.spend_recovery_key(key).map(|left| ("recovery key", Some(left)))
            }
            Claim::Judged(verdict) => verdict.map(|()| ("YubiKey OTP", None)),
        });
        let refunded = match &verdict {
            Err(Denial::WrongCode | Denial::ForeignYubiKey) => {
                if let Some(lock_out) = charged.lock_out(is_totp) {
                    log.warn(&format!("{}: {lock_out}", self.id));
                }
                return verdict;
            }
            Ok((_, None)) if !is_totp => Failures { totp: before.totp, any: 0 },
            Ok(_) => Failures::default(),
            // A code that was used before, or that could not be judged, is no guess.
            Err(_) => before,
        };
        if let Err(why) =
            held.lift_lock_out(&text).and(counters.set(refunded).map_err(Denial::from))
        {
            log.warn(&format!("a try of {} still counts as a failure: {why}", self.id));
        }
        verdict
    }
}

impl Held<'_> {
    fn check_unlocked(&self, failures: Failures, is_totp: bool) -> Result<(), Denial> {
        self.demand.check_unlocked(self.now)?;
        // Where a lock-out cannot be written to tfa.cfg, this node's counts stand in for it.
        let counts_decide = self.lock.is_none() || self.file.is_line_based();
        let stored = (is_totp && self.demand.factors().totp_locked).then_some(Denial::TotpLocked);
        failures.lock_out(is_totp).filter(|_| counts_decide).or(stored).map_or(Ok(()), Err)
    }

    /// Writes the locks that these counts call for, if any.
    fn lock_out(&self, failures: Failures, is_totp: bool) -> Result<(), Denial> {
        let is_due = failures.lock_out(is_totp).is_some() && !self.file.is_line_based();
        let Some(lock) = self.lock.filter(|_| is_due) else { return Ok(()) };
        self.change_entry(lock, |entry| {
            if is_totp && failures.lock_totp() {
                entry.set_totp_locked(true);
            }
            if failures.lock_all() {
                entry.set_locked_until(Some(self.now + LOCK_OUT_SECONDS));
            }
            Some(())
        })?;
        self.has_locked_out.set(true);
        Ok(())
    }

    /// Takes back what [`Self::lock_out`] wrote. `text` is tfa.cfg from before.
    fn lift_lock_out(&self, text: &str) -> Result<(), Denial> {
        let Some(lock) = self.lock.filter(|_| self.has_locked_out.get()) else { return Ok(()) };
        Ok(lock.replace(tfa::FILE, text.as_bytes())?)
    }

    /// Returns how many keys are left.
    fn spend_recovery_key(&self, key: &[u8]) -> Result<usize, Denial> {
        let lock = self.lock.ok_or(Denial::NoQuorum("a recovery key"))?;
        let keys = self.demand.factors().recovery.as_ref().ok_or(Denial::WrongCode)?;
        let position = keys.position_of(key).ok_or(Denial::WrongCode)?;
        self.change_entry(lock, |entry| {
            entry.set_totp_locked(false);
            entry.spend_recovery_key(position)
        })?;
        Ok(keys.unused().saturating_sub(1))
    }

    fn spend_totp(&self, code: &[u8]) -> Result<(), Denial> {
        let Challenge { host, policy, .. } = self.challenge;
        if self.lock.is_none() && !policy.totp_without_quorum {
            return Err(Denial::NoQuorum("a TOTP code"));
        }
        let matches = self.matches(code);
        if matches.is_empty() {
            return Err(Denial::WrongCode);
        }
        let node_dir = (self.lock.is_none()
            || host.state_dir.join(UsedSteps::NODE_FILE).try_exists()?)
        .then(|| StateDir::create(&host.state_dir, 0o755))
        .transpose()?;
        let _alone =
            node_dir.as_ref().map(|dir| dir.lock("totp-used.lock", policy.timeout)).transpose()?;
        let mut on_node = node_dir.as_ref().map(node_steps).transpose()?.unwrap_or_default();
        let mut in_cluster = self.cluster_steps()?;
        let is_used = |one: &Match| {
            one.counted
                || [&on_node, &in_cluster]
                    .iter()
                    .any(|used| used.covers(&one.fingerprint, one.began))
        };
        if matches.iter().any(is_used) {
            return Err(Denial::UsedCode);
        }
        match (self.lock, node_dir) {
            (Some(lock), _) if matches.iter().all(|one| one.position.is_some()) => self
                .change_entry(lock, |entry| {
                    matches.iter().try_for_each(|one| entry.set_last_count(one.position?, one.step))
                }),
            (Some(lock), _) => {
                matches
                    .iter()
                    .for_each(|one| in_cluster.record(&one.fingerprint, one.began, self.now));
                Ok(lock.replace(UsedSteps::CLUSTER_FILE, in_cluster.to_text().as_bytes())?)
            }
            (None, Some(dir)) => {
                matches
                    .iter()
                    .for_each(|one| on_node.record(&one.fingerprint, one.began, self.now));
                Ok(dir.replace(UsedSteps::NODE_FILE, on_node.to_text().as_bytes(), 0o600)?)
            }
            (None, None) => Err(Denial::NoQuorum("a TOTP code")),
        }
    }

    /// All of them, since a key that is enrolled twice must not make a code count twice.
    fn matches(&self, code: &[u8]) -> Vec<Match> {
        let matched = self.demand.factors().totp.iter().filter_map(|factor| {
            let step = factor.totp.step_of(code, self.now)?;
            Some(Match {
                fingerprint: factor.totp.fingerprint(self.challenge.id)?,
                position: factor.position,
                step,
                began: step.saturating_mul(factor.totp.period()),
                counted: step <= factor.last_count,
            })
        });
        matched.collect()
    }

    fn cluster_steps(&self) -> Result<UsedSteps, Denial> {
        let (store, file) = (self.challenge.store, UsedSteps::CLUSTER_FILE);
        Ok(UsedSteps::parse(file, &store.text(file)?).map_err(|problem| store.damaged(problem))?)
    }

    fn change_entry(
        &self,
        lock: &Lock<'_>,
        change: impl FnOnce(&mut Entry) -> Option<()>,
    ) -> Result<(), Denial> {
        let Challenge { store, id, .. } = self.challenge;
        let mut entry =
            self.file.entry(id).map_err(|problem| store.damaged(problem))?.unwrap_or_default();
        change(&mut entry).ok_or(Denial::WrongCode)?;
        let content =
            self.file.with_entry(id, Some(&entry)).map_err(|problem| store.damaged(problem))?;
        lock.replace(tfa::FILE, &content)?;
        self.has_locked_out.set(false);
        Ok(())
    }
}

fn node_steps(dir: &StateDir) -> Result<UsedSteps, Denial> {
    let content = dir.read(UsedSteps::NODE_FILE)?.unwrap_or_default();
    let path = dir.path().join(UsedSteps::NODE_FILE);
    UsedSteps::parse(&path.to_string_lossy(), &String::from_utf8_lossy(&content))
        .map_err(Denial::Misconfigured)
}
