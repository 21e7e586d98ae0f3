//! The settings as types, with their defaults. pveauth.toml(5) describes each key.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Deref, RangeInclusive};
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use crate::acl::{Check, Privileges, PveVersion};
use crate::names::UserId;

/// The UIDs and GIDs that may be assigned: above the system's accounts, and below `(uid_t) -1`.
pub const ASSIGNABLE: RangeInclusive<u32> = 1000..=u32::MAX - 1;

/// The settings that version 0.1 had. [`Config`] holds these and all later ones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The store's directory.
    pub pve_dir: PathBuf,
    /// The node's name, if it is set. See [`crate::node::name`].
    pub node: Option<String>,
    /// The version of Proxmox VE, if it is set. See [`crate::node::pve_version`].
    pub pve_version: Option<PveVersion>,
    /// The table `[accounts]`.
    pub accounts: AccountSettings,
    /// The table `[login]`.
    pub login: LoginSettings,
    /// The tables `[login.service.NAME]`, with the value from `[login]` for each key that a service
    /// does not set.
    pub services: BTreeMap<String, LoginSettings>,
}

/// The table `[accounts]`: which users become Linux accounts, and what their entries say.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AccountSettings {
    /// The realms to export. `None` is every realm but `pam`.
    pub realms: Option<Vec<String>>,
    /// The range from which new UIDs and GIDs are taken.
    pub id_range: RangeInclusive<u32>,
    /// The template for home directories, with `{user}`, `{name}` or `{realm}`.
    pub home: String,
    /// The login shell.
    pub shell: String,
    /// The prefix of each exported group's name.
    pub group_prefix: String,
}

/// The login policy, of `[login]` or of one PAM service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LoginSettings {
    /// The permission check that a user must pass.
    pub require: Check,
    /// When a second factor is asked for.
    pub second_factor: SecondFactor,
    /// Whether the password and the code are typed at one prompt.
    pub combined: bool,
    /// Whether TOTP codes are accepted on a node without quorum.
    pub totp_without_quorum: bool,
    /// The longest wait for the store or for a server.
    pub timeout: Duration,
}

/// The setting `second_factor`: when two-factor authentication (2FA, MFA) applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SecondFactor {
    /// A user who has a second factor must use it.
    IfEnrolled,
    /// A user without a second factor is denied.
    Required,
    /// No second factor is asked for.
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
    /// The policy for one PAM service. The name is case-insensitive, as it is in libpam.
    pub fn login_for(&self, service: &str) -> &LoginSettings {
        self.services.get(&service.to_ascii_lowercase()).unwrap_or(&self.login)
    }
}

impl AccountSettings {
    /// A user's home directory.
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

/// All settings. Callers can build a [`Settings`] field by field, so it cannot grow, and new keys
/// go here.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The settings that version 0.1 had.
    pub settings: Settings,
    /// The key `accounts.end_sessions`: whether the sessions of a user who loses access are ended.
    pub end_sessions: bool,
    /// The key `sudo.require`: the permission check for sudo.
    pub sudo_require: Check,
    /// The table `[ssh]`.
    pub ssh: SshSettings,
    /// The table `[api]`.
    pub api: ApiSettings,
    pub(super) account_phase: AccountPhaseSettings,
    /// The same keys for each PAM service, as in [`Settings::services`].
    pub(super) account_phases: BTreeMap<String, AccountPhaseSettings>,
    pub(super) realms: BTreeMap<String, RealmSettings>,
}

/// The keys of `[login]` that are newer than [`LoginSettings`], which cannot grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct AccountPhaseSettings {
    pub directory_check: DirectoryCheck,
    pub cluster_log: bool,
    pub store_down: StoreDown,
}

/// The setting `store_down`: who may log in while pmxcfs is stopped, dead or frozen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StoreDown {
    /// No Proxmox user.
    Deny,
    /// The users who pass `sudo.require`, by the last state that this node had.
    Admins,
}

