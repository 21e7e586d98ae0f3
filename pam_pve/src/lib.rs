//! The PAM module, and sudo's group plugin. It passes each call on to an engine, which checks it.
//!
//! `transaction::run` handles one call from start to end.

#![warn(missing_docs)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod arguments;
mod conversation;
mod engine;
#[allow(unsafe_code)]
mod libpam;
mod ownership;
#[allow(unsafe_code)]
mod spawn;
mod sshd;
#[allow(unsafe_code)]
mod sudo;
mod sudo_prompt;
mod transaction;
mod web_shell;

use std::ffi::CStr;

use arguments::Arguments;
use pam::constants::{PAM_CHANGE_EXPIRED_AUTHTOK, PamFlag, PamResultCode};
use pam::module::{PamHandle, PamHooks};
use pveauth_protocol::Phase;
use transaction::run;

const PAM_PRELIM_CHECK: PamFlag = 0x4000;

/// The module's PAM entry points.
pub struct PamPve;

impl PamHooks for PamPve {
    fn sm_authenticate(
        handle: &mut PamHandle,
        arguments: Vec<&CStr>,
        flags: PamFlag,
    ) -> PamResultCode {
        let arguments = Arguments::parse(&arguments);
        if arguments.web_shell {
            web_shell::set_user(handle, arguments);
            return PamResultCode::PAM_IGNORE;
        }
        let phase = if arguments.second_factor_only {
            Phase::SecondFactorOnly
        } else {
            Phase::Authenticate
        };
        run(handle, arguments, flags, phase)
    }

    /// Sets no credentials, but succeeds for our users: a stack in which every module returns
    /// `PAM_IGNORE` would fail.
    fn sm_setcred(handle: &mut PamHandle, arguments: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        let arguments = Arguments::parse(&arguments);
        if arguments.web_shell {
            return PamResultCode::PAM_IGNORE;
        }
        run(handle, arguments, flags, Phase::Claim)
    }

    fn acct_mgmt(handle: &mut PamHandle, arguments: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        run(handle, Arguments::parse(&arguments), flags, Phase::Account)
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
        run(handle, Arguments::parse(&arguments), flags, phase)
    }
}

#[allow(unsafe_code, missing_docs, clippy::undocumented_unsafe_blocks)]
mod exports {
    use super::PamPve;

    pam::pam_hooks!(PamPve);
}
pub use exports::*;
