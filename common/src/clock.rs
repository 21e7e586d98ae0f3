//! The time of day, as Proxmox's files count it.

use std::time::{SystemTime, UNIX_EPOCH};

/// Seconds since 1970.
pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

/// Whether an expiry time, in which 0 means never, lies behind `now`.
pub fn has_expired(expire: u64, now: u64) -> bool {
    expire != 0 && expire < now
}
