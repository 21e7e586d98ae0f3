//! Verifies the answer to the second factor prompt. A right code is recorded as used, and a wrong
//! one is counted towards a lock-out.

use pveauth_common::domains::RealmTfa;
use pveauth_common::secret::Secret;
use pveauth_common::store::{Lock, StoreError};
use pveauth_common::tfa;
use pveauth_common::tfa::internal::{CachedTfaCfg, change_entry};

use super::challenge::{AnswerKind, Challenge, RequiredFactors};
use super::lock_out::{CounterFile, Failures, PendingLockOut, deliver_lock_out_of};
use super::used_codes::{KeyUse, UsedCode, UsedSteps, queue_on_node};
use super::writer;
use crate::{Denial, Dialogue, yubico};

/// With this many recovery keys left, or fewer, the user is told.
const FEW_KEYS: usize = 3;

/// An answer, by the kind of factor that it looks like.
enum Submitted<'a> {
    Totp(&'a [u8]),
    RecoveryKey(&'a [u8]),
    /// A YubiKey OTP or an answer of no known kind. It is checked before any lock is taken.
    Checked(Result<(), Denial>),
}

/// The factor that has passed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Accepted {
    Totp,
    RecoveryKey { keys_left: usize },
    YubiKey,
}

impl Challenge<'_> {
    /// Verifies an answer, and returns the name of the factor that has passed, for the log.
    pub(crate) fn verify(
        &self,
        required: &RequiredFactors,
        answer: &[u8],
        dialogue: &mut dyn Dialogue,
    ) -> Result<&'static str, Denial> {
        required.check_unlocked(self.host.now())?;
        let code = normalize(answer).ok_or(Denial::NoCode)?;
        let result = self.verify_and_count(self.classify(required, &code), dialogue);
        self.update_tfa_cfg(&result, dialogue);
        Ok(match result? {
            Accepted::Totp => "TOTP",
            Accepted::YubiKey => "YubiKey OTP",
            Accepted::RecoveryKey { keys_left } => {
                if keys_left <= FEW_KEYS {
                    dialogue.tell(&format!(
                        "Recovery keys left: {keys_left}. Make new ones in the web interface."
                    ));
                }
                "recovery key"
            }
        })
    }

    fn classify<'a>(&self, required: &RequiredFactors, code: &'a [u8]) -> Submitted<'a> {
        match (required.kind_of(code), self.realm) {
            (Some(AnswerKind::Totp), _) => Submitted::Totp(code),
            (Some(AnswerKind::Recovery), _) => Submitted::RecoveryKey(code),
            (Some(AnswerKind::Yubico), Some(RealmTfa::Yubico(service))) => {
                let public_ids = &required.factors().yubico;
                Submitted::Checked(yubico::validate(service, public_ids, code, self.policy.timeout))
            }
            (Some(AnswerKind::Yubico) | None, _) => Submitted::Checked(Err(Denial::WrongCode)),
        }
    }

    /// Verifies and counts an answer as one step, under the lock on the user's counter file.
    fn verify_and_count(
        &self,
        submitted: Submitted<'_>,
        dialogue: &mut dyn Dialogue,
    ) -> Result<Accepted, Denial> {
        let Self { host, id, .. } = self;
        let is_totp = matches!(submitted, Submitted::Totp(_));
        let is_recovery_key = matches!(submitted, Submitted::RecoveryKey(_));
        // Proxmox takes the two locks in this order.
        let tfa_lock = if is_recovery_key { self.lock_tfa_cfg()? } else { None };
        let mut counters = CounterFile::lock(host, id, self.policy.timeout)?;
        let attempt = Attempt::new(self)?;
        let (before, pending_before) = (counters.get(), PendingLockOut::of(host, id)?);
        attempt.check_unlocked(before, is_totp)?;

        // The answer is counted as wrong before it is verified, so that a failed write or a killed
        // process gives no free guess. Its lock-out is saved on the node, without a cluster lock.
        let counted = before.plus_one(is_totp);
        counters.set(counted)?;
        let lock_out = attempt.lock_out_at(counted, is_totp);
        let saved = lock_out.map_or(Ok(()), |lock_out| lock_out.save(host, id));

        let result = saved.and_then(|()| match submitted {
            Submitted::Totp(code) => attempt.use_totp_code(code),
            Submitted::RecoveryKey(key) => attempt.use_recovery_key(key, tfa_lock.as_ref()),
            Submitted::Checked(result) => result.map(|()| Accepted::YubiKey),
        });

        // Unless the answer was wrong, the count and the lock-out are taken back.
        let (failures, pending) = match &result {
            Err(denial) if is_wrong_answer(denial) => {
                if let Some(lock_out) = counted.lock_out(is_totp) {
                    dialogue.locked_out(id, &lock_out);
                }
                return result;
            }
            Ok(Accepted::RecoveryKey { .. }) => (Failures::default(), None),
            Ok(Accepted::Totp) => (Failures::default(), pending_before),
            Ok(Accepted::YubiKey) => (Failures { totp: before.totp, any: 0 }, pending_before),
            // A code that was used before, or that could not be verified, is not a guess.
            Err(_) => (before, pending_before),
        };
        let has_changed = lock_out.is_some() || pending != pending_before;
        let restored = if has_changed { PendingLockOut::set(host, id, pending) } else { Ok(()) };
        if let Err(error) = restored.and(counters.set(failures)) {
            dialogue.warn(&format!("a try of {id} still counts as a failure: {error}"));
        }
        result
    }

    /// Writes a new lock-out to tfa.cfg now, and has a used code written soon.
    ///
    /// The counter file must be unlocked, since tfa.cfg's lock is taken before that one.
    fn update_tfa_cfg(&self, result: &Result<Accepted, Denial>, dialogue: &mut dyn Dialogue) {
        let Self { store, host, policy, id, .. } = self;
        match result {
            Ok(Accepted::Totp | Accepted::RecoveryKey { .. }) => {
                writer::request_write(host, store, policy.timeout);
            }
            Err(denial) if is_wrong_answer(denial) => {
                if let Err(error) = deliver_lock_out_of(host, store, id, policy.timeout) {
                    dialogue.warn(&format!(
                        "the lock-out of {id} holds on this node only for now: {error}"
                    ));
                    writer::request_write(host, store, policy.timeout);
                }
            }
            Ok(Accepted::YubiKey) | Err(_) => {}
        }
    }

    /// Takes tfa.cfg's lock. Returns `None` if the cluster cannot be written.
    fn lock_tfa_cfg(&self) -> Result<Option<Lock<'_>>, StoreError> {
        match self.store.lock(tfa::FILE) {
            Err(StoreError::ReadOnly { .. }) => Ok(None),
            Err(StoreError::Locked { .. } | StoreError::Io { .. }) if self.id.is_root() => Ok(None),
            other => other.map(Some),
        }
    }
}

