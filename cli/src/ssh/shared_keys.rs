//! Finds the SSH keys that open more than one account.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use pveauth_common::accounts::ssh_keys::KeyFile;
use pveauth_common::public_key::SshKey;
use pveauth_common::store::Store;
use pveauth_common::text::records;

use crate::output::joined;

/// Proxmox links root's `authorized_keys` on every node to this file.
const ROOTS_KEYS: &str = "priv/authorized_keys";

/// A key, and the accounts that it opens.
pub struct SharedKey {
    pub fingerprint: String,
    pub holders: BTreeSet<String>,
}

impl SharedKey {
    /// What to do about it.
    pub const FIX: &str =
        "give each account a key of its own, and take this one away with 'pveauth ssh-key remove'";
}

impl fmt::Display for SharedKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (key, holders) = (&self.fingerprint, joined(&self.holders, " and "));
        write!(
            f,
            "the key {key} logs in as {holders}, so disabling one user does not lock its owner out"
        )
    }
}

/// Finds the shared keys among the active cluster keys and root's. A certificate authority's key is
/// meant to be shared.
pub fn shared_keys(store: &Store, file: &KeyFile) -> Vec<SharedKey> {
    let roots = store.text(ROOTS_KEYS).unwrap_or_default();
    let roots = records(&roots).map(|(_, line)| ("root", SshKey::parse(line)));
    let users = file
        .entries()
        .filter(|entry| entry.is_active)
        .map(|entry| (entry.user.as_str(), entry.key()));
    let mut holders: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    for (holder, key) in users.chain(roots) {
        let is_authority = |key: &SshKey| {
            key.options.split(',').any(|option| option.eq_ignore_ascii_case("cert-authority"))
        };
        if let Some(key) = key.ok().filter(|key| !is_authority(key)) {
            holders.entry(key.fingerprint).or_default().insert(holder.into());
        }
    }
    let shared = holders.into_iter().filter(|(_, holders)| holders.len() > 1);
    shared.map(|(fingerprint, holders)| SharedKey { fingerprint, holders }).collect()
}
