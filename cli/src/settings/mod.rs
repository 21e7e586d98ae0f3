//! `pveauth settings`.

mod change;
mod edit;
pub mod key;
mod list;
pub mod mend;
mod statements;
mod value;
pub mod warnings;

use clap::Subcommand;

use crate::Result;
use crate::context::Context;
use crate::options::example;
use crate::output::Format;

#[derive(Subcommand)]
pub enum Command {
    /// List each value in force on this node, and where it comes from
    #[command(after_help = example("settings list"))]
    List(Format),
    /// Set a key for the whole cluster
    #[command(after_help = example("settings set login.second_factor required"))]
    Set {
        /// With its tables, such as login.service.sudo.timeout
        key: String,
        /// TOML, or plain text, such as yes, 30s or pve,corp
        value: String,
    },
    /// Take a key, or a whole table, out of the cluster's settings
    #[command(after_help = example("settings unset login.second_factor"))]
    Unset {
        /// With its tables, such as login.service.sudo.timeout
        #[arg(required_unless_present = "line")]
        key: Option<String>,
        /// In place of a key: make a comment of this line of a broken file
        #[arg(long, value_name = "NUMBER", conflicts_with = "key", value_parser = line_number)]
        line: Option<usize>,
    },
}

fn line_number(typed: &str) -> std::result::Result<usize, &'static str> {
    typed.parse().map_err(|_| "write the number of a line, such as 3")
}

impl Command {
    pub fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::List(format) => list::run(context, &format),
            Self::Set { key, value } => change::set(context, &key, &value),
            Self::Unset { key: Some(key), .. } => change::unset(context, &key),
            Self::Unset { line, .. } => change::unset_line(context, line.unwrap_or_default()),
        }
    }
}