impl RequiredFactors {
    /// Whether the answer has text, but not in the form of any of these factors.
    pub(crate) fn cannot_match(&self, answer: &[u8]) -> bool {
        normalize(answer).is_some_and(|code| self.kind_of(&code).is_none())
    }
}

/// Removes spaces, since authenticator apps show a code in groups, and undoes Caps Lock, which
/// changes what a YubiKey types. Returns `None` if nothing is left.
fn normalize(answer: &[u8]) -> Option<Secret> {
    // Sized at once, since growing would leave copies of the code behind.
    let mut code = Vec::with_capacity(answer.len());
    code.extend(
        answer.iter().filter(|byte| !byte.is_ascii_whitespace()).map(u8::to_ascii_lowercase),
    );
    Some(Secret::from(code)).filter(|code| !code.is_empty())
}

fn is_wrong_answer(denial: &Denial) -> bool {
    matches!(denial, Denial::WrongCode | Denial::ForeignYubiKey)
}

/// The check of one answer, while the user's counter file is locked.
struct Attempt<'a> {
    challenge: &'a Challenge<'a>,
    can_store_lock_outs: bool,
    required: RequiredFactors,
    now: u64,
}

impl<'a> Attempt<'a> {
    /// Reads the user's factors again, since they may have changed while we waited for the lock.
    fn new(challenge: &'a Challenge<'a>) -> Result<Self, Denial> {
        let store = challenge.store;
        let tfa_cfg = CachedTfaCfg::read(store)?;
        let file = tfa_cfg.file(store)?;
        let required = challenge.required_factors_in(file)?.ok_or(Denial::WrongCode)?;
        let can_store_lock_outs = file.can_store_lock_outs();
        Ok(Self { challenge, can_store_lock_outs, required, now: challenge.host.now() })
    }

    fn check_unlocked(&self, failures: Failures, is_totp: bool) -> Result<(), Denial> {
        self.required.check_unlocked(self.now)?;
        // Where a lock-out cannot be written to tfa.cfg, this node's counts act as the lock.
        if let Some(lock_out) = failures.lock_out(is_totp) {
            if !self.can_store_lock_outs || !self.challenge.store.has_quorum()? {
                return Err(lock_out);
            }
        }
        if is_totp && self.required.factors().totp_locked {
            return Err(Denial::TotpLocked);
        }
        Ok(())
    }

    /// The lock-out that tfa.cfg must get if the answer is wrong.
    fn lock_out_at(&self, failures: Failures, is_totp: bool) -> Option<PendingLockOut> {
        PendingLockOut::caused_by(failures, is_totp, self.now).filter(|_| self.can_store_lock_outs)
    }

