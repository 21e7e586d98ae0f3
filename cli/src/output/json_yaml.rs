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
        let (start, between, end) = match self {
            Self::Json => ("{", ",", "}\n"),
            Self::JsonPretty => ("{", ",", "\n}\n"),
            Self::Yaml => ("---", "", "\n"),
        };
        let mut fields = fields.peekable();
        let last = if fields.peek().is_some() { end.into() } else { self.text(&json!({})) };
        let piece = move |(number, (key, value)): (usize, (String, Value))| {
            let alone = self.text(&json!({ key: value }));
            let field = &alone[start.len()..alone.len() - end.len()];
            [if number == 0 { start } else { between }, field].concat()
        };
        fields.enumerate().map(piece).chain([last])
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
    fn an_object_in_pieces_is_the_same_text_as_at_once() {
        let fields =
            [("a\u{9b}", json!({"x": 1, "y": [2, {}]})), ("b", json!({})), ("c", json!(3))];
        for syntax in [Syntax::Json, Syntax::JsonPretty, Syntax::Yaml] {
            for count in 0..=fields.len() {
                let some =
                    || fields[..count].iter().map(|(key, value)| (key.to_string(), value.clone()));
                let whole = syntax.text(&Value::Object(some().collect()));
                assert_eq!(syntax.pieces(some()).collect::<String>(), whole);
            }
        }
    }
}
