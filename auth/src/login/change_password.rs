//! The password phase, for realm `pve`.

use pveauth_common::domains::RealmKind;
use pveauth_common::secret::Secret;

use super::LoginFlow;
use super::authenticate::PasswordProof;
use crate::access::{AccessCheck, Assessment};
use crate::environment::require_answer;
use crate::{Denial, Password, password};

impl LoginFlow<'_> {
    /// Runs PAM's preliminary pass, which checks the old password.
    pub fn prepare_change(&mut self, by_root: bool) -> Result<String, Denial> {
        self.authorize_change(by_root).map(|_| "the password may be changed".into())
    }

    /// Changes the password. It checks everything again, since another module may have overruled a
    /// denial in the first pass.
    pub fn change_password(&mut self, by_root: bool) -> Result<String, Denial> {
        let old = self.authorize_change(by_root)?;
        let new = self.dialogue.password(Password::New).ok_or(Denial::NoNewPassword)?;
        self.with_current_state(|login, user| {
            check_changeable(user)?;
            if let Some((old, proof)) = &old {
                login.confirm_password(user, old, proof)?;
            }
            let old = old.as_ref().map(|(old, _)| &**old);
            password::change(user.access.store, &user.account()?.id, old, &new)?;
            Ok("password changed".into())
        })
    }

    /// Checks that the password may be changed. Returns the old password, which root need not give.
    fn authorize_change(
        &mut self,
        by_root: bool,
    ) -> Result<Option<(Secret, PasswordProof)>, Denial> {
        self.with_current_state(|_, user| check_changeable(user))?;
        if by_root {
            return Ok(None);
        }
        let old = require_answer(self.dialogue.password(Password::Old))?;
        let proof = self.with_current_state(|login, user| {
            check_changeable(user)?;
            login.check_password(user, &old)
        })?;
        Ok(Some((old, proof)))
    }
}

fn check_changeable(user: &Assessment<'_>) -> Result<(), Denial> {
    if let Some(outage) = user.access.store.outage() {
        return Err(outage.clone().into());
    }
    user.check(AccessCheck::Account)?;
    Err(Denial::PasswordElsewhere(match user.realm()?.0.kind {
        RealmKind::Pve => return Ok(()),
        RealmKind::Ldap => "the LDAP directory",
        RealmKind::Ad => "Active Directory",
        RealmKind::OpenId => "the OpenID provider",
        RealmKind::Pam => "the local account",
    }))
}
