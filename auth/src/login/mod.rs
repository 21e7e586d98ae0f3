//! The phases of a login. Each reads top to bottom, and returns what it checked or a denial.
//!
//! A prompt may stand for minutes. So nothing that was read before one is used after it: the
//! whole login is verified against the settings and the store as they are after the last prompt.

mod authenticate;
mod change_password;
mod device;
mod local;

use pveauth_common::names::UserId;
use pveauth_common::settings::Config;
use pveauth_common::store::Store;

use crate::access::{Access, Assessment};
use crate::{Denial, Dialogue, Host};

/// What every phase of a login has at hand.
pub(crate) struct Login<'a> {
    pub typed: &'a str,
    pub service: &'a str,
    pub read_settings: &'a dyn Fn() -> Result<Config, Denial>,
    pub host: &'a Host,
    pub dialogue: &'a mut dyn Dialogue,
    /// Whom the name means: at first by the index, and then by user.cfg.
    pub user: Option<UserId>,
    /// The UID that the index gave the name when the phase began. sshd has looked it up by then.
    pub uid: Option<u32>,
}

impl Login<'_> {
    /// The account phase. It stands alone, since sshd skips authentication for keys.
    pub fn check_account(&mut self) -> Result<String, Denial> {
        self.with_current_state(|login, user| {
            let account = user.allowed()?;
            if let Some(why) = user.missing_status() {
                let warning =
                    format!("{} passes without a current account status: {why}", account.id);
                login.dialogue.warn(&warning);
            }
            Ok("enabled and permitted".into())
        })
    }

    /// The question of sudo's group plugin.
    pub fn check_sudo(&mut self) -> Result<String, Denial> {
        self.with_current_state(|_, user| user.allowed_sudo().map(|()| "may use sudo".into()))
    }

    /// Reads the settings and the store, and runs a step on what they say of the typed name.
    fn with_current_state<T>(
        &mut self,
        step: impl FnOnce(&mut Self, &Assessment<'_>) -> Result<T, Denial>,
    ) -> Result<T, Denial> {
        let config = (self.read_settings)()?;
        let store = self.open_store(&config)?;
        let access = Access::new(&config, &store, self.host);
        let user = access.assess(self.typed, self.service)?;
        if let Ok(account) = user.account() {
            // The session would run as the index's user, on the strength of another's password.
            if self.user.replace(account.id.clone()).is_some_and(|known| known != account.id) {
                return Err(Denial::StaleIndex);
            }
            if self.uid.zip(access.indexed_uid(&account.id)).is_some_and(|(then, now)| then != now)
            {
                return Err(Denial::NodeState(
                    "the name's UID was retired during the login".into(),
                ));
            }
            self.dialogue.debug(&format!("found {} in {}", account.id, store.dir().display()));
        }
        step(self, &user)
    }

    fn open_store(&self, config: &Config) -> Result<Store, Denial> {
        Ok(config.open_store_with_timeout(config.login_for(self.service).timeout)?)
    }
}
