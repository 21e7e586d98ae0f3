//! Asks a realm's directory about a user, and keeps this node's cache in step with the answers.

use std::cell::OnceCell;
use std::io;
use std::time::Instant;

use data_encoding::HEXLOWER;
use pveauth_common::accounts::ledger::Ledger;
use pveauth_common::domains::{Directory, DirectoryKind, Realm};
use pveauth_common::internal::LdapFilter;
use pveauth_common::names::UserId;
use pveauth_common::public_key::SshKey;
use pveauth_common::settings::{Config, DirectoryCheck, RealmSettings};
use pveauth_common::store::{Store, StoreError};
use sha2::{Digest, Sha256};

use super::cache::{Mark, UserCache, is_within};
use super::client::RealmServers;
use super::formats::{CachedStatus, EntryState, EntryStatus};
use super::offline::Offline;
use super::pool::Reader;
use super::query::{NoAnswer, Query, TIMEOUT};
use super::search::{Finder, Tree};
use super::status::{AccountStatus, Failure, StatusReport};
use super::visit::Visit;
use crate::net::Heard;
use crate::{Denial, Host};

/// For how many seconds an account status is taken from the cache.
const CACHE_SECONDS: u64 = 60;

/// One realm's directory, as this node sees it. An error from it is the store's or the node's.
pub struct DirectoryClient<'a> {
    store: &'a Store,
    pub(super) config: &'a Config,
    host: &'a Host,
    pub(super) realm: &'a Realm,
    directory: &'a Directory,
    ledger: OnceCell<Result<Ledger, StoreError>>,
}

impl<'a> DirectoryClient<'a> {
    /// `None` if the realm has no directory, or is damaged.
    pub fn of(
        store: &'a Store,
        config: &'a Config,
        host: &'a Host,
        realm: &'a Realm,
    ) -> Option<Self> {
        let directory = realm.login.as_ref().ok()?.directory.as_ref()?;
        Some(Self { store, config, host, realm, directory, ledger: OnceCell::new() })
    }

    /// The account status, which may be a minute old. It waits two seconds at most.
    pub fn account_status(&self, user: &UserId) -> Result<StatusReport, Denial> {
        let is_confirmed_by_bind = self.is_ad() && self.cache(user).is_marked(Mark::Bound);
        Ok(StatusReport { is_confirmed_by_bind, ..self.recent_answer(user, is_confirmed_by_bind)? })
    }

    fn recent_answer(&self, user: &UserId, has_bound: bool) -> Result<StatusReport, Denial> {
        let cache = self.cache(user);
        if let Some(last) = self.cached_within(CACHE_SECONDS, user) {
            return Ok(StatusReport::of(last, self.host.now()));
        }
        let recent_failure = |why: &str, kind| NoAnswer { why: why.into(), kind };
        let timed_out = "no answer in time, a moment ago";
        if cache.is_marked(Mark::Silence) {
            self.without_an_answer(user, recent_failure(timed_out, Failure::Unreachable))
        } else if cache.is_marked(Mark::Stall) {
            self.without_an_answer(user, recent_failure(timed_out, Failure::NoEntry))
        } else if has_bound && !self.can_search() {
            self.without_an_answer(
                user,
                recent_failure("the realm has no bind_dn", Failure::NoEntry),
            )
        } else {
            self.refresh_account_status(user)
        }
    }

    /// As [`Self::account_status`], but it asks the directory even if the cache is fresh.
    pub fn refresh_account_status(&self, user: &UserId) -> Result<StatusReport, Denial> {
        match self.search(user)? {
            Ok((found, _)) => Ok(StatusReport::of(self.save(user, found), self.host.now())),
            Err(failure) => self.without_an_answer(user, failure),
        }
    }

