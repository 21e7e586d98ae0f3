//! Applies each key of the settings files to a [`Config`], and reports unknown keys and invalid
//! values.

use std::collections::BTreeSet;

use serde_json::Value;

use super::layer::{Layer, Setting};
use super::model::{
    AccountPhaseSettings, Config, DEFAULT_REALM, DirectoryCheck, LoginSettings, RealmSettings,
    SecondFactor, StoreDown,
};
use super::values;
use crate::names::is_realm_name;
use crate::problem::Problem;
use crate::text::closest;

/// The PAM services of `sudo -i`, `su -` and `runuser -l`, which inherit the settings of their
/// program.
const LOGIN_SHELL_SERVICES: [(&str, &str); 3] =
    [("sudo", "sudo-i"), ("su", "su-l"), ("runuser", "runuser-l")];

const TOP_KEYS: &[&str] =
    &["pve_dir", "node", "pve_version", "accounts", "login", "ssh", "sudo", "api", "realm"];
const ACCOUNTS_KEYS: &[&str] =
    &["realms", "id_range", "home", "shell", "group_prefix", "end_sessions"];
const LOGIN_KEYS: &[&str] = &[
    "require",
    "second_factor",
    "combined",
    "totp_without_quorum",
    "timeout",
    "directory_check",
    "cluster_log",
    "store_down",
    "service",
];
const SERVICE_KEYS: &[&str] = LOGIN_KEYS.split_at(LOGIN_KEYS.len() - 1).0;
const SSH_KEYS: &[&str] = &["methods", "key_only_groups", "self_service"];
const REALM_KEYS: &[&str] = &[
    "ssh_key_attribute",
    "access_filter",
    "offline_days",
    "device_login",
    "client_id",
    "client_secret_file",
];

const SECOND_FACTOR: [(&str, SecondFactor); 3] = [
    ("if-enrolled", SecondFactor::IfEnrolled),
    ("required", SecondFactor::Required),
    ("never", SecondFactor::Never),
];

enum KeyError {
    /// The key is unknown. It holds the keys that the table accepts.
    UnknownKey(&'static [&'static str]),
    /// The value is invalid. It holds the fix.
    Value(String),
    /// Any other error: what is wrong, and the fix.
    Other(&'static str, &'static str),
}

impl From<String> for KeyError {
    fn from(fix: String) -> Self {
        Self::Value(fix)
    }
}

/// Merges the layers. A later layer overrides an earlier one, key by key. A service's table then
/// starts from `[login]`.
pub(super) fn resolve(layers: &[&Layer]) -> Result<Config, Problem> {
    layers.iter().try_for_each(|layer| refuse_a_service_set_twice(layer))?;
    let mut all: Vec<(&Layer, &Setting)> = (layers.iter())
        .flat_map(|layer| layer.settings.iter().map(move |setting| (*layer, setting)))
        .collect();
    // Keys outside a service's table come first, and `su` comes before `su-l`.
    all.sort_by_cached_key(|(_, setting)| service_of(setting));
    let mut config = Config::default();
    for (layer, setting) in all {
        apply(&mut config, setting).map_err(|error| problem(layer, setting, error))?;
    }
    if requires_a_factor_for_ssh_only(layers, &config) {
        service_tables(&mut config, "sshd").0.second_factor = SecondFactor::Required;
    }
    for (program, variant) in LOGIN_SHELL_SERVICES {
        if config.services.contains_key(program) {
            service_tables(&mut config, variant);
        }
    }
    Ok(config)
}

/// Whether a second factor is required for the service `ssh`, while nothing is set for `sshd`.
///
/// SSH's PAM service is `sshd`, and that mistake must not leave it without MFA. No other key is
/// copied from `ssh` to `sshd`, since it might let somebody in who is refused today.
fn requires_a_factor_for_ssh_only(layers: &[&Layer], config: &Config) -> bool {
    let sets_it = |service: &str| {
        layers.iter().flat_map(|layer| &layer.settings).any(|setting| {
            service_of(setting).is_some_and(|own| own == service)
                && setting.key[3..] == ["second_factor"]
        })
    };
    config.login_for("ssh").second_factor == SecondFactor::Required
        && sets_it("ssh")
        && !sets_it("sshd")
}

