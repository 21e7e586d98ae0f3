//! The rate limit on OpenID sign-ins. Any unauthenticated client can start one, so each realm has a
//! fixed number of slots on a node.
//!
//! A sign-in keeps its slot while it is open, and for at least a minute. That limits both how many
//! are open and how many start. After that minute a new sign-in may evict it, so that nobody blocks
//! others by leaving prompts open.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::path::Path;
use std::time::Duration;

use data_encoding::HEXLOWER;
use pveauth_common::protocol::RUN_DIR;
use pveauth_common::secret::Secret;
use pveauth_common::state_dir::StateDir;
use serde::{Deserialize, Serialize};

use super::replies::MAX_LIFETIME;
use crate::{Denial, Host};

const VERSION: u32 = 1;
const PER_SOURCE: usize = 10;
/// The number of slots for unknown sources, and again for local and known ones.
const PER_POOL: usize = 60;
const MIN_SLOT_SECONDS: u64 = 60;
const MAX_KNOWN_SOURCES: usize = 256;

/// One sign-in's slot. Dropping it marks the sign-in as closed.
pub(crate) struct RateLimitSlot<'a> {
    file: TableFile,
    host: &'a Host,
    source: Origin,
    id: String,
}

/// The file through which all of the node's logins share a [`RateLimitTable`].
struct TableFile {
    dir: StateDir,
    name: String,
    timeout: Duration,
}

impl<'a> RateLimitSlot<'a> {
    /// Takes a slot in the realm's table, or denies the sign-in if none is free.
    pub fn take(
        host: &'a Host,
        realm: &str,
        source: Origin,
        timeout: Duration,
    ) -> Result<Self, Denial> {
        let run = StateDir::create(Path::new(RUN_DIR), 0o700)?;
        let file =
            TableFile { dir: run.child("openid", 0o700)?, name: format!("{realm}.json"), timeout };
        let id = HEXLOWER.encode(&Secret::random(8)?);
        if !file.change(|table| table.take(&id, &source, host.now()))? {
            return Err(Denial::TooManySignIns);
        }
        Ok(Self { file, host, source, id })
    }

    /// Checks that no newer sign-in has taken this slot.
    pub fn check_not_evicted(&self) -> Result<(), Denial> {
        match self.file.read()?.holds(&self.id) {
            true => Ok(()),
            false => Err(Denial::SignIn("has expired, and made room for another")),
        }
    }

    /// Frees the slot, once a user has signed in.
    pub fn record_success(self) -> Result<(), Denial> {
        Ok(self
            .file
            .change(|table| table.record_success(&self.id, &self.source, self.host.now()))?)
    }
}

impl Drop for RateLimitSlot<'_> {
    fn drop(&mut self) {
        // If this fails, the slot can still be evicted after a minute.
        let _ = self.file.change(|table| table.close(&self.id));
    }
}

impl TableFile {
    /// Reads the table. It grants no access, so one that cannot be parsed is simply reset.
    fn read(&self) -> io::Result<RateLimitTable> {
        Ok(self
            .dir
            .read(&self.name)?
            .and_then(|bytes| RateLimitTable::parse(&bytes))
            .unwrap_or_default())
    }

    fn change<T>(&self, change: impl FnOnce(&mut RateLimitTable) -> T) -> io::Result<T> {
        let _lock = self.dir.lock("lock", self.timeout)?;
        let before = self.read()?;
        let mut table = before.clone();
        let result = change(&mut table);
        if table != before {
            self.dir.replace(&self.name, &table.to_bytes(), 0o600)?;
        }
        Ok(result)
    }
}

/// The source of a sign-in, as far as sources can be told apart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Remote(String),
    Local(String),
}

