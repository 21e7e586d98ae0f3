//! What the command prints: tables, JSON, YAML and warnings.

mod data;
mod format;
mod streams;
mod style;
mod table;
mod words;

pub use format::Format;
pub use streams::{aside, print, remark, warn, warn_of};
pub use style::{BAD, DOUBTFUL, FAINT, GOOD, HEADING};
pub use table::{Column, Table, plain};
pub use words::{YEAR_10000, counted, joined, shell_word, time, without_empty};
