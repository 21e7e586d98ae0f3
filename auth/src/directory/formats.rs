//! The files in which a node remembers a directory's user. Each is one line of JSON.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;

pub trait CacheRecord: Serialize + DeserializeOwned {
    /// The file is named after the user, with a dot and this.
    const ENDING: &str;

    /// `None` if it is damaged, or of another version.
    fn parse(file: &[u8]) -> Option<Self> {
        let (version, record): (u32, Self) = serde_json::from_slice(file).ok()?;
        (version == VERSION).then_some(record)
    }

    fn to_text(&self) -> serde_json::Result<String> {
        Ok(serde_json::to_string(&(VERSION, self))? + "\n")
    }
}

/// The directory's last answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CachedStatus {
    pub at: u64,
    /// A digest of the realm's settings at that time.
    pub asked_with: String,
    /// The user's UID at that time, if the keys may have to stand in for the directory.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uid: Option<u32>,
    pub found: EntryStatus,
}

impl CachedStatus {
    pub(super) fn says_the_same(&self, other: &Self) -> bool {
        (&self.asked_with, self.uid, &self.found) == (&other.asked_with, other.uid, &other.found)
    }
}

/// What the directory showed of a user.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EntryStatus {
    pub standing: EntryState,
    /// The Unix time before which the account is not valid, or 0.
    #[serde(default)]
    pub valid_from: u64,
    /// Whether the entry fails the realm's `access_filter`.
    #[serde(default)]
    pub is_filtered_out: bool,
    /// Whether the server left out the expiry, as Active Directory's global catalog does.
    #[serde(default)]
    pub hides_expiry: bool,
    /// The DNs of the first entries that match.
    pub entries: Vec<String>,
    pub ssh_keys: Vec<String>,
    /// How many values of `ssh_key_attribute` were passed over.
    pub other_values: usize,
}

impl EntryStatus {
    /// Whether a refused bind gave the status. A search also gives the entry's DN.
    pub(super) fn is_from_a_bind(&self) -> bool {
        self.entries.is_empty() && self.standing != EntryState::Gone
    }
}

impl From<EntryState> for EntryStatus {
    fn from(standing: EntryState) -> Self {
        Self {
            standing,
            valid_from: 0,
            is_filtered_out: false,
            hides_expiry: false,
            entries: Vec::new(),
            ssh_keys: Vec::new(),
            other_values: 0,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EntryState {
    Gone,
    Disabled,
    Active,
    /// So that an account expires on time while the directory is down.
    ActiveUntil(u64),
}

/// The last password that the directory accepted. The version fixes how it is hashed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CachedPassword {
    pub at: u64,
    /// A digest of those of the realm's settings that say whom a name means.
    pub realm: String,
    /// The user's UID at that time. Version 0.2.0 did not record it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uid: Option<u32>,
    pub salt: [u8; 16],
    pub hash: [u8; 32],
    pub wrong_tries: u32,
}

impl CacheRecord for CachedStatus {
    const ENDING: &str = "answer";
}

impl CacheRecord for CachedPassword {
    const ENDING: &str = "password";
}
