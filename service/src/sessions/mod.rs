//! Ends the sessions of users who may no longer log in.
//!
//! Each file uses only those below it.
//!
//! | File | Job |
//! |---|---|
//! | `terminator` | [`SessionTerminator`]: decides when to scan, and asks the directories |
//! | `kill` | ends sessions: a notice, SIGTERM, and then SIGKILL |
//! | `find` | which users have sessions, and which processes belong to them |
//! | `policy` | whose sessions end |
//! | `process` | reads /proc and control groups |

mod find;
mod kill;
pub(crate) mod policy;
pub(crate) mod process;
mod terminator;

pub use policy::{SessionCheckError, TerminationReason};
pub use terminator::SessionTerminator;

#[allow(deprecated)]
pub use crate::compat::sessions::*;
