//! Ends the sessions of users who may no longer log in.

mod belonging;
mod directories;

mod ending;
#[allow(unsafe_code)]
mod pidfd;
mod place;
pub(crate) mod policy;
mod present;
mod process;
mod reaper;
mod terminal;

pub use policy::{SessionCheckError, TerminationReason};
pub use reaper::SessionTerminator;

#[allow(deprecated)]
pub use crate::compat::sessions::*;
