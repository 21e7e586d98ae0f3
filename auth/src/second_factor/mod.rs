//! Asks for a second factor, and lets each code count once.

mod counters;
mod demand;
mod forecast;
mod held;
mod spend;
mod used_steps;

pub use counters::{Failures, failures, reset_failures};
pub use demand::Demand;
use demand::Shape;
use pveauth_common::domains::RealmTfa;
use pveauth_common::names::UserId;
use pveauth_common::secret::Secret;
use pveauth_common::settings::{self, SecondFactor};
use pveauth_common::store::Store;
use pveauth_common::tfa::{self, TfaCfg};
use pveauth_common::user_cfg::User;
use spend::Claim;
pub use used_steps::UsedSteps;

use crate::dialogue::checked;
use crate::{Denial, Dialogue, Host, yubico};

/// One user's second step.
pub struct Challenge<'a> {
    pub store: &'a Store,
    pub host: &'a Host,
    pub policy: &'a settings::Login,
    pub id: &'a UserId,
    pub user: &'a User,
    /// The factor that the user's realm enforces.
    pub realm: Option<&'a RealmTfa>,
}

impl Challenge<'_> {
    /// What the user must give, or `None` if the password is enough.
    pub fn demand(&self) -> Result<Option<Demand>, Denial> {
        if self.policy.second_factor == SecondFactor::Never {
            return Ok(None);
        }
        let text = self.store.text(tfa::FILE)?;
        self.demand_in(&TfaCfg::parse(&text).map_err(|problem| self.store.damaged(problem))?)
    }

    /// As [`Self::demand`], with tfa.cfg at hand.
    pub fn demand_in(&self, file: &TfaCfg<'_>) -> Result<Option<Demand>, Denial> {
        let factors = file
            .factors(self.id, self.user, self.realm)
            .map_err(|problem| self.store.damaged(problem))?;
        Demand::of(factors, self.realm, self.policy.second_factor)
    }

    pub(crate) fn ask(
        &self,
        demand: &Demand,
        dialogue: &mut dyn Dialogue,
    ) -> Result<Secret, Denial> {
        demand.check_unlocked(self.host.now())?;
        checked(dialogue.ask(&demand.prompt()))
    }

    /// Returns the kind of factor that passed.
    pub(crate) fn verify(
        &self,
        demand: &Demand,
        answer: &[u8],
        dialogue: &mut dyn Dialogue,
    ) -> Result<&'static str, Denial> {
        demand.check_unlocked(self.host.now())?;
        // Authenticator apps show a code in groups, and Caps Lock changes what a YubiKey types.
        let mut code = Vec::with_capacity(answer.len());
        code.extend(
            answer.iter().filter(|byte| !byte.is_ascii_whitespace()).map(u8::to_ascii_lowercase),
        );
        let code = Secret::from(code);
        if code.is_empty() {
            return Err(Denial::NoCode);
        }
        let claim = match (demand.shape_of(&code), self.realm) {
            (Some(Shape::Totp), _) => Claim::Totp(&code),
            (Some(Shape::Recovery), _) => Claim::Recovery(&code),
            // The server is asked before any lock is taken.
            (Some(Shape::Yubico), Some(RealmTfa::Yubico(service))) => Claim::Judged(
                yubico::validate(service, &demand.factors().yubico, &code, self.policy.timeout),
            ),
            (Some(Shape::Yubico) | None, _) => Claim::Judged(Err(Denial::WrongCode)),
        };
        self.spend(claim, dialogue)
    }
}
