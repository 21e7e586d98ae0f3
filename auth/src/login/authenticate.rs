//! The auth phase: the password, and then the second factor.

use pveauth_common::domains::RealmKind;
use pveauth_common::secret::Secret;

use super::Login;
use crate::access::{AccessCheck, Assessment};
use crate::dialogue::checked;
use crate::directory::DirectoryProof;
use crate::second_factor::RequiredFactors;
use crate::{Denial, Password, password};

/// What a right password was checked against.
pub(super) enum PasswordProof {
    /// The hash in shadow.cfg.
    Hash(Secret),
    Directory(DirectoryProof),
}

/// Where a login stands after the first answer.
enum Progress {
    /// With what was checked.
    Passed(String),
    NeedsCode(PasswordProof, RequiredFactors),
}

impl Login<'_> {
    pub fn authenticate(&mut self) -> Result<String, Denial> {
        if let Some(start) = self.prepare_device_login()? {
            return self.authenticate_by_device(&start);
        }
        let password = checked(self.dialogue.password(Password::Login))?;
        let progress =
            self.with_current_state(|login, user| login.check_first_answer(user, &password))?;
        let (proof, demand) = match progress {
            Progress::Passed(how) => return Ok(how),
            Progress::NeedsCode(proof, demand) => (proof, demand),
        };

        let code = self.ask_for_code(&demand)?;
        if code == password {
            return Err(Denial::PasswordAsCode);
        }
        self.with_current_state(|login, user| {
            login.confirm_password(user, &password, &proof)?;
            Ok(format!("password and {}", login.verify_code(user, &code)?))
        })
    }

    fn check_first_answer(
        &mut self,
        user: &Assessment<'_>,
        answer: &Secret,
    ) -> Result<Progress, Denial> {
        if user.realm()?.0.kind == RealmKind::OpenId {
            return Err(Denial::OpenId);
        }
        if let Err(why) = user.check(AccessCheck::Account) {
            return self.refuse_at_full_cost(user, answer, why);
        }
        let challenge = user.challenge()?;
        // If the factors are at fault, the answer counts as a password alone, and the fault shows
        // once that has proved right.
        if let Some(Ok(Some(demand))) =
            challenge.policy.combined.then(|| challenge.required_factors())
        {
            let code = self.check_combined(user, &demand, answer)?;
            let factor = challenge.verify(&demand, &code, self.dialogue)?;
            return Ok(Progress::Passed(format!("password and {factor}")));
        }

        let mut proof = self.check_password(user, answer)?;
        let Some(demand) = challenge.required_factors()? else {
            return Ok(Progress::Passed("password".into()));
        };
        if let (PasswordProof::Directory(proof), Some(directory)) = (&mut proof, user.directory()) {
            directory.pin(challenge.id, proof);
        }
        Ok(Progress::NeedsCode(proof, demand))
    }

    pub(super) fn ask_for_code(&mut self, demand: &RequiredFactors) -> Result<Secret, Denial> {
        demand.check_unlocked(self.host.now())?;
        checked(self.dialogue.ask(&demand.prompt()))
    }

    /// Checks a code against the factors that the user has now. Returns the kind that passed.
    pub(super) fn verify_code(
        &mut self,
        user: &Assessment<'_>,
        code: &Secret,
    ) -> Result<&'static str, Denial> {
        let challenge = user.challenge()?;
        let demand = challenge.required_factors()?.ok_or(Denial::WrongCode)?;
        challenge.verify(&demand, code, self.dialogue)
    }

    /// Checks the password, and then that the account is active, in Proxmox and in the directory.
    pub(super) fn check_password(
        &mut self,
        user: &Assessment<'_>,
        typed: &Secret,
    ) -> Result<PasswordProof, Denial> {
        // A directory takes an empty password for an anonymous bind, and says yes.
        if typed.is_empty() {
            return Err(Denial::EmptyPassword);
        }
        let (kind, id) = (user.realm()?.0.kind, &user.account()?.id);
        let proof = match (user.directory(), kind) {
            (Some(directory), _) => {
                // No server is asked about a user who is disabled.
                user.check(AccessCheck::Enabled).map_err(|why| Denial::Unproven(why.into()))?;
                PasswordProof::Directory(directory.check_password(
                    id,
                    self.service,
                    typed,
                    self.dialogue,
                )?)
            }
            (None, RealmKind::Pve) => {
                PasswordProof::Hash(password::check(user.access.store, id.name(), typed)?)
            }
            (None, _) => return Err(Denial::NoPassword),
        };
        check_active(user).map(|()| proof)
    }

    /// After a later prompt: checks the password again, unless what it was checked against is the same.
    pub(super) fn confirm_password(
        &mut self,
        user: &Assessment<'_>,
        typed: &Secret,
        proof: &PasswordProof,
    ) -> Result<(), Denial> {
        user.check(AccessCheck::Account)?;
        let (kind, id) = (user.realm()?.0.kind, &user.account()?.id);
        let still_holds = match (proof, user.directory()) {
            (PasswordProof::Directory(proof), Some(directory)) => directory.still_holds(id, proof),
            (PasswordProof::Hash(hash), _) if kind == RealmKind::Pve => {
                password::is_stored(user.access.store, id.name(), hash)?
            }
            _ => false,
        };
        if still_holds { check_active(user) } else { self.check_password(user, typed).map(drop) }
    }

    /// Returns the code that followed the right password.
    fn check_combined(
        &mut self,
        user: &Assessment<'_>,
        demand: &RequiredFactors,
        typed: &Secret,
    ) -> Result<Secret, Denial> {
        let splits = demand.splits(typed, self.host.now());
        if splits.is_empty() {
            return self.refuse_at_full_cost(user, typed, Denial::NoCode);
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

    /// Does the work of a wrong password first, so that the time taken does not tell who exists.
    fn refuse_at_full_cost<T>(
        &self,
        user: &Assessment<'_>,
        typed: &Secret,
        why: Denial,
    ) -> Result<T, Denial> {
        if let Some(name) = self.typed.strip_suffix("@pve").filter(|_| !typed.is_empty()) {
            password::pretend_to_check(user.access.store, name, typed)?;
        }
        Err(why)
    }
}

/// The auth phase checks this too, since a program may skip the account phase.
pub(super) fn check_active(user: &Assessment<'_>) -> Result<(), Denial> {
    user.check(AccessCheck::Enabled)?;
    user.check(AccessCheck::Directory)
}
