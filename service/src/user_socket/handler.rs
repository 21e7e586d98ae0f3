//! The root process that serves one connection to the user socket.

use std::error::Error;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use nix::fcntl::Flock;
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::{User, alarm, dup2_stdin};
use pveauth_auth::internal::{
    Access, Assessment, Confirmed, Proof, Purpose, Target, USER_SOCKET_SERVICE, confirm,
};
use pveauth_auth::{Denial, DenialKind, Dialogue, Host, Password};
use pveauth_common::accounts::ledger::Ledger;
use pveauth_common::index::{self, MappedIndex};
use pveauth_common::link::Link;
use pveauth_common::names::UserId;
use pveauth_common::problem::Problem;
use pveauth_common::protocol::RUN_DIR;
use pveauth_common::secret::Secret;
use pveauth_common::state_dir::StateDir;
use pveauth_common::store::StoreError;
use pveauth_common::store::internal::disconnect_if_idle_for;

use super::protocol::{MAX_MESSAGE_BYTES, SEND_TIMEOUT, TIME_LIMIT, ToClient, ToHandler};
use super::request::Request;
use crate::audit::{self, Attempt};
use crate::source::Source;
use crate::{engine, journal};

/// The `argv[0]` of a handler. Its standard input is the connection.
pub const HANDLER_NAME: &str = "pveauth-user";

/// The refusal for a caller who is not a Proxmox user.
pub(super) const NOT_OUR_ACCOUNT: &str =
    "your account is not a Proxmox VE user's; ask about one as root, with sudo";
const NOT_UNDERSTOOD: &str = "the service does not understand this request; if pveauth was \
     upgraded, ask an administrator to run 'systemctl restart pveauth-sync'";

/// The time in which the whole request must arrive.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// The longest wait for a person, at a prompt or in a pager.
const PERSON_TIMEOUT: Duration = Duration::from_secs(300);
/// How long a wrong answer delays that user's next one, as pam_faildelay does for a login.
const FAILURE_DELAY: Duration = Duration::from_secs(2);

/// Where a caller's answers were given, for the audit log.
const ATTEMPT: Attempt<'_> =
    Attempt { service: USER_SOCKET_SERVICE, remote: "", store_down: false };

/// A command's exit status.
pub type ExitStatus = u8;

