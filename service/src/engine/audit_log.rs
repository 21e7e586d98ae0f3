//! Turns the phases of a login into records of the audit log.
//!
//! A login is recorded once it is complete: in the account phase, or when sudo starts the command.
//! The method is known only in the auth phase, which another engine may have run. So that phase
//! leaves a note in /run, under the PID of the program that asks.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;
use pveauth_auth::internal::SSH_SERVICE;
use pveauth_auth::{Denial, Outcome, Phase, sudo};
use pveauth_common::internal::{SUDO_SERVICES, Transaction};
use pveauth_common::names::UserId;
use pveauth_common::protocol::{RUN_DIR, Task};
use pveauth_common::state_dir::StateDir;

use super::cluster_log;
use crate::audit::{self, Actor, Attempt, Event};
use crate::source::Source;

/// The directory in [`RUN_DIR`] with the notes.
const NOTES: &str = "logins";
/// How long a note of the method counts. The PID may be another program's by then.
const METHOD_LIFETIME: Duration = Duration::from_secs(300);
/// How long a sudo without the permission may take to start a command by another rule. It is longer
/// than sudo's password prompt stays open.
const SUDO_TIMEOUT: Duration = Duration::from_secs(330);
const SUDO_POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The longest host name.
const MAX_REMOTE_CHARS: usize = 255;

/// One phase that has run.
pub(super) struct FinishedPhase<'a> {
    pub transaction: &'a Transaction,
    pub outcome: &'a Outcome,
    /// The program that asked, such as sshd. It is 0 if that is in another PID namespace.
    pub pid: i32,
    /// Whether pmxcfs was down, so that the node's last state was used.
    pub store_down: bool,
}

impl FinishedPhase<'_> {
    /// Leaves the notes for a later phase. It comes before the verdict, since that phase may follow
    /// at once, and it touches no disk.
    pub(super) fn leave_notes(&self) {
        if let (true, Outcome::Passed { user: Some(user), .. }) = (self.store_down, self.outcome) {
            let _ = self.outage_note(user).write("");
        }
        let _ = match (self.transaction.opening.task, self.outcome) {
            (
                Task::Pam(Phase::Authenticate | Phase::SecondFactorOnly),
                Outcome::Passed { user: Some(user), how },
            ) => self.method_note(user).write(how),
            (Task::Sudo, Outcome::Denied { user: Some(user), .. }) => {
                self.refusal_note(user).write("")
            }
            (_, Outcome::Passed { user: Some(user), .. })
                if self.transaction.details.command_starts =>
            {
                fs::remove_file(self.refusal_note(user).0)
            }
            _ => Ok(()),
        };
    }

    /// Writes the phase's record, if it has one. A failure has gone to syslog.
    pub(super) fn record(&self) {
        let _ = match self.outcome {
            Outcome::Passed { user: Some(user), .. } => self.record_success(user),
            Outcome::Denied { user: Some(user), why } => self.record_denial(user, why),
            _ => Ok(()),
        };
    }

    /// Records that this phase has locked the user's second factors.
    pub(super) fn record_lock_out(&self, user: &UserId, lock_out: &Denial) {
        let reason = &cluster_log::lock_out_reason(lock_out);
        let _ = audit::record(Some(user), &Event::LockOut { attempt: self.attempt(), reason });
    }

    fn record_success(&self, user: &UserId) -> io::Result<()> {
        let Transaction { opening: login, details } = self.transaction;
        if let Task::Pam(Phase::ChangePassword { by_root }) = login.task {
            self.record_password_change(user, by_root);
            return Ok(());
        }
        let is_complete = login.task == Task::Pam(Phase::Account) && !self.is_sudo();
        if !(is_complete || details.command_starts) {
            remove_old_notes();
            return Ok(());
        }
        let store_down = self.outage_note(user).take().is_some() || self.store_down;
        let method = match self.method_note(user).take() {
            Some(method) => method,
            None if login.service == SSH_SERVICE => "key".into(),
            None if details.command_starts || self.is_login_service() => "none".into(),
            // cron and systemd check accounts without anybody logging in.
            None => return Ok(()),
        };
        let attempt = Attempt { store_down, ..self.attempt() };
        audit::record(Some(user), &Event::Login { attempt, method: &method })
    }

    fn record_denial(&self, user: &UserId, why: &Denial) -> io::Result<()> {
        let is_recorded = match self.transaction.opening.task {
            Task::Sudo => self.sudo_starts_no_command(user),
            Task::Pam(Phase::Claim) => false,
            Task::Pam(Phase::Account) => {
                self.method_note(user).take().is_some() || self.is_login_service()
            }
            Task::Pam(_) => true,
        };
        if !is_recorded {
            return Ok(());
        }
        audit::record_denial(user, self.attempt(), &why.to_string())
    }

    /// Waits for sudo's own decision, since another rule may allow a user who fails `sudo.require`.
    /// sudo may ask several times, and only one of the engines returns true.
    fn sudo_starts_no_command(&self, user: &UserId) -> bool {
        let (note, deadline) = (self.refusal_note(user), Instant::now() + SUDO_TIMEOUT);
        let is_running =
            || self.pid > 0 && kill(Pid::from_raw(self.pid), None) != Err(Errno::ESRCH);
        while note.0.exists() && is_running() && Instant::now() < deadline {
            std::thread::sleep(SUDO_POLL_INTERVAL);
        }
        fs::remove_file(note.0).is_ok()
    }

    fn record_password_change(&self, user: &UserId, by_root: bool) {
        let login = &self.transaction.opening;
        let actor = Actor::of_process(self.pid)
            .unwrap_or_else(|| if by_root { Actor::root() } else { Actor::user(user) });
        let store = Source { config: login.config.clone(), pve_dir: None }.open().ok();
        let action = format!("passwd {user} (through the PAM service {})", login.service);
        let store = store.as_ref().map(|(_, store)| store);
        audit::record_change(&actor, std::slice::from_ref(user), &action, store);
    }

    fn attempt(&self) -> Attempt<'_> {
        let login = &self.transaction.opening;
        let remote = &login.remote_host;
        let end = remote.char_indices().nth(MAX_REMOTE_CHARS).map_or(remote.len(), |(at, _)| at);
        // So that one name finds every use of sudo.
        let service = if self.is_sudo() { sudo::SERVICE } else { &login.service };
        Attempt { service, remote: &remote[..end], store_down: self.store_down }
    }

    fn is_sudo(&self) -> bool {
        SUDO_SERVICES.contains(&self.transaction.opening.service.as_str())
    }

    fn is_login_service(&self) -> bool {
        cluster_log::SERVICES.contains(&self.transaction.opening.service.as_str())
    }

    /// The note that says how the user has authenticated.
    fn method_note(&self, user: &UserId) -> Note {
        let Attempt { service, remote, .. } = self.attempt();
        Note::named("method", self.pid, (user, service, remote))
    }

    /// The note that says that pmxcfs was down. sudo's last phase does not look at the store.
    fn outage_note(&self, user: &UserId) -> Note {
        Note::named("outage", self.pid, user)
    }

    /// The note that says that the user fails `sudo.require`, and has started no command yet.
    fn refusal_note(&self, user: &UserId) -> Note {
        Note::named("refusal", self.pid, user)
    }
}

