//! `pveauth setup`.

use clap::Subcommand;

use crate::context::Context;
use crate::options::example;
use crate::{Result, ssh, sudo, web_shell};

/// The subcommands of `pveauth setup`.
#[derive(Subcommand)]
pub enum Command {
    #[command(flatten)]
    Ssh(ssh::setup::Command),
    /// Allow sudo to root for the users who pass the sudo.require setting
    #[command(after_help = example("setup sudo"))]
    Sudo(sudo::setup::Setup),
    /// Open this node's Shell in the web interface as the user who is logged in there
    #[command(after_help = example("setup web-shell"))]
    WebShell(web_shell::Setup),
}

impl Command {
    /// Runs the command.
    pub fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Ssh(command) => command.run(context),
            Self::Sudo(setup) => setup.run(context),
            Self::WebShell(setup) => setup.run(context),
        }
    }
}
