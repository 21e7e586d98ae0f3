//! Decides whether a name that is no local account's is ours to judge.

use std::time::Duration;

use pveauth_common::accounts::exported_realms;
use pveauth_common::domains::{self, Domains};
use pveauth_common::index::{Damaged, MappedIndex, Unavailable};
use pveauth_common::names::same_in_any_case;
use pveauth_common::settings::Settings;
use pveauth_common::store::{Store, StoreError};
use pveauth_common::user_cfg;

use crate::Host;

/// How long another module's user may be kept waiting, only to rule out a realm that is newer than the index.
const BRIEF_LOOK: Duration = Duration::from_secs(1);

pub(crate) enum Whose {
    /// `indexed_as` is the account that NSS takes the name for.
    Ours {
        indexed_as: Option<String>,
    },
    Foreign,
}

enum Indexed {
    User(String),
    Realm,
    Neither,
}

/// With `are_broken`, the settings are only the defaults, which export every realm.
pub(crate) fn whose(typed: &str, settings: &Settings, are_broken: bool, host: &Host) -> Whose {
    let Some((_, realm)) = typed.rsplit_once('@') else { return Whose::Foreign };
    let listed = settings.accounts.realms.as_deref();
    let is_ours = match ask_index(typed, realm, host) {
        Ok(Indexed::User(name)) => return Whose::Ours { indexed_as: Some(name) },
        _ if realm == "pam"
            || listed
                .is_some_and(|listed| !listed.iter().any(|name| same_in_any_case(name, realm))) =>
        {
            false
        }
        _ if listed.map_or(realm == "pve", |listed| listed.iter().any(|name| name == realm)) => {
            true
        }
        Ok(Indexed::Realm) => true,
        Ok(Indexed::Neither) => {
            !are_broken && ask_store(typed, realm, settings, Some(BRIEF_LOOK)).unwrap_or(false)
        }
        // Without an index NSS knows none of our users, so none of them can get in by another module.
        Err(Unavailable::Missing) => ask_store(typed, realm, settings, None).unwrap_or(false),
        Err(Unavailable::Unusable) => ask_store(typed, realm, settings, None).unwrap_or(true),
    };
    if is_ours { Whose::Ours { indexed_as: None } } else { Whose::Foreign }
}

fn ask_index(typed: &str, realm: &str, host: &Host) -> Result<Indexed, Unavailable> {
    let mapped = MappedIndex::open(&host.index)?;
    if let Some(record) =
        mapped.index().by_name(typed.as_bytes()).map_err(|Damaged| Unavailable::Unusable)?
    {
        return Ok(Indexed::User(String::from_utf8_lossy(record.name).into_owned()));
    }
    let mut realms = mapped
        .index()
        .realms()
        .map(|(name, case_sensitive)| (String::from_utf8_lossy(name), case_sensitive));
    Ok(if realms.any(|(name, case_sensitive)| is_realm(&name, case_sensitive, realm)) {
        Indexed::Realm
    } else {
        Indexed::Neither
    })
}

/// With `briefly`, only the realms count. Without, so does a user whose realm domains.cfg has lost.
fn ask_store(
    typed: &str,
    realm: &str,
    settings: &Settings,
    briefly: Option<Duration>,
) -> Result<bool, StoreError> {
    let store = Store::open(
        &settings.pve_dir,
        briefly.unwrap_or(Duration::MAX).min(settings.login.timeout),
    )?;
    let realms = store
        .text(domains::FILE)
        .map(|text| exported_realms(&settings.accounts, &Domains::parse(&text)));
    if realms
        .iter()
        .flatten()
        .any(|exported| is_realm(&exported.name, exported.case_sensitive, realm))
    {
        return Ok(true);
    }
    if briefly.is_none()
        && !user_cfg::users_in_any_case(&store.text(user_cfg::FILE)?, typed).is_empty()
    {
        return Ok(true);
    }
    realms.map(|_| false)
}

fn is_realm(name: &str, case_sensitive: bool, typed: &str) -> bool {
    name == typed || (!case_sensitive && same_in_any_case(name, typed))
}