/// Checks that a key or a table exists, whatever its value.
pub(super) fn check_key(key: &[String]) -> Result<(), Problem> {
    for depth in 1..=key.len() {
        let setting = Setting { key: key[..depth].to_vec(), value: Value::Null, line: 1 };
        match apply(&mut Config::default(), &setting) {
            Ok(()) | Err(KeyError::Value(_)) => {}
            Err(error) => return Err(problem(&Layer::default(), &setting, error)),
        }
    }
    Ok(())
}

/// The service whose table holds this key, in lower case as in libpam.
fn service_of(setting: &Setting) -> Option<String> {
    match &setting.key[..] {
        [login, service, name, ..] if login == "login" && service == "service" => {
            Some(name.to_ascii_lowercase())
        }
        _ => None,
    }
}

fn refuse_a_service_set_twice(layer: &Layer) -> Result<(), Problem> {
    let mut seen = BTreeSet::new();
    for table in layer.settings.iter().filter(|setting| setting.key.len() == 3) {
        if service_of(table).is_some_and(|service| !seen.insert(service)) {
            let twice = KeyError::Other("this service is set twice", "join the two tables");
            return Err(problem(layer, table, twice));
        }
    }
    Ok(())
}

fn apply(config: &mut Config, setting: &Setting) -> Result<(), KeyError> {
    let key: Vec<&str> = setting.key.iter().map(String::as_str).collect();
    let value = &setting.value;
    let Config { settings, .. } = config;
    match key[..] {
        ["pve_dir"] => settings.pve_dir = values::absolute_path(value)?.into(),
        ["node"] => settings.node = Some(values::node(value)?),
        ["pve_version"] => settings.pve_version = Some(values::pve_version(value)?),
        ["realm", name] if !is_realm_name(name) => {
            return Err(KeyError::Other(
                "this is not a valid realm name",
                "write it as domains.cfg does",
            ));
        }
        ["accounts" | "login" | "ssh" | "sudo" | "api" | "realm"]
        | ["login", "service"]
        | ["login", "service", _]
        | ["realm", _] => expect_table(&key, value)?,
        ["accounts", "realms"] => settings.accounts.realms = Some(values::realms(value)?),
        ["accounts", "id_range"] => settings.accounts.id_range = values::id_range(value)?,
        ["accounts", "home"] => settings.accounts.home = values::home(value)?,
        ["accounts", "shell"] => settings.accounts.shell = values::shell(value)?,
        ["accounts", "group_prefix"] => {
            settings.accounts.group_prefix = values::group_prefix(value)?;
        }
        ["accounts", "end_sessions"] => config.end_sessions = values::boolean(value)?,
        ["accounts", ..] => return Err(KeyError::UnknownKey(ACCOUNTS_KEYS)),
        ["ssh", "methods"] => config.ssh.methods = values::ssh_methods(value)?,
        ["ssh", "key_only_groups"] => config.ssh.key_only_groups = values::groups(value)?,
        ["ssh", "self_service"] => config.ssh.self_service = values::boolean(value)?,
        ["ssh", ..] => return Err(KeyError::UnknownKey(SSH_KEYS)),
        ["api", "enabled"] => config.api.enabled = values::boolean(value)?,
        ["api", "second_factor"] => {
            config.api.second_factor = values::one_of(value, &SECOND_FACTOR)?
        }
        ["api", ..] => return Err(KeyError::UnknownKey(&["enabled", "second_factor"])),
        ["sudo", "require"] => config.sudo_require = values::require(value)?,
        ["sudo", ..] => return Err(KeyError::UnknownKey(&["require"])),
        ["login", "service", _, "service"] => {
            let fix = "write [login.service.NAME]";
            return Err(KeyError::Other("a service's table cannot contain services", fix));
        }
        ["login", "service", service, key] => {
            let (login, account_phase) = service_tables(config, &service.to_ascii_lowercase());
            apply_to_login(login, account_phase, key, value, SERVICE_KEYS)?;
        }
        ["login", key] => {
            apply_to_login(&mut settings.login, &mut config.account_phase, key, value, LOGIN_KEYS)?;
        }
        ["realm", name, key] => {
            let realm = config.realms.entry(name.into()).or_insert_with(|| DEFAULT_REALM.clone());
            apply_to_realm(realm, key, value)?;
        }
        _ => return Err(KeyError::UnknownKey(TOP_KEYS)),
    }
    Ok(())
}

