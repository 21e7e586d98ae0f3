//! Rows of JSON objects as aligned columns.

use std::fmt::Write;

use pveauth_common::text::printable;
use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use super::terminal::HEADING;
use super::text::{joined, time};

/// One long cell does not push its whole column wider than this.
const MAX_WIDTH: usize = 72;

/// How many rows of a streamed table share their widths.
const BLOCK_ROWS: usize = 10_000;

/// A column of a table, named after the field that it shows.
#[derive(Clone, Copy)]
pub enum Column {
    Plain(&'static str),
    /// Unix time, in which 0 is never.
    Time(&'static str),
    /// A heading, and a way to get the cell from the whole row.
    Computed(&'static str, fn(&Value) -> String),
}

/// A table whose cells are ready to print.
pub struct Table {
    headings: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// Makes a table of JSON objects.
    pub fn of<'a>(rows: impl IntoIterator<Item = &'a Value>, columns: &[Column]) -> Self {
        let rows = rows.into_iter().map(|row| cells(row, columns)).collect();
        Self { headings: headings(columns), rows }
    }

    /// The table as aligned text.
    pub(super) fn render(&self, with_headings: bool) -> String {
        let headings = with_headings.then(|| self.headings.clone());
        lines(headings, || self.rows.iter()).collect()
    }
}

/// The headings of these columns.
pub(super) fn headings(columns: &[Column]) -> Vec<String> {
    let heading =
        |(Column::Plain(name) | Column::Time(name) | Column::Computed(name, _)): Column| {
            name.to_uppercase()
        };
    columns.iter().copied().map(heading).collect()
}

/// The cells of one row.
pub(super) fn cells(row: &Value, columns: &[Column]) -> Vec<String> {
    columns.iter().map(|column| column.cell(row)).collect()
}

/// A table's lines. It goes through the rows twice, first for the widths, and keeps none of them.
pub(super) fn lines<Rows: Iterator<Item: AsRef<[String]>>>(
    headings: Option<Vec<String>>,
    rows: impl Fn() -> Rows,
) -> impl Iterator<Item = String> {
    let mut widths = Vec::new();
    let mut widen = |cells: &[String]| {
        widths.resize(cells.len(), 0);
        for (width, cell) in widths.iter_mut().zip(cells) {
            *width = cell.width().clamp(*width, MAX_WIDTH);
        }
    };
    headings.iter().for_each(|cells| widen(cells));
    rows().for_each(|cells| widen(cells.as_ref()));
    let first = headings.map(|cells| format!("{HEADING}{}{HEADING:#}\n", aligned(&cells, &widths)));
    first.into_iter().chain(rows().map(move |cells| aligned(cells.as_ref(), &widths) + "\n"))
}

/// As [`lines`], for rows that can be read only once. Each block of rows is aligned by itself.
pub(super) fn streamed_lines(
    mut headings: Option<Vec<String>>,
    rows: impl Iterator<Item = Vec<String>>,
) -> impl Iterator<Item = String> {
    let mut rows = rows.fuse();
    std::iter::from_fn(move || {
        let block: Vec<_> = rows.by_ref().take(BLOCK_ROWS).collect();
        let text: String = lines(headings.take(), || block.iter()).collect();
        Some(text).filter(|text| !text.is_empty())
    })
}

fn aligned(cells: &[String], widths: &[usize]) -> String {
    let mut line = String::new();
    for (cell, width) in cells.iter().zip(widths) {
        let _ = write!(line, "{cell}{:1$}", "", width.saturating_sub(cell.width()) + 2);
    }
    line.truncate(line.trim_end_matches(' ').len());
    line
}

impl Column {
    fn cell(self, row: &Value) -> String {
        let text = match self {
            Self::Plain(field) => plain(&row[field]),
            Self::Time(field) => {
                row[field].as_u64().filter(|at| *at > 0).map(time).unwrap_or_default()
            }
            Self::Computed(_, make) => make(row),
        };
        if text.is_empty() { "-".into() } else { printable(&text).into_owned() }
    }
}

/// A JSON value as text, without quotes. The items of a list are joined with commas.
pub fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => joined(items.iter().map(plain), ","),
        other => other.to_string(),
    }
}
