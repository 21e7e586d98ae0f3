//! Proxmox's permission model: what the ACL of a parsed user.cfg allows.

mod check;
mod indexed;
mod permissions;

pub use check::{Check, CheckError, MAX_CHECK_DEPTH, Params};
pub use indexed::IndexedUserCfg;
pub use permissions::{Grant, Level, Permissions, Walk};

pub use crate::acl_path::AclPath;
#[doc(hidden)]
pub use crate::compat::acl::*;
pub use crate::privileges::{NO_ACCESS, Privileges, PveVersion, built_in_roles};
