//! The worker, which speaks TLS, HTTP and WebSocket to pveproxy for one user's connection.
//!
//! It gives up root before it reads a byte, and so cannot read a key or /etc/pve. It runs as
//! `nobody` and is not dumpable, so neither the caller nor another process of `nobody` can trace
//! it. It has no connection to the caller.

mod console;
mod https;
mod server_uid;

use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::sys::prctl;
use nix::unistd::{Gid, Uid, setgroups, setresgid, setresuid};
use pveauth_common::link::Link;
use serde_json::Value;

use self::https::{HttpRequest, Pveproxy, Reply};
use super::messages::{
    ApiEvent, MAX_WORKER_MESSAGE_BYTES, PIECE_BYTES, ReplyHead, kind, send_tagged,
};

/// The `argv[0]` of a worker, and its name in ps.
pub const WORKER_NAME: &str = "pveauth-api";

/// The UID of `nobody` and the GID of `nogroup`.
const NOBODY: u32 = 65534;
/// The longest wait for the root process, which may be waiting at a prompt.
const IDLE_TIMEOUT: Duration = Duration::from_secs(3600);

/// The main function of a worker. Its standard input is the socket to the root process.
pub fn run_worker() {
    let _ = prctl::set_name(c"pveauth-api");
    let Ok(socket) = io::stdin().as_fd().try_clone_to_owned() else { return };
    let link = Link::new(socket, MAX_WORKER_MESSAGE_BYTES);
    let failure = match give_up_root() {
        Err(errno) => Some((kind::STILL_ROOT, errno.desc().into())),
        Ok(()) => work(&link).err().map(|error| (kind::FAILED, error.to_string().into())),
    };
    if let Some(failure) = failure {
        let _ = send_tagged(&link, failure);
    }
    // The root process may still be sending, and must get to read the last message.
    while link.receive(Instant::now() + IDLE_TIMEOUT).is_ok() {}
}

fn give_up_root() -> nix::Result<()> {
    let (uid, gid) = (Uid::from_raw(NOBODY), Gid::from_raw(NOBODY));
    setgroups(&[])?;
    setresgid(gid, gid, gid)?;
    setresuid(uid, uid, uid)?;
    prctl::set_dumpable(false)?;
    prctl::set_no_new_privs()
}

fn work(link: &Link) -> io::Result<()> {
    let tls = https::tls_context()?;
    loop {
        let connect = link.receive(Instant::now() + IDLE_TIMEOUT)?;
        let Some((kind::CONNECT, hosts)) = connect.parts() else { return Err(unexpected()) };
        let (pveproxy, stream) = match Pveproxy::connect(&tls, &hosts) {
            Ok(connected) => connected,
            Err(reason) => return Ok(send_tagged(link, (kind::UNREACHABLE, reason.into()))?),
        };
        let tag = match pveproxy.runs_as_proxmox() {
            true => kind::CERTIFICATE,
            false => kind::UNTRUSTED_CERTIFICATE,
        };
        send_tagged(link, (tag, pveproxy.certificate().into()))?;

        let call = link.receive(Instant::now() + IDLE_TIMEOUT)?;
        let (kind, fields) = call.parts().ok_or_else(unexpected)?;
        let request = HttpRequest::of(&fields).ok_or_else(unexpected)?;
        let reply = https::call(stream, &request)?;
        match kind {
            kind::CONSOLE if reply.status == 200 => {
                return console::run(link, &pveproxy, &request, &reply.body);
            }
            kind::CALL | kind::CONSOLE => send_reply(link, &request, reply)?,
            _ => return Err(unexpected()),
        }
    }
}

fn send_reply(link: &Link, request: &HttpRequest<'_>, reply: Reply) -> io::Result<()> {
    let Reply { status, reason, body } = reply;
    let data = serde_json::from_slice(&body).map_or(Value::Null, |mut all: Value| {
        all.get_mut("data").map(Value::take).unwrap_or_default()
    });
    // A later Proxmox may have a call that hands out a ticket, and that the refusals lack.
    if data.get("ticket").is_some()
        || request.is_quoted_in(&reason)
        || request.is_quoted_in(&String::from_utf8_lossy(&body))
    {
        return Err(io::Error::other("the reply is withheld, since it has a ticket"));
    }
    let task = data.as_str().filter(|text| request.method != "GET" && text.starts_with("UPID:"));
    send(
        link,
        ApiEvent::Head(ReplyHead { status, reason, task: task.map(without_double_encoding) }),
    )?;
    send_bytes(link, &body)?;
    send(link, ApiEvent::End)
}

/// Proxmox keeps a user's name as UTF-8 bytes, and writes each byte into JSON as a character. It
/// finds a task only by the UPID with the original bytes.
fn without_double_encoding(text: &str) -> String {
    let bytes: Option<Vec<u8>> = text.chars().map(|c| u8::try_from(c).ok()).collect();
    bytes.and_then(|bytes| String::from_utf8(bytes).ok()).unwrap_or(text.into())
}

fn send_bytes(link: &Link, bytes: &[u8]) -> io::Result<()> {
    bytes.chunks(PIECE_BYTES).try_for_each(|piece| send(link, ApiEvent::Bytes(piece.into())))
}

fn send(link: &Link, event: ApiEvent) -> io::Result<()> {
    Ok(send_tagged(link, event.encode())?)
}

fn unexpected() -> io::Error {
    io::Error::other(format!("the process {WORKER_NAME} got a message that it did not expect"))
}
