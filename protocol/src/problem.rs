//! Something wrong in a file, with its place and its cure.

use std::fmt;

use crate::text::printable;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// A full path, or a name below `pve_dir`.
    pub file: String,
    pub line: Option<usize>,
    pub what: String,
    pub cure: String,
}

impl Problem {
    pub fn new(file: &str, what: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { file: file.to_owned(), line: None, what: what.into(), cure: cure.into() }
    }

    #[must_use]
    pub fn at(self, line: usize) -> Self {
        Self { line: Some(line), ..self }
    }

    /// The file, the line and what is wrong, safe to print.
    pub fn summary(&self) -> String {
        let line = self.line.map(|line| format!(", line {line}")).unwrap_or_default();
        format!("{}{line}: {}", printable(&self.file), printable(&self.what))
    }

    /// What to do about it, safe to print.
    pub fn fix(&self) -> String {
        printable(&self.cure).into_owned()
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.summary(), self.fix())
    }
}

impl std::error::Error for Problem {}

/// Quotes a value from a file for a message, cut short if it is long.
pub fn quoted(value: &str) -> String {
    match value.char_indices().nth(80) {
        Some((cut, _)) => format!("'{}...'", &value[..cut]),
        None => format!("'{value}'"),
    }
}
