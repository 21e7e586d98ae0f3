//! JSON and YAML in which no control character stands as itself.

use std::fmt::Write;

use pveauth_common::text::is_control;
use serde_json::Value;

pub fn json(value: &Value, pretty: bool) -> String {
    escaped(&if pretty { format!("{value:#}\n") } else { format!("{value}\n") })
}

pub fn yaml(value: &Value) -> String {
    let mut text = String::from("---");
    write_yaml(&mut text, value, 0);
    escaped(&(text + "\n"))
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
