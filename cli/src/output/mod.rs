//! What the command prints: tables, JSON, YAML and warnings.

mod format;
mod json_yaml;
mod terminal;

mod table;
mod text;

pub use format::Format;
pub use terminal::{
    BAD, FAINT, GOOD, HEADING, WARNING, notice, print, print_stderr, send_to_caller, warn, warn_of,
};

pub use table::{Column, Table, plain};
pub use text::{YEAR_10000, counted, joined, shell_word, time, without_empty};
