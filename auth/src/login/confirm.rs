//! Has a user who is logged in prove again who they are, before a request on the user socket.

use pveauth_common::names::UserId;
use pveauth_common::settings::{Config, Layers, LoginSettings, SecondFactor};

use super::LoginFlow;
use crate::access::SSH_SERVICE;
use crate::{Denial, Dialogue, Host};

/// The service for which the user socket takes the access decision, as in `[login.service.pveauth]`.
pub const USER_SOCKET_SERVICE: &str = "pveauth";

/// What the user must give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    /// The password or an OpenID approval, and then the second factor.
    Login,
    /// A second factor alone, if this setting asks for one.
    SecondFactor(SecondFactor),
}

/// How the user has passed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Confirmed {
    /// The user needs no second factor, so there was no prompt.
    NothingAsked,
    /// What was checked, for the log.
    By(String),
}

/// Asks for the proof, and checks it as a login does.
pub fn confirm(
    id: &UserId,
    uid: u32,
    proof: Proof,
    host: &Host,
    dialogue: &mut dyn Dialogue,
) -> Result<Confirmed, Denial> {
    let mut login = LoginFlow {
        name: id.as_str(),
        service: USER_SOCKET_SERVICE,
        node_settings: &|| Layers::of_node(None).map_err(Denial::Misconfigured),
        host,
        dialogue,
        user: Some(id.clone()),
        uid: Some(uid),
        proof: Some(proof),
    };
    if proof == Proof::Login {
        return login.authenticate().map(Confirmed::By);
    }
    let required = login.with_current_state(|_, user| user.challenge()?.required_factors())?;
    let Some(required) = required else { return Ok(Confirmed::NothingAsked) };
    let factor = login.ask_for_code(&required, |login, code| {
        login.with_current_state(|login, user| login.verify_code(user, code))
    })?;
    Ok(Confirmed::By(factor.into()))
}

impl Proof {
    /// These settings, with the `second_factor` that this proof needs.
    pub(super) fn applied_to(self, config: &Config) -> Config {
        let requires = |service| config.login_for(service).second_factor == SecondFactor::Required;
        let second_factor = match self {
            Self::SecondFactor(setting) => setting,
            // A new SSH key must not be easier to get than an SSH login.
            Self::Login if [USER_SOCKET_SERVICE, SSH_SERVICE].into_iter().any(requires) => {
                SecondFactor::Required
            }
            Self::Login => SecondFactor::IfEnrolled,
        };
        let usual = config.login_for(USER_SOCKET_SERVICE).clone();
        let policy = LoginSettings { second_factor, combined: false, ..usual };
        let mut config = config.clone();
        config.settings.services.insert(USER_SOCKET_SERVICE.into(), policy);
        config
    }
}
