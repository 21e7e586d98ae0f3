//! The root side of the worker. It starts the worker, pins pveproxy's certificate, and hands over a
//! ticket. Nothing here parses TLS, X.509, HTTP or WebSocket.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use data_encoding::BASE64;
use nix::errno::Errno;
use pveauth_common::link::{Frame, Link};
use pveauth_common::names::UserId;
use pveauth_common::settings::Settings;
use pveauth_common::store::{Store, StoreError};
use pveauth_common::{clock, node};

use super::call::{ApiCall, EncodedCall, Method, Refusal};
use super::messages::{
    ApiEvent, ApiInput, CALL_TIMEOUT, MAX_WORKER_MESSAGE_BYTES, ReplyHead, kind, send_tagged,
};
use super::ticket::Credentials;
use super::worker::WORKER_NAME;

const PVEPROXY_DEFAULTS: &str = "/etc/default/pveproxy";
/// The node's own certificate, whose key no user has.
const OWN_CERTIFICATE: &str = "pve-ssl.pem";
/// The certificate that ACME or any user with `Sys.Modify` may have added.
const CUSTOM_CERTIFICATE: &str = "pveproxy-ssl.pem";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

/// Why a call has no reply from Proxmox.
#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    /// `api.enabled` is off.
    #[error("the API is not enabled for users")]
    Disabled,
    /// The caller is in realm `pam`.
    #[error("users of realm pam cannot call the API here; use the web interface")]
    PamRealm,
    /// A second factor is due, and the caller has no way to give it.
    #[error(
        "a second factor is needed; run this at a terminal, or give the code on standard input"
    )]
    NoCode,
    /// The call is one that users may not make.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The cluster has no guest with this ID.
    #[error("there is no guest {0}; 'pveauth guest list' shows yours")]
    NoSuchGuest(u32),
    /// The user has lost the right to an open console.
    #[error("the console is closed: you no longer have VM.Console on /vms/{0}")]
    ConsoleRevoked(u32),
    /// The server on pveproxy's port is not this node's.
    #[error("the server on port 8006 lacks this node's certificate, so nothing was sent to it")]
    WrongCertificate,
    /// The server on pveproxy's port has the custom certificate, but may be a user's process.
    #[error("the server on port 8006 does not run as www-data, so nothing was sent to it")]
    WrongAccount,
    /// No TLS connection could be made. It holds the address and the reason.
    #[error("pveproxy does not answer ({0})")]
    Unreachable(String),
    /// The worker could not become `nobody`. It holds the reason.
    #[error("the process {WORKER_NAME} cannot give up root ({0})")]
    StillRoot(String),
    /// The worker's own report.
    #[error("{0}")]
    Pveproxy(String),
    /// The time limit has passed.
    #[error("pveproxy has not answered in time")]
    TimedOut,
    /// The worker could not be started, has died or has sent an invalid message.
    #[error("the process {WORKER_NAME} has failed: {0}")]
    Worker(Errno),
    /// The user's command has sent a message that does not belong here.
    #[error("the service did not expect that message")]
    UnexpectedMessage,
    /// A key or a certificate cannot be read.
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl ApiError {
    /// What an administrator must do, if the error is about the node's set-up.
    pub fn fix(&self) -> Option<&'static str> {
        match self {
            Self::Disabled => Some("run 'pveauth settings set api.enabled true'"),
            Self::WrongCertificate => Some("run 'systemctl restart pveproxy'"),
            Self::WrongAccount => Some("find it with 'ss -ltnp sport = 8006', and end it"),
            Self::Unreachable(_) | Self::TimedOut => Some(
                "check that pveproxy runs, and that /etc/default/pveproxy allows connections from \
                 this node",
            ),
            Self::StillRoot(_) => Some("leave CAP_SETUID and CAP_SETGID to the unit pveauth-sync"),
            _ => None,
        }
    }
}

impl From<Errno> for ApiError {
    fn from(errno: Errno) -> Self {
        if errno == Errno::ETIMEDOUT { Self::TimedOut } else { Self::Worker(errno) }
    }
}