    /// As [`Self::refresh_account_status`], for a list of users. It caches a status only if a refusal is
    /// involved, so that no user gets offline keys on a node just by being listed.
    pub(crate) fn survey(&self, user: &UserId) -> Result<StatusReport, Denial> {
        match self.search(user)? {
            Ok((found, _)) if self.is_refusal(&found) || self.has_cached_refusal(user) => {
                Ok(StatusReport::of(self.save(user, found), self.host.now()))
            }
            Ok((found, _)) => Ok(StatusReport::of(self.record(user, found), self.host.now())),
            Err(failure) => self.without_an_answer(user, failure),
        }
    }

    /// The cached status, however old. It asks no server.
    pub(crate) fn cached(&self, user: &UserId, why: &str) -> Result<StatusReport, Denial> {
        self.without_an_answer(user, NoAnswer { why: why.into(), kind: Failure::Unreachable })
    }

    /// As [`StatusReport::ssh_keys`]. Without `ssh_key_attribute` it asks nobody.
    pub fn ssh_keys(&self, user: &UserId) -> Result<Vec<SshKey>, Denial> {
        match self.settings().ssh_key_attribute {
            Some(_) => Ok(self.account_status(user)?.ssh_keys),
            None => Ok(Vec::new()),
        }
    }

    /// Until when the user's password works on this node without the directory.
    pub fn offline_until(&self, user: &UserId) -> Result<Option<u64>, Denial> {
        Ok(self.offline(user)?.ends_at()?)
    }

    /// Whether a search on this server shows users. The error says why not.
    pub fn check_search(&self, server: &str) -> Result<(), String> {
        self.look_for(server, self.tree().user_attribute(), None)
    }

    /// Whether this server shows any user who has the `ssh_key_attribute`.
    pub fn shows_ssh_keys(&self, server: &str) -> bool {
        let attribute = self.settings().ssh_key_attribute.as_deref();
        attribute.is_some_and(|attribute| self.look_for(server, attribute, None).is_ok())
    }

    /// Whether this server shows any user who matches the `access_filter`, or there is none.
    #[doc(hidden)]
    pub fn filter_matches_anyone(&self, server: &str) -> bool {
        let filter =
            self.settings().access_filter.as_deref().and_then(|it| LdapFilter::parse(it).ok());
        filter
            .is_none_or(|it| self.look_for(server, self.tree().user_attribute(), Some(&it)).is_ok())
    }

    pub(super) fn note_refusal(&self, user: &UserId) -> io::Result<()> {
        Offline::delete(&self.cache(user)).and(self.cache(user).unmark(&[Mark::Bound]))
    }

    pub(super) fn search(
        &self,
        user: &UserId,
    ) -> Result<Result<(EntryStatus, String), NoAnswer>, Denial> {
        let (cache, began) = (self.cache(user), Instant::now());
        let result = match self.query(user) {
            Ok(query) => query.ask(),
            Err(Denial::DirectoryFailed(why)) => Err(NoAnswer { why, kind: Failure::NoEntry }),
            Err(other) => return Err(other),
        };
        // A full disk must not keep anyone out, so what cannot be cached is asked again.
        let _ = cache.unmark(&[Mark::Silence, Mark::Stall]);
        // A login by key asks three times.
        if let Some(failure) = result.as_ref().err().filter(|_| began.elapsed() > TIMEOUT / 3) {
            let is_silent = failure.kind == Failure::Unreachable;
            let _ = cache.mark(if is_silent { Mark::Silence } else { Mark::Stall });
        }
        Ok(result)
    }

