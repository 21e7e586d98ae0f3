//! `pveauth serve`: the service's threads, and its two sockets.

use std::convert::Infallible;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError, mpsc};
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::Flock;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{AccessFlags, access};
use pveauth_auth::second_factor::internal::write_in_the_background;
use pveauth_auth::second_factor::repair_empty_counters;
use pveauth_auth::{Host, parsed};
use pveauth_common::link::peer_is_root;
use pveauth_common::protocol::{RUN_DIR, SOCKET};
use pveauth_common::settings::{Config, Settings};
use pveauth_common::state_dir::StateDir;
use pveauth_common::store::{Store, keep_parsed_files};
use signal_hook::consts::SIGTERM;
use signal_hook::iterator::Signals;

use crate::sessions::SessionTerminator;
use crate::source::Source;
use crate::used_codes::WriterThread;
use crate::user_socket::{self, keep_listener_running};
use crate::watch::{self, watch_with_tfa_cfg};
use crate::{engine, ffi};

const SESSION_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The longest that a stop waits for the last used codes to reach tfa.cfg.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

/// The limit on concurrent logins. Any further one starts an engine of its own.
const MAX_TRANSACTIONS: u64 = 1000;
/// The descriptors for one login: its socket, a directory connection, and files.
const DESCRIPTORS_EACH: u64 = 4;
/// How long a new service waits for the old one to exit, at a restart.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

/// Runs the service, and returns only if it fails. The index follows `source`; logins always use
/// the node's own settings.
pub fn serve(source: Source) -> io::Result<Infallible> {
    engine::disable_core_dumps();
    ffi::tune_allocator();
    keep_parsed_files();
    let (listener, users) = Listener::bind()?;
    repair_empty_counters(&Host::default());

    let (ended, any_ended) = mpsc::channel();
    let start = |name: &'static str, job: Box<dyn FnOnce() + Send>| {
        let reporter = ExitReporter(name, ended.clone());
        std::thread::Builder::new().name(name.into()).spawn(move || {
            let _reporter = reporter;
            job();
        })
    };
    let ends_sessions = Arc::new(ThreadSwitch::default());
    let switch = ends_sessions.clone();
    let writer: &WriterThread = Box::leak(Box::default());
    write_in_the_background(Box::new(|_, _| writer.wake()));
    let signals = Signals::new([SIGTERM])?;
    let after_sync = move || reload_after_sync(&switch);
    start("logins", Box::new(|| listener.run()))?;
    start("users", Box::new(move || keep_listener_running(&users)))?;
    start("sync", Box::new(|| watch_with_tfa_cfg(source, after_sync, || writer.wake())))?;
    start("used-codes", Box::new(|| writer.run()))?;
    start("signals", Box::new(|| stop_on_signal(signals, writer)))?;
    start("sessions", Box::new(move || end_sessions(&ends_sessions)))?;
    // If any thread ends, the whole service fails, so that systemd restarts it.
    let name = any_ended.recv().unwrap_or_default();
    Err(io::Error::other(format!("the service's thread '{name}' ended")))
}

fn stop_on_signal(mut signals: Signals, writer: &WriterThread) {
    if let Some(signal) = signals.forever().next() {
        Listener::remove_sockets();
        writer.wait_until_idle(STOP_TIMEOUT);
        let _ = signal_hook::low_level::emulate_default_handler(signal);
    }
}

/// A guard that reports the end of its thread, even by a panic.
struct ExitReporter(&'static str, mpsc::Sender<&'static str>);

impl Drop for ExitReporter {
    fn drop(&mut self) {
        let _ = self.1.send(self.0);
    }
}

/// A switch that lets a thread sleep while its job is turned off.
#[derive(Default)]
struct ThreadSwitch {
    is_on: Mutex<bool>,
    changed: Condvar,
    /// Whether the settings may have changed since this was last taken.
    was_set: AtomicBool,
}

impl ThreadSwitch {
    fn set(&self, is_on: bool) {
        *self.is_on.lock().unwrap_or_else(PoisonError::into_inner) = is_on;
        self.was_set.store(true, Ordering::Relaxed);
        self.changed.notify_all();
    }

    fn wait_until_on(&self) {
        let is_on = self.is_on.lock().unwrap_or_else(PoisonError::into_inner);
        drop(self.changed.wait_while(is_on, |is_on| !*is_on));
    }
}

