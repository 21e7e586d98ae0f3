//! `pveauth serve`: the one service, and the threads that it consists of.

use std::convert::Infallible;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use pveauth_auth::second_factor::internal::write_in_the_background;
use pveauth_auth::second_factor::repair_empty_counters;
use pveauth_auth::{Host, parsed};
use pveauth_common::settings::Config;
use pveauth_common::store::{Store, keep_parsed_files};
use signal_hook::consts::SIGTERM;
use signal_hook::iterator::Signals;

use crate::listener::Listener;
use crate::sessions::SessionTerminator;
use crate::site::Source;
use crate::used_codes::WriterThread;
use crate::watch::watch_with_tfa_cfg;
use crate::{engine, memory};

const REAPING_INTERVAL: Duration = Duration::from_secs(1);
/// The longest that a stop waits for the last used codes to reach tfa.cfg.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

/// `source` is what the index follows. Logins go by the node's own settings.
pub fn serve(source: Source) -> io::Result<Infallible> {
    engine::keep_secrets();
    memory::tune();
    keep_parsed_files();
    let listener = Listener::bind()?;
    repair_empty_counters(&Host::default());

    let (ended, any_ended) = mpsc::channel();
    let start = |name: &'static str, job: Box<dyn FnOnce() + Send>| {
        let watchdog = Watchdog(name, ended.clone());
        std::thread::Builder::new().name(name.into()).spawn(move || {
            let _watchdog = watchdog;
            job();
        })
    };
    let reaping = Arc::new(Switch::default());
    let switch = reaping.clone();
    let writer: &WriterThread = Box::leak(Box::default());
    write_in_the_background(Box::new(|_, _| writer.wake()));
    let signals = Signals::new([SIGTERM])?;
    let after_sync = move || take_in_changes(&switch);
    start("logins", Box::new(|| listener.run()))?;
    start("sync", Box::new(|| watch_with_tfa_cfg(source, after_sync, || writer.wake())))?;
    start("used-codes", Box::new(|| writer.run()))?;
    start("signals", Box::new(|| stop_on_signal(signals, writer)))?;
    start("sessions", Box::new(move || end_sessions(&reaping)))?;
    // A service that has lost a part must not go on as if it had not.
    let name = any_ended.recv().unwrap_or_default();
    Err(io::Error::other(format!("the service's thread '{name}' ended")))
}

fn stop_on_signal(mut signals: Signals, writer: &WriterThread) {
    if let Some(signal) = signals.forever().next() {
        Listener::turn_logins_away();
        writer.wait_until_idle(STOP_TIMEOUT);
        let _ = signal_hook::low_level::emulate_default_handler(signal);
    }
}

/// Reports the end of its thread, even by a panic.
struct Watchdog(&'static str, mpsc::Sender<&'static str>);

impl Drop for Watchdog {
    fn drop(&mut self) {
        let _ = self.1.send(self.0);
    }
}

/// Lets a thread sleep for as long as its job is turned off.
#[derive(Default)]
struct Switch {
    is_on: Mutex<bool>,
    turned: Condvar,
    /// Whether the settings may have changed since this was last taken.
    was_set: AtomicBool,
}

impl Switch {
    fn set(&self, is_on: bool) {
        *self.is_on.lock().unwrap_or_else(PoisonError::into_inner) = is_on;
        self.was_set.store(true, Ordering::Relaxed);
        self.turned.notify_all();
    }

    fn wait_until_on(&self) {
        let is_on = self.is_on.lock().unwrap_or_else(PoisonError::into_inner);
        drop(self.turned.wait_while(is_on, |is_on| !*is_on));
    }
}

fn take_in_changes(reaping: &Switch) {
    // The sync has reported what is wrong, and so will each login.
    if let Ok((config, store)) = Source::default().open() {
        reaping.set(config.end_sessions);
        let _ = parsed::prepare(&config, &store);
    }
    memory::give_back();
}

fn end_sessions(reaping: &Switch) {
    let mut reaper = SessionTerminator::default();
    let mut site: Option<(Config, Store)> = None;
    loop {
        reaping.wait_until_on();
        // Reading the settings costs more than all else in an idle second.
        let has_news = reaping.was_set.swap(false, Ordering::Relaxed);
        if has_news || site.as_ref().is_none_or(|(_, store)| reaper.is_due(store)) {
            site = Source::default().open().ok().filter(|(config, _)| config.end_sessions);
            site.iter().for_each(|(config, store)| reaper.check(config, store));
        }
        std::thread::sleep(REAPING_INTERVAL);
    }
}
