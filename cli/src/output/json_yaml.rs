//! JSON and YAML output, with all control characters escaped.

use std::fmt::Write;

use pveauth_common::text::is_control;
use serde_json::{Value, json};

/// A form of output for programs.
#[derive(Clone, Copy)]
pub enum Syntax {
    Json,
    JsonPretty,
    Yaml,
}

impl Syntax {
    /// The value in this syntax.
    pub fn text(self, value: &Value) -> String {
        escaped(&match self {
            Self::Json => format!("{value}\n"),
            Self::JsonPretty => format!("{value:#}\n"),
            Self::Yaml => {
                let mut text = String::from("---");
                write_yaml(&mut text, value, 0);
                text + "\n"
            }
        })
    }

    /// The [`Self::text`] of an object with these fields, in one piece for each.
    pub fn pieces(
        self,
        fields: impl Iterator<Item = (String, Value)>,
    ) -> impl Iterator<Item = String> {
        self.joined(["{", "}"], json!({}), fields.map(|field| Value::from_iter([field])))
    }

    /// The [`Self::text`] of a list with these items, in one piece for each.
    pub fn list_pieces(self, items: impl Iterator<Item = Value>) -> impl Iterator<Item = String> {
        self.joined(["[", "]"], json!([]), items.map(|item| Value::Array(vec![item])))
    }

    /// Joins objects or lists that have one member each. `empty` is the one that has none.
    fn joined(
        self,
        [open, close]: [&'static str; 2],
        empty: Value,
        singles: impl Iterator<Item = Value>,
    ) -> impl Iterator<Item = String> {
        let (start, between, end) = match self {
            Self::Json => (open, ",", format!("{close}\n")),
            Self::JsonPretty => (open, ",", format!("\n{close}\n")),
            Self::Yaml => ("---", "", "\n".into()),
        };
        let (mut singles, end_length) = (singles.peekable(), end.len());
        let last = if singles.peek().is_some() { end } else { self.text(&empty) };
        let piece = move |(number, single): (usize, Value)| {
            let alone = self.text(&single);
            let member = &alone[start.len()..alone.len() - end_length];
            [if number == 0 { start } else { between }, member].concat()
        };
        singles.enumerate().map(piece).chain([last])
    }
}

/// Keys and single values are written as JSON, which YAML reads alike.
fn write_yaml(text: &mut String, value: &Value, indent: usize) {
    match value {
        Value::Array(items) if !items.is_empty() => {
            for item in items {
                let _ = write!(text, "\n{:indent$}-", "");
                write_yaml(text, item, indent + 2);
            }
        }
        Value::Object(fields) if !fields.is_empty() => {
            for (key, field) in fields {
                let _ = write!(text, "\n{:indent$}{}:", "", Value::from(key.as_str()));
                write_yaml(text, field, indent + 2);
            }
        }
        single => {
            let _ = write!(text, " {single}");
        }
    }
}

/// serde escapes only the controls below the space. The others can occur in strings alone.
fn escaped(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c != '\n' && is_control(c) {
            let _ = write!(safe, "\\u{:04x}", u32::from(c));
        } else {
            safe.push(c);
        }
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_or_a_list_in_pieces_is_the_same_text_as_at_once() {
        let fields =
            [("a\u{9b}", json!({"x": 1, "y": [2, {}]})), ("b", json!({})), ("c", json!(3))];
        for syntax in [Syntax::Json, Syntax::JsonPretty, Syntax::Yaml] {
            for count in 0..=fields.len() {
                let some =
                    || fields[..count].iter().map(|(key, value)| (key.to_string(), value.clone()));
                let whole = syntax.text(&Value::Object(some().collect()));
                assert_eq!(syntax.pieces(some()).collect::<String>(), whole);
                let items = || some().map(|(_, value)| value);
                let whole = syntax.text(&items().collect());
                assert_eq!(syntax.list_pieces(items()).collect::<String>(), whole);
            }
        }
    }
}
