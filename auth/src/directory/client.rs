//! A realm's servers, and whom it searches them as.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pveauth_common::domains::{Directory, DirectoryKind, bind_password_files};
use pveauth_common::secret::Secret;
use pveauth_common::store::Store;
use pveauth_common::text::BYTE_ORDER_MARK;

use super::dn;
use super::pool::Reader;
use super::route::Route;
use super::visit::{Fault, greet};
use crate::Denial;
use crate::net::Heard;

pub struct RealmServers<'a> {
    pub store: &'a Store,
    pub realm: &'a str,
    pub directory: &'a Directory,
    /// For each server.
    pub timeout: Duration,
}

/// What [`RealmServers::probe`] found out about a server.
pub struct Probe {
    /// Whole days until its certificate expires, if it showed one.
    pub certificate_days_left: Option<i32>,
}

impl RealmServers<'_> {
    /// Goes as far with one server as a login would before it names the user.
    pub fn probe(&self, server: &str) -> Result<Probe, Denial> {
        self.probe_with(server, None)
    }

    /// As [`Self::probe`], with a password for `bind_dn` that is not stored yet.
    pub fn probe_with(&self, server: &str, password: Option<&Secret>) -> Result<Probe, Denial> {
        let reader = match &self.directory.kind {
            DirectoryKind::Ldap { bind_dn, .. } => self.reader(bind_dn.as_deref(), password)?,
            DirectoryKind::Ad { .. } => Reader::default(),
        };
        let route = self.route()?;
        let attempt = || -> Result<Probe, Fault> {
            let deadline = Instant::now() + self.timeout;
            let mut session = route.connect(server, deadline, &Heard::default())?;
            greet(&mut session, &reader)?;
            Ok(Probe { certificate_days_left: session.certificate_days_left() })
        };
        attempt().map_err(|fault| Denial::DirectoryFailed(format!("{server}: {fault}")))
    }

    pub(super) fn route(&self) -> Result<Arc<Route>, Denial> {
        Route::to(self.store, self.realm, self.directory)
    }

    /// With the stored password, unless another is given.
    pub(super) fn reader(
        &self,
        bind_dn: Option<&str>,
        password: Option<&Secret>,
    ) -> Result<Reader, Denial> {
        let Some(bind_dn) = bind_dn else { return Ok(Reader::default()) };
        let password = password.cloned().map_or_else(|| self.bind_password(), Ok)?;
        Ok(Reader { dn: dn::without_quotes(bind_dn), password })
    }

    fn bind_password(&self) -> Result<Secret, Denial> {
        let [current, older] = bind_password_files(self.realm);
        let content = self
            .store
            .read(&current)?
            .map_or_else(|| self.store.read(&older), |found| Ok(Some(found)))?
            .unwrap_or_default();
        let content = content.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&content);
        match content.split(|byte| matches!(byte, b'\n' | b'\r')).next() {
            Some(line) if !line.is_empty() => Ok(line.into()),
            _ => Err(Denial::DirectoryFailed(format!(
                "bind_dn has no password; put it in {}",
                self.store.dir().join(current).display()
            ))),
        }
    }
}
