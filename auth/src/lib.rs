//! One login of a Proxmox VE user, from start to end: policy, passwords, directories and second
//! factors (2FA, MFA). It has no PAM types: `pveauth_service` runs it for the PAM module.
//!
//! Start at [`Request::run`], and then read `LoginFlow::authenticate` in `login/authenticate.rs`.
//!
//! | Module | Job |
//! |---|---|
//! | `request` | the entry point: runs one PAM phase for one name |
//! | `ownership` | whether the name is ours or another module's |
//! | `login` | the steps of each phase |
//! | `outage` | opens the store, or this node's last state while pmxcfs is down |
//! | `access` | the access decision: enabled, permitted, and active in the directory |
//! | `account`, [`parsed`] | find the user in user.cfg |
//! | [`password`] | the passwords of realm `pve` |
//! | [`directory`] | LDAP and Active Directory |
//! | [`openid`] | the OpenID device flow |
//! | [`second_factor`], [`yubico`] | TOTP, recovery keys, YubiKeys and lock-outs |
//! | `net`, `http` | TCP, TLS and HTTP, with deadlines |
//! | `denial` | every reason for a denial, and what the user is told |
//! | `environment` | what the caller provides: the prompts, the clock and the state directories |
//! | `compat` | deprecated names from earlier releases |
//!
//! # Common questions
//!
//! **Where is an expired LDAP account denied?** In `directory/status.rs`, by
//! [`directory::StatusReport::check`]. The access decision calls it as its last check.
//!
//! **Where is a used TOTP code recorded?** `Attempt::use_totp_code` in `second_factor/verify.rs`
//! creates an empty file in /etc/pve/priv/pveauth/used-codes. `second_factor/writer.rs` then copies
//! the code's time step to `last-count` in tfa.cfg.
//!
//! **What happens when pmxcfs is frozen?** Every call to the store ends after `login.timeout`, with
//! `StoreError::Frozen`. That becomes [`Denial::Store`], so Proxmox users are denied and told that
//! accounts are unavailable. Root and other local accounts are unaffected, since [`Request::run`]
//! returns before it opens the store. The exception is `second_factor_only`: see `login/local.rs`.
//! With `store_down = "admins"`, `outage.rs` then opens pmxcfs's database, and administrators pass.

#![deny(missing_docs)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod access;
mod account;
mod compat;
mod denial;
pub mod directory;
mod environment;
mod http;
mod login;
mod net;
pub mod openid;
mod outage;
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
pub use environment::{Dialogue, Host, MAX_ANSWER_BYTES};
pub use pveauth_common::protocol::{DenialKind, PROXMOX_SERVICE, PasswordKind as Password, Phase};
pub use request::{Outcome, Request};

/// The names under which sudo uses pveauth.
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
        SSH_SERVICE, SshKeys, SshMethods, Target, WEB_SHELL_SERVICE, home_has_authorized_keys,
    };
    pub use crate::login::confirm::{Confirmed, Proof, USER_SOCKET_SERVICE, confirm};
    pub use crate::outage::open_for_login;
    pub use crate::ownership::is_another_modules_name;
    pub use crate::request::run_in_web_shell;
}
