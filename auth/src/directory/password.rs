//! Checks a password by binding as the user. The password is sent once, to one server. If no server
//! can be reached, the offline hash is checked instead.

use std::time::{Duration, Instant};

use pveauth_common::domains::DirectoryKind;
use pveauth_common::names::UserId;

use super::cache::{CacheMarker, CachedStatus, EntryState, EntryStatus};
use super::client::DirectoryClient;
use super::error::LdapError;
use super::message::{LdapResult, ResultCode};
use super::query::{self, UserQuery};
use super::search::principal;
use super::servers::{RealmServers, ServerConnection};
use super::session::{BindAccount, PooledSession};
use crate::net::ResponseSeen;
use crate::{Denial, Dialogue};

/// The directory may wait for the user to approve on a phone. sshd allows two minutes for the whole
/// login.
const USER_BIND_TIMEOUT: Duration = Duration::from_secs(90);

/// What an accepted password was checked against. While that is unchanged, the password is still
/// right.
#[derive(PartialEq, Eq)]
pub(crate) struct DirectoryProof {
    settings: String,
    source: ProofSource,
}

#[derive(PartialEq, Eq)]
enum ProofSource {
    /// With the entry's version, once [`DirectoryClient::record_entry_version`] has looked it up.
    Bind(Option<String>),
    /// With the salt of the offline hash.
    OfflineHash([u8; 16]),
}

impl DirectoryClient<'_> {
    /// Has the directory check a password, or the offline hash if no server can be reached.
    /// The password is not empty. The account status is left to the caller's access decision.
    pub(crate) fn check_password(
        &self,
        user: &UserId,
        service: &str,
        password: &[u8],
        dialogue: &mut dyn Dialogue,
    ) -> Result<DirectoryProof, Denial> {
        let servers =
            RealmServers { timeout: self.config.login_for(service).timeout, ..self.servers() };
        let query = (!self.is_ad()).then(|| self.query(user)).transpose()?;
        // Saved before the bind, which may wait a minute for a tap on a phone.
        let mut save = |found| drop(self.save(user, found));
        let began = Instant::now();
        let outcome =
            bind_as_user(&servers, query.as_ref(), user.name(), password, &mut save, dialogue)?;
        let (result, recorded) = match outcome {
            BindOutcome::Accepted => (Ok(()), self.record_acceptance(user, password)),
            BindOutcome::WrongPassword => {
                let remove = || Ok(self.offline(user)?.remove_if_hash_of(password)?);
                (Err(Denial::WrongPassword), remove())
            }
            BindOutcome::Inconclusive(reason) => return Err(reason),
            BindOutcome::AccountRefused(reason, state) => {
                // Without searches, nothing could correct a cached "gone" later.
                if let Some(state) = state.filter(|it| *it != EntryState::Gone || self.can_search())
                {
                    self.save(user, state.into());
                }
                (Err(reason), self.record_refusal(user).map_err(Denial::from))
            }
            BindOutcome::Unreachable(reason) => {
                // The status check that follows need not wait for the same servers again.
                if began.elapsed() > query::TIMEOUT {
                    let _ = self.cache(user).set_marker(CacheMarker::NoResponse);
                }
                return self.check_offline(user, password, reason, dialogue);
            }
        };
        if let Err(error) = recorded {
            dialogue.warn(&format!("the directory's answer could not be cached: {error}"));
        }
        result.map(|()| self.proof(ProofSource::Bind(None)))
    }

    /// Records the entry's version before a prompt. A bind may change it, so call this after the
    /// bind.
    pub(crate) fn record_entry_version(&self, user: &UserId, proof: &mut DirectoryProof) {
        if let ProofSource::Bind(version) = &mut proof.source {
            *version = self.entry_version(user);
        }
    }

    /// Whether the password is still right, as far as that shows without a second bind. That
    /// could send a second push to a phone, or fail with a one-time password.
    pub(crate) fn is_still_valid(&self, user: &UserId, proof: &DirectoryProof) -> bool {
        proof.settings == self.settings_digest()
            && match &proof.source {
                ProofSource::Bind(None) => true,
                ProofSource::Bind(Some(then)) => {
                    self.entry_version(user).is_none_or(|now| now == *then)
                }
                ProofSource::OfflineHash(salt) => {
                    self.offline(user).is_ok_and(|offline| offline.has_salt(salt))
                }
            }
    }

    fn entry_version(&self, user: &UserId) -> Option<String> {
        let (found, version) = self.can_search().then(|| self.search(user))?.ok()?.ok()?;
        self.save(user, found);
        Some(version)
    }

    fn check_offline(
        &self,
        user: &UserId,
        password: &[u8],
        reason: String,
        dialogue: &mut dyn Dialogue,
    ) -> Result<DirectoryProof, Denial> {
        let Some(checked) = self.offline(user)?.check(password)? else {
            return Err(Denial::DirectoryFailed(reason));
        };
        let realm = &self.realm.name;
        dialogue.warn(&format!(
            "realm {realm} is down, so the offline hash was used for {user}: {reason}"
        ));
        checked.map(|salt| self.proof(ProofSource::OfflineHash(salt)))
    }

    fn proof(&self, source: ProofSource) -> DirectoryProof {
        DirectoryProof { settings: self.settings_digest(), source }
    }

    fn record_acceptance(&self, user: &UserId, password: &[u8]) -> Result<(), Denial> {
        let cache = self.cache(user);
        cache.remove_markers(&[CacheMarker::NoResponse, CacheMarker::PartialResponse])?;
        // A successful bind lifts only a denial that a bind gave. One from a search needs a new
        // search.
        let cached = cache.read::<CachedStatus>().unwrap_or(None);
        if cached.is_some_and(|last| last.found.is_from_a_bind()) {
            cache.remove::<CachedStatus>()?;
        } else if self.is_ad() && self.can_search() && self.has_cached_refusal(user) {
            self.refresh_account_status(user)?;
        }
        if self.is_ad() {
            cache.set_marker(CacheMarker::Bound)?;
        }
        if self.has_cached_refusal(user) {
            return Ok(self.offline(user)?.remove()?);
        }
        Ok(self.offline(user)?.save(password)?)
    }
}

