//! One sync, which brings this node up to date with the cluster.
//!
//! `pveauth sync` runs it once, and [`watch`](crate::watch()) starts that command after each change.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use pveauth_auth::second_factor::deliver_lock_outs;
use pveauth_auth::second_factor::internal::UsedCodeWriter;
use pveauth_auth::{Denial, Host, directory};
use pveauth_common::accounts::ssh_keys::{self, KeyFile};
use pveauth_common::accounts::{self, LocalAccounts, SyncError, Synced};
use pveauth_common::internal::CompleteStore;
use pveauth_common::names::UserId;
use pveauth_common::settings::Config;
use pveauth_common::state_dir::NODE_STATE;
use pveauth_common::store::{Store, StoreError};
use pveauth_common::user_cfg;
use serde::{Deserialize, Serialize};

use crate::audit;

const NSCD_TIMEOUT: Duration = Duration::from_secs(2);

/// The result of a sync. `pveauth sync --report` prints it as JSON for the watcher.
#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SyncReport {
    /// One line about the index, if it was built.
    pub summary: Option<String>,
    /// Whether the index was replaced.
    pub changed: bool,
    /// The problems that did not make the sync fail.
    pub warnings: Vec<String>,
    /// Whether something is left to do once the cluster has quorum.
    pub waits_for_quorum: bool,
    /// Why the sync failed, if it did.
    pub error: Option<String>,
    /// When the next user with access expires, or 0 for never. It is `None` unless the audit log is
    /// up to date.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) next_expiry: Option<u64>,
}

/// The SSH keys of one deleted user, which a sync has set aside.
pub struct SetAsideKeys {
    /// The user who was deleted.
    pub user: UserId,
    /// The number of keys.
    pub count: usize,
}

/// The settings and the store that a sync works on.
pub struct NodeSync<'a> {
    /// The settings in force.
    pub config: &'a Config,
    /// The store that they name.
    pub store: &'a Store,
    /// Whether this node's logins use this store. It is false with `--config` or `--pve-dir`, and
    /// then the node's used codes, lock-outs, directory cache and audit log are left alone.
    pub is_node_store: bool,
}

