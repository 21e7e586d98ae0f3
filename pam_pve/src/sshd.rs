//! Finds out how far an SSH login has come, so that the engine can enforce `ssh.methods`.

use std::env;

use pam::module::PamHandle;
use pveauth_protocol::internal::{SSH_SERVICE, SshProgress};
use pveauth_protocol::{LoginRequest, Phase};

use crate::libpam;

/// The progress before this phase. It is `None` unless this is the auth or the account phase of an
/// SSH login.
pub fn progress(
    handle: &mut PamHandle,
    request: &LoginRequest,
    phase: Phase,
) -> Option<SshProgress> {
    let is_auth = matches!(phase, Phase::Authenticate | Phase::SecondFactorOnly);
    if !is_auth && phase != Phase::Account {
        return None;
    }
    let is_sshd = request.caller_is_root && is_sshd_program();
    if !is_sshd && request.service != SSH_SERVICE {
        return None;
    }
    // Another program may fill PAM's environment from a user's.
    Some(if is_auth && is_sshd && has_accepted_a_key(handle) {
        SshProgress::KeyAccepted
    } else if !is_auth && libpam::has_authenticated(handle, &request.name) {
        SshProgress::Authenticated
    } else {
        SshProgress::Started
    })
}

/// Since OpenSSH 9.8 the program is `sshd-session`. After an upgrade, ` (deleted)` follows.
fn is_sshd_program() -> bool {
    let program = env::current_exe().unwrap_or_default();
    program.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"sshd"))
}

/// sshd lists the methods that have passed, one a line, each followed by its key or principal.
fn has_accepted_a_key(handle: &mut PamHandle) -> bool {
    let passed = libpam::variable(handle, c"SSH_AUTH_INFO_0").unwrap_or_default();
    passed.to_bytes().split(|byte| *byte == b'\n').any(|line| line.starts_with(b"publickey "))
}
