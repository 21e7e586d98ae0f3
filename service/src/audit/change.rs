//! Records a change with the person who made it, in the audit log and in the cluster log.

use std::fs;

use nix::unistd::{Uid, User, getuid};
use pveauth_common::accounts::is_local_user;
use pveauth_common::names::UserId;
use pveauth_common::store::Store;
use pveauth_common::text::printable;

use super::record::Event;
use super::writer::record;

/// The kernel's login UID of a process that no login has started.
const UNSET: u32 = u32::MAX;

/// The most characters of an action that go to the cluster log, which is a small ring buffer.
const MAX_CLUSTER_LOG_CHARS: usize = 400;

/// The Linux name of the person who makes a change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Actor(String);

impl Actor {
    /// A user whom the caller has identified itself.
    pub fn user(id: &UserId) -> Self {
        Self(id.as_str().into())
    }

    /// The person who logged in to start this process, even through su or sudo. Without a login, as
    /// in a systemd unit, it is the process's own user.
    pub fn of_this_process() -> Self {
        Self::of_login("self").unwrap_or_else(|| Self::of_uid(getuid().as_raw()))
    }

    /// The name, as the log has it.
    pub fn name(&self) -> &str {
        &self.0
    }

    /// The person who logged in to start another process, if anybody did.
    pub(crate) fn of_process(pid: i32) -> Option<Self> {
        Self::of_login(&pid.to_string())
    }

    pub(crate) fn root() -> Self {
        Self::of_uid(0)
    }

    fn of_login(process: &str) -> Option<Self> {
        let uid = fs::read_to_string(format!("/proc/{process}/loginuid")).ok()?;
        uid.trim().parse().ok().filter(|uid| *uid != UNSET).map(Self::of_uid)
    }

    fn of_uid(uid: u32) -> Self {
        let user = User::from_uid(Uid::from_raw(uid)).ok().flatten();
        Self(user.map_or_else(|| format!("#{uid}"), |user| user.name))
    }

    /// The name as Proxmox spells it, where a local account is in realm `pam`.
    fn proxmox_name(&self) -> String {
        let is_ours = self.0.contains('@') && !is_local_user(self.0.as_bytes()).unwrap_or(false);
        printable(&if is_ours { self.0.clone() } else { format!("{}@pam", self.0) }).into()
    }
}

/// Records a change that has been made: once for each user whom it concerns, or once without a user.
/// `action` must hold no secret. With a `store`, one line goes to the cluster log too.
///
/// It returns the failures, as warnings for the person who made the change.
pub fn record_change(
    actor: &Actor,
    users: &[UserId],
    action: &str,
    store: Option<&Store>,
) -> Vec<String> {
    let event = Event::Change { actor: &actor.0, action };
    let recorded = match users {
        [] => record(None, &event),
        users => users.iter().map(|user| record(Some(user), &event)).fold(Ok(()), Result::and),
    };
    let line: String = printable(action).chars().take(MAX_CLUSTER_LOG_CHARS).collect();
    let logged = store
        .map(|store| store.log_to_cluster(libc::LOG_NOTICE as u8, &actor.proxmox_name(), &line));
    let warnings = [
        recorded.err().map(|error| format!("the change is not in the audit log: {error}")),
        logged
            .and_then(Result::err)
            .map(|it| format!("the change is not in the cluster log: {it}")),
    ];
    warnings.into_iter().flatten().collect()
}
