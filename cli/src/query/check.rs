//! `pveauth check`.

use clap::Args;
use pveauth_common::acl::Check;
use pveauth_common::names::Subject;

use crate::context::Context;
use crate::{Result, names, output};

/// The arguments of `pveauth check`.
#[derive(Args)]
pub struct CheckCommand {
    /// A user, or a token as USER!NAME
    #[arg(value_parser = caller)]
    userid: String,
    /// The check as JSON, in the form of Proxmox's API
    #[arg(value_parser = Check::parse)]
    check: Check,
    /// A value for a {KEY} in the check. It may be given several times
    #[arg(long, value_name = "KEY=VALUE", value_parser = parameter)]
    param: Vec<(String, String)>,
}

fn caller(typed: &str) -> std::result::Result<String, &'static str> {
    match Subject::parse(typed) {
        Some(Subject::User(_) | Subject::Token(_)) => Ok(typed.to_owned()),
        _ => Err("write NAME@REALM, or NAME@REALM!TOKEN"),
    }
}

fn parameter(typed: &str) -> std::result::Result<(String, String), &'static str> {
    let (key, value) =
        typed.split_once('=').filter(|(key, _)| !key.is_empty()).ok_or("write KEY=VALUE")?;
    Ok((key.to_owned(), value.to_owned()))
}

impl CheckCommand {
    /// Prints the result, and returns whether the check passes.
    pub fn run(self, context: &Context) -> Result<bool> {
        let cfg = context.open()?.users_and_realms()?.cfg;
        let caller = names::user_or_token(&cfg, &self.userid).inspect_err(|why| output::warn(why));
        let params = self.param.into_iter().collect();
        let allowed = caller.is_ok_and(|caller| self.check.allows(&cfg, &caller, &params));
        output::print(if allowed { "allowed\n" } else { "denied\n" })?;
        Ok(allowed)
    }
}
