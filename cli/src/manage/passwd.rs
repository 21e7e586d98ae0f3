//! `pveauth passwd`.

use clap::Args;
use pveauth_auth::{Denial, password};
use pveauth_common::names::UserId;

use crate::context::Context;
use crate::output::shell_word;
use crate::{Result, history, names, prompt};

/// The arguments of `pveauth passwd`.
#[derive(Args)]
pub struct Passwd {
    /// The user, as NAME@pve. Without a terminal, the password is one line of standard input
    userid: String,
}

impl Passwd {
    /// Runs the command.
    pub fn run(self, context: &Context) -> Result<()> {
        let pve = context.open()?;
        let cfg = pve.users_and_realms()?.cfg;
        let (id, _) = names::user(&cfg, &self.userid)?;
        check_realm(id)?;
        match password::change(&pve.store, id, None, &prompt::new_password()?) {
            Err(Denial::Store(error)) => return Err(error.into()),
            other => other?,
        }
        history::record(&pve.store);
        pve.refresh_index();
        Ok(())
    }
}

/// Fails unless the user is in realm `pve`, the only one whose passwords are in the store.
pub fn check_realm(id: &UserId) -> Result<()> {
    let fix = match id.realm() {
        "pve" => return Ok(()),
        "pam" => format!("for a local account run 'passwd {}'", shell_word(id.name())),
        realm => format!("set this one on the server of realm {realm}"),
    };
    Err(format!("only realm pve keeps its passwords here; {fix}").into())
}