impl Origin {
    /// The source of a login with this `PAM_RHOST`, service and name.
    pub fn of(remote_host: Option<&str>, service: &str, user_name: &str) -> Self {
        let short = |text: &str| text.chars().take(100).collect::<String>();
        let Some(host) = remote_host.filter(|host| !host.is_empty()) else {
            // For sudo and the user socket the name is the caller's own. Elsewhere it is whatever
            // somebody typed.
            let caller =
                if matches!(service, "sudo" | "sudo-i" | "pveauth") { user_name } else { "" };
            return Self::Local(short(&format!("local {service} {caller}")));
        };
        Self::Remote(match host.parse::<IpAddr>().map(|address| address.to_canonical()) {
            // One machine has a whole /64 to choose from.
            Ok(IpAddr::V6(address)) => Ipv6Addr::from(address.to_bits() >> 64 << 64).to_string(),
            Ok(address) => address.to_string(),
            Err(_) => short(host),
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
struct SlotRecord {
    id: String,
    source: String,
    is_familiar: bool,
    since: u64,
    is_open: bool,
}

/// One realm's rate limit slots on this node.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct RateLimitTable {
    version: u32,
    taken: Vec<SlotRecord>,
    /// The known sources: those from which a user has signed in, each with the last time.
    familiar: BTreeMap<String, u64>,
}

impl Default for RateLimitTable {
    fn default() -> Self {
        Self { version: VERSION, taken: Vec::new(), familiar: BTreeMap::new() }
    }
}

impl RateLimitTable {
    /// Parses the file. Returns `None` if it is damaged or has another version.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice(bytes).ok().filter(|table: &Self| table.version == VERSION)
    }

    /// The file's content.
    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }

    /// Takes a slot, and returns false if none is free.
    fn take(&mut self, id: &str, source: &Origin, now: u64) -> bool {
        // The absolute difference, since the clock may be set back.
        let age = |slot: &SlotRecord| slot.since.abs_diff(now);
        self.taken.retain(|slot| {
            age(slot) < if slot.is_open { MAX_LIFETIME.as_secs() } else { MIN_SLOT_SECONDS }
        });
        let (source, is_familiar) = match source {
            Origin::Local(name) => (name.clone(), true),
            Origin::Remote(name) => (name.clone(), self.familiar.contains_key(name)),
        };
        let held_by = |source: &str| self.taken.iter().filter(|one| one.source == source).count();
        let is_at_its_limit = held_by(&source) >= PER_SOURCE;
        let competing = self.taken.iter().enumerate().filter(|(_, slot)| match is_at_its_limit {
            true => slot.source == source,
            false => slot.is_familiar == is_familiar,
        });
        if is_at_its_limit || competing.clone().count() >= PER_POOL {
            let evictable = competing.filter(|(_, slot)| age(slot) >= MIN_SLOT_SECONDS);
            let evicted =
                evictable.min_by_key(|(_, slot)| Reverse((held_by(&slot.source), age(slot))));
            let Some((position, _)) = evicted else { return false };
            self.taken.remove(position);
        }
        self.taken.push(SlotRecord {
            id: id.into(),
            source,
            is_familiar,
            since: now,
            is_open: true,
        });
        true
    }

    fn holds(&self, id: &str) -> bool {
        self.taken.iter().any(|slot| slot.id == id)
    }

    fn close(&mut self, id: &str) {
        self.taken.iter_mut().filter(|one| one.id == id).for_each(|one| one.is_open = false);
    }

    /// Frees the slot of a successful sign-in at once, and makes its source a known one.
    fn record_success(&mut self, id: &str, source: &Origin, now: u64) {
        self.taken.retain(|slot| slot.id != id);
        let Origin::Remote(name) = source else { return };
        self.familiar.insert(name.clone(), now);
        if self.familiar.len() > MAX_KNOWN_SOURCES {
            let oldest = self.familiar.iter().min_by_key(|(_, last)| **last);
            if let Some(name) = oldest.map(|(name, _)| name.clone()) {
                self.familiar.remove(&name);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn remote(address: &str) -> Origin {
        Origin::of(Some(address), "sshd", "sso@idp")
    }

    /// Returns how many of a hundred tries got a slot. Their IDs are `ADDRESS/TIME/NUMBER`.
    fn flood(table: &mut RateLimitTable, address: &str, now: u64) -> usize {
        let source = remote(address);
        (0..100).filter(|n| table.take(&format!("{address}/{now}/{n}"), &source, now)).count()
    }

    #[test]
    fn a_source_starts_ten_a_minute_whether_it_ends_them_or_leaves_them_open() {
        let mut table = RateLimitTable::default();
        assert_eq!(flood(&mut table, "192.0.2.1", 0), 10);
        (0..5).for_each(|n| table.close(&format!("192.0.2.1/0/{n}")));
        assert_eq!(flood(&mut table, "192.0.2.1", 59), 0);
        assert_eq!(flood(&mut table, "192.0.2.2", 59), 10);
        assert_eq!(flood(&mut table, "192.0.2.1", 60), 10);
        assert!(!table.holds("192.0.2.1/0/9") && table.holds("192.0.2.2/59/0"));
        assert_eq!(table.taken.len(), 20);
    }

    #[test]
    fn unknown_sources_block_neither_local_nor_known_ones_and_the_busiest_is_evicted() {
        let (mut table, office) = (RateLimitTable::default(), remote("198.51.100.1"));
        table.record_success("earlier", &office, 0);
        assert!(table.take("slow", &remote("198.51.100.2"), 0));
        let started = (0..20).map(|n| flood(&mut table, &format!("192.0.2.{n}"), 10));
        assert_eq!(started.sum::<usize>(), 59);
        assert!(!table.take("new", &remote("198.51.100.3"), 11));
        assert!(table.take("office", &office, 11));
        assert!(table.take("console", &Origin::of(None, "login", "sso@idp"), 11));
        assert!(table.take("new", &remote("198.51.100.3"), 70));
        assert!(table.holds("slow") && !table.holds("192.0.2.0/10/0"));
    }

    #[test]
    fn a_clock_that_is_set_back_frees_the_slots() {
        let mut table = RateLimitTable::default();
        assert_eq!([5000, 1000].map(|now| flood(&mut table, "192.0.2.1", now)), [10, 10]);
    }

    #[test]
    fn only_the_latest_sources_stay_known() {
        let mut table = RateLimitTable::default();
        (0..300).for_each(|n| table.record_success("", &remote(&format!("host{n}")), n));
        assert_eq!((table.familiar.len(), table.familiar.values().min()), (256, Some(&44)));
    }

    #[test]
    fn nobody_becomes_another_source_by_a_choice_of_address_or_name() {
        assert_eq!(remote("2001:db8::1"), remote("2001:db8::ffff:2"));
        assert_ne!(remote("2001:db8::1"), remote("2001:db8:0:1::1"));
        assert_eq!(remote("::ffff:192.0.2.1"), remote("192.0.2.1"));
        assert_eq!(Origin::of(None, "su", "a@idp"), Origin::of(Some(""), "su", "b@idp"));
        assert_ne!(Origin::of(None, "sudo", "a@idp"), Origin::of(None, "sudo", "b@idp"));
    }

    #[test]
    fn a_stored_table_of_version_1_opens() {
        let stored = include_bytes!("../../../tests/data/stored/openid-places-1");
        let table = RateLimitTable::parse(stored).unwrap_or_default();
        assert!(table.holds("5f1c0a9e7b3d2c48") && table.familiar.contains_key("198.51.100.1"));
    }
}
