//! What the store and its worker say to each other.
//!
//! A request is four numbers (operation, and the lengths of two paths and of the content), then
//! those bytes. A reply is the most bytes that it can have, pieces that each start with their
//! length, a 0, and a status, which comes last because a read can fail after its first piece was sent.

use nix::errno::Errno;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Op {
    Open,
    Close,
    Read,
    /// In place of a second path come the words, with a space between them.
    ReadLinesWith,
    Stamp,
    ReadLink,
    /// One try, which fails with EEXIST if another holds the lock.
    Lock,
    Unlock,
    Replace,
    Remove,
}

impl Op {
    pub(super) fn from_wire(number: i32) -> Option<Self> {
        [
            Self::Open,
            Self::Close,
            Self::Read,
            Self::ReadLinesWith,
            Self::Stamp,
            Self::ReadLink,
            Self::Lock,
            Self::Unlock,
            Self::Replace,
            Self::Remove,
        ]
        .into_iter()
        .find(|op| *op as i32 == number)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Failure {
    Os(Errno),
    Down,
    TimedOut,
    TooLarge,
    NotAFile,
    WorldWritable,
    Cut,
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Os(errno)
    }
}

/// Each is sent as its negated position, counted from 1. An errno is sent as it is.
const OWN_FAILURES: [Failure; 6] = [
    Failure::Down,
    Failure::TimedOut,
    Failure::TooLarge,
    Failure::NotAFile,
    Failure::WorldWritable,
    Failure::Cut,
];

pub(super) fn status_to_wire(status: Result<(), Failure>) -> i32 {
    match status {
        Ok(()) => 0,
        Err(Failure::Os(errno)) if errno as i32 > 0 => errno as i32,
        Err(own) => (1..)
            .zip(OWN_FAILURES)
            .find(|(_, known)| *known == own)
            .map_or(libc::EIO, |(number, _)| -number),
    }
}

pub(super) fn status_from_wire(status: i32) -> Result<(), Failure> {
    match (1..).zip(OWN_FAILURES).find(|(number, _)| -number == status) {
        Some((_, own)) => Err(own),
        None if status == 0 => Ok(()),
        None => Err(Failure::Os(Errno::from_raw(status))),
    }
}
