//! Remembers for 15 minutes that a second factor was given in one login session.
//!
//! Each record is a file below /run, which holds the format's version and the uptime at which the
//! record expires. So neither a reboot nor a change of the clock extends it.

use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use nix::unistd::{Pid, getsid};
use pveauth_common::protocol::RUN_DIR;
use pveauth_common::state_dir::StateDir;

use crate::sessions::process::Process;

const DIRECTORY: &str = "api-sessions";
const LIFETIME_SECONDS: u64 = 15 * 60;
const LOCK: &str = ".lock";
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

/// One user's login session. It holds the name of its record.
pub(super) struct LoginSession(String);

impl LoginSession {
    /// The session of the process that has connected, or `None` if that cannot be told.
    pub fn of(pid: i32, uid: u32) -> Option<Self> {
        let leader = getsid(Some(Pid::from_raw(pid))).ok()?.as_raw();
        let process = Process::read(pid.try_into().ok()?)?;
        // This handler was started for the connection. So a younger process has only reused the PID.
        if process.uid != uid || process.started > Process::read(std::process::id())?.started {
            return None;
        }
        Some(Self(match process.login.filter(|_| process.login_uid == Some(uid)) {
            Some(audit_session) => format!("{uid}-login-{audit_session}"),
            // After su, or without pam_loginuid, the audit session is somebody else's or none.
            None => {
                let leader = Process::read(leader.try_into().ok()?)?;
                format!("{uid}-leader-{}-{}", leader.pid, leader.started)
            }
        }))
    }

    /// Whether a second factor was given in this session within the last 15 minutes.
    pub fn is_confirmed(&self) -> bool {
        directory().is_ok_and(|dir| is_current(&dir, &self.0))
    }

    /// Records that a second factor has just been given, and removes the expired records.
    pub fn confirm(&self) -> io::Result<()> {
        let dir = directory()?;
        let _lock = dir.lock(LOCK, LOCK_TIMEOUT)?;
        for entry in fs::read_dir(dir.path())? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name != LOCK && !is_current(&dir, &name) {
                dir.remove(&name)?;
            }
        }
        let now = uptime().ok_or(io::ErrorKind::InvalidData)?;
        dir.replace(&self.0, format!("1 {}\n", now + LIFETIME_SECONDS).as_bytes(), 0o600)
    }
}

fn directory() -> io::Result<StateDir> {
    StateDir::create(Path::new(RUN_DIR), 0o700)?.child(DIRECTORY, 0o700)
}

fn is_current(dir: &StateDir, name: &str) -> bool {
    let expiry = || {
        let record = String::from_utf8(dir.read(name).ok()??).ok()?;
        record.strip_prefix("1 ")?.trim_end().parse::<u64>().ok()
    };
    uptime().zip(expiry()).is_some_and(|(now, expiry)| now < expiry)
}

/// The seconds since the boot.
fn uptime() -> Option<u64> {
    fs::read_to_string("/proc/uptime").ok()?.split('.').next()?.parse().ok()
}
