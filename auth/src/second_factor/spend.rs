//! Judges an answer and counts it, as one step under the lock on the user's counts.

use pveauth_common::store::{Lock, StoreError};
use pveauth_common::tfa;

use super::attempt::Attempt;
use super::counters::{Counters, Failures};
use super::pending::{self, PendingLockOut};
use super::{Challenge, writer};
use crate::{Denial, Dialogue};

/// At this many recovery keys or fewer, the user is told.
const FEW_KEYS: usize = 3;

pub(super) enum Claim<'a> {
    Totp(&'a [u8]),
    Recovery(&'a [u8]),
    /// The verdict on an answer that is neither.
    Judged(Result<(), Denial>),
}

impl Challenge<'_> {
    pub(super) fn spend(
        &self,
        claim: Claim<'_>,
        dialogue: &mut dyn Dialogue,
    ) -> Result<&'static str, Denial> {
        let Self { store, host, policy, id, .. } = self;
        let is_recorded = !matches!(claim, Claim::Judged(_));
        let verdict = self.judge_and_count(claim, dialogue);
        // Only now, since the cluster's lock comes before the one on the counts.
        let delivered = match verdict {
            Err(Denial::WrongCode | Denial::ForeignYubiKey) => {
                pending::deliver_for(host, store, id, policy.timeout)
            }
            _ => Ok(()),
        };
        if let Err(why) = &delivered {
            dialogue.warn(&format!("the lock-out of {id} holds on this node only for now: {why}"));
        }
        if delivered.is_err() || (is_recorded && verdict.is_ok()) {
            writer::follow_up(host, store, policy.timeout);
        }
        let (kind, keys_left) = verdict?;
        if let Some(left) = keys_left.filter(|left| *left <= FEW_KEYS) {
            dialogue
                .tell(&format!("Recovery keys left: {left}. Make new ones in the web interface."));
        }
        Ok(kind)
    }

    fn judge_and_count(
        &self,
        claim: Claim<'_>,
        log: &mut dyn Dialogue,
    ) -> Result<(&'static str, Option<usize>), Denial> {
        let Self { host, id, .. } = self;
        // Proxmox takes the two locks in this order.
        let lock = if matches!(claim, Claim::Recovery(_)) { self.lock_tfa_cfg()? } else { None };
        let mut counters = Counters::lock(host, id, self.policy.timeout)?;
        let attempt = Attempt::new(self)?;

        let is_totp = matches!(claim, Claim::Totp(_));
        let (before, pending_before) = (counters.get(), PendingLockOut::of(host, id)?);
        attempt.check_unlocked(before, is_totp)?;
        // Charged before it is judged, lock-out and all. A guess must not be free because a write
        // fails or the process is killed. The lock-out waits on this node, which takes no cluster lock.
        let charged = before.plus_one(is_totp);
        counters.set(charged)?;
        let lock_out = attempt.lock_out_at(charged, is_totp);
        let kept = lock_out.map_or(Ok(()), |lock_out| lock_out.keep(host, id));
        let verdict = kept.and_then(|()| match claim {
            Claim::Totp(code) => attempt.spend_totp(code).map(|()| ("TOTP", None)),
            Claim::Recovery(key) => attempt
                .spend_recovery_key(key, lock.as_ref())
                .map(|left| ("recovery key", Some(left))),
            Claim::Judged(verdict) => verdict.map(|()| ("YubiKey OTP", None)),
        });
        let (failures, pending) = match &verdict {
            Err(Denial::WrongCode | Denial::ForeignYubiKey) => {
                if let Some(lock_out) = charged.lock_out(is_totp) {
                    log.locked_out(id, &lock_out);
                }
                return verdict;
            }
            Ok((_, Some(_))) => (Failures::default(), None),
            Ok(_) if is_totp => (Failures::default(), pending_before),
            Ok(_) => (Failures { totp: before.totp, any: 0 }, pending_before),
            // A code that was used before, or that could not be judged, is no guess.
            Err(_) => (before, pending_before),
        };
        let has_changed = lock_out.is_some() || pending != pending_before;
        let restored = if has_changed { PendingLockOut::set(host, id, pending) } else { Ok(()) };
        if let Err(why) = restored.and(counters.set(failures)) {
            log.warn(&format!("a try of {id} still counts as a failure: {why}"));
        }
        verdict
    }

    /// `None` if the cluster cannot be written.
    fn lock_tfa_cfg(&self) -> Result<Option<Lock<'_>>, StoreError> {
        match self.store.lock(tfa::FILE) {
            Err(StoreError::ReadOnly { .. }) => Ok(None),
            Err(StoreError::Locked { .. } | StoreError::Io { .. }) if self.id.is_root() => Ok(None),
            other => other.map(Some),
        }
    }
}
