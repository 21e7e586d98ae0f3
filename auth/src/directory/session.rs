//! One connection to a directory server.

use std::io::{self, Read, Write};
use std::time::Instant;

use openssl::asn1::Asn1Time;

use super::message::{self, Reply, Response, Status};
use crate::net::{Socket, Stream, TlsClient};

pub(super) struct Session {
    stream: Stream,
    last_id: u8,
}

impl Session {
    /// `tls` comes with whether to start it by STARTTLS. If it fails, there is no session.
    pub(super) fn open(
        host: &str,
        port: u16,
        tls: Option<(&TlsClient, bool)>,
        deadline: Instant,
    ) -> io::Result<Self> {
        let mut socket = Socket::connect(host, port, deadline)?;
        let Some((client, by_starttls)) = tls else {
            return Ok(Self { stream: Stream::Plain(socket), last_id: 0 });
        };
        if by_starttls {
            socket.write_all(&message::envelope(1, &message::start_tls()))?;
            match receive(&mut socket, 1)? {
                Response::Extended(Reply { status: Status::SUCCESS, .. }) => {}
                Response::Extended(reply) => {
                    return Err(io::Error::other(format!(
                        "it refused STARTTLS with {}",
                        reply.status
                    )));
                }
                _ => return Err(out_of_turn()),
            }
        }
        Ok(Self { stream: client.handshake(host, socket)?, last_id: 1 })
    }

    pub(super) fn bind(&mut self, dn: &str, password: &[u8]) -> io::Result<Reply> {
        self.send(&message::bind(dn, password))?;
        match receive(&mut self.stream, self.last_id)? {
            Response::Bind(reply) => unless_unavailable(reply),
            _ => Err(out_of_turn()),
        }
    }

    /// The DNs found, but no more than two. References to other servers are passed over.
    pub(super) fn search(
        &mut self,
        base: &str,
        attribute: &str,
        value: &str,
    ) -> io::Result<(Vec<String>, Reply)> {
        self.send(&message::search(base, attribute, value))?;
        let mut entries = Vec::new();
        loop {
            match receive(&mut self.stream, self.last_id)? {
                Response::Entry(dn) if entries.len() < 2 => entries.push(dn),
                Response::Entry(_) | Response::Reference => {}
                Response::SearchDone(reply) => return Ok((entries, unless_unavailable(reply)?)),
                Response::Bind(_) | Response::Extended(_) => return Err(out_of_turn()),
            }
        }
    }

    pub(super) fn certificate_days_left(&self) -> Option<i32> {
        let Stream::Tls(tls) = &self.stream else { return None };
        Some(
            Asn1Time::days_from_now(0)
                .ok()?
                .diff(tls.ssl().peer_certificate()?.not_after())
                .ok()?
                .days,
        )
    }

    fn send(&mut self, request: &[u8]) -> io::Result<()> {
        self.last_id += 1;
        self.stream.write_all(&message::envelope(self.last_id, request))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let _ = self.send(&message::unbind());
    }
}

fn receive(stream: &mut impl Read, id: u8) -> io::Result<Response> {
    match message::read(stream) {
        Ok((answered, response)) if answered == u32::from(id) => Ok(response),
        Ok(_) => Err(out_of_turn()),
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            Err(io::Error::other("it closed the connection"))
        }
        Err(error) => Err(error),
    }
}

fn out_of_turn() -> io::Error {
    io::Error::other("it answered out of turn")
}

/// A server that says so has not judged the password, so the fallback may be asked.
fn unless_unavailable(reply: Reply) -> io::Result<Reply> {
    match reply.status {
        Status::BUSY | Status::UNAVAILABLE => Err(io::Error::other(reply.status.to_string())),
        _ => Ok(reply),
    }
}
