//! The entry point of a login: decides whether the name is ours, and runs one PAM phase for it.

use std::path::Path;

use pveauth_common::names::UserId;
use pveauth_common::problem::Problem;
use pveauth_common::protocol::{PROXMOX_SERVICE, Phase};
use pveauth_common::settings::Layers;

use crate::login::LoginFlow;
use crate::ownership::{Owner, is_local, owner};
use crate::{Denial, Dialogue, Host};

/// One call from the PAM module.
pub struct Request<'a> {
    /// The login name as typed. It may be anything, even a password, so it is never logged.
    pub name: &'a [u8],
    /// The PAM service, such as `sshd`.
    pub service: &'a str,
    /// The settings file, if not the default one. An error is a wrong module argument.
    pub config: Result<Option<&'a Path>, Problem>,
    /// The machine that the login runs on.
    pub host: &'a Host,
}

/// The result of one phase.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The name belongs to another module.
    NotOurs,
    /// The phase has passed.
    Passed {
        /// The user, if known.
        user: Option<UserId>,
        /// What was checked, for the log.
        how: String,
    },
    /// The user is denied.
    Denied {
        /// The user. It is set only if the name is known to be a user's, and so is safe to log.
        user: Option<UserId>,
        /// The reason.
        why: Denial,
    },
}

/// Runs the auth phase for the user of a web Shell, which the caller must have proven. With any other
/// phase it only checks, without a prompt, that the auth phase would need no password.
pub fn run_in_web_shell(
    request: &Request<'_>,
    phase: Phase,
    dialogue: &mut dyn Dialogue,
) -> Outcome {
    match request.owner() {
        Owner::Ours { indexed_as, uid } if !request.is_local() => {
            request.run_steps((indexed_as, uid), dialogue, |login| match phase {
                Phase::Authenticate => login.authenticate_by_web_shell().map(Some),
                _ => login.check_web_shell().map(Some),
            })
        }
        _ => Outcome::NotOurs,
    }
}

impl Request<'_> {
    /// Runs one phase. A local account never causes the store to be opened, except in
    /// `Phase::SecondFactorOnly`.
    pub fn run(&self, phase: Phase, dialogue: &mut dyn Dialogue) -> Outcome {
        if self.service.eq_ignore_ascii_case(PROXMOX_SERVICE) {
            return Outcome::NotOurs;
        }
        if self.is_local() {
            return match phase {
                Phase::SecondFactorOnly => {
                    self.run_steps((None, None), dialogue, |login| login.second_factor_only())
                }
                _ => Outcome::NotOurs,
            };
        }
        let Owner::Ours { indexed_as, uid } = self.owner() else { return Outcome::NotOurs };
        if phase == Phase::Claim {
            return Outcome::Passed { user: indexed_as, how: String::new() };
        }
        self.run_steps((indexed_as, uid), dialogue, |login| {
            let how = match phase {
                Phase::Authenticate | Phase::SecondFactorOnly => login.authenticate()?,
                Phase::Account | Phase::Claim => login.check_account()?,
                Phase::PrepareChange { by_root } => login.prepare_change(by_root)?,
                Phase::ChangePassword { by_root } => login.change_password(by_root)?,
            };
            Ok(Some(how))
        })
    }

    /// Decides whether the user may use sudo, for sudo's group plugin. It never prompts.
    pub fn run_for_sudo(&self, dialogue: &mut dyn Dialogue) -> Outcome {
        match self.owner() {
            Owner::Ours { indexed_as: Some(user), uid } if !self.is_local() => {
                self.run_steps((Some(user), uid), dialogue, |login| login.check_sudo().map(Some))
            }
            _ => Outcome::NotOurs,
        }
    }

    fn is_local(&self) -> bool {
        is_local(self.name)
    }

    fn node_settings(&self) -> Result<Layers, Problem> {
        self.config.clone().and_then(Layers::of_node)
    }

    fn owner(&self) -> Owner {
        owner(&String::from_utf8_lossy(self.name), &|| self.node_settings().ok(), self.host)
    }

    /// Runs a phase's steps, which return `None` if there is nothing to check.
    fn run_steps(
        &self,
        (user, uid): (Option<UserId>, Option<u32>),
        dialogue: &mut dyn Dialogue,
        steps: impl FnOnce(&mut LoginFlow<'_>) -> Result<Option<String>, Denial>,
    ) -> Outcome {
        let mut login = LoginFlow {
            name: &String::from_utf8_lossy(self.name),
            service: self.service,
            node_settings: &|| self.node_settings().map_err(Denial::Misconfigured),
            host: self.host,
            dialogue,
            user,
            uid,
            proof: None,
        };
        match steps(&mut login) {
            Ok(None) => Outcome::NotOurs,
            Ok(Some(how)) => Outcome::Passed { user: login.user, how },
            Err(why) => Outcome::Denied { user: login.user, why },
        }
    }
}
