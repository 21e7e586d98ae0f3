//! Decides which second factors a user must give, and builds the prompt for them.

use std::collections::BTreeSet;

use pveauth_common::domains::RealmTfa;
use pveauth_common::names::UserId;
use pveauth_common::secret::Secret;
use pveauth_common::settings::{self, SecondFactor};
use pveauth_common::store::Store;
use pveauth_common::text::printable;
use pveauth_common::tfa::internal::CachedTfaCfg;
use pveauth_common::tfa::{Factors, Recovery, TfaCfg};
use pveauth_common::user_cfg::User;

use super::lock_out::{Failures, PendingLockOut, deliver_lock_out_of};
use crate::{Denial, Host, yubico};

/// The second factor step of one user's login.
pub struct Challenge<'a> {
    /// The cluster file system, which holds tfa.cfg.
    pub store: &'a Store,
    /// The machine that the login runs on.
    pub host: &'a Host,
    /// The settings for the PAM service.
    pub policy: &'a settings::LoginSettings,
    /// The user's ID.
    pub id: &'a UserId,
    /// The user's fields in user.cfg, which may hold keys in an older form.
    pub user: &'a User,
    /// The factor that the user's realm enforces.
    pub realm: Option<&'a RealmTfa>,
}

impl Challenge<'_> {
    /// The factors of which the user must give one, or `None` if the password is enough.
    pub fn required_factors(&self) -> Result<Option<RequiredFactors>, Denial> {
        if self.policy.second_factor == SecondFactor::Never {
            return Ok(None);
        }
        // A pending lock-out applies on this node even if it cannot be delivered now.
        let _ = deliver_lock_out_of(self.host, self.store, self.id, self.policy.timeout);
        self.required_factors_in(CachedTfaCfg::read(self.store)?.file(self.store)?)
    }

    /// As [`Self::required_factors`], for a tfa.cfg that has been read already.
    pub fn required_factors_in(
        &self,
        file: &TfaCfg<'_>,
    ) -> Result<Option<RequiredFactors>, Denial> {
        let mut factors = file
            .factors(self.id, self.user, self.realm)
            .map_err(|problem| self.store.damaged(problem))?;
        if !factors.is_empty() {
            PendingLockOut::of(self.host, self.id)?.unwrap_or_default().apply_to(&mut factors);
        }
        RequiredFactors::of(factors, self.realm, self.policy.second_factor)
    }

    /// Predicts the second factor step, without prompting or recording anything. It returns the
    /// factors that would be asked for, or why no answer could pass. `failures` gives this node's
    /// counts.
    pub fn predict(
        &self,
        file: &TfaCfg<'_>,
        has_quorum: bool,
        failures: impl FnOnce() -> Failures,
    ) -> Result<Option<RequiredFactors>, Denial> {
        let Some(required) = self.required_factors_in(file)? else { return Ok(None) };
        required.check_unlocked(self.host.now())?;
        let factors = required.factors();
        let counts =
            if has_quorum && file.can_store_lock_outs() { Failures::default() } else { failures() };
        if counts.lock_all() {
            return Err(Denial::FactorsLocked);
        }
        let has_other = !factors.yubico.is_empty() || (has_quorum && factors.recovery.is_some());
        if has_other {
            Ok(Some(required))
        } else if factors.totp_locked && PendingLockOut::of(self.host, self.id)?.is_some() {
            Err(Denial::TotpLocked)
        } else if factors.totp.is_empty() || factors.totp_locked {
            Err(Denial::NoQuorum("a recovery key"))
        } else if counts.lock_totp() {
            Err(Denial::TotpLocked)
        } else if !has_quorum && !self.policy.totp_without_quorum {
            Err(Denial::NoQuorum("a TOTP code"))
        } else {
            Ok(Some(required))
        }
    }
}

/// The factors of which a user must give one. At least one of them works in a terminal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RequiredFactors(Factors);

/// The kind of factor that an answer looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum AnswerKind {
    Totp,
    Yubico,
    Recovery,
}

