//! The engine for one transaction, which the module starts when no service answers.

use std::fs;
use std::os::fd::AsFd;
use std::sync::mpsc;

use pveauth_auth::Host;
use pveauth_auth::second_factor::internal::write_in_the_background;

use crate::{engine, used_codes};

/// The whole life of the process, whose standard input is the socket to the module.
pub fn run_login_engine() {
    let _ = nix::sys::prctl::set_name(c"pveauth-login");
    engine::keep_secrets();
    leave_the_users_reach();
    let (started, writers) = mpsc::channel();
    // At once, since the engine may go on to wait for an account phase that never comes.
    write_in_the_background(Box::new(move |dir, timeout| {
        let dir = dir.to_owned();
        let write = move || used_codes::write_without_the_service(&dir, timeout);
        let _ = started.send(std::thread::Builder::new().name("used-codes".into()).spawn(write));
    }));
    if let Ok(socket) = std::io::stdin().as_fd().try_clone_to_owned() {
        engine::serve_connection(socket, Host::default());
    }
    for writer in writers.try_iter().flatten() {
        let _ = nix::sys::prctl::set_name(c"pveauth-codes");
        let _ = writer.join();
    }
}

/// A user can freeze any control group below their own systemd, and so keep a cluster lock.
fn leave_the_users_reach() {
    if fs::read_to_string("/proc/self/cgroup").is_ok_and(|groups| groups.contains("/user@")) {
        let _ = fs::write("/sys/fs/cgroup/cgroup.procs", "0");
    }
}
