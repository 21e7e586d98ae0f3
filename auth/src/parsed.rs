//! The store's files, parsed for logins. The service parses each again only when it has changed.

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

/// user.cfg as parsed for one Proxmox version. The store caches one result for each type.
struct ParsedFor<const VERSION: u8>(ParsedUserCfg);

/// The parsed user.cfg, and an error if its ACL is cut short.
type ParsedUserCfg = (Arc<IndexedUserCfg>, Result<(), Problem>);

/// The users, groups, roles and ACL entries of user.cfg.
pub fn roster(settings: &Settings, store: &Store) -> Result<Arc<IndexedUserCfg>, StoreError> {
    users(settings, store).map(|(roster, _)| roster)
}

/// As [`roster`], but an ACL that is cut short is an error.
pub(crate) fn complete_roster(
    settings: &Settings,
    store: &Store,
) -> Result<Arc<IndexedUserCfg>, StoreError> {
    let (roster, is_complete) = users(settings, store)?;
    is_complete.map(|()| roster).map_err(|problem| store.damaged(problem))
}

fn users(settings: &Settings, store: &Store) -> Result<ParsedUserCfg, StoreError> {
    let version = node::pve_version(settings);
    let parse = |text: Arc<Text>| {
        (Arc::new(IndexedUserCfg::new(UserCfg::parse(&text, version))), check_acl_is_not_cut(&text))
    };
    Ok(match version {
        PveVersion::V8 => {
            store.parsed(user_cfg::FILE, |text| ParsedFor::<8>(parse(text)))?.0.clone()
        }
        PveVersion::V9 => {
            store.parsed(user_cfg::FILE, |text| ParsedFor::<9>(parse(text)))?.0.clone()
        }
    })
}

/// The realms of domains.cfg.
pub(crate) fn domains(store: &Store) -> Result<Arc<Domains>, StoreError> {
    store.parsed(domains::FILE, |text| Domains::parse(&text))
}

/// The text of priv/shadow.cfg.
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
