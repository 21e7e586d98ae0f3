//! Proxmox VE's files and permission rules, pveauth's settings and the account index.

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

pub mod accounts;
pub mod acl;
pub mod clock;
pub mod domains;
pub mod index;
mod lines;
pub mod link;
mod lookalike;
pub mod names;
pub mod node;
pub mod problem;
pub mod protocol;
pub mod public_key;
pub mod secret;
pub mod settings;
pub mod shadow;
pub mod state_dir;
pub mod store;
pub mod text;
pub mod tfa;
pub mod user_cfg;
