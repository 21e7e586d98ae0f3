//! How the PAM module talks to the engine that judges a login: `pveauth serve`, or the same
//! program started for one transaction.
//!
//! The module sends an [`Opening`]. The engine accepts or declines it, asks what it needs, and ends
//! with a [`Verdict`]. Anything else is a denial.

pub(crate) mod message;
mod program;
pub(crate) mod relay;
pub(crate) mod terms;

use std::time::Duration;

pub use message::{Opening, ToEngine, ToModule, Verdict};
pub use program::{PROGRAMS, trusted_program};
pub use relay::{Breakdown, Caller, open, relay};
pub use terms::{DenialKind, PROXMOX_SERVICE, Password, Phase, SUDO_GROUP, Task};

/// What lasts until the next boot. Only root may enter it.
pub const RUN_DIR: &str = "/run/pveauth";
pub const SOCKET: &str = "/run/pveauth/login";

/// The first argument of an engine for one transaction, whose standard input is the socket.
pub const ENGINE_NAME: &str = "pveauth-login";

pub const MAX_MESSAGE_BYTES: usize = 20 << 10;

/// An engine at work says so this often. It alone knows how long the work may take.
pub const PULSE: Duration = Duration::from_secs(1);
