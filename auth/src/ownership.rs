//! Decides whether a name is ours, by the account that NSS resolves it to.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use nix::unistd::User;
use pveauth_common::accounts::ledger::Ledger;
use pveauth_common::accounts::{
    NotExported, exported_realms, is_left_to_another_source, is_local_user,
};
use pveauth_common::index::{NameStatus, Unavailable, name_status};
use pveauth_common::internal::{NssKey, is_served_by_another_source};
use pveauth_common::names::UserId;
use pveauth_common::settings::{Config, Layers};
use pveauth_common::store::{Store, StoreError, keeps_parsed_files};
use pveauth_common::user_cfg;

use crate::{Denial, Host, parsed};

/// How long another module's user may have to wait while we rule out that the name is ours.
const SHORT_TIMEOUT: Duration = Duration::from_secs(1);

const NSCD_SOCKET: &str = "/run/nscd/socket";

/// The PAM module that is responsible for a name.
pub(crate) enum Owner {
    /// This module, with the user and the UID that the index has for the name.
    Ours {
        indexed_as: Option<UserId>,
        uid: Option<u32>,
    },
    OtherModule,
}

/// The kind of account that NSS returns for a name.
#[derive(Clone, Copy, PartialEq, Eq)]
enum NssAccount {
    Nobody,
    /// The one in our index.
    Indexed,
    /// One that was ours, and that a cache such as nscd still shows.
    Outdated,
    OtherSource,
}

/// Decides whose a name is, by the table in docs/architecture.md. `node_settings` returns `None` if
/// the settings are invalid.
pub(crate) fn owner(name: &str, node_settings: &dyn Fn() -> Option<Layers>, host: &Host) -> Owner {
    let Some((_, realm)) = name.rsplit_once('@') else { return Owner::OtherModule };
    let unindexed = || {
        let node = node_settings();
        let node_config = node.as_ref().and_then(|node| node.config().ok()).unwrap_or_default();
        UnindexedName { name, realm, node, node_config }
    };
    let status = name_status(&host.index, name.as_bytes());
    let read_ledger = || Ledger::read(&unindexed().open(SHORT_TIMEOUT)?);
    let resolved = classify(name, look_up(name), &status, read_ledger);
    let is_ours = match (&status, resolved) {
        (_, NssAccount::OtherSource) => false,
        (Ok(NameStatus::User { name, id }), _) => {
            return Owner::Ours { indexed_as: UserId::parse(name), uid: Some(*id) };
        }
        (_, NssAccount::Outdated) => true,
        // The last sync recorded which names are another source's. That still applies while the
        // source is down.
        _ if !is_left_to_another_source(&host.state_dir, name).unwrap_or(false)
            && unindexed().is_in_our_realm(&status) =>
        {
            true
        }
        _ => classify(name, look_up_in_nscd(name), &status, read_ledger) == NssAccount::Outdated,
    };
    if is_ours { Owner::Ours { indexed_as: None, uid: None } } else { Owner::OtherModule }
}

/// Whether a name is known not to be ours, without reading the settings or the store.
pub fn is_another_modules_name(name: &[u8], host: &Host) -> bool {
    let is_left_out = |name| is_left_to_another_source(&host.state_dir, name).unwrap_or(false);
    is_local(name) || std::str::from_utf8(name).is_ok_and(is_left_out)
}

/// Whether a name is a local account's. If /etc/passwd is unreadable, a name of ours is denied
/// later.
pub(crate) fn is_local(name: &[u8]) -> bool {
    !name.contains(&b'@') || is_local_user(name).unwrap_or(false)
}

/// Checks that a session under this user's name would get this user's UID.
pub(crate) fn check(id: &UserId, store: &Store, host: &Host) -> Result<(), Denial> {
    let status = name_status(&host.index, id.as_str().as_bytes());
    let is_indexed = matches!(status, Ok(NameStatus::User { .. }));
    match classify(id.as_str(), look_up(id.as_str()), &status, || Ledger::read(store)) {
        NssAccount::Indexed => Ok(()),
        NssAccount::OtherSource => Err(Denial::OtherSource),
        NssAccount::Outdated if is_indexed => Err(Denial::NodeState(
            "a cache shows the UID that the name had before; run 'nscd -i passwd'".into(),
        )),
        _ if !is_indexed && is_left_to_another_source(&host.state_dir, id.as_str())? => {
            Err(NotExported::RealmNotListed.into())
        }
        NssAccount::Nobody | NssAccount::Outdated => Ok(()),
    }
}

