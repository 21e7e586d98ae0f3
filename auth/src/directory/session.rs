//! One connection to a directory server, and the pool in which idle ones wait for the next login.

use std::io::{self, Read, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use openssl::asn1::Asn1Time;
use pveauth_common::secret::Secret;

use super::error::LdapError;
use super::message::{
    self, AttributeValues, LdapMessage, LdapResult, MAX_ENTRIES, Response, ResultCode,
    SearchRequest,
};
use crate::net::{Socket, Stream, TlsClient};

/// The limit for each realm.
const MAX_IDLE: usize = 8;

/// After this, the server's name is looked up and its certificate is checked again.
const MAX_AGE: Duration = Duration::from_secs(600);

/// An open LDAP connection.
pub(super) struct LdapSession {
    stream: Stream,
    last_id: u32,
}

/// An entry that a search found.
pub(super) struct LdapEntry {
    pub dn: String,
    pub values: AttributeValues,
}

impl LdapEntry {
    /// The values of an attribute. An option, as in `sshPublicKey;binary`, is ignored.
    pub(super) fn values_of<'a>(&'a self, wanted: &'a str) -> impl Iterator<Item = &'a str> {
        let bare = |name: &'a str| name.split(';').next().unwrap_or_default();
        let named = self
            .values
            .iter()
            .filter(move |(name, _)| bare(name).eq_ignore_ascii_case(bare(wanted)));
        named.map(|(_, value)| value.as_str())
    }
}

impl LdapSession {
    /// Starts a session. `tls` has the TLS client and whether to use STARTTLS. A TLS failure never
    /// falls back to plain text.
    pub(super) fn open(
        host: &str,
        mut socket: Socket,
        tls: Option<(&TlsClient, bool)>,
    ) -> Result<Self, LdapError> {
        let Some((client, by_starttls)) = tls else {
            return Ok(Self { stream: Stream::Plain(socket), last_id: 0 });
        };
        if by_starttls {
            socket.write_all(&message::envelope(1, &message::start_tls()))?;
            match receive(&mut socket, 1)?.response {
                Response::Extended(LdapResult { status: ResultCode::SUCCESS, .. }) => {}
                Response::Extended(reply) => return Err(LdapError::StartTlsRefused(reply.status)),
                _ => return Err(LdapError::UnexpectedResponse),
            }
        }
        Ok(Self { stream: client.handshake(host, socket)?, last_id: 1 })
    }

    pub(super) fn bind(&mut self, dn: &str, password: &[u8]) -> Result<LdapResult, LdapError> {
        self.send(&message::bind(dn, password))?;
        match receive(&mut self.stream, self.last_id)?.response {
            Response::Bind(reply) => unless_unavailable(reply),
            _ => Err(LdapError::UnexpectedResponse),
        }
    }

    /// Returns the first entries found. References to other servers are ignored.
    pub(super) fn search(
        &mut self,
        search: &SearchRequest<'_>,
    ) -> Result<(Vec<LdapEntry>, LdapResult), LdapError> {
        self.send(&message::search(search))?;
        let mut entries = Vec::new();
        loop {
            let LdapMessage { response, values, .. } = receive(&mut self.stream, self.last_id)?;
            match response {
                Response::Entry(dn) if entries.len() < MAX_ENTRIES.into() => {
                    entries.push(LdapEntry { dn, values });
                }
                Response::Entry(_) | Response::Reference => {}
                Response::SearchDone(reply) => return Ok((entries, unless_unavailable(reply)?)),
                Response::Bind(_) | Response::Extended(_) => {
                    return Err(LdapError::UnexpectedResponse);
                }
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

impl Drop for LdapSession {
    fn drop(&mut self) {
        let _ = self.send(&message::unbind());
    }
}

fn receive(stream: &mut impl Read, id: u32) -> Result<LdapMessage, LdapError> {
    match message::read_with_values(stream) {
        Ok(message) if message.id == id => Ok(message),
        Ok(_) => Err(LdapError::UnexpectedResponse),
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            Err(LdapError::ConnectionClosed)
        }
        Err(error) => Err(error.into()),
    }
}

/// Turns "busy" and "unavailable" into an error, since such a server has not checked the request.
fn unless_unavailable(reply: LdapResult) -> Result<LdapResult, LdapError> {
    match reply.status {
        ResultCode::BUSY | ResultCode::UNAVAILABLE => Err(LdapError::Unavailable(reply.status)),
        _ => Ok(reply),
    }
}

/// The account with which a realm searches. Both fields are empty for an anonymous search.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct BindAccount {
    pub dn: String,
    pub password: Secret,
}

/// What a pooled connection is for. It never changes, so that no search runs with a user's rights.
#[derive(Clone, PartialEq, Eq)]
pub(super) enum SessionUse {
    Searches(BindAccount),
    Binds,
}

/// A connection, with what the pool needs to know about it.
pub(super) struct PooledSession {
    pub session: LdapSession,
    pub server: String,
    pub purpose: SessionUse,
    pub opened: Instant,
    /// The time from connecting to the first responses, which shows how slow the server is.
    pub response_time: Duration,
}

/// A realm's idle connections.
#[derive(Default)]
pub(super) struct SessionPool(Mutex<Vec<PooledSession>>);

impl SessionPool {
    /// Takes the connection that was used last, which is the most likely to be alive.
    pub(super) fn take(&self, server: &str, purpose: &SessionUse) -> Option<PooledSession> {
        let mut idle = self.idle();
        let found = idle.iter().rposition(|one| one.server == server && one.purpose == *purpose)?;
        Some(idle.remove(found))
    }

    pub(super) fn keep(&self, mut pooled: PooledSession) {
        // Closing it must not wait for the server, since that happens under the lock.
        pooled.session.set_deadline(Instant::now());
        let mut idle = self.idle();
        if idle.len() == MAX_IDLE {
            idle.remove(0);
        }
        idle.push(pooled);
    }

    /// Closes every connection to a server. What has broken one has probably broken the others.
    pub(super) fn close_all_to(&self, server: &str) {
        self.idle().retain(|one| one.server != server);
    }

    pub(super) fn close_old(&self) {
        drop(self.idle());
    }

    /// The idle connections, after the old ones are closed.
    fn idle(&self) -> MutexGuard<'_, Vec<PooledSession>> {
        let mut idle = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        idle.retain(|one| one.opened.elapsed() < MAX_AGE);
        idle
    }
}
