//! Ends sessions: a notice on their terminals, SIGTERM, and SIGKILL for what is left.

use std::collections::BTreeSet;
use std::fs::{self, Metadata, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use nix::sys::stat::{major, minor};
use pveauth_common::names::UserId;
use pveauth_common::text::printable;

use super::find::sessions_of;
use super::policy::TerminationReason;
use super::process::{self, Process};

/// The time for sshd to pass the notice on, before it is ended too.
const NOTICE_DELAY: Duration = Duration::from_millis(200);
/// The time from SIGTERM to SIGKILL. A Proxmox task gives its own children five seconds, and then
/// unlocks its guest.
const GRACE_PERIOD: Duration = Duration::from_secs(6);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// Each round kills what was forked during the one before. The next scan continues from there.
const KILL_ROUNDS: usize = 5;

const PSEUDO_TERMINALS: u64 = 136;

/// A user whose sessions are to end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct RevokedUser {
    pub uid: u32,
    pub id: UserId,
    pub reason: TerminationReason,
}

/// The processes of one such user.
pub(super) struct UserSessions {
    pub user: RevokedUser,
    pub processes: Vec<Process>,
}

/// Finds the processes of these users, and leaves out the users who have none.
pub(super) fn find(users: Vec<RevokedUser>) -> io::Result<Vec<UserSessions>> {
    if users.is_empty() {
        return Ok(Vec::new());
    }
    let all = process::all()?;
    let with_processes =
        |user: RevokedUser| UserSessions { processes: sessions_of(user.uid, &all, &[]), user };
    Ok(users.into_iter().map(with_processes).filter(|one| !one.processes.is_empty()).collect())
}

/// Ends the processes. An error with one of them does not stop the others from being ended.
pub(super) fn end(mut all_sessions: Vec<UserSessions>) -> io::Result<()> {
    all_sessions.iter().for_each(give_notice);
    sleep(NOTICE_DELAY);
    let mut result = signal(&all_sessions, Signal::SIGTERM);
    let deadline = Instant::now() + GRACE_PERIOD;
    while processes(&all_sessions).any(Process::is_running) && Instant::now() < deadline {
        sleep(POLL_INTERVAL);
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
        sleep(POLL_INTERVAL);
    }
    result
}

pub(super) fn notice(user: &RevokedUser) -> String {
    format!("pveauth: ending the sessions of {}: {}.", user.id, user.reason)
}

fn give_notice(UserSessions { user, processes }: &UserSessions) {
    let notice = notice(user);
    let terminals: BTreeSet<u64> = processes.iter().filter_map(|one| one.terminal).collect();
    terminals.into_iter().for_each(|device| write_to_terminal(device, &notice));
}

fn processes(all_sessions: &[UserSessions]) -> impl Iterator<Item = &Process> {
    all_sessions.iter().flat_map(|sessions| &sessions.processes)
}

fn signal(all_sessions: &[UserSessions], signal: Signal) -> io::Result<()> {
    let mut result = Ok(());
    for process in processes(all_sessions) {
        result = result.and(process.signal(signal));
    }
    result
}

/// Writes a notice. A terminal that is gone, stopped or full is skipped, so that it delays nothing.
fn write_to_terminal(device: u64, notice: &str) {
    let Some(path) = terminal_path(device) else { return };
    let flags = libc::O_NOCTTY | libc::O_NONBLOCK | libc::O_NOFOLLOW;
    if let Ok(mut terminal) = OpenOptions::new().write(true).custom_flags(flags).open(path) {
        let _ = terminal.write(format!("\r\n{}\r\n", printable(notice)).as_bytes());
    }
}

fn terminal_path(device: u64) -> Option<PathBuf> {
    if major(device) == PSEUDO_TERMINALS {
        return Some(format!("/dev/pts/{}", minor(device)).into());
    }
    let is_it = |file: Metadata| file.file_type().is_char_device() && file.rdev() == device;
    let mut devices = fs::read_dir("/dev").ok()?.flatten();
    devices.find(|entry| entry.metadata().is_ok_and(is_it)).map(|entry| entry.path())
}
