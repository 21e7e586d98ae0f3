//! The settings, and the files in which pveauth keeps its own state.

use std::collections::{BTreeMap, BTreeSet};

use pveauth_auth::directory::internal::{CacheRecord, CachedPassword, CachedStatus};
use pveauth_auth::openid::RateLimitTable;
use pveauth_auth::second_factor::{PendingLockOut, UsedSteps};
use pveauth_common::accounts::ledger::{ASSIGNABLE, Ledger};
use pveauth_common::names::UserId;
use pveauth_common::problem::Problem;
use pveauth_common::settings::{Layers, Settings};
use pveauth_common::text::{is_control, records};

use crate::{decoded, with_crlf};

/// Accepted settings are safe in a passwd line, and an error names its line.
pub fn settings(input: &[u8]) -> Option<()> {
    let text = decoded(input)?;
    check_settings(&refusing_with_a_line(Settings::parse("input", &text), &text)?);
    Some(())
}

/// The same holds for the cluster's file. It cannot say where the store is or which node this is,
/// and the node's file overrides it.
pub fn cluster_settings(input: &[u8]) -> Option<()> {
    let text = decoded(input)?;
    let node = Layers::parse("node", "login.combined = true").unwrap();
    let layers = refusing_with_a_line(node.clone().with_cluster_text("input", &text), &text)?;
    let (config, alone) = (layers.config().unwrap(), node.config().unwrap());
    check_settings(&config);
    assert!(config.login.combined);
    assert_eq!((&config.pve_dir, &config.node), (&alone.pve_dir, &None));
    assert_eq!(config.pve_version, None);
    assert!(config.realms().all(|(_, realm)| realm.offline_days <= 365));
    Some(())
}

fn refusing_with_a_line<T>(parsed: Result<T, Problem>, text: &str) -> Option<T> {
    let check = |problem: &Problem| {
        let is_too_large = text.len() > 256 << 10;
        assert!(is_too_large || problem.line.is_some_and(|line| line <= text.split('\n').count()));
        assert!(!problem.to_string().contains(is_control));
    };
    parsed.inspect_err(check).ok()
}

fn check_settings(settings: &Settings) {
    let accounts = &settings.accounts;
    for path in [&accounts.home_of(&UserId::parse("joe@pve").unwrap()), &accounts.shell] {
        assert!(path.starts_with('/') && !path.contains([':', '\n', '\0']));
    }
    assert!(ASSIGNABLE.contains(accounts.id_range.start()) && !accounts.id_range.is_empty());
    assert!(!accounts.realms.iter().flatten().any(|realm| realm == "pam"));
    for login in settings.services.values().chain([&settings.login]) {
        assert!(!login.timeout.is_zero() && login.timeout.as_secs() <= 3600);
    }
}

/// No line is lost, a name's last line applies, and no ID is assigned twice. `|` starts a new part.
pub fn ledger(input: &[u8]) -> Option<()> {
    let text = decoded(input)?;
    let mut ledger = Ledger::default();
    text.split('|').try_for_each(|part| ledger.add_part(part)).ok()?;
    let lines = text.split('|').flat_map(|part| records(part).skip(1));
    let entries: Vec<(&str, u32)> = lines
        .map(|(_, line)| line.split_once(|c: char| c.is_ascii_whitespace()).unwrap())
        .map(|(id, name)| (name.trim_ascii(), id.parse().unwrap()))
        .collect();
    let ids: BTreeSet<u32> = ledger.current().chain(ledger.retired()).map(|(id, _)| id).collect();
    assert_eq!(ids.len(), entries.len());
    assert!(ids.iter().all(|id| *id >= 1000 && ![65534, 65535, u32::MAX].contains(id)));
    for (name, id) in BTreeMap::from_iter(entries) {
        assert_eq!(ledger.id_of(name), Some(id));
    }
    Some(())
}

/// A file with a step in it never reads as empty, and a damaged line refuses the file.
pub fn used_steps(input: &[u8]) -> Option<()> {
    let text = decoded(input)?;
    let steps = UsedSteps::parse("input", &text).ok()?;
    assert_eq!(UsedSteps::parse("input", &with_crlf(&text)).as_ref(), Ok(&steps));
    assert_eq!(steps == UsedSteps::default(), records(&text).count() <= 1);
    assert!(UsedSteps::parse("input", &format!("{}\ndamaged\n", &*text)).is_err());
    Some(())
}

/// What is read is written back the same.
pub fn openid_rate_limit(input: &[u8]) -> Option<()> {
    let table = RateLimitTable::parse(input)?;
    assert_eq!(RateLimitTable::parse(&table.to_bytes()), Some(table));
    Some(())
}

/// What is accepted can be written and read again, and nothing may follow it.
pub fn lock_out(input: &[u8]) -> Option<()> {
    let text = String::from_utf8_lossy(input);
    let lock_out = PendingLockOut::parse(&text)?;
    assert_eq!(PendingLockOut::parse(&lock_out.to_text()), Some(lock_out));
    assert_eq!(PendingLockOut::parse(&format!("{text}more\n")), None);
    Some(())
}

/// A node's cached records of a directory user read back as they were written, and are rejected if
/// truncated.
pub fn directory_records(input: &[u8]) -> Option<()> {
    fn check<T: CacheRecord + PartialEq + std::fmt::Debug>(input: &[u8]) -> Option<()> {
        let record = T::parse(input)?;
        let text = record.to_text().unwrap();
        assert_eq!(T::parse(text.as_bytes()), Some(record));
        assert_eq!(text.lines().count(), 1);
        assert_eq!(T::parse(&text.as_bytes()[..text.len() - 2]), None);
        assert_eq!(T::parse(text.replacen("[1,", "[2,", 1).as_bytes()), None);
        Some(())
    }
    check::<CachedStatus>(input).or(check::<CachedPassword>(input))
}
