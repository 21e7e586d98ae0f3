//! The rules of the settings `ssh.methods` and `ssh.key_only_groups`.

use pveauth_common::settings::{LoginSettings, SecondFactor, SshMethod, SshSettings};

use super::Assessment;
use crate::Denial;
use crate::second_factor::{Challenge, RequiredFactors};

/// The methods by which somebody may log in over SSH.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SshMethods {
    /// `password`: the password or an OpenID approval, and then the second factor.
    pub password: bool,
    /// `key`: anything that sshd checks without PAM.
    pub key: bool,
    /// `key+code`.
    pub key_and_code: bool,
    /// `key+password`.
    pub key_and_password: bool,
}

impl SshMethods {
    /// The default, which refuses nothing that sshd offers.
    pub const DEFAULT: Self =
        Self { password: true, key: true, key_and_code: false, key_and_password: false };

    /// The methods of a user who is in none of the `key_only_groups`.
    pub fn of(settings: &SshSettings) -> Self {
        let has = |method| settings.methods.contains(&method);
        Self {
            password: has(SshMethod::Password),
            key: has(SshMethod::Key),
            key_and_code: has(SshMethod::KeyAndCode),
            key_and_password: has(SshMethod::KeyAndPassword),
        }
    }

    /// The methods of a member of the `key_only_groups`.
    #[must_use]
    pub fn with_key_alone(self) -> Self {
        Self { key: true, ..self }
    }

    /// Whether some login that sshd can offer is refused.
    pub fn is_restricted(self) -> bool {
        !self.password || !self.key
    }

    /// Whether a method has a key and then a prompt.
    pub fn has_prompt_after_key(self) -> bool {
        self.key_and_code || self.key_and_password
    }

    /// Whether any method has a key.
    pub fn uses_keys(self) -> bool {
        self.key || self.has_prompt_after_key()
    }

    /// Whether any method has a password or an OpenID approval.
    pub fn uses_passwords(self) -> bool {
        self.password || self.key_and_password
    }

    /// The names of the methods, as in the setting.
    pub fn names(self) -> Vec<&'static str> {
        let all = [
            (self.password, SshMethod::Password),
            (self.key, SshMethod::Key),
            (self.key_and_code, SshMethod::KeyAndCode),
            (self.key_and_password, SshMethod::KeyAndPassword),
        ];
        all.into_iter().filter(|(is_on, _)| *is_on).map(|(_, method)| method.name()).collect()
    }

    /// Checks that a password or an approval is allowed without a key.
    pub(crate) fn check_password_alone(self) -> Result<(), Denial> {
        check(self.password, "a password without a key")
    }

    /// Checks that a password or an approval is allowed after a key.
    pub(crate) fn check_password_after_key(self) -> Result<(), Denial> {
        check(self.uses_passwords(), "a password")
    }

    /// Checks that a login is allowed in which PAM has asked nothing.
    pub(crate) fn check_key_alone(self) -> Result<(), Denial> {
        check(self.key, "a key alone")
    }
}

/// With a current drop-in, sshd does not offer a method that is refused here.
fn check(is_allowed: bool, method: &str) -> Result<(), Denial> {
    if is_allowed {
        return Ok(());
    }
    Err(Denial::NotPermitted(format!(
        "ssh.methods does not allow {method}; an administrator must run 'pveauth setup ssh' on this node, and reload sshd"
    )))
}

/// Whether the reason is that the user has no second factor for a terminal.
pub(super) fn is_lack_of_a_factor(reason: &Denial) -> bool {
    matches!(reason, Denial::NoFactor | Denial::NoRealmFactor(_) | Denial::UnusableFactors(_))
}

impl Assessment<'_> {
    /// The methods by which this user may log in over SSH.
    pub fn ssh_methods(&self) -> SshMethods {
        let methods = SshMethods::of(&self.access.config.ssh);
        if self.key_only_group().is_some() { methods.with_key_alone() } else { methods }
    }

    /// The first of the `key_only_groups` that the user is in, according to user.cfg.
    pub fn key_only_group(&self) -> Option<&str> {
        let account = self.account().ok()?;
        let has_user = |name: &&str| {
            account.cfg().groups.get(*name).is_some_and(|it| it.members.contains(&account.id))
        };
        self.access.config.ssh.key_only_groups.iter().map(String::as_str).find(has_user)
    }

    /// The factors that `key+code` asks for. It is `None` if that method does not apply, so that
    /// only a password can follow the key.
    pub(crate) fn factors_after_key(&self) -> Result<Option<RequiredFactors>, Denial> {
        let methods = self.ssh_methods();
        if !methods.key_and_code {
            return Ok(None);
        }
        match self.with_challenge_after_key(|challenge| challenge.required_factors()) {
            Err(reason) if is_lack_of_a_factor(&reason) && methods.uses_passwords() => Ok(None),
            result => result,
        }
    }

    /// Runs a step with the challenge of `key+code`, which needs a second factor whatever
    /// `login.second_factor` says.
    pub(crate) fn with_challenge_after_key<T>(
        &self,
        step: impl FnOnce(&Challenge<'_>) -> Result<T, Denial>,
    ) -> Result<T, Denial> {
        let policy =
            LoginSettings { second_factor: SecondFactor::Required, ..self.policy().clone() };
        step(&Challenge { policy: &policy, ..self.challenge()? })
    }
}
