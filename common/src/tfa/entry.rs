//! One user's part of tfa.cfg, and the factors that a login may ask for.

use serde_json::{Map, Value, json};
use zeroize::Zeroize;

use super::recovery::Recovery;
use super::totp::Totp;

/// A user's enabled factors, from wherever they are kept.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Factors {
    /// The TOTP keys.
    pub totp: Vec<TotpFactor>,
    /// The public IDs of the YubiKeys.
    pub yubico: Vec<String>,
    /// The recovery keys.
    pub recovery: Option<Recovery>,
    /// The types of factor that cannot be used on a terminal, such as `webauthn`.
    pub unsupported: Vec<String>,
    /// Whether TOTP is locked after too many wrong codes.
    pub totp_locked: bool,
    /// The Unix time until which all second factors are locked.
    pub locked_until: Option<u64>,
}

/// One TOTP key of a user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TotpFactor {
    /// The key and its parameters.
    pub totp: Totp,
    /// The last time step whose code was used, or 0.
    pub last_count: u64,
    /// Its position in the user's `totp` list. The legacy forms have none, and cannot store a
    /// count.
    pub position: Option<usize>,
}

impl Factors {
    /// Whether the user has no enabled factor.
    pub fn is_empty(&self) -> bool {
        self.totp.is_empty()
            && self.yubico.is_empty()
            && self.recovery.is_none()
            && self.unsupported.is_empty()
    }
}

/// The fields that hold a list of factors.
pub const FACTOR_KINDS: [&str; 4] = ["totp", "yubico", "webauthn", "u2f"];

const TOTP_LOCKED: &str = "totp-locked";
const LOCKED_UNTIL: &str = "tfa-locked-until";
const LAST_COUNT: &str = "last-count";

/// One user's entry in tfa.cfg. It is kept as JSON, so that unknown fields survive an edit, and is
/// wiped when dropped.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct TfaEntry(pub Map<String, Value>);

type Result<T> = std::result::Result<T, &'static str>;

impl TfaEntry {
    /// The enabled factors, or what is wrong with the entry.
    pub fn factors(&self) -> Result<Factors> {
        let mut factors = Factors::default();
        let mut unknown_lists = Vec::new();
        for (field, value) in &self.0 {
            match field.as_str() {
                "recovery" | LOCKED_UNTIL if value.is_null() => {}
                "totp" => {
                    factors.totp =
                        enabled(value)?.into_iter().map(totp_factor).collect::<Result<_>>()?
                }
                "yubico" => {
                    factors.yubico =
                        enabled(value)?.into_iter().map(public_id).collect::<Result<_>>()?
                }
                "webauthn" | "u2f" if enabled(value)?.is_empty() => {}
                "webauthn" | "u2f" => factors.unsupported.push(field.clone()),
                "recovery" => {
                    factors.recovery =
                        Some(Recovery::from_json(value).ok_or("has damaged recovery keys")?)
                }
                TOTP_LOCKED => {
                    factors.totp_locked = value.as_bool().ok_or("has a damaged totp-locked")?
                }
                LOCKED_UNTIL => {
                    factors.locked_until =
                        Some(count(value).ok_or("has a damaged tfa-locked-until")?)
                }
                _ if may_be_factors(value) => unknown_lists.push(field.clone()),
                _ => {}
            }
        }
        // A type of factor from a newer Proxmox must not let its user in with only the password.
        if factors.is_empty() {
            factors.unsupported = unknown_lists;
        }
        Ok(factors)
    }

    /// Stores the step whose code was used, for the TOTP entry at `position`.
    pub fn set_last_count(&mut self, position: usize, step: u64) -> Option<()> {
        let entry = self.0.get_mut("totp")?.get_mut(position)?.get_mut("entry")?;
        if entry.is_string() {
            *entry = json!({ "totp": entry.take() });
        }
        entry.as_object_mut()?.insert(LAST_COUNT.into(), step.into());
        Some(())
    }

    /// Marks the recovery key at `position` as used. Gives `None` if there is no such position.
    pub fn mark_recovery_key_used(&mut self, position: usize) -> Option<()> {
        *self.0.get_mut("recovery")?.get_mut("entries")?.get_mut(position)? = Value::Null;
        Some(())
    }

    /// Locks or unlocks the user's TOTP keys.
    pub fn set_totp_locked(&mut self, locked: bool) {
        self.set(TOTP_LOCKED, locked.then_some(Value::Bool(true)));
    }

    /// Locks all second factors until this Unix time, or with `None` unlocks them.
    pub fn set_locked_until(&mut self, time: Option<u64>) {
        self.set(LOCKED_UNTIL, time.map(Value::from));
    }

    fn set(&mut self, field: &str, value: Option<Value>) {
        match value {
            Some(value) => self.0.insert(field.into(), value),
            None => self.0.shift_remove(field),
        };
    }
}

impl Drop for TfaEntry {
    fn drop(&mut self) {
        self.0.values_mut().for_each(wipe_strings);
    }
}

fn wipe_strings(value: &mut Value) {
    match value {
        Value::String(text) => text.zeroize(),
        Value::Array(items) => items.iter_mut().for_each(wipe_strings),
        Value::Object(fields) => fields.values_mut().for_each(wipe_strings),
        Value::Null | Value::Bool(_) | Value::Number(_) => {}
    }
}

fn may_be_factors(value: &Value) -> bool {
    let is_factor =
        |item: &Value| item.is_object() && item.get("enable") != Some(&Value::Bool(false));
    value.as_array().is_some_and(|items| items.iter().any(is_factor))
        || value.get("entries").is_some()
}

/// The position and the `entry` field of each enabled factor in a list.
fn enabled(list: &Value) -> Result<Vec<(usize, &Value)>> {
    let mut entries = Vec::new();
    for (position, factor) in
        list.as_array().ok_or("has factors that are not in a list")?.iter().enumerate()
    {
        if factor
            .get("enable")
            .map_or(Some(true), Value::as_bool)
            .ok_or("has a damaged 'enable'")?
        {
            entries.push((position, factor.get("entry").ok_or("has a factor without its key")?));
        }
    }
    Ok(entries)
}

pub(super) fn totp_factor((position, entry): (usize, &Value)) -> Result<TotpFactor> {
    let uri = entry.get("totp").unwrap_or(entry).as_str();
    Ok(TotpFactor {
        totp: uri
            .and_then(Totp::from_uri)
            .ok_or("has a TOTP key that is not a valid otpauth URI")?,
        last_count: entry
            .get(LAST_COUNT)
            .map_or(Some(0), count)
            .ok_or("has a damaged last-count")?,
        position: Some(position),
    })
}

fn public_id((_, entry): (usize, &Value)) -> Result<String> {
    entry.as_str().map(str::to_owned).ok_or("has a damaged Yubico ID")
}

/// Reads a count or a time. Proxmox's numbers are signed, and it writes the lowest one for "never".
fn count(value: &Value) -> Option<u64> {
    value.as_i64().map(|number| u64::try_from(number).unwrap_or(0))
}