    /// Verifies a TOTP code, and records it as used.
    ///
    /// The record is an empty file in the cluster, whose exclusive creation needs no lock. If the
    /// cluster cannot be written, the record is kept on this node. [`writer`] updates tfa.cfg later.
    fn use_totp_code(&self, code: &[u8]) -> Result<Accepted, Denial> {
        let Challenge { store, host, policy, .. } = self.challenge;
        let records = self.records_for(code)?;
        // These files are read first, since a writer may add our own record to them at once.
        if UsedSteps::of_cluster(store)?.covers_any(&key_uses(&records))
            || UsedSteps::of_node(host)?.covers_any(&key_uses(&records))
        {
            return Err(Denial::UsedCode);
        }
        // A key's codes must be used in order, since a record is removed once a later one exists.
        let later_steps = || records.iter().flat_map(UsedCode::later_steps);
        match self.create_in_cluster(&records) {
            // Only that write has brought this node up to date with the others.
            Ok(true) => return self.check_not_recorded(later_steps()).map(|()| Accepted::Totp),
            Ok(false) => return Err(Denial::UsedCode),
            Err(_) if self.is_root() => {}
            Err(StoreError::ReadOnly { .. }) if policy.totp_without_quorum => {}
            Err(StoreError::ReadOnly { .. }) => return Err(Denial::NoQuorum("a TOTP code")),
            Err(other) => return Err(other.into()),
        }
        self.check_not_recorded(records.iter().cloned().chain(later_steps()))?;
        self.record_on_node(&records)?;
        Ok(Accepted::Totp)
    }

    /// One record for each key that gives this code. A key that is enrolled twice gets only one.
    fn records_for(&self, code: &[u8]) -> Result<Vec<UsedCode>, Denial> {
        let mut records = Vec::new();
        for key in &self.required.factors().totp {
            let Some(step) = key.totp.step_of(code, self.now) else { continue };
            if step <= key.last_count {
                return Err(Denial::UsedCode);
            }
            records.extend(UsedCode::totp(self.challenge.id, &key.totp, step));
        }
        records.sort_unstable();
        records.dedup();
        if records.is_empty() { Err(Denial::WrongCode) } else { Ok(records) }
    }

    /// Returns false if another login has created one of the records first.
    fn create_in_cluster(&self, records: &[UsedCode]) -> Result<bool, StoreError> {
        for record in records {
            if !self.challenge.store.create_exclusively(&record.path())? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn check_not_recorded(&self, records: impl Iterator<Item = UsedCode>) -> Result<(), Denial> {
        for record in records {
            if self.challenge.store.exists(&record.path())? {
                return Err(Denial::UsedCode);
            }
        }
        Ok(())
    }

    /// Verifies a recovery key, and marks it as used. `lock` is tfa.cfg's, if the cluster can be
    /// written.
    fn use_recovery_key(&self, key: &[u8], lock: Option<&Lock<'_>>) -> Result<Accepted, Denial> {
        let Challenge { store, host, id, .. } = self.challenge;
        if lock.is_none() && !self.is_root() {
            return Err(Denial::NoQuorum("a recovery key"));
        }
        let keys = self.required.factors().recovery.as_ref().ok_or(Denial::WrongCode)?;
        let fingerprint = keys.position_of(key).and_then(|position| keys.fingerprint(position));
        let record = UsedCode::recovery(id, fingerprint.ok_or(Denial::WrongCode)?, self.now);
        // If the key has a record, tfa.cfg is an older copy that Proxmox has written back.
        let is_the_same_key = |other: &UsedCode| other.fingerprint == record.fingerprint;
        if UsedSteps::of_node(host)?.covers_any(&[record.as_key_use()])
            || UsedCode::all_in(store)?.iter().any(is_the_same_key)
        {
            return Err(Denial::UsedCode);
        }
        match lock.map(|lock| self.mark_used_in_tfa_cfg(&record, lock)) {
            Some(written) if written.is_ok() || !self.is_root() => written?,
            _ => self.record_on_node(&[record])?,
        }
        Ok(Accepted::RecoveryKey { keys_left: keys.unused().saturating_sub(1) })
    }

    /// Marks a recovery key as used, which also unlocks TOTP.
    fn mark_used_in_tfa_cfg(&self, record: &UsedCode, lock: &Lock<'_>) -> Result<(), Denial> {
        let Challenge { store, id, .. } = self.challenge;
        let was_unused = change_entry(store, lock, id, |entry| {
            let mut entry = entry?;
            entry.set_totp_locked(false);
            entry.mark_recovery_key_used_by_fingerprint(&record.fingerprint).then_some(entry)
        })?;
        if !was_unused {
            return Err(Denial::WrongCode);
        }
        // The record only guards against an older tfa.cfg. The key is used up, so the login must
        // pass even without it.
        let _ = store.create_exclusively(&record.path());
        Ok(())
    }

    fn record_on_node(&self, records: &[UsedCode]) -> Result<(), Denial> {
        let Challenge { host, policy, .. } = self.challenge;
        UsedSteps::record_on_node(host, &key_uses(records), policy.timeout)?;
        // This node now refuses the code, even if the cluster never learns of it.
        let _ = queue_on_node(host, records);
        Ok(())
    }

    /// Whether the user is root@pam, whom a cluster that cannot be written must not lock out.
    fn is_root(&self) -> bool {
        self.challenge.id.is_root()
    }
}

fn key_uses(records: &[UsedCode]) -> Vec<KeyUse> {
    records.iter().map(UsedCode::as_key_use).collect()
}
