//! What only pveauth's other crates need of tfa.cfg: marking keys as used, many in one write.
//!
//! A key is found by its fingerprint and never by its position, since it may have been replaced or
//! deleted after its code was used.

use serde_json::Value;

use super::entry::{Entry, totp_factor};
use super::{Recovery, TfaCfg};
use crate::names::UserId;
use crate::secret::Secret;

#[doc(hidden)]
impl Entry {
    /// Raises `last-count` to `step` in each of the user's TOTP factors that has this key, enabled
    /// or not. Returns whether there is one.
    pub fn raise_last_count(&mut self, user: &UserId, fingerprint: &str, step: u64) -> bool {
        let listed = self.0.get("totp").and_then(Value::as_array).into_iter().flatten().enumerate();
        let with_the_key: Vec<(usize, u64)> = listed
            .filter_map(|(position, factor)| {
                let factor = totp_factor((position, factor.get("entry")?)).ok()?;
                let has_the_key = factor.totp.fingerprint(user)? == fingerprint;
                has_the_key.then_some((position, factor.last_count))
            })
            .collect();
        for (position, _) in with_the_key.iter().filter(|(_, last_count)| *last_count < step) {
            self.set_last_count(*position, step);
        }
        !with_the_key.is_empty()
    }

    /// Marks the recovery key with this fingerprint as used. Returns whether it was unused.
    pub fn spend_recovery_key_by_fingerprint(&mut self, fingerprint: &str) -> bool {
        let keys = self.0.get("recovery").and_then(Recovery::from_json);
        let position = keys.and_then(|keys| keys.position_of_fingerprint(fingerprint));
        position.and_then(|position| self.spend_recovery_key(position)).is_some()
    }
}

/// Changes to several users' entries. It adds no user, and keeps every other byte of the file.
pub struct Edits<'a> {
    file: &'a TfaCfg<'a>,
    /// Each old entry, as a part of the file's text, and the new one.
    replacements: Vec<(&'a str, Secret)>,
    length: usize,
    max_length: usize,
}

impl<'a> Edits<'a> {
    /// No change will make the file grow past `max_length`.
    pub fn new(file: &'a TfaCfg<'a>, max_length: usize) -> Self {
        Self { file, replacements: Vec::new(), length: file.text.len(), max_length }
    }

    /// Returns false if the user has no entry, has a new one already, or if this one does not fit.
    pub fn replace(&mut self, user: &UserId, entry: &Entry) -> bool {
        let Some(old) = self.file.raw_entry(user) else { return false };
        let Ok(new) = serde_json::to_vec(&entry.0).map(Secret::from) else { return false };
        if self.replacements.iter().any(|(other, _)| std::ptr::eq(*other, old)) {
            return false;
        }
        let length = self.length - old.len() + new.len();
        if length > self.max_length.max(self.length) {
            return false;
        }
        self.length = length;
        self.replacements.push((old, new));
        true
    }

    /// The new file. `None` if nothing was replaced.
    pub fn into_content(mut self) -> Option<Secret> {
        if self.replacements.is_empty() {
            return None;
        }
        self.replacements.sort_unstable_by_key(|(old, _)| self.file.offset_of(old));
        // Sized at once, since growing would leave copies of the keys behind.
        let mut content = Vec::with_capacity(self.length);
        let (text, mut copied) = (self.file.text.as_bytes(), 0);
        for (old, new) in &self.replacements {
            let start = self.file.offset_of(old);
            content.extend_from_slice(&text[copied..start]);
            content.extend_from_slice(new);
            copied = start + old.len();
        }
        content.extend_from_slice(&text[copied..]);
        Some(content.into())
    }
}