fn expect_table(key: &[&str], value: &Value) -> Result<(), KeyError> {
    let header = match key {
        ["realm", ..] => "realm.NAME".to_owned(),
        ["login", "service", ..] => "login.service.NAME".to_owned(),
        _ => key.join("."),
    };
    if value.is_object() {
        return Ok(());
    }
    Err(format!("it is a table, so write [{header}] with its keys below it").into())
}

/// A service's tables, which start as copies of its program's, or else of `[login]`.
fn service_tables<'a>(
    config: &'a mut Config,
    service: &str,
) -> (&'a mut LoginSettings, &'a mut AccountPhaseSettings) {
    let variant = LOGIN_SHELL_SERVICES.into_iter().find(|(_, variant)| *variant == service);
    let base = variant.map_or(service, |(program, _)| program);
    let (login, account_phase) = (config.login_for(base).clone(), config.account_phase_for(base));
    (
        config.settings.services.entry(service.into()).or_insert(login),
        config.account_phases.entry(service.into()).or_insert(account_phase),
    )
}

fn apply_to_login(
    login: &mut LoginSettings,
    account_phase: &mut AccountPhaseSettings,
    key: &str,
    value: &Value,
    known: &'static [&'static str],
) -> Result<(), KeyError> {
    const STORE_DOWN: [(&str, StoreDown); 2] =
        [("deny", StoreDown::Deny), ("admins", StoreDown::Admins)];
    const DIRECTORY_CHECK: [(&str, DirectoryCheck); 3] = [
        ("if-reachable", DirectoryCheck::IfReachable),
        ("required", DirectoryCheck::Required),
        ("never", DirectoryCheck::Never),
    ];
    match key {
        "require" => login.require = values::require(value)?,
        "second_factor" => login.second_factor = values::one_of(value, &SECOND_FACTOR)?,
        "combined" => login.combined = values::boolean(value)?,
        "totp_without_quorum" => login.totp_without_quorum = values::boolean(value)?,
        "timeout" => login.timeout = values::timeout(value)?,
        "directory_check" => {
            account_phase.directory_check = values::one_of(value, &DIRECTORY_CHECK)?
        }
        "cluster_log" => account_phase.cluster_log = values::boolean(value)?,
        "store_down" => account_phase.store_down = values::one_of(value, &STORE_DOWN)?,
        _ => return Err(KeyError::UnknownKey(known)),
    }
    Ok(())
}

fn apply_to_realm(realm: &mut RealmSettings, key: &str, value: &Value) -> Result<(), KeyError> {
    match key {
        "ssh_key_attribute" => realm.ssh_key_attribute = Some(values::attribute(value)?),
        "access_filter" => realm.access_filter = Some(values::ldap_filter(value)?),
        "offline_days" => realm.offline_days = values::days(value)?,
        "device_login" => realm.device_login = values::boolean(value)?,
        "client_id" => realm.client_id = Some(values::client_id(value)?),
        "client_secret_file" => {
            realm.client_secret_file = Some(values::absolute_path(value)?.into());
        }
        _ => return Err(KeyError::UnknownKey(REALM_KEYS)),
    }
    Ok(())
}

fn problem(layer: &Layer, setting: &Setting, error: KeyError) -> Problem {
    let key = setting.key.last().map_or("", String::as_str);
    let (what, fix) = match error {
        KeyError::UnknownKey(known) => {
            (format!("unknown key `{key}`"), unknown_key_fix(setting, known))
        }
        KeyError::Value(fix) => (format!("the value of {key} is not valid"), fix),
        KeyError::Other(what, fix) => (what.into(), fix.into()),
    };
    let what = setting.lookalike().map_or(what.clone(), |found| format!("{what}: it has {found}"));
    Problem::new(&layer.file, what, fix).at(setting.line)
}

fn unknown_key_fix(setting: &Setting, known: &[&str]) -> String {
    let key = setting.key.last().map_or("", String::as_str);
    match &setting.key[..] {
        [realm, first, second] if realm == "realm" && setting.value.is_object() => {
            format!("put a realm's name in quotes if it has a dot: [realm.\"{first}.{second}\"]")
        }
        _ => match closest(key, known.iter().copied()) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None => format!("this table takes {}", known.join(", ")),
        },
    }
}
