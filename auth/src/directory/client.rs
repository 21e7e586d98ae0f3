//! Gets a user's account status from the realm's directory, and keeps this node's cache up to date.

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

use super::cache::{CacheMarker, CachedStatus, EntryState, EntryStatus, UserCache, is_within};
use super::error::LdapError;
use super::offline::OfflineHash;
use super::query::{QueryFailure, TIMEOUT, UserQuery};
use super::search::{UserFinder, UserTree};
use super::servers::{RealmServers, ServerConnection};
use super::session::BindAccount;
use super::status::{AccountStatus, StatusFailure, StatusReport};
use crate::net::ResponseSeen;
use crate::{Denial, Host};

/// How long a cached account status is used without asking the directory.
const CACHE_SECONDS: u64 = 60;

/// A client for one realm's directory, with this node's cache.
///
/// A directory that is down is reported in [`StatusReport::failure`]. A method fails only if the
/// store or the node's own files cannot be read.
pub struct DirectoryClient<'a> {
    store: &'a Store,
    pub(crate) config: &'a Config,
    host: &'a Host,
    pub(super) realm: &'a Realm,
    directory: &'a Directory,
    ledger: OnceCell<Result<Ledger, StoreError>>,
}

impl<'a> DirectoryClient<'a> {
    /// The client for a realm. It is `None` if the realm has no directory, or is damaged.
    pub fn of(
        store: &'a Store,
        config: &'a Config,
        host: &'a Host,
        realm: &'a Realm,
    ) -> Option<Self> {
        let directory = realm.login.as_ref().ok()?.directory.as_ref()?;
        Some(Self { store, config, host, realm, directory, ledger: OnceCell::new() })
    }

    /// The account status, which is cached for 60 seconds. A search takes two seconds at most.
    pub fn account_status(&self, user: &UserId) -> Result<StatusReport, Denial> {
        let is_confirmed_by_bind = self.is_ad() && self.cache(user).has_marker(CacheMarker::Bound);
        Ok(StatusReport { is_confirmed_by_bind, ..self.recent_status(user, is_confirmed_by_bind)? })
    }

    fn recent_status(&self, user: &UserId, has_bound: bool) -> Result<StatusReport, Denial> {
        let cache = self.cache(user);
        if let Some(last) = self.cached_within(CACHE_SECONDS, user) {
            return Ok(StatusReport::of(last, self.host.now()));
        }
        let recent_failure = |reason: &str, kind| QueryFailure { reason: reason.into(), kind };
        let timed_out = "no answer in time, a moment ago";
        if cache.has_marker(CacheMarker::NoResponse) {
            self.fall_back_to_cache(user, recent_failure(timed_out, StatusFailure::Unreachable))
        } else if cache.has_marker(CacheMarker::PartialResponse) {
            self.fall_back_to_cache(user, recent_failure(timed_out, StatusFailure::NoEntry))
        } else if has_bound && !self.can_search() {
            self.fall_back_to_cache(
                user,
                recent_failure("the realm has no bind_dn", StatusFailure::NoEntry),
            )
        } else {
            self.refresh_account_status(user)
        }
    }

    /// As [`Self::account_status`], but it asks the directory even if the cache is fresh.
    pub fn refresh_account_status(&self, user: &UserId) -> Result<StatusReport, Denial> {
        match self.search(user)? {
            Ok((found, _)) => Ok(StatusReport::of(self.save(user, found), self.host.now())),
            Err(failure) => self.fall_back_to_cache(user, failure),
        }
    }

    /// As [`Self::refresh_account_status`], for a list of users. It caches a status only if that
    /// denies the user or replaces one that did. So a listing gives nobody offline keys.
    pub(crate) fn status_for_listing(&self, user: &UserId) -> Result<StatusReport, Denial> {
        match self.search(user)? {
            Ok((found, _)) if self.is_refusal(&found) || self.has_cached_refusal(user) => {
                Ok(StatusReport::of(self.save(user, found), self.host.now()))
            }
            Ok((found, _)) => Ok(StatusReport::of(self.record(user, found), self.host.now())),
            Err(failure) => self.fall_back_to_cache(user, failure),
        }
    }

    /// The cached status, however old. It asks no server.
    pub(crate) fn cached_status(
        &self,
        user: &UserId,
        reason: &str,
    ) -> Result<StatusReport, Denial> {
        self.fall_back_to_cache(
            user,
            QueryFailure { reason: reason.into(), kind: StatusFailure::Unreachable },
        )
    }

    /// The user's SSH keys in the directory. Without `ssh_key_attribute` no server is asked.
    pub fn ssh_keys(&self, user: &UserId) -> Result<Vec<SshKey>, Denial> {
        match self.settings().ssh_key_attribute {
            Some(_) => Ok(self.account_status(user)?.ssh_keys),
            None => Ok(Vec::new()),
        }
    }

