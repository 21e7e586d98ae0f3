//! The engine's end of a transaction: the same in the service and in a process for one login.

mod cluster_log;
mod conversation;
mod line;
mod verdict;

use std::os::fd::OwnedFd;

pub use cluster_log::SERVICES as LOGGED_SERVICES;
use conversation::Conversation;
use line::Line;
use pveauth_auth::{Host, Outcome, Phase, Request};
use pveauth_common::internal::Transaction;
use pveauth_common::problem::{Problem, quoted};
use pveauth_common::protocol::{Task, ToModule};

/// Judges the one transaction that comes over this socket.
pub fn serve_connection(socket: OwnedFd, host: Host) {
    let line = Line::new(socket);
    let Some(first) = line.accept(|_| true) else { return };
    let host = Host { caller_is_root: first.opening.caller_is_root, ..host };
    if !judge(&line, &first, &host) {
        return;
    }
    // Nothing else may follow: by now a fork of the caller, without its rights, may hold the socket.
    let mut account_phase = first;
    account_phase.opening.task = Task::Pam(Phase::Account);
    if line.accept(|next| *next == account_phase).is_some() {
        judge(&line, &account_phase, &host);
    }
}

/// Whether the account phase may follow on this line.
fn judge(line: &Line, transaction: &Transaction, host: &Host) -> bool {
    let opening = &transaction.opening;
    let request = Request {
        name: &opening.name,
        service: &opening.service,
        config: match &opening.wrong_argument {
            Some(argument) => Err(wrong_argument(argument)),
            None => Ok(opening.config.as_deref()),
        },
        host,
    };
    let mut conversation = Conversation::new(line, opening);
    let outcome = match opening.task {
        Task::Pam(phase) => request.run(phase, &mut conversation),
        Task::Sudo => request.run_for_sudo(&mut conversation),
    };
    if let Some((priority, text)) = verdict::log_line(&outcome, opening) {
        line.send(&ToModule::Log(priority, text));
    }
    let was_heard = line.send(&ToModule::Verdict(verdict::of(&outcome, opening.task)));

    // Only now, so that no login waits for it.
    let Conversation { lock_out, .. } = conversation;
    let admission = cluster_log::admission(&outcome, transaction).filter(|_| was_heard);
    for entry in admission.into_iter().chain(lock_out) {
        let _ = entry.post(opening);
    }
    opening.task == Task::Pam(Phase::Authenticate) && matches!(outcome, Outcome::Passed { .. })
}

/// A core dump would hold passwords and keys.
pub(crate) fn keep_secrets() {
    let _ = nix::sys::prctl::set_dumpable(false);
}

fn wrong_argument(argument: &str) -> Problem {
    let what = format!("pam_pve.so does not take the argument {}", quoted(argument));
    Problem::new("/etc/pam.d", what, "correct it, see pam_pve(8)")
}
