//! priv/tfa.cfg: users' second factors.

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
const RESTORE_FIX: &str = "mend it or restore it from a backup; until then its users cannot log in";

/// The file, split by user. A user's own part is read when it is asked for.
pub struct TfaCfg<'a> {
    text: &'a str,
    form: Form<'a>,
}

enum Form<'a> {
    /// Missing, blank, or JSON without `users` that Proxmox cannot have written.
    Bare,
    Json(HashMap<Key<'a>, &'a RawValue>),
    Lines(BTreeMap<&'a str, legacy::Line<'a>>),
}

#[derive(Deserialize)]
struct Document<'a> {
    #[serde(borrow)]
    users: Option<HashMap<Key<'a>, &'a RawValue>>,
}

/// A user's ID, which is copied only if it has an escape in it.
#[derive(Deserialize, PartialEq, Eq, Hash)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl Borrow<str> for Key<'_> {
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// serde's own message may quote the file, which holds secrets.
fn unreadable(error: &serde_json::Error) -> Problem {
    let what =
        if error.is_eof() { "the JSON ends too early" } else { "not the JSON that Proxmox writes" };
    Problem::new(FILE, format!("{what} (column {})", error.column()), RESTORE_FIX).at(error.line())
}

/// Proxmox leaves `users` out once the last factor is deleted. Another key may be that one, misspelt.
fn has_only_settings(text: &str) -> bool {
    serde_json::from_str::<Map<String, Value>>(text)
        .is_ok_and(|document| document.keys().all(|key| key == "u2f" || key == "webauthn"))
}

impl<'a> TfaCfg<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Problem> {
        let form = match text.trim_ascii_start().bytes().next() {
            None => Form::Bare,
            Some(b'{') => {
                let document: Document<'a> =
                    serde_json::from_str(text).map_err(|error| unreadable(&error))?;
                match document.users {
                    Some(users) => Form::Json(users),
                    None if has_only_settings(text) => Form::Json(HashMap::default()),
                    None => Form::Bare,
                }
            }
            Some(_) => Form::Lines(legacy::lines(text)?),
        };
        Ok(Self { text, form })
    }

    /// Whether the file has the older form, one line a user.
    pub fn is_line_based(&self) -> bool {
        matches!(self.form, Form::Lines(_))
    }

    /// The older form has no room for a lock-out. And one that was written to a missing or blank file
    /// would hide that the file was lost, and leave everyone else with the password alone.
    pub fn can_store_lock_outs(&self) -> bool {
        matches!(self.form, Form::Json(_))
    }

    /// The IDs that have an entry, sorted.
    pub fn users(&self) -> Vec<&str> {
        match &self.form {
            Form::Bare => Vec::new(),
            Form::Json(users) => {
                let mut ids: Vec<&str> = users.keys().map(Key::borrow).collect();
                ids.sort_unstable();
                ids
            }
            Form::Lines(lines) => lines.keys().copied().collect(),
        }
    }

    /// A user's JSON entry. The line-based form has none.
    pub fn entry(&self, id: &UserId) -> Result<Option<TfaEntry>, Problem> {
        let Some(raw) = self.raw_entry(id) else { return Ok(None) };
        serde_json::from_str(raw)
            .map(|fields| Some(TfaEntry(fields)))
            .map_err(|_| self.damaged(id, "is no JSON object"))
    }

    /// All of a user's enabled factors, including keys in user.cfg where the realm uses those.
    pub fn factors(
        &self,
        id: &UserId,
        user: &User,
        realm: Option<&RealmTfa>,
    ) -> Result<Factors, Problem> {
        let mut factors = match &self.form {
            Form::Bare if user.points_to_tfa_cfg() => {
                let what =
                    format!("it has no users, though user.cfg says that {id} has a second factor");
                return Err(Problem::new(
                    FILE,
                    what,
                    "restore it, or clear the 'x' in that user's line of user.cfg",
                ));
            }
            Form::Lines(lines) => {
                lines.get(id.as_str()).map(legacy::Line::factors).transpose()?.unwrap_or_default()
            }
            Form::Bare | Form::Json(_) => self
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
        if let Form::Lines(_) = self.form {
            let cure = "change any second factor in Proxmox once, which converts the file";
            let refusal = Problem::new(FILE, "the file has the older, line-based form", cure);
            return legacy::without_user(self.text, id).filter(|_| entry.is_none()).ok_or(refusal);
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
            Form::Json(users) => users.get(id.as_str()).map(|raw| raw.get()),
            Form::Bare | Form::Lines(_) => None,
        }
    }

    /// `part` must be a part of the file's text.
    fn offset_of(&self, part: &str) -> usize {
        part.as_ptr().addr() - self.text.as_ptr().addr()
    }

    fn damaged(&self, id: &UserId, what: &str) -> Problem {
        let offset = self.raw_entry(id).map_or(0, |raw| self.offset_of(raw));
        let cure = "mend it, or delete that user's factors and enrol them again";
        Problem::new(FILE, format!("the entry of {id} {what}"), cure)
            .at(crate::text::line_at(self.text.as_bytes(), offset))
    }
}