    /// Caches what the directory has said, and returns the record that counts now.
    pub(super) fn save(&self, user: &UserId, found: EntryStatus) -> CachedStatus {
        let (cache, new) = (self.cache(user), self.record(user, found));
        if !self.is_status_used() {
            if new.found.standing == EntryState::Gone {
                let _ = self.note_refusal(user);
            }
            return new;
        }
        let is_refusal = self.is_refusal(&new.found);
        if is_refusal {
            let _ = self.note_refusal(user);
        }
        match cache.read::<CachedStatus>().unwrap_or(None) {
            // Each write waits for the disk.
            Some(old) if old.says_the_same(&new) && self.is_within(CACHE_SECONDS / 2, &old) => new,
            Some(old) if !is_refusal && self.outlasts(&old.found, &new.found) => old,
            _ => {
                // The old record may hold keys that are withdrawn, or refuse a user who is back.
                if cache.write(&new).is_err() && !(is_refusal && self.has_cached_refusal(user)) {
                    let _ = cache.forget::<CachedStatus>();
                }
                new
            }
        }
    }

    /// A server that does not show the expiry cannot take one back.
    fn outlasts(&self, old: &EntryStatus, new: &EntryStatus) -> bool {
        new.hides_expiry && AccountStatus::of(old, self.host.now()) == AccountStatus::Expired
    }

    fn record(&self, user: &UserId, found: EntryStatus) -> CachedStatus {
        let has_offline_keys = self.settings().offline_days > 0 && !found.ssh_keys.is_empty();
        let ledger = has_offline_keys.then(|| self.ledger().ok()).flatten();
        let uid = ledger.and_then(|ledger| ledger.id_of(user.as_str()));
        CachedStatus { at: self.host.now(), asked_with: self.settings_digest(), uid, found }
    }

    /// The cached status, for when the directory gives none.
    fn without_an_answer(&self, user: &UserId, failure: NoAnswer) -> Result<StatusReport, Denial> {
        let cached = self.cache(user).read::<CachedStatus>()?;
        let is_current = cached.as_ref().is_some_and(|it| it.asked_with == self.settings_digest());
        let answer = match cached {
            None => StatusReport::new(AccountStatus::Unknown),
            Some(mut last) => {
                // A key may have been withdrawn since, so it stands in only as a password does.
                let is_outage = is_current && failure.kind == Failure::Unreachable;
                if !(is_outage && self.offline(user).is_ok_and(|it| it.covers(last.at, last.uid))) {
                    last.found.ssh_keys.clear();
                }
                StatusReport::of(last, self.host.now())
            }
        };
        Ok(StatusReport {
            failure: Some(failure.why),
            failure_kind: Some(failure.kind),
            lacks_filter_result: self.settings().access_filter.is_some() && !is_current,
            ..answer
        })
    }

    fn cached_within(&self, seconds: u64, user: &UserId) -> Option<CachedStatus> {
        let last = self.cache(user).read::<CachedStatus>().ok()??;
        (self.is_within(seconds, &last) && last.asked_with == self.settings_digest())
            .then_some(last)
    }

    fn is_within(&self, seconds: u64, last: &CachedStatus) -> bool {
        is_within(seconds, last.at, self.host.now())
    }

    /// A damaged record refuses the user in an outage.
    pub(super) fn has_cached_refusal(&self, user: &UserId) -> bool {
        match self.cache(user).read::<CachedStatus>() {
            Ok(last) => last.is_some_and(|last| self.is_refusal(&last.found)),
            Err(_) => true,
        }
    }

    fn is_refusal(&self, found: &EntryStatus) -> bool {
        AccountStatus::of(found, self.host.now()) != AccountStatus::Active
    }

    /// Whether any login on this node depends on the account status.
    pub(super) fn is_status_used(&self) -> bool {
        // No service has an empty name, so that stands for those without a table.
        let mut services = self.config.services.keys().map(String::as_str).chain([""]);
        services.any(|service| self.config.directory_check(service) != DirectoryCheck::Never)
            || self.settings().ssh_key_attribute.is_some()
    }

    fn look_for(
        &self,
        server: &str,
        attribute: &str,
        filter: Option<&LdapFilter>,
    ) -> Result<(), String> {
        let ready = self.client().route().and_then(|route| Ok((route, self.reader()?)));
        let (route, reader) = ready.map_err(|why| match why {
            Denial::DirectoryFailed(why) => why,
            other => other.to_string(),
        })?;
        let (deadline, tree) = (Instant::now() + TIMEOUT, self.tree());
        Visit { route: &route, server, deadline, heard: &Heard::default() }
            .search(&reader, |it| {
                Finder::new(&tree, it, &reader)?.sees_a_user_with(attribute, filter)
            })
            .map_err(|fault| fault.to_string())
    }

