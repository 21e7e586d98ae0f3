//! Lines for Proxmox's cluster log, which the web interface shows.

use std::error::Error;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::time::Duration;

use pveauth_auth::{Denial, Outcome, Phase};
use pveauth_common::internal::{SUDO_SERVICES, Transaction};
use pveauth_common::names::UserId;
use pveauth_common::protocol::{LoginRequest, RUN_DIR, Task};
use pveauth_common::state_dir::StateDir;
use pveauth_common::text::printable;

use crate::source::Source;

/// The PAM services whose logins go to the cluster log. Cron and the like do not, since the log is
/// a small ring buffer.
pub const SERVICES: [&str; 7] = ["sshd", "login", "remote", "su", "su-l", "sudo", "sudo-i"];

/// The directory with an empty file for each line of the last minute, so that no engine repeats
/// one.
const STAMPS: &str = "logged";
const REPEAT_INTERVAL: Duration = Duration::from_secs(60);

/// One line for the cluster log.
#[derive(Hash)]
pub(super) struct ClusterLogEntry {
    priority: u8,
    user: UserId,
    message: String,
}

/// The entry for a login that has passed, if it is logged. sudo runs the account phase even for a
/// command that it refuses, so there the start of the command is logged instead.
pub(super) fn accepted_login(
    outcome: &Outcome,
    transaction: &Transaction,
) -> Option<ClusterLogEntry> {
    let Outcome::Passed { user: Some(user), .. } = outcome else { return None };
    let Transaction { opening: login, details } = transaction;
    let is_logged = match login.service.as_str() {
        _ if details.command_starts => true,
        service if SUDO_SERVICES.contains(&service) => false,
        service => SERVICES.contains(&service) && login.task == Task::Pam(Phase::Account),
    };
    is_logged.then(|| ClusterLogEntry::new(libc::LOG_INFO, user, "admitted", login))
}

pub(super) fn lock_out(user: &UserId, denial: &Denial, login: &LoginRequest) -> ClusterLogEntry {
    ClusterLogEntry::new(libc::LOG_WARNING, user, &lock_out_reason(denial), login)
}

/// What a lock-out has locked, as both logs say it.
pub(super) fn lock_out_reason(denial: &Denial) -> String {
    let what = if *denial == Denial::TotpLocked { "TOTP" } else { "second factors" };
    format!("{what} locked after wrong codes")
}

impl ClusterLogEntry {
    fn new(priority: i32, user: &UserId, what: &str, login: &LoginRequest) -> Self {
        let mut message = format!("{what} at {}", login.service);
        if !login.remote_host.is_empty() {
            message.extend(" from ".chars().chain(login.remote_host.chars().take(255)));
        }
        Self { priority: priority as u8, user: user.clone(), message: printable(&message).into() }
    }

    pub(super) fn write(&self, login: &LoginRequest) -> Result<(), Box<dyn Error>> {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        let stamp = format!("{:016x}", hasher.finish());
        if is_fresh(&Path::new(RUN_DIR).join(STAMPS).join(&stamp)) {
            return Ok(());
        }
        let (config, store) = Source { config: login.config.clone(), pve_dir: None }.open()?;
        if config.cluster_log(&login.service) && store.has_cluster_log() && claim(&stamp)? {
            store.log_to_cluster(self.priority, self.user.as_str(), &self.message)?;
        }
        Ok(())
    }
}

fn is_fresh(stamp: &Path) -> bool {
    let made = stamp.metadata().and_then(|status| status.modified());
    made.is_ok_and(|made| made.elapsed().is_ok_and(|age| age < REPEAT_INTERVAL))
}

/// Records a line as written. Returns false if another engine has just written the same one.
fn claim(stamp: &str) -> std::io::Result<bool> {
    let run_dir = StateDir::create(Path::new(RUN_DIR), 0o700)?;
    let _lock = run_dir.lock("logged.lock", Duration::from_secs(2))?;
    let stamps = run_dir.child(STAMPS, 0o700)?;
    // Old stamps are removed at most once a minute, so that a burst of logins does not scan them
    // each time.
    let swept = stamps.path().join("swept");
    if !is_fresh(&swept) {
        for old in stamps.path().read_dir()?.flatten().filter(|file| !is_fresh(&file.path())) {
            std::fs::remove_file(old.path())?;
        }
        std::fs::File::create(swept)?;
    }
    let path = stamps.path().join(stamp);
    if is_fresh(&path) {
        return Ok(false);
    }
    std::fs::File::create(path)?.set_modified(std::time::SystemTime::now())?;
    Ok(true)
}
