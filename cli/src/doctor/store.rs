//! Checks this node's connection to pmxcfs, and the state of the cluster's files.

use std::time::Duration;

use pveauth_auth::second_factor::internal::unwritten_codes;
use pveauth_common::accounts::{ledger, ssh_keys};
use pveauth_common::settings::CLUSTER_FILE;
use pveauth_common::store::internal::{
    LOCK_EXPIRY_SECONDS, SHARED_MEMORY, free_shared_memory, path_of_lock,
};
use pveauth_common::store::{PMXCFS_FILE_LIMIT, Store};
use pveauth_common::user_cfg::token_secrets;
use pveauth_common::{domains, shadow, tfa, user_cfg};
use pveauth_service::LOGGED_SERVICES;

use super::report::Findings;
use crate::Result;
use crate::context::OpenStore;
use crate::output::counted;

/// Room for ten more clients of pmxcfs.
const LOW_SHARED_MEMORY: u64 = 32 << 20;

/// The files whose locks pveauth takes.
const LOCKED_FILES: [&str; 8] = [
    tfa::FILE,
    user_cfg::FILE,
    domains::FILE,
    shadow::FILE,
    token_secrets::FILE,
    ssh_keys::FILE,
    ledger::FILE,
    CLUSTER_FILE,
];

/// After this many seconds Proxmox gives up waiting for a lock. A write takes a fraction of one.
const TOO_LONG_SECONDS: u64 = 10;
/// Another node's clock can make a new file look old. This much later it would be gone.
const RECHECK_DELAY: Duration = Duration::from_secs(2);

/// The files that grow with the number of users, each with a way to make room in it.
const GROWING_FILES: [(&str, &str); 4] = [
    (user_cfg::FILE, "delete users, tokens and ACL entries that are not needed"),
    (tfa::FILE, "delete second factors that are not needed; see 'pveauth user tfa list'"),
    (shadow::FILE, "delete users of realm pve that are not needed"),
    (ssh_keys::FILE, "remove keys that are not needed; see 'pveauth ssh-key list'"),
];
const NEARLY_FULL_PERCENT: usize = 80;

/// Checks that the node has quorum.
pub fn examine_quorum(store: &Store, found: &mut Findings) -> Result<String> {
    if !store.has_quorum()? {
        found.problem(
            "this node has no quorum: nothing can be changed, and recovery keys are refused",
            "bring the other nodes back; see 'pvecm status'",
        );
    }
    Ok(if store.is_pmxcfs() { "this node has it" } else { "an ordinary directory needs none" }
        .into())
}

/// Checks that files are read through pmxcfs's IPC, and that /dev/shm has room for it.
pub fn examine_ipc(store: &Store, found: &mut Findings) -> Result<String> {
    if store.is_fuse_without_ipc() {
        found.note(
            "pve_dir is a FUSE mount, but not pmxcfs's own at /etc/pve. So its IPC is out of reach, \
             and its files are opened, which on pmxcfs can make Proxmox skip a second factor",
            "if it is pmxcfs, set pve_dir to /etc/pve",
        );
        return Ok("the files are read through the mount".into());
    }
    if !store.has_cluster_log() {
        return Ok("an ordinary directory needs none".into());
    }
    if let Some(free) = free_shared_memory().filter(|free| *free < LOW_SHARED_MEMORY) {
        found.note(
            format!(
                "{SHARED_MEMORY} has only {} MiB free, and each client of pmxcfs takes 3. When it is \
                 full, logins without the service are denied",
                free >> 20
            ),
            format!("free some space there; see 'du -sh {SHARED_MEMORY}/*'"),
        );
    }
    Ok("connected to pmxcfs".into())
}

/// Checks that logins reach the cluster log.
pub fn examine_log(pve: &OpenStore, found: &mut Findings) -> Result<String> {
    let mut services = LOGGED_SERVICES.into_iter();
    if !services.any(|service| pve.settings.cluster_log(service)) {
        return Ok("is turned off".into());
    }
    if pve.store.has_cluster_log() {
        return Ok("gets logins and lock-outs".into());
    }
    if !pve.store.is_fuse_without_ipc() {
        return Ok("only pmxcfs has one".into());
    }
    found.note(
        "cluster_log is on, but without pmxcfs's IPC no login reaches the log",
        "follow the fix under 'ipc', or set login.cluster_log to false",
    );
    Ok("the system log has every login".into())
}

/// Looks for cluster locks that have been held too long.
pub fn examine_locks(store: &Store, found: &mut Findings) -> Result<String> {
    for lock in LOCKED_FILES.map(path_of_lock) {
        let Some(age) = age_if_too_old(store, &lock)? else { continue };
        let path = store.dir().join(&lock);
        let what = format!("the lock {} has been held for {age} seconds", path.display());
        if age > LOCK_EXPIRY_SECONDS {
            found.note(what, "none is needed: it has expired, and the next writer takes it over");
            continue;
        }
        found.problem(
            format!("{what}, and nobody else can change its file"),
            format!(
                "wait: a lock expires after {LOCK_EXPIRY_SECONDS} seconds. Do not delete it, since \
                 its holder may still be writing"
            ),
        );
    }
    Ok("none holds up a write".into())
}

/// Looks for files that are close to pmxcfs's size limit.
pub fn examine_sizes(store: &Store, found: &mut Findings) -> Result<String> {
    let mut fullest = 0;
    for (name, fix) in GROWING_FILES {
        // One that cannot be read is reported with its content.
        let Ok(content) = store.read(name) else { continue };
        let percent = content.unwrap_or_default().len() * 100 / PMXCFS_FILE_LIMIT;
        fullest = fullest.max(percent);
        if percent >= NEARLY_FULL_PERCENT {
            let path = store.dir().join(name);
            let limit = "pmxcfs's limit of 1 MiB, past which it cannot be written";
            found.note(format!("{} is at {percent}% of {limit}", path.display()), fix);
        }
    }
    Ok(format!("the largest file is at {fullest}% of pmxcfs's limit"))
}

/// Looks for used TOTP codes that have not reached tfa.cfg.
pub fn examine_used_codes(store: &Store, found: &mut Findings) -> Result<String> {
    // A damaged tfa.cfg is reported with the other files.
    let Ok(codes) = unwritten_codes(store) else { return Ok("could not be compared".into()) };
    let mut late = 0;
    for code in codes {
        late += usize::from(store.age(&code.path())?.is_some_and(|age| age >= TOO_LONG_SECONDS));
    }
    if late > 0 {
        found.note(
            format!(
                "tfa.cfg lacks {}, which the web interface and version 0.2 would accept again",
                counted(late, "used code")
            ),
            "run 'pveauth sync', once no lock is held",
        );
    }
    Ok("pveauth refuses them on every node".into())
}

fn age_if_too_old(store: &Store, name: &str) -> Result<Option<u64>> {
    let age = || Ok(store.age(name)?.filter(|age| *age >= TOO_LONG_SECONDS));
    if age()?.is_none() {
        return Ok(None);
    }
    std::thread::sleep(RECHECK_DELAY);
    age()
}
