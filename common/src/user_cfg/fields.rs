//! Reads and replaces single fields in a line of user.cfg. The kind of line is field 0.

use std::borrow::Cow;

use crate::lines::Line;
use crate::text::escape_invalid_utf8;

impl Line {
    /// The field as the parser sees it.
    pub(super) fn field(&self, index: usize) -> Cow<'_, str> {
        escape_invalid_utf8(self.raw_field(index).trim_ascii())
    }

    pub(super) fn is(&self, kind: &str) -> bool {
        self.field(0) == kind
    }

    pub(super) fn defines(&self, kind: &str, name: &str) -> bool {
        self.is(kind) && self.field(1) == name
    }

    pub(super) fn set_field(&mut self, index: usize, value: &[u8]) {
        if self.raw_field(index).trim_ascii() == value {
            return;
        }
        let mut fields: Vec<&[u8]> = self.body.split(|byte| *byte == b':').collect();
        // One more, so that a colon closes the field.
        fields.resize(fields.len().max(index + 2), b"");
        fields[index] = value;
        self.body = fields.join(&b':');
    }

    pub(super) fn has_item(&self, index: usize, wanted: impl Fn(&str) -> bool) -> bool {
        self.items(index).any(|item| wanted(&escape_invalid_utf8(item)))
    }

    /// Whether there was such an item in the list.
    pub(super) fn remove_items(&mut self, index: usize, unwanted: impl Fn(&str) -> bool) -> bool {
        let found = self.has_item(index, &unwanted);
        if found {
            let kept: Vec<&[u8]> =
                self.items(index).filter(|item| !unwanted(&escape_invalid_utf8(item))).collect();
            self.set_field(index, &kept.join(&b','));
        }
        found
    }

    /// A sorted list stays sorted.
    pub(super) fn add_item(&mut self, index: usize, new: &str) {
        if !self.has_item(index, |item| item == new) {
            let mut items: Vec<&[u8]> = self.items(index).collect();
            let at = items.iter().position(|item| *item > new.as_bytes()).unwrap_or(items.len());
            items.insert(at, new.as_bytes());
            self.set_field(index, &items.join(&b','));
        }
    }

    fn raw_field(&self, index: usize) -> &[u8] {
        self.body.split(|byte| *byte == b':').nth(index).unwrap_or_default()
    }

    fn items(&self, index: usize) -> impl Iterator<Item = &[u8]> {
        self.raw_field(index)
            .split(|byte| matches!(byte, b',' | b';') || byte.is_ascii_whitespace())
            .filter(|item| !item.is_empty())
    }
}
