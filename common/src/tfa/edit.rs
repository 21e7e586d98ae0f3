//! The edits of tfa.cfg that pveauth's other crates make: enrolling and deleting factors, and
//! marking codes as used. This module may change in any release.
//!
//! A used key is found by its fingerprint and never by its position, since it may have been replaced or
//! deleted after its code was used.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use data_encoding::HEXLOWER;
use serde_json::{Value, json};

use super::entry::{FACTOR_KINDS, TfaEntry, totp_factor};
use super::{FILE, Recovery, TfaCfg};
use crate::names::UserId;
use crate::problem::Problem;
use crate::secret::Secret;
use crate::store::{Lock, Store, StoreError};
use crate::text::Text;
use crate::user_cfg::{User, UserCfg};

/// The field that holds a user's one set of recovery keys. It is also the ID of that factor.
pub const RECOVERY: &str = "recovery";

/// How often a login retries when Proxmox writes the file without the lock, and after what pause.
const RETRIES: usize = 8;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// The key of a factor that is being enrolled.
#[derive(Clone, Copy)]
pub enum NewFactor<'a> {
    /// A TOTP key.
    Totp {
        /// The otpauth URI.
        uri: &'a str,
        /// The time step of the code that confirmed the key. That code cannot be used to log in.
        used_step: u64,
    },
    /// A YubiKey.
    Yubico {
        /// The first 12 letters of its OTPs.
        public_id: &'a str,
    },
}

#[doc(hidden)]
impl TfaEntry {
    /// Adds a factor with a random ID. Without a description, its type is used as one.
    pub fn add_factor(
        &mut self,
        factor: NewFactor<'_>,
        description: Option<&str>,
        now: u64,
    ) -> io::Result<()> {
        let (kind, key) = match factor {
            NewFactor::Totp { uri, used_step } => {
                ("totp", json!({ "totp": uri, "last-count": used_step }))
            }
            NewFactor::Yubico { public_id } => ("yubico", public_id.into()),
        };
        let factor = json!({
            "id": random_uuid()?,
            "description": description.unwrap_or(kind),
            "created": now,
            "entry": key,
        });
        let list = self.0.entry(kind).or_insert(json!([])).as_array_mut();
        list.ok_or(io::Error::other("the user's entry in tfa.cfg is damaged"))?.push(factor);
        Ok(())
    }

    /// Stores a set from [`Recovery::generate`]. Returns false, and changes nothing, if the user
    /// has recovery keys already.
    pub fn add_recovery_keys(&mut self, keys: Value) -> bool {
        let has_none = self.0.get(RECOVERY).is_none_or(Value::is_null);
        if has_none {
            self.0.insert(RECOVERY.into(), keys);
        }
        has_none
    }

    /// Removes the factor with this ID. Returns whether there was one.
    pub fn remove_factor(&mut self, id: &str) -> bool {
        let mut found = id == RECOVERY && self.0.shift_remove(RECOVERY).is_some();
        for kind in FACTOR_KINDS {
            if let Some(Value::Array(factors)) = self.0.get_mut(kind) {
                let before = factors.len();
                factors.retain(|other| other["id"] != id);
                found |= factors.len() < before;
                if factors.is_empty() {
                    self.0.shift_remove(kind);
                }
            }
        }
        found
    }

    /// Whether the entry holds a factor, even a disabled one or one of an unknown kind.
    pub fn has_any_factor(&self) -> bool {
        self.0.values().any(|value| value.is_array() || value.is_object())
    }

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
    pub fn mark_recovery_key_used_by_fingerprint(&mut self, fingerprint: &str) -> bool {
        let keys = self.0.get("recovery").and_then(Recovery::from_json);
        let position = keys.and_then(|keys| keys.position_of_fingerprint(fingerprint));
        position.and_then(|position| self.mark_recovery_key_used(position)).is_some()
    }
}

/// A version 4 UUID (RFC 9562), which is what Proxmox uses as a factor's ID.
fn random_uuid() -> io::Result<String> {
    let mut bytes = Vec::from(Secret::random(16)?);
    bytes[6] = (bytes[6] & 0x0F) | 0x40;
    bytes[8] = (bytes[8] & 0x3F) | 0x80;
    Ok([0..4, 4..6, 6..8, 8..10, 10..16].map(|part| HEXLOWER.encode(&bytes[part])).join("-"))
}

