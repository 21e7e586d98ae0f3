//! The store, the accounts and the rules of a login.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use crate::acl::{Check, PveVersion};
use crate::names::UserId;

/// The UIDs and GIDs that may be assigned: above the system's accounts, and below `(uid_t) -1`.
pub const ASSIGNABLE: RangeInclusive<u32> = 1000..=u32::MAX - 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub pve_dir: PathBuf,
    /// See [`crate::node::name`].
    pub node: Option<String>,
    /// See [`crate::node::pve_version`].
    pub pve_version: Option<PveVersion>,
    pub accounts: AccountSettings,
    pub login: LoginSettings,
    /// With `login`'s value for each key that a service does not set.
    pub services: BTreeMap<String, LoginSettings>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AccountSettings {
    /// `None` is every realm but `pam`.
    pub realms: Option<Vec<String>>,
    pub id_range: RangeInclusive<u32>,
    pub home: String,
    pub shell: String,
    pub group_prefix: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LoginSettings {
    pub require: Check,
    pub second_factor: SecondFactor,
    pub combined: bool,
    pub totp_without_quorum: bool,
    pub timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SecondFactor {
    IfEnrolled,
    Required,
    Never,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            pve_dir: "/etc/pve".into(),
            node: None,
            pve_version: None,
            accounts: AccountSettings {
                realms: None,
                id_range: 2_000_200_000..=2_147_352_575,
                home: "/home/{user}".into(),
                shell: "/bin/bash".into(),
                group_prefix: "pve-".into(),
            },
            login: LoginSettings {
                require: Check::node_console(),
                second_factor: SecondFactor::IfEnrolled,
                combined: false,
                totp_without_quorum: true,
                timeout: Duration::from_secs(10),
            },
            services: BTreeMap::new(),
        }
    }
}

impl Settings {
    /// The policy for one PAM service. libpam lower-cases service names, so case does not count.
    pub fn login_for(&self, service: &str) -> &LoginSettings {
        self.services.get(&service.to_ascii_lowercase()).unwrap_or(&self.login)
    }
}

impl AccountSettings {
    pub fn home_of(&self, user: &UserId) -> String {
        let mut parts = self.home.split('{');
        let mut home = String::with_capacity(self.home.len() + user.as_str().len());
        home.extend(parts.next());
        for part in parts {
            home.extend(match part.split_once('}') {
                Some(("user", rest)) => [user.as_str(), rest],
                Some(("name", rest)) => [user.name(), rest],
                Some(("realm", rest)) => [user.realm(), rest],
                _ => ["{", part],
            });
        }
        home
    }
}
