//! Every setting. [`Settings`] can be built field by field, so further keys go here, beside it.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::path::PathBuf;

use super::model::Settings;
use crate::acl::{Check, Privileges};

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
