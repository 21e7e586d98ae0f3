//! The settings file's syntax. Each value is judged while it is read, so that errors have a line.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::{Accounts, Login, SecondFactor, Settings};
use crate::accounts::ledger::ASSIGNABLE;
use crate::acl::{Check, PveVersion};
use crate::names::{is_plain_name, is_realm_name};
use crate::problem::{Problem, quoted};
use crate::text::{is_control, line_at};

/// The TOML parser needs some hundred times a file's size in memory.
const MAX_BYTES: usize = 256 << 10;

/// `sudo -i` and `su -` are services of their own, which must not escape their program's settings.
const LOGIN_SHELL_SERVICES: [(&str, &str); 3] =
    [("sudo", "sudo-i"), ("su", "su-l"), ("runuser", "runuser-l")];

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    #[serde(deserialize_with = "absolute_path")]
    pve_dir: Option<String>,
    #[serde(deserialize_with = "node")]
    node: Option<String>,
    #[serde(deserialize_with = "pve_version")]
    pve_version: Option<PveVersion>,
    accounts: AccountsTable,
    login: LoginTable,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
struct AccountsTable {
    #[serde(deserialize_with = "realms")]
    realms: Option<Vec<String>>,
    #[serde(deserialize_with = "id_range")]
    id_range: Option<RangeInclusive<u32>>,
    #[serde(deserialize_with = "home")]
    home: Option<String>,
    #[serde(deserialize_with = "passwd_path")]
    shell: Option<String>,
    #[serde(deserialize_with = "group_prefix")]
    group_prefix: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
struct LoginTable {
    #[serde(deserialize_with = "require")]
    require: Option<Check>,
    second_factor: Option<SecondFactor>,
    combined: Option<bool>,
    totp_without_quorum: Option<bool>,
    #[serde(deserialize_with = "timeout")]
    timeout: Option<Duration>,
    service: BTreeMap<toml::Spanned<String>, LoginTable>,
}

pub(super) fn parse(name: &str, text: &str) -> Result<Settings, Problem> {
    if text.len() > MAX_BYTES {
        return Err(Problem::new(
            name,
            "it is larger than 256 KiB",
            "check that this is the right file",
        ));
    }
    let at = |offset: usize, what: &str| {
        let (what, cure) =
            what.split_once("; ").unwrap_or((what, "correct it, see pveauth.toml(5)"));
        Problem::new(name, what.trim(), cure.trim()).at(line_at(text.as_bytes(), offset))
    };
    let file: File = toml::from_str(text).map_err(|error| {
        at(error.span().map_or(0, |span| span.start), &in_plain_words(error.message()))
    })?;
    let defaults = Settings::default();
    let login = file.login.over(&defaults.login);
    let mut tables = BTreeMap::new();
    for (service, table) in &file.login.service {
        if let Some(nested) = table.service.keys().next() {
            return Err(at(
                nested.span().start,
                "a service holds no services; write [login.service.NAME]",
            ));
        }
        if tables.insert(service.get_ref().to_ascii_lowercase(), table).is_some() {
            return Err(at(service.span().start, "this service is set twice; join the two tables"));
        }
    }
    let mut services: BTreeMap<String, Login> =
        tables.iter().map(|(name, table)| (name.clone(), table.over(&login))).collect();
    for (program, variant) in LOGIN_SHELL_SERVICES {
        if let Some(base) = services.get(program).cloned() {
            let own = tables.get(variant).map(|table| table.over(&base));
            services.insert(variant.into(), own.unwrap_or(base));
        }
    }
    let accounts = Accounts {
        realms: file.accounts.realms,
        id_range: file.accounts.id_range.unwrap_or(defaults.accounts.id_range),
        home: file.accounts.home.unwrap_or(defaults.accounts.home),
        shell: file.accounts.shell.unwrap_or(defaults.accounts.shell),
        group_prefix: file.accounts.group_prefix.unwrap_or(defaults.accounts.group_prefix),
    };
    let pve_dir = file.pve_dir.map_or(defaults.pve_dir, Into::into);
    Ok(Settings {
        pve_dir,
        node: file.node,
        pve_version: file.pve_version,
        accounts,
        login,
        services,
    })
}

/// The parser guesses at a bare word by its first letter, and takes `never` for a misspelt `nan`.
fn in_plain_words(message: &str) -> String {
    let guesses = ["invalid float", "invalid boolean", "string values must be quoted"];
    if guesses.iter().any(|guess| message.starts_with(guess)) {
        return "the value is not understood; write true, false, a number, or text in quotes"
            .into();
    }
    message.replace("unknown field", "unknown key")
}

impl LoginTable {
    fn over(&self, base: &Login) -> Login {
        Login {
            require: self.require.as_ref().unwrap_or(&base.require).clone(),
            second_factor: self.second_factor.unwrap_or(base.second_factor),
            combined: self.combined.unwrap_or(base.combined),
            totp_without_quorum: self.totp_without_quorum.unwrap_or(base.totp_without_quorum),
            timeout: self.timeout.unwrap_or(base.timeout),
        }
    }
}

type Judged<'de, T, D> = Result<Option<T>, <D as Deserializer<'de>>::Error>;

fn text_that<'de, D: Deserializer<'de>>(
    input: D,
    valid: fn(&str) -> bool,
    cure: &str,
) -> Judged<'de, String, D> {
    let text = String::deserialize(input)?;
    if valid(&text) {
        Ok(Some(text))
    } else {
        Err(D::Error::custom(format!("{} is not valid; {cure}", quoted(&text))))
    }
}

