//! Searches a realm's servers for one user's account status and SSH keys.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use pveauth_common::internal::LdapFilter;
use pveauth_common::public_key::SshKey;

use super::attributes::{self, AD_EXPIRY, AD_FLAGS, VERSION_ATTRIBUTES, Validity};
use super::cache::{EntryState, EntryStatus};
use super::error::LdapError;
use super::search::{UserEntry, UserFinder, UserTree};
use super::servers::ServerConnection;
use super::session::{BindAccount, LdapSession};
use super::status::StatusFailure;
use super::transport::RealmTransport;
use crate::net::ResponseSeen;

/// The time limit for all servers together.
pub(super) const TIMEOUT: Duration = Duration::from_secs(2);
/// After this time the fallback server is asked too, so that a silent server does not use up all
/// the time.
const FALLBACK_DELAY: Duration = Duration::from_millis(600);
/// The limit for each user. sshd lets a client try only six by default.
const MAX_KEYS: usize = 64;

/// The search for one user. A login by key and one by password make the same search.
pub(super) struct UserQuery {
    pub transport: Arc<RealmTransport>,
    pub bind_account: BindAccount,
    pub tree: UserTree,
    pub name: String,
    pub key_attribute: Option<String>,
    pub access_filter: Option<LdapFilter>,
    /// Whether an earlier search with the same settings has shown where the user belongs.
    pub was_seen: bool,
}

/// What one server has for the user.
pub(super) struct SearchResult {
    /// `None` if it shows no entry.
    pub dn: Option<String>,
    /// Text that changes with the entry's password. It is empty if the server has no such
    /// attribute.
    pub version: String,
    /// The account status, or why the search shows none.
    pub found: Result<EntryStatus, LdapError>,
}

/// Why no server gave the account status.
pub(super) struct QueryFailure {
    pub reason: String,
    pub kind: StatusFailure,
}

impl UserQuery {
    /// Returns the first account status that any server gives, and the entry's version.
    pub(super) fn run(self) -> Result<(EntryStatus, String), QueryFailure> {
        let (query, response_seen) = (Arc::new(self), ResponseSeen::default());
        let deadline = Instant::now() + TIMEOUT;
        let (sender, answers) = mpsc::channel();
        let mut failures = Vec::new();
        for server in &query.transport.directory.servers {
            let own = (query.clone(), server.clone(), response_seen.clone(), sender.clone());
            // If another server answers first, the thread ends by itself at the deadline.
            let thread = std::thread::Builder::new().spawn(move || {
                let (query, server, response_seen, sender) = own;
                let connection = ServerConnection {
                    transport: &query.transport,
                    server: &server,
                    deadline,
                    response_seen: &response_seen,
                };
                drop(sender.send(query.status_from(&connection)));
            });
            if let Err(error) = thread {
                return Err(QueryFailure {
                    reason: format!("no thread: {error}"),
                    kind: StatusFailure::NoEntry,
                });
            }
            match answers.recv_timeout(FALLBACK_DELAY) {
                Ok(Ok(found)) => return Ok(found),
                Ok(Err(failure)) => failures.push(failure),
                Err(_) => {}
            }
        }
        drop(sender);
        for answer in answers {
            match answer {
                Ok(found) => return Ok(found),
                Err(failure) => failures.push(failure),
            }
        }
        let furthest = failures.iter().map(|failure| failure.kind).max();
        let kind =
            furthest.filter(|_| response_seen.is_set()).unwrap_or(StatusFailure::Unreachable);
        let mut reasons: Vec<String> = failures.into_iter().map(|failure| failure.reason).collect();
        reasons.sort();
        Err(QueryFailure { reason: reasons.join("; "), kind })
    }

    fn status_from(
        &self,
        connection: &ServerConnection<'_>,
    ) -> Result<(EntryStatus, String), QueryFailure> {
        let failure = |error: LdapError, kind| QueryFailure {
            reason: format!("{}: {error}", connection.server),
            kind,
        };
        let SearchResult { dn, version, found } =
            self.run_on(connection).map_err(|error| failure(error, StatusFailure::NoEntry))?;
        let kind =
            if dn.is_some() { StatusFailure::UnreadableStatus } else { StatusFailure::NoEntry };
        Ok((found.map_err(|error| failure(error, kind))?, version))
    }

    pub(super) fn run_on(
        &self,
        connection: &ServerConnection<'_>,
    ) -> Result<SearchResult, LdapError> {
        connection.search(&self.bind_account, |session| self.search(session))
    }

    fn search(&self, session: &mut LdapSession) -> Result<SearchResult, LdapError> {
        let mut wanted: Vec<&str> =
            attributes::status_attributes().chain(VERSION_ATTRIBUTES).collect();
        wanted.extend(self.key_attribute.as_deref());
        let mut finder = UserFinder::new(&self.tree, session, &self.bind_account)?;
        let Some(user) = finder.user(&self.name, &wanted)? else {
            let found = unless_refused(finder.proves_absence(&self.name, self.was_seen))?;
            let found = found.map(|()| EntryState::Gone.into());
            return Ok(SearchResult { dn: None, version: String::new(), found });
        };
        let is_filtered_out = match &self.access_filter {
            Some(filter) => unless_refused(finder.matches(&user, filter))?.map(|matches| !matches),
            None => Ok(false),
        };
        let markers = VERSION_ATTRIBUTES.iter().flat_map(|name| user.entry.values_of(name));
        Ok(SearchResult {
            version: markers.collect::<Vec<_>>().join(" "),
            found: self.read(&user, is_filtered_out),
            dn: Some(user.entry.dn),
        })
    }

    fn read(
        &self,
        user: &UserEntry,
        is_filtered_out: Result<bool, LdapError>,
    ) -> Result<EntryStatus, LdapError> {
        let Validity { standing, valid_from, invalid_attribute } =
            attributes::validity(&user.entry);
        let is_hidden = |name| {
            matches!(self.tree, UserTree::Ad { .. }) && user.entry.values_of(name).next().is_none()
        };
        let is_filtered_out = match is_filtered_out {
            Err(_) if standing == EntryState::Disabled => false,
            other => other.map_err(|error| LdapError::FilterFailed(error.into()))?,
        };
        if standing == EntryState::Active && valid_from == 0 && !is_filtered_out {
            if let Some(name) = invalid_attribute {
                return Err(LdapError::InvalidAttribute(name));
            }
            if is_hidden(AD_FLAGS) {
                return Err(LdapError::HiddenAttribute(AD_FLAGS));
            }
        }
        let attribute = self.key_attribute.as_deref().filter(|_| user.is_by_login_name);
        let values = attribute.into_iter().flat_map(|name| user.entry.values_of(name));
        let keys: Vec<_> = values.flat_map(attributes::ssh_keys).collect();
        let ssh_keys: Vec<_> = keys.iter().flatten().take(MAX_KEYS).map(SshKey::line).collect();
        Ok(EntryStatus {
            standing,
            valid_from,
            is_filtered_out,
            hides_expiry: is_hidden(AD_EXPIRY),
            other_values: keys.len() - ssh_keys.len(),
            ssh_keys,
            entries: [&user.entry.dn].into_iter().chain(&user.other_dns).cloned().collect(),
        })
    }
}

/// Turns a refusal into the inner error, since the connection can still be used for a bind.
fn unless_refused<T>(result: Result<T, LdapError>) -> Result<Result<T, LdapError>, LdapError> {
    match result {
        Err(error) if error.is_refusal() => Ok(Err(error)),
        other => other.map(Ok),
    }
}
