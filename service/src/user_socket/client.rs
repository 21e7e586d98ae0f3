//! The caller's end of the user socket. It runs without root.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, SockFlag, SockType, UnixAddr, connect, setsockopt, socket, sockopt,
};
use nix::sys::time::TimeVal;
use pveauth_common::link::{Link, peer_is_root};

use super::protocol::{MAX_MESSAGE_BYTES, SEND_TIMEOUT, SOCKET, TIME_LIMIT, ToClient, ToHandler};
use super::request::Request;

/// The longest wait for a connection, and then for the request to be accepted.
const ACCEPT_TIMEOUT: Duration = Duration::from_secs(15);
/// A busy service is tried again for this long, so that a script's loop only slows down.
const RETRY_TIME: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// Why a request got no result.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    /// Nothing listens on the socket.
    #[error(
        "without root this needs the service, and nothing listens on {SOCKET}; ask an \
         administrator to run 'systemctl restart pveauth-sync'"
    )]
    NotRunning,
    /// A process that is not root's listens on the socket.
    #[error("{SOCKET} does not belong to root; ask an administrator to run 'pveauth doctor'")]
    NotRoots,
    /// A limit is reached.
    #[error("{0}")]
    Busy(String),
    /// The service has refused the caller or the request.
    #[error("{0}")]
    Refused(String),
    /// The request is over the size limit.
    #[error("the request is larger than {} KiB", MAX_MESSAGE_BYTES >> 10)]
    TooLarge,
    /// The service did not answer in time.
    #[error("the service does not answer; ask an administrator to run 'pveauth doctor'")]
    Silent,
    /// The service closed the connection.
    #[error("the service closed the connection; it was stopped, or the request took too long")]
    Ended,
    /// The service sent something unexpected.
    #[error(
        "the service is of another version; ask an administrator to run \
         'systemctl restart pveauth-sync'"
    )]
    Garbled,
    /// A system call failed.
    #[error("{SOCKET}: {}", .0.desc())]
    System(Errno),
}

impl From<Errno> for ClientError {
    fn from(errno: Errno) -> Self {
        match errno {
            // The directory is closed to users until the service has started.
            Errno::ENOENT | Errno::ECONNREFUSED | Errno::EACCES => Self::NotRunning,
            Errno::ETIMEDOUT | Errno::EAGAIN => Self::Silent,
            Errno::EPIPE | Errno::ECONNRESET => Self::Ended,
            Errno::EMSGSIZE => Self::TooLarge,
            other => Self::System(other),
        }
    }
}

/// A connection whose request the service has accepted.
pub struct Client {
    link: Link,
}

impl Client {
    /// The longest that the service can be silent during a request.
    pub const MAX_SILENCE: Duration = TIME_LIMIT;

    /// Connects, and sends the request.
    pub fn open(request: &Request) -> Result<Self, ClientError> {
        let (open, start) = (ToHandler::Open(request.clone()), Instant::now());
        loop {
            match Self::try_once(&open) {
                Err(ClientError::Busy(_)) if start.elapsed() < RETRY_TIME => {
                    std::thread::sleep(RETRY_PAUSE);
                }
                other => return other,
            }
        }
    }

    fn try_once(open: &ToHandler) -> Result<Self, ClientError> {
        let socket = connected_socket()?;
        // A password may follow.
        if !peer_is_root(&socket) {
            return Err(ClientError::NotRoots);
        }
        let client = Self { link: Link::new(socket, MAX_MESSAGE_BYTES) };
        match client.send(open) {
            // A refusal does not wait for the request, and can still be read.
            Ok(()) | Err(ClientError::Ended) => {}
            Err(error) => return Err(error),
        }
        match client.receive(Instant::now() + ACCEPT_TIMEOUT)? {
            ToClient::Accepted => Ok(client),
            ToClient::Busy(reason) => Err(ClientError::Busy(reason)),
            ToClient::Failed(reason) => Err(ClientError::Refused(reason)),
            _ => Err(ClientError::Garbled),
        }
    }

    /// Sends a message.
    pub fn send(&self, message: &ToHandler) -> Result<(), ClientError> {
        Ok(self.link.send(&message.to_frame(), Instant::now() + SEND_TIMEOUT)?)
    }

    /// Receives a message. After an error, a timeout too, nothing more can be received.
    pub fn receive(&self, deadline: Instant) -> Result<ToClient, ClientError> {
        ToClient::from_frame(&self.link.receive(deadline)?).ok_or(ClientError::Garbled)
    }
}

impl AsFd for Client {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.link.as_fd()
    }
}

fn connected_socket() -> Result<OwnedFd, Errno> {
    let socket = socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
    // This bounds the wait for room in the listener's queue.
    setsockopt(&socket, sockopt::SendTimeout, &TimeVal::new(ACCEPT_TIMEOUT.as_secs() as _, 0))?;
    connect(socket.as_raw_fd(), &UnixAddr::new(SOCKET)?)?;
    Ok(socket)
}
