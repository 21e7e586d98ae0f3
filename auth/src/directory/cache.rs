//! This node's cache about users of LDAP and Active Directory realms.
//!
//! The files are in /var/lib/pveauth/directory, are named `USER.EXTENSION`, and only root can read
//! them. A record is one line of JSON, and a marker is an empty file.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use pveauth_common::names::UserId;
use pveauth_common::state_dir::StateDir;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Host;

const DIRECTORY: &str = "directory";
const LOCK: &str = "lock";

/// The lock is held for one small write.
const LOCK_TIMEOUT: Duration = Duration::from_secs(5);

const VERSION: u32 = 1;

/// A recent event. Its time is that of an empty file, which need not survive a crash.
#[derive(Clone, Copy)]
pub(super) enum CacheMarker {
    /// Active Directory accepted the user's password.
    Bound,
    /// A login timed out on the directory, and no server sent anything.
    NoResponse,
    /// A login timed out on the directory after a server had begun to respond.
    PartialResponse,
}

impl CacheMarker {
    fn extension(self) -> &'static str {
        match self {
            Self::Bound => "bound",
            Self::NoResponse => "silence",
            Self::PartialResponse => "stall",
        }
    }

    fn seconds(self) -> u64 {
        match self {
            Self::Bound => 60,
            // Long enough for the three or more status checks of one login by key.
            Self::NoResponse | Self::PartialResponse => 15,
        }
    }
}

/// Whether `then` is less than `seconds` ago. A time in the future is not: the clock has been set
/// back by an unknown amount.
pub(super) fn is_within(seconds: u64, then: u64, now: u64) -> bool {
    now.checked_sub(then).is_some_and(|age| age < seconds)
}

/// The cached files of one user.
pub(super) struct UserCache<'a> {
    pub host: &'a Host,
    pub user: &'a UserId,
}

impl UserCache<'_> {
    /// Every user who has a file in the cache.
    pub(super) fn users(host: &Host) -> io::Result<Vec<UserId>> {
        let files = match host.state_dir.join(DIRECTORY).read_dir() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            files => files?,
        };
        let mut users = Vec::new();
        for file in files {
            let name = file?.file_name();
            let user = name.to_str().and_then(|name| name.rsplit_once('.'));
            users.extend(user.and_then(|(user, _)| UserId::parse(user)));
        }
        users.sort();
        users.dedup();
        Ok(users)
    }

    pub(super) fn read<T: CacheRecord>(&self) -> io::Result<Option<T>> {
        if !self.has(T::ENDING)? {
            return Ok(None);
        }
        let damaged = || {
            let fix = "it is damaged, or a newer pveauth wrote it; delete it";
            io::Error::other(format!("{}: {fix}", self.path(T::ENDING).display()))
        };
        let content = self.open()?.read(&self.name(T::ENDING))?;
        content.map(|content| T::parse(&content).ok_or_else(damaged)).transpose()
    }

    pub(super) fn write<T: CacheRecord>(&self, record: &T) -> io::Result<()> {
        let dir = self.open()?;
        let _lock = dir.lock(LOCK, LOCK_TIMEOUT)?;
        dir.replace(&self.name(T::ENDING), record.to_text()?.as_bytes(), 0o600)
    }

    /// Changes a record, if there is one, with no other writer in between. Returns it as changed.
    pub(super) fn change<T: CacheRecord>(
        &self,
        change: impl FnOnce(&mut T),
    ) -> io::Result<Option<T>> {
        let dir = self.open()?;
        let _lock = dir.lock(LOCK, LOCK_TIMEOUT)?;
        let Some(mut record) = self.read::<T>()? else { return Ok(None) };
        change(&mut record);
        dir.replace(&self.name(T::ENDING), record.to_text()?.as_bytes(), 0o600)?;
        Ok(Some(record))
    }

    pub(super) fn remove<T: CacheRecord>(&self) -> io::Result<()> {
        if !self.has(T::ENDING)? {
            return Ok(());
        }
        let dir = self.open()?;
        // Without the lock, a change that is in progress would bring the file back.
        let _lock = dir.lock(LOCK, LOCK_TIMEOUT)?;
        dir.remove(&self.name(T::ENDING))
    }

    pub(super) fn has_marker(&self, marker: CacheMarker) -> bool {
        let marked_at = || {
            self.has(marker.extension()).ok().filter(|has| *has)?;
            let file = self.open().ok()?.open(&self.name(marker.extension())).ok()??;
            file.metadata().ok()?.modified().ok()?.duration_since(UNIX_EPOCH).ok()
        };
        marked_at().is_some_and(|then| is_within(marker.seconds(), then.as_secs(), self.host.now()))
    }

    pub(super) fn set_marker(&self, marker: CacheMarker) -> io::Result<()> {
        let file = self.open()?.lock(&self.name(marker.extension()), LOCK_TIMEOUT)?;
        file.set_modified(UNIX_EPOCH + Duration::from_secs(self.host.now()))
    }

    pub(super) fn remove_markers(&self, markers: &[CacheMarker]) -> io::Result<()> {
        for extension in markers.iter().map(|marker| marker.extension()) {
            if self.has(extension)? {
                self.open()?.remove(&self.name(extension))?;
            }
        }
        Ok(())
    }

    /// Whether the file exists. Most do not, and this test is cheap and creates no directory.
    fn has(&self, extension: &str) -> io::Result<bool> {
        match self.path(extension).symlink_metadata() {
            Ok(_) => Ok(true),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            Err(error) => {
                Err(io::Error::other(format!("{}: {error}", self.path(extension).display())))
            }
        }
    }

    fn open(&self) -> io::Result<StateDir> {
        StateDir::create(&self.host.state_dir, 0o755)?.child(DIRECTORY, 0o700)
    }

    fn name(&self, extension: &str) -> String {
        format!("{}.{extension}", self.user.as_str())
    }

    fn path(&self, extension: &str) -> PathBuf {
        self.host.state_dir.join(DIRECTORY).join(self.name(extension))
    }
}