fn absolute_path<'de, D: Deserializer<'de>>(input: D) -> Judged<'de, String, D> {
    text_that(
        input,
        |path| path.starts_with('/') && !path.contains(is_control),
        "write a path that starts with '/'",
    )
}

fn node<'de, D: Deserializer<'de>>(input: D) -> Judged<'de, String, D> {
    text_that(input, is_plain_name, "write the node's name, in letters, digits and '._-'")
}

fn fits_a_passwd_line(path: &str) -> bool {
    path.starts_with('/') && path.len() <= 1024 && !path.contains(|c| c == ':' || is_control(c))
}

fn passwd_path<'de, D: Deserializer<'de>>(input: D) -> Judged<'de, String, D> {
    text_that(input, fits_a_passwd_line, "write a path that starts with '/' and has no ':'")
}

fn home<'de, D: Deserializer<'de>>(input: D) -> Judged<'de, String, D> {
    let valid = |home: &str| {
        let literal = home.replace("{user}", "").replace("{name}", "").replace("{realm}", "");
        fits_a_passwd_line(home) && !literal.contains(['{', '}'])
    };
    text_that(
        input,
        valid,
        "write a path that starts with '/', with no ':', and with {user}, {name} or {realm}",
    )
}

fn group_prefix<'de, D: Deserializer<'de>>(input: D) -> Judged<'de, String, D> {
    let valid = |prefix: &str| {
        prefix.is_empty() || (is_plain_name(prefix) && !prefix.starts_with(['-', '.']))
    };
    text_that(input, valid, "use letters, digits and '._-', and start with neither '-' nor '.'")
}

fn pve_version<'de, D: Deserializer<'de>>(input: D) -> Judged<'de, PveVersion, D> {
    match i64::deserialize(input)? {
        8 => Ok(Some(PveVersion::V8)),
        9 => Ok(Some(PveVersion::V9)),
        other => Err(D::Error::custom(format!("pve_version {other} is not known; write 8 or 9"))),
    }
}

fn realms<'de, D: Deserializer<'de>>(input: D) -> Judged<'de, Vec<String>, D> {
    let realms = Vec::<String>::deserialize(input)?;
    match realms.iter().find(|realm| *realm == "pam" || !is_realm_name(realm)) {
        None => Ok(Some(realms)),
        Some(realm) if realm == "pam" => {
            Err(D::Error::custom("realm pam holds local accounts; take it out of the list"))
        }
        Some(realm) => Err(D::Error::custom(format!(
            "{} is no realm name; write it as domains.cfg does",
            quoted(realm)
        ))),
    }
}

fn id_range<'de, D: Deserializer<'de>>(input: D) -> Judged<'de, RangeInclusive<u32>, D> {
    let ends: Option<Vec<u32>> =
        Vec::<i64>::deserialize(input)?.into_iter().map(|end| end.try_into().ok()).collect();
    match ends.as_deref() {
        Some(&[first, last])
            if first <= last && ASSIGNABLE.contains(&first) && ASSIGNABLE.contains(&last) =>
        {
            Ok(Some(first..=last))
        }
        _ => Err(D::Error::custom(format!(
            "id_range is not valid; write [FIRST, LAST], from {} to {}",
            ASSIGNABLE.start(),
            ASSIGNABLE.end()
        ))),
    }
}

fn require<'de, D: Deserializer<'de>>(input: D) -> Judged<'de, Check, D> {
    let check =
        Check::from_json(&serde_json::Value::deserialize(input)?).map_err(D::Error::custom)?;
    match check.placeholders().into_iter().find(|name| name != "node" && name != "service") {
        Some(name) => {
            Err(D::Error::custom(format!("a login has no {{{name}}}; use {{node}} or {{service}}")))
        }
        None => Ok(Some(check)),
    }
}

fn timeout<'de, D: Deserializer<'de>>(input: D) -> Judged<'de, Duration, D> {
    let seconds = f64::deserialize(input)?;
    if (0.1..=3600.0).contains(&seconds) {
        Ok(Some(Duration::from_secs_f64(seconds)))
    } else {
        Err(D::Error::custom("timeout is not valid; write seconds, from 0.1 to 3600"))
    }
}
