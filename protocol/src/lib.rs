//! The login protocol between the PAM module and the engine, which checks a login. The engine is
//! `pveauth serve`, or the same program started for one transaction.
//!
//! The module sends an [`LoginRequest`]. The engine accepts or declines it, asks what it needs, and ends
//! with a [`Verdict`]. Anything else is a denial.
//!
//! This crate is loaded into sshd, su and sudo, so it has few dependencies. It also holds the few
//! types and functions that both ends need. `pveauth_common` re-exports it.

#![warn(missing_docs)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod client;
mod compat;
mod link;
mod message;
mod passwd;
mod problem;
mod secret;
mod text;

use std::time::Duration;

pub use client::{Caller, PROGRAMS, ProtocolError, open, relay, trusted_program};
pub use link::{Frame, Link, peer_is_root};
pub use message::{
    DenialKind, LoginRequest, PROXMOX_SERVICE, PasswordKind, Phase, SUDO_GROUP, Task, ToEngine,
    ToModule, Verdict,
};
pub use passwd::is_local_user;
pub use problem::{Problem, quoted};
pub use secret::Secret;
pub use text::{is_control, printable, records};

/// What only pveauth's other crates need. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::client::open_transaction;
    pub use crate::link::wait_for;
    pub use crate::message::{
        RequestDetails, SSH_SERVICE, SUDO_SERVICES, SshProgress, Transaction,
    };
    pub use crate::passwd::{AccountLine, PASSWD};
    pub use crate::secret::wipe;
}

/// The directory for state that lasts until the next boot. Users can reach only the user
/// socket in it.
pub const RUN_DIR: &str = "/run/pveauth";
/// The socket on which `pveauth serve` accepts logins.
pub const SOCKET: &str = "/run/pveauth/login";

/// The `argv[0]` of an engine that is started for one transaction. Its standard input is the
/// socket.
pub const ENGINE_NAME: &str = "pveauth-login";

/// The largest message that either end accepts.
pub const MAX_MESSAGE_BYTES: usize = 20 << 10;

/// The interval at which a busy engine sends [`ToModule::Working`]. The module cannot know how long
/// the work may take, so it waits for as long as heartbeats arrive.
pub const HEARTBEAT: Duration = Duration::from_secs(1);
