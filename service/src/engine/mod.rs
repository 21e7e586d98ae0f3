//! The login engine: runs a PAM module's request through `pveauth_auth`, and sends back the
//! verdict.
//!
//! It is the same in the service and in a process for one login. `connection` talks to the module,
//! `audit_log` records the login, and `cluster_log` writes to Proxmox's cluster log.

mod audit_log;
mod cluster_log;
mod connection;

use std::fs;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::mpsc;
use std::time::Duration;

use pveauth_auth::second_factor::internal::write_in_the_background;
use pveauth_auth::{Denial, DenialKind, Host, Outcome, Phase, Request};
use pveauth_common::internal::{SshProgress, Transaction};
use pveauth_common::names::UserId;
use pveauth_common::problem::{Problem, quoted};
use pveauth_common::protocol::{LoginRequest, Task, ToModule, Verdict};

use self::audit_log::FinishedPhase;
pub use self::cluster_log::SERVICES as LOGGED_SERVICES;
use self::connection::{ModuleConnection, ModuleDialogue};
use crate::audit::{self, Attempt, Event};
use crate::{used_codes, web_shell};

/// The time that the caller has the CPU to itself after a verdict. Only a known user's denial is
/// recorded, and the work for that must not show in how long the denial takes.
const HEAD_START: Duration = Duration::from_millis(1);

/// Handles the one transaction that comes over this socket: a phase, and after a successful auth
/// phase that login's account phase.
pub fn serve_connection(socket: OwnedFd, host: Host) {
    let connection = ModuleConnection::new(socket);
    let Some(first) = connection.accept(|_| true) else { return };
    let host = Host { caller_is_root: first.opening.caller_is_root, ..host };
    if !run_transaction(&connection, &first, &host) {
        return;
    }
    // Only that may follow: by now an unprivileged fork of the caller may hold the socket.
    let mut account_phase = first;
    account_phase.opening.task = Task::Pam(Phase::Account);
    account_phase.details.web_shell = false;
    account_phase.details.ssh = account_phase.details.ssh.map(|_| SshProgress::Authenticated);
    if connection.accept(|next| *next == account_phase).is_some() {
        run_transaction(&connection, &account_phase, &host);
    }
}

/// Runs one phase. Returns whether the account phase may follow on this connection.
fn run_transaction(connection: &ModuleConnection, transaction: &Transaction, host: &Host) -> bool {
    let login = &transaction.opening;
    let request = Request {
        name: &login.name,
        service: &login.service,
        config: match &login.wrong_argument {
            Some(argument) => Err(wrong_argument(argument)),
            None => Ok(login.config.as_deref()),
        },
        host,
    };
    let mut dialogue = ModuleDialogue::new(connection, transaction);
    let outcome = match login.task {
        Task::Pam(phase @ (Phase::Claim | Phase::Authenticate))
            if transaction.details.web_shell =>
        {
            web_shell::run(connection.peer_pid(), &request, phase, &mut dialogue)
        }
        Task::Pam(phase) => request.run(phase, &mut dialogue),
        Task::Sudo => request.run_for_sudo(&mut dialogue),
    };
    if let Some((priority, text)) = log_line(&outcome, login) {
        connection.send(&ToModule::Log(priority, text));
    }
    let pid = connection.peer_pid().and_then(|pid| pid.try_into().ok()).unwrap_or(0);
    let phase =
        FinishedPhase { transaction, outcome: &outcome, pid, store_down: dialogue.store_down };
    let phase = host.is_privileged.then_some(phase);
    phase.iter().for_each(FinishedPhase::leave_notes);
    let was_sent = connection.send(&ToModule::Verdict(verdict_of(&outcome, login.task)));

    // After the verdict, so that no login waits for a log.
    let may_continue =
        login.task == Task::Pam(Phase::Authenticate) && matches!(outcome, Outcome::Passed { .. });
    if !may_continue {
        std::thread::sleep(HEAD_START);
    }
    let ModuleDialogue { lock_out, .. } = dialogue;
    if let Some(phase) = phase {
        phase.record();
        lock_out.iter().for_each(|(user, denial)| phase.record_lock_out(user, denial));
    }
    let lock_out = lock_out.map(|(user, denial)| cluster_log::lock_out(&user, &denial, login));
    let accepted_login = cluster_log::accepted_login(&outcome, transaction).filter(|_| was_sent);
    for entry in accepted_login.into_iter().chain(lock_out) {
        let _ = entry.write(login);
    }
    may_continue
}

