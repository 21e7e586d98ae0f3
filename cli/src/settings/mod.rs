//! `pveauth settings`.

mod edit;
pub mod key;
mod list;
pub mod repair;
mod set;
mod ssh_methods;
mod statements;
mod value;
mod versions;
pub mod warnings;

use clap::Subcommand;
pub use list::COLUMNS;

use crate::Result;
use crate::context::Context;
use crate::options::example;
use crate::output::Format;

/// The subcommands of `pveauth settings`.
#[derive(Subcommand)]
pub enum Command {
    /// List the settings that apply on this node, and where each comes from
    #[command(after_help = example("settings list"))]
    List(Format),
    /// Set a key for the whole cluster
    #[command(after_help = example("settings set login.second_factor required"))]
    Set {
        /// The full name of the setting, such as login.service.sudo.timeout
        key: String,
        /// The value, as TOML or plain text, such as yes, 30s or pve,corp
        value: String,
    },
    /// Remove a key, or a whole table, from the cluster's settings
    #[command(after_help = example("settings unset login.second_factor"))]
    Unset {
        /// The full name of the setting, such as login.service.sudo.timeout
        #[arg(required_unless_present = "line")]
        key: Option<String>,
        /// Comment out this line of an invalid file, instead of naming a key
        #[arg(long, value_name = "NUMBER", conflicts_with = "key", value_parser = line_number)]
        line: Option<usize>,
    },
}

fn line_number(typed: &str) -> std::result::Result<usize, &'static str> {
    typed.parse().map_err(|_| "write the number of a line, such as 3")
}

impl Command {
    /// Runs the command.
    pub fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::List(format) => list::run(context, &format),
            Self::Set { key, value } => set::set(context, &key, &value),
            Self::Unset { key: Some(key), .. } => set::unset(context, &key),
            Self::Unset { line, .. } => set::unset_line(context, line.unwrap_or_default()),
        }
    }
}
