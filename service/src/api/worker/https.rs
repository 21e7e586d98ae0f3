//! One HTTP request to pveproxy, over a TLS connection of its own.
//!
//! This uses httparse and not ureq, which drops the reason phrase and cannot upgrade a connection.
//! Proxmox VE 8 has its error messages only in that phrase.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::time::Duration;

use openssl::ssl::{Ssl, SslContext, SslMethod, SslMode, SslStream, SslVerifyMode, SslVersion};

use super::server_uid;
use crate::api::call::escape;
use crate::api::messages::CALL_TIMEOUT;

const PORT: u16 = 8006;
/// The UIDs of root and of `www-data`, as which pveproxy runs.
const PROXMOX_UIDS: [u32; 2] = [0, 33];
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_HEAD_BYTES: usize = 32 << 10;
const MAX_REPLY_BYTES: usize = 32 << 20;

pub(super) type TlsStream = SslStream<TcpStream>;

/// A TLS context that verifies no chain and no name. The root process compares the certificate
/// itself with the node's, and the handshake proves that the server has its key.
pub(super) fn tls_context() -> io::Result<SslContext> {
    let mut builder = SslContext::builder(SslMethod::tls_client())?;
    builder.set_min_proto_version(Some(SslVersion::TLS1_2))?;
    builder.set_verify(SslVerifyMode::NONE);
    builder.set_mode(SslMode::ACCEPT_MOVING_WRITE_BUFFER | SslMode::ENABLE_PARTIAL_WRITE);
    Ok(builder.build())
}

/// The server that has answered on pveproxy's port.
pub(super) struct Pveproxy<'a> {
    tls: &'a SslContext,
    address: SocketAddr,
    identity: Identity,
}

/// What is known of the server at the other end of a connection.
#[derive(PartialEq, Eq)]
struct Identity {
    certificate: Vec<u8>,
    uid: Option<u32>,
}

impl<'a> Pveproxy<'a> {
    /// Connects to the first of these hosts that completes a handshake. An error is the reason.
    pub fn connect(tls: &'a SslContext, hosts: &[&[u8]]) -> Result<(Self, TlsStream), String> {
        let resolve = |host: &&[u8]| (&*String::from_utf8_lossy(host), PORT).to_socket_addrs().ok();
        let mut first_failure = None;
        for address in hosts.iter().filter_map(resolve).flatten() {
            match handshake(tls, address) {
                Ok((stream, identity)) => return Ok((Self { tls, address, identity }, stream)),
                Err(error) => first_failure.get_or_insert(format!("{address}: {error}")),
            };
        }
        Err(first_failure.unwrap_or("it has no address".into()))
    }

    /// The server's certificate, as DER.
    pub fn certificate(&self) -> &[u8] {
        &self.identity.certificate
    }

    /// Whether the server is a process of root's or of `www-data`'s on this machine.
    pub fn runs_as_proxmox(&self) -> bool {
        self.identity.uid.is_some_and(|uid| PROXMOX_UIDS.contains(&uid))
    }

    /// Opens another connection to the same server.
    pub fn connect_again(&self) -> io::Result<TlsStream> {
        match handshake(self.tls, self.address)? {
            (stream, identity) if identity == self.identity => Ok(stream),
            _ => Err(io::Error::other("the server on port 8006 has just changed; try again")),
        }
    }
}

fn handshake(tls: &SslContext, address: SocketAddr) -> io::Result<(TlsStream, Identity)> {
    let tcp = TcpStream::connect_timeout(&address, CONNECT_TIMEOUT)?;
    tcp.set_nodelay(true)?;
    tcp.set_read_timeout(Some(CONNECT_TIMEOUT))?;
    tcp.set_write_timeout(Some(CALL_TIMEOUT))?;
    let failed = || io::Error::other("the TLS handshake failed");
    let stream = Ssl::new(tls)?.connect(tcp).map_err(|_| failed())?;
    // The root process keeps the deadline. This only ends a worker that has lost that process.
    stream.get_ref().set_read_timeout(Some(CALL_TIMEOUT * 2))?;
    let certificate = stream.ssl().peer_certificate().ok_or_else(failed)?.to_der()?;
    // Only after the handshake: a connection that nobody has accepted yet may show as root's.
    let uid = server_uid::of(stream.get_ref());
    Ok((stream, Identity { certificate, uid }))
}

/// A call as the root process has encoded and signed it.
#[derive(Clone, Copy)]
pub(super) struct HttpRequest<'a> {
    pub method: &'a str,
    pub target: &'a str,
    pub body: &'a str,
    ticket: &'a str,
    csrf_token: &'a str,
}

