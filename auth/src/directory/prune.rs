//! Deletes what a node's cache no longer needs.

use std::collections::HashMap;

use pveauth_common::domains::{Realm, RealmKind};
use pveauth_common::internal::CompleteStore;
use pveauth_common::names::UserId;
use pveauth_common::settings::Config;
use pveauth_common::store::{Store, StoreError};

use super::cache::{CacheMarker, CachedStatus, UserCache};
use super::client::DirectoryClient;
use super::offline::OfflineHash;
use crate::{Denial, Host};

/// Deletes the offline hashes and cached statuses of deleted users and of realms whose setting is
/// off, and hashes that have run out. Call it when users or settings change.
///
/// It asks no server, goes on after an error, and deletes nothing while user.cfg is incomplete.
pub fn prune(host: &Host, config: &Config, store: &Store) -> Result<(), Denial> {
    let users = UserCache::users(host)?;
    if users.is_empty() {
        return Ok(());
    }
    let complete = match CompleteStore::read(config, store) {
        Err(StoreError::Damaged(_)) => return Ok(()),
        other => other?,
    };
    let realms = complete.domains().into_iter().flat_map(|domains| domains.realms.values());
    let clients: HashMap<&str, DirectoryClient<'_>> = realms
        .filter_map(|it| Some((it.name.as_str(), DirectoryClient::of(store, config, host, it)?)))
        .collect();
    let mut result = Ok(());
    for user in &users {
        if is_deleted(&complete, user) {
            result = result.and(delete_all(&UserCache { host, user }));
        } else if let Some(client) = clients.get(user.realm()) {
            result = result.and(delete_unused(client, user));
        }
    }
    result
}

/// Whether the user or the realm is deleted, or the realm is no longer LDAP or Active Directory.
fn is_deleted(complete: &CompleteStore, user: &UserId) -> bool {
    let is_directory = |realm: &Realm| matches!(realm.kind, RealmKind::Ldap | RealmKind::Ad);
    complete.users().is_deleted(user)
        || complete.domains().is_ok_and(|it| !it.find(user.realm()).is_some_and(is_directory))
}

fn delete_all(cache: &UserCache<'_>) -> Result<(), Denial> {
    OfflineHash::delete(cache)?;
    cache.remove::<CachedStatus>()?;
    Ok(cache.remove_markers(&[
        CacheMarker::Bound,
        CacheMarker::NoResponse,
        CacheMarker::PartialResponse,
    ])?)
}

fn delete_unused(client: &DirectoryClient<'_>, user: &UserId) -> Result<(), Denial> {
    if !client.is_status_used() {
        client.cache(user).remove::<CachedStatus>()?;
    }
    let offline = client.offline(user)?;
    match offline.ends_at() {
        Ok(Some(_)) => Ok(()),
        Ok(None) | Err(_) => Ok(offline.remove()?),
    }
}
