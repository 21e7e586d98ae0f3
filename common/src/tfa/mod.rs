//! priv/tfa.cfg: the users' second factors, for two-factor authentication (2FA, MFA).
//!
//! Every edit of the file is made here. A login first claims a used TOTP code in a record of its
//! own (auth/src/second_factor); `TfaEntry::raise_last_count` then stores it in this file.

mod edit;
mod entry;
mod legacy;
pub(crate) mod realm;
mod recovery;
mod totp;

use std::borrow::{Borrow, Cow};
use std::collections::BTreeMap;

pub use entry::{FACTOR_KINDS, Factors, TfaEntry, TotpFactor};
use foldhash::HashMap;
use realm::RealmTfa;
pub use recovery::Recovery;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value};
pub use totp::{Totp, TotpAlgorithm};

#[doc(hidden)]
pub use crate::compat::tfa::*;
use crate::names::UserId;
use crate::problem::Problem;
use crate::secret::Secret;
use crate::user_cfg::{self, User};

/// What only pveauth's other crates need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use super::edit::{CachedTfaCfg, Edits, NewFactor, RECOVERY, change_entry};
}

/// The file's path in the store.
pub const FILE: &str = "priv/tfa.cfg";

/// The fix for a file that cannot be parsed.
const RESTORE_FIX: &str =
    "repair it or restore it from a backup; until then its users cannot log in";

/// The parsed tfa.cfg, split by user. A user's own entry is parsed when it is asked for.
pub struct TfaCfg<'a> {
    text: &'a str,
    form: FileForm<'a>,
}

enum FileForm<'a> {
    /// A file that is missing or blank, or JSON without `users` that Proxmox cannot have written.
    Empty,
    /// The current form.
    Json(HashMap<UserKey<'a>, &'a RawValue>),
    /// The legacy form, with one line for each user.
    Lines(BTreeMap<&'a str, legacy::LegacyLine<'a>>),
}

#[derive(Deserialize)]
struct Document<'a> {
    #[serde(borrow)]
    users: Option<HashMap<UserKey<'a>, &'a RawValue>>,
}

/// A user's ID, which is copied only if it has an escape in it.
#[derive(Deserialize, PartialEq, Eq, Hash)]
struct UserKey<'a>(#[serde(borrow)] Cow<'a, str>);

impl Borrow<str> for UserKey<'_> {
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// The problem for invalid JSON. serde's own message is not used, since it may quote the file's
/// secrets.
fn unreadable(error: &serde_json::Error) -> Problem {
    let what =
        if error.is_eof() { "the JSON ends too early" } else { "not the JSON that Proxmox writes" };
    Problem::new(FILE, format!("{what} (column {})", error.column()), RESTORE_FIX).at(error.line())
}

/// Whether the file has only the keys for U2F and WebAuthn. Proxmox leaves `users` out once the
/// last factor is deleted, but any other key may be `users` misspelt.
fn has_only_settings(text: &str) -> bool {
    serde_json::from_str::<Map<String, Value>>(text)
        .is_ok_and(|document| document.keys().all(|key| key == "u2f" || key == "webauthn"))
}

impl<'a> TfaCfg<'a> {
    /// Parses the file, in the JSON form or in the legacy one.
    pub fn parse(text: &'a str) -> Result<Self, Problem> {
        let form = match text.trim_ascii_start().bytes().next() {
            None => FileForm::Empty,
            Some(b'{') => {
                let document: Document<'a> =
                    serde_json::from_str(text).map_err(|error| unreadable(&error))?;
                match document.users {
                    Some(users) => FileForm::Json(users),
                    None if has_only_settings(text) => FileForm::Json(HashMap::default()),
                    None => FileForm::Empty,
                }
            }
            Some(_) => FileForm::Lines(legacy::lines(text)?),
        };
        Ok(Self { text, form })
    }

    /// Whether the file has the legacy form, with one line for each user.
    pub fn is_line_based(&self) -> bool {
        matches!(self.form, FileForm::Lines(_))
    }

    /// Whether a lock-out can be written to this file. The legacy form has no field for one.
    /// Writing one to a missing or blank file would hide that the file was lost, and let everyone
    /// else in with only the password.
    pub fn can_store_lock_outs(&self) -> bool {
        matches!(self.form, FileForm::Json(_))
    }

