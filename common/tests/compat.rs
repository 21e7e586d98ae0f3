//! Every path that versions 0.1 and 0.2.0 exported still exists, and the old names still work.

#![allow(deprecated)]

/// This fails to compile if a released path is gone. Add the new paths at each release.
#[allow(unused_imports)]
mod released {
    mod accounts {
        use pveauth_common::accounts::{
            ALL_USERS_GROUP, Clashes, Cluster, LocalAccounts, NO_LOGIN_SHELL, Neighbours,
            NotExported, Plan, SyncError, Synced, Withheld, check_user, exported_realms,
            is_left_to_another_source, is_local_user, sync,
        };
    }
    mod ledger {
        use pveauth_common::accounts::ledger::{ASSIGNABLE, FILE, Ledger, group_name, part_name};
    }
    mod ssh_keys {
        use pveauth_common::accounts::ssh_keys::{Entry, FILE, KeyFile};
    }
    mod acl {
        use pveauth_common::acl::{
            AclPath, Check, CheckError, Grant, Level, MAX_CHECK_DEPTH, NO_ACCESS, Params,
            Permissions, Privileges, PveVersion, Roster, Walk, built_in_roles,
        };
    }
    mod clock {
        use pveauth_common::clock::{has_expired, now};
    }
    mod domains {
        use pveauth_common::domains::{
            Directory, DirectoryKind, Domains, Editor, FILE, Mode, Realm, RealmKind, RealmLogin,
            RealmTfa, Section, Setting, Tls, TlsVersion, YubicoService, bind_password_files,
            parse_boolean,
        };
    }
    mod index {
        use pveauth_common::index::{
            Account, Contents, Damaged, ExportedRealm, Index, Kind, MappedIndex, NAME, PATH,
            PREFIX, Record, SUPERSEDED_AT, Standing, Unavailable, UserFields, build, install,
            standing,
        };
    }
    mod link {
        use pveauth_common::link::{Frame, Link, peer_is_root};
    }
    mod names {
        use pveauth_common::names::{
            ROOT, Subject, TokenId, UserId, folded, is_exportable, is_plain_name, is_pool_name,
            is_realm_name, is_storage_name, same_in_any_case,
        };
    }
    mod node {
        use pveauth_common::node::{installed_pve_version, name, pve_version};
    }
    mod problem {
        use pveauth_common::problem::{Problem, quoted};
    }
    mod protocol {
        use pveauth_common::protocol::{
            Breakdown, Caller, DenialKind, ENGINE_NAME, MAX_MESSAGE_BYTES, Opening, PROGRAMS,
            PROXMOX_SERVICE, PULSE, Password, Phase, RUN_DIR, SOCKET, SUDO_GROUP, Task, ToEngine,
            ToModule, Verdict, open, relay, trusted_program,
        };
    }
    mod public_key {
        use pveauth_common::public_key::{Key, Refusal, keys_in};
    }
    mod secret {
        use pveauth_common::secret::Secret;
    }
    mod settings {
        use pveauth_common::settings::{
            Accounts, CLUSTER_FILE, CLUSTER_FILE_VERSION, Config, DEFAULT_PATH, DirectoryCheck,
            Layer, Layers, Login, RealmSettings, SecondFactor, Setting, Settings,
        };
    }
    mod shadow {
        use pveauth_common::shadow::{FILE, entries, hash_of, misencoded, with_hash};
    }
    mod state_dir {
        use pveauth_common::state_dir::{NODE_STATE, StateDir, is_trusted};
    }
    mod store {
        use pveauth_common::store::{
            Lock, PMXCFS_FILE_LIMIT, Store, StoreError, WORKER_NAME, keep_parsed_files,
            keeps_parsed_files, use_worker_processes, work_for_parent,
        };
    }
    mod text {
        use pveauth_common::text::{
            BYTE_ORDER_MARK, MAX_FILE_BYTES, Text, closest, decode_free_text, encode_free_text,
            escape_invalid_utf8, flag, is_control, line_at, lines_with, list, number, printable,
            records,
        };
    }
    mod tfa {
        use pveauth_common::tfa::{
            Algorithm, Entry, FACTOR_KINDS, FILE, Factors, Recovery, TfaCfg, Totp, TotpFactor,
        };
    }
    mod user_cfg {
        use pveauth_common::user_cfg::{
            Editor, FILE, Group, Pool, Role, RoleGrants, Token, Unwritable, User, UserCfg,
            UserField, listed_users, users_in_any_case,
        };
    }
    mod token_secrets {
        use pveauth_common::user_cfg::token_secrets::{FILE, without_user};
    }
}

