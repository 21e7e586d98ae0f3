//! The process that accepts connections on the user socket, and starts a handler for each.
//!
//! It never reads from a caller and never waits for one. So nothing that a caller sends, or fails
//! to send, can delay another.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use nix::sys::socket::{getsockopt, sockopt};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::{Pid, getppid};
use pveauth_common::link::Link;
use signal_hook::consts::SIGALRM;

use super::handler::{HANDLER_NAME, NOT_OUR_ACCOUNT, indexed_user};
use super::protocol::{MAX_MESSAGE_BYTES, SOCKET, ToClient};
use crate::journal::{self, WarningLog};
use crate::{engine, ffi};

/// The `argv[0]` of the listener. Its standard input is the listening socket.
pub const LISTENER_NAME: &str = "pveauth-users";

const MAX_CONNECTIONS_OF_A_USER: usize = 16;
/// Each handler may connect to pmxcfs, which accepts about a thousand clients.
const MAX_CONNECTIONS: usize = 256;
/// A user may start a request this often, on average.
const REQUEST_INTERVAL: Duration = Duration::from_millis(20);
/// The number of requests by which a user may be ahead of that rate.
const BURST: u32 = 50;

/// The nice value of the listener and the handlers, so that logins get the CPU first.
const NICENESS: i32 = 10;
const REAP_INTERVAL: Duration = Duration::from_secs(1);
const RESTART_PAUSE: Duration = Duration::from_secs(1);

/// Runs the listener, and starts it again whenever it ends.
pub(crate) fn keep_listener_running(socket: &UnixListener) -> ! {
    let mut warnings = WarningLog::default();
    loop {
        let ended = socket
            .try_clone()
            .and_then(|socket| own_program(LISTENER_NAME, socket.into()).status());
        let how = ended.map_or_else(|error| error.to_string(), |status| status.to_string());
        // The pause comes first, since the listener also ends when the whole service is stopped.
        std::thread::sleep(RESTART_PAUSE);
        warnings.replace_with(vec![format!("warning: restarting the listener on {SOCKET}: {how}")]);
    }
}

fn own_program(name: &str, socket: OwnedFd) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(name).stdin(socket);
    command
}

/// The listener's main function.
pub fn run_listener() {
    let _ = nix::sys::prctl::set_name(c"pveauth-users");
    engine::disable_core_dumps();
    ffi::set_niceness(NICENESS);
    if let Err(error) = listen() {
        journal::warn(&format!("pveauth: {SOCKET}: {error}"));
    }
}

fn listen() -> io::Result<()> {
    let socket = UnixListener::from(io::stdin().as_fd().try_clone_to_owned()?);
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
    // The service, which bound the socket, may have ended before that call.
    if getsockopt(&socket, sockopt::PeerCredentials)?.pid() != getppid().as_raw() {
        return Ok(());
    }
    signal_hook::flag::register(SIGALRM, Arc::default())?;
    let mut limits = Limits::default();
    loop {
        let has_caller = limits.handlers.is_empty() || is_readable(&socket, REAP_INTERVAL);
        let connection = has_caller.then(|| socket.accept());
        limits.forget_ended_handlers();
        match connection {
            Some(Ok((connection, _))) => {
                let link = Link::new(connection.into(), MAX_MESSAGE_BYTES);
                if let Err(refusal) = start_handler(&link, &mut limits) {
                    let _ = link.send(&refusal.to_frame(), Instant::now());
                }
                close_without_waiting(link);
            }
            Some(Err(_)) => std::thread::sleep(REQUEST_INTERVAL),
            None => {}
        }
    }
}

/// Closes a connection. Its unread data may hold a descriptor whose own close waits, such as a TCP
/// socket with `SO_LINGER`. A signal ends that wait.
fn close_without_waiting(link: Link) {
    ffi::set_alarm_interval(Duration::from_millis(1));
    drop(link);
    ffi::set_alarm_interval(Duration::ZERO);
}

fn is_readable(socket: &UnixListener, timeout: Duration) -> bool {
    use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
    let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
    poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], timeout) == Ok(1)
}

/// Starts a handler for the connection. An error is the refusal for the caller.
fn start_handler(connection: &Link, limits: &mut Limits) -> Result<(), ToClient> {
    let uid = getsockopt(connection, sockopt::PeerCredentials).map(|peer| peer.uid()).ok();
    let Some(uid) = uid.filter(|uid| indexed_user(*uid).is_some()) else {
        return Err(ToClient::Failed(NOT_OUR_ACCOUNT.into()));
    };
    limits.admit(uid, Instant::now()).map_err(ToClient::Busy)?;
    let handler = (connection.as_fd().try_clone_to_owned())
        .and_then(|connection| own_program(HANDLER_NAME, connection).spawn())
        .map_err(|error| ToClient::Busy(format!("the service cannot start a process: {error}")))?;
    limits.handlers.insert(Pid::from_raw(handler.id() as i32), uid);
    Ok(())
}

/// What each user is using.
#[derive(Default)]
struct Limits {
    /// The running handlers, each with its caller's UID.
    handlers: HashMap<Pid, u32>,
    /// For each UID, the time at which its requests so far will fit the average rate.
    busy_until: HashMap<u32, Instant>,
}

impl Limits {
    /// Counts a request, or says which limit it would exceed.
    fn admit(&mut self, uid: u32, now: Instant) -> Result<(), String> {
        if self.handlers.values().filter(|it| **it == uid).count() >= MAX_CONNECTIONS_OF_A_USER {
            return Err(format!(
                "you have {MAX_CONNECTIONS_OF_A_USER} pveauth commands running on this node; end one"
            ));
        }
        if self.handlers.len() >= MAX_CONNECTIONS {
            return Err("too many users' commands are running on this node; try again".into());
        }
        self.busy_until.retain(|_, until| *until > now);
        let until = self.busy_until.entry(uid).or_insert(now);
        if *until >= now + REQUEST_INTERVAL * BURST {
            return Err("you are sending too many requests; try again".into());
        }
        *until += REQUEST_INTERVAL;
        Ok(())
    }

    fn forget_ended_handlers(&mut self) {
        let ended = || waitpid(None, Some(WaitPidFlag::WNOHANG)).ok()?.pid();
        for pid in std::iter::from_fn(ended) {
            self.handlers.remove(&pid);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_gets_a_burst_and_then_the_average_rate() {
        let (mut limits, start) = (Limits::default(), Instant::now());
        let mut admitted = |uid, now| (0..1000).filter(|_| limits.admit(uid, now).is_ok()).count();
        assert_eq!(admitted(1, start), 50);
        assert_eq!(admitted(2, start), 50);
        assert_eq!(admitted(1, start + Duration::from_millis(100)), 5);
        assert_eq!(admitted(1, start + Duration::from_secs(3600)), 50);
    }

    #[test]
    fn connections_are_limited_for_each_user_and_in_all() {
        let (mut limits, now) = (Limits::default(), Instant::now());
        let mut pids = (1..).map(Pid::from_raw);
        for uid in 0..20 {
            for pid in pids.by_ref().take(20) {
                if limits.admit(uid, now).is_ok() {
                    limits.handlers.insert(pid, uid);
                }
            }
            assert_eq!(limits.handlers.len(), (16 * (uid as usize + 1)).min(256));
        }
    }
}
