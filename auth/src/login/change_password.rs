//! The password phase, for realm `pve`.

use pveauth_common::domains::RealmKind;
use pveauth_common::names::UserId;
use pveauth_common::secret::Secret;
use pveauth_common::store::Store;

use super::Login;
use crate::dialogue::checked;
use crate::{Denial, Password, password};

impl Login<'_> {
    pub fn prepare_change(&mut self, by_root: bool) -> Result<String, Denial> {
        self.authorise_change(&self.open_store()?, by_root)
            .map(|_| "the password may be changed".into())
    }

    /// Checks everything again: another module may have overruled a denial in the first pass.
    pub fn change_password(&mut self, by_root: bool) -> Result<String, Denial> {
        let store = self.open_store()?;
        let (user, old) = self.authorise_change(&store, by_root)?;
        let new = self.dialogue.password(Password::New).ok_or(Denial::NoNewPassword)?;
        password::change(&store, &user, old.as_deref(), &new)?;
        Ok("password changed".into())
    }

    /// Returns the user, and the old password unless root asks.
    fn authorise_change(
        &mut self,
        store: &Store,
        by_root: bool,
    ) -> Result<(UserId, Option<Secret>), Denial> {
        let lookup = self.identify(store)?;
        let account = lookup.exported(self.settings)?;
        match lookup.realm_login(store)?.0.kind {
            RealmKind::Pve => {}
            RealmKind::Ldap => return Err(Denial::PasswordElsewhere("the LDAP directory")),
            RealmKind::Ad => return Err(Denial::PasswordElsewhere("Active Directory")),
            RealmKind::OpenId => return Err(Denial::PasswordElsewhere("the OpenID provider")),
            RealmKind::Pam => return Err(Denial::PasswordElsewhere("the local account")),
        }
        if by_root {
            return Ok((account.id.clone(), None));
        }
        let old = checked(self.dialogue.password(Password::Old))?;
        self.check_password(store, &lookup, account, &old)?;
        Ok((account.id.clone(), Some(old)))
    }
}
