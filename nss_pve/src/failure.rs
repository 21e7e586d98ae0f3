//! Why a look-up has no answer.

use pveauth_index::Damaged;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    NotFound,
    /// There is no usable index, so nobody can say whether the name exists.
    Unavailable,
    BufferTooSmall,
    OutOfMemory,
}

impl From<Damaged> for Failure {
    fn from(_: Damaged) -> Self {
        Self::Unavailable
    }
}
