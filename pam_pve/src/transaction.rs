//! One call of the module, from its arguments and the user's name to the PAM return code.

use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use pam::constants::{PAM_DELETE_CRED, PAM_ERROR_MSG, PAM_SILENT, PamFlag, PamResultCode};
use pam::items::{RHost, RUser, Service, Tty};
use pam::module::PamHandle;
use pveauth_protocol::internal::{RequestDetails, SUDO_SERVICES, Transaction};
use pveauth_protocol::{
    DenialKind, LoginRequest, PROXMOX_SERVICE, Phase, Task, Verdict, printable,
};

use crate::conversation::Conversation;
use crate::engine::{self, Engine, EngineError, Passed};
use crate::sudo::Unattended;
use crate::{libpam, ownership};

#[derive(Default)]
pub struct Arguments {
    pub config: Option<PathBuf>,
    /// It counts as wrong settings: it denies our users, and nobody else.
    pub wrong: Option<String>,
    pub debug: bool,
    pub second_factor_only: bool,
}

impl Arguments {
    pub fn parse(words: &[&CStr]) -> Self {
        let mut arguments = Self::default();
        for word in words {
            match (word.to_bytes(), word.to_bytes().strip_prefix(b"config=")) {
                (b"debug", _) => arguments.debug = true,
                (b"second_factor_only", _) => arguments.second_factor_only = true,
                // pam_get_authtok reads these itself.
                (b"use_first_pass" | b"try_first_pass" | b"use_authtok", _) => {}
                // A relative path would depend on where the caller of su stands.
                (_, Some(path @ [b'/', ..])) => {
                    arguments.config = Some(OsStr::from_bytes(path).into());
                }
                _ => arguments.wrong = Some(word.to_string_lossy().into_owned()),
            }
        }
        arguments
    }
}

/// As pam_unix's.
const PAUSE_AFTER_A_GUESS: Duration = Duration::from_secs(2);

const UNAVAILABLE: &str =
    "Proxmox VE accounts are unavailable on this node. Its system log says why.";

pub fn run(
    handle: &mut PamHandle,
    arguments: Arguments,
    flags: PamFlag,
    mut phase: Phase,
) -> PamResultCode {
    libpam::silence_panics();
    let Some(name) = libpam::user(handle) else { return PamResultCode::PAM_CONV_ERR };
    let is_setcred = phase == Phase::Claim;
    let note = libpam::take_note(handle).filter(|note| note.is_for(&name));
    // A stack may name us twice, once for our users and once for local accounts' factors.
    if note.is_some() && phase == Phase::SecondFactorOnly {
        phase = Phase::Claim;
    }
    let Some(opening) = opening(handle, &name, arguments, phase) else {
        return PamResultCode::PAM_SERVICE_ERR;
    };
    let sudo_caller = sudo_caller(handle, &opening);
    let mut conversation = Conversation { handle, silent: flags & PAM_SILENT != 0 };
    match (sudo_caller, opening.task) {
        // With `targetpw`, `rootpw` or `runaspw`, sudo asks PAM only about whose password it wants.
        (Some(caller), Task::Pam(Phase::Account)) if caller.name != opening.name => {
            if let Verdict::Denied(kind, message) =
                verdict(&caller, phase, &mut None, &mut conversation)
            {
                return deny(kind, &message, phase, &mut conversation);
            }
        }
        (Some(caller), _) if is_setcred && flags & PAM_DELETE_CRED == 0 => {
            report_command_start(caller)
        }
        _ => {}
    }
    let mut engine = note.and_then(|mut note| note.take_engine());
    match verdict(&opening, phase, &mut engine, &mut conversation) {
        Verdict::NotOurs => {
            if opening.debug {
                libpam::log(handle, libc::LOG_DEBUG, "not our user");
            }
            PamResultCode::PAM_IGNORE
        }
        Verdict::Passed => {
            if phase == Phase::Authenticate {
                libpam::leave_note(handle, Passed::new(name, engine));
            }
            PamResultCode::PAM_SUCCESS
        }
        Verdict::Denied(kind, message) => deny(kind, &message, phase, &mut conversation),
    }
}

