//! The phases of a login. Each reads top to bottom, and returns what it checked or a denial.

mod authenticate;
mod change_password;
mod local;

use pveauth_common::names::UserId;
use pveauth_common::problem::Problem;
use pveauth_common::settings::{self, Settings};
use pveauth_common::store::Store;

use crate::{Denial, Dialogue, Host, Lookup};

pub(crate) struct Login<'a> {
    pub typed: &'a str,
    pub service: &'a str,
    /// The defaults, if the real ones are `broken`.
    pub settings: &'a Settings,
    pub broken: Option<Problem>,
    pub host: &'a Host,
    pub dialogue: &'a mut dyn Dialogue,
    /// Whom the name means: at first by the index, and then by user.cfg.
    pub user: Option<UserId>,
}

impl<'a> Login<'a> {
    /// Stands alone, since sshd skips authentication for keys.
    pub fn check_account(&mut self) -> Result<String, Denial> {
        let store = self.open_store()?;
        let lookup = self.identify(&store)?;
        lookup.admit(self.settings, &store, self.service, self.host.now())?;
        Ok("enabled and permitted".into())
    }

    fn policy(&self) -> &'a settings::Login {
        self.settings.login_for(self.service)
    }

    fn open_store(&self) -> Result<Store, Denial> {
        if let Some(problem) = &self.broken {
            return Err(Denial::Misconfigured(problem.clone()));
        }
        if !self.host.is_privileged {
            return Err(Denial::NotPrivileged);
        }
        Ok(Store::open(&self.settings.pve_dir, self.policy().timeout)?)
    }

    fn identify(&mut self, store: &Store) -> Result<Lookup, Denial> {
        let lookup = Lookup::of(self.typed, self.settings, store)?;
        if let Ok(account) = &lookup.account {
            // The session would run as the index's user, on the strength of another's password.
            if self.user.replace(account.id.clone()).is_some_and(|indexed| indexed != account.id) {
                return Err(Denial::StaleIndex);
            }
            self.dialogue.debug(&format!("found {} in {}", account.id, store.dir().display()));
        }
        Ok(lookup)
    }
}
