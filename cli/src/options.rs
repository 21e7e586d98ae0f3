//! The kinds of value that options share.

use clap::Arg;
use clap::builder::StyledStr;
use pveauth_common::domains::parse_boolean;
use pveauth_common::text::list;

/// How `--help` shows a boolean's value.
pub const BOOLEAN: &str = "0|1";

/// Adds pveum's kind of boolean option to clap.
pub trait Boolean {
    /// Makes an option take a boolean as pveum's do: `1` if the value is left out.
    fn boolean(self) -> Self;
}

impl Boolean for Arg {
    fn boolean(self) -> Self {
        self.action(clap::ArgAction::Set)
            .num_args(0..=1)
            .default_missing_value("1")
            .value_name(BOOLEAN)
            .value_parser(|value: &str| {
                parse_boolean(value).filter(|_| !value.is_empty()).ok_or("write 1 or 0")
            })
    }
}

/// The items of a list option, which may be given several times.
pub fn items(values: &[String]) -> impl Iterator<Item = &str> {
    values.iter().flat_map(|value| list(value))
}

/// The end of a command's `--help`.
pub fn example(arguments: &str) -> StyledStr {
    let heading = anstyle::Style::new().bold();
    format!("{heading}Example:{heading:#}\n  pveauth {arguments}").into()
}
