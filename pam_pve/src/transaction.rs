//! One call of the module, from its arguments and the user's name to the PAM return code.

use std::ffi::CStr;
use std::time::Duration;

use pam::constants::{PAM_DELETE_CRED, PAM_ERROR_MSG, PAM_SILENT, PamFlag, PamResultCode};
use pam::items::{RHost, RUser, Service, Tty};
use pam::module::PamHandle;
use pveauth_protocol::internal::{RequestDetails, SUDO_SERVICES, Transaction};
use pveauth_protocol::{
    DenialKind, LoginRequest, PROXMOX_SERVICE, Phase, Task, Verdict, printable,
};

use crate::arguments::Arguments;
use crate::conversation::PamConversation;
use crate::engine::{self, AuthState, Engine, EngineError};
use crate::sudo::Unattended;
use crate::{libpam, ownership, sshd, web_shell};

/// The delay after a failed authentication, the same as in pam_unix.
const FAIL_DELAY: Duration = Duration::from_secs(2);

const UNAVAILABLE: &str =
    "Proxmox VE accounts are unavailable on this node. Its system log says why.";

/// Handles one call of the module.
pub fn run(
    handle: &mut PamHandle,
    arguments: Arguments,
    flags: PamFlag,
    mut phase: Phase,
) -> PamResultCode {
    libpam::silence_panics();
    let Some(name) = libpam::user(handle) else { return PamResultCode::PAM_CONV_ERR };
    let is_setcred = phase == Phase::Claim;
    let auth_state = libpam::take_auth_state(handle).filter(|auth_state| auth_state.is_for(&name));
    // A stack may list the module twice: once for our users, and once for the second factors of
    // local accounts.
    if auth_state.is_some() && phase == Phase::SecondFactorOnly {
        phase = Phase::Claim;
    }
    let is_auth = matches!(phase, Phase::Authenticate | Phase::SecondFactorOnly);
    if is_auth {
        libpam::clear_authenticated(handle);
    }
    let Some(request) = request(handle, &name, arguments, phase) else {
        return PamResultCode::PAM_SERVICE_ERR;
    };
    let sudo_caller = sudo_caller(handle, &request);
    let mut conversation = PamConversation { handle, silent: flags & PAM_SILENT != 0 };
    match (sudo_caller, request.task) {
        // With `targetpw`, `rootpw` or `runaspw`, sudo asks PAM only about the user whose password
        // it wants. So the account of the user who runs sudo is checked here.
        (Some(caller), Task::Pam(Phase::Account)) if caller.name != request.name => {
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
    let mut engine = auth_state.and_then(|mut auth_state| auth_state.take_engine());
    match verdict(&request, phase, &mut engine, &mut conversation) {
        Verdict::NotOurs => {
            if request.debug {
                libpam::log(handle, libc::LOG_DEBUG, "not our user");
            }
            PamResultCode::PAM_IGNORE
        }
        Verdict::Passed => {
            if is_auth {
                libpam::set_authenticated(handle, &name);
            }
            if phase == Phase::Authenticate {
                libpam::store_auth_state(handle, AuthState::new(name, engine));
            }
            PamResultCode::PAM_SUCCESS
        }
        Verdict::Denied(kind, message) => deny(kind, &message, phase, &mut conversation),
    }
}

/// The request for this phase, with the items of the PAM handle.
pub fn request(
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
        wrong_argument: arguments.unknown,
        debug: arguments.debug,
        ..LoginRequest::new(Task::Pam(phase), name.to_bytes(), &text(service))
    })
}

/// In sudo, the same request for the user who runs sudo, unless that is a local account.
fn sudo_caller(handle: &PamHandle, request: &LoginRequest) -> Option<LoginRequest> {
    let RUser(caller) = handle.get_item().ok()??;
    let caller = caller.to_bytes();
    // sudoers can give its PAM service another name.
    let is_sudo = || {
        SUDO_SERVICES.contains(&request.service.as_str())
            || std::fs::read_link("/proc/self/exe").is_ok_and(|program| program.ends_with("sudo"))
    };
    (caller.contains(&b'@') && is_sudo() && !ownership::is_local(caller))
        .then(|| LoginRequest { name: caller.into(), ..request.clone() })
}

/// Tells the engine that sudo starts a command, for the log. sudo sets credentials only for a
/// command that it has accepted. A failure here does not stop the command.
fn report_command_start(request: LoginRequest) {
    if ownership::indexed_id(&request.name).is_some() {
        let details = RequestDetails { command_starts: true, ..RequestDetails::default() };
        let _ = engine::run_transaction(
            &Transaction { opening: request, details },
            None,
            &mut Unattended,
        );
    }
}

/// Decides a request, by itself where it can, and else through an engine. `engine` holds the one
/// that may take the account phase, before the call and after it.
fn verdict(
    request: &LoginRequest,
    phase: Phase,
    engine: &mut Option<Engine>,
    conversation: &mut PamConversation<'_>,
) -> Verdict {
    let name = &request.name[..];
    let is_local = ownership::is_local(name);
    if request.service.eq_ignore_ascii_case(PROXMOX_SERVICE)
        || (is_local && phase != Phase::SecondFactorOnly)
    {
        return Verdict::NotOurs;
    }
    if phase == Phase::Claim && ownership::indexed_id(name).is_some() {
        return Verdict::Passed;
    }
    let mut transaction = Transaction::from(request.clone());
    transaction.details.web_shell = phase == Phase::Authenticate && web_shell::take_user_was_set();
    transaction.details.ssh = sshd::progress(conversation.handle, request, phase);
    let error = match engine::run_transaction(&transaction, engine.take(), conversation) {
        Ok((verdict, started)) => {
            *engine = started;
            return verdict;
        }
        // A broken installation must not lock root out. But a user who runs su could make the
        // engine fail on purpose, so the caller must be root too.
        Err(error @ EngineError::NotStarted(_)) if name == b"root" && request.caller_is_root => {
            let line = format!("root is not asked for a second factor: {error}");
            libpam::log(conversation.handle, libc::LOG_WARNING, &line);
            return Verdict::NotOurs;
        }
        Err(error) => error,
    };
    if !is_local && !ownership::may_be_ours(name) {
        return Verdict::NotOurs;
    }
    libpam::log(conversation.handle, libc::LOG_ERR, &format!("denied a login: {error}"));
    Verdict::Denied(DenialKind::Unavailable, UNAVAILABLE.into())
}

fn deny(
    kind: DenialKind,
    message: &str,
    phase: Phase,
    conversation: &mut PamConversation<'_>,
) -> PamResultCode {
    // sudo passes PAM_SILENT, and its "try again" would not tell a locked factor from a wrong code.
    let was_prompted = matches!(phase, Phase::Authenticate | Phase::SecondFactorOnly);
    if !message.is_empty() && (was_prompted || !conversation.silent) {
        conversation.send(PAM_ERROR_MSG, &printable(message));
    }
    if phase != Phase::Account && !matches!(kind, DenialKind::Unavailable | DenialKind::NewPassword)
    {
        libpam::fail_delay(conversation.handle, FAIL_DELAY);
    }
    return_code(kind, phase)
}

/// The PAM return code for a denial. It is never `PAM_USER_UNKNOWN`, after which many stacks try
/// the next module.
fn return_code(kind: DenialKind, phase: Phase) -> PamResultCode {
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
