//! Has a realm's servers check a password, which goes to one of them, once. In an outage the
//! offline hash stands in.

use std::time::{Duration, Instant};

use pveauth_common::domains::DirectoryKind;
use pveauth_common::names::UserId;

use super::cache::Mark;
use super::client::RealmServers;
use super::formats::{CachedStatus, EntryState, EntryStatus};
use super::message::{LdapResult, ResultCode};
use super::pool::{Connection, Reader};
use super::query::{self, Query};
use super::realm_client::DirectoryClient;
use super::search::principal;
use super::visit::{Fault, Visit};
use crate::net::Heard;
use crate::{Denial, Dialogue};

/// The directory may wait for a tap on a phone. sshd allows two minutes for the whole login.
const TIME_FOR_A_PERSON: Duration = Duration::from_secs(90);

/// What a password was checked against. While it stays the same, so does the result.
#[derive(PartialEq, Eq)]
pub(crate) struct DirectoryProof {
    settings: String,
    source: ProofSource,
}

#[derive(PartialEq, Eq)]
enum ProofSource {
    /// With the entry's version, once [`DirectoryClient::pin`] has looked it up.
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
        typed: &[u8],
        log: &mut dyn Dialogue,
    ) -> Result<DirectoryProof, Denial> {
        let client =
            RealmServers { timeout: self.config.login_for(service).timeout, ..self.client() };
        let query = (!self.is_ad()).then(|| self.query(user)).transpose()?;
        // Saved before the bind, which may wait a minute for a tap on a phone.
        let mut save = |found| drop(self.save(user, found));
        let began = Instant::now();
        let verdict = check(&client, query.as_ref(), user.name(), typed, &mut save, log)?;
        let (result, noted) = match verdict {
            Verdict::Accepted => (Ok(()), self.note_acceptance(user, typed)),
            Verdict::WrongPassword => {
                let forget = || Ok(self.offline(user)?.forget_if_it_is(typed)?);
                (Err(Denial::WrongPassword), forget())
            }
            Verdict::Inconclusive(why) => return Err(why),
            Verdict::AccountRefused(why, standing) => {
                // Without searches, nothing could take back that an entry is gone.
                if let Some(standing) =
                    standing.filter(|it| *it != EntryState::Gone || self.can_search())
                {
                    self.save(user, standing.into());
                }
                (Err(why), self.note_refusal(user).map_err(Denial::from))
            }
            Verdict::Unreachable(why) => {
                // The status check that follows need not wait for the same servers again.
                if began.elapsed() > query::TIMEOUT {
                    let _ = self.cache(user).mark(Mark::Silence);
                }
                return self.check_offline(user, typed, why, log);
            }
        };
        if let Err(error) = noted {
            log.warn(&format!("the directory's answer could not be cached: {error}"));
        }
        result.map(|()| self.proof(ProofSource::Bind(None)))
    }

    /// Notes the entry's version before a prompt. A bind may change it, so this comes afterwards.
    pub(crate) fn pin(&self, user: &UserId, proof: &mut DirectoryProof) {
        if let ProofSource::Bind(version) = &mut proof.source {
            *version = self.entry_version(user);
        }
    }

    /// Whether the password is still right, as far as that shows without a second bind. That
    /// could send a second push to a phone, or fail with a one-time password.
    pub(crate) fn still_holds(&self, user: &UserId, proof: &DirectoryProof) -> bool {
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
        typed: &[u8],
        why: String,
        log: &mut dyn Dialogue,
    ) -> Result<DirectoryProof, Denial> {
        let Some(checked) = self.offline(user)?.check(typed)? else {
            return Err(Denial::DirectoryFailed(why));
        };
        let realm = &self.realm.name;
        log.warn(&format!("realm {realm} is down, so the offline hash was used for {user}: {why}"));
        checked.map(|salt| self.proof(ProofSource::OfflineHash(salt)))
    }

    fn proof(&self, source: ProofSource) -> DirectoryProof {
        DirectoryProof { settings: self.settings_digest(), source }
    }

    fn note_acceptance(&self, user: &UserId, password: &[u8]) -> Result<(), Denial> {
        let cache = self.cache(user);
        cache.unmark(&[Mark::Silence, Mark::Stall])?;
        // A bind takes back only what a bind has said. What a search has shown takes a search.
        let cached = cache.read::<CachedStatus>().unwrap_or(None);
        if cached.is_some_and(|last| last.found.is_from_a_bind()) {
            cache.forget::<CachedStatus>()?;
        } else if self.is_ad() && self.can_search() && self.has_cached_refusal(user) {
            self.refresh_account_status(user)?;
        }
        if self.is_ad() {
            cache.mark(Mark::Bound)?;
        }
        if self.has_cached_refusal(user) {
            return Ok(self.offline(user)?.forget()?);
        }
        Ok(self.offline(user)?.save(password)?)
    }
}

