//! What the caller provides to a login: the machine that it runs on, and the conversation with the
//! user.

use std::ffi::CString;
use std::path::PathBuf;

use pveauth_common::internal::SshProgress;
use pveauth_common::names::UserId;
use pveauth_common::protocol::PasswordKind;
use pveauth_common::secret::Secret;
use pveauth_common::{clock, index, state_dir};

use crate::Denial;

/// The machine that a login runs on. The default is the real one; tests use their own directories
/// and clock.
pub struct Host {
    /// The path of the account index.
    pub index: CString,
    /// The directory of this node's own state, /var/lib/pveauth.
    pub state_dir: PathBuf,
    /// Proxmox's directory for state that lasts until the next boot, /run/pve-private.
    pub run_dir: PathBuf,
    /// The source of the current Unix time.
    pub clock: fn() -> u64,
    /// Whether the process may read and write the store.
    pub is_privileged: bool,
    /// Whether root started the calling program. It is false if a user runs su or passwd.
    pub caller_is_root: bool,
}

impl Default for Host {
    fn default() -> Self {
        Self {
            index: index::PATH.into(),
            state_dir: state_dir::NODE_STATE.into(),
            run_dir: "/run/pve-private".into(),
            clock: clock::now,
            is_privileged: nix::unistd::geteuid().is_root(),
            caller_is_root: nix::unistd::getuid().is_root(),
        }
    }
}

impl Host {
    /// The current Unix time.
    pub fn now(&self) -> u64 {
        (self.clock)()
    }
}

/// The length limit of a password or a code, in bytes.
pub const MAX_ANSWER_BYTES: usize = 512;

/// The PAM conversation and the log. A prompt returns `None` if it fails or gets no answer.
pub trait Dialogue {
    /// Gets a password, which another module may have asked for already.
    fn password(&mut self, which: PasswordKind) -> Option<Secret>;

    /// Prompts for an answer that is not echoed. The prompt may have several lines.
    fn ask(&mut self, prompt: &str) -> Option<Secret>;

    /// Shows the user a message.
    fn tell(&mut self, message: &str);

    /// Logs a warning for the administrator. It never holds a secret.
    fn warn(&mut self, message: &str);

    /// As [`Self::warn`], but logged only with the module's `debug` argument.
    fn debug(&mut self, message: &str);

    /// Reports that a wrong answer has just locked the user's second factors.
    fn locked_out(&mut self, user: &UserId, lock_out: &Denial) {
        self.warn(&format!("{user}: {lock_out}"));
    }

    /// Reports that the login is checked against this node's last state, since pmxcfs is down.
    fn store_is_down(&mut self) {}

    /// How far an SSH login has come. It is `None` for any other login, and if that is not known.
    #[doc(hidden)]
    fn ssh_progress(&self) -> Option<SshProgress> {
        None
    }

    /// The client's address or name, from `PAM_RHOST`.
    fn remote_host(&self) -> Option<&str> {
        None
    }

    /// The user's terminal, from `PAM_TTY`.
    fn terminal(&self) -> Option<&str> {
        None
    }
}

/// Denies an answer that is missing or too long.
pub(crate) fn require_answer(answer: Option<Secret>) -> Result<Secret, Denial> {
    match answer {
        None => Err(Denial::NoAnswer),
        Some(answer) if answer.len() > MAX_ANSWER_BYTES => Err(Denial::AnswerTooLong),
        Some(answer) => Ok(answer),
    }
}
