//! Ends sessions: a notice, TERM, and KILL for what is left.

use std::collections::BTreeSet;
use std::io;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use pveauth_common::names::UserId;

use super::belonging::sessions_of;
use super::policy::TerminationReason;
use super::process::{self, Process};
use super::terminal;

/// For sshd to pass the notice on, before it is ended too.
const NOTICE: Duration = Duration::from_millis(200);
/// From TERM to KILL. A Proxmox task gives its own children five seconds, and then unlocks its guest.
const GRACE: Duration = Duration::from_secs(6);
const POLL: Duration = Duration::from_millis(50);
/// Each catches what was forked during the one before. The next look goes on from there.
const KILL_ROUNDS: usize = 5;

/// A user whose sessions are to end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct RevokedUser {
    pub uid: u32,
    pub id: UserId,
    pub reason: TerminationReason,
}

pub(super) struct Sessions {
    pub user: RevokedUser,
    pub processes: Vec<Process>,
}

/// Of those users who have any.
pub(super) fn find(users: Vec<RevokedUser>) -> io::Result<Vec<Sessions>> {
    if users.is_empty() {
        return Ok(Vec::new());
    }
    let all = process::all()?;
    let with_processes =
        |user: RevokedUser| Sessions { processes: sessions_of(user.uid, &all, &[]), user };
    Ok(users.into_iter().map(with_processes).filter(|one| !one.processes.is_empty()).collect())
}

/// An error with one process does not save the others.
pub(super) fn end(mut all_sessions: Vec<Sessions>) -> io::Result<()> {
    all_sessions.iter().for_each(give_notice);
    sleep(NOTICE);
    let mut result = signal(&all_sessions, Signal::SIGTERM);
    let deadline = Instant::now() + GRACE;
    while processes(&all_sessions).any(Process::is_running) && Instant::now() < deadline {
        sleep(POLL);
    }
    for _ in 0..KILL_ROUNDS {
        let all = process::all()?;
        for sessions in &mut all_sessions {
            sessions.processes = sessions_of(sessions.user.uid, &all, &sessions.processes);
        }
        if processes(&all_sessions).next().is_none() {
            break;
        }
        result = result.and(signal(&all_sessions, Signal::SIGKILL));
        sleep(POLL);
    }
    result
}

pub(super) fn notice(user: &RevokedUser) -> String {
    format!("pveauth: ending the sessions of {}: {}.", user.id, user.reason)
}

fn give_notice(Sessions { user, processes }: &Sessions) {
    let notice = notice(user);
    let terminals: BTreeSet<u64> = processes.iter().filter_map(|one| one.terminal).collect();
    terminals.into_iter().for_each(|device| terminal::tell(device, &notice));
}

fn processes(all_sessions: &[Sessions]) -> impl Iterator<Item = &Process> {
    all_sessions.iter().flat_map(|sessions| &sessions.processes)
}

fn signal(all_sessions: &[Sessions], signal: Signal) -> io::Result<()> {
    let mut result = Ok(());
    for process in processes(all_sessions) {
        result = result.and(process.signal(signal));
    }
    result
}
