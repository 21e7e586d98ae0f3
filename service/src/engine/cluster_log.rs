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

use crate::site::Source;

/// Not cron's and the like: the log is a small ring.
pub const SERVICES: [&str; 7] = ["sshd", "login", "remote", "su", "su-l", "sudo", "sudo-i"];

/// Holds an empty file for each line of the last minute, which every engine sees.
const STAMPS: &str = "logged";
const QUIET_FOR: Duration = Duration::from_secs(60);

#[derive(Hash)]
pub(super) struct Entry {
    priority: u8,
    user: UserId,
    message: String,
}

/// sudo runs the account phase even for a command that it refuses, so its command's start counts.
pub(super) fn admission(outcome: &Outcome, transaction: &Transaction) -> Option<Entry> {
    let Outcome::Passed { user: Some(user), .. } = outcome else { return None };
    let Transaction { opening, details } = transaction;
    let counts = match opening.service.as_str() {
        _ if details.command_starts => true,
        service if SUDO_SERVICES.contains(&service) => false,
        service => SERVICES.contains(&service) && opening.task == Task::Pam(Phase::Account),
    };
    counts.then(|| Entry::new(libc::LOG_INFO, user, "admitted", opening))
}

pub(super) fn lock_out(user: &UserId, why: &Denial, opening: &LoginRequest) -> Entry {
    let what = if *why == Denial::TotpLocked { "TOTP" } else { "second factors" };
    Entry::new(libc::LOG_WARNING, user, &format!("{what} locked after wrong codes"), opening)
}

impl Entry {
    fn new(priority: i32, user: &UserId, what: &str, opening: &LoginRequest) -> Self {
        let mut message = format!("{what} at {}", opening.service);
        if !opening.remote_host.is_empty() {
            message.extend(" from ".chars().chain(opening.remote_host.chars().take(255)));
        }
        Self { priority: priority as u8, user: user.clone(), message: printable(&message).into() }
    }

    pub(super) fn post(&self, opening: &LoginRequest) -> Result<(), Box<dyn Error>> {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        let stamp = format!("{:016x}", hasher.finish());
        if is_fresh(&Path::new(RUN_DIR).join(STAMPS).join(&stamp)) {
            return Ok(());
        }
        let (config, store) = Source { config: opening.config.clone(), pve_dir: None }.open()?;
        if config.cluster_log(&opening.service) && store.has_cluster_log() && claim(&stamp)? {
            store.log_to_cluster(self.priority, self.user.as_str(), &self.message)?;
        }
        Ok(())
    }
}

fn is_fresh(stamp: &Path) -> bool {
    let made = stamp.metadata().and_then(|status| status.modified());
    made.is_ok_and(|made| made.elapsed().is_ok_and(|age| age < QUIET_FOR))
}

/// False if another engine has just written the same line.
fn claim(stamp: &str) -> std::io::Result<bool> {
    let run_dir = StateDir::create(Path::new(RUN_DIR), 0o700)?;
    let _alone = run_dir.lock("logged.lock", Duration::from_secs(2))?;
    let stamps = run_dir.child(STAMPS, 0o700)?;
    // The directory's own stamp keeps a burst of logins from each looking through all the others.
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