    /// The IDs that have an entry, sorted.
    pub fn users(&self) -> Vec<&str> {
        match &self.form {
            FileForm::Empty => Vec::new(),
            FileForm::Json(users) => {
                let mut ids: Vec<&str> = users.keys().map(UserKey::borrow).collect();
                ids.sort_unstable();
                ids
            }
            FileForm::Lines(lines) => lines.keys().copied().collect(),
        }
    }

    /// A user's JSON entry. The legacy form has none.
    pub fn entry(&self, id: &UserId) -> Result<Option<TfaEntry>, Problem> {
        let Some(raw) = self.raw_entry(id) else { return Ok(None) };
        serde_json::from_str(raw)
            .map(|fields| Some(TfaEntry(fields)))
            .map_err(|_| self.damaged(id, "is not a JSON object"))
    }

    /// All of a user's enabled factors, including keys in user.cfg where the realm uses those.
    pub fn factors(
        &self,
        id: &UserId,
        user: &User,
        realm: Option<&RealmTfa>,
    ) -> Result<Factors, Problem> {
        let mut factors = match &self.form {
            FileForm::Empty if user.points_to_tfa_cfg() => {
                let what =
                    format!("it has no users, though user.cfg says that {id} has a second factor");
                return Err(Problem::new(
                    FILE,
                    what,
                    "restore it, or clear the 'x' in that user's line of user.cfg",
                ));
            }
            FileForm::Lines(lines) => lines
                .get(id.as_str())
                .map(legacy::LegacyLine::factors)
                .transpose()?
                .unwrap_or_default(),
            FileForm::Empty | FileForm::Json(_) => self
                .entry(id)?
                .unwrap_or_default()
                .factors()
                .map_err(|what| self.damaged(id, what))?,
        };
        if let Some(realm) = realm.filter(|_| !user.points_to_tfa_cfg()) {
            legacy::add_user_cfg_keys(&mut factors, &user.keys, realm).ok_or_else(|| {
                let what =
                    format!("{id} has a key that is not valid for tfa type {}", realm.type_name());
                Problem::new(user_cfg::FILE, what, "correct or remove it in that user's KEYS field")
            })?;
        }
        Ok(factors)
    }

    /// The file with a user's entry replaced, added or, with `None`, removed.
    pub fn with_entry(&self, id: &UserId, entry: Option<&TfaEntry>) -> Result<Secret, Problem> {
        if let FileForm::Lines(_) = self.form {
            let fix = "change any second factor in Proxmox once, which converts the file";
            let error = Problem::new(FILE, "the file has the older, line-based form", fix);
            return legacy::without_user(self.text, id).filter(|_| entry.is_none()).ok_or(error);
        }
        let entry = entry.map(|entry| Value::Object(entry.0.clone()));
        if let Some((old, new)) = self.raw_entry(id).zip(entry.as_ref()) {
            let (start, new) = (self.offset_of(old), Secret::from(new.to_string()));
            let text = self.text.as_bytes();
            return Ok([&text[..start], &new, &text[start + old.len()..]].concat().into());
        }
        let source = if self.text.trim_ascii().is_empty() { "{}" } else { self.text };
        let mut document: Map<String, Value> =
            serde_json::from_str(source).map_err(|error| unreadable(&error))?;
        let slot = document.entry("users").or_insert(Value::Null);
        let mut users = if let Value::Object(users) = slot.take() { users } else { Map::new() };
        match entry {
            Some(entry) => users.insert(id.as_str().into(), entry),
            None => users.shift_remove(id.as_str()),
        };
        *slot = Value::Object(users);
        Ok(Value::Object(document).to_string().into())
    }

    fn raw_entry(&self, id: &UserId) -> Option<&'a str> {
        match &self.form {
            FileForm::Json(users) => users.get(id.as_str()).map(|raw| raw.get()),
            FileForm::Empty | FileForm::Lines(_) => None,
        }
    }

    /// The offset of `part`, which must be a slice of the file's text.
    fn offset_of(&self, part: &str) -> usize {
        part.as_ptr().addr() - self.text.as_ptr().addr()
    }

    fn damaged(&self, id: &UserId, what: &str) -> Problem {
        let offset = self.raw_entry(id).map_or(0, |raw| self.offset_of(raw));
        let fix = "repair it, or delete that user's factors and enrol them again";
        Problem::new(FILE, format!("the entry of {id} {what}"), fix)
            .at(crate::text::line_at(self.text.as_bytes(), offset))
    }
}
