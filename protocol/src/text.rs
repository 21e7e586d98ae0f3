//! Text helpers that the PAM module needs too: escaping for logs and terminals, and reading lines.

use std::borrow::Cow;
use std::fmt::Write;

/// Whether a character can move the cursor, end a line or reorder the text around it.
pub fn is_control(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61C}' | '\u{200E}' | '\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// The text with its control characters escaped, for a log or a terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.chars().any(is_control) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if is_control(c) {
            let _ = write!(escaped, "{}", c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    Cow::Owned(escaped)
}

/// Each line that is neither blank nor a comment, trimmed, with its line number.
pub fn records(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', text.as_bytes()).chain([text.len()]).enumerate().filter_map(
        move |(index, end)| {
            let line = text.get(start..end)?.trim_ascii();
            start = end + 1;
            (!line.is_empty() && !line.starts_with('#')).then_some((index + 1, line))
        },
    )
}
