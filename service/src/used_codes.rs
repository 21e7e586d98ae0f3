//! Runs the writer that copies used codes to tfa.cfg: as a thread of the service, or else in a
//! login's own engine, after its verdict.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::fcntl::Flock;
use pveauth_auth::second_factor::deliver_lock_outs;
use pveauth_auth::second_factor::internal::{UsedCodeWriter, WriterProgress};
use pveauth_auth::{Denial, Host, parsed};
use pveauth_common::protocol::RUN_DIR;
use pveauth_common::state_dir::StateDir;
use pveauth_common::store::{Store, StoreError};

use crate::ffi;
use crate::journal::WarningLog;
use crate::source::Source;

/// The pause between two runs while there is work.
const INTERVAL: Duration = Duration::from_millis(200);
/// The additional pause after a run that failed.
const ERROR_PAUSE: Duration = Duration::from_millis(800);

/// The service looks this often for expired records, and for those of a node that died.
const IDLE_INTERVAL: Duration = Duration::from_secs(10);
const LEFTOVER_INTERVAL: Duration = Duration::from_secs(120);
/// How long runs must fail before that is logged. Brief failures are normal, as when another node
/// has the lock.
const WARN_AFTER: Duration = Duration::from_secs(5);

/// An engine stays this long after its last write, in case Proxmox writes back an older file.
const ENGINE_QUIET_TIME: Duration = Duration::from_secs(5);
/// The longest that an engine stays. It is enough for a dead holder's lock to expire.
const ENGINE_LIFETIME: Duration = Duration::from_secs(150);

/// The handle through which the service's other threads wake the writer.
#[derive(Default)]
pub(crate) struct WriterThread {
    state: Mutex<WriterState>,
    changed: Condvar,
}

#[derive(Default)]
struct WriterState {
    is_woken: bool,
    has_work: bool,
}

impl WriterThread {
    /// Wakes the writer, after a code was used or tfa.cfg has changed.
    pub(crate) fn wake(&self) {
        self.state().is_woken = true;
        self.changed.notify_all();
    }

    /// Waits until it has written all that it can.
    pub(crate) fn wait_until_idle(&self, timeout: Duration) {
        let is_busy = |state: &mut WriterState| state.is_woken || state.has_work;
        drop(self.changed.wait_timeout_while(self.state(), timeout, is_busy));
    }

    /// The thread's main loop.
    pub(crate) fn run(&self) -> ! {
        let (mut writer, mut warnings) = (UsedCodeWriter::default(), WarningLog::default());
        let (mut last_success, mut leftovers_due) = (Instant::now(), Instant::now());
        let mut timeout = Duration::ZERO;
        loop {
            let was_woken = self.wait(timeout);
            let result =
                Source::default().open().map_err(Denial::from).and_then(|(config, store)| {
                    if was_woken {
                        // Parse another node's write now, so that no login has to.
                        let _ = parsed::prepare(&config, &store);
                    }
                    if Instant::now() >= leftovers_due && store.remove_leftovers().is_ok() {
                        leftovers_due = Instant::now() + LEFTOVER_INTERVAL;
                    }
                    writer.run(&Host::default(), &store)
                });
            timeout = match &result {
                Ok(WriterProgress::Done) => IDLE_INTERVAL,
                Ok(WriterProgress::Unfinished) => Duration::ZERO,
                Err(_) => ERROR_PAUSE,
            };
            match &result {
                Ok(_) => {
                    last_success = Instant::now() + timeout;
                    warnings.replace_with(Vec::new());
                }
                Err(error) if last_success.elapsed() >= WARN_AFTER => warnings
                    .replace_with(vec![format!("warning: tfa.cfg cannot get used codes: {error}")]),
                Err(_) => {}
            }
            if result == Ok(WriterProgress::Done) && self.state().has_work {
                ffi::release_free_memory();
            }
            self.state().has_work = may_succeed_soon(&result);
            self.changed.notify_all();
        }
    }

    /// Sleeps until the next run, and returns whether it was woken.
    fn wait(&self, timeout: Duration) -> bool {
        drop(self.changed.wait_timeout_while(self.state(), timeout, |state| !state.is_woken));
        // Pause even when woken, so that a run does not compete with that login's account phase.
        sleep(INTERVAL);
        let mut state = self.state();
        state.has_work |= state.is_woken;
        std::mem::take(&mut state.is_woken)
    }

    fn state(&self) -> MutexGuard<'_, WriterState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn may_succeed_soon(result: &Result<WriterProgress, Denial>) -> bool {
    matches!(result, Ok(WriterProgress::Unfinished) | Err(Denial::Store(StoreError::Locked { .. })))
}

/// Runs the writer in a login's own engine. It returns at once if other engines do the work.
pub(crate) fn write_without_the_service(dir: &Path, timeout: Duration) {
    // If this node's locks cannot be used at all, the cluster's still keeps the writers apart.
    let role_lock = lock_writer_role(dir);
    if role_lock.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
        return;
    }
    let (host, mut writer) = (Host::default(), UsedCodeWriter::default());
    let (start, mut last_work) = (Instant::now(), Instant::now());
    while last_work.elapsed() < ENGINE_QUIET_TIME && start.elapsed() < ENGINE_LIFETIME {
        sleep(INTERVAL);
        let result = Store::open(dir, timeout).map_err(Denial::from).and_then(|store| {
            let progress = writer.run(&host, &store)?;
            match deliver_lock_outs(&host, &store, timeout) {
                Err(busy @ Denial::Store(StoreError::Locked { .. })) => Err(busy),
                _ => Ok(progress),
            }
        });
        if result.is_err() {
            sleep(ERROR_PAUSE);
        }
        if result != Ok(WriterProgress::Done) {
            last_work = Instant::now();
        }
    }
    let _ = Store::open(dir, timeout).and_then(|store| store.remove_leftovers());
}

/// Waits to become the node's writer. One engine writes and one waits to follow it. Any other gets
/// `WouldBlock`: the waiting one has not begun, so it will see that engine's code too.
fn lock_writer_role(dir: &Path) -> io::Result<Flock<File>> {
    let mut store = DefaultHasher::new();
    dir.hash(&mut store);
    let run_dir = StateDir::create(Path::new(RUN_DIR), 0o700)?;
    let lock = |role: &str| {
        run_dir.lock(&format!("used-codes-{:016x}.{role}", store.finish()), Duration::ZERO)
    };
    let _next = lock("next")?;
    let deadline = Instant::now() + 2 * ENGINE_LIFETIME;
    loop {
        match lock("writer") {
            Err(error) if error.kind() == ErrorKind::WouldBlock && Instant::now() < deadline => {
                sleep(INTERVAL);
            }
            other => return other,
        }
    }
}