fn opening(
    handle: &PamHandle,
    name: &CStr,
    arguments: Arguments,
    phase: Phase,
) -> Option<LoginRequest> {
    let text = |item: &CStr| item.to_string_lossy().into_owned();
    let Service(service) = handle.get_item().ok()??;
    Some(LoginRequest {
        remote_host: handle.get_item().ok()?.map(|RHost(host)| text(host)).unwrap_or_default(),
        terminal: handle.get_item().ok()?.map(|Tty(terminal)| text(terminal)).unwrap_or_default(),
        config: arguments.config,
        wrong_argument: arguments.wrong,
        debug: arguments.debug,
        ..LoginRequest::new(Task::Pam(phase), name.to_bytes(), &text(service))
    })
}

/// In sudo, the same opening for the user who runs sudo, unless that is a local account.
fn sudo_caller(handle: &PamHandle, opening: &LoginRequest) -> Option<LoginRequest> {
    let RUser(caller) = handle.get_item().ok()??;
    let caller = caller.to_bytes();
    // sudoers can give its PAM service another name.
    let is_sudo = || {
        SUDO_SERVICES.contains(&opening.service.as_str())
            || std::fs::read_link("/proc/self/exe").is_ok_and(|program| program.ends_with("sudo"))
    };
    (caller.contains(&b'@') && is_sudo() && !ownership::is_local(caller))
        .then(|| LoginRequest { name: caller.into(), ..opening.clone() })
}

/// sudo sets credentials only for a command that it has accepted. A failure here stops nothing.
fn report_command_start(opening: LoginRequest) {
    if ownership::indexed_id(&opening.name).is_some() {
        let details = RequestDetails { command_starts: true };
        let _ = engine::judge(&Transaction { opening, details }, None, &mut Unattended);
    }
}

/// `engine` is the one that may take the account phase, before the call and after it.
fn verdict(
    opening: &LoginRequest,
    phase: Phase,
    engine: &mut Option<Engine>,
    conversation: &mut Conversation<'_>,
) -> Verdict {
    let name = &opening.name[..];
    let is_local = ownership::is_local(name);
    if opening.service.eq_ignore_ascii_case(PROXMOX_SERVICE)
        || (is_local && phase != Phase::SecondFactorOnly)
    {
        return Verdict::NotOurs;
    }
    if phase == Phase::Claim && ownership::indexed_id(name).is_some() {
        return Verdict::Passed;
    }
    let why = match engine::judge(&opening.clone().into(), engine.take(), conversation) {
        Ok((verdict, started)) => {
            *engine = started;
            return verdict;
        }
        // A broken installation does not lock root out. But whoever runs su could stage one.
        Err(why @ EngineError::NotStarted(_)) if name == b"root" && opening.caller_is_root => {
            let line = format!("root is not asked for a second factor: {why}");
            libpam::log(conversation.handle, libc::LOG_WARNING, &line);
            return Verdict::NotOurs;
        }
        Err(why) => why,
    };
    if !is_local && !ownership::may_be_ours(name) {
        return Verdict::NotOurs;
    }
    libpam::log(conversation.handle, libc::LOG_ERR, &format!("denied a login: {why}"));
    Verdict::Denied(DenialKind::Unavailable, UNAVAILABLE.into())
}

fn deny(
    kind: DenialKind,
    message: &str,
    phase: Phase,
    conversation: &mut Conversation<'_>,
) -> PamResultCode {
    // sudo asks for silence, and its "try again" would not tell a locked factor from a wrong one.
    let was_prompted = matches!(phase, Phase::Authenticate | Phase::SecondFactorOnly);
    if !message.is_empty() && (was_prompted || !conversation.silent) {
        conversation.send(PAM_ERROR_MSG, &printable(message));
    }
    if phase != Phase::Account && !matches!(kind, DenialKind::Unavailable | DenialKind::NewPassword)
    {
        libpam::fail_delay(conversation.handle, PAUSE_AFTER_A_GUESS);
    }
    code(kind, phase)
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
