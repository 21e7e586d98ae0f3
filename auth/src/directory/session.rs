//! One connection to a directory server.

use std::io::{self, Read, Write};
use std::time::Instant;

use openssl::asn1::Asn1Time;

use super::message::{
    self, LdapResult, MAX_ENTRIES, Message, Response, ResultCode, Search, Values,
};
use crate::net::{Socket, Stream, TlsClient};

pub(super) struct Session {
    stream: Stream,
    last_id: u32,
}

pub(super) struct Entry {
    pub dn: String,
    pub values: Values,
}

impl Entry {
    /// An option, as in `sshPublicKey;binary`, does not make another attribute.
    pub(super) fn values_of<'a>(&'a self, wanted: &'a str) -> impl Iterator<Item = &'a str> {
        let bare = |name: &'a str| name.split(';').next().unwrap_or_default();
        let named = self
            .values
            .iter()
            .filter(move |(name, _)| bare(name).eq_ignore_ascii_case(bare(wanted)));
        named.map(|(_, value)| value.as_str())
    }
}

impl Session {
    /// `tls` comes with whether to start it by STARTTLS. If it fails, there is no session.
    pub(super) fn open(
        host: &str,
        mut socket: Socket,
        tls: Option<(&TlsClient, bool)>,
    ) -> io::Result<Self> {
        let Some((client, by_starttls)) = tls else {
            return Ok(Self { stream: Stream::Plain(socket), last_id: 0 });
        };
        if by_starttls {
            socket.write_all(&message::envelope(1, &message::start_tls()))?;
            match receive(&mut socket, 1)?.response {
                Response::Extended(LdapResult { status: ResultCode::SUCCESS, .. }) => {}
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

    pub(super) fn bind(&mut self, dn: &str, password: &[u8]) -> io::Result<LdapResult> {
        self.send(&message::bind(dn, password))?;
        match receive(&mut self.stream, self.last_id)?.response {
            Response::Bind(reply) => unless_unavailable(reply),
            _ => Err(out_of_turn()),
        }
    }

    /// The first entries found. References to other servers are passed over.
    pub(super) fn search(&mut self, search: &Search<'_>) -> io::Result<(Vec<Entry>, LdapResult)> {
        self.send(&message::search(search))?;
        let mut entries = Vec::new();
        loop {
            let Message { response, values, .. } = receive(&mut self.stream, self.last_id)?;
            match response {
                Response::Entry(dn) if entries.len() < MAX_ENTRIES.into() => {
                    entries.push(Entry { dn, values });
                }
                Response::Entry(_) | Response::Reference => {}
                Response::SearchDone(reply) => return Ok((entries, unless_unavailable(reply)?)),
                Response::Bind(_) | Response::Extended(_) => return Err(out_of_turn()),
            }
        }
    }

    pub(super) fn set_deadline(&mut self, deadline: Instant) {
        self.stream.set_deadline(deadline);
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

fn receive(stream: &mut impl Read, id: u32) -> io::Result<Message> {
    match message::read_with_values(stream) {
        Ok(message) if message.id == id => Ok(message),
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

/// A server that says so has judged nothing.
fn unless_unavailable(reply: LdapResult) -> io::Result<LdapResult> {
    match reply.status {
        ResultCode::BUSY | ResultCode::UNAVAILABLE => {
            Err(io::Error::other(reply.status.to_string()))
        }
        _ => Ok(reply),
    }
}
