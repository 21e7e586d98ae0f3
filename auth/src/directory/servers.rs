//! Runs requests on one of a realm's servers, with a pooled connection if there is one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pveauth_common::domains::{Directory, DirectoryKind, bind_password_files};
use pveauth_common::secret::Secret;
use pveauth_common::store::Store;
use pveauth_common::text::BYTE_ORDER_MARK;

use super::dn;
use super::error::LdapError;
use super::message::ResultCode;
use super::session::{BindAccount, LdapSession, PooledSession, SessionUse};
use super::transport::RealmTransport;
use crate::Denial;
use crate::net::ResponseSeen;

/// A firewall may have silently dropped an idle connection. A new one costs less than a long wait.
const IDLE_SESSION_TIMEOUT: Duration = Duration::from_millis(400);

/// The servers of an LDAP or Active Directory realm.
pub struct RealmServers<'a> {
    /// The store, which holds the password of `bind_dn`.
    pub store: &'a Store,
    /// The realm's name.
    pub realm: &'a str,
    /// The realm's settings in domains.cfg.
    pub directory: &'a Directory,
    /// The time limit for each server.
    pub timeout: Duration,
}

/// What [`RealmServers::probe`] found out about a server.
pub struct Probe {
    /// The whole days until its certificate expires, if it showed one.
    pub certificate_days_left: Option<i32>,
}

impl RealmServers<'_> {
    /// Connects to one server and binds as `bind_dn`, as a login does before it names the user.
    pub fn probe(&self, server: &str) -> Result<Probe, Denial> {
        self.probe_with(server, None)
    }

    /// As [`Self::probe`], with a password for `bind_dn` that is not stored yet.
    pub fn probe_with(&self, server: &str, password: Option<&Secret>) -> Result<Probe, Denial> {
        let bind_account = match &self.directory.kind {
            DirectoryKind::Ldap { bind_dn, .. } => {
                self.bind_account(bind_dn.as_deref(), password)?
            }
            DirectoryKind::Ad { .. } => BindAccount::default(),
        };
        let transport = self.transport()?;
        let attempt = || -> Result<Probe, LdapError> {
            let deadline = Instant::now() + self.timeout;
            let mut session = transport.connect(server, deadline, &ResponseSeen::default())?;
            bind_before_user(&mut session, &bind_account)?;
            Ok(Probe { certificate_days_left: session.certificate_days_left() })
        };
        attempt().map_err(|error| Denial::DirectoryFailed(format!("{server}: {error}")))
    }

    pub(super) fn transport(&self) -> Result<Arc<RealmTransport>, LdapError> {
        RealmTransport::to(self.store, self.realm, self.directory)
    }

    /// The account that searches, with its stored password unless another is given.
    pub(super) fn bind_account(
        &self,
        bind_dn: Option<&str>,
        password: Option<&Secret>,
    ) -> Result<BindAccount, LdapError> {
        let Some(bind_dn) = bind_dn else { return Ok(BindAccount::default()) };
        let password = password.cloned().map_or_else(|| self.bind_password(), Ok)?;
        Ok(BindAccount { dn: dn::without_quotes(bind_dn), password })
    }

    fn bind_password(&self) -> Result<Secret, LdapError> {
        let [current, older] = bind_password_files(self.realm);
        let content = self
            .store
            .read(&current)?
            .map_or_else(|| self.store.read(&older), |found| Ok(Some(found)))?
            .unwrap_or_default();
        let content = content.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&content);
        match content.split(|byte| matches!(byte, b'\n' | b'\r')).next() {
            Some(line) if !line.is_empty() => Ok(line.into()),
            _ => Err(LdapError::NoBindPassword(self.store.dir().join(current))),
        }
    }
}

/// One login's use of one server.
pub(super) struct ServerConnection<'a> {
    pub transport: &'a RealmTransport,
    pub server: &'a str,
    pub deadline: Instant,
    pub response_seen: &'a ResponseSeen,
}

impl ServerConnection<'_> {
    /// Runs searches as the bind account. If they fail on a pooled connection, they run again on a
    /// new one.
    pub(super) fn search<T>(
        &self,
        bind_account: &BindAccount,
        searches: impl Fn(&mut LdapSession) -> Result<T, LdapError>,
    ) -> Result<T, LdapError> {
        let purpose = SessionUse::Searches(bind_account.clone());
        let (pooled, found) = match self.on_pooled_session(&purpose, &searches) {
            Some(done) => done,
            None => self.on_new_session(purpose, |session| {
                if !bind_account.dn.is_empty() {
                    bind_as(session, bind_account)?;
                }
                searches(session)
            })?,
        };
        self.transport.pool.keep(pooled);
        Ok(found)
    }

    /// A connection on which the server has just responded, so that a password sent next is not
    /// lost.
    ///
    /// The bind account binds first, as with Proxmox. A proxy that adds a second factor may take
    /// the first bind on a connection for the service's, and let it pass without one.
    pub(super) fn session_for_user_bind(
        &self,
        bind_account: &BindAccount,
    ) -> Result<PooledSession, LdapError> {
        let (pooled, ()) =
            match self.on_pooled_session(&SessionUse::Binds, |idle| bind_as(idle, bind_account)) {
                Some(done) => done,
                None => self
                    .on_new_session(SessionUse::Binds, |new| bind_before_user(new, bind_account))?,
            };
        Ok(pooled)
    }

    fn on_pooled_session<T>(
        &self,
        purpose: &SessionUse,
        requests: impl Fn(&mut LdapSession) -> Result<T, LdapError>,
    ) -> Option<(PooledSession, T)> {
        let mut pooled = self.transport.pool.take(self.server, purpose)?;
        let left = self.deadline.saturating_duration_since(Instant::now());
        let timeout = IDLE_SESSION_TIMEOUT.max(pooled.response_time * 2).min(left / 3);
        pooled.session.set_deadline(Instant::now() + timeout);
        match requests(&mut pooled.session) {
            Ok(result) => {
                self.response_seen.set();
                Some((pooled, result))
            }
            Err(_) => {
                self.transport.pool.close_all_to(self.server);
                None
            }
        }
    }

    fn on_new_session<T>(
        &self,
        purpose: SessionUse,
        requests: impl Fn(&mut LdapSession) -> Result<T, LdapError>,
    ) -> Result<(PooledSession, T), LdapError> {
        let (server, opened) = (self.server.to_owned(), Instant::now());
        let mut session = self.transport.connect(self.server, self.deadline, self.response_seen)?;
        let result = requests(&mut session)?;
        Ok((
            PooledSession { session, server, purpose, opened, response_time: opened.elapsed() },
            result,
        ))
    }
}

/// Binds as the bind account. A refused anonymous bind passes too, since it shows that the server
/// responds.
pub(super) fn bind_before_user(
    session: &mut LdapSession,
    bind_account: &BindAccount,
) -> Result<(), LdapError> {
    match bind_as(session, bind_account) {
        Err(error) if error.is_refusal() && bind_account.dn.is_empty() => Ok(()),
        result => result,
    }
}

fn bind_as(session: &mut LdapSession, bind_account: &BindAccount) -> Result<(), LdapError> {
    match session.bind(&bind_account.dn, &bind_account.password)?.status {
        ResultCode::SUCCESS => Ok(()),
        ResultCode::INAPPROPRIATE_AUTHENTICATION if bind_account.dn.is_empty() => Ok(()),
        status => Err(LdapError::BindRefused(status)),
    }
}
