//! Formats values for messages and tables.

use std::borrow::Cow;

use chrono::{DateTime, SecondsFormat};
use serde_json::Value;

/// Drops the fields that are null or empty text, which pveum leaves out.
pub fn without_empty(mut object: Value) -> Value {
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|_, value| !value.is_null() && value != "");
    }
    object
}

/// Joins the items with a separator.
pub fn joined<T: AsRef<str>>(items: impl IntoIterator<Item = T>, separator: &str) -> String {
    let items: Vec<T> = items.into_iter().collect();
    items.iter().map(AsRef::as_ref).collect::<Vec<_>>().join(separator)
}

/// A count with its noun, such as `1 key` or `2 keys`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The first Unix time that cannot be written as a date with a four-digit year.
pub const YEAR_10000: u64 = 253_402_300_800;

/// Unix time as a date and a time in UTC.
pub fn time(seconds: u64) -> String {
    let time = DateTime::from_timestamp(seconds as i64, 0).filter(|_| seconds < YEAR_10000);
    time.map_or_else(|| seconds.to_string(), |time| time.to_rfc3339_opts(SecondsFormat::Secs, true))
}

/// Quotes the text, if needed, so that a shell takes it as one word.
pub fn shell_word(text: &str) -> Cow<'_, str> {
    let is_safe = |c: char| c.is_alphanumeric() || "@._-+/,=".contains(c);
    if !text.is_empty() && text.chars().all(is_safe) {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''")).into()
}
