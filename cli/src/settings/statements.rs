//! Splits a settings file into its statements. Unlike a TOML parser, it goes on after a syntax
//! error, so that an invalid file can be repaired.

use std::ops::Range;

use toml_edit::DocumentMut;

use super::key::{self, Key};

/// How many of a list's lines are tried as its last.
const MAX_TRIES: usize = 200;

/// A table header or a key with its value.
pub struct Statement {
    /// The statement's lines, counted from 0.
    pub lines: Range<usize>,
    pub kind: StatementKind,
    /// The full key, or `None` if it cannot be told.
    pub key: Option<Key>,
}

/// What a statement is.
#[derive(PartialEq, Eq)]
pub enum StatementKind {
    Header,
    /// With the key as the line spells it.
    Pair(String),
    Junk,
}

/// The statements in these lines, without comments and empty lines.
pub fn of(lines: &[&str]) -> Vec<Statement> {
    let mut statements = Vec::new();
    let mut table = Some(Key::new());
    let mut next = 0;
    while let Some(start) = (next..lines.len()).find(|at| !is_blank(lines[*at])) {
        next = start + 1;
        let (kind, key) = if let Some((spelling, own)) = pair(lines[start]) {
            next = start + length_of_pair(&lines[start..]);
            (
                StatementKind::Pair(spelling.to_owned()),
                table.clone().map(|table| [table, own].concat()),
            )
        } else if looks_like_a_header(lines[start]) {
            table = header(lines[start]);
            (StatementKind::Header, table.clone())
        } else {
            (StatementKind::Junk, None)
        };
        statements.push(Statement { lines: start..next, kind, key });
    }
    statements
}

/// Whether these lines are valid TOML.
pub fn is_toml(lines: &[&str]) -> bool {
    lines.concat().parse::<DocumentMut>().is_ok()
}

/// Whether a line is empty or a valid comment, which has no control character.
fn is_blank(line: &str) -> bool {
    (line.trim().is_empty() || line.trim().starts_with('#')) && is_toml(&[line])
}

fn pair(line: &str) -> Option<(&str, Key)> {
    let (spelling, _) = line.split_once('=')?;
    Some((spelling.trim_end(), key::parse(spelling)?))
}

/// Whether a line is a header, even one that lacks a bracket. The keys below it must not pass to
/// the table above.
fn looks_like_a_header(line: &str) -> bool {
    let line = line.split('#').next().unwrap_or_default().trim();
    !line.contains(',') && line != "]" && (line.starts_with('[') || line.ends_with(']'))
}

fn header(line: &str) -> Option<Key> {
    let line = line.split('#').next()?.trim();
    key::parse(line.strip_prefix('[')?.strip_suffix(']')?)
}

/// A list may take several lines. One that never ends takes those up to the next statement.
fn length_of_pair(lines: &[&str]) -> usize {
    if !lines[0].contains(['[', '{']) {
        return 1;
    }
    let starts_a_statement = |line: &&str| {
        let name = line.trim_start().strip_prefix('[').unwrap_or_default();
        // A list's last item can look like a header in quotes, but is never named as a table.
        let is_table = |key: Key| key::TABLES.iter().any(|table| key[0] == *table);
        pair(line).is_some()
            || header(line).is_some_and(is_table)
            || name.trim_start().starts_with(char::is_alphabetic)
    };
    let most = lines[1..].iter().position(starts_a_statement).map_or(lines.len(), |at| at + 1);
    let is_whole = |length: &usize| is_toml(&lines[..*length]);
    let may_end = |length: &usize| *length == 1 || lines[length - 1].contains([']', '}']);
    let whole = (1..=most).filter(may_end).take(MAX_TRIES).find(is_whole);
    whole.or_else(|| (1..=most).rfind(|length| !is_blank(lines[length - 1]))).unwrap_or(1)
}
