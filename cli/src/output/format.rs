//! The options that choose the form of an answer.

use clap::{Args, ValueEnum};
use serde_json::Value;

use super::data::Syntax;
use super::streams::{print, print_pieces};
use super::table::{self, Column, Table};
use crate::Result;
use crate::options::Boolean;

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
        print(&self.syntax().map_or_else(|| text(value), |syntax| syntax.text(value)))
    }

    /// An object that may be too large to hold. `rows` makes a field's rows in the table.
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

    pub fn table(&self, table: &Table) -> String {
        table.render(self.has_headings())
    }

    fn has_headings(&self) -> bool {
        self.noheader != Some(true)
    }

    /// `None` for the form for people.
    fn syntax(&self) -> Option<Syntax> {
        match self.output_format {
            Kind::Text => None,
            Kind::Json => Some(Syntax::Json),
            Kind::JsonPretty => Some(Syntax::JsonPretty),
            Kind::Yaml => Some(Syntax::Yaml),
        }
    }
}
