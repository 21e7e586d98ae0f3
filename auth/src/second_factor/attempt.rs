//! One answer, while the user's counts are locked: whether it is right, and the record of its use.

use pveauth_common::store::{Lock, StoreError};
use pveauth_common::tfa::internal::{CachedTfaCfg, change_entry};

use super::counters::Failures;
use super::pending::PendingLockOut;
use super::used_code::UsedCode;
use super::used_steps::Use;
use super::{Challenge, RequiredFactors, UsedSteps, outbox};
use crate::Denial;

pub(super) struct Attempt<'a> {
    challenge: &'a Challenge<'a>,
    takes_lock_outs: bool,
    demand: RequiredFactors,
    now: u64,
}

impl<'a> Attempt<'a> {
    /// Reads the user's factors afresh, since they may have changed during the prompt.
    pub(super) fn new(challenge: &'a Challenge<'a>) -> Result<Self, Denial> {
        let store = challenge.store;
        let tfa_cfg = CachedTfaCfg::read(store)?;
        let file = tfa_cfg.file(store)?;
        let demand = challenge.required_factors_in(file)?.ok_or(Denial::WrongCode)?;
        let takes_lock_outs = file.can_store_lock_outs();
        Ok(Self { challenge, takes_lock_outs, demand, now: challenge.host.now() })
    }

    pub(super) fn check_unlocked(&self, failures: Failures, is_totp: bool) -> Result<(), Denial> {
        self.demand.check_unlocked(self.now)?;
        // Where a lock-out cannot be written to tfa.cfg, this node's counts stand in for it.
        if let Some(lock_out) = failures.lock_out(is_totp) {
            if !self.takes_lock_outs || !self.challenge.store.has_quorum()? {
                return Err(lock_out);
            }
        }
        if is_totp && self.demand.factors().totp_locked {
            return Err(Denial::TotpLocked);
        }
        Ok(())
    }

    /// The lock-out that tfa.cfg must get if the answer is wrong.
    pub(super) fn lock_out_at(&self, failures: Failures, is_totp: bool) -> Option<PendingLockOut> {
        PendingLockOut::earned_by(failures, is_totp, self.now).filter(|_| self.takes_lock_outs)
    }

    /// `lock` is tfa.cfg's, if the cluster can be written. Returns how many keys are left.
    pub(super) fn spend_recovery_key(
        &self,
        key: &[u8],
        lock: Option<&Lock<'_>>,
    ) -> Result<usize, Denial> {
        let Challenge { store, host, id, .. } = self.challenge;
        if lock.is_none() && !self.is_root() {
            return Err(Denial::NoQuorum("a recovery key"));
        }
        let keys = self.demand.factors().recovery.as_ref().ok_or(Denial::WrongCode)?;
        let fingerprint = keys.position_of(key).and_then(|position| keys.fingerprint(position));
        let used = UsedCode::recovery(id, fingerprint.ok_or(Denial::WrongCode)?, self.now);
        // With a record, the key is unused only in an older tfa.cfg that Proxmox has written back.
        let is_the_same_key = |other: &UsedCode| other.fingerprint == used.fingerprint;
        if UsedSteps::of_node(host)?.covers_any(&[used.as_use()])
            || UsedCode::all_in(store)?.iter().any(is_the_same_key)
        {
            return Err(Denial::UsedCode);
        }
        match lock.map(|lock| self.strike_out(&used, lock)) {
            Some(written) if written.is_ok() || !self.is_root() => written?,
            _ => self.record_on_node(&[used])?,
        }
        Ok(keys.unused().saturating_sub(1))
    }

    fn strike_out(&self, recovery_key: &UsedCode, lock: &Lock<'_>) -> Result<(), Denial> {
        let Challenge { store, id, .. } = self.challenge;
        let was_unused = change_entry(store, lock, id, |entry| {
            let mut entry = entry?;
            entry.set_totp_locked(false);
            entry.mark_recovery_key_used_by_fingerprint(&recovery_key.fingerprint).then_some(entry)
        })?;
        if !was_unused {
            return Err(Denial::WrongCode);
        }
        // The key is spent, so the login must not fail for want of this safeguard.
        let _ = store.create_exclusively(&recovery_key.path());
        Ok(())
    }

    /// Takes no cluster lock. tfa.cfg gets the step later, from a [`super::writer::UsedCodeWriter`].
    pub(super) fn spend_totp(&self, code: &[u8]) -> Result<(), Denial> {
        let Challenge { store, host, policy, id, .. } = self.challenge;
        // Every key that gives the code, but one that is enrolled twice only once.
        let mut codes = Vec::new();
        for key in &self.demand.factors().totp {
            let Some(step) = key.totp.step_of(code, self.now) else { continue };
            if step <= key.last_count {
                return Err(Denial::UsedCode);
            }
            codes.extend(UsedCode::totp(id, &key.totp, step));
        }
        codes.sort_unstable();
        codes.dedup();
        if codes.is_empty() {
            return Err(Denial::WrongCode);
        }
        // The files are read before the claim, since any writer may put it into them at once.
        if UsedSteps::of_cluster(store)?.covers_any(&uses(&codes))
            || UsedSteps::of_node(host)?.covers_any(&uses(&codes))
        {
            return Err(Denial::UsedCode);
        }
        match self.claim(&codes) {
            // Only the claim has brought this node up to date with the others.
            Ok(true) => return self.check_no_record(codes.iter().flat_map(UsedCode::later_ones)),
            Ok(false) => return Err(Denial::UsedCode),
            Err(_) if self.is_root() => {}
            Err(StoreError::ReadOnly { .. }) if policy.totp_without_quorum => {}
            Err(StoreError::ReadOnly { .. }) => return Err(Denial::NoQuorum("a TOTP code")),
            Err(other) => return Err(other.into()),
        }
        self.check_no_record(codes.iter().cloned())?;
        self.check_no_record(codes.iter().flat_map(UsedCode::later_ones))?;
        self.record_on_node(&codes)
    }

    /// False if another login has claimed one of them.
    fn claim(&self, codes: &[UsedCode]) -> Result<bool, StoreError> {
        for code in codes {
            if !self.challenge.store.create_exclusively(&code.path())? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A key's codes must come in rising order, since a record is removed once a later one exists.
    fn check_no_record(&self, codes: impl Iterator<Item = UsedCode>) -> Result<(), Denial> {
        for code in codes {
            if self.challenge.store.exists(&code.path())? {
                return Err(Denial::UsedCode);
            }
        }
        Ok(())
    }

    /// A cluster that cannot be written must not lock root out.
    fn is_root(&self) -> bool {
        self.challenge.id.is_root()
    }

    fn record_on_node(&self, codes: &[UsedCode]) -> Result<(), Denial> {
        let Challenge { host, policy, .. } = self.challenge;
        UsedSteps::record_on_node(host, &uses(codes), policy.timeout)?;
        // The code is spent on this node, whether or not the cluster learns of it.
        let _ = outbox::add(host, codes);
        Ok(())
    }
}

fn uses(codes: &[UsedCode]) -> Vec<Use> {
    codes.iter().map(UsedCode::as_use).collect()
}