/// A small file that one phase leaves for a later one.
struct Note(PathBuf);

impl Note {
    fn named(kind: &str, pid: i32, key: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        key.hash(&mut hasher);
        Self(Path::new(RUN_DIR).join(NOTES).join(format!("{kind}-{pid}-{:016x}", hasher.finish())))
    }

    fn write(&self, text: &str) -> io::Result<()> {
        let create =
            || File::options().write(true).create(true).truncate(true).mode(0o600).open(&self.0);
        let mut file = match create() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                StateDir::create(Path::new(RUN_DIR), 0o700)?.child(NOTES, 0o700)?;
                create()?
            }
            file => file?,
        };
        file.write_all(text.as_bytes())
    }

    /// Removes the note, and gives its text unless it is too old.
    fn take(&self) -> Option<String> {
        let text =
            fs::read_to_string(&self.0).ok().filter(|_| is_younger(&self.0, METHOD_LIFETIME));
        let _ = fs::remove_file(&self.0);
        text
    }
}

fn is_younger(path: &Path, than: Duration) -> bool {
    let made = path.metadata().and_then(|status| status.modified());
    made.is_ok_and(|made| made.elapsed().unwrap_or_default() < than)
}

/// Removes the notes of logins that never reached their next phase, at most once in their lifetime.
fn remove_old_notes() {
    let dir = Path::new(RUN_DIR).join(NOTES);
    let swept = Note(dir.join("swept"));
    if is_younger(&swept.0, METHOD_LIFETIME) || swept.write("-").is_err() {
        return;
    }
    for note in dir.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()) {
        if !is_younger(&note, SUDO_TIMEOUT * 2) {
            let _ = fs::remove_file(note);
        }
    }
}
