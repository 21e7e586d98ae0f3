//! What a user must give beside the password.

use pveauth_common::domains::RealmTfa;
use pveauth_common::names::UserId;
use pveauth_common::settings::{self, SecondFactor};
use pveauth_common::store::Store;
use pveauth_common::tfa::TfaCfg;
use pveauth_common::tfa::internal::CachedTfaCfg;
use pveauth_common::user_cfg::User;

use super::demand::RequiredFactors;
use super::pending::{PendingLockOut, deliver_for};
use crate::{Denial, Host};

/// One user's second step.
pub struct Challenge<'a> {
    pub store: &'a Store,
    pub host: &'a Host,
    pub policy: &'a settings::LoginSettings,
    pub id: &'a UserId,
    pub user: &'a User,
    /// The factor that the user's realm enforces.
    pub realm: Option<&'a RealmTfa>,
}

impl Challenge<'_> {
    /// What the user must give, or `None` if the password is enough.
    pub fn required_factors(&self) -> Result<Option<RequiredFactors>, Denial> {
        if self.policy.second_factor == SecondFactor::Never {
            return Ok(None);
        }
        // A lock-out that waits counts here, whether or not the cluster takes it now.
        let _ = deliver_for(self.host, self.store, self.id, self.policy.timeout);
        self.required_factors_in(CachedTfaCfg::read(self.store)?.file(self.store)?)
    }

    /// As [`Self::required_factors`], with tfa.cfg at hand.
    pub fn required_factors_in(
        &self,
        file: &TfaCfg<'_>,
    ) -> Result<Option<RequiredFactors>, Denial> {
        let mut factors = file
            .factors(self.id, self.user, self.realm)
            .map_err(|problem| self.store.damaged(problem))?;
        if !factors.is_empty() {
            PendingLockOut::of(self.host, self.id)?.unwrap_or_default().put_on(&mut factors);
        }
        RequiredFactors::of(factors, self.realm, self.policy.second_factor)
    }
}
