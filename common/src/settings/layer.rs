//! The syntax of one settings file: TOML, flattened to dotted keys with their line numbers.

use serde_json::{Map, Number, Value};
use toml::de::{DeTable, DeValue};

use crate::lookalike::Lookalike;
use crate::problem::Problem;
use crate::text::line_at;

/// The size limit of a file. The TOML parser needs some hundred times a file's size in memory.
const MAX_BYTES: usize = 256 << 10;

/// One parsed settings file: the node's or the cluster's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Layer {
    /// The file's path, for messages.
    pub file: String,
    /// The keys, in the file's order.
    pub settings: Vec<Setting>,
}

/// A key and its value. A table comes before its keys, as an empty object.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Setting {
    /// The parts of the dotted key.
    pub key: Vec<String>,
    /// The value. It is `Null` for a type that no key accepts, such as a date.
    pub value: Value,
    /// The number of the key's line.
    pub line: usize,
}

impl Setting {
    /// The first character in the key or the value that is not what it looks like.
    pub(super) fn lookalike(&self) -> Option<Lookalike> {
        Lookalike::find_in_file(&format!("{} {}", self.key.last()?, self.value))
    }
}

impl Layer {
    /// The setting with this key, if this file has it.
    pub fn find(&self, key: &[&str]) -> Option<&Setting> {
        self.settings.iter().find(|setting| setting.key == key)
    }

    /// Parses the file, and checks only its syntax.
    pub(super) fn parse(file: &str, text: &str) -> Result<Self, Problem> {
        if text.len() > MAX_BYTES {
            let fix = "check that this is the right file";
            return Err(Problem::new(file, "it is larger than 256 KiB", fix));
        }
        let table = DeTable::parse(text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let number = line_at(text.as_bytes(), offset);
            let line = text.split('\n').nth(number - 1).unwrap_or_default();
            match Lookalike::find_in_file(&outside_text(line)) {
                Some(found) => Problem::new(file, format!("the line has {found}"), found.fix()),
                None if line.trim_start().starts_with("```") => {
                    Problem::new(file, "the line is a Markdown code fence", "delete it")
                }
                None => syntax_problem(file, error.message()),
            }
            .at(number)
        })?;
        let mut settings = Vec::new();
        flatten(text, &[], table.get_ref(), &mut settings);
        settings.sort_by_key(|setting| setting.line);
        Ok(Self { file: file.to_owned(), settings })
    }
}

/// A line without its strings and its comment, in which any character may stand. A string that is
/// not closed stays, since a typographic quote may have been meant to close it.
fn outside_text(line: &str) -> String {
    let (mut outside, mut rest) = (String::new(), line);
    while let Some(start) = rest.find(['"', '\'', '#']) {
        let (before, (mark, after)) = (&rest[..start], rest[start..].split_at(1));
        outside += before;
        match after.split_once(mark) {
            _ if mark == "#" => return outside,
            Some((_, beyond)) => rest = beyond,
            None => return outside + after,
        }
    }
    outside + rest
}

/// The problem for an error of the TOML parser. That guesses a bare word's type by its first
/// letter, and reports `never` as a misspelt `nan`, so such messages are replaced.
fn syntax_problem(file: &str, message: &str) -> Problem {
    let guesses = ["invalid float", "invalid boolean", "string values must be quoted"];
    if guesses.iter().any(|guess| message.starts_with(guess)) {
        let fix = "write true, false, a number, or text in quotes";
        return Problem::new(file, "the value is not understood", fix);
    }
    Problem::new(file, message.trim(), "correct it, see pveauth.toml(5)")
}

fn flatten(text: &str, above: &[String], table: &DeTable<'_>, settings: &mut Vec<Setting>) {
    for (name, value) in table {
        let key = [above, &[name.get_ref().to_string()]].concat();
        let line = line_at(text.as_bytes(), name.span().start);
        settings.push(Setting { key: key.clone(), value: to_json(value.get_ref()), line });
        if let DeValue::Table(inner) = value.get_ref() {
            flatten(text, &key, inner, settings);
        }
    }
}

fn to_json(value: &DeValue<'_>) -> Value {
    match value {
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Integer(number) => {
            i64::from_str_radix(number.as_str(), number.radix()).map_or(Value::Null, Value::from)
        }
        DeValue::Float(number) => number
            .as_str()
            .parse()
            .ok()
            .and_then(Number::from_f64)
            .map_or(Value::Null, Value::Number),
        DeValue::Boolean(flag) => (*flag).into(),
        DeValue::Datetime(_) => Value::Null,
        DeValue::Array(items) => items.iter().map(|item| to_json(item.get_ref())).collect(),
        DeValue::Table(_) => Value::Object(Map::new()),
    }
}
