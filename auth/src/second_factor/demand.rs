//! Which of a user's factors a login takes, and how to tell them apart.

use std::collections::BTreeSet;

use pveauth_common::domains::RealmTfa;
use pveauth_common::secret::Secret;
use pveauth_common::settings::SecondFactor;
use pveauth_common::tfa::{Factors, Recovery};

use crate::{Denial, yubico};

/// At least one factor that a terminal can take.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RequiredFactors(Factors);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shape {
    Totp,
    Yubico,
    Recovery,
}

impl RequiredFactors {
    /// `None` if the password is enough.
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
            return Err(Denial::UnusableFactors(
                pveauth_common::text::printable(&kinds).into_owned(),
            ));
        }
        Ok(Some(Self(factors)))
    }

    /// The factors that count.
    pub fn factors(&self) -> &Factors {
        &self.0
    }

    /// Fails if a lock-out leaves the user nothing to give.
    pub fn check_unlocked(&self, now: u64) -> Result<(), Denial> {
        match self.0.locked_until {
            Some(until) if until > now => Err(Denial::FactorsLocked),
            _ if self.kinds().is_empty() => Err(Denial::TotpLocked),
            _ => Ok(()),
        }
    }

    /// The one question, which names each kind that would pass.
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

    pub(super) fn shape_of(&self, code: &[u8]) -> Option<Shape> {
        if Recovery::looks_like_key(code) {
            self.0.recovery.is_some().then_some(Shape::Recovery)
        } else if code.iter().all(u8::is_ascii_digit) {
            (!self.0.totp.is_empty()).then_some(Shape::Totp)
        } else {
            (yubico::has_the_shape(code) && !self.0.yubico.is_empty()).then_some(Shape::Yubico)
        }
    }

    /// The ways to cut a combined answer into a password and a code, the likeliest first.
    pub(crate) fn splits(&self, answer: &[u8], now: u64) -> Vec<(Secret, Secret)> {
        let mut lengths = BTreeSet::from([Recovery::KEY_LENGTH]);
        lengths.extend(self.0.totp.iter().map(|factor| factor.totp.digits()));
        lengths.extend(self.0.yubico.iter().map(|id| id.len() + yubico::TOKEN_LENGTH));
        let fits = |code: &[u8]| match self.shape_of(code) {
            Some(Shape::Totp) => {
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
