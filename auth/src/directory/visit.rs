//! What one login asks of one server, on idle connections where there are any.

use std::io;
use std::time::{Duration, Instant};

use pveauth_common::text::printable;

use super::message::{LdapResult, ResultCode};
use super::pool::{Connection, Purpose, Reader};
use super::route::Route;
use super::session::Session;
use crate::net::Heard;

/// A firewall may have dropped an idle connection without a word. A new one costs less than waiting.
const PATIENCE_WITH_IDLE: Duration = Duration::from_millis(400);

/// Why a server gave no verdict.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    /// The other server may do better.
    #[error(transparent)]
    Server(#[from] io::Error),
    /// It refuses what the realm asks, as the other server would.
    #[error("{0}")]
    Refused(String),
}

impl Fault {
    pub(super) fn refusal(request: &str, reply: &LdapResult) -> Self {
        let detail: String = printable(&reply.text).chars().take(200).collect();
        Self::Refused(format!("{request} got {} {detail}", reply.status).trim_end().to_owned())
    }
}

pub(super) struct Visit<'a> {
    pub route: &'a Route,
    pub server: &'a str,
    pub deadline: Instant,
    pub heard: &'a Heard,
}

impl Visit<'_> {
    /// Runs searches as the reader. They run again if an idle connection fails them.
    pub(super) fn search<T>(
        &self,
        reader: &Reader,
        searches: impl Fn(&mut Session) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let purpose = Purpose::Searches(reader.clone());
        let (connection, found) = match self.on_idle(&purpose, &searches) {
            Some(done) => done,
            None => self.on_new(purpose, |session| {
                if !reader.dn.is_empty() {
                    bind_as(session, reader)?;
                }
                searches(session)
            })?,
        };
        self.route.pool.keep(connection);
        Ok(found)
    }

    /// A connection on which the server has just answered, so that a password sent next is not lost.
    ///
    /// The reader binds first, as with Proxmox. A proxy that adds a second factor may take the
    /// first bind on a connection for the service's, and let it pass without one.
    pub(super) fn line_for_a_bind(&self, reader: &Reader) -> Result<Connection, Fault> {
        let (connection, ()) = match self.on_idle(&Purpose::Binds, |idle| bind_as(idle, reader)) {
            Some(done) => done,
            None => self.on_new(Purpose::Binds, |new| greet(new, reader))?,
        };
        Ok(connection)
    }

    fn on_idle<T>(
        &self,
        purpose: &Purpose,
        requests: impl Fn(&mut Session) -> Result<T, Fault>,
    ) -> Option<(Connection, T)> {
        let mut connection = self.route.pool.take(self.server, purpose)?;
        let left = self.deadline.saturating_duration_since(Instant::now());
        let patience = PATIENCE_WITH_IDLE.max(connection.took * 2).min(left / 3);
        connection.session.set_deadline(Instant::now() + patience);
        match requests(&mut connection.session) {
            Ok(result) => {
                self.heard.note();
                Some((connection, result))
            }
            Err(_) => {
                self.route.pool.close_all_to(self.server);
                None
            }
        }
    }

    fn on_new<T>(
        &self,
        purpose: Purpose,
        requests: impl Fn(&mut Session) -> Result<T, Fault>,
    ) -> Result<(Connection, T), Fault> {
        let (server, opened) = (self.server.to_owned(), Instant::now());
        let mut session = self.route.connect(self.server, self.deadline, self.heard)?;
        let result = requests(&mut session)?;
        Ok((Connection { session, server, purpose, opened, took: opened.elapsed() }, result))
    }
}

/// Binds as the reader. Even the refusal of an anonymous bind shows that the server answers.
pub(super) fn greet(session: &mut Session, reader: &Reader) -> Result<(), Fault> {
    match bind_as(session, reader) {
        Err(Fault::Refused(_)) if reader.dn.is_empty() => Ok(()),
        result => result,
    }
}

fn bind_as(session: &mut Session, reader: &Reader) -> Result<(), Fault> {
    match session.bind(&reader.dn, &reader.password)?.status {
        ResultCode::SUCCESS => Ok(()),
        ResultCode::INAPPROPRIATE_AUTHENTICATION if reader.dn.is_empty() => Ok(()),
        // Without its text, in which a server could echo the password.
        status => {
            Err(Fault::refusal("the bind as bind_dn", &LdapResult { status, text: String::new() }))
        }
    }
}
