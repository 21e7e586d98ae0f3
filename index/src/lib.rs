//! The account index: the one file that the NSS module reads. docs/formats.md describes its layout.
//!
//! This crate is loaded into every process on a node, so it has almost no dependencies.
//! `pveauth_common::index` re-exports it, and installs a new index.

#![warn(missing_docs)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod layout;
#[allow(unsafe_code)]
mod mapped;
mod read;
mod write;

pub use layout::{NAME, PATH, PREFIX, SUPERSEDED_AT};
pub use mapped::{MappedIndex, NameStatus, Unavailable, is_trusted, name_status};
pub use read::{Damaged, Index, IndexRecord, NO_LOGIN_SHELL, UserFields, has_expired};
pub use write::{AccountKind, ExportedRealm, IndexAccount, IndexContents, build};
