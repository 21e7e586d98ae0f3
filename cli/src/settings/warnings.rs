//! Settings that are valid, and probably do not do what was meant. Releases have accepted them,
//! so they stay valid: `settings set` warns of them, and `doctor` reports them.

use std::collections::HashMap;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use pveauth_auth::PROXMOX_SERVICE;
use pveauth_common::accounts::check_user;
use pveauth_common::domains::RealmKind::{Ad, Ldap, OpenId};
use pveauth_common::domains::{self, Domains};
use pveauth_common::internal::Lookalike;
use pveauth_common::node;
use pveauth_common::problem::quoted;
use pveauth_common::settings::{Config, Layer, Layers, Setting};
use pveauth_common::store::Store;
use pveauth_common::text::closest;
use pveauth_common::user_cfg::{self, UserCfg};
use serde_json::Value;

use super::key::{self, Key};
use crate::output::shell_word;
use crate::{names, secret_files};

/// The PAM services that a node usually has, or gets with a package.
const USUAL_SERVICES: [&str; 9] =
    ["sshd", "login", "su", "su-l", "sudo", "sudo-i", "runuser", "runuser-l", "passwd"];

/// What people call a service, and PAM's name for it.
const NICKNAMES: [(&str, &str); 9] = [
    ("ssh", "sshd"),
    ("openssh", "sshd"),
    ("ssh.service", "sshd"),
    ("sshd.service", "sshd"),
    ("sftp", "sshd"),
    ("scp", "sshd"),
    ("console", "login"),
    ("getty", "login"),
    ("sudoedit", "sudo"),
];

/// How SSSD, Samba, sshd and shells write the parts of a home, longest first, and how we do.
const FOREIGN_PLACEHOLDERS: [(&str, &str); 13] = [
    ("${user}", "{user}"),
    ("$LOGNAME", "{user}"),
    ("$USERNAME", "{user}"),
    ("$USER", "{user}"),
    ("$user", "{user}"),
    ("%u@%d", "{user}"),
    ("%U@%D", "{user}"),
    ("%u", "{user}"),
    ("%U", "{user}"),
    ("%f", "{user}"),
    ("%d", "{realm}"),
    ("%D", "{realm}"),
    ("<user>", "{user}"),
];

/// The usual ways to say that an account has no home.
const NO_HOME: [&str; 3] = ["/nonexistent", "/dev/null", "/var/empty"];

/// What is probably wrong with one setting.
pub struct Warning {
    pub what: String,
    pub fix: SettingFix,
    /// False if the setting may be meant as it is.
    pub is_certain: bool,
}

/// What to do about a [`Warning`].
pub enum SettingFix {
    Remove,
    ChangeValue(String),
    ChangeKey(Key),
    /// Something that is not done with one `settings` command.
    Other(String),
}

impl Warning {
    fn certain(what: String, fix: SettingFix) -> Self {
        Self { what, fix, is_certain: true }
    }

    fn possible(what: String, fix: SettingFix) -> Self {
        Self { what, fix, is_certain: false }
    }
}

impl SettingFix {
    /// The fix for a setting in the cluster's file, which is changed with commands.
    pub fn in_the_cluster(&self, setting: &Setting) -> String {
        let word = |key: &Key| shell_word(&key::shown(key)).into_owned();
        let set =
            |key, value: &str| format!("pveauth settings set {} {}", word(key), shell_word(value));
        let unset = format!("pveauth settings unset {}", word(&setting.key));
        match self {
            Self::Remove => format!("run: {unset}"),
            Self::ChangeValue(value) => format!("run: {}", set(&setting.key, value)),
            Self::ChangeKey(key) => {
                format!("run: {} && {unset}", set(key, &setting.value.to_string()))
            }
            Self::Other(fix) => fix.clone(),
        }
    }

    /// The fix for a setting in a node's file, which is changed with an editor.
    pub fn on_the_node(&self) -> String {
        match self {
            Self::Remove => "correct that line, or remove it".into(),
            Self::ChangeValue(value) => format!("write {} there", Value::from(value.as_str())),
            Self::ChangeKey(key) => {
                format!("put that line below [{}]", key::shown(&key[..key.len() - 1]))
            }
            Self::Other(fix) => fix.clone(),
        }
    }
}

/// Checks settings against the cluster's files and this node's.
pub struct SettingsChecker<'a> {
    layers: &'a Layers,
    store: &'a Store,
    /// `None` if domains.cfg cannot be read, which other checks report.
    domains: Option<Domains>,
}

impl<'a> SettingsChecker<'a> {
    /// A checker for these settings, which must be valid.
    pub fn new(layers: &'a Layers, store: &'a Store) -> Self {
        let domains = store.text(domains::FILE).ok().map(|text| Domains::parse(&text));
        Self { layers, store, domains }
    }

