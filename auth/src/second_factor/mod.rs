//! Second factors (2FA, MFA): TOTP codes, recovery keys and YubiKeys, each accepted only once.
//!
//! Each file uses only those below it.
//!
//! | File | Job |
//! |---|---|
//! | `verify` | verifies an answer, records a right one as used, and counts a wrong one |
//! | `challenge` | which factors a user must give, and the prompt for them |
//! | `writer` | copies used codes to tfa.cfg, after the login |
//! | `lock_out` | the counts of wrong answers, and lock-outs on their way to tfa.cfg |
//! | `used_codes` | the records of used codes, in the cluster and on the node |

mod challenge;
mod lock_out;
mod used_codes;
mod verify;
mod writer;

pub use challenge::{Challenge, RequiredFactors};
pub use lock_out::{
    Failures, PendingLockOut, deliver_lock_outs, failures, has_pending_lock_outs,
    repair_empty_counters, reset_failures,
};
pub use used_codes::UsedSteps;

#[allow(deprecated)]
pub use crate::compat::second_factor::*;

/// What only pveauth's other crates need. It is private, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use super::used_codes::{DIRECTORY as USED_CODES_DIRECTORY, UsedCode};
    pub use super::writer::{
        UsedCodeWriter, Wake, WriterProgress, unwritten_codes, write_in_the_background,
    };
}