#[doc(hidden)]
impl TfaCfg<'_> {
    /// The entry to which a user's new factor is added. It is empty for the first factor.
    ///
    /// Fails if the entry is damaged, or if the file is lost while user.cfg says that another user
    /// has a factor. That user is denied now, and with a new file would need only the password.
    pub fn entry_for_enrolment(&self, id: &UserId, cfg: &UserCfg) -> Result<TfaEntry, Problem> {
        if self.users().is_empty() {
            for (other, user) in cfg.users.iter().filter(|(other, _)| *other != id) {
                self.factors(other, user, None)?;
            }
        }
        self.factors(id, &User::default(), None)?;
        Ok(self.entry(id)?.unwrap_or_default())
    }

    /// The file with a user's lock-outs removed. `None` if the user has none.
    pub fn with_user_unlocked(&self, id: &UserId) -> Result<Option<Secret>, Problem> {
        let Some(locked) = self.entry(id)? else { return Ok(None) };
        let mut entry = locked.clone();
        entry.set_totp_locked(false);
        entry.set_locked_until(None);
        (entry != locked).then(|| self.with_entry(id, Some(&entry))).transpose()
    }
}

type ParseResult<'a> = Result<TfaCfg<'a>, Problem>;

self_cell::self_cell!(
    /// tfa.cfg, parsed, together with its text, so that the store can cache it.
    pub struct CachedTfaCfg {
        owner: Arc<Text>,
        #[covariant]
        dependent: ParseResult,
    }
);

impl CachedTfaCfg {
    /// Reads the file. The service parses it again only when it has changed.
    pub fn read(store: &Store) -> Result<Arc<Self>, StoreError> {
        store.parsed(FILE, |text| Self::new(text, |text| TfaCfg::parse(text)))
    }

    /// The parsed file, or an error if it is damaged.
    pub fn file(&self, store: &Store) -> Result<&TfaCfg<'_>, StoreError> {
        self.borrow_dependent().as_ref().map_err(|problem| store.damaged(problem.clone()))
    }

    /// The text as it was read.
    pub fn text(&self) -> &str {
        self.borrow_owner()
    }
}

/// Replaces a user's entry in the store with the result of `change`, as a login does for a lock-out
/// or a recovery key. `lock` is that of tfa.cfg. Returns false if `change` gives `None`.
pub fn change_entry(
    store: &Store,
    lock: &Lock<'_>,
    user: &UserId,
    change: impl Fn(Option<TfaEntry>) -> Option<TfaEntry>,
) -> Result<bool, StoreError> {
    let damaged = |problem| store.damaged(problem);
    let mut retries = 0;
    loop {
        let tfa_cfg = CachedTfaCfg::read(store)?;
        let file = tfa_cfg.file(store)?;
        // A file that is lost must not be created again.
        let entry =
            change(file.entry(user).map_err(damaged)?).filter(|_| file.can_store_lock_outs());
        let Some(entry) = entry else { return Ok(false) };
        let content = file.with_entry(user, Some(&entry)).map_err(damaged)?;
        // A login waits for this write, so a stream of web logins must not delay it for ever.
        if retries == RETRIES {
            return lock.replace(FILE, &content).map(|()| true);
        }
        if lock.replace_if_unchanged(FILE, tfa_cfg.text(), &content)? {
            return Ok(true);
        }
        retries += 1;
        std::thread::sleep(RETRY_PAUSE);
    }
}

/// A batch of changes to several users' entries. It adds no user, and keeps every other byte of the
/// file.
pub struct Edits<'a> {
    file: &'a TfaCfg<'a>,
    /// Each old entry, as a part of the file's text, and the new one.
    replacements: Vec<(&'a str, Secret)>,
    length: usize,
    max_length: usize,
}

impl<'a> Edits<'a> {
    /// An empty batch. No change will make the file grow past `max_length`.
    pub fn new(file: &'a TfaCfg<'a>, max_length: usize) -> Self {
        Self { file, replacements: Vec::new(), length: file.text.len(), max_length }
    }

    /// Replaces a user's entry. Returns false if the user has none, has a new one already, or if
    /// this one does not fit.
    pub fn replace(&mut self, user: &UserId, entry: &TfaEntry) -> bool {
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

    /// The new file, or `None` if nothing was replaced.
    pub fn into_content(mut self) -> Option<Secret> {
        if self.replacements.is_empty() {
            return None;
        }
        self.replacements.sort_unstable_by_key(|(old, _)| self.file.offset_of(old));
        // The buffer is allocated once, since growing it would leave copies of the keys behind.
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