enum Verdict {
    Accepted,
    WrongPassword,
    /// A refusal that says nothing lasting, such as a lock that a guesser can cause.
    Inconclusive(Denial),
    /// With the account's standing, if the refusal tells it.
    AccountRefused(Denial, Option<EntryState>),
    /// No server sent a byte, and the password went to none. It says why, for each.
    Unreachable(String),
}

/// `name` is without the realm, and the password is not empty. An error is no verdict.
///
/// `query` finds the entry in an LDAP realm, and `on_status` gets the account status that it shows.
fn check(
    client: &RealmServers<'_>,
    query: Option<&Query>,
    name: &str,
    password: &[u8],
    on_status: &mut dyn FnMut(EntryStatus),
    log: &mut dyn Dialogue,
) -> Result<Verdict, Denial> {
    let (route, heard) = (client.route()?, Heard::default());
    let mut failures = Vec::new();
    for server in &client.directory.servers {
        log.debug(&format!("asking {server}, port {}", client.directory.port));
        let deadline = Instant::now() + client.timeout;
        let visit = Visit { route: &route, server, deadline, heard: &heard };
        let ready = match prepare_bind(&visit, query, name, on_status) {
            Ok(ready) => ready,
            Err(Fault::Refused(why)) => return Err(Denial::DirectoryFailed(why)),
            Err(Fault::Server(error)) => {
                failures.push(format!("{server}: {error}"));
                continue;
            }
        };
        for failure in failures {
            log.warn(&format!("realm {} used its fallback: {failure}", client.realm));
        }
        let Some((mut connection, user)) = ready else {
            return Ok(Verdict::Inconclusive(Denial::NotInDirectory));
        };
        connection.session.set_deadline(Instant::now() + TIME_FOR_A_PERSON.max(client.timeout));
        let reply = connection.session.bind(&user, password).map_err(|error| {
            Denial::DirectoryFailed(format!("{server}, which was sent the password: {error}"))
        })?;
        let verdict = verdict(&reply)?;
        route.pool.keep(connection);
        return Ok(verdict);
    }
    if heard.anything() {
        return Err(Denial::DirectoryFailed(failures.join("; ")));
    }
    Ok(Verdict::Unreachable(failures.join("; ")))
}

/// All that comes before the password is sent: a connection, and whom to bind as on it.
/// `None` if there is no such entry.
fn prepare_bind(
    visit: &Visit<'_>,
    query: Option<&Query>,
    name: &str,
    on_status: &mut dyn FnMut(EntryStatus),
) -> Result<Option<(Connection, String)>, Fault> {
    if let DirectoryKind::Ad { domain } = &visit.route.directory.kind {
        let connection = visit.line_for_a_bind(&Reader::default())?;
        return Ok(Some((connection, principal(name, domain.as_deref()))));
    }
    let Some(query) = query else { return Ok(None) };
    let result = query.ask_one(visit)?;
    result.found.into_iter().for_each(on_status);
    result.dn.map(|dn| Ok((visit.line_for_a_bind(&query.reader)?, dn))).transpose()
}

fn verdict(reply: &LdapResult) -> Result<Verdict, Denial> {
    let refusal = Denial::DirectoryRefuses(reply.status.0);
    Ok(match reply.status {
        ResultCode::SUCCESS => Verdict::Accepted,
        ResultCode::INVALID_CREDENTIALS => {
            ad_verdict(&reply.text).unwrap_or(Verdict::WrongPassword)
        }
        // 389 DS and FreeIPA say this of a disabled account.
        ResultCode(53) if reply.text.contains("inactivated") => {
            Verdict::AccountRefused(refusal, Some(EntryState::Disabled))
        }
        // They say these after too many wrong passwords, whatever the password is.
        ResultCode(19 | 53) => Verdict::Inconclusive(refusal),
        ResultCode(32) => Verdict::AccountRefused(refusal, Some(EntryState::Gone)),
        // The entry has no password, or a policy forbids its bind.
        ResultCode(48 | 50) => Verdict::AccountRefused(refusal, None),
        // Without its text, in which a server could echo the password.
        status => return Err(Denial::DirectoryFailed(format!("the user's bind got {status}"))),
    })
}

/// Active Directory puts its reason into the text of a failed bind, as `data 532,`.
fn ad_verdict(text: &str) -> Option<Verdict> {
    let of_account =
        |why, standing| Verdict::AccountRefused(Denial::DirectoryAccount(why), standing);
    Some(match text.split_once(", data ")?.1.split(',').next()? {
        "530" | "531" => of_account("the account may not log in at this time or place", None),
        "532" => of_account("the password has expired", None),
        "533" => of_account("the account is disabled", Some(EntryState::Disabled)),
        "701" => of_account("the account has expired", Some(EntryState::ActiveUntil(0))),
        "773" => of_account("the password has expired and must be changed", None),
        "775" => Verdict::Inconclusive(Denial::DirectoryAccount("the account is locked")),
        _ => return None,
    })
}
