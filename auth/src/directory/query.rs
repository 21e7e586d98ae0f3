//! Searches a realm's servers for one user's account status and SSH keys.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use pveauth_common::internal::LdapFilter;
use pveauth_common::public_key::SshKey;

use super::attributes::{self, AD_EXPIRY, AD_FLAGS, CHANGE_MARKS, Validity};
use super::formats::{EntryState, EntryStatus};
use super::pool::Reader;
use super::route::Route;
use super::search::{Finder, Match, Tree};
use super::session::Session;
use super::status::Failure;
use super::visit::{Fault, Visit};
use crate::net::Heard;

/// For all servers together.
pub(super) const TIMEOUT: Duration = Duration::from_secs(2);
/// The fallback is then asked as well, so that a silent server does not use up all the time.
const HEAD_START: Duration = Duration::from_millis(600);
/// For each user. sshd lets a client try six.
const MAX_KEYS: usize = 64;

/// The search for one user. A login by key and one by password make the same search.
pub(super) struct Query {
    pub route: Arc<Route>,
    pub reader: Reader,
    pub tree: Tree,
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
    /// Text that changes with the entry's password. It is empty if the server has no such thing.
    pub version: String,
    /// The error says why the search shows no status.
    pub found: Result<EntryStatus, String>,
}

/// Why no server gave the account status.
pub(super) struct NoAnswer {
    pub why: String,
    pub kind: Failure,
}

impl Query {
    /// Returns the first server's result that has a status, and the entry's version.
    pub(super) fn ask(self) -> Result<(EntryStatus, String), NoAnswer> {
        let (query, heard) = (Arc::new(self), Heard::default());
        let deadline = Instant::now() + TIMEOUT;
        let (sender, answers) = mpsc::channel();
        let mut failures = Vec::new();
        for server in &query.route.directory.servers {
            let own = (query.clone(), server.clone(), heard.clone(), sender.clone());
            // If another server answers first, the thread ends by itself at the deadline.
            let thread = std::thread::Builder::new().spawn(move || {
                let (query, server, heard, sender) = own;
                let visit = Visit { route: &query.route, server: &server, deadline, heard: &heard };
                drop(sender.send(query.status_from(&visit)));
            });
            if let Err(error) = thread {
                return Err(NoAnswer {
                    why: format!("no thread: {error}"),
                    kind: Failure::NoEntry,
                });
            }
            match answers.recv_timeout(HEAD_START) {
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
        let kind = furthest.filter(|_| heard.anything()).unwrap_or(Failure::Unreachable);
        let mut reasons: Vec<String> = failures.into_iter().map(|failure| failure.why).collect();
        reasons.sort();
        Err(NoAnswer { why: reasons.join("; "), kind })
    }

    fn status_from(&self, visit: &Visit<'_>) -> Result<(EntryStatus, String), NoAnswer> {
        let failure = |why, kind| NoAnswer { why: format!("{}: {why}", visit.server), kind };
        let SearchResult { dn, version, found } =
            self.ask_one(visit).map_err(|fault| failure(fault.to_string(), Failure::NoEntry))?;
        let kind = if dn.is_some() { Failure::Unclear } else { Failure::NoEntry };
        Ok((found.map_err(|why| failure(why, kind))?, version))
    }

    pub(super) fn ask_one(&self, visit: &Visit<'_>) -> Result<SearchResult, Fault> {
        visit.search(&self.reader, |session| self.search(session))
    }

    fn search(&self, session: &mut Session) -> Result<SearchResult, Fault> {
        let mut wanted: Vec<&str> = attributes::status_attributes().chain(CHANGE_MARKS).collect();
        wanted.extend(self.key_attribute.as_deref());
        let mut finder = Finder::new(&self.tree, session, &self.reader)?;
        let Some(user) = finder.user(&self.name, &wanted)? else {
            let found = unless_refused(finder.proves_absence(&self.name, self.was_seen))?;
            let found = found.map(|()| EntryState::Gone.into());
            return Ok(SearchResult { dn: None, version: String::new(), found });
        };
        let is_filtered_out = match &self.access_filter {
            Some(filter) => unless_refused(finder.matches(&user, filter))?.map(|matches| !matches),
            None => Ok(false),
        };
        let marks = CHANGE_MARKS.iter().flat_map(|name| user.entry.values_of(name));
        Ok(SearchResult {
            version: marks.collect::<Vec<_>>().join(" "),
            found: self.read(&user, is_filtered_out),
            dn: Some(user.entry.dn),
        })
    }

    fn read(
        &self,
        user: &Match,
        is_filtered_out: Result<bool, String>,
    ) -> Result<EntryStatus, String> {
        let Validity { standing, valid_from, unclear } = attributes::validity(&user.entry);
        let is_hidden = |name| {
            matches!(self.tree, Tree::Ad { .. }) && user.entry.values_of(name).next().is_none()
        };
        let is_filtered_out = match is_filtered_out {
            Err(_) if standing == EntryState::Disabled => false,
            other => other.map_err(|why| format!("access_filter could not be applied: {why}"))?,
        };
        if standing == EntryState::Active && valid_from == 0 && !is_filtered_out {
            if let Some(name) = unclear {
                return Err(format!("the entry's {name} is not understood"));
            }
            if is_hidden(AD_FLAGS) {
                return Err(format!("bind_dn may not read {AD_FLAGS}"));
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

/// A refusal becomes the inner error, since the connection is still good for a bind.
fn unless_refused<T>(result: Result<T, Fault>) -> Result<Result<T, String>, Fault> {
    match result {
        Err(Fault::Refused(why)) => Ok(Err(why)),
        other => other.map(Ok),
    }
}