    /// The Unix time until which the user's password works on this node while the directory is
    /// down.
    pub fn offline_until(&self, user: &UserId) -> Result<Option<u64>, Denial> {
        Ok(self.offline(user)?.ends_at()?)
    }

    /// Checks that a search on this server shows users.
    pub fn check_search(&self, server: &str) -> Result<(), LdapError> {
        self.search_for_any_user(server, self.tree().user_attribute(), None)
    }

    /// Whether this server shows any user who has the `ssh_key_attribute`.
    pub fn shows_ssh_keys(&self, server: &str) -> bool {
        let attribute = self.settings().ssh_key_attribute.as_deref();
        attribute.is_some_and(|attribute| self.search_for_any_user(server, attribute, None).is_ok())
    }

    /// Whether this server shows any user who matches the `access_filter`, or there is none.
    #[doc(hidden)]
    pub fn filter_matches_anyone(&self, server: &str) -> bool {
        let filter =
            self.settings().access_filter.as_deref().and_then(|it| LdapFilter::parse(it).ok());
        filter.is_none_or(|it| {
            self.search_for_any_user(server, self.tree().user_attribute(), Some(&it)).is_ok()
        })
    }

    pub(super) fn record_refusal(&self, user: &UserId) -> io::Result<()> {
        OfflineHash::delete(&self.cache(user))
            .and(self.cache(user).remove_markers(&[CacheMarker::Bound]))
    }

    pub(super) fn search(
        &self,
        user: &UserId,
    ) -> Result<Result<(EntryStatus, String), QueryFailure>, Denial> {
        let (cache, began) = (self.cache(user), Instant::now());
        let result = match self.query(user) {
            Ok(query) => query.run(),
            Err(LdapError::Store(error)) => return Err(error.into()),
            Err(error) => {
                Err(QueryFailure { reason: error.to_string(), kind: StatusFailure::NoEntry })
            }
        };
        // A full disk must deny nobody, so errors of the cache are ignored.
        let _ = cache.remove_markers(&[CacheMarker::NoResponse, CacheMarker::PartialResponse]);
        // A login by key checks the status three times, and should wait for a slow server only
        // once.
        if let Some(failure) = result.as_ref().err().filter(|_| began.elapsed() > TIMEOUT / 3) {
            let is_silent = failure.kind == StatusFailure::Unreachable;
            let _ = cache.set_marker(if is_silent {
                CacheMarker::NoResponse
            } else {
                CacheMarker::PartialResponse
            });
        }
        Ok(result)
    }

    /// Caches the result of a search, and returns the record that now applies.
    pub(super) fn save(&self, user: &UserId, found: EntryStatus) -> CachedStatus {
        let (cache, new) = (self.cache(user), self.record(user, found));
        if !self.is_status_used() {
            if new.found.standing == EntryState::Gone {
                let _ = self.record_refusal(user);
            }
            return new;
        }
        let is_refusal = self.is_refusal(&new.found);
        if is_refusal {
            let _ = self.record_refusal(user);
        }
        match cache.read::<CachedStatus>().unwrap_or(None) {
            // Each write waits for the disk, so an unchanged record is seldom rewritten.
            Some(old) if old.has_same_content(&new) && self.is_within(CACHE_SECONDS / 2, &old) => {
                new
            }
            Some(old) if !is_refusal && self.keeps_expiry(&old.found, &new.found) => old,
            _ => {
                // The old record may hold keys that are withdrawn, or refuse a user who is back.
                if cache.write(&new).is_err() && !(is_refusal && self.has_cached_refusal(user)) {
                    let _ = cache.remove::<CachedStatus>();
                }
                new
            }
        }
    }

    /// Whether a cached expiry stays, because the new result is from a server that hides expiries.
    fn keeps_expiry(&self, old: &EntryStatus, new: &EntryStatus) -> bool {
        new.hides_expiry && AccountStatus::of(old, self.host.now()) == AccountStatus::Expired
    }

    fn record(&self, user: &UserId, found: EntryStatus) -> CachedStatus {
        let has_offline_keys = self.settings().offline_days > 0 && !found.ssh_keys.is_empty();
        let ledger = has_offline_keys.then(|| self.ledger().ok()).flatten();
        let uid = ledger.and_then(|ledger| ledger.id_of(user.as_str()));
        CachedStatus { at: self.host.now(), asked_with: self.settings_digest(), uid, found }
    }

