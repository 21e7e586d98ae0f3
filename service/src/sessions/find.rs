//! Finds the users who have sessions on this node, and the processes that belong to them.

use std::collections::{HashMap, HashSet};

use pveauth_common::accounts::LocalAccounts;
use pveauth_common::accounts::ledger::{ASSIGNABLE, Ledger};
use pveauth_common::names::UserId;
use pveauth_common::store::Store;

use super::policy::{SessionCheckError, SessionUid};
use super::process::{self, CgroupClass, Process};

/// Programs that are never killed if they run as root: guests, and what guests and the cluster
/// depend on. Started by hand, or by `qm` as it activates a storage, they stay in the session's
/// control group. The kernel cuts a name at 15 bytes.
const PROTECTED_PROGRAMS: [&str; 14] = [
    "pmxcfs",
    "corosync",
    "dhclient",
    "kvm",
    "qemu-system-x86",
    "qemu-system-aar",
    "qemu-storage-da",
    "qemu-nbd",
    "swtpm",
    "virtiofsd",
    "lxc-start",
    "ceph-fuse",
    "rbd-nbd",
    "glusterfs",
];

/// Our users who have sessions. UIDs are resolved by the ledger, since the index drops a deleted
/// user. A name or a UID that a local account has is left to that account.
pub(super) fn users_with_sessions(
    store: &Store,
) -> Result<Vec<(SessionUid, UserId)>, SessionCheckError> {
    let local = LocalAccounts::read()?;
    let mut pids_by_uid = process::by_user()?;
    pids_by_uid.retain(|uid, _| ASSIGNABLE.contains(uid) && !local.has_id(*uid));
    if pids_by_uid.is_empty() {
        return Ok(Vec::new());
    }
    // A VM keeps the login UID of whoever started it, so a process alone is not a session.
    let has_a_session = |uid: u32| {
        let pids = pids_by_uid.get(&uid).into_iter().flatten();
        pids.filter_map(|pid| Process::read(*pid)).any(|process| shows_a_session(uid, &process))
    };
    let ledger = Ledger::read(store)?;
    let assigned = ledger.current().chain(ledger.retired());
    let ours = assigned.filter(|(uid, name)| has_a_session(*uid) && !local.has_name(name));
    let user = |(uid, name)| {
        Some((SessionUid { uid, current: ledger.id_of(name)? }, UserId::parse(name)?))
    };
    Ok(ours.filter_map(user).collect())
}

/// The processes of a user's sessions. Those in `known` were found earlier, and are included even
/// if the parent that identified them has ended since.
pub(super) fn sessions_of(uid: u32, all: &[Process], known: &[Process]) -> Vec<Process> {
    let known: HashSet<_> = known.iter().map(|process| (process.pid, process.started)).collect();
    let mut found = Vec::new();
    let mut children: HashMap<u32, Vec<&Process>> = HashMap::new();
    for process in all.iter().filter(|process| !is_exempt(process)) {
        if belongs_to(uid, process) || known.contains(&(process.pid, process.started)) {
            found.push(process.clone());
        } else {
            children.entry(process.parent).or_default().push(process);
        }
    }
    // After root's `su USER`, only ancestry shows what the user has started through sudo.
    let mut next = 0;
    while let Some(parent) = found.get(next).cloned() {
        let is_in_its_session = |child: &&Process| {
            (child.login, child.cgroup) == (parent.login, parent.cgroup)
                && child.started >= parent.started
        };
        let own = children.remove(&parent.pid).unwrap_or_default();
        found.extend(own.into_iter().filter(is_in_its_session).cloned());
        next += 1;
    }
    found
}

/// Whether the process alone shows that the user has a session.
fn shows_a_session(uid: u32, process: &Process) -> bool {
    belongs_to(uid, process) && !is_exempt(process)
}

fn belongs_to(uid: u32, process: &Process) -> bool {
    let runs_as_the_user = process.uid == uid;
    match (process.cgroup, process.login_uid) {
        (_, Some(login_uid)) => runs_as_the_user || login_uid == uid,
        (CgroupClass::Sessions(owner), None) => runs_as_the_user || owner == Some(uid),
        // With neither a login nor a terminal, it is a unit with `User=`.
        (_, None) => runs_as_the_user && process.terminal.is_some(),
    }
}

fn is_exempt(process: &Process) -> bool {
    // Somebody may have started us through sudo.
    let is_ours = [process.pid, process.parent].contains(&std::process::id());
    let is_protected = process.uid == 0 && PROTECTED_PROGRAMS.contains(&process.name.as_str());
    process.pid == 1 || process.cgroup == CgroupClass::Other || is_ours || is_protected
}

#[cfg(test)]
mod tests {
    use super::*;

    const JOE: u32 = 2_000_200_001;
    /// A PID above every real one, and so not the test's own.
    const PID: u32 = 5_000_000;

    fn process(uid: u32, login_uid: Option<u32>, cgroup: CgroupClass) -> Process {
        let (name, login) = ("sh".into(), login_uid);
        Process {
            pid: PID,
            started: 1,
            parent: 1,
            name,
            uid,
            login_uid,
            login,
            terminal: None,
            cgroup,
        }
    }

    #[test]
    fn a_process_counts_by_its_user_its_login_or_its_slice() {
        let joes = CgroupClass::Sessions(Some(JOE));
        let named = |uid| Process { name: "pmxcfs".into(), ..process(uid, Some(JOE), joes) };
        for (process, counts) in [
            (process(JOE, Some(0), CgroupClass::Service), true),
            (process(0, Some(JOE), CgroupClass::Service), true),
            (process(0, None, joes), true),
            (process(0, Some(0), joes), false),
            (process(0, Some(JOE), CgroupClass::Other), false),
            (process(JOE, Some(JOE), CgroupClass::Other), false),
            (process(JOE, None, CgroupClass::Service), false),
            (Process { terminal: Some(1), ..process(JOE, None, CgroupClass::Service) }, true),
            (named(0), false),
            (named(JOE), true),
        ] {
            let found = sessions_of(JOE, std::slice::from_ref(&process), &[]);
            assert_eq!(found.len(), usize::from(counts), "{process:?}");
        }
    }

    #[test]
    fn descent_stops_at_another_login_and_outlasts_the_parent() {
        let child = |pid, login_uid| Process {
            pid,
            parent: PID,
            ..process(0, login_uid, CgroupClass::Service)
        };
        let all = [
            process(JOE, Some(0), CgroupClass::Service),
            child(PID + 1, Some(0)),
            child(PID + 2, Some(1000)),
        ];
        let pids = |found: &[Process]| found.iter().map(|one| one.pid).collect::<Vec<_>>();
        let found = sessions_of(JOE, &all, &[]);
        assert_eq!(pids(&found), [PID, PID + 1]);
        assert_eq!(pids(&sessions_of(JOE, &all[1..], &found)), [PID + 1]);
        let successor = Process { started: 2, ..all[1].clone() };
        assert!(sessions_of(JOE, &[successor], &found).is_empty());
    }
}