impl<'a> HttpRequest<'a> {
    /// Reads the fields of a `CALL` or `CONSOLE` message.
    pub fn of(fields: &[&'a [u8]]) -> Option<Self> {
        let texts: Option<Vec<_>> = fields.iter().map(|it| std::str::from_utf8(it).ok()).collect();
        let [method, target, body, ticket, csrf_token] = texts?.try_into().ok()?;
        Some(Self { method, target, body, ticket, csrf_token })
    }

    /// A `GET` with the same ticket.
    pub fn get(self, target: &'a str) -> Self {
        Self { method: "GET", target, body: "", csrf_token: "", ..self }
    }

    /// Whether a text has this request's ticket, as it is or percent-encoded.
    pub fn is_quoted_in(&self, text: &str) -> bool {
        // No encoding changes a run of letters and digits.
        let signature = self.ticket.rsplit(':').next().unwrap_or_default();
        let runs = signature.split(|c: char| !c.is_ascii_alphanumeric());
        runs.max_by_key(|run| run.len()).is_some_and(|run| text.contains(run))
    }

    /// Sends the request, with these further header lines.
    pub fn write(&self, stream: &mut TlsStream, headers: &str) -> io::Result<()> {
        let Self { method, target, body, ticket, csrf_token } = self;
        let mut text = format!(
            "{method} {target} HTTP/1.1\r\nHost: localhost:{PORT}\r\nUser-Agent: pveauth\r\n\
             Authorization: PVEAuthCookie={}\r\n{headers}",
            escape(ticket)
        );
        if !csrf_token.is_empty() {
            text += &format!("CSRFPreventionToken: {csrf_token}\r\n");
        }
        if matches!(*method, "POST" | "PUT") {
            text += "Content-Type: application/x-www-form-urlencoded\r\n";
            text += &format!("Content-Length: {}\r\n", body.len());
        }
        stream.write_all(format!("{text}\r\n{body}").as_bytes())
    }
}

/// pveproxy's reply.
pub(super) struct Reply {
    pub status: u16,
    pub reason: String,
    /// After status 101, this is the start of the WebSocket's data.
    pub body: Vec<u8>,
}

/// Sends a request and reads its whole reply.
pub(super) fn call(mut stream: TlsStream, request: &HttpRequest<'_>) -> io::Result<Reply> {
    request.write(&mut stream, "Connection: close\r\n").map_err(broken_off)?;
    read_reply(&mut stream)
}

/// Reads a reply. pveproxy never sends one in chunks.
pub(super) fn read_reply(stream: &mut impl Read) -> io::Result<Reply> {
    let mut received = Vec::new();
    let (mut reply, length) = loop {
        let mut piece = [0; 4096];
        match stream.read(&mut piece).map_err(broken_off)? {
            0 => return Err(broken_off(io::ErrorKind::UnexpectedEof.into())),
            count => received.extend(&piece[..count]),
        }
        if let Some(head) = parse_head(&received)? {
            break head;
        }
    };
    if reply.status == 101 {
        return Ok(reply);
    }
    let wanted = length.unwrap_or(usize::MAX).min(MAX_REPLY_BYTES + 1);
    let mut rest = stream.take(wanted.saturating_sub(reply.body.len()) as u64);
    rest.read_to_end(&mut reply.body).map_err(broken_off)?;
    if reply.body.len() > MAX_REPLY_BYTES {
        return Err(io::Error::other("the reply is longer than 32 MiB; ask for less"));
    }
    if length.is_some_and(|length| reply.body.len() != length) {
        return Err(broken_off(io::ErrorKind::UnexpectedEof.into()));
    }
    Ok(reply)
}

/// The reply so far and the length of its body, or `None` if the head is not complete yet.
fn parse_head(received: &[u8]) -> io::Result<Option<(Reply, Option<usize>)>> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut head = httparse::Response::new(&mut headers);
    let end = match head.parse(received) {
        Ok(httparse::Status::Complete(end)) => end,
        Ok(httparse::Status::Partial) if received.len() < MAX_HEAD_BYTES => return Ok(None),
        _ => return Err(io::Error::other("pveproxy's reply is not HTTP")),
    };
    let length = head.headers.iter().find(|it| it.name.eq_ignore_ascii_case("Content-Length"));
    let length = length.and_then(|it| std::str::from_utf8(it.value).ok()?.parse().ok());
    // httparse drops a reason phrase that is not ASCII.
    let text = String::from_utf8_lossy(&received[..end]);
    let reason = text.lines().next().and_then(|line| line.splitn(3, ' ').nth(2));
    let (status, reason) = (head.code.unwrap_or_default(), reason.unwrap_or_default().into());
    Ok(Some((Reply { status, reason, body: received[end..].into() }, length)))
}

fn broken_off(error: io::Error) -> io::Error {
    io::Error::other(format!("pveproxy has broken off the call: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(reply: &str) -> io::Result<Reply> {
        read_reply(&mut reply.as_bytes())
    }

    #[test]
    fn the_reason_phrase_is_kept_whole() {
        let reply = read("HTTP/1.1 403 no (jürgen, a b)\r\ncontent-length: 2\r\n\r\n{}").unwrap();
        assert_eq!((reply.status, &*reply.reason), (403, "no (jürgen, a b)"));
        assert_eq!(reply.body, b"{}");
        assert_eq!(read("HTTP/1.1 200 OK\r\n\r\nto the end").unwrap().body, b"to the end");
    }

    #[test]
    fn a_reply_that_is_cut_or_endless_is_an_error() {
        for reply in ["", "HTTP/1.1 200 OK\r\n", "HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\n{}"] {
            assert!(read(reply).err().unwrap().to_string().contains("broken off"), "{reply}");
        }
        for (start, words) in [("\r\n\r\n", "32 MiB"), ("\r\nX: ", "not HTTP")] {
            let start = format!("HTTP/1.1 200 OK{start}");
            let error = read_reply(&mut start.as_bytes().chain(io::repeat(b'x'))).err().unwrap();
            assert!(error.to_string().contains(words), "{error}");
        }
    }
}
