//! Checks the two login engines that the PAM module can use: the service, and the program.

use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, getsockopt, socket};
use pveauth_common::link::Link;
use pveauth_common::protocol::{
    self, LoginRequest, MAX_MESSAGE_BYTES, Phase, ProtocolError, RUN_DIR, SOCKET, Task,
};
use pveauth_service::internal::user_socket::{self, Client, ClientError, Request};

use super::report::Findings;
use crate::Result;
use crate::error::{Failure, fail};

/// How long to wait for the service. It is longer than the module waits, so that a busy node is not
/// taken for a broken one.
const TIMEOUT: Duration = Duration::from_secs(5);
const RESTART: &str = "run: systemctl restart pveauth-sync";

/// Checks that the service answers on its socket.
pub fn examine_service(found: &mut Findings) -> Result<String> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let socket = socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
    match connect(socket.as_raw_fd(), &UnixAddr::new(SOCKET)?) {
        Ok(()) => {}
        Err(nix::Error::EAGAIN) => return Err(silent()),
        Err(_) => {
            found.note(
                format!(
                    "nothing listens on {SOCKET}: logins are slower, and the index may go stale"
                ),
                "run 'systemctl start pveauth-sync', whose command must be 'pveauth serve'",
            );
            return Ok("logins work without it".into());
        }
    }
    examine_peer(&socket, found)?;
    let link = Link::new(socket, MAX_MESSAGE_BYTES);
    let answer = protocol::open(&link, &probe_request(), TIMEOUT);
    link.hang_up();
    match answer {
        Ok(()) => {
            examine_user_socket(found);
            Ok(format!("answers on {SOCKET}"))
        }
        Err(ProtocolError::Silent) => Err(silent()),
        Err(ProtocolError::Declined | ProtocolError::Garbled) => {
            fail("it runs another version of pveauth", RESTART)
        }
        Err(ProtocolError::Ended) => {
            found.note(
                "it turns logins away, so each starts a program of its own",
                "if pve_dir is set, add it to ReadWritePaths= with 'systemctl edit pveauth-sync'",
            );
            Ok("logins work without it".into())
        }
    }
}

/// Checks that users can reach the user socket, and that it answers. It refuses root.
fn examine_user_socket(found: &mut Findings) {
    let is_open = std::fs::metadata(RUN_DIR).is_ok_and(|dir| dir.mode() & 0o001 != 0);
    let probe = Client::open(&Request::AddKeys { lines: Vec::new() });
    if !is_open || !matches!(probe, Err(ClientError::Refused(_))) {
        let what =
            format!("users get no answer on {}, so their own commands fail", user_socket::SOCKET);
        found.note(what, RESTART);
    }
}

fn silent() -> Box<dyn std::error::Error> {
    Failure::new(format!("{SOCKET} does not answer, so each login waits for a second"), RESTART)
        .into()
}

fn examine_peer(socket: &OwnedFd, found: &mut Findings) -> Result<()> {
    let peer = getsockopt(socket, PeerCredentials)?;
    if peer.uid() != 0 {
        let what = format!("user {} holds {SOCKET}, so logins do not use it", peer.uid());
        return fail(what, format!("end process {}, and {RESTART}", peer.pid()));
    }
    let network = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/net")).ok();
    if network(&peer.pid().to_string()).zip(network("self")).is_some_and(|(its, own)| its != own) {
        found.note(
            "it has a network of its own, without pmxcfs's IPC, the cluster log and directories",
            "take PrivateNetwork= out of the unit, with 'systemctl edit pveauth-sync'",
        );
    }
    Ok(())
}

/// A request that reads nothing and is not logged: whether root is one of our users.
fn probe_request() -> LoginRequest {
    LoginRequest::new(Task::Pam(Phase::Claim), b"root", "pveauth-doctor")
}

/// Checks the program that the module starts when the service does not answer.
pub fn examine_program(found: &mut Findings) -> Result<String> {
    let program = protocol::trusted_program()?;
    let ran = Command::new(program).arg("--version").env_clear().stdin(Stdio::null()).output();
    let Some(ran) = ran.ok().filter(|ran| ran.status.success()) else {
        return fail(format!("{program} does not start"), "reinstall libpam-pve");
    };
    let version = String::from_utf8_lossy(&ran.stdout);
    if version.split_whitespace().last() != Some(env!("CARGO_PKG_VERSION")) {
        found.note(
            format!("logins run {program}, which is {}, and not this version", version.trim()),
            "keep only the one that came with pam_pve.so",
        );
    }
    Ok(format!("only root can replace {program}"))
}