/// An account's own name, UID and GID.
type PasswdEntry = (String, u32, u32);

fn look_up(name: &str) -> Option<PasswdEntry> {
    User::from_name(name).ok()?.map(|user| (user.name, user.uid.as_raw(), user.gid.as_raw()))
}

/// Asks nscd through a new process, in the service only. Once glibc has failed to reach nscd, it
/// bypasses nscd for a while, so a long-lived process may not see what sshd sees.
fn look_up_in_nscd(name: &str) -> Option<PasswdEntry> {
    if !keeps_parsed_files() || !Path::new(NSCD_SOCKET).exists() {
        return None;
    }
    let getent = ["--signal=KILL", "2", "/usr/bin/getent", "passwd", "--", name];
    let output = Command::new("/usr/bin/timeout").args(getent).output().ok()?;
    let line = String::from_utf8_lossy(&output.stdout);
    let [name, _, uid, gid, ..] = line.split(':').collect::<Vec<_>>()[..] else { return None };
    Some((name.into(), uid.parse().ok()?, gid.parse().ok()?))
}

fn classify(
    name: &str,
    entry: Option<PasswdEntry>,
    status: &Result<NameStatus, Unavailable>,
    read_ledger: impl FnOnce() -> Result<Ledger, StoreError>,
) -> NssAccount {
    let Some((own_name, uid, gid)) = entry else { return NssAccount::Nobody };
    if matches!(status, Ok(NameStatus::User { id, .. }) if *id == uid) {
        return NssAccount::Indexed;
    }
    // Each of our accounts has the same UID and GID.
    if uid != gid || is_served_by_another_source(NssKey::Name(name), SHORT_TIMEOUT).unwrap_or(false)
    {
        return NssAccount::OtherSource;
    }
    // Only a cache has it. If the ledger cannot say whose it was, it may be ours.
    let was_ours = |ledger: Ledger| {
        ledger.current().chain(ledger.retired()).any(|entry| entry == (uid, &own_name))
    };
    if read_ledger().map_or(true, was_ours) {
        NssAccount::Outdated
    } else {
        NssAccount::OtherSource
    }
}

/// A name that the index lacks.
struct UnindexedName<'a> {
    name: &'a str,
    realm: &'a str,
    node: Option<Layers>,
    /// The settings from the node's file alone.
    node_config: Config,
}

impl UnindexedName<'_> {
    fn is_in_our_realm(&self, status: &Result<NameStatus, Unavailable>) -> bool {
        if self.realm == "pam" {
            return false;
        }
        if let Some(listed) = &self.node_config.accounts.realms {
            return listed.iter().any(|realm| realm == self.realm);
        }
        if self.realm == "pve" {
            return true;
        }
        match status {
            Ok(NameStatus::User { .. } | NameStatus::Realm) => true,
            Ok(NameStatus::Neither) => self.is_in_a_new_realm().unwrap_or(false),
            // Without an index NSS knows none of our users, so none can get in by another module.
            Err(Unavailable::Missing) => self.is_in_the_store().unwrap_or(false),
            Err(Unavailable::Unusable) => self.is_in_the_store().unwrap_or(true),
        }
    }

    fn is_in_a_new_realm(&self) -> Result<bool, StoreError> {
        // The defaults, which replace invalid settings, would export every realm.
        if self.node.is_none() {
            return Ok(false);
        }
        self.realm_is_exported(&self.open(SHORT_TIMEOUT)?)
    }

    /// Whether the store has the realm, or has the user although domains.cfg has lost the realm.
    fn is_in_the_store(&self) -> Result<bool, StoreError> {
        let store = self.open(Duration::MAX)?;
        let is_exported = self.realm_is_exported(&store);
        if is_exported == Ok(true) {
            return Ok(true);
        }
        let users = user_cfg::users_in_any_case(&store.text(user_cfg::FILE)?, self.name);
        if users.is_empty() { is_exported } else { Ok(true) }
    }

    fn realm_is_exported(&self, store: &Store) -> Result<bool, StoreError> {
        let realms = exported_realms(&self.config(store)?.accounts, &*parsed::domains(store)?);
        Ok(realms.iter().any(|exported| exported.name == self.realm))
    }

    fn open(&self, max_timeout: Duration) -> Result<Store, StoreError> {
        self.node_config.open_store_with_timeout(self.node_config.login.timeout.min(max_timeout))
    }

    fn config(&self, store: &Store) -> Result<Config, StoreError> {
        self.node.clone().unwrap_or_default().config_with_cluster(store)
    }
}