/// A kind of record in the cache, stored as one line of JSON with a version.
pub trait CacheRecord: Serialize + DeserializeOwned {
    /// The file name's extension.
    const ENDING: &str;

    /// Parses a file. Returns `None` if it is damaged or has another version.
    fn parse(file: &[u8]) -> Option<Self> {
        let (version, record): (u32, Self) = serde_json::from_slice(file).ok()?;
        (version == VERSION).then_some(record)
    }

    /// The file's content.
    fn to_text(&self) -> serde_json::Result<String> {
        Ok(serde_json::to_string(&(VERSION, self))? + "\n")
    }
}

/// The account status that the directory last gave.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CachedStatus {
    /// The Unix time of the search.
    pub at: u64,
    /// A digest of the realm's settings at that time.
    pub asked_with: String,
    /// The user's UID at that time, if the SSH keys may be used during an outage.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uid: Option<u32>,
    /// What the search found.
    pub found: EntryStatus,
}

impl CachedStatus {
    pub(super) fn has_same_content(&self, other: &Self) -> bool {
        (&self.asked_with, self.uid, &self.found) == (&other.asked_with, other.uid, &other.found)
    }
}

/// What a user's entry in the directory says.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EntryStatus {
    /// Whether the account exists, is enabled, and expires.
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
    /// The usable keys in `ssh_key_attribute`, each as a line of authorized_keys.
    pub ssh_keys: Vec<String>,
    /// The number of values of `ssh_key_attribute` that were skipped.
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

/// The state of an entry, independent of the current time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EntryState {
    /// The directory has no entry for the user.
    Gone,
    /// The account is disabled.
    Disabled,
    /// The account is enabled and never expires.
    Active,
    /// The account expires at this Unix time. The time is stored, so that the account also expires
    /// while the directory is down.
    ActiveUntil(u64),
}

/// A hash of the last password that the directory accepted. The record's version determines the
/// hash function.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CachedPassword {
    /// The Unix time at which it was accepted.
    pub at: u64,
    /// A digest of the realm settings that determine which entry a name means.
    pub realm: String,
    /// The user's UID at that time. Version 0.2.0 did not record it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uid: Option<u32>,
    /// The random salt.
    pub salt: [u8; 16],
    /// The Argon2id hash.
    pub hash: [u8; 32],
    /// The number of wrong passwords in a row since then.
    pub wrong_tries: u32,
}

impl CacheRecord for CachedStatus {
    const ENDING: &str = "answer";
}

impl CacheRecord for CachedPassword {
    const ENDING: &str = "password";
}
