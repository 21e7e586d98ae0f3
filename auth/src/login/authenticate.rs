//! The auth phase: the password, and then the second factor.

use pveauth_common::domains::RealmKind;
use pveauth_common::internal::SshProgress;
use pveauth_common::names::UserId;
use pveauth_common::secret::Secret;

use super::LoginFlow;
use crate::access::{AccessCheck, Assessment};
use crate::directory::DirectoryProof;
use crate::environment::require_answer;
use crate::second_factor::RequiredFactors;
use crate::{Denial, Password, password};

/// How many codes that were used before a user may give in one login.
const MAX_USED_CODES: usize = 3;

/// What the user has proved, in order, such as `password` and `TOTP`.
pub(super) type Checked = Vec<&'static str>;

/// What a right password was checked against.
pub(super) enum PasswordProof {
    /// The hash in shadow.cfg.
    Hash(Secret),
    Directory(DirectoryProof),
}

/// The result of a right answer at the password prompt.
enum FirstAnswer {
    /// No further prompt is needed.
    Passed(Checked),
    NeedsCode(PasswordProof, RequiredFactors),
}

impl LoginFlow<'_> {
    /// Runs the auth phase.
    pub fn authenticate(&mut self) -> Result<String, Denial> {
        if self.ssh_progress() == Some(SshProgress::KeyAccepted) {
            return self.authenticate_after_key();
        }
        self.authenticate_without_key().map(describe)
    }

    /// Asks for the password or an OpenID approval, and then for the second factor.
    pub(super) fn authenticate_without_key(&mut self) -> Result<Checked, Denial> {
        if let Some(device) = self.prepare_device_login()? {
            return self.authenticate_by_device(&device);
        }
        let password = require_answer(self.dialogue.password(Password::Login))?;
        self.authenticate_by_password(&password)
    }

    /// Checks the password, and then asks for the second factor.
    pub(super) fn authenticate_by_password(
        &mut self,
        password: &Secret,
    ) -> Result<Checked, Denial> {
        let first_answer =
            self.with_current_state(|login, user| login.check_first_answer(user, password))?;
        let (proof, required) = match first_answer {
            FirstAnswer::Passed(checked) => return Ok(checked),
            FirstAnswer::NeedsCode(proof, required) => (proof, required),
        };

        self.ask_for_code(&required, |login, code| {
            if code == password {
                return Err(Denial::PasswordAsCode);
            }
            // The prompt may have been open for minutes, so everything is read and checked again.
            login.with_current_state(|login, user| {
                login.check_password_is_allowed(user)?;
                login.confirm_password(user, password, &proof)?;
                Ok(vec!["password", login.verify_code(user, code)?])
            })
        })
    }

    /// Checks the password, which with `combined = true` is followed by the code.
    fn check_first_answer(
        &mut self,
        user: &Assessment<'_>,
        answer: &Secret,
    ) -> Result<FirstAnswer, Denial> {
        self.check_password_is_allowed(user)?;
        if user.realm()?.0.kind == RealmKind::OpenId {
            return Err(Denial::OpenId);
        }
        if let Err(reason) = user.check(AccessCheck::Account) {
            return self.deny_after_dummy_hash(user, answer, reason);
        }
        let challenge = user.challenge()?;
        // If the user's factors cannot be used, the answer is checked as a password alone. So only
        // someone who knows the password learns of the problem.
        if let Some(Ok(Some(required))) =
            challenge.policy.combined.then(|| challenge.required_factors())
        {
            let code = self.check_combined(user, &required, answer)?;
            let factor = challenge.verify(&required, &code, self.dialogue)?;
            return Ok(FirstAnswer::Passed(vec!["password", factor]));
        }

        let mut proof = self.check_password(user, answer)?;
        let Some(required) = challenge.required_factors()? else {
            return Ok(FirstAnswer::Passed(vec!["password"]));
        };
        if let (PasswordProof::Directory(proof), Some(directory)) = (&mut proof, user.directory()) {
            directory.record_entry_version(challenge.id, proof);
        }
        Ok(FirstAnswer::NeedsCode(proof, required))
    }

    /// Asks for a code and has it verified. After a code that was used before, it asks for the next
    /// one. A wrong code ends the login, so this gives no further guess.
    pub(super) fn ask_for_code<T>(
        &mut self,
        required: &RequiredFactors,
        mut verify: impl FnMut(&mut Self, &Secret) -> Result<T, Denial>,
    ) -> Result<T, Denial> {
        required.check_unlocked(self.host.now())?;
        let mut code = require_answer(self.dialogue.ask(&required.prompt()))?;
        for _ in 1..MAX_USED_CODES {
            match verify(self, &code) {
                Err(Denial::UsedCode) => {}
                result => return result,
            }
            let user = self.user.as_ref().map_or("a user", UserId::as_str);
            self.dialogue.warn(&format!("{user} gave a used code, and is asked for the next one"));
            // The message is part of the prompt, since sshd holds other messages back.
            let message = Denial::UsedCode.explain().1.unwrap_or_default();
            let answer = self.dialogue.ask(&format!("{message}\n{}", required.prompt()));
            code =
                require_answer(Some(answer.filter(|it| !it.is_empty()).ok_or(Denial::UsedCode)?))?;
        }
        verify(self, &code)
    }

    /// Checks a code against the factors that the user has now. Returns the kind that passed.
    pub(super) fn verify_code(
        &mut self,
        user: &Assessment<'_>,
        code: &Secret,
    ) -> Result<&'static str, Denial> {
        let challenge = user.challenge()?;
        let required = challenge.required_factors()?.ok_or(Denial::WrongCode)?;
        challenge.verify(&required, code, self.dialogue)
    }

    /// Checks the password, and then that the account is active, in Proxmox and in the directory.
    pub(super) fn check_password(
        &mut self,
        user: &Assessment<'_>,
        answer: &Secret,
    ) -> Result<PasswordProof, Denial> {
        // A directory treats an empty password as an anonymous bind, and accepts it.
        if answer.is_empty() {
            return Err(Denial::EmptyPassword);
        }
        let (kind, id) = (user.realm()?.0.kind, &user.account()?.id);
        let proof = match (user.directory(), kind) {
            (Some(directory), _) => {
                // No server is asked about a user who is disabled.
                user.check(AccessCheck::Enabled)
                    .map_err(|reason| Denial::Unproven(reason.into()))?;
                PasswordProof::Directory(directory.check_password(
                    id,
                    self.service,
                    answer,
                    self.dialogue,
                )?)
            }
            (None, RealmKind::Pve) => {
                PasswordProof::Hash(password::check(user.access.store, id.name(), answer)?)
            }
            (None, _) => return Err(Denial::NoPassword),
        };
        check_active(user).map(|()| proof)
    }

    /// Checks the password again after a later prompt, unless what it was checked against is
    /// unchanged.
    pub(super) fn confirm_password(
        &mut self,
        user: &Assessment<'_>,
        answer: &Secret,
        proof: &PasswordProof,
    ) -> Result<(), Denial> {
        user.check(AccessCheck::Account)?;
        let (kind, id) = (user.realm()?.0.kind, &user.account()?.id);
        let is_still_valid = match (proof, user.directory()) {
            (PasswordProof::Directory(proof), Some(directory)) => {
                directory.is_still_valid(id, proof)
            }
            (PasswordProof::Hash(hash), _) if kind == RealmKind::Pve => {
                password::is_stored(user.access.store, id.name(), hash)?
            }
            _ => false,
        };
        if is_still_valid {
            check_active(user)
        } else {
            self.check_password(user, answer).map(drop)
        }
    }

    /// Checks the password in a combined answer, and returns the code that follows it.
    fn check_combined(
        &mut self,
        user: &Assessment<'_>,
        required: &RequiredFactors,
        answer: &Secret,
    ) -> Result<Secret, Denial> {
        let splits = required.splits(answer, self.host.now());
        if splits.is_empty() {
            return self.deny_after_dummy_hash(user, answer, Denial::NoCode);
        }
        // Every split is tried, or wrong codes of one length would never be counted.
        for (password, code) in splits {
            match self.check_password(user, &password) {
                Err(Denial::WrongPassword) => {}
                result => return result.map(|_| code),
            }
        }
        Err(Denial::WrongPassword)
    }

    /// Denies after as long as a wrong password takes, so that the time does not reveal who exists.
    fn deny_after_dummy_hash<T>(
        &self,
        user: &Assessment<'_>,
        answer: &Secret,
        reason: Denial,
    ) -> Result<T, Denial> {
        if let Some(name) = self.name.strip_suffix("@pve").filter(|_| !answer.is_empty()) {
            password::check_against_dummy(user.access.store, name, answer)?;
        }
        Err(reason)
    }
}

/// The words for the log, such as "key, password and TOTP".
pub(super) fn describe(checked: Checked) -> String {
    match &checked[..] {
        [earlier @ .., last] if !earlier.is_empty() => format!("{} and {last}", earlier.join(", ")),
        _ => checked.concat(),
    }
}

/// Checks that the account is enabled and has not expired, in user.cfg and in the directory. The
/// auth phase does this too, since a program may skip the account phase.
pub(super) fn check_active(user: &Assessment<'_>) -> Result<(), Denial> {
    user.check(AccessCheck::Enabled)?;
    user.check(AccessCheck::Directory)
}
