//! Gets a verdict from the service, or else from an engine that is started for the one transaction.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, socket};
use pveauth_protocol::internal::{Transaction, open_transaction};
use pveauth_protocol::{Caller, Link, MAX_MESSAGE_BYTES, SOCKET, Verdict, peer_is_root};

use crate::spawn;

const SERVICE: &str = "'pveauth serve'";

const RUNNING_PATIENCE: Duration = Duration::from_secs(1);
/// A program may be slow to start on a loaded node, and nothing else is left to try.
const START_PATIENCE: Duration = Duration::from_secs(30);

/// Each with its log line.
pub enum NoVerdict {
    NoEngine(String),
    BrokeOff(String),
}

pub struct Engine {
    link: Link,
    name: &'static str,
}

/// `waiting` is the engine that has judged this handle's auth phase. The engine that is returned
/// was started for this transaction, and is worth keeping for its account phase.
pub fn judge(
    transaction: &Transaction,
    waiting: Option<Engine>,
    caller: &mut dyn Caller,
) -> Result<(Verdict, Option<Engine>), NoVerdict> {
    let running = waiting.and_then(|engine| engine.offer(transaction));
    let engine = match running.or_else(|| Engine::service(transaction)) {
        Some(running) => running,
        None => Engine::start(transaction).map_err(NoVerdict::NoEngine)?,
    };
    let verdict = pveauth_protocol::relay(&engine.link, caller)
        .map_err(|why| NoVerdict::BrokeOff(format!("{} {why}", engine.name)))?;
    Ok((verdict, Some(engine).filter(|engine| engine.name != SERVICE)))
}

impl Engine {
    fn service(transaction: &Transaction) -> Option<Self> {
        if transaction.opening.config.is_some() {
            return None;
        }
        // A blocking connect would wait for a stopped service whose queue is full.
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket = socket(AddressFamily::Unix, SockType::Stream, flags, None).ok()?;
        connect(socket.as_raw_fd(), &UnixAddr::new(SOCKET).ok()?).ok()?;
        if !peer_is_root(&socket) {
            return None;
        }
        Self { link: Link::new(socket, MAX_MESSAGE_BYTES), name: SERVICE }.offer(transaction)
    }

    fn offer(self, transaction: &Transaction) -> Option<Self> {
        open_transaction(&self.link, transaction, RUNNING_PATIENCE).is_ok().then_some(self)
    }

    fn start(transaction: &Transaction) -> Result<Self, String> {
        let name = pveauth_protocol::trusted_program().map_err(|problem| problem.to_string())?;
        let link = Link::pair(MAX_MESSAGE_BYTES)
            .and_then(|(link, theirs)| spawn::engine(name, theirs).map(|()| link))
            .map_err(|errno| format!("{name} could not be started: {}", errno.desc()))?;
        let engine = Self { link, name };
        open_transaction(&engine.link, transaction, START_PATIENCE)
            .map_err(|why| format!("{name} {why}; see 'pveauth doctor'"))?;
        Ok(engine)
    }
}

impl AsFd for Engine {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.link.as_fd()
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.link.hang_up();
    }
}
