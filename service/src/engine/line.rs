//! The connection to one module, with a pulse that tells it that the engine is alive.

use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError, Weak};
use std::time::{Duration, Instant};

use pveauth_common::internal::Transaction;
use pveauth_common::link::Link;
use pveauth_common::protocol::{HEARTBEAT, MAX_MESSAGE_BYTES, ToEngine, ToModule};
use pveauth_common::secret::Secret;
use pveauth_common::store::internal::disconnect_if_idle_for;
use pveauth_common::store::keeps_parsed_files;

/// For a module that has no person to wait for.
const PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_PROMPT: Duration = Duration::from_secs(3600);
/// An answer that the caller has already, as with sshd's `password` method, comes within this time.
/// Connecting to pmxcfs again would take longer.
const READY_ANSWER: Duration = Duration::from_millis(1);

static OPEN: Mutex<Vec<Weak<Line>>> = Mutex::new(Vec::new());

pub(super) struct Line {
    link: Link,
    /// From the acceptance to the verdict. No pulse goes while the lock is held, as it is for each
    /// message and each open question.
    is_working: Mutex<bool>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Line {
    pub(super) fn new(socket: OwnedFd) -> Arc<Self> {
        static STARTED: Once = Once::new();
        STARTED.call_once(|| drop(std::thread::Builder::new().name("pulse".into()).spawn(pulse)));
        let link = Link::new(socket, MAX_MESSAGE_BYTES);
        let line = Arc::new(Self { link, is_working: Mutex::new(false) });
        locked(&OPEN).push(Arc::downgrade(&line));
        line
    }

    /// Waits for an opening, and declines one that is unknown or not welcome.
    pub(super) fn accept(&self, is_welcome: impl Fn(&Transaction) -> bool) -> Option<Transaction> {
        let mut is_working = locked(&self.is_working);
        let first = self.link.receive(Instant::now() + PATIENCE).ok()?;
        match Transaction::from_frame(&first) {
            Some(transaction) if is_welcome(&transaction) => {
                *is_working = self.send_alone(&ToModule::Accepted, PATIENCE);
                is_working.then_some(transaction)
            }
            _ => {
                self.send_alone(&ToModule::Declined, PATIENCE);
                None
            }
        }
    }

    /// Whether the module is still there.
    pub(super) fn send(&self, message: &ToModule) -> bool {
        let mut is_working = locked(&self.is_working);
        *is_working = !matches!(message, ToModule::Verdict(_));
        self.send_alone(message, PATIENCE)
    }

    pub(super) fn ask(&self, question: &ToModule) -> Option<Secret> {
        let _in_use = locked(&self.is_working);
        if !self.send_alone(question, PATIENCE) {
            return None;
        }
        if !self.link.is_readable(Instant::now() + READY_ANSWER) {
            release_pmxcfs(Duration::ZERO);
        }
        let reply = self.link.receive(Instant::now() + LONGEST_PROMPT).ok();
        let Some(ToEngine::Answer(answer)) = reply.as_ref().and_then(ToEngine::from_frame) else {
            self.link.hang_up();
            return None;
        };
        answer
    }

    fn send_alone(&self, message: &ToModule, patience: Duration) -> bool {
        // After a part of a message, the two ends are out of step for good.
        let sent = self.link.send(&message.to_frame(), Instant::now() + patience);
        sent.inspect_err(|_| self.link.hang_up()).is_ok()
    }
}

impl Drop for Line {
    /// The process may live on with a copy of the socket, and the module must not wait for it.
    fn drop(&mut self) {
        self.link.hang_up();
    }
}

/// An engine that waits holds no connection to pmxcfs, which has room for only about a thousand.
/// The service has one for all its logins, and keeps it.
fn release_pmxcfs(idle_for: Duration) {
    if !keeps_parsed_files() {
        disconnect_if_idle_for(idle_for);
    }
}

fn pulse() {
    loop {
        std::thread::sleep(HEARTBEAT);
        // For the waits that are no prompt: an OpenID sign-in, a directory, the account phase.
        release_pmxcfs(HEARTBEAT / 2);
        let mut open = locked(&OPEN);
        open.retain(|line| line.strong_count() > 0);
        for line in open.iter().filter_map(Weak::upgrade) {
            if let Some(_in_use) = line.is_working.try_lock().ok().filter(|working| **working) {
                line.send_alone(&ToModule::Working, Duration::ZERO);
            }
        }
    }
}
