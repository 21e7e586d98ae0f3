//! The PAM phases of a login. Each returns what it has checked, for the log, or a denial.
//!
//! | File | Phase |
//! |---|---|
//! | `authenticate` | auth: the password, and then the second factor |
//! | `openid` | auth in an OpenID realm |
//! | `local` | auth for a local account, with `second_factor_only` |
//! | `web_shell` | auth in the web interface's Shell |
//! | `change_password` | password |
//! | this one | account, and sudo's group plugin |
//!
//! A prompt may stay open for minutes. So nothing that was read before one is used after it: the
//! whole login is verified against the settings and the store as they are after the last prompt.

mod authenticate;
mod change_password;
mod local;
mod openid;
mod web_shell;

use pveauth_common::names::UserId;
use pveauth_common::settings::Config;
use pveauth_common::store::Store;

use crate::access::{Access, Assessment};
use crate::{Denial, Dialogue, Host};

/// The state of one phase of a login.
pub(crate) struct LoginFlow<'a> {
    /// The login name as typed.
    pub name: &'a str,
    pub service: &'a str,
    pub read_settings: &'a dyn Fn() -> Result<Config, Denial>,
    pub host: &'a Host,
    pub dialogue: &'a mut dyn Dialogue,
    /// The user that the name means: at first according to the index, and then to user.cfg.
    pub user: Option<UserId>,
    /// The UID that the index gave the name when the phase began. sshd has looked it up by then.
    pub uid: Option<u32>,
}

impl LoginFlow<'_> {
    /// The account phase. It stands alone, since sshd skips authentication for keys.
    pub fn check_account(&mut self) -> Result<String, Denial> {
        self.with_current_state(|login, user| {
            let account = user.allowed()?;
            if let Some(reason) = user.missing_status() {
                let warning =
                    format!("{} passes without a current account status: {reason}", account.id);
                login.dialogue.warn(&warning);
            }
            Ok("enabled and permitted".into())
        })
    }

    /// Decides whether the user may use sudo, for sudo's group plugin.
    pub fn check_sudo(&mut self) -> Result<String, Denial> {
        self.with_current_state(|_, user| user.allowed_sudo().map(|()| "may use sudo".into()))
    }

    /// Reads the settings and the store, assesses the user, and runs a step with the result. If
    /// pmxcfs is down or frozen, this is where the login is denied.
    fn with_current_state<T>(
        &mut self,
        step: impl FnOnce(&mut Self, &Assessment<'_>) -> Result<T, Denial>,
    ) -> Result<T, Denial> {
        let config = (self.read_settings)()?;
        let store = self.open_store(&config)?;
        let access = Access::new(&config, &store, self.host);
        let user = access.assess(self.name, self.service)?;
        if let Ok(account) = user.account() {
            // Otherwise one user's password would open a session as the user whom the index has.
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
