//! `second_factor_only`: asks the local account `heinz` for the factors of `heinz@pam`.

use pveauth_common::accounts::is_local_user;
use pveauth_common::names::UserId;
use pveauth_common::problem::Problem;
use pveauth_common::settings::{self, SecondFactor};
use pveauth_common::store::{Store, StoreError};
use pveauth_common::user_cfg::User;

use super::Login;
use crate::second_factor::Challenge;
use crate::{Denial, Lookup, Password};

impl Login<'_> {
    /// `None` if there is nothing to ask.
    pub fn second_factor_only(&mut self) -> Result<Option<String>, Denial> {
        let policy = self.policy();
        if policy.second_factor == SecondFactor::Never {
            return Ok(None);
        }
        let Some(id) = UserId::parse(&format!("{}@pam", self.typed)) else {
            return if policy.second_factor == SecondFactor::Required {
                Err(Denial::NoFactor)
            } else {
                Ok(None)
            };
        };
        if is_local_user(self.typed.as_bytes()).unwrap_or(false) {
            self.user = Some(id.clone());
        }
        let asked = self.open_store().and_then(|store| self.ask_twin(&store, &id, policy));
        match asked {
            // Neither a broken cluster nor a policy that root cannot meet locks root out.
            Err(why) if id.is_root() && (self.host.caller_is_root || !can_be_staged(&why)) => {
                self.dialogue.warn(&format!("root is not asked for a second factor: {why}"));
                Ok(None)
            }
            other => other?.transpose(),
        }
    }

    /// The outer error is from before the question, and the inner is the verdict on the answer.
    fn ask_twin(
        &mut self,
        store: &Store,
        id: &UserId,
        policy: &settings::Login,
    ) -> Result<Option<Result<String, Denial>>, Denial> {
        let lookup = Lookup::of(id.as_str(), self.settings, store)?;
        let stranger = User::default();
        let (user, realm) = match &lookup.account {
            Ok(account) => (&account.user, lookup.realm_login(store)?.1.tfa.as_ref()),
            Err(_) => (&stranger, None),
        };
        let challenge = Challenge { store, host: self.host, policy, id, user, realm };
        let Some(demand) = challenge.demand()? else { return Ok(None) };
        Ok(Some(challenge.ask(&demand, self.dialogue).and_then(|code| {
            if self.dialogue.password(Password::Earlier).is_some_and(|password| password == code) {
                return Err(Denial::PasswordAsCode);
            }
            challenge.verify(&demand, &code, self.dialogue).map(str::to_owned)
        })))
    }
}

/// Whether whoever runs su could cause this, by its limits or by stalling it.
fn can_be_staged(why: &Denial) -> bool {
    matches!(
        why,
        Denial::Store(StoreError::Io { .. } | StoreError::Frozen { .. })
            | Denial::NodeState(_)
            | Denial::Misconfigured(Problem { line: None, .. })
    )
}
