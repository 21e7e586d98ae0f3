//! PAM's calls, translated to `pveauth_auth`.

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod arguments;
mod conversation;
#[allow(unsafe_code)]
mod libpam;
#[cfg(openssl_on_demand)]
#[allow(unsafe_code)]
mod openssl;
mod verdict;

use std::ffi::CStr;

use arguments::Arguments;
use conversation::Conversation;
use pam::constants::{PAM_CHANGE_EXPIRED_AUTHTOK, PAM_SILENT, PamFlag, PamResultCode};
use pam::items::Service;
use pam::module::{PamHandle, PamHooks};
use pveauth_auth::{Host, Outcome, Phase, Request};

const PAM_PRELIM_CHECK: PamFlag = 0x4000;

pub struct PamPve;

impl PamHooks for PamPve {
    fn sm_authenticate(
        handle: &mut PamHandle,
        arguments: Vec<&CStr>,
        flags: PamFlag,
    ) -> PamResultCode {
        let arguments = Arguments::parse(&arguments);
        let phase = if arguments.second_factor_only {
            Phase::SecondFactorOnly
        } else {
            Phase::Authenticate
        };
        run(handle, &arguments, flags, phase)
    }

    /// We have no credentials to set, but a stack in which every module abstains would fail.
    fn sm_setcred(handle: &mut PamHandle, arguments: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        run(handle, &Arguments::parse(&arguments), flags, Phase::Claim)
    }

    fn acct_mgmt(handle: &mut PamHandle, arguments: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        run(handle, &Arguments::parse(&arguments), flags, Phase::Account)
    }

    fn sm_chauthtok(
        handle: &mut PamHandle,
        arguments: Vec<&CStr>,
        flags: PamFlag,
    ) -> PamResultCode {
        // login and sshd run as root when they make a user change an expired password.
        let by_root = nix::unistd::getuid().is_root() && flags & PAM_CHANGE_EXPIRED_AUTHTOK == 0;
        let phase = if flags & PAM_PRELIM_CHECK == 0 {
            Phase::ChangePassword { by_root }
        } else {
            Phase::PrepareChange { by_root }
        };
        run(handle, &Arguments::parse(&arguments), flags, phase)
    }
}

fn run(
    handle: &mut PamHandle,
    arguments: &Arguments<'_>,
    flags: PamFlag,
    mut phase: Phase,
) -> PamResultCode {
    libpam::silence_panics();
    #[cfg(openssl_on_demand)]
    pveauth_auth::load_openssl_with(openssl::load);
    let Some(name) = libpam::user(handle) else { return PamResultCode::PAM_CONV_ERR };
    let Ok(Some(Service(service))) = handle.get_item() else {
        return PamResultCode::PAM_SERVICE_ERR;
    };
    let service = service.to_string_lossy().into_owned();
    // A stack may name us twice, once for our users and once for local accounts' factors.
    if libpam::take_just_passed(handle, &name) && phase == Phase::SecondFactorOnly {
        phase = Phase::Claim;
    }
    let host = Host::default();
    let request = Request {
        name: name.as_bytes(),
        service: &service,
        config: arguments.config.clone(),
        host: &host,
    };
    let mut conversation =
        Conversation { handle, silent: flags & PAM_SILENT != 0, debug: arguments.debug };
    let outcome = request.run(phase, &mut conversation);
    let code = verdict::announce(&outcome, phase, &mut conversation);
    if phase == Phase::Authenticate && matches!(outcome, Outcome::Passed { .. }) {
        libpam::set_just_passed(handle, name);
    }
    code
}

#[allow(unsafe_code, clippy::undocumented_unsafe_blocks)]
mod exports {
    use super::PamPve;

    pam::pam_hooks!(PamPve);
}
pub use exports::*;
