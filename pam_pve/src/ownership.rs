//! What the module can tell about a name by itself.

use pveauth_index::{NameStatus, Unavailable, name_status};
use pveauth_protocol::is_local_user;

/// If /etc/passwd is unreadable, the engine denies a name of ours.
pub fn is_local(name: &[u8]) -> bool {
    !name.contains(&b'@') || is_local_user(name).unwrap_or(false)
}

/// The number of one of our accounts.
pub fn indexed_id(name: &[u8]) -> Option<u32> {
    match name_status(pveauth_index::PATH, name) {
        Ok(NameStatus::User { id, .. }) => Some(id),
        _ => None,
    }
}

/// For when no engine says. Another module's users must not depend on one.
pub fn may_be_ours(name: &[u8]) -> bool {
    match name_status(pveauth_index::PATH, name) {
        Ok(NameStatus::User { .. } | NameStatus::Realm) | Err(Unavailable::Unusable) => true,
        Ok(NameStatus::Neither) | Err(Unavailable::Missing) => name.ends_with(b"@pve"),
    }
}