    pub(super) fn query(&self, user: &UserId) -> Result<Query, Denial> {
        let filter = self.settings().access_filter.as_deref().map(LdapFilter::parse).transpose();
        let cached = self.is_ad().then(|| self.cached_within(u64::MAX, user)).flatten();
        Ok(Query {
            was_seen: cached.is_some_and(|last| !last.found.is_from_a_bind()),
            reader: self.reader()?,
            route: self.client().route()?,
            tree: self.tree(),
            name: user.name().to_owned(),
            key_attribute: self.settings().ssh_key_attribute.clone(),
            access_filter: filter.map_err(|why| Denial::DirectoryFailed(why.into()))?,
        })
    }

    /// Changes when a name may mean another person, but not when a server moves.
    fn names_digest(&self) -> String {
        let value = |key| self.realm.section.value(key).unwrap_or("");
        let store = self.config.pve_dir.to_string_lossy();
        let values = ["base_dn", "user_attr", "domain"].map(value);
        digest([&*store, self.realm.kind.as_str()].into_iter().chain(values))
    }

    /// Changes with whatever could change the directory's answer.
    pub(super) fn settings_digest(&self) -> String {
        let (names, own) = (self.names_digest(), self.settings());
        let section = self.realm.section.settings.iter().filter(|(key, _)| *key != "comment");
        let section = section.flat_map(|(key, setting)| [key.as_str(), &setting.value]);
        let start = [&*names, own.ssh_key_attribute.as_deref().unwrap_or("")];
        digest(start.into_iter().chain(section).chain(own.access_filter.as_deref()))
    }

    pub(crate) fn is_ad(&self) -> bool {
        matches!(self.directory.kind, DirectoryKind::Ad { .. })
    }

    /// Active Directory takes no anonymous search.
    pub(crate) fn can_search(&self) -> bool {
        !self.is_ad() || self.realm.section.value("bind_dn").is_some()
    }

    pub(crate) fn check(&self, service: &str) -> DirectoryCheck {
        self.config.directory_check(service)
    }

    fn settings(&self) -> &'a RealmSettings {
        self.config.realm(&self.realm.name)
    }

    pub(super) fn client(&self) -> RealmServers<'a> {
        let Self { store, realm, directory, .. } = *self;
        RealmServers { store, realm: &realm.name, directory, timeout: self.config.login.timeout }
    }

    fn reader(&self) -> Result<Reader, Denial> {
        self.client().reader(self.realm.section.value("bind_dn"), None)
    }

    fn tree(&self) -> Tree {
        Tree::of(&self.directory.kind, &self.realm.section)
    }

    fn ledger(&self) -> Result<&Ledger, StoreError> {
        self.ledger.get_or_init(|| Ledger::read(self.store)).as_ref().map_err(Clone::clone)
    }

    pub(super) fn cache<'b>(&'b self, user: &'b UserId) -> UserCache<'b> {
        UserCache { host: self.host, user }
    }

    pub(super) fn offline<'b>(&'b self, user: &'b UserId) -> Result<Offline<'b>, StoreError> {
        let days = self.settings().offline_days;
        let ledger = (days > 0).then(|| self.ledger()).transpose()?;
        Ok(Offline { cache: self.cache(user), days, realm: self.names_digest(), ledger })
    }
}

fn digest<'a>(parts: impl Iterator<Item = &'a str>) -> String {
    let hasher = parts.fold(Sha256::new(), |all, part| all.chain_update(part).chain_update("\n"));
    HEXLOWER.encode(&hasher.finalize()[..16])
}
