//! The messages on the user socket, and their encoding as frames.
//!
//! The client sends [`ToHandler::Open`]. The answer is [`ToClient::Accepted`], then any output and
//! prompts, and at last [`ToClient::Done`] or [`ToClient::Failed`]. A connection carries one
//! request. `Failed` and `Busy` may come in place of `Accepted`, so every version encodes them alike.

use std::time::Duration;

use pveauth_common::link::Frame;
use pveauth_common::secret::Secret;

use super::request::Request;

/// The socket's path.
pub const SOCKET: &str = "/run/pveauth/user";

/// The largest message that either end accepts.
pub const MAX_MESSAGE_BYTES: usize = 256 << 10;

/// The time after which a request is ended. It starts again with each answer to a prompt.
pub(super) const TIME_LIMIT: Duration = Duration::from_secs(600);
/// The longest wait for the other end to take a message.
pub(super) const SEND_TIMEOUT: Duration = Duration::from_secs(30);

const VERSION: &[u8] = b"pveauth-user 1";

/// A message from the client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ToHandler {
    /// The request, which is the first message.
    Open(Request),
    /// The answer to a prompt, or `None` if there is none.
    Answer(Option<Secret>),
    /// A tag and bytes, whose meaning the request defines.
    Data(u8, Vec<u8>),
}

/// A message to the client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ToClient {
    /// The request is understood.
    Accepted,
    /// A limit is reached, and nothing was done. The client may try again.
    Busy(String),
    /// Text for standard output.
    Output(Vec<u8>),
    /// A line for standard error.
    Remark(String),
    /// A prompt for an answer that is not echoed.
    Prompt(String),
    /// A tag and bytes, whose meaning the request defines.
    Data(u8, Vec<u8>),
    /// The end, with the command's exit status.
    Done(u8),
    /// The end, with an error message.
    Failed(String),
}

impl ToHandler {
    /// Encodes the message.
    pub fn to_frame(&self) -> Frame {
        match self {
            Self::Open(request) => {
                Frame::new(b'o', &[VERSION, &serde_json::to_vec(request).unwrap_or_default()])
            }
            Self::Answer(None) => Frame::new(b'a', &[]),
            Self::Answer(Some(answer)) => Frame::new(b'a', &[answer]),
            Self::Data(tag, bytes) => Frame::new(b'd', &[&[*tag], bytes]),
        }
    }

    /// Decodes a message. Gives `None` if it is invalid, or of another version.
    pub fn from_frame(frame: &Frame) -> Option<Self> {
        let (kind, fields) = frame.parts()?;
        Some(match (kind, &fields[..]) {
            (b'o', [VERSION, request]) => Self::Open(serde_json::from_slice(request).ok()?),
            (b'a', []) => Self::Answer(None),
            (b'a', [answer]) => Self::Answer(Some((*answer).into())),
            (b'd', [[tag], bytes]) => Self::Data(*tag, bytes.to_vec()),
            _ => return None,
        })
    }
}

impl ToClient {
    /// Encodes the message.
    pub fn to_frame(&self) -> Frame {
        match self {
            Self::Accepted => Frame::new(b'A', &[VERSION]),
            Self::Busy(reason) => Frame::new(b'B', &[reason.as_bytes()]),
            Self::Output(text) => Frame::new(b'O', &[text]),
            Self::Remark(line) => Frame::new(b'R', &[line.as_bytes()]),
            Self::Prompt(prompt) => Frame::new(b'P', &[prompt.as_bytes()]),
            Self::Data(tag, bytes) => Frame::new(b'D', &[&[*tag], bytes]),
            Self::Done(status) => Frame::new(b'E', &[&[*status]]),
            Self::Failed(message) => Frame::new(b'F', &[message.as_bytes()]),
        }
    }

    /// Decodes a message. Gives `None` if it is invalid, or of another version.
    pub fn from_frame(frame: &Frame) -> Option<Self> {
        let text = |field: &[u8]| String::from_utf8(field.to_vec()).ok();
        let (kind, fields) = frame.parts()?;
        Some(match (kind, &fields[..]) {
            (b'A', [VERSION]) => Self::Accepted,
            (b'B', [reason]) => Self::Busy(text(reason)?),
            (b'O', [output]) => Self::Output(output.to_vec()),
            (b'R', [line]) => Self::Remark(text(line)?),
            (b'P', [prompt]) => Self::Prompt(text(prompt)?),
            (b'D', [[tag], bytes]) => Self::Data(*tag, bytes.to_vec()),
            (b'E', [[status]]) => Self::Done(*status),
            (b'F', [message]) => Self::Failed(text(message)?),
            _ => return None,
        })
    }
}