    /// The warning about one setting of `layer`, if it deserves one.
    pub fn review(&self, layer: &Layer, setting: &Setting) -> Option<Warning> {
        let key: Vec<&str> = setting.key.iter().map(String::as_str).collect();
        // A value that this node overrides says nothing about this node's files.
        let is_in_force =
            std::ptr::eq(layer, &self.layers.node) || self.layers.node.find(&key).is_none();
        let text = setting.value.as_str();
        let about_the_key = match key[..] {
            ["login", "service", service, name] => {
                service_key(layer, service, name, &setting.value)
            }
            ["realm", realm, name] => self.realm_key(realm, name),
            _ => None,
        };
        about_the_key.or_else(|| match key[..] {
            [.., "require"] => check_paths(&setting.value),
            ["accounts", "realms"] => no_realms(&setting.value),
            ["accounts", "home"] => stray_characters(text?)
                .or_else(|| home(text?))
                .or_else(|| is_in_force.then(|| self.shared_home()).flatten()),
            ["accounts", "shell"] => {
                stray_characters(text?).or_else(|| is_in_force.then(|| shell(text?)).flatten())
            }
            ["realm", _, "client_id"] => stray_characters(text?),
            ["realm", _, "client_secret_file"] if is_in_force => {
                stray_characters(text?).or_else(|| {
                    let problem = secret_files::check_client_secret(Path::new(text?), self.store)?;
                    let what = format!("{}: {}", problem.file, problem.what);
                    Some(Warning::certain(what, SettingFix::Other(problem.fix())))
                })
            }
            _ => None,
        })
    }

    /// Warns of a key for a realm that does not exist, or that has another type.
    fn realm_key(&self, realm: &str, key: &str) -> Option<Warning> {
        let is_for_openid = matches!(key, "device_login" | "client_id" | "client_secret_file");
        let why = match (self.domains.as_ref()?.find(realm).map(|realm| realm.kind), is_for_openid)
        {
            (Some(Ldap | Ad), false) | (Some(OpenId), true) => return None,
            (Some(kind), _) => format!("{realm} has type {}", kind.as_str()),
            (None, _) => format!("there is no realm {realm}"),
        };
        Some(Warning::certain(format!("{key} has no effect, since {why}"), SettingFix::Remove))
    }

    /// With `{name}` alone, users of one name in two realms get one home, as may a local account.
    fn shared_home(&self) -> Option<Warning> {
        let config: Config = self.layers.config().ok()?;
        let (accounts, domains) = (&config.accounts, self.domains.as_ref()?);
        if accounts.home.contains("{user}")
            || accounts.home.contains("{realm}")
            || !accounts.home.contains("{name}")
        {
            return None;
        }
        let cfg =
            UserCfg::parse(&self.store.text(user_cfg::FILE).ok()?, node::pve_version(&config));
        let passwd = std::fs::read_to_string("/etc/passwd").unwrap_or_default();
        let local = passwd.lines().filter_map(|line| {
            let name = line.split(':').next()?;
            Some((line.split(':').nth(5)?.to_owned(), format!("the local account {name}")))
        });
        let mut owners: HashMap<String, String> = local.collect();
        let mut exported = cfg.users.keys().filter(|id| check_user(accounts, domains, id).is_ok());
        exported.find_map(|id| {
            let home = accounts.home_of(id);
            let other = owners.insert(home.clone(), id.to_string())?;
            let what = format!("{other} and {id} share the home {home}");
            Some(Warning::certain(
                what,
                SettingFix::ChangeValue(accounts.home.replace("{name}", "{user}")),
            ))
        })
    }
}

