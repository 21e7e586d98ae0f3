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

use crate::access::Access;
use crate::{Denial, Host, parsed};

/// How long another module's user may be kept waiting, only to rule out that the name is ours.
const BRIEF_LOOK: Duration = Duration::from_secs(1);

const NSCD_SOCKET: &str = "/run/nscd/socket";

/// Who answers for a name in PAM.
pub(crate) enum Owner {
    /// With the account that the index takes the name for, and its UID.
    Ours {
        indexed_as: Option<UserId>,
        uid: Option<u32>,
    },
    OtherModule,
}

/// The account that NSS gives for a name.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Resolved {
    Nobody,
    /// The one in our index.
    Indexed,
    /// One that was ours, and that a cache such as nscd still shows.
    Outdated,
    OtherSource,
}

/// The table in docs/architecture.md, row by row. `node_settings` gives `None` if they are broken.
pub(crate) fn owner(typed: &str, node_settings: &dyn Fn() -> Option<Layers>, host: &Host) -> Owner {
    let Some((_, realm)) = typed.rsplit_once('@') else { return Owner::OtherModule };
    let name = || {
        let node = node_settings();
        let own = node.as_ref().and_then(|node| node.config().ok()).unwrap_or_default();
        Name { typed, realm, node, own }
    };
    let standing = name_status(&host.index, typed.as_bytes());
    let read_ledger = || Ledger::read(&name().open(BRIEF_LOOK)?);
    let resolved = resolve(typed, look_up(typed), &standing, read_ledger);
    let is_ours = match (&standing, resolved) {
        (_, Resolved::OtherSource) => false,
        (Ok(NameStatus::User { name, id }), _) => {
            return Owner::Ours { indexed_as: UserId::parse(name), uid: Some(*id) };
        }
        (_, Resolved::Outdated) => true,
        // The sync's record holds while that source is down.
        _ if !is_left_to_another_source(&host.state_dir, typed).unwrap_or(false)
            && name().is_in_our_realm(&standing) =>
        {
            true
        }
        _ => resolve(typed, look_up_in_nscd(typed), &standing, read_ledger) == Resolved::Outdated,
    };
    if is_ours { Owner::Ours { indexed_as: None, uid: None } } else { Owner::OtherModule }
}

/// Whether a name is known not to be ours, without a look at the settings or the store.
pub fn is_another_modules_name(name: &[u8], host: &Host) -> bool {
    let is_left_out = |name| is_left_to_another_source(&host.state_dir, name).unwrap_or(false);
    is_local(name) || std::str::from_utf8(name).is_ok_and(is_left_out)
}

/// If /etc/passwd is unreadable, a name of ours is denied further on.
pub(crate) fn is_local(name: &[u8]) -> bool {
    !name.contains(&b'@') || is_local_user(name).unwrap_or(false)
}

/// Fails unless a session under this user's own name would get this user's UID.
pub(crate) fn check(id: &UserId, access: &Access<'_>) -> Result<(), Denial> {
    let standing = name_status(&access.host.index, id.as_str().as_bytes());
    let is_indexed = matches!(standing, Ok(NameStatus::User { .. }));
    match resolve(id.as_str(), look_up(id.as_str()), &standing, || Ledger::read(access.store)) {
        Resolved::Indexed => Ok(()),
        Resolved::OtherSource => Err(Denial::OtherSource),
        Resolved::Outdated if is_indexed => Err(Denial::NodeState(
            "a cache shows the UID that the name had before; run 'nscd -i passwd'".into(),
        )),
        _ if !is_indexed && is_left_to_another_source(&access.host.state_dir, id.as_str())? => {
            Err(NotExported::RealmNotListed.into())
        }
        Resolved::Nobody | Resolved::Outdated => Ok(()),
    }
}

/// An account's own name, UID and GID.
type Entry = (String, u32, u32);

fn look_up(name: &str) -> Option<Entry> {
    User::from_name(name).ok()?.map(|user| (user.name, user.uid.as_raw(), user.gid.as_raw()))
}

