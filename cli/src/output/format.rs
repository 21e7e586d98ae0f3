//! The options that choose the output format.

use clap::{Args, ValueEnum};
use pveauth_service::internal::user_socket::Layout;
use serde_json::Value;

use super::json_yaml::Syntax;
use super::table::{self, Column, Table};
use super::terminal::{print, print_pieces};
use crate::Result;
use crate::options::Boolean;

/// The options of each command that prints an answer.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct Format {
    /// The output format
    #[arg(long, value_name = "FORMAT", default_value = "text", display_order = 90)]
    output_format: OutputFormat,
    /// Leave out a table's headings
    #[arg(long, boolean(), display_order = 91)]
    noheader: Option<bool>,
    /// Accepted as in pveum. Our tables have no borders.
    #[arg(long, boolean(), hide = true)]
    noborder: Option<bool>,
}

#[derive(Clone, Copy, ValueEnum)]
enum OutputFormat {
    Text,
    Json,
    JsonPretty,
    Yaml,
}

impl Format {
    /// These options, for a request on the user socket.
    pub fn layout(&self) -> Layout {
        let name = self.output_format.to_possible_value().map(|value| value.get_name().into());
        Layout { format: name.unwrap_or_default(), has_headings: self.has_headings() }
    }

    /// The options that such a request carries.
    pub fn from_layout(layout: &Layout) -> Result<Self> {
        let output_format = OutputFormat::from_str(&layout.format, false)?;
        Ok(Self { output_format, noheader: Some(!layout.has_headings), noborder: None })
    }

    /// Prints a list of objects. The table shows only `columns`.
    pub fn list(&self, rows: Vec<Value>, columns: &[Column]) -> Result<()> {
        self.print_with(&Value::Array(rows), |rows| {
            self.table(&Table::of(rows.as_array().into_iter().flatten(), columns))
        })
    }

    /// Prints a value as JSON or YAML, or else the text that `text` makes of it.
    pub fn print_with(&self, value: &Value, text: impl FnOnce(&Value) -> String) -> Result<()> {
        print(&self.syntax().map_or_else(|| text(value), |syntax| syntax.text(value)))
    }

    /// Prints an object that may be too large to hold in memory. `rows` makes a field's rows in the
    /// table.
    pub fn large_object<Fields: Iterator<Item = (String, Value)>>(
        &self,
        fields: impl Fn() -> Fields,
        rows: impl Fn(&str, &Value) -> Vec<Value>,
        columns: &[Column],
    ) -> Result<()> {
        if let Some(syntax) = self.syntax() {
            return print_pieces(syntax.pieces(fields()));
        }
        let all_rows = || fields().flat_map(|(key, value)| rows(&key, &value));
        let headings = self.has_headings().then(|| table::headings(columns));
        print_pieces(table::lines(headings, || all_rows().map(|row| table::cells(&row, columns))))
    }

    /// As [`Self::list`], for more rows than fit in memory. It prints them as they come.
    pub fn large_list(&self, rows: impl Iterator<Item = Value>, columns: &[Column]) -> Result<()> {
        if let Some(syntax) = self.syntax() {
            return print_pieces(syntax.list_pieces(rows));
        }
        let headings = self.has_headings().then(|| table::headings(columns));
        print_pieces(table::streamed_lines(headings, rows.map(|row| table::cells(&row, columns))))
    }

    /// Renders a table, with its headings unless `--noheader` was given.
    pub fn table(&self, table: &Table) -> String {
        table.render(self.has_headings())
    }

    /// Whether the output is for people.
    pub fn is_text(&self) -> bool {
        self.syntax().is_none()
    }

    fn has_headings(&self) -> bool {
        self.noheader != Some(true)
    }

    /// The syntax for programs, or `None` for text.
    fn syntax(&self) -> Option<Syntax> {
        match self.output_format {
            OutputFormat::Text => None,
            OutputFormat::Json => Some(Syntax::Json),
            OutputFormat::JsonPretty => Some(Syntax::JsonPretty),
            OutputFormat::Yaml => Some(Syntax::Yaml),
        }
    }
}
