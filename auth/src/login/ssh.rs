//! What `ssh.methods` adds to the auth and account phases of an SSH login.

use pveauth_common::internal::SshProgress;
use pveauth_common::secret::Secret;

use super::LoginFlow;
use super::authenticate::{Checked, check_active, describe};
use crate::Denial;
use crate::access::{AccessCheck, Assessment, SSH_SERVICE};
use crate::second_factor::RequiredFactors;

/// What the answer at the prompt of `key+code` was.
enum AnswerAfterKey {
    /// A right code, of this kind.
    Code(&'static str),
    /// A password, which sshd's `password` method gives to every prompt.
    Password(Secret),
}

impl LoginFlow<'_> {
    /// Runs the auth phase after sshd has accepted a key. It always asks for something, even of a
    /// user who may use a key alone, since sshd's own settings may demand more.
    pub(super) fn authenticate_after_key(&mut self) -> Result<String, Denial> {
        let required = self.with_current_state(|login, user| login.step_after_key(user))?;
        let Some(required) = required else {
            return self.authenticate_without_key().map(with_key);
        };
        let answer = self.ask_for_code(&required, |login, answer| {
            login.with_current_state(|login, user| login.check_answer_after_key(user, answer))
        })?;
        match answer {
            AnswerAfterKey::Code(factor) => Ok(format!("key and {factor}")),
            AnswerAfterKey::Password(password) => {
                self.authenticate_by_password(&password).map(with_key)
            }
        }
    }

    /// The factors to ask for, or `None` if a password is to follow the key.
    fn step_after_key(&mut self, user: &Assessment<'_>) -> Result<Option<RequiredFactors>, Denial> {
        if user.ssh_methods().key_and_code {
            user.check(AccessCheck::Account)?;
            check_active(user)?;
        }
        let required = user.factors_after_key()?;
        if required.is_none() {
            self.check_password_is_allowed(user)?;
        }
        Ok(required)
    }

    fn check_answer_after_key(
        &mut self,
        user: &Assessment<'_>,
        answer: &Secret,
    ) -> Result<AnswerAfterKey, Denial> {
        let required = self.step_after_key(user)?.ok_or(Denial::WrongCode)?;
        if user.ssh_methods().uses_passwords() && required.cannot_match(answer) {
            return Ok(AnswerAfterKey::Password(answer.clone()));
        }
        user.with_challenge_after_key(|challenge| {
            challenge.verify(&required, answer, self.dialogue).map(AnswerAfterKey::Code)
        })
    }

    /// Checks that this login may use a password or an approval. The result is the same for every
    /// name, so it shows nobody who exists.
    pub(super) fn check_password_is_allowed(
        &mut self,
        user: &Assessment<'_>,
    ) -> Result<(), Denial> {
        let result = match self.ssh_progress() {
            None => Ok(()),
            Some(SshProgress::KeyAccepted) => user.ssh_methods().check_password_after_key(),
            Some(_) => user.ssh_methods().check_password_alone(),
        };
        result.inspect_err(|_| self.warn_of_an_old_module())
    }

    /// In the account phase, checks that the user has passed the auth phase or may skip it.
    pub(super) fn check_ssh_method(&mut self, user: &Assessment<'_>) -> Result<(), Denial> {
        match self.ssh_progress() {
            None | Some(SshProgress::Authenticated) => Ok(()),
            Some(_) => {
                user.ssh_methods().check_key_alone().inspect_err(|_| self.warn_of_an_old_module())
            }
        }
    }

    /// `None` unless this is an SSH login. A module before version 0.3 reports no progress, so it
    /// gets credit for none.
    pub(super) fn ssh_progress(&self) -> Option<SshProgress> {
        let by_the_service = (self.service == SSH_SERVICE).then_some(SshProgress::Started);
        self.dialogue.ssh_progress().or(by_the_service)
    }

    fn warn_of_an_old_module(&mut self) {
        if self.dialogue.ssh_progress().is_none() {
            self.dialogue.warn("this pam_pve.so is too old for ssh.methods; upgrade libpam-pve");
        }
    }
}

/// Puts the key before what else was checked, as in "key, password and TOTP".
fn with_key(checked: Checked) -> String {
    describe([vec!["key"], checked].concat())
}
