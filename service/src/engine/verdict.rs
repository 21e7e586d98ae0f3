//! Turns an outcome into the verdict, the user's message and one log line.

use pveauth_auth::{Denial, DenialKind, Outcome, Phase};
use pveauth_common::names::UserId;
use pveauth_common::protocol::{LoginRequest, Task, Verdict};

pub(super) fn of(outcome: &Outcome, task: Task) -> Verdict {
    match outcome {
        Outcome::NotOurs => Verdict::NotOurs,
        Outcome::Passed { .. } => Verdict::Passed,
        Outcome::Denied { why, .. } => {
            let (kind, message) = why.explain();
            Verdict::Denied(kind, message.unwrap_or_else(|| after_proof(why, task).into()))
        }
    }
}

/// By the account phase the person has proved who they are, and may know what a stranger may not.
fn after_proof(why: &Denial, task: Task) -> &'static str {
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

/// With syslog's priority.
pub(super) fn log_line(outcome: &Outcome, opening: &LoginRequest) -> Option<(u8, String)> {
    let denied =
        |user: &Option<UserId>, why: &Denial| format!("denied {}: {why}", who(user, opening));
    let (priority, line) = match (outcome, opening.task) {
        (Outcome::Denied { user, why }, _) if why.explain().0 == DenialKind::Unavailable => {
            (libc::LOG_ERR, denied(user, why))
        }
        // sudo asks about users whom another rule admits, and logs its own decision.
        (Outcome::NotOurs, _) | (_, Task::Sudo) => return None,
        (Outcome::Denied { user, why }, _) => (libc::LOG_NOTICE, denied(user, why)),
        (Outcome::Passed { .. }, Task::Pam(Phase::Claim | Phase::PrepareChange { .. })) => {
            return None;
        }
        (Outcome::Passed { user, how }, _) => {
            (libc::LOG_INFO, format!("accepted {}: {how}", who(user, opening)))
        }
    };
    Some((priority as u8, line))
}

fn who(user: &Option<UserId>, opening: &LoginRequest) -> String {
    let user = user.as_ref().map_or("an unknown name", UserId::as_str);
    match opening.remote_host.as_str() {
        "" => user.into(),
        host => format!("{user} from {host}"),
    }
}
