//! The settings as types, with their defaults. pveauth.toml(5) describes each key.

use std::collections::BTreeMap;
use std::ops::{Deref, RangeInclusive};
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use crate::acl::{Check, Privileges, PveVersion};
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

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    pub settings: Settings,
    pub end_sessions: bool,
    pub sudo_require: Check,
    pub(super) admission: Admission,
    /// By service, as [`Settings::services`].
    pub(super) admissions: BTreeMap<String, Admission>,
    pub(super) realms: BTreeMap<String, RealmSettings>,
}

/// The keys of `[login]` that bear on the account phase alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Admission {
    pub directory_check: DirectoryCheck,
    pub cluster_log: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DirectoryCheck {
    IfReachable,
    Required,
    Never,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RealmSettings {
    pub ssh_key_attribute: Option<String>,
    /// An LDAP search filter that a user's entry must match.
    pub access_filter: Option<String>,
    /// 0 is off.
    pub offline_days: u32,
    pub device_login: bool,
    pub client_id: Option<String>,
    pub client_secret_file: Option<PathBuf>,
}

pub(super) static PLAIN_REALM: RealmSettings = RealmSettings {
    ssh_key_attribute: None,
    access_filter: None,
    offline_days: 0,
    device_login: false,
    client_id: None,
    client_secret_file: None,
};

impl Default for Config {
    fn default() -> Self {
        Self {
            settings: Settings::default(),
            end_sessions: false,
            sudo_require: node_administration(),
            admission: Admission {
                directory_check: DirectoryCheck::IfReachable,
                cluster_log: true,
            },
            admissions: BTreeMap::new(),
            realms: BTreeMap::new(),
        }
    }
}

fn node_administration() -> Check {
    let mut check = Check::node_console();
    if let Check::Perm { privileges, .. } = &mut check {
        for more in ["Sys.Modify", "Permissions.Modify"].into_iter().filter_map(Privileges::named) {
            *privileges |= more;
        }
    }
    check
}

impl Deref for Config {
    type Target = Settings;

    fn deref(&self) -> &Settings {
        &self.settings
    }
}

impl Config {
    pub fn directory_check(&self, service: &str) -> DirectoryCheck {
        self.admission_for(service).directory_check
    }

    pub fn cluster_log(&self, service: &str) -> bool {
        self.admission_for(service).cluster_log
    }

    /// The defaults, for a realm without a table.
    pub fn realm(&self, name: &str) -> &RealmSettings {
        self.realms.get(name).unwrap_or(&PLAIN_REALM)
    }

    /// The realms that have a table.
    pub fn realms(&self) -> impl Iterator<Item = (&str, &RealmSettings)> {
        self.realms.iter().map(|(name, realm)| (name.as_str(), realm))
    }

    pub(super) fn admission_for(&self, service: &str) -> Admission {
        *self.admissions.get(&service.to_ascii_lowercase()).unwrap_or(&self.admission)
    }
}