/// For a process that lives long. Once glibc has failed to reach nscd there, it does without for a
/// while, and so no longer sees what sshd sees.
fn look_up_in_nscd(name: &str) -> Option<Entry> {
    if !keeps_parsed_files() || !Path::new(NSCD_SOCKET).exists() {
        return None;
    }
    let getent = ["--signal=KILL", "2", "/usr/bin/getent", "passwd", "--", name];
    let output = Command::new("/usr/bin/timeout").args(getent).output().ok()?;
    let line = String::from_utf8_lossy(&output.stdout);
    let [name, _, uid, gid, ..] = line.split(':').collect::<Vec<_>>()[..] else { return None };
    Some((name.into(), uid.parse().ok()?, gid.parse().ok()?))
}

fn resolve(
    name: &str,
    entry: Option<Entry>,
    standing: &Result<NameStatus, Unavailable>,
    read_ledger: impl FnOnce() -> Result<Ledger, StoreError>,
) -> Resolved {
    let Some((own_name, uid, gid)) = entry else { return Resolved::Nobody };
    if matches!(standing, Ok(NameStatus::User { id, .. }) if *id == uid) {
        return Resolved::Indexed;
    }
    // Each of our accounts has one number for the user and the group.
    if uid != gid || is_served_by_another_source(NssKey::Name(name), BRIEF_LOOK).unwrap_or(false) {
        return Resolved::OtherSource;
    }
    // Only a cache has it. If the ledger cannot say whose it was, it may be ours.
    let was_ours = |ledger: Ledger| {
        ledger.current().chain(ledger.retired()).any(|entry| entry == (uid, &own_name))
    };
    if read_ledger().map_or(true, was_ours) { Resolved::Outdated } else { Resolved::OtherSource }
}

/// A name that the index lacks.
struct Name<'a> {
    typed: &'a str,
    realm: &'a str,
    node: Option<Layers>,
    /// By the node's file alone.
    own: Config,
}

impl Name<'_> {
    fn is_in_our_realm(&self, standing: &Result<NameStatus, Unavailable>) -> bool {
        if self.realm == "pam" {
            return false;
        }
        if let Some(listed) = &self.own.accounts.realms {
            return listed.iter().any(|realm| realm == self.realm);
        }
        if self.realm == "pve" {
            return true;
        }
        match standing {
            Ok(NameStatus::User { .. } | NameStatus::Realm) => true,
            Ok(NameStatus::Neither) => self.is_in_a_new_realm().unwrap_or(false),
            // Without an index NSS knows none of our users, so none can get in by another module.
            Err(Unavailable::Missing) => self.is_in_the_store().unwrap_or(false),
            Err(Unavailable::Unusable) => self.is_in_the_store().unwrap_or(true),
        }
    }

    fn is_in_a_new_realm(&self) -> Result<bool, StoreError> {
        // The defaults, which stand in for broken settings, would export every realm.
        if self.node.is_none() {
            return Ok(false);
        }
        self.realm_is_exported(&self.open(BRIEF_LOOK)?)
    }

    /// A user counts even if domains.cfg has lost the realm.
    fn is_in_the_store(&self) -> Result<bool, StoreError> {
        let store = self.open(Duration::MAX)?;
        let is_exported = self.realm_is_exported(&store);
        if is_exported == Ok(true) {
            return Ok(true);
        }
        let users = user_cfg::users_in_any_case(&store.text(user_cfg::FILE)?, self.typed);
        if users.is_empty() { is_exported } else { Ok(true) }
    }

    fn realm_is_exported(&self, store: &Store) -> Result<bool, StoreError> {
        let realms = exported_realms(&self.config(store)?.accounts, &*parsed::domains(store)?);
        Ok(realms.iter().any(|exported| exported.name == self.realm))
    }

    fn open(&self, longest: Duration) -> Result<Store, StoreError> {
        self.own.open_store_with_timeout(self.own.login.timeout.min(longest))
    }

    fn config(&self, store: &Store) -> Result<Config, StoreError> {
        self.node.clone().unwrap_or_default().config_with_cluster(store)
    }
}
