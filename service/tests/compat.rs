//! Every path that version 0.2 exported, used as a caller of that time would use it.
//! A path that is lost, or a signature that changes, stops this file from compiling.

#![allow(deprecated)]

use std::convert::Infallible;
use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use pveauth_auth::Host;
use pveauth_common::names::UserId;
use pveauth_common::settings::Config;
use pveauth_common::store::Store;
use pveauth_service::sessions::Reason::*;
use pveauth_service::sessions::{Doubts, Reaper, Reason, Rules, Unreadable, Verdict};
use pveauth_service::{
    LOGGED_SERVICES, Source, SyncReport, judge_for_parent, serve, serve_connection, watch,
};

const SITE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/data/site/pve");

const _: fn() = judge_for_parent;
const _: fn(OwnedFd, Host) = serve_connection;
const _: fn(Source) -> io::Result<Infallible> = serve;
const _: fn(fn()) -> ! = |after_sync| watch(Source { config: None, pve_dir: None }, after_sync);
const _: fn() -> Reaper = Reaper::default;
const _: fn(&mut Reaper, &Config, &Store) = Reaper::look;
const _: fn(io::Error) -> Unreadable = Unreadable::Node;
const _: [&str; 7] = LOGGED_SERVICES;
const _: [Reason; 5] = [Disabled, Expired, Deleted, NotPermitted, Directory];

#[test]
fn the_old_rules_still_decide_on_sessions() {
    let store = Store::open(SITE.as_ref(), Duration::from_secs(5)).unwrap();
    let mut config = Config::default();
    config.settings.node = Some("node1".into());
    let text = store.text("user.cfg").unwrap();
    let rules = Rules::new(&text, &config, &store).unwrap();
    let verdict = |name| rules.verdict(&UserId::parse(name).unwrap());
    assert_eq!(verdict("temp@pve"), Verdict::Stays { expire: 4_000_000_000 });
    assert_eq!(verdict("nobody@pve"), Verdict::Leaves(Deleted));
    assert_eq!(Deleted.doubt(&rules.doubts()), None);

    let Doubts { of_users, of_permissions, .. } = Rules::new("", &config, &store).unwrap().doubts();
    assert!(of_users.is_some() && of_permissions.is_some());
}

#[test]
fn a_sync_report_keeps_its_fields() {
    let json =
        r#"{"summary":"s","changed":true,"warnings":["w"],"waits_for_quorum":true,"error":"e"}"#;
    let report: SyncReport = serde_json::from_str(json).unwrap();
    assert_eq!(serde_json::to_string(&report).unwrap(), json);
    let SyncReport { summary, changed, warnings, waits_for_quorum, error, .. } = report;
    assert!(summary.is_some() && changed && waits_for_quorum && error.is_some());
    assert_eq!(warnings, ["w"]);
}