/// A running worker. It is killed when this is dropped.
pub(super) struct Gateway {
    link: Link,
    process: Child,
}

impl Gateway {
    /// Starts a worker, which loads OpenSSL while the caller goes on.
    pub fn start() -> Result<Self, ApiError> {
        let (link, theirs) = Link::pair(MAX_WORKER_MESSAGE_BYTES)?;
        let mut command = Command::new("/proc/self/exe");
        command.arg0(WORKER_NAME).env_clear().current_dir("/");
        let started = command.stdin(theirs).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let errno =
            |error: std::io::Error| error.raw_os_error().map_or(Errno::EIO, Errno::from_raw);
        Ok(Self { link, process: started.map_err(errno)? })
    }

    /// Sends a call as this user. `kind` is [`kind::CALL`] or [`kind::CONSOLE`].
    pub fn send(
        &self,
        kind: u8,
        store: &Store,
        user: &UserId,
        call: &EncodedCall,
    ) -> Result<(), ApiError> {
        // The certificate is in the directory of pmxcfs's node name, whatever the `node` setting.
        let node = node::name(&Settings::default(), store)?;
        let hosts = hosts(&fs::read_to_string(PVEPROXY_DEFAULTS).unwrap_or_default(), &node);
        let deadline = Instant::now() + CONNECT_TIMEOUT;
        let hosts: Vec<&[u8]> = hosts.iter().map(String::as_bytes).collect();
        self.link.send(&Frame::new(kind::CONNECT, &hosts), deadline)?;
        let Credentials { ticket, csrf_token } =
            Credentials::sign(store, user, call.method(), clock::now())?;

        // Any local user could listen on the port while pveproxy is stopped.
        let (tag, shown) = self.receive(deadline)?;
        let shows = |file| is_certificate_in(store, &format!("nodes/{node}/{file}"), &shown);
        match tag {
            kind::CERTIFICATE | kind::UNTRUSTED_CERTIFICATE if shows(OWN_CERTIFICATE)? => {}
            kind::CERTIFICATE if shows(CUSTOM_CERTIFICATE)? => {}
            kind::UNTRUSTED_CERTIFICATE if shows(CUSTOM_CERTIFICATE)? => {
                return Err(ApiError::WrongAccount);
            }
            _ => return Err(ApiError::WrongCertificate),
        }
        let [method, target, body] =
            [call.method().as_str(), call.target(), call.body()].map(str::as_bytes);
        let frame = Frame::new(kind, &[method, target, body, &ticket, &csrf_token]);
        Ok(self.link.send(&frame, deadline)?)
    }

    /// Waits for the start of the reply.
    pub fn head(&self) -> Result<ReplyHead, ApiError> {
        match self.event()? {
            ApiEvent::Head(head) => Ok(head),
            _ => Err(Errno::EPROTO.into()),
        }
    }

    /// Waits for the next piece of the reply or of the console's output. Gives `None` at the end.
    pub fn piece(&self) -> Result<Option<Vec<u8>>, ApiError> {
        match self.event()? {
            ApiEvent::Bytes(bytes) => Ok(Some(bytes)),
            ApiEvent::End => Ok(None),
            ApiEvent::Head(_) => Err(Errno::EPROTO.into()),
        }
    }

    /// Whether the worker sends something, or hangs up, within this time.
    pub fn has_output_within(&self, time: Duration) -> bool {
        self.link.is_readable(Instant::now() + time)
    }

    /// Passes keys or a new size on to the open console.
    pub fn send_input(&self, input: ApiInput) -> Result<(), ApiError> {
        Ok(send_tagged(&self.link, input.encode())?)
    }

    /// Ends the connection, and with it every wait for the worker.
    pub fn hang_up(&self) {
        self.link.hang_up();
    }