    /// The cached status, for when the directory gives none.
    fn fall_back_to_cache(
        &self,
        user: &UserId,
        failure: QueryFailure,
    ) -> Result<StatusReport, Denial> {
        let cached = self.cache(user).read::<CachedStatus>()?;
        let is_current = cached.as_ref().is_some_and(|it| it.asked_with == self.settings_digest());
        let answer = match cached {
            None => StatusReport::new(AccountStatus::Unknown),
            Some(mut last) => {
                // A key may have been withdrawn since. So cached keys follow the rules of the
                // offline password: only in an outage, and only for `offline_days`.
                let is_outage = is_current && failure.kind == StatusFailure::Unreachable;
                if !(is_outage && self.offline(user).is_ok_and(|it| it.covers(last.at, last.uid))) {
                    last.found.ssh_keys.clear();
                }
                StatusReport::of(last, self.host.now())
            }
        };
        Ok(StatusReport {
            failure: Some(failure.reason),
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

    /// Whether the cache denies the user. A damaged record does, during an outage.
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

    fn search_for_any_user(
        &self,
        server: &str,
        attribute: &str,
        filter: Option<&LdapFilter>,
    ) -> Result<(), LdapError> {
        let (transport, bind_account) = (self.servers().transport()?, self.bind_account()?);
        let (deadline, tree) = (Instant::now() + TIMEOUT, self.tree());
        ServerConnection {
            transport: &transport,
            server,
            deadline,
            response_seen: &ResponseSeen::default(),
        }
        .search(&bind_account, |it| {
            UserFinder::new(&tree, it, &bind_account)?.sees_a_user_with(attribute, filter)
        })
    }

    pub(super) fn query(&self, user: &UserId) -> Result<UserQuery, LdapError> {
        let filter = self.settings().access_filter.as_deref().map(LdapFilter::parse).transpose();
        let cached = self.is_ad().then(|| self.cached_within(u64::MAX, user)).flatten();
        Ok(UserQuery {
            was_seen: cached.is_some_and(|last| !last.found.is_from_a_bind()),
            bind_account: self.bind_account()?,
            transport: self.servers().transport()?,
            tree: self.tree(),
            name: user.name().to_owned(),
            key_attribute: self.settings().ssh_key_attribute.clone(),
            access_filter: filter.map_err(|reason| LdapError::InvalidFilter(reason.into()))?,
        })
    }

    /// A digest of the settings that determine which entry a name means. The servers' addresses are
    /// not among them.
    fn names_digest(&self) -> String {
        let value = |key| self.realm.section.value(key).unwrap_or("");
        let store = self.config.pve_dir.to_string_lossy();
        let values = ["base_dn", "user_attr", "domain"].map(value);
        digest([&*store, self.realm.kind.as_str()].into_iter().chain(values))
    }

    /// A digest of every setting that could change the result of a search.
    pub(super) fn settings_digest(&self) -> String {
        let (names, own) = (self.names_digest(), self.settings());
        let section = self.realm.section.settings.iter().filter(|(key, _)| *key != "comment");
        let section = section.flat_map(|(key, setting)| [key.as_str(), &setting.value]);
        let start = [&*names, own.ssh_key_attribute.as_deref().unwrap_or("")];
        digest(start.into_iter().chain(section).chain(own.access_filter.as_deref()))
    }

    /// Whether the realm is of type Active Directory.
    pub(crate) fn is_ad(&self) -> bool {
        matches!(self.directory.kind, DirectoryKind::Ad { .. })
    }

    /// Whether searches are possible. Active Directory allows no anonymous search.
    pub(crate) fn can_search(&self) -> bool {
        !self.is_ad() || self.realm.section.value("bind_dn").is_some()
    }

    fn settings(&self) -> &'a RealmSettings {
        self.config.realm(&self.realm.name)
    }

    pub(super) fn servers(&self) -> RealmServers<'a> {
        let Self { store, realm, directory, .. } = *self;
        RealmServers { store, realm: &realm.name, directory, timeout: self.config.login.timeout }
    }

    fn bind_account(&self) -> Result<BindAccount, LdapError> {
        self.servers().bind_account(self.realm.section.value("bind_dn"), None)
    }

    fn tree(&self) -> UserTree {
        UserTree::of(&self.directory.kind, &self.realm.section)
    }

    fn ledger(&self) -> Result<&Ledger, StoreError> {
        self.ledger.get_or_init(|| Ledger::read(self.store)).as_ref().map_err(Clone::clone)
    }

    pub(super) fn cache<'b>(&'b self, user: &'b UserId) -> UserCache<'b> {
        UserCache { host: self.host, user }
    }

    pub(super) fn offline<'b>(&'b self, user: &'b UserId) -> Result<OfflineHash<'b>, StoreError> {
        let days = self.settings().offline_days;
        let ledger = (days > 0).then(|| self.ledger()).transpose()?;
        Ok(OfflineHash { cache: self.cache(user), days, realm: self.names_digest(), ledger })
    }
}

fn digest<'a>(parts: impl Iterator<Item = &'a str>) -> String {
    let hasher = parts.fold(Sha256::new(), |all, part| all.chain_update(part).chain_update("\n"));
    HEXLOWER.encode(&hasher.finalize()[..16])
}