/// The function that runs a request, once the caller has passed the access decision.
pub type Dispatch = fn(&'static Connection, Request) -> Result<ExitStatus, Box<dyn Error>>;

/// The process at the other end, as the kernel saw it when it connected.
pub struct Caller {
    /// The user whose UID it had.
    pub id: UserId,
    /// Its effective UID.
    pub uid: u32,
    /// Its process ID. The process may have ended since.
    pub pid: i32,
}

/// The handler's end of a connection.
pub struct Connection {
    link: Link,
    /// Held for each message, so that two threads' messages do not mix.
    sending: Mutex<()>,
    caller: Caller,
}

/// The handler's main function.
pub fn run_handler(dispatch: Dispatch) {
    let _ = nix::sys::prctl::set_name(c"pveauth-user");
    engine::disable_core_dumps();
    let Ok(socket) = io::stdin().as_fd().try_clone_to_owned() else { return };
    // No program that a request starts may inherit the connection.
    if !File::open("/dev/null").is_ok_and(|null| dup2_stdin(null).is_ok()) {
        return;
    }
    alarm::set(TIME_LIMIT.as_secs() as u32);
    let link = Link::new(socket, MAX_MESSAGE_BYTES);
    let Some(caller) = Caller::of(&link) else {
        let _ = link.send(&ToClient::Failed(NOT_OUR_ACCOUNT.into()).to_frame(), Instant::now());
        return;
    };
    let connection: &Connection =
        Box::leak(Box::new(Connection { link, sending: Mutex::new(()), caller }));
    let end = match connection.serve(dispatch) {
        Ok(status) => ToClient::Done(status),
        Err(error) => ToClient::Failed(connection.message_for(&*error)),
    };
    let _ = connection.send(&end);
}

/// The user who has this UID in the node's index.
pub fn indexed_user(uid: u32) -> Option<UserId> {
    let mapped = MappedIndex::open(index::PATH).ok()?;
    let record = mapped.index().by_id(uid).ok()?.filter(|record| record.user().is_some())?;
    UserId::parse(std::str::from_utf8(record.name).ok()?)
}

impl Caller {
    fn of(socket: impl AsFd) -> Option<Self> {
        let peer = getsockopt(&socket, sockopt::PeerCredentials).ok()?;
        let id = indexed_user(peer.uid())?;
        // A local account, or another NSS source's, may have the same UID.
        let account = User::from_uid(peer.uid().into()).ok()??;
        (account.name == id.as_str()).then(|| Self { id, uid: peer.uid(), pid: peer.pid() })
    }
}

impl Connection {
    fn serve(&'static self, dispatch: Dispatch) -> Result<ExitStatus, Box<dyn Error>> {
        let request = match self.receive(Instant::now() + REQUEST_TIMEOUT) {
            Ok(ToHandler::Open(request)) => request,
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                return Err("the request did not arrive in time".into());
            }
            _ => return Err(NOT_UNDERSTOOD.into()),
        };
        self.send(&ToClient::Accepted)?;
        self.assess(|_| ())?;
        dispatch(self, request)
    }

    /// The caller.
    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    /// Takes the access decision, by the settings and the store as they are now, and runs a step if
    /// the caller passes. It leaves no connection to pmxcfs open, so a long wait may follow.
    pub fn with_access<T>(&self, step: impl FnOnce(&Assessment<'_>) -> T) -> Result<T, Denial> {
        let result = self.assess(step);
        disconnect_if_idle_for(Duration::ZERO);
        result
    }

    fn assess<T>(&self, step: impl FnOnce(&Assessment<'_>) -> T) -> Result<T, Denial> {
        let ((config, store), host) = (Source::default().open()?, Host::default());
        let purpose = Purpose::OwnAccount { has_authorized_keys_file: false };
        let access = Access::new(&config, &store, &host).with(purpose, Target::ThisMachine);
        let name = self.caller.id.as_str();
        let user = access.assess(name, USER_SOCKET_SERVICE)?;
        // The index may lag: an earlier holder of the name must not pass for the present one.
        let is_same_user = user.allowed()?.id == self.caller.id
            && Ledger::read(&store)?.id_of(name) == Some(self.caller.uid);
        if is_same_user { Ok(step(&user)) } else { Err(Denial::UnknownUser) }
    }

    /// Has the caller prove who they are, by the same code and with the same lock-outs as a login.
    pub fn confirm(&self, proof: Proof) -> Result<Confirmed, Denial> {
        let Caller { id, uid, .. } = &self.caller;
        let mut dialogue = CallerDialogue { connection: self, attempt_lock: None, lock_out: None };
        let result = confirm(id, *uid, proof, &Host::default(), &mut dialogue);
        if let Some(lock_out) = &dialogue.lock_out {
            engine::log_lock_out(id, lock_out, ATTEMPT);
        }
        // The request goes on at once if nothing was asked, and connecting again takes milliseconds.
        if result != Ok(Confirmed::NothingAsked) {
            disconnect_if_idle_for(Duration::ZERO);
        }
        // Completion of a guest's name gives no answer, at each Tab. That is no attempt.
        let has_declined = proof != Proof::Login && result == Err(Denial::NoAnswer);
        if let (Err(reason), false) = (&result, has_declined) {
            journal::warn(&format!("denied {id} on the user socket: {reason}"));
            let _ = audit::record_denial(id, ATTEMPT, &reason.to_string());
            if dialogue.attempt_lock.is_some() {
                std::thread::sleep(FAILURE_DELAY);
            }
        }
        drop(dialogue);
        match result? {
            Confirmed::NothingAsked => Ok(Confirmed::NothingAsked),
            // The prompts may have been open for minutes.
            confirmed => self.with_access(|_| confirmed),
        }
    }

    /// Sends a message. After an error the connection is closed.
    pub fn send(&self, message: &ToClient) -> io::Result<()> {
        self.send_within(message, SEND_TIMEOUT)
    }

    fn send_within(&self, message: &ToClient, timeout: Duration) -> io::Result<()> {
        let _sending = self.sending.lock().unwrap_or_else(PoisonError::into_inner);
        let sent = self.link.send(&message.to_frame(), Instant::now() + timeout);
        Ok(sent.inspect_err(|_| self.link.hang_up())?)
    }

    /// Sends text of any length to the caller's standard output, which may be a pager.
    pub fn print(&self, pieces: impl IntoIterator<Item: AsRef<str>>) -> io::Result<()> {
        let mut buffer = String::new();
        let flush = |buffer: &mut String| {
            self.send_within(&ToClient::Output(std::mem::take(buffer).into()), PERSON_TIMEOUT)
        };
        for piece in pieces {
            for character in piece.as_ref().chars() {
                buffer.push(character);
                // A message ends with a line where it can, so that no colour code is cut in two.
                let limit = MAX_MESSAGE_BYTES / if character == '\n' { 4 } else { 2 };
                if buffer.len() >= limit {
                    flush(&mut buffer)?;
                }
            }
        }
        flush(&mut buffer)
    }

    /// Receives a message. After an error, a timeout too, nothing more can be received.
    pub fn receive(&self, deadline: Instant) -> io::Result<ToHandler> {
        let frame = self.link.receive(deadline)?;
        ToHandler::from_frame(&frame).ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    /// Sends a prompt, and waits for the answer.
    fn ask(&self, prompt: &str) -> Option<Secret> {
        self.send(&ToClient::Prompt(prompt.into())).ok()?;
        let reply = self.receive(Instant::now() + PERSON_TIMEOUT);
        let Ok(ToHandler::Answer(Some(answer))) = reply else { return None };
        // Otherwise a late answer could end this process between a change and its audit record.
        self.set_time_limit(TIME_LIMIT);
        Some(answer)
    }

    /// Replaces the time limit: SIGALRM ends the process this long from now.
    pub fn set_time_limit(&self, limit: Duration) {
        alarm::set(u32::try_from(limit.as_secs()).unwrap_or(u32::MAX).max(1));
    }

    /// The caller's version of an error. One about the store or the settings may quote other
    /// users' lines, so it goes to the journal instead.
    fn message_for(&self, error: &(dyn Error + 'static)) -> String {
        let denial = (error.downcast_ref::<Denial>().cloned())
            .or_else(|| error.downcast_ref::<StoreError>().cloned().map(Denial::Store))
            .or_else(|| error.downcast_ref::<Problem>().cloned().map(Denial::Misconfigured));
        let Some(denial) = denial else { return error.to_string() };
        let (kind, message) = denial.explain();
        if kind == DenialKind::Unavailable {
            journal::warn(&format!("a request of {} failed: {denial}", self.caller.id));
        }
        if matches!(&denial, Denial::Store(error) if error.is_outage_of_pmxcfs()) {
            return "pmxcfs is down on this node, so only root can run pveauth here.".into();
        }
        message.unwrap_or_else(|| {
            match denial {
                Denial::UnknownUser => "Your Proxmox VE account does not exist any more.",
                Denial::AmbiguousName | Denial::NotExported(_) | Denial::OtherSource => {
                    "Your Proxmox VE account is not available as a Linux account."
                }
                Denial::NoAnswer => "A password or a code is needed. Run this at a terminal, or give each on a line of standard input.",
                _ => "Authentication failed.",
            }
            .into()
        })
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.link.as_fd()
    }
}

/// A [`Dialogue`] that goes through the client.
struct CallerDialogue<'a> {
    connection: &'a Connection,
    /// Held from an answer to the next prompt, or to the end of the delay. So a user's answers are
    /// checked one at a time, however many connections carry them.
    attempt_lock: Option<Flock<File>>,
    /// A lock-out that these answers have caused.
    lock_out: Option<Denial>,
}

impl CallerDialogue<'_> {
    fn lock_attempts(&self) -> io::Result<Flock<File>> {
        let dir = StateDir::create(Path::new(RUN_DIR), 0o700)?.child("attempts", 0o700)?;
        dir.lock(&self.connection.caller.uid.to_string(), SEND_TIMEOUT)
    }
}

impl Dialogue for CallerDialogue<'_> {
    fn password(&mut self, _: Password) -> Option<Secret> {
        self.ask("Password: ")
    }

    fn ask(&mut self, prompt: &str) -> Option<Secret> {
        self.attempt_lock = None;
        disconnect_if_idle_for(Duration::ZERO);
        let answer = self.connection.ask(prompt)?;
        let lock = self.lock_attempts().inspect_err(|error| self.warn(&error.to_string()));
        self.attempt_lock = Some(lock.ok()?);
        Some(answer)
    }

    fn tell(&mut self, message: &str) {
        let _ = self.connection.send(&ToClient::Remark(message.into()));
    }

    fn warn(&mut self, message: &str) {
        journal::warn(&format!("warning: {message}"));
    }

    fn debug(&mut self, _: &str) {}

    fn locked_out(&mut self, _: &UserId, lock_out: &Denial) {
        self.lock_out = Some(lock_out.clone());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_starts_the_time_limit_again() {
        let (link, theirs) = Link::pair(MAX_MESSAGE_BYTES).unwrap();
        let caller = Caller { id: UserId::parse("joe@pve").unwrap(), uid: 1, pid: 1 };
        let connection = Connection { link, sending: Mutex::new(()), caller };
        let client = Link::new(theirs, MAX_MESSAGE_BYTES);
        let answer = ToHandler::Answer(Some(b"123456".as_slice().into()));
        client.send(&answer.to_frame(), Instant::now() + SEND_TIMEOUT).unwrap();

        connection.set_time_limit(TIME_LIMIT / 4);
        assert!(connection.ask("Code: ").is_some());
        let left = Duration::from_secs(alarm::cancel().unwrap().into());
        assert!(left > TIME_LIMIT / 2, "{left:?}");
    }
}