/// Writes a lock-out that no PAM login has caused to the audit log and the cluster log.
pub(crate) fn log_lock_out(user: &UserId, lock_out: &Denial, attempt: Attempt<'_>) {
    let task = Task::Pam(Phase::Authenticate);
    let login = LoginRequest::new(task, user.as_str().as_bytes(), attempt.service);
    let reason = &cluster_log::lock_out_reason(lock_out);
    let _ = audit::record(Some(user), &Event::LockOut { attempt, reason });
    let _ = cluster_log::lock_out(user, lock_out, &login).write(&login);
}

/// Disables core dumps, which would hold passwords and keys.
pub(crate) fn disable_core_dumps() {
    let _ = nix::sys::prctl::set_dumpable(false);
}

fn wrong_argument(argument: &str) -> Problem {
    let what = format!("pam_pve.so does not take the argument {}", quoted(argument));
    Problem::new("/etc/pam.d", what, "correct it, see pam_pve(8)")
}

/// The main function of `pveauth-login`, which the module starts when no service answers. Its
/// standard input is the socket to the module.
pub fn run_login_engine() {
    let _ = nix::sys::prctl::set_name(c"pveauth-login");
    disable_core_dumps();
    leave_user_cgroup();
    crate::ffi::tune_allocator();
    let (started, writers) = mpsc::channel();
    // The writer starts as soon as a code is used, since the engine may then wait for an account
    // phase that never comes.
    write_in_the_background(Box::new(move |dir, timeout| {
        let dir = dir.to_owned();
        let write = move || used_codes::write_without_the_service(&dir, timeout);
        let _ = started.send(std::thread::Builder::new().name("used-codes".into()).spawn(write));
    }));
    if let Ok(socket) = std::io::stdin().as_fd().try_clone_to_owned() {
        serve_connection(socket, Host::default());
    }
    for writer in writers.try_iter().flatten() {
        let _ = nix::sys::prctl::set_name(c"pveauth-codes");
        let _ = writer.join();
    }
}

/// Moves this process out of a user's systemd instance. The user could freeze it there, and so hold
/// a cluster lock.
fn leave_user_cgroup() {
    if fs::read_to_string("/proc/self/cgroup").is_ok_and(|groups| groups.contains("/user@")) {
        let _ = fs::write("/sys/fs/cgroup/cgroup.procs", "0");
    }
}

fn verdict_of(outcome: &Outcome, task: Task) -> Verdict {
    match outcome {
        Outcome::NotOurs => Verdict::NotOurs,
        Outcome::Passed { .. } => Verdict::Passed,
        Outcome::Denied { why, .. } => {
            let (kind, message) = why.explain();
            Verdict::Denied(
                kind,
                message.unwrap_or_else(|| account_phase_message(why, task).into()),
            )
        }
    }
}

/// The message for a denial that has none of its own. In the account phase the user is
/// authenticated, and may be told what an unauthenticated client may not.
fn account_phase_message(why: &Denial, task: Task) -> &'static str {
    match (task, why) {
        (Task::Pam(Phase::Account), Denial::UnknownUser) => {
            "Your Proxmox VE account does not exist any more."
        }
        (Task::Pam(Phase::Account), _) => {
            "Your Proxmox VE account is not available as a Linux account."
        }
        _ => "",
    }
}

/// The line for syslog, with its priority.
fn log_line(outcome: &Outcome, login: &LoginRequest) -> Option<(u8, String)> {
    let denied = |user: &Option<UserId>, why: &Denial| {
        format!("denied {}: {why}", describe_user(user, login))
    };
    let (priority, line) = match (outcome, login.task) {
        (Outcome::Denied { user, why }, _) if why.explain().0 == DenialKind::Unavailable => {
            (libc::LOG_ERR, denied(user, why))
        }
        // sudo also asks about users whom another rule allows, and logs its own decision.
        (Outcome::NotOurs, _) | (_, Task::Sudo) => return None,
        (Outcome::Denied { user, why }, _) => (libc::LOG_NOTICE, denied(user, why)),
        (Outcome::Passed { .. }, Task::Pam(Phase::Claim | Phase::PrepareChange { .. })) => {
            return None;
        }
        (Outcome::Passed { user, how }, _) => {
            (libc::LOG_INFO, format!("accepted {}: {how}", describe_user(user, login)))
        }
    };
    Some((priority as u8, line))
}

fn describe_user(user: &Option<UserId>, login: &LoginRequest) -> String {
    let user = user.as_ref().map_or("an unknown name", UserId::as_str);
    match login.remote_host.as_str() {
        "" => user.into(),
        host => format!("{user} from {host}"),
    }
}
