//! The connection to one PAM module. It carries a login's prompts, messages and log lines, and a
//! heartbeat that tells the module that the engine is alive.

use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError, Weak};
use std::time::{Duration, Instant};

use nix::sys::socket::{getsockopt, sockopt};
use pveauth_auth::{Denial, Dialogue, Password};
use pveauth_common::internal::{SshProgress, Transaction};
use pveauth_common::link::Link;
use pveauth_common::names::UserId;
use pveauth_common::protocol::{HEARTBEAT, LoginRequest, MAX_MESSAGE_BYTES, ToEngine, ToModule};
use pveauth_common::secret::Secret;
use pveauth_common::store::internal::disconnect_if_idle_for;
use pveauth_common::store::keeps_parsed_files;

/// The time limit for a message that does not wait for the user.
const TIMEOUT: Duration = Duration::from_secs(5);
const PROMPT_TIMEOUT: Duration = Duration::from_secs(3600);
/// An answer that the caller already has, as with sshd's `password` method, arrives within this
/// time. Reconnecting to pmxcfs would take longer.
const IMMEDIATE_ANSWER_TIME: Duration = Duration::from_millis(1);

static OPEN: Mutex<Vec<Weak<ModuleConnection>>> = Mutex::new(Vec::new());

/// The engine's end of the socket to a module.
pub(super) struct ModuleConnection {
    link: Link,
    /// True from the acceptance to the verdict. Its lock is held for each message and each open
    /// prompt, and no heartbeat is sent meanwhile.
    is_working: Mutex<bool>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl ModuleConnection {
    pub(super) fn new(socket: OwnedFd) -> Arc<Self> {
        static STARTED: Once = Once::new();
        STARTED.call_once(|| {
            drop(std::thread::Builder::new().name("heartbeat".into()).spawn(send_heartbeats))
        });
        let link = Link::new(socket, MAX_MESSAGE_BYTES);
        let connection = Arc::new(Self { link, is_working: Mutex::new(false) });
        locked(&OPEN).push(Arc::downgrade(&connection));
        connection
    }

    /// The process that has connected, or has made the socket pair, according to the kernel.
    pub(super) fn peer_pid(&self) -> Option<u32> {
        getsockopt(&self.link, sockopt::PeerCredentials).ok()?.pid().try_into().ok()
    }

    /// Waits for a request, and declines one that is unknown or not expected.
    pub(super) fn accept(&self, is_expected: impl Fn(&Transaction) -> bool) -> Option<Transaction> {
        let mut is_working = locked(&self.is_working);
        let first = self.link.receive(Instant::now() + TIMEOUT).ok()?;
        match Transaction::from_frame(&first) {
            Some(transaction) if is_expected(&transaction) => {
                *is_working = self.send_unlocked(&ToModule::Accepted, TIMEOUT);
                is_working.then_some(transaction)
            }
            _ => {
                self.send_unlocked(&ToModule::Declined, TIMEOUT);
                None
            }
        }
    }

    /// Sends a message, and returns whether the module is still connected.
    pub(super) fn send(&self, message: &ToModule) -> bool {
        let mut is_working = locked(&self.is_working);
        *is_working = !matches!(message, ToModule::Verdict(_));
        self.send_unlocked(message, TIMEOUT)
    }

    pub(super) fn ask(&self, question: &ToModule) -> Option<Secret> {
        let _in_use = locked(&self.is_working);
        if !self.send_unlocked(question, TIMEOUT) {
            return None;
        }
        if !self.link.is_readable(Instant::now() + IMMEDIATE_ANSWER_TIME) {
            release_pmxcfs(Duration::ZERO);
        }
        let reply = self.link.receive(Instant::now() + PROMPT_TIMEOUT).ok();
        let Some(ToEngine::Answer(answer)) = reply.as_ref().and_then(ToEngine::from_frame) else {
            self.link.hang_up();
            return None;
        };
        answer
    }

    fn send_unlocked(&self, message: &ToModule, timeout: Duration) -> bool {
        // After a partial message, the two ends cannot get back in step.
        let sent = self.link.send(&message.to_frame(), Instant::now() + timeout);
        sent.inspect_err(|_| self.link.hang_up()).is_ok()
    }
}

impl Drop for ModuleConnection {
    /// The process may live on with a copy of the socket, and the module must not wait for it.
    fn drop(&mut self) {
        self.link.hang_up();
    }
}

/// Closes a waiting engine's connection to pmxcfs, which accepts only about a thousand clients. The
/// service keeps its one connection for all logins.
fn release_pmxcfs(idle_for: Duration) {
    if !keeps_parsed_files() {
        disconnect_if_idle_for(idle_for);
    }
}

fn send_heartbeats() {
    loop {
        std::thread::sleep(HEARTBEAT);
        // This covers the waits other than a prompt: an OpenID sign-in, a directory, the account
        // phase.
        release_pmxcfs(HEARTBEAT / 2);
        let mut open = locked(&OPEN);
        open.retain(|connection| connection.strong_count() > 0);
        for connection in open.iter().filter_map(Weak::upgrade) {
            if let Some(_in_use) = connection.is_working.try_lock().ok().filter(|working| **working)
            {
                connection.send_unlocked(&ToModule::Working, Duration::ZERO);
            }
        }
    }
}

/// A [`Dialogue`] that goes through the module.
pub(super) struct ModuleDialogue<'a> {
    connection: &'a ModuleConnection,
    login: &'a LoginRequest,
    ssh_progress: Option<SshProgress>,
    /// A lock-out that this login has caused, for the logs.
    pub lock_out: Option<(UserId, Denial)>,
    /// Whether the login was checked against the node's last state.
    pub store_down: bool,
}

impl<'a> ModuleDialogue<'a> {
    pub(super) fn new(connection: &'a ModuleConnection, transaction: &'a Transaction) -> Self {
        let (login, ssh_progress) = (&transaction.opening, transaction.details.ssh);
        Self { connection, login, ssh_progress, lock_out: None, store_down: false }
    }
}

impl Dialogue for ModuleDialogue<'_> {
    fn password(&mut self, which: Password) -> Option<Secret> {
        self.connection.ask(&ToModule::Password(which))
    }

    fn ask(&mut self, prompt: &str) -> Option<Secret> {
        self.connection.ask(&ToModule::Ask(prompt.into()))
    }

    fn tell(&mut self, message: &str) {
        self.connection.send(&ToModule::Tell(message.into()));
    }

    fn warn(&mut self, message: &str) {
        self.connection.send(&ToModule::Log(libc::LOG_WARNING as u8, message.into()));
    }

    fn debug(&mut self, message: &str) {
        if self.login.debug {
            self.connection.send(&ToModule::Log(libc::LOG_DEBUG as u8, message.into()));
        }
    }

    fn locked_out(&mut self, user: &UserId, lock_out: &Denial) {
        self.warn(&format!("{user}: {lock_out}"));
        self.lock_out = Some((user.clone(), lock_out.clone()));
    }

    fn store_is_down(&mut self) {
        self.store_down = true;
    }

    fn ssh_progress(&self) -> Option<SshProgress> {
        self.ssh_progress
    }

    fn remote_host(&self) -> Option<&str> {
        Some(self.login.remote_host.as_str()).filter(|host| !host.is_empty())
    }

    fn terminal(&self) -> Option<&str> {
        Some(self.login.terminal.as_str()).filter(|terminal| !terminal.is_empty())
    }
}
