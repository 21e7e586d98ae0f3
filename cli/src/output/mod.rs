//! What the command prints: tables, JSON, YAML and warnings.

mod data;
mod table;

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, Write};

use anstyle::{AnsiColor, Style};
use clap::{Args, ValueEnum};
use pveauth_common::text::printable;
use serde_json::Value;
pub use table::{Column, Table, plain};

use crate::Result;
use crate::options::Boolean;

pub const HEADING: Style = Style::new().bold();
pub const FAINT: Style = Style::new().dimmed();
pub const GOOD: Style = AnsiColor::Green.on_default();
pub const DOUBTFUL: Style = AnsiColor::Yellow.on_default();
pub const BAD: Style = AnsiColor::Red.on_default().bold();

/// More warnings of one kind would bury the answer.
const MAX_WARNINGS: usize = 5;

#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct Format {
    /// How to print the answer
    #[arg(long, value_name = "FORMAT", default_value = "text", display_order = 90)]
    output_format: Kind,
    /// Leave out a table's first line
    #[arg(long, boolean(), display_order = 91)]
    noheader: Option<bool>,
    /// Taken for pveum's sake: our tables have no borders.
    #[arg(long, boolean(), hide = true)]
    noborder: Option<bool>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    Text,
    Json,
    JsonPretty,
    Yaml,
}

impl Format {
    /// A list of objects, of which the table shows some fields.
    pub fn list(&self, rows: Vec<Value>, columns: &[Column]) -> Result<()> {
        self.either(&Value::Array(rows), |rows| {
            self.table(&Table::of(rows.as_array().into_iter().flatten(), columns))
        })
    }

    /// `text` makes the form for people.
    pub fn either(&self, value: &Value, text: impl FnOnce(&Value) -> String) -> Result<()> {
        print(&match self.output_format {
            Kind::Text => text(value),
            Kind::Json => data::json(value, false),
            Kind::JsonPretty => data::json(value, true),
            Kind::Yaml => data::yaml(value),
        })
    }

    pub fn table(&self, table: &Table) -> String {
        table.render(self.noheader != Some(true))
    }
}

/// Colours are dropped for a pipe and for NO_COLOR. A reader that stops early is no error.
pub fn print(text: &str) -> Result<()> {
    let mut stdout = anstream::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write the output: {error}").into())
        }
        _ => Ok(()),
    }
}

/// To standard error. If that is closed or full there is nowhere to say so.
pub fn aside(text: &str) {
    let _ = anstream::stderr().lock().write_all(text.as_bytes());
}

/// One line that is no part of the answer.
pub fn remark(line: impl Display) {
    aside(&format!("{}\n", printable(&line.to_string())));
}

pub fn warn(warning: impl Display) {
    aside(&format!("{DOUBTFUL}warning:{DOUBTFUL:#} {}\n", printable(&warning.to_string())));
}

pub fn warn_of(problems: &[impl Display]) {
    problems.iter().take(MAX_WARNINGS).for_each(warn);
    if problems.len() > MAX_WARNINGS {
        warn(format!("and {} more; run 'pveauth doctor'", problems.len() - MAX_WARNINGS));
    }
}

/// Drops the fields that are null or empty text, which pveum leaves out.
pub fn without_empty(mut object: Value) -> Value {
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|_, value| !value.is_null() && value != "");
    }
    object
}

pub fn joined<T: AsRef<str>>(items: impl IntoIterator<Item = T>, separator: &str) -> String {
    let items: Vec<T> = items.into_iter().collect();
    items.iter().map(AsRef::as_ref).collect::<Vec<_>>().join(separator)
}

/// `1 key`, `2 keys`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Unix time as a date and a time in UTC.
pub fn time(seconds: u64) -> String {
    let time = i64::try_from(seconds).ok().and_then(|at| jiff::Timestamp::from_second(at).ok());
    time.map_or_else(|| seconds.to_string(), |time| time.to_string())
}

/// The text as one word of a command that we suggest.
pub fn shell_word(text: &str) -> Cow<'_, str> {
    let is_safe = |c: char| c.is_alphanumeric() || "@._-+/,=".contains(c);
    if !text.is_empty() && text.chars().all(is_safe) {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''")).into()
}