use std::time::{Duration, Instant};

use pveauth_common::accounts::ledger::Ledger;
use pveauth_common::accounts::{Cluster, LocalAccounts, NotExported, Plan, Withheld};
use pveauth_common::acl::Roster;
use pveauth_common::index::{self, Contents, Index, Record, Unavailable};
use pveauth_common::link::Link;
use pveauth_common::protocol::{Opening, PULSE, Password, Task, ToEngine, ToModule};
use pveauth_common::settings::Settings;
use pveauth_common::store::Store;
use pveauth_common::tfa::{Entry, Recovery, TfaCfg};
use pveauth_common::user_cfg::{UserCfg, listed_users};

const USERS: &str = "user:joe@pve:1:0::::::\ngroup:ops:joe@pve::\n";

#[test]
fn a_store_becomes_an_index_under_the_old_names() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("user.cfg"), USERS).unwrap();
    let mut store = Store::open(dir.path(), Duration::from_secs(10)).unwrap();
    store.let_go().unwrap();
    store.reopen().unwrap();
    assert!(!store.misses_ipc());
    let words = UserCfg::words_for("ops");
    assert_eq!(&*store.lines_with("user.cfg", &words).unwrap(), "group:ops:joe@pve::\n");
    assert_eq!(listed_users(USERS), Some(["joe@pve"].into()));

    let (settings, local) = (Settings::default(), LocalAccounts::default());
    let cluster = Cluster::read(&settings, &store).unwrap();
    let mut ledger = Ledger::default();
    ledger.add_part("pveauth-ids 1\n2000 pveusers\n2001 joe@pve\n").unwrap();
    let (contents, withheld): (Contents<'_>, _) =
        Plan::new(&settings.accounts, &cluster, &local).with_numbers(ledger, true);
    assert_eq!(withheld, [Withheld { name: "pve-ops".into(), why: NotExported::Waiting }]);
    let file = index::build(&contents).unwrap();
    let joe: Record<'_> = Index::parse(&file).unwrap().by_name(b"joe@pve").unwrap().unwrap();
    assert_eq!(joe.id, 2001);
    assert_eq!(index::standing(c"/nonexistent", b"joe@pve"), Err(Unavailable::Missing));
    assert_eq!(Roster::new(cluster.cfg.clone()).users_in_any_case("JOE@pve").len(), 1);
}

#[test]
fn messages_are_exchanged_under_the_old_names() {
    use Password::*;

    let (module, socket) = Link::pair(1024).unwrap();
    let (engine, deadline) = (Link::new(socket, 1024), Instant::now() + PULSE * 10);
    let open =
        ToEngine::Open(Opening { debug: true, ..Opening::new(Task::Sudo, b"joe@pve", "sudo") });
    assert!(!engine.has_news(Instant::now()));
    module.send(&open.to_frame(), deadline).unwrap();
    assert!(engine.has_news(deadline));
    assert_eq!(ToEngine::in_frame(&engine.receive(deadline).unwrap()), Some(open));
    let prompt = ToModule::Password(Earlier);
    assert_eq!(ToModule::in_frame(&prompt.to_frame()), Some(prompt));
}

#[test]
fn a_recovery_key_is_used_under_the_old_names() {
    let (stored, keys) = Recovery::generate(0).unwrap();
    assert!(Recovery::has_the_shape(keys[0].as_bytes()));
    let mut entry = Entry([("recovery".to_owned(), stored)].into_iter().collect());
    entry.spend_recovery_key(0).unwrap();
    assert_eq!(entry.factors().unwrap().recovery.unwrap().unused(), 9);
    assert!(TfaCfg::parse(r#"{"users":{}}"#).unwrap().takes_lock_outs());
}
