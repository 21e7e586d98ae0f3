//! Turns an outcome into a PAM code, one log line and the user's message.

use std::time::Duration;

use pam::constants::{PAM_ERROR_MSG, PamResultCode};
use pam::items::RHost;
use pveauth_auth::{Denial, DenialKind, Dialogue, Outcome, Phase};
use pveauth_common::names::UserId;

use crate::conversation::Conversation;
use crate::libpam;

/// As pam_unix's.
const PAUSE_AFTER_A_GUESS: Duration = Duration::from_secs(2);

pub fn announce(
    outcome: &Outcome,
    phase: Phase,
    conversation: &mut Conversation<'_>,
) -> PamResultCode {
    match outcome {
        Outcome::NotOurs => {
            conversation.debug("not our user");
            PamResultCode::PAM_IGNORE
        }
        Outcome::Passed { .. } if matches!(phase, Phase::Claim | Phase::PrepareChange { .. }) => {
            PamResultCode::PAM_SUCCESS
        }
        Outcome::Passed { user, how } => {
            libpam::log(
                conversation.handle,
                libc::LOG_INFO,
                &format!("accepted {}: {how}", who(user.as_ref(), conversation)),
            );
            PamResultCode::PAM_SUCCESS
        }
        Outcome::Denied { user, why } => {
            let (kind, message) = why.explain();
            let priority =
                if kind == DenialKind::Unavailable { libc::LOG_ERR } else { libc::LOG_NOTICE };
            libpam::log(
                conversation.handle,
                priority,
                &format!("denied {}: {why}", who(user.as_ref(), conversation)),
            );
            if let Some(message) = message.or_else(|| after_proof(why, phase)) {
                conversation.show(PAM_ERROR_MSG, &message);
            }
            if phase != Phase::Account
                && !matches!(kind, DenialKind::Unavailable | DenialKind::NewPassword)
            {
                libpam::fail_delay(conversation.handle, PAUSE_AFTER_A_GUESS);
            }
            code(kind, phase)
        }
    }
}

fn who(user: Option<&UserId>, conversation: &Conversation<'_>) -> String {
    let user = user.map_or_else(|| "an unknown name".to_owned(), UserId::to_string);
    match conversation.handle.get_item() {
        Ok(Some(RHost(host))) if !host.is_empty() => {
            format!("{user} from {}", host.to_string_lossy())
        }
        _ => user,
    }
}

/// By the account phase the person has proved who they are, and may know what a stranger may not.
fn after_proof(why: &Denial, phase: Phase) -> Option<String> {
    (phase == Phase::Account).then(|| match why {
        Denial::UnknownUser => "Your Proxmox VE account does not exist any more.".to_owned(),
        _ => "Your Proxmox VE account is not available as a Linux account.".to_owned(),
    })
}

/// Never PAM_USER_UNKNOWN: many stacks take that as leave to ask the next module.
fn code(kind: DenialKind, phase: Phase) -> PamResultCode {
    match (kind, phase) {
        (DenialKind::Expired, Phase::Account) => PamResultCode::PAM_ACCT_EXPIRED,
        (DenialKind::NewPassword, _)
        | (DenialKind::Unavailable, Phase::PrepareChange { .. } | Phase::ChangePassword { .. }) => {
            PamResultCode::PAM_AUTHTOK_ERR
        }
        (DenialKind::Unavailable, _) => PamResultCode::PAM_AUTHINFO_UNAVAIL,
        (_, Phase::Account) => PamResultCode::PAM_PERM_DENIED,
        _ => PamResultCode::PAM_AUTH_ERR,
    }
}