fn reload_after_sync(ends_sessions: &ThreadSwitch) {
    // An error needs no log line here: the sync has reported it, and each login will.
    if let Ok((config, store)) = Source::default().open() {
        ends_sessions.set(config.end_sessions);
        let _ = parsed::prepare(&config, &store);
    }
    ffi::release_free_memory();
}

fn end_sessions(ends_sessions: &ThreadSwitch) {
    let mut terminator = SessionTerminator::default();
    let mut opened: Option<(Config, Store)> = None;
    loop {
        ends_sessions.wait_until_on();
        // Reading the settings is the most expensive part of an idle second, so it is skipped if
        // possible.
        let has_changed = ends_sessions.was_set.swap(false, Ordering::Relaxed);
        if has_changed || opened.as_ref().is_none_or(|(_, store)| terminator.is_due(store)) {
            opened = Source::default().open().ok().filter(|(config, _)| config.end_sessions);
            opened.iter().for_each(|(config, store)| terminator.check(config, store));
        }
        std::thread::sleep(SESSION_CHECK_INTERVAL);
    }
}

/// The login socket. Each connection gets a thread.
struct Listener {
    socket: UnixListener,
    _lock: Flock<File>,
}

impl Listener {
    /// Binds the login socket, and the user socket, which another process serves.
    fn bind() -> io::Result<(Self, UnixListener)> {
        let dir = StateDir::create(Path::new(RUN_DIR), 0o700)?;
        let lock = dir.lock("serve.lock", LOCK_TIMEOUT).map_err(|error| {
            io::Error::other(format!("{error}; does the service pveauth-sync run already?"))
        })?;
        let users = bind_socket(&dir, user_socket::SOCKET, 0o666)?;
        // Users may pass through the directory, but not list it. All else in it has its own mode,
        // 0600 or 0700. systemd sets 0700 at each start, since it has one mode for two directories.
        fs::set_permissions(dir.path(), Permissions::from_mode(0o711))?;
        Ok((Self { socket: bind_socket(&dir, SOCKET, 0o600)?, _lock: lock }, users))
    }

    /// Removes the sockets. New logins then start engines of their own.
    fn remove_sockets() {
        let _ = fs::remove_file(SOCKET);
        let _ = fs::remove_file(user_socket::SOCKET);
    }

    fn run(self) {
        let limit = transaction_limit();
        // Each transaction holds a clone, so the reference count is their number.
        let active = Arc::new(());
        for connection in self.socket.incoming() {
            let Ok(connection) = connection else {
                std::thread::sleep(Duration::from_millis(50));
                continue;
            };
            if !peer_is_root(&connection) || Arc::strong_count(&active) as u64 > limit {
                continue;
            }
            let guard = active.clone();
            let _ = std::thread::Builder::new().name("login".into()).spawn(move || {
                handle(connection);
                drop(guard);
            });
        }
    }
}

/// Binds a socket in a private subdirectory, so that nobody connects before it has its mode, and
/// then moves it to `path`.
fn bind_socket(run_dir: &StateDir, path: &str, mode: u32) -> io::Result<UnixListener> {
    let private = run_dir.child("new", 0o700)?;
    private.remove("socket")?;
    let temporary = private.path().join("socket");
    let socket = UnixListener::bind(&temporary)?;
    fs::set_permissions(&temporary, Permissions::from_mode(mode))?;
    fs::rename(temporary, path)?;
    Ok(socket)
}

fn transaction_limit() -> u64 {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    let wanted = (MAX_TRANSACTIONS * DESCRIPTORS_EACH).clamp(soft.min(hard), hard);
    let limit = setrlimit(Resource::RLIMIT_NOFILE, wanted, hard).map_or(soft, |()| wanted);
    (limit / DESCRIPTORS_EACH).min(MAX_TRANSACTIONS)
}

fn handle(connection: UnixStream) {
    // If the unit's sandbox hides the store, hang up: the login then starts its own engine, outside
    // the sandbox.
    if !is_store_hidden_by_sandbox() && !watch::is_ipc_out_of_reach() {
        engine::serve_connection(connection.into(), Host::default());
    }
}

/// Whether the unit's hardening hides a non-default `pve_dir`, or makes it look like a store
/// without quorum.
fn is_store_hidden_by_sandbox() -> bool {
    let Ok(Settings { pve_dir, .. }) = Settings::load(None) else { return false };
    pve_dir != Settings::default().pve_dir
        && matches!(
            access(&pve_dir, AccessFlags::W_OK),
            Err(Errno::EROFS | Errno::ENOENT | Errno::EACCES)
        )
}
