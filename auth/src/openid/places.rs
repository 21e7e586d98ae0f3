//! Who may start a sign-in now. Anyone can ask to, so a realm has a fixed number of places.
//!
//! A sign-in keeps its place while it is open and for at least a minute, which bounds both how
//! many are open and how many start. After that minute a newcomer may take the place over, so
//! that nobody shuts others out by leaving prompts open.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};

use serde::{Deserialize, Serialize};

use super::replies::MAX_LIFETIME;

const VERSION: u32 = 1;
const PER_SOURCE: usize = 10;
/// Strangers and familiar sources each have this many.
const PER_POOL: usize = 60;
const KEPT_SECONDS: u64 = 60;
const MAX_FAMILIAR: usize = 256;

/// Where sign-ins come from, as far as one origin can be told from another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Remote(String),
    Local(String),
}

impl Source {
    pub fn of(remote_host: Option<&str>, service: &str, typed: &str) -> Self {
        let short = |text: &str| text.chars().take(100).collect::<String>();
        let Some(host) = remote_host.filter(|host| !host.is_empty()) else {
            // sudo asks about its caller. Elsewhere the name is whatever somebody typed.
            let caller = if matches!(service, "sudo" | "sudo-i") { typed } else { "" };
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
struct Taken {
    id: String,
    source: String,
    is_familiar: bool,
    since: u64,
    is_open: bool,
}

/// One realm's places on this node.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct RateLimitTable {
    version: u32,
    taken: Vec<Taken>,
    /// The remote sources from which a user has signed in, with the last time.
    familiar: BTreeMap<String, u64>,
}

impl Default for RateLimitTable {
    fn default() -> Self {
        Self { version: VERSION, taken: Vec::new(), familiar: BTreeMap::new() }
    }
}

impl RateLimitTable {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice(bytes).ok().filter(|places: &Self| places.version == VERSION)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }

    /// Returns whether there was a place.
    pub(super) fn take(&mut self, id: &str, source: &Source, now: u64) -> bool {
        // Either way, since the clock may be set back.
        let age = |place: &Taken| place.since.abs_diff(now);
        self.taken.retain(|place| {
            age(place) < if place.is_open { MAX_LIFETIME.as_secs() } else { KEPT_SECONDS }
        });
        let (source, is_familiar) = match source {
            Source::Local(name) => (name.clone(), true),
            Source::Remote(name) => (name.clone(), self.familiar.contains_key(name)),
        };
        let held_by = |source: &str| self.taken.iter().filter(|one| one.source == source).count();
        let is_at_its_limit = held_by(&source) >= PER_SOURCE;
        let rivals = self.taken.iter().enumerate().filter(|(_, place)| match is_at_its_limit {
            true => place.source == source,
            false => place.is_familiar == is_familiar,
        });
        if is_at_its_limit || rivals.clone().count() >= PER_POOL {
            let due = rivals.filter(|(_, place)| age(place) >= KEPT_SECONDS);
            let greediest =
                due.min_by_key(|(_, place)| Reverse((held_by(&place.source), age(place))));
            let Some((position, _)) = greediest else { return false };
            self.taken.remove(position);
        }
        self.taken.push(Taken { id: id.into(), source, is_familiar, since: now, is_open: true });
        true
    }

    pub(super) fn holds(&self, id: &str) -> bool {
        self.taken.iter().any(|place| place.id == id)
    }

    pub(super) fn close(&mut self, id: &str) {
        self.taken.iter_mut().filter(|one| one.id == id).for_each(|one| one.is_open = false);
    }

    /// A user's sign-in counts against nobody, and makes its source familiar.
    pub(super) fn succeed(&mut self, id: &str, source: &Source, now: u64) {
        self.taken.retain(|place| place.id != id);
        let Source::Remote(name) = source else { return };
        self.familiar.insert(name.clone(), now);
        if self.familiar.len() > MAX_FAMILIAR {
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

    fn remote(address: &str) -> Source {
        Source::of(Some(address), "sshd", "sso@idp")
    }

    /// Returns how many of a hundred tries got a place. Their IDs are `ADDRESS/TIME/NUMBER`.
    fn flood(places: &mut RateLimitTable, address: &str, now: u64) -> usize {
        let source = remote(address);
        (0..100).filter(|n| places.take(&format!("{address}/{now}/{n}"), &source, now)).count()
    }

    #[test]
    fn a_source_starts_ten_a_minute_whether_it_ends_them_or_leaves_them_open() {
        let mut places = RateLimitTable::default();
        assert_eq!(flood(&mut places, "192.0.2.1", 0), 10);
        (0..5).for_each(|n| places.close(&format!("192.0.2.1/0/{n}")));
        assert_eq!(flood(&mut places, "192.0.2.1", 59), 0);
        assert_eq!(flood(&mut places, "192.0.2.2", 59), 10);
        assert_eq!(flood(&mut places, "192.0.2.1", 60), 10);
        assert!(!places.holds("192.0.2.1/0/9") && places.holds("192.0.2.2/59/0"));
        assert_eq!(places.taken.len(), 20);
    }

    #[test]
    fn strangers_shut_out_neither_local_nor_familiar_sources_and_displace_the_greediest() {
        let (mut places, office) = (RateLimitTable::default(), remote("198.51.100.1"));
        places.succeed("earlier", &office, 0);
        assert!(places.take("slow", &remote("198.51.100.2"), 0));
        let started = (0..20).map(|n| flood(&mut places, &format!("192.0.2.{n}"), 10));
        assert_eq!(started.sum::<usize>(), 59);
        assert!(!places.take("new", &remote("198.51.100.3"), 11));
        assert!(places.take("office", &office, 11));
        assert!(places.take("console", &Source::of(None, "login", "sso@idp"), 11));
        assert!(places.take("new", &remote("198.51.100.3"), 70));
        assert!(places.holds("slow") && !places.holds("192.0.2.0/10/0"));
    }

    #[test]
    fn a_clock_that_is_set_back_frees_the_places() {
        let mut places = RateLimitTable::default();
        assert_eq!([5000, 1000].map(|now| flood(&mut places, "192.0.2.1", now)), [10, 10]);
    }

    #[test]
    fn only_the_latest_sources_stay_familiar() {
        let mut places = RateLimitTable::default();
        (0..300).for_each(|n| places.succeed("", &remote(&format!("host{n}")), n));
        assert_eq!((places.familiar.len(), places.familiar.values().min()), (256, Some(&44)));
    }

    #[test]
    fn nobody_becomes_another_source_by_a_choice_of_address_or_name() {
        assert_eq!(remote("2001:db8::1"), remote("2001:db8::ffff:2"));
        assert_ne!(remote("2001:db8::1"), remote("2001:db8:0:1::1"));
        assert_eq!(remote("::ffff:192.0.2.1"), remote("192.0.2.1"));
        assert_eq!(Source::of(None, "su", "a@idp"), Source::of(Some(""), "su", "b@idp"));
        assert_ne!(Source::of(None, "sudo", "a@idp"), Source::of(None, "sudo", "b@idp"));
    }

    #[test]
    fn a_stored_table_of_version_1_opens() {
        let stored = include_bytes!("../../../tests/data/stored/openid-places-1");
        let places = RateLimitTable::parse(stored).unwrap_or_default();
        assert!(places.holds("5f1c0a9e7b3d2c48") && places.familiar.contains_key("198.51.100.1"));
    }
}
