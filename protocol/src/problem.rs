//! An error in a file, with its location and its fix.

use std::fmt;

use crate::text::printable;

/// An error in a file, with its location and its fix. It prints as `FILE, line N: WHAT; FIX`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// The file: a full path, or a name below `pve_dir`.
    pub file: String,
    /// The line, counted from 1, unless the error concerns the whole file.
    pub line: Option<usize>,
    /// What is wrong.
    pub what: String,
    /// The fix.
    pub cure: String,
}

impl Problem {
    /// A problem without a line.
    pub fn new(file: &str, what: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { file: file.to_owned(), line: None, what: what.into(), cure: fix.into() }
    }

    /// The same problem, at this line.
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

/// Quotes a value from a file for a message, and truncates it if it is long.
pub fn quoted(value: &str) -> String {
    match value.char_indices().nth(80) {
        Some((cut, _)) => format!("'{}...'", &value[..cut]),
        None => format!("'{value}'"),
    }
}