impl RequiredFactors {
    /// Selects from a user's factors, by the realm and the `second_factor` setting. Returns `None`
    /// if the password is enough.
    pub fn of(
        mut factors: Factors,
        realm: Option<&RealmTfa>,
        policy: SecondFactor,
    ) -> Result<Option<Self>, Denial> {
        match (policy, realm) {
            (SecondFactor::Never, _) => return Ok(None),
            (_, Some(RealmTfa::Oath { .. })) if !factors.totp.is_empty() => factors.yubico.clear(),
            (_, Some(RealmTfa::Yubico(_))) if !factors.yubico.is_empty() => factors.totp.clear(),
            (_, Some(enforced)) => return Err(Denial::NoRealmFactor(enforced.type_name())),
            (SecondFactor::Required, None) if factors.is_empty() => return Err(Denial::NoFactor),
            (SecondFactor::IfEnrolled, None) if factors.is_empty() => return Ok(None),
            // Only a realm's settings name a validation server.
            (_, None) if !factors.yubico.is_empty() => {
                factors.yubico.clear();
                factors.unsupported.push("yubico, outside a Yubico realm".into());
            }
            (_, None) => {}
        }
        if factors.recovery.take_if(|keys| keys.unused() == 0).is_some() {
            factors.unsupported.push("recovery keys that are all used".into());
        }
        if factors.totp.is_empty() && factors.yubico.is_empty() && factors.recovery.is_none() {
            let kinds = factors
                .unsupported
                .join(", ")
                .replace("webauthn", "WebAuthn")
                .replace("u2f", "U2F");
            return Err(Denial::UnusableFactors(printable(&kinds).into_owned()));
        }
        Ok(Some(Self(factors)))
    }

    /// The factors that are accepted.
    pub fn factors(&self) -> &Factors {
        &self.0
    }

    /// Checks that a lock-out leaves the user at least one factor.
    pub fn check_unlocked(&self, now: u64) -> Result<(), Denial> {
        match self.0.locked_until {
            Some(until) if until > now => Err(Denial::FactorsLocked),
            _ if self.kinds().is_empty() => Err(Denial::TotpLocked),
            _ => Ok(()),
        }
    }

    /// The prompt, which names each kind of factor that would pass.
    pub fn prompt(&self) -> String {
        let kinds = self.kinds().join(" or ");
        let mut letters = kinds.chars();
        letters
            .next()
            .map(|first| first.to_ascii_uppercase())
            .into_iter()
            .chain(letters)
            .chain(": ".chars())
            .collect()
    }

    fn kinds(&self) -> Vec<&'static str> {
        let Factors { totp, yubico, recovery, totp_locked, .. } = &self.0;
        let all = [
            (!totp.is_empty() && !totp_locked, "TOTP code"),
            (!yubico.is_empty(), "YubiKey OTP"),
            (recovery.is_some(), "recovery key"),
        ];
        all.into_iter().filter_map(|(usable, kind)| usable.then_some(kind)).collect()
    }

    pub(super) fn kind_of(&self, code: &[u8]) -> Option<AnswerKind> {
        if Recovery::looks_like_key(code) {
            self.0.recovery.is_some().then_some(AnswerKind::Recovery)
        } else if code.iter().all(u8::is_ascii_digit) {
            (!self.0.totp.is_empty()).then_some(AnswerKind::Totp)
        } else {
            (yubico::looks_like_otp(code) && !self.0.yubico.is_empty())
                .then_some(AnswerKind::Yubico)
        }
    }

    /// The ways to split a combined answer into a password and a code, the most likely first.
    pub(crate) fn splits(&self, answer: &[u8], now: u64) -> Vec<(Secret, Secret)> {
        let mut lengths = BTreeSet::from([Recovery::KEY_LENGTH]);
        lengths.extend(self.0.totp.iter().map(|factor| factor.totp.digits()));
        lengths.extend(self.0.yubico.iter().map(|id| id.len() + yubico::TOKEN_LENGTH));
        let fits = |code: &[u8]| match self.kind_of(code) {
            Some(AnswerKind::Totp) => {
                self.0.totp.iter().any(|factor| factor.totp.digits() == code.len())
            }
            other => other.is_some(),
        };
        let mut splits: Vec<(&[u8], &[u8])> = (lengths.into_iter().rev())
            .filter_map(|length| answer.split_at_checked(answer.len().checked_sub(length)?))
            .filter(|(password, code)| !password.is_empty() && fits(code))
            .collect();
        // A right code goes first, so that a right answer costs a directory no failed bind.
        splits.sort_by_key(|(_, code)| {
            !self.0.totp.iter().any(|factor| factor.totp.step_of(code, now).is_some())
        });
        splits.into_iter().map(|(password, code)| (password.into(), code.into())).collect()
    }
}
