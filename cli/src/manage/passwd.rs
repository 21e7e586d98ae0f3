//! `pveauth passwd`.

use clap::Args;
use pveauth_auth::{Denial, password};
use pveauth_common::names::UserId;

use crate::context::Context;
use crate::output::shell_word;
use crate::{Result, names, prompt};

#[derive(Args)]
pub struct Passwd {
    /// The user, as NAME@pve. Without a terminal, the password is one line of standard input
    userid: String,
}

impl Passwd {
    pub fn run(self, context: &Context) -> Result<()> {
        let site = context.open()?;
        let cfg = site.cluster()?.cfg;
        let (id, _) = names::user(&cfg, &self.userid)?;
        check_realm(id)?;
        match password::change(&site.store, id, None, &prompt::new_password()?) {
            Err(Denial::Store(error)) => return Err(error.into()),
            other => other?,
        }
        site.refresh_index();
        Ok(())
    }
}

pub fn check_realm(id: &UserId) -> Result<()> {
    let cure = match id.realm() {
        "pve" => return Ok(()),
        "pam" => format!("for a local account run 'passwd {}'", shell_word(id.name())),
        realm => format!("set this one on the server of realm {realm}"),
    };
    Err(format!("only realm pve keeps its passwords here; {cure}").into())
}
