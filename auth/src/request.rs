//! The way in: sorts a name into ours or another's, and runs one phase for it.

use std::path::Path;

use pveauth_common::names::UserId;
use pveauth_common::problem::Problem;
use pveauth_common::protocol::{PROXMOX_SERVICE, Phase};
use pveauth_common::settings::{Config, Layers, SecondFactor};

use crate::login::Login;
use crate::ownership::{Owner, is_local, owner};
use crate::{Denial, Dialogue, Host};

pub struct Request<'a> {
    /// As typed. It may be anything, even a password.
    pub name: &'a [u8],
    pub service: &'a str,
    /// The settings file, if not the default one.
    pub config: Result<Option<&'a Path>, Problem>,
    pub host: &'a Host,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    NotOurs,
    /// `how` says what was checked.
    Passed {
        user: Option<UserId>,
        how: String,
    },
    /// `user` is set only if the name is known to be a user's, and so is safe to log.
    Denied {
        user: Option<UserId>,
        why: Denial,
    },
}

impl Request<'_> {
    pub fn run(&self, phase: Phase, dialogue: &mut dyn Dialogue) -> Outcome {
        if self.service.eq_ignore_ascii_case(PROXMOX_SERVICE) {
            return Outcome::NotOurs;
        }
        if self.is_local() {
            return match phase {
                Phase::SecondFactorOnly => {
                    self.judge((None, None), dialogue, |login| login.second_factor_only())
                }
                _ => Outcome::NotOurs,
            };
        }
        let Owner::Ours { indexed_as, uid } = self.owner() else { return Outcome::NotOurs };
        if phase == Phase::Claim {
            return Outcome::Passed { user: indexed_as, how: String::new() };
        }
        self.judge((indexed_as, uid), dialogue, |login| {
            let how = match phase {
                Phase::Authenticate | Phase::SecondFactorOnly => login.authenticate()?,
                Phase::Account | Phase::Claim => login.check_account()?,
                Phase::PrepareChange { by_root } => login.prepare_change(by_root)?,
                Phase::ChangePassword { by_root } => login.change_password(by_root)?,
            };
            Ok(Some(how))
        })
    }

    /// Whether the user may use sudo. It asks no question.
    pub fn run_for_sudo(&self, dialogue: &mut dyn Dialogue) -> Outcome {
        match self.owner() {
            Owner::Ours { indexed_as: Some(user), uid } if !self.is_local() => {
                self.judge((Some(user), uid), dialogue, |login| login.check_sudo().map(Some))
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

    /// `steps` gives `None` if there is nothing to judge.
    fn judge(
        &self,
        (user, uid): (Option<UserId>, Option<u32>),
        dialogue: &mut dyn Dialogue,
        steps: impl FnOnce(&mut Login<'_>) -> Result<Option<String>, Denial>,
    ) -> Outcome {
        let mut login = Login {
            typed: &String::from_utf8_lossy(self.name),
            service: self.service,

            read_settings: &|| self.settings(),
            host: self.host,
            dialogue,
            user,
            uid,
        };
        match steps(&mut login) {
            Ok(None) => Outcome::NotOurs,
            Ok(Some(how)) => Outcome::Passed { user: login.user, how },
            Err(why) => Outcome::Denied { user: login.user, why },
        }
    }

    fn settings(&self) -> Result<Config, Denial> {
        let node = self.node_settings().map_err(Denial::Misconfigured)?;
        let own = node.config().map_err(Denial::Misconfigured)?;
        let policy = own.login_for(self.service);
        let in_force = || {
            if !self.host.is_privileged {
                return Err(Denial::NotPrivileged);
            }
            Ok(node.config_with_cluster(&own.open_store_with_timeout(policy.timeout)?)?)
        };
        match in_force() {
            // A local account that this node asks for nothing does not depend on the store.
            Err(_) if policy.second_factor == SecondFactor::Never && self.is_local() => Ok(own),
            other => other,
        }
    }
}
