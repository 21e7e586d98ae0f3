//! The store's files as logins use them. The service parses each only when it has changed.

use std::sync::Arc;

use pveauth_common::acl::{IndexedUserCfg, PveVersion};
use pveauth_common::domains::{self, Domains};
use pveauth_common::internal::check_acl_is_not_cut;
use pveauth_common::problem::Problem;
use pveauth_common::settings::{Config, Layers, Settings};
use pveauth_common::store::{Store, StoreError};
use pveauth_common::text::Text;
use pveauth_common::tfa::internal::CachedTfaCfg;
use pveauth_common::user_cfg::{self, UserCfg};
use pveauth_common::{node, shadow};

/// The settings in force: the node's, over the cluster's.
pub fn config(node: Layers, store: &Store) -> Result<Config, StoreError> {
    node.config_with_cluster(store)
}

/// A type for each version, since the store keeps one result for each type.
struct RosterOf<const VERSION: u8>(Users);

/// With whether the ACL is whole.
type Users = (Arc<IndexedUserCfg>, Result<(), Problem>);

/// The users, groups, roles and ACL entries of user.cfg.
pub fn roster(settings: &Settings, store: &Store) -> Result<Arc<IndexedUserCfg>, StoreError> {
    users(settings, store).map(|(roster, _)| roster)
}

/// As [`roster`], but an ACL that is cut short is an error.
pub(crate) fn whole_roster(
    settings: &Settings,
    store: &Store,
) -> Result<Arc<IndexedUserCfg>, StoreError> {
    let (roster, is_whole) = users(settings, store)?;
    is_whole.map(|()| roster).map_err(|cut| store.damaged(cut))
}

fn users(settings: &Settings, store: &Store) -> Result<Users, StoreError> {
    let version = node::pve_version(settings);
    let parse = |text: Arc<Text>| {
        (Arc::new(IndexedUserCfg::new(UserCfg::parse(&text, version))), check_acl_is_not_cut(&text))
    };
    Ok(match version {
        PveVersion::V8 => {
            store.parsed(user_cfg::FILE, |text| RosterOf::<8>(parse(text)))?.0.clone()
        }
        PveVersion::V9 => {
            store.parsed(user_cfg::FILE, |text| RosterOf::<9>(parse(text)))?.0.clone()
        }
    })
}

pub(crate) fn domains(store: &Store) -> Result<Arc<Domains>, StoreError> {
    store.parsed(domains::FILE, |text| Domains::parse(&text))
}

pub(crate) fn shadow(store: &Store) -> Result<Arc<Text>, StoreError> {
    store.parsed(shadow::FILE, |text| text).map(Arc::unwrap_or_clone)
}

/// Parses what has changed, so that no login has to.
pub fn prepare(settings: &Settings, store: &Store) -> Result<(), StoreError> {
    roster(settings, store)?;
    domains(store)?;
    shadow(store)?;
    CachedTfaCfg::read(store).map(drop)
}