impl NodeSync<'_> {
    /// Runs every step of a sync, even if an earlier one fails.
    ///
    /// The report has an error if the index was not built, or if another step failed for a reason
    /// other than a lack of quorum.
    pub fn run(&self) -> (SyncReport, Vec<SetAsideKeys>) {
        let mut report = SyncReport::default();
        let index = self.update_index().map_err(|error| error.to_string());
        let index = index.and_then(|synced| report.add_index(synced));
        match self.record_access() {
            Ok(next_expiry) => report.next_expiry = next_expiry,
            Err(warning) => report.warnings.push(warning),
        }
        let keys = self.set_aside_keys_of_deleted_users(&mut report.warnings);
        let lock_outs = self.deliver_lock_outs();
        let cache = self.prune_directory_cache();
        report.warnings.extend(self.clean_up().err());

        let keys_error = keys
            .as_ref()
            .err()
            .map(|error| format!("deleted users' SSH keys are not set aside yet: {error}"));
        report.error = index.err().or(keys_error).or(cache.err()).or(lock_outs.err());
        (report, keys.unwrap_or_default())
    }

    /// Gives new names their UIDs and GIDs, and rebuilds this node's index.
    pub fn update_index(&self) -> Result<Synced, SyncError> {
        let local = LocalAccounts::read()?;
        let synced = accounts::sync(self.config, self.store, &local, Path::new(NODE_STATE))?;
        if synced.changed {
            flush_nscd();
        }
        Ok(synced)
    }

    /// Records who has gained or lost access, and returns when the next user expires. The error is a
    /// line for the administrator.
    pub fn record_access(&self) -> Result<Option<u64>, String> {
        let recorded =
            self.is_node_store.then(|| audit::record_access_changes(self.config, self.store));
        recorded
            .transpose()
            .map_err(|error| format!("the audit log may lack changes of access: {error}"))
    }

    /// Removes the cached account statuses and passwords that this node no longer needs.
    /// The error is a line for the administrator.
    pub fn prune_directory_cache(&self) -> Result<(), String> {
        if !self.is_node_store {
            return Ok(());
        }
        directory::prune(&Host::default(), self.config, self.store)
            .map_err(|error| format!("this node's directory cache may be stale: {error}"))
    }

    fn deliver_lock_outs(&self) -> Result<(), String> {
        if !self.is_node_store {
            return Ok(());
        }
        deliver_lock_outs(&Host::default(), self.store, self.config.login.timeout)
            .map_err(|error| format!("a lock-out has not reached the cluster yet: {error}"))
    }

    /// Finishes the work of logins and writers that died.
    fn clean_up(&self) -> Result<(), String> {
        if !self.is_node_store {
            return Ok(());
        }
        let written = UsedCodeWriter::without_delay().run(&Host::default(), self.store);
        match written.and(self.store.remove_leftovers().map_err(Denial::from)) {
            // A busy lock or a lack of quorum is not this node's fault, and `doctor` reports both.
            Ok(())
            | Err(Denial::Store(StoreError::Locked { .. } | StoreError::ReadOnly { .. })) => Ok(()),
            Err(error) => Err(format!("used codes or temporary files are left over: {error}")),
        }
    }

    /// Proxmox VE deletes a user without knowing of our key file.
    fn set_aside_keys_of_deleted_users(
        &self,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<SetAsideKeys>, StoreError> {
        // There is nearly always nothing to do, so the first read takes no lock.
        let file = match KeyFile::read(self.store) {
            // No key in a damaged file is accepted, and trying again would not help.
            Err(StoreError::Damaged(problem)) => {
                warnings.push(problem.to_string());
                return Ok(Vec::new());
            }
            other => other?,
        };
        if self.deleted_key_owners(&file, warnings)?.is_empty() {
            return Ok(Vec::new());
        }

        // In the order in which every command takes these locks.
        let lock = self.store.lock(user_cfg::FILE)?;
        let _keys_lock = self.store.lock(ssh_keys::FILE)?;
        let mut file = KeyFile::read(self.store)?;
        let mut set_aside = Vec::new();
        for user in self.deleted_key_owners(&file, warnings)? {
            let count = file.set_active(false, |entry| entry.user == user);
            set_aside.push(SetAsideKeys { user, count });
        }
        if let Some(text) = file.changed_text() {
            lock.replace(ssh_keys::FILE, text.as_bytes())?;
        }
        Ok(set_aside)
    }

    /// The users who have active keys, and whom a complete user.cfg does not list.
    fn deleted_key_owners(
        &self,
        file: &KeyFile,
        warnings: &mut Vec<String>,
    ) -> Result<BTreeSet<UserId>, StoreError> {
        let owners = || file.entries().filter(|entry| entry.is_active).map(|entry| &entry.user);
        if owners().next().is_none() {
            return Ok(BTreeSet::new());
        }
        let complete = match CompleteStore::read(self.config, self.store) {
            Err(StoreError::Damaged(problem)) => {
                warnings
                    .push(format!("no deleted user's SSH keys are set aside for now: {problem}"));
                return Ok(BTreeSet::new());
            }
            other => other?,
        };
        Ok(owners().filter(|owner| complete.users().is_deleted(owner)).cloned().collect())
    }
}

impl SyncReport {
    /// Fails if new names got no ID for a reason other than a lack of quorum.
    fn add_index(&mut self, synced: Synced) -> Result<(), String> {
        self.warnings.extend(synced.problems.iter().map(ToString::to_string));
        self.warnings.extend(synced.withheld.iter().map(ToString::to_string));
        let state = if synced.changed { "updated" } else { "unchanged" };
        self.summary =
            Some(format!("Index {state}: {} users, {} groups.", synced.users, synced.groups));
        self.changed = synced.changed;
        match synced.ledger_error {
            None => {}
            Some(error @ StoreError::ReadOnly { .. }) => {
                self.warnings.push(format!("new names wait for their UIDs and GIDs: {error}"));
                self.waits_for_quorum = true;
            }
            Some(error) => return Err(format!("new names got no UID or GID: {error}")),
        }
        Ok(())
    }
}

/// Empties nscd's caches of users and groups, if nscd is installed.
fn flush_nscd() {
    for table in ["passwd", "group"] {
        let start = |program: &&str| {
            Command::new(program)
                .args(["-i", table])
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .ok()
        };
        let Some(mut nscd) = ["nscd", "/usr/sbin/nscd"].iter().find_map(start) else { return };
        let deadline = Instant::now() + NSCD_TIMEOUT;
        while matches!(nscd.try_wait(), Ok(None)) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
        let _ = nscd.kill();
        let _ = nscd.wait();
    }
}
