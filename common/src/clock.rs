//! The time of day, as Proxmox's files count it.

use std::time::{SystemTime, UNIX_EPOCH};

pub use pveauth_index::has_expired;

/// Seconds since 1970.
pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}
