//! Asks for a second factor, and lets each code count once.

mod answer;
mod attempt;
mod challenge;
mod changes;
mod counters;
mod demand;
mod forecast;
mod outbox;
mod pending;
mod spend;
mod used_code;
mod used_steps;
mod writer;

/// What only pveauth's other crates need: the writer that makes tfa.cfg follow the used codes.
#[doc(hidden)]
pub mod internal {
    pub use super::used_code::{DIRECTORY as USED_CODES_DIRECTORY, UsedCode};
    pub use super::writer::{
        UsedCodeWriter, Wake, WriterProgress, unwritten_codes, write_in_the_background,
    };
}

use std::io;
use std::time::Duration;

pub use challenge::Challenge;
pub use counters::{Failures, failures, repair_empty_counters};
pub use demand::RequiredFactors;
pub use pending::{PendingLockOut, deliver_lock_outs, has_pending_lock_outs};
use pveauth_common::names::UserId;
pub use used_steps::UsedSteps;

use crate::Host;
#[allow(deprecated)]
pub use crate::compat::second_factor::*;

/// Forgets a user's counts on this node, and a lock-out that waits here. That needs no quorum.
pub fn reset_failures(host: &Host, user: &UserId, timeout: Duration) -> io::Result<()> {
    counters::reset(host, user, timeout)?;
    PendingLockOut::forget(host, user)
}
