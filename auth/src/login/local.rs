//! `second_factor_only`: asks the local account `heinz` for the factors of `heinz@pam`.
//!
//! These accounts are denied while pmxcfs is down or frozen, whatever `store_down` says. Root is
//! not: it passes without a code, unless an unprivileged caller of su could have caused the
//! failure.

use pveauth_common::accounts::is_local_user;
use pveauth_common::names::UserId;
use pveauth_common::problem::Problem;
use pveauth_common::settings::{Config, SecondFactor};
use pveauth_common::store::StoreError;
use pveauth_common::user_cfg::User;

use super::LoginFlow;
use crate::second_factor::{Challenge, RequiredFactors};
use crate::{Denial, Lookup, Password};

impl LoginFlow<'_> {
    /// Asks for the second factor. Returns `None` if the account needs none.
    pub fn second_factor_only(&mut self) -> Result<Option<String>, Denial> {
        let Some(id) = UserId::parse(&format!("{}@pam", self.name)) else {
            let config = self.settings_for_local_account().unwrap_or_default();
            let is_required =
                config.login_for(self.service).second_factor == SecondFactor::Required;
            return if is_required { Err(Denial::NoFactor) } else { Ok(None) };
        };
        if is_local_user(self.name.as_bytes()).unwrap_or(false) {
            self.user = Some(id.clone());
        }

        let required = match self.with_factors_of(&id, |_, _, required| Ok(required)) {
            // Neither a broken cluster nor a policy that root cannot meet locks root out.
            Err(reason)
                if id.is_root() && (self.host.caller_is_root || !caller_can_cause(&reason)) =>
            {
                self.dialogue.warn(&format!("root is not asked for a second factor: {reason}"));
                None
            }
            other => other?,
        };
        let Some(required) = required else { return Ok(None) };

        let verified = self.ask_for_code(&required, |login, code| {
            if login.dialogue.password(Password::Earlier).is_some_and(|earlier| earlier == *code) {
                return Err(Denial::PasswordAsCode);
            }
            login.with_factors_of(&id, |login, challenge, required| {
                challenge.verify(&required, code, login.dialogue)
            })
        })?;
        Ok(Some(verified.ok_or(Denial::WrongCode)?.into()))
    }

    /// Reads the settings and the store, and runs a step if they ask the user for a second factor.
    fn with_factors_of<T>(
        &mut self,
        id: &UserId,
        step: impl FnOnce(&mut Self, &Challenge<'_>, RequiredFactors) -> Result<T, Denial>,
    ) -> Result<Option<T>, Denial> {
        let config = self.settings_for_local_account()?;
        let policy = config.login_for(self.service);
        if policy.second_factor == SecondFactor::Never {
            return Ok(None);
        }
        let store = &config.open_store_with_timeout(policy.timeout)?;
        let (lookup, unlisted) = (Lookup::of(id.as_str(), &config, store)?, User::default());
        let (user, realm) = match &lookup.account {
            Ok(account) => (&account.user, lookup.realm_login(store)?.1.tfa.as_ref()),
            Err(_) => (&unlisted, None),
        };
        let challenge = Challenge { store, host: self.host, policy, id, user, realm };
        challenge.required_factors()?.map(|required| step(self, &challenge, required)).transpose()
    }

    /// The node's settings over the cluster's. It fails if the store is down or frozen.
    fn settings_for_local_account(&self) -> Result<Config, Denial> {
        let node = (self.node_settings)()?;
        let node_config = node.config().map_err(Denial::Misconfigured)?;
        let policy = node_config.login_for(self.service);
        let with_cluster = || {
            self.check_privileged()?;
            Ok(node.config_with_cluster(&node_config.open_store_with_timeout(policy.timeout)?)?)
        };
        match with_cluster() {
            // If this node's own settings ask for no second factor, a local account does not depend
            // on the store.
            Err(_) if policy.second_factor == SecondFactor::Never => Ok(node_config),
            other => other,
        }
    }
}

/// Whether a user who runs su could cause this failure, by resource limits or by stopping the
/// process.
fn caller_can_cause(reason: &Denial) -> bool {
    matches!(
        reason,
        Denial::Store(StoreError::Io { .. } | StoreError::Frozen { .. })
            | Denial::NodeState(_)
            | Denial::Misconfigured(Problem { line: None, .. })
    )
}