/// The result of binding as the user.
enum BindOutcome {
    Accepted,
    WrongPassword,
    /// A refusal that is not cached, such as a lock-out that someone who guesses can cause.
    Inconclusive(Denial),
    /// A refusal of the account, with the entry's state if the refusal shows it.
    AccountRefused(Denial, Option<EntryState>),
    /// No server sent a byte, so the password was not sent. It holds each server's error.
    Unreachable(String),
}

/// Binds as the user on the first server that works. `name` is without the realm, and the password
/// is not empty. An error means that the password could not be checked.
///
/// `query` finds the entry in an LDAP realm, and `on_status` gets the account status that it shows.
fn bind_as_user(
    servers: &RealmServers<'_>,
    query: Option<&UserQuery>,
    name: &str,
    password: &[u8],
    on_status: &mut dyn FnMut(EntryStatus),
    dialogue: &mut dyn Dialogue,
) -> Result<BindOutcome, Denial> {
    let (transport, response_seen) = (servers.transport()?, ResponseSeen::default());
    let mut failures = Vec::new();
    for server in &servers.directory.servers {
        dialogue.debug(&format!("asking {server}, port {}", servers.directory.port));
        let deadline = Instant::now() + servers.timeout;
        let connection = ServerConnection {
            transport: &transport,
            server,
            deadline,
            response_seen: &response_seen,
        };
        let ready = match prepare_bind(&connection, query, name, on_status) {
            Ok(ready) => ready,
            Err(error) if error.is_refusal() => return Err(error.into()),
            Err(error) => {
                failures.push(format!("{server}: {error}"));
                continue;
            }
        };
        for failure in failures {
            dialogue.warn(&format!("realm {} used its fallback: {failure}", servers.realm));
        }
        let Some((mut pooled, user)) = ready else {
            return Ok(BindOutcome::Inconclusive(Denial::NotInDirectory));
        };
        pooled.session.set_deadline(Instant::now() + USER_BIND_TIMEOUT.max(servers.timeout));
        let reply = pooled.session.bind(&user, password).map_err(|error| {
            Denial::DirectoryFailed(format!("{server}, which was sent the password: {error}"))
        })?;
        let outcome = bind_outcome(&reply)?;
        transport.pool.keep(pooled);
        return Ok(outcome);
    }
    if response_seen.is_set() {
        return Err(Denial::DirectoryFailed(failures.join("; ")));
    }
    Ok(BindOutcome::Unreachable(failures.join("; ")))
}

/// Does all that comes before the password is sent. Returns a connection and the name to bind as,
/// or `None` if the user has no entry.
fn prepare_bind(
    connection: &ServerConnection<'_>,
    query: Option<&UserQuery>,
    name: &str,
    on_status: &mut dyn FnMut(EntryStatus),
) -> Result<Option<(PooledSession, String)>, LdapError> {
    if let DirectoryKind::Ad { domain } = &connection.transport.directory.kind {
        let pooled = connection.session_for_user_bind(&BindAccount::default())?;
        return Ok(Some((pooled, principal(name, domain.as_deref()))));
    }
    let Some(query) = query else { return Ok(None) };
    let result = query.run_on(connection)?;
    result.found.into_iter().for_each(on_status);
    result.dn.map(|dn| Ok((connection.session_for_user_bind(&query.bind_account)?, dn))).transpose()
}

fn bind_outcome(reply: &LdapResult) -> Result<BindOutcome, Denial> {
    let refusal = Denial::DirectoryRefuses(reply.status.0);
    Ok(match reply.status {
        ResultCode::SUCCESS => BindOutcome::Accepted,
        ResultCode::INVALID_CREDENTIALS => {
            ad_bind_outcome(&reply.text).unwrap_or(BindOutcome::WrongPassword)
        }
        // 389 DS and FreeIPA say this of a disabled account.
        ResultCode(53) if reply.text.contains("inactivated") => {
            BindOutcome::AccountRefused(refusal, Some(EntryState::Disabled))
        }
        // They say these after too many wrong passwords, whatever the password is.
        ResultCode(19 | 53) => BindOutcome::Inconclusive(refusal),
        ResultCode(32) => BindOutcome::AccountRefused(refusal, Some(EntryState::Gone)),
        // The entry has no password, or a policy forbids its bind.
        ResultCode(48 | 50) => BindOutcome::AccountRefused(refusal, None),
        // Without its text, in which a server could echo the password.
        status => return Err(Denial::DirectoryFailed(format!("the user's bind got {status}"))),
    })
}

/// Active Directory puts its reason into the text of a failed bind, as `data 532,`.
fn ad_bind_outcome(text: &str) -> Option<BindOutcome> {
    let of_account =
        |reason, state| BindOutcome::AccountRefused(Denial::DirectoryAccount(reason), state);
    Some(match text.split_once(", data ")?.1.split(',').next()? {
        "530" | "531" => of_account("the account may not log in at this time or place", None),
        "532" => of_account("the password has expired", None),
        "533" => of_account("the account is disabled", Some(EntryState::Disabled)),
        "701" => of_account("the account has expired", Some(EntryState::ActiveUntil(0))),
        "773" => of_account("the password has expired and must be changed", None),
        "775" => BindOutcome::Inconclusive(Denial::DirectoryAccount("the account is locked")),
        _ => return None,
    })
}
