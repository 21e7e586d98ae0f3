//! The auth phase in the web interface's Shell, whose user has logged in to Proxmox already. The
//! engine has proven that before it calls this.

use super::LoginFlow;
use super::authenticate::check_active;
use crate::Denial;
use crate::access::{AccessCheck, Assessment};
use crate::second_factor::RequiredFactors;

const METHOD: &str = "web Shell";

impl LoginFlow<'_> {
    /// Checks, without a prompt, that the login to the web interface can stand in for the password.
    pub fn check_web_shell(&mut self) -> Result<String, Denial> {
        self.with_current_state(|login, user| login.missing_factors(user)).map(|_| METHOD.into())
    }

    /// Runs the auth phase. It prompts only for a second factor that Proxmox has not asked for.
    pub fn authenticate_by_web_shell(&mut self) -> Result<String, Denial> {
        let missing = self.with_current_state(|login, user| login.missing_factors(user))?;
        let Some(required) = missing else { return Ok(METHOD.into()) };
        self.ask_for_code(&required, |login, code| {
            login.with_current_state(|login, user| {
                login.missing_factors(user)?;
                Ok(format!("{METHOD} and {}", login.verify_code(user, code)?))
            })
        })
    }

    /// Checks the account, and returns the second factors of which the user must still give one.
    fn missing_factors(&self, user: &Assessment<'_>) -> Result<Option<RequiredFactors>, Denial> {
        user.check(AccessCheck::Account)?;
        // A task has the name as user.cfg spells it, so another spelling is another user's.
        if user.account()?.id.as_str() != self.name {
            return Err(Denial::UnknownUser);
        }
        check_active(user)?;
        user.factors_in_web_shell(user.challenge()?.required_factors())
    }
}
