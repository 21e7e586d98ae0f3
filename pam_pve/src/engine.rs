//! Gets a verdict from the service, or else from an engine that is started for the one transaction.

use std::ffi::{CStr, CString};
use std::fmt;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, socket};
use nix::sys::stat::fstat;
use pveauth_protocol::internal::{Transaction, open_transaction};
use pveauth_protocol::{
    Caller, Link, MAX_MESSAGE_BYTES, Problem, ProtocolError, SOCKET, Verdict, peer_is_root, relay,
    trusted_program,
};

use crate::spawn;

/// How long a running engine has to accept a request.
const ACCEPT_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a new engine has to accept a request. A program may be slow to start on a loaded node,
/// and there is nothing else to try.
const START_TIMEOUT: Duration = Duration::from_secs(30);

/// The two kinds of engine.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EngineKind {
    /// `pveauth serve`, reached by its socket.
    Service,
    /// The program at this path, started for one transaction.
    Started(&'static str),
}

impl fmt::Display for EngineKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Service => "'pveauth serve'",
            Self::Started(program) => program,
        })
    }
}

/// Why there is no verdict. Its `Display` is the syslog message.
pub enum EngineError {
    /// No engine accepted the request, so the user has not been asked anything.
    NotStarted(StartError),
    /// An engine accepted the request, and then failed.
    Interrupted(EngineKind, ProtocolError),
}

/// Why the module could not start an engine of its own.
pub enum StartError {
    /// The program is missing, or someone other than root can replace it.
    NoTrustedProgram(Problem),
    /// The program could not be run.
    Spawn(&'static str, Errno),
    /// The program ran, but did not accept the request.
    NotAccepted(&'static str, ProtocolError),
}

impl fmt::Display for EngineError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotStarted(StartError::NoTrustedProgram(problem)) => problem.fmt(f),
            Self::NotStarted(StartError::Spawn(program, errno)) => {
                write!(f, "{program} could not be started: {}", errno.desc())
            }
            Self::NotStarted(StartError::NotAccepted(program, error)) => {
                write!(f, "{program} {error}; see 'pveauth doctor'")
            }
            Self::Interrupted(engine, error) => write!(f, "{engine} {error}"),
        }
    }
}

/// A connection to an engine.
pub struct Engine {
    link: Link,
    kind: EngineKind,
}

/// Runs a transaction on the first engine that accepts it: `waiting`, the service, or a new one.
///
/// `waiting` is the engine that checked this handle's auth phase. The engine that is returned was
/// started for this login, and can be kept for its account phase.
pub fn run_transaction(
    transaction: &Transaction,
    waiting: Option<Engine>,
    caller: &mut dyn Caller,
) -> Result<(Verdict, Option<Engine>), EngineError> {
    let running = waiting.and_then(|engine| engine.offer(transaction));
    let engine = match running.or_else(|| Engine::service(transaction)) {
        Some(running) => running,
        None => Engine::start(transaction).map_err(EngineError::NotStarted)?,
    };
    let verdict = relay(&engine.link, caller)
        .map_err(|error| EngineError::Interrupted(engine.kind, error))?;
    Ok((verdict, Some(engine).filter(|engine| engine.kind != EngineKind::Service)))
}

impl Engine {
    fn service(transaction: &Transaction) -> Option<Self> {
        // The service lacks CAP_SYS_PTRACE, and so cannot see which programs make a web Shell.
        if transaction.opening.config.is_some() || transaction.details.web_shell {
            return None;
        }
        // A blocking connect would wait for a stopped service whose queue is full.
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket = socket(AddressFamily::Unix, SockType::Stream, flags, None).ok()?;
        connect(socket.as_raw_fd(), &UnixAddr::new(SOCKET).ok()?).ok()?;
        if !peer_is_root(&socket) {
            return None;
        }
        Self { link: Link::new(socket, MAX_MESSAGE_BYTES), kind: EngineKind::Service }
            .offer(transaction)
    }

    fn offer(self, transaction: &Transaction) -> Option<Self> {
        open_transaction(&self.link, transaction, ACCEPT_TIMEOUT).is_ok().then_some(self)
    }

    fn start(transaction: &Transaction) -> Result<Self, StartError> {
        let program = trusted_program().map_err(StartError::NoTrustedProgram)?;
        let link = Link::pair(MAX_MESSAGE_BYTES)
            .and_then(|(link, theirs)| spawn::engine(program, theirs).map(|()| link))
            .map_err(|errno| StartError::Spawn(program, errno))?;
        let engine = Self { link, kind: EngineKind::Started(program) };
        open_transaction(&engine.link, transaction, START_TIMEOUT)
            .map_err(|error| StartError::NotAccepted(program, error))?;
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

/// What a successful auth phase stores in the PAM handle, for the module's next call.
pub struct AuthState {
    name: CString,
    /// The engine, with the device and inode of its socket.
    engine: Option<(Engine, (u64, u64))>,
}

fn identity(engine: &Engine) -> Option<(u64, u64)> {
    fstat(engine).ok().map(|status| (status.st_dev, status.st_ino))
}

impl AuthState {
    /// The state after this user has authenticated.
    pub fn new(name: CString, engine: Option<Engine>) -> Self {
        Self { name, engine: engine.and_then(|engine| identity(&engine).map(|id| (engine, id))) }
    }

    /// Whether this is the user who authenticated.
    pub fn is_for(&self, name: &CStr) -> bool {
        *self.name == *name
    }

    /// Takes the engine out, unless the calling program has closed its socket.
    pub fn take_engine(&mut self) -> Option<Engine> {
        let (engine, id) = self.engine.take()?;
        if identity(&engine) == Some(id) {
            return Some(engine);
        }
        // The calling program has closed the descriptor, and may have reused its number, so it must
        // not be closed again.
        std::mem::forget(engine);
        None
    }
}

impl Drop for AuthState {
    fn drop(&mut self) {
        self.take_engine();
    }
}