    fn event(&self) -> Result<ApiEvent, ApiError> {
        let (tag, bytes) = self.receive(Instant::now() + CALL_TIMEOUT)?;
        Ok(ApiEvent::decode(tag, &bytes).ok_or(Errno::EPROTO)?)
    }

    fn receive(&self, deadline: Instant) -> Result<(u8, Vec<u8>), ApiError> {
        let frame = self.link.receive(deadline)?;
        let (tag, fields) = frame.parts().ok_or(Errno::EPROTO)?;
        let [bytes] = fields[..] else { return Err(Errno::EPROTO.into()) };
        let reason = || String::from_utf8_lossy(bytes).into();
        match tag {
            kind::FAILED => Err(ApiError::Pveproxy(reason())),
            kind::UNREACHABLE => Err(ApiError::Unreachable(reason())),
            kind::STILL_ROOT => Err(ApiError::StillRoot(reason())),
            _ => Ok((tag, bytes.into())),
        }
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.hang_up();
        if self.process.kill().is_ok() {
            let _ = self.process.wait();
        }
    }
}

/// Calls `GET /version` as `root@pam`, for `pveauth doctor`.
pub fn probe(store: &Store) -> Result<ReplyHead, ApiError> {
    let gateway = Gateway::start()?;
    let call = ApiCall::new(Method::Get, &["version"]).encode()?;
    gateway.send(kind::CALL, store, &UserId::root(), &call)?;
    gateway.head()
}

/// The hosts on which pveproxy may answer, by the text of /etc/default/pveproxy. The node's own
/// address serves where `ALLOW_FROM` shuts the loopback address out.
fn hosts(defaults: &str, node: &str) -> [String; 2] {
    let listen_ip = defaults.lines().rev().find_map(|line| {
        let line = line.trim_start();
        let value = line.strip_prefix("export ").unwrap_or(line).strip_prefix("LISTEN_IP=")?;
        Some(value.split([' ', '\t', ';']).next()?.trim_matches(['"', '\'']))
    });
    let first = match listen_ip {
        None | Some("" | "0.0.0.0") => "127.0.0.1",
        Some("::") => "::1",
        Some(address) => address,
    };
    [first.into(), node.into()]
}

fn is_certificate_in(store: &Store, file: &str, shown: &[u8]) -> Result<bool, StoreError> {
    let pem = store.read(file)?.unwrap_or_default();
    Ok(first_certificate(&String::from_utf8_lossy(&pem)).is_some_and(|own| own == shown))
}

/// The DER of the first certificate in a PEM file. The later ones are its authorities.
fn first_certificate(pem: &str) -> Option<Vec<u8>> {
    let (_, rest) = pem.split_once("-----BEGIN CERTIFICATE-----")?;
    let (base64, _) = rest.split_once("-----END CERTIFICATE-----")?;
    BASE64.decode(base64.split_ascii_whitespace().collect::<String>().as_bytes()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn listen_ip_is_read_in_each_form_that_the_shell_takes() {
        for (defaults, host) in [
            ("", "127.0.0.1"),
            ("#LISTEN_IP=192.0.2.1\nLISTEN_IP=\"0.0.0.0\"\n", "127.0.0.1"),
            ("LISTEN_IP='::'", "::1"),
            ("LISTEN_IP=192.0.2.1\n export LISTEN_IP=\"192.0.2.2\" # moved\n", "192.0.2.2"),
            ("LISTEN_IP=\"fe80::1%vmbr0\";", "fe80::1%vmbr0"),
        ] {
            assert_eq!(hosts(defaults, "node1"), [host, "node1"]);
        }
    }

    #[test]
    fn only_the_first_certificate_of_a_chain_is_pinned() {
        let pem = |base64| {
            format!("-----BEGIN CERTIFICATE-----\r\n{base64}\r\n-----END CERTIFICATE-----\r\n")
        };
        assert_eq!(first_certificate(&(pem("bGVh\r\nZg==") + &pem("Y2E="))).unwrap(), b"leaf");
        assert_eq!(first_certificate("bGVhZg=="), None);
    }
}