/// The table `[ssh]`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SshSettings {
    /// How Proxmox users may log in over SSH.
    pub methods: BTreeSet<SshMethod>,
    /// The Proxmox groups whose members may always use a key alone.
    pub key_only_groups: Vec<String>,
    /// Whether users may manage their own cluster keys.
    pub self_service: bool,
}

/// One entry of the setting `ssh.methods`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum SshMethod {
    /// The password or an OpenID approval, then the second factor as `login.second_factor` says.
    Password,
    /// A key alone.
    Key,
    /// A key, then a second factor.
    KeyAndCode,
    /// A key, then all that [`Self::Password`] asks.
    KeyAndPassword,
}

impl SshMethod {
    pub(super) const ALL: [Self; 4] =
        [Self::Password, Self::Key, Self::KeyAndCode, Self::KeyAndPassword];

    /// The name in the settings.
    pub fn name(self) -> &'static str {
        match self {
            Self::Password => "password",
            Self::Key => "key",
            Self::KeyAndCode => "key+code",
            Self::KeyAndPassword => "key+password",
        }
    }
}

/// The table `[api]`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ApiSettings {
    /// Whether users may call the Proxmox API as themselves.
    pub enabled: bool,
    /// When a second factor is asked for before a call.
    pub second_factor: SecondFactor,
}

/// The setting `directory_check`: whether the account status is checked in LDAP or AD.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DirectoryCheck {
    /// The status is checked, but a directory that cannot be reached does not deny the login by
    /// itself.
    IfReachable,
    /// The status is checked, and a directory that cannot be reached denies the login.
    Required,
    /// The directory is not asked.
    Never,
}

/// The table `[realm.NAME]`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RealmSettings {
    /// The LDAP attribute that holds a user's SSH keys.
    pub ssh_key_attribute: Option<String>,
    /// An LDAP search filter that a user's entry must match.
    pub access_filter: Option<String>,
    /// The number of days for which a cached password is accepted while the directory is
    /// unreachable. 0 turns this off.
    pub offline_days: u32,
    /// Whether OpenID users may log in by the device authorization grant.
    pub device_login: bool,
    /// The OpenID client ID to use in place of the realm's.
    pub client_id: Option<String>,
    /// The file with that client's secret.
    pub client_secret_file: Option<PathBuf>,
}

pub(super) static DEFAULT_REALM: RealmSettings = RealmSettings {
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
            ssh: SshSettings {
                methods: [SshMethod::Password, SshMethod::Key].into(),
                key_only_groups: Vec::new(),
                self_service: false,
            },
            api: ApiSettings { enabled: false, second_factor: SecondFactor::IfEnrolled },
            account_phase: AccountPhaseSettings {
                directory_check: DirectoryCheck::IfReachable,
                cluster_log: true,
                store_down: StoreDown::Deny,
            },
            account_phases: BTreeMap::new(),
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
    /// The value of `directory_check` for a PAM service.
    pub fn directory_check(&self, service: &str) -> DirectoryCheck {
        self.account_phase_for(service).directory_check
    }

    /// Whether the logins of a PAM service go to the cluster log.
    pub fn cluster_log(&self, service: &str) -> bool {
        self.account_phase_for(service).cluster_log
    }

    /// The value of `store_down` for a PAM service.
    pub fn store_down(&self, service: &str) -> StoreDown {
        self.account_phase_for(service).store_down
    }

    /// A realm's settings, which are the defaults if it has no table.
    pub fn realm(&self, name: &str) -> &RealmSettings {
        self.realms.get(name).unwrap_or(&DEFAULT_REALM)
    }

    /// The realms that have a table.
    pub fn realms(&self) -> impl Iterator<Item = (&str, &RealmSettings)> {
        self.realms.iter().map(|(name, realm)| (name.as_str(), realm))
    }

    pub(super) fn account_phase_for(&self, service: &str) -> AccountPhaseSettings {
        *self.account_phases.get(&service.to_ascii_lowercase()).unwrap_or(&self.account_phase)
    }
}
