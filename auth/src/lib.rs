//! One login of a Proxmox VE user, from start to end: policy, passwords, directories, second factors.

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod access;
mod account;
mod compat;
mod denial;
mod dialogue;
pub mod directory;
mod host;
mod http;
mod login;
mod net;
pub mod openid;
mod ownership;
pub mod parsed;
pub mod password;
pub mod qr_code;
mod request;
pub mod second_factor;

pub mod yubico;

pub use account::{Account, Lookup};
#[allow(deprecated)]
pub use compat::load_openssl_with;
pub use denial::Denial;
pub use dialogue::{Dialogue, MAX_ANSWER_BYTES};
pub use host::Host;
pub use pveauth_common::protocol::{DenialKind, PROXMOX_SERVICE, PasswordKind as Password, Phase};
pub use request::{Outcome, Request};

/// The names by which sudo knows us.
pub mod sudo {
    pub use pveauth_common::protocol::SUDO_GROUP as GROUP;

    #[allow(deprecated)]
    pub use crate::compat::{check_permitted, permits};

    /// sudo's name for itself in PAM, and the `{service}` of `[sudo] require`.
    pub const SERVICE: &str = "sudo";
}

/// What only pveauth's other crates need. It is private, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::access::{
        Access, AccessCheck, Assessment, Fix, LinuxAccount, LoginMethod, LoginMethods, Purpose,
        SSH_SERVICE, SshKeys, Target,
    };
    pub use crate::ownership::is_another_modules_name;
}
