//! The PAM phases of a login. Each returns what it has checked, for the log, or a denial.
//!
//! | File | Phase |
//! |---|---|
//! | `authenticate` | auth: the password, and then the second factor |
//! | `openid` | auth in an OpenID realm |
//! | `ssh` | auth after an SSH key, and the checks of `ssh.methods` |
//! | `local` | auth for a local account, with `second_factor_only` |
//! | `web_shell` | auth in the web interface's Shell |
//! | `change_password` | password |
//! | `confirm` | auth again, for a caller of the user socket |
//! | this one | account, and sudo's group plugin |
//!
//! A prompt may stay open for minutes. So nothing that was read before one is used after it: the
//! whole login is verified against the settings and the store as they are after the last prompt.

mod authenticate;
mod change_password;
pub(crate) mod confirm;
mod local;
mod openid;
mod ssh;
mod web_shell;

use pveauth_common::names::UserId;
use pveauth_common::settings::{Config, Layers};
use pveauth_common::store::Store;

use crate::access::{Access, Assessment};
use crate::{Denial, Dialogue, Host, outage};

/// What an administrator is told who passes while pmxcfs is down.
const OUTAGE_MESSAGE: &str = "pmxcfs is down on this node, so you were checked against its last saved state. See 'systemctl status pve-cluster'.";

/// The state of one phase of a login.
pub(crate) struct LoginFlow<'a> {
    /// The login name as typed.
    pub name: &'a str,
    pub service: &'a str,
    /// Reads the node's own settings file.
    pub node_settings: &'a dyn Fn() -> Result<Layers, Denial>,
    pub host: &'a Host,
    pub dialogue: &'a mut dyn Dialogue,
    /// The user that the name means: at first according to the index, and then to user.cfg.
    pub user: Option<UserId>,
    /// The UID that the index gave the name when the phase began. sshd has looked it up by then.
    pub uid: Option<u32>,
    /// On the user socket, what the caller must give. It overrides `second_factor`.
    pub proof: Option<confirm::Proof>,
}

impl LoginFlow<'_> {
    /// The account phase. It stands alone, since sshd skips authentication for keys.
    pub fn check_account(&mut self) -> Result<String, Denial> {
        self.with_current_state(|login, user| {
            let account = user.allowed()?;
            login.check_ssh_method(user)?;
            if let Some(reason) = user.missing_status() {
                let warning =
                    format!("{} passes without a current account status: {reason}", account.id);
                login.dialogue.warn(&warning);
            }
            if let Some(outage) = user.access.store.outage() {
                let reason = outage.summary();
                login
                    .dialogue
                    .warn(&format!("{} passes as an administrator, since {reason}", account.id));
                login.dialogue.tell(OUTAGE_MESSAGE);
            }
            Ok("enabled and permitted".into())
        })
    }

    /// Decides whether the user may use sudo, for sudo's group plugin.
    pub fn check_sudo(&mut self) -> Result<String, Denial> {
        self.with_current_state(|_, user| user.allowed_sudo().map(|()| "may use sudo".into()))
    }

    /// Reads the settings and the store, assesses the user, and runs a step with the result. If
    /// pmxcfs is down or frozen, this is where the login is denied, unless `store_down` is set.
    fn with_current_state<T>(
        &mut self,
        mut step: impl FnMut(&mut Self, &Assessment<'_>) -> Result<T, Denial>,
    ) -> Result<T, Denial> {
        let (config, store) = self.open_store()?;
        match self.run_step(&config, &store, &mut step) {
            // pmxcfs has failed during the step, or answers reads and hangs on writes.
            Err(Denial::Store(error))
                if store.outage().is_none() && error.is_outage_of_pmxcfs() =>
            {
                let (config, store) =
                    outage::open_last_state(&(self.node_settings)()?, self.service, error)?;
                self.run_step(&config, &store, &mut step)
            }
            result => result,
        }
    }

    fn run_step<T>(
        &mut self,
        config: &Config,
        store: &Store,
        step: impl FnOnce(&mut Self, &Assessment<'_>) -> Result<T, Denial>,
    ) -> Result<T, Denial> {
        if store.outage().is_some() {
            self.dialogue.store_is_down();
        }
        let for_proof = self.proof.map(|proof| proof.applied_to(config));
        let access = Access::new(for_proof.as_ref().unwrap_or(config), store, self.host);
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

    fn open_store(&self) -> Result<(Config, Store), Denial> {
        let node = (self.node_settings)()?;
        self.check_privileged()?;
        Ok(outage::open_for_login(&node, self.service)?)
    }

    fn check_privileged(&self) -> Result<(), Denial> {
        if self.host.is_privileged { Ok(()) } else { Err(Denial::NotPrivileged) }
    }
}