/// Why a policy for a service of some name may never apply.
pub enum UnknownService {
    /// The name of the service that was probably meant.
    Meant(&'static str),
    NotALogin(&'static str),
    NotInstalled,
}

impl UnknownService {
    /// Checks a service's name, which must be in lower case. `None` if logins use that service.
    pub fn of(service: &str) -> Option<Self> {
        if service == PROXMOX_SERVICE {
            return Some(Self::NotALogin("pveauth does not handle Proxmox's own service"));
        }
        if service == "other" || service.starts_with("common-") {
            return Some(Self::NotALogin(
                "no program runs as that service, and [login] is for all services",
            ));
        }
        let has_file = |dir: &&str| Path::new(dir).join(service).is_file();
        if USUAL_SERVICES.contains(&service)
            || ["/etc/pam.d", "/usr/lib/pam.d"].iter().any(has_file)
        {
            return None;
        }
        let nickname = NICKNAMES.iter().find(|(nickname, _)| *nickname == service);
        let meant = nickname.map(|(_, name)| *name).or_else(|| closest(service, USUAL_SERVICES));
        Some(meant.map_or(Self::NotInstalled, Self::Meant))
    }
}

/// A key for a service that no login has.
fn service_key(layer: &Layer, service: &str, name: &str, value: &Value) -> Option<Warning> {
    let service = service.to_ascii_lowercase();
    let (what, meant) = match UnknownService::of(&service)? {
        UnknownService::NotALogin(why) => {
            return Some(Warning::certain(
                format!("{name} has no effect, since {why}"),
                SettingFix::Remove,
            ));
        }
        UnknownService::NotInstalled => {
            let what = format!(
                "this node has no PAM service {}, so {name} has no effect here",
                quoted(&service)
            );
            let fix = "name the service as its file in /etc/pam.d is named, unless only other nodes have it";
            return Some(Warning::possible(what, SettingFix::Other(fix.into())));
        }
        UnknownService::Meant(meant) => {
            (format!("the PAM service is called {meant}, not {}", quoted(&service)), meant)
        }
    };
    let right_key = key::service_key(meant, name);
    if let Some(own) = layer.settings.iter().find(|own| key::is_same(&own.key, &right_key)) {
        let what = format!("{what}, and {meant} has a {name} of its own, {}", own.value);
        return Some(Warning::certain(what, SettingFix::Remove));
    }
    let effect = match service == "ssh" && name == "second_factor" && value == "required" {
        true => "nodes before pveauth 0.3 do not require a second factor".into(),
        false => format!("{name} has no effect"),
    };
    Some(Warning::certain(format!("{what}, so {effect}"), SettingFix::ChangeKey(right_key)))
}

/// Characters that came along when the value was pasted.
fn stray_characters(text: &str) -> Option<Warning> {
    let what = match Lookalike::find(text) {
        Some(lookalike) => format!("the value holds {lookalike}"),
        None if text.trim() != text => "the value starts or ends with a space".into(),
        None => return None,
    };
    let plain = Lookalike::replace_all(text);
    Some(Warning::certain(
        what,
        SettingFix::ChangeValue(plain.trim().trim_matches(['"', '\'']).into()),
    ))
}

fn home(pattern: &str) -> Option<Warning> {
    let is_per_user = |pattern: &str| pattern.contains("{user}") || pattern.contains("{name}");
    let foreign = FOREIGN_PLACEHOLDERS.iter().find(|(theirs, _)| pattern.contains(theirs));
    let mut fixed = FOREIGN_PLACEHOLDERS
        .iter()
        .fold(pattern.to_owned(), |fixed, (theirs, ours)| fixed.replace(theirs, ours));
    if !is_per_user(&fixed) {
        fixed = format!("{}/{{user}}", fixed.trim_end_matches('/'));
    }
    let what = match (foreign, is_per_user(pattern)) {
        (None, true) => return None,
        (None, false) if NO_HOME.contains(&pattern) => return None,
        (None, false) => format!("without {{user}} or {{name}}, users share the home {pattern}"),
        (Some((theirs, _)), false) => {
            format!("{theirs} is not filled in, so users share the home {pattern}")
        }
        (Some((theirs, _)), true) => {
            format!("{theirs} is not filled in, so it is part of each home's name")
        }
    };
    Some(Warning::certain(what, SettingFix::ChangeValue(fixed)))
}

fn shell(path: &str) -> Option<Warning> {
    let state = match Path::new(path).metadata() {
        Ok(file) if file.is_file() && file.permissions().mode() & 0o001 != 0 => return None,
        Ok(_) => "is not a program that users can run",
        Err(_) if path.contains(' ') => "is not installed (a shell takes no arguments)",
        Err(_) => "is not installed",
    };
    let what =
        format!("the shell {path} {state} on this node, so sshd and login refuse Proxmox's users");
    Some(Warning::certain(
        what,
        SettingFix::Other("install it on every node, or set another accounts.shell".into()),
    ))
}

fn no_realms(realms: &Value) -> Option<Warning> {
    let what = "the list of realms is empty, so no Proxmox user is an account";
    realms.as_array()?.is_empty().then(|| Warning::possible(what.into(), SettingFix::Remove))
}

/// A check on a mistyped path passes only those whose role on `/` propagates.
fn check_paths(check: &Value) -> Option<Warning> {
    match &check.as_array()?[..] {
        [kind, Value::String(path), ..] if kind == "perm" || kind == "perm-modify" => {
            let what = names::unknown_acl_tree(path)?;
            Some(Warning::possible(
                what,
                SettingFix::Other("correct the path, unless it is your own".into()),
            ))
        }
        checks => checks.iter().find_map(check_paths),
    }
}
