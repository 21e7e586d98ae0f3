//! The auth phase: identify, check the password, check the second factor.

use pveauth_common::domains::RealmKind;
use pveauth_common::secret::Secret;
use pveauth_common::store::Store;

use super::Login;
use crate::dialogue::checked;
use crate::second_factor::{Challenge, Demand};
use crate::{Account, Denial, Lookup, Password, directory, password};

impl Login<'_> {
    pub fn authenticate(&mut self) -> Result<String, Denial> {
        let typed_password = checked(self.dialogue.password(Password::Login))?;
        let store = self.open_store()?;
        let lookup = self.identify(&store)?;
        let (realm, realm_login) = lookup.realm_login(&store)?;
        if realm.kind == RealmKind::OpenId {
            return Err(Denial::OpenId);
        }
        let account = lookup
            .exported(self.settings)
            .or_else(|why| self.refuse_at_full_cost(&store, &typed_password, why))?;
        let challenge = Challenge {
            store: &store,
            host: self.host,
            policy: self.policy(),
            id: &account.id,
            user: &account.user,
            realm: realm_login.tfa.as_ref(),
        };

        // A combined answer can be cut in two only with the user's factors at hand.
        if let Some(demand) =
            self.policy().combined.then(|| challenge.demand().ok()).flatten().flatten()
        {
            let code = self.check_combined(&store, &lookup, account, &demand, &typed_password)?;
            return Ok(format!(
                "password and {}",
                challenge.verify(&demand, &code, self.dialogue)?
            ));
        }
        self.check_password(&store, &lookup, account, &typed_password)?;
        let Some(demand) = challenge.demand()? else { return Ok("password".into()) };
        let code = challenge.ask(&demand, self.dialogue)?;
        if code == typed_password {
            return Err(Denial::PasswordAsCode);
        }
        Ok(format!("password and {}", challenge.verify(&demand, &code, self.dialogue)?))
    }

    /// Checks the password, and that the user is enabled and not expired.
    pub(super) fn check_password(
        &mut self,
        store: &Store,
        lookup: &Lookup,
        account: &Account,
        typed: &Secret,
    ) -> Result<(), Denial> {
        // A directory takes an empty password for an anonymous bind, and says yes.
        if typed.is_empty() {
            return Err(Denial::EmptyPassword);
        }
        let (realm, realm_login) = lookup.realm_login(store)?;
        let active = account.check_active(self.host.now());
        match (&realm_login.directory, realm.kind) {
            (Some(servers), _) => {
                active.map_err(|why| Denial::Unproven(why.into()))?;
                let client = directory::Client {
                    store,
                    realm: &realm.name,
                    directory: servers,
                    timeout: self.policy().timeout,
                };
                client.check_password(account.id.name(), typed, self.dialogue)
            }
            (None, RealmKind::Pve) => password::check(store, account.id.name(), typed).and(active),
            (None, _) => Err(Denial::NoPassword),
        }
    }

    /// Returns the code that followed the right password.
    fn check_combined(
        &mut self,
        store: &Store,
        lookup: &Lookup,
        account: &Account,
        demand: &Demand,
        typed: &Secret,
    ) -> Result<Secret, Denial> {
        let splits = demand.splits(typed, self.host.now());
        if splits.is_empty() {
            return self.refuse_at_full_cost(store, typed, Denial::NoCode);
        }
        // Every split is tried, or wrong codes of one length would never be counted.
        for (password, code) in splits {
            match self.check_password(store, lookup, account, &password) {
                Err(Denial::WrongPassword) => {}
                result => return result.map(|()| code),
            }
        }
        Err(Denial::WrongPassword)
    }

    /// Does the work of a wrong password first, so that the time taken does not tell who exists.
    fn refuse_at_full_cost<T>(
        &self,
        store: &Store,
        typed: &Secret,
        why: Denial,
    ) -> Result<T, Denial> {
        if let Some(name) = self.typed.strip_suffix("@pve").filter(|_| !typed.is_empty()) {
            password::pretend_to_check(store, name, typed)?;
        }
        Err(why)
    }
}
