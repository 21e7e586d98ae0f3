//! Why one call to the store failed, before it is put into words.

use nix::errno::Errno;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Failure {
    Os(Errno),
    Down,
    TimedOut,
    TooLarge,
    TooLargeForIpc,
    NotAFile,
    WorldWritable,
    /// The file changed while it was read.
    Cut,
    /// The file was moved aside for a new one, which has not taken its place.
    HalfReplaced,
    /// pmxcfs is mounted, but a connection to its IPC failed. No worker reports this.
    NoIpc(Errno),
}

pub(super) const MISSING: Failure = Failure::Os(Errno::ENOENT);

/// Each has its negated position as its number, counted from 1. An errno keeps its own.
const OWN: [Failure; 8] = [
    Failure::Down,
    Failure::TimedOut,
    Failure::TooLarge,
    Failure::TooLargeForIpc,
    Failure::NotAFile,
    Failure::WorldWritable,
    Failure::Cut,
    Failure::HalfReplaced,
];

impl Failure {
    pub(super) fn number(self) -> i32 {
        match self {
            Self::Os(errno) | Self::NoIpc(errno) => errno as i32,
            own => (1..).zip(OWN).find(|(_, known)| *known == own).map_or(0, |(at, _)| -at),
        }
    }

    pub(super) fn numbered(number: i32) -> Self {
        let own = (1..).zip(OWN).find(|(at, _)| -at == number);
        own.map_or(Self::Os(Errno::from_raw(number)), |(_, own)| own)
    }
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        if errno == Errno::ETIMEDOUT { Self::TimedOut } else { Self::Os(errno) }
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        error.raw_os_error().map_or(Errno::EIO, Errno::from_raw).into()
    }
}
