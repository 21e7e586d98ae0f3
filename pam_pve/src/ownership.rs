//! What the module can tell by itself about whether a name is ours. The engine decides the rest, in
//! auth/src/ownership.rs.

use pveauth_index::{NameStatus, Unavailable, name_status};
use pveauth_protocol::is_local_user;

/// Whether the name is a local account's. If /etc/passwd is unreadable, a name with an `@` is left
/// to the engine, which denies it if it is ours.
pub fn is_local(name: &[u8]) -> bool {
    !name.contains(&b'@') || is_local_user(name).unwrap_or(false)
}

/// The UID that the index has for this name.
pub fn indexed_id(name: &[u8]) -> Option<u32> {
    match name_status(pveauth_index::PATH, name) {
        Ok(NameStatus::User { id, .. }) => Some(id),
        _ => None,
    }
}

/// Whether the name must be denied when no engine answers. The users of other modules must not
/// depend on an engine.
pub fn may_be_ours(name: &[u8]) -> bool {
    match name_status(pveauth_index::PATH, name) {
        Ok(NameStatus::User { .. } | NameStatus::Realm) | Err(Unavailable::Unusable) => true,
        Ok(NameStatus::Neither) | Err(Unavailable::Missing) => name.ends_with(b"@pve"),
    }
}
