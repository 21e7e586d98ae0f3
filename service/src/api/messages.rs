//! What the user's command, the root process and the worker send each other.
//!
//! [`ApiEvent`] and [`ApiInput`] are a tag and bytes on both hops. The root process decodes each
//! and encodes it again, so the caller can send the worker nothing else.

use std::time::{Duration, Instant};

use nix::errno::Errno;
use pveauth_common::link::{Frame, Link};
use serde::{Deserialize, Serialize};

use super::call::ApiCall;

/// The most bytes of a reply or a console in one message.
pub const PIECE_BYTES: usize = 64 << 10;
/// The limit on a message between the root process and the worker.
pub(super) const MAX_WORKER_MESSAGE_BYTES: usize = 1 << 20;
/// The longest wait for a reply. pveproxy itself gives up on another node after 30 seconds.
pub(super) const CALL_TIMEOUT: Duration = Duration::from_secs(60);

/// The kinds of message that only the root process and the worker exchange.
pub(super) mod kind {
    /// To the worker, with the hosts to try. It answers with `CERTIFICATE` or `UNREACHABLE`.
    pub const CONNECT: u8 = 100;
    /// To the worker, with the method, the target, the body, the ticket and the CSRF token.
    pub const CALL: u8 = 101;
    /// As `CALL`, for a guest's `termproxy`. The worker then opens that console.
    pub const CONSOLE: u8 = 102;
    /// From the worker, with the server's certificate as DER.
    pub const CERTIFICATE: u8 = 103;
    /// From the worker, with the reason.
    pub const FAILED: u8 = 104;
    /// As `FAILED`, if no connection could be made.
    pub const UNREACHABLE: u8 = 105;
    /// As `FAILED`, if the worker could not give up root.
    pub const STILL_ROOT: u8 = 106;
    /// As `CERTIFICATE`, if the server is not known to run as root or as `www-data`.
    pub const UNTRUSTED_CERTIFICATE: u8 = 107;
}

/// What a user asks for over the user socket.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum ApiRequest {
    /// One call.
    Call(ApiCall),
    /// A change of a guest's state, on whichever node the guest is.
    Power {
        /// The guest's ID.
        vmid: u32,
        /// The change.
        action: PowerAction,
    },
    /// A guest's console.
    Console {
        /// The guest's ID.
        vmid: u32,
        /// The number of a VM's serial port.
        serial: Option<u8>,
    },
}

/// A change of a guest's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PowerAction {
    /// Starts the guest.
    Start,
    /// Stops it at once.
    Stop,
    /// Asks it to shut down.
    Shutdown,
    /// Shuts it down and starts it again.
    Reboot,
}

/// The start of pveproxy's reply.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplyHead {
    /// The HTTP status. 101 means that a console is open.
    pub status: u16,
    /// The HTTP reason phrase, which is Proxmox's error message.
    pub reason: String,
    /// The UPID of the task that the call has started.
    pub task: Option<String>,
}

impl ReplyHead {
    /// The status of a console that has opened.
    pub const CONSOLE_OPEN: u16 = 101;
}

/// A message on its way from pveproxy to the user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ApiEvent {
    /// A reply begins.
    Head(ReplyHead),
    /// A piece of the reply's body, or of a console's output.
    Bytes(Vec<u8>),
    /// The reply or the console has ended.
    End,
}

impl ApiEvent {
    /// The tag and the bytes.
    pub fn encode(self) -> (u8, Vec<u8>) {
        match self {
            Self::Head(head) => (1, serde_json::to_vec(&head).unwrap_or_default()),
            Self::Bytes(bytes) => (2, bytes),
            Self::End => (3, Vec::new()),
        }
    }

    /// The reverse of [`Self::encode`].
    pub fn decode(tag: u8, bytes: &[u8]) -> Option<Self> {
        match (tag, bytes) {
            (1, _) => serde_json::from_slice(bytes).ok().map(Self::Head),
            (2, _) if bytes.len() <= PIECE_BYTES => Some(Self::Bytes(bytes.into())),
            (3, []) => Some(Self::End),
            _ => None,
        }
    }
}

/// A message from the user that follows the request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ApiInput {
    /// Asks for the status of the task that the request has started.
    TaskStatus,
    /// Asks for that task's log, after this many lines.
    TaskLog(u32),
    /// What was typed at a console.
    Keys(Vec<u8>),
    /// A console's columns and rows.
    Resize(u16, u16),
}

impl ApiInput {
    /// The tag and the bytes.
    pub fn encode(self) -> (u8, Vec<u8>) {
        match self {
            Self::TaskStatus => (11, Vec::new()),
            Self::TaskLog(start) => (12, start.to_le_bytes().into()),
            Self::Keys(keys) => (13, keys),
            Self::Resize(columns, rows) => {
                (14, [columns.to_le_bytes(), rows.to_le_bytes()].concat())
            }
        }
    }

    /// The reverse of [`Self::encode`].
    pub fn decode(tag: u8, bytes: &[u8]) -> Option<Self> {
        match (tag, bytes) {
            (11, []) => Some(Self::TaskStatus),
            (12, _) => Some(Self::TaskLog(u32::from_le_bytes(bytes.try_into().ok()?))),
            (13, [_, ..]) if bytes.len() <= PIECE_BYTES => Some(Self::Keys(bytes.into())),
            (14, &[a, b, c, d]) => {
                Some(Self::Resize(u16::from_le_bytes([a, b]), u16::from_le_bytes([c, d])))
            }
            _ => None,
        }
    }
}

/// Sends a tag and its bytes between the root process and the worker.
pub(super) fn send_tagged(link: &Link, (tag, bytes): (u8, Vec<u8>)) -> Result<(), Errno> {
    link.send(&Frame::new(tag, &[&bytes]), Instant::now() + CALL_TIMEOUT)
}
