//! Parses the values of the settings. Each error says what to write instead.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde_json::Value;

use super::model::{ASSIGNABLE, SshMethod};
use crate::acl::{Check, PveVersion};
use crate::names::{is_plain_name, is_realm_name};
use crate::problem::quoted;
use crate::text::is_control;

/// A parsed value, or the fix for an invalid one.
pub(super) type ValueResult<T> = Result<T, String>;

pub(super) fn boolean(value: &Value) -> ValueResult<bool> {
    value.as_bool().ok_or("write true or false, without quotes".into())
}

pub(super) fn one_of<T: Copy>(value: &Value, choices: &[(&str, T)]) -> ValueResult<T> {
    if let Some((_, meaning)) = choices.iter().find(|(word, _)| value == word) {
        return Ok(*meaning);
    }
    let mut words: Vec<String> = choices.iter().map(|(word, _)| format!("{word:?}")).collect();
    let last = words.pop().unwrap_or_default();
    Err(format!("write {} or {last}", words.join(", ")))
}

pub(super) fn ssh_methods(value: &Value) -> ValueResult<BTreeSet<SshMethod>> {
    let list = value.as_array().filter(|list| !list.is_empty());
    let list =
        list.ok_or(r#"write a list with at least one method, such as ["password", "key"]"#)?;
    let choices = SshMethod::ALL.map(|method| (method.name(), method));
    list.iter()
        .map(|item| {
            one_of(item, &choices).map_err(|fix| {
                format!("in place of {}, {fix}", quoted(item.as_str().unwrap_or(&item.to_string())))
            })
        })
        .collect()
}

pub(super) fn groups(value: &Value) -> ValueResult<Vec<String>> {
    const AS_A_LIST: &str = r#"write a list of Proxmox groups, such as ["automation"]"#;
    let group = |item| text_that(item, is_plain_name, AS_A_LIST);
    value.as_array().ok_or(AS_A_LIST)?.iter().map(group).collect()
}

fn text_that(value: &Value, is_valid: impl Fn(&str) -> bool, fix: &str) -> ValueResult<String> {
    value.as_str().filter(|text| is_valid(text)).map(str::to_owned).ok_or(fix.into())
}

pub(super) fn absolute_path(value: &Value) -> ValueResult<String> {
    let is_valid = |path: &str| path.starts_with('/') && !path.contains(is_control);
    text_that(value, is_valid, r#"write a path that starts with '/', such as "/srv/name""#)
}

pub(super) fn node(value: &Value) -> ValueResult<String> {
    text_that(value, is_plain_name, r#"write the node's name, such as "node1""#)
}

fn fits_a_passwd_line(path: &str) -> bool {
    path.starts_with('/') && path.len() <= 1024 && !path.contains(|c| c == ':' || is_control(c))
}

pub(super) fn shell(value: &Value) -> ValueResult<String> {
    let fix = r#"write a path that starts with '/' and has no ':', such as "/bin/bash""#;
    text_that(value, fits_a_passwd_line, fix)
}

pub(super) fn home(value: &Value) -> ValueResult<String> {
    let is_valid = |home: &str| {
        let literal = home.replace("{user}", "").replace("{name}", "").replace("{realm}", "");
        fits_a_passwd_line(home) && !literal.contains(['{', '}'])
    };
    let fix = "write a path that starts with '/', with no ':', and with {user}, {name} or {realm}, \
                such as \"/home/{user}\"";
    text_that(value, is_valid, fix)
}

pub(super) fn group_prefix(value: &Value) -> ValueResult<String> {
    let is_valid = |prefix: &str| {
        prefix.is_empty() || (is_plain_name(prefix) && !prefix.starts_with(['-', '.']))
    };
    let fix = r#"use letters, digits and '._-', and start with neither '-' nor '.', as in "pve-""#;
    text_that(value, is_valid, fix)
}

pub(super) fn attribute(value: &Value) -> ValueResult<String> {
    let is_valid = |name: &str| name.split(';').all(is_plain_name);
    text_that(value, is_valid, r#"write an LDAP attribute's name, such as "sshPublicKey""#)
}

pub(super) fn ldap_filter(value: &Value) -> ValueResult<String> {
    const EXAMPLE: &str = r#"write an LDAP filter, such as "(memberOf=cn=ops,dc=example,dc=com)""#;
    let text = value.as_str().ok_or(EXAMPLE)?;
    super::ldap_filter::LdapFilter::parse(text).map_err(|error| format!("{EXAMPLE}: {error}"))?;
    Ok(text.to_owned())
}

pub(super) fn client_id(value: &Value) -> ValueResult<String> {
    let is_valid = |id: &str| !id.is_empty() && !id.contains(is_control);
    text_that(value, is_valid, "write the ID that the provider gave the client, in quotes")
}

pub(super) fn pve_version(value: &Value) -> ValueResult<PveVersion> {
    match value.as_u64() {
        Some(8) => Ok(PveVersion::V8),
        Some(9) => Ok(PveVersion::V9),
        _ => Err("write 8 or 9, without quotes".into()),
    }
}

pub(super) fn realms(value: &Value) -> ValueResult<Vec<String>> {
    const AS_A_LIST: &str = r#"write a list of names, such as ["pve", "corp"]"#;
    let realm = |item: &Value| match item.as_str().ok_or(AS_A_LIST)? {
        "pam" => Err("realm pam holds local accounts, so take it out of the list".to_owned()),
        name if is_realm_name(name) => Ok(name.to_owned()),
        name => Err(format!(
            "{} is not a valid realm name, so write it as domains.cfg does",
            quoted(name)
        )),
    };
    value.as_array().ok_or(AS_A_LIST)?.iter().map(realm).collect()
}

pub(super) fn id_range(value: &Value) -> ValueResult<RangeInclusive<u32>> {
    let id = |end: &Value| u32::try_from(end.as_u64()?).ok().filter(|id| ASSIGNABLE.contains(id));
    let ends: Vec<Option<u32>> = value.as_array().into_iter().flatten().map(id).collect();
    match ends[..] {
        [Some(first), Some(last)] if first <= last => Ok(first..=last),
        _ => Err(format!(
            "write [FIRST, LAST], from {} to {}, such as [20000, 59999]",
            ASSIGNABLE.start(),
            ASSIGNABLE.end()
        )),
    }
}

pub(super) fn require(value: &Value) -> ValueResult<Check> {
    if !value.is_array() {
        return Err(r#"write a list, such as ["perm", "/nodes/{node}", ["Sys.Console"]]"#.into());
    }
    let check = Check::from_json(value).map_err(|error| error.to_string())?;
    match check.placeholders().into_iter().find(|name| name != "node" && name != "service") {
        Some(name) => {
            Err(format!("a login has no parameter {{{name}}}, so use {{node}} or {{service}}"))
        }
        None => Ok(check),
    }
}

pub(super) fn timeout(value: &Value) -> ValueResult<Duration> {
    let seconds = value.as_f64().filter(|seconds| (0.1..=3600.0).contains(seconds));
    let fix = "write a number of seconds from 0.1 to 3600, without quotes, as in timeout = 5";
    seconds.map(Duration::from_secs_f64).ok_or(fix.into())
}

pub(super) fn days(value: &Value) -> ValueResult<u32> {
    let days = value.as_u64().and_then(|days| u32::try_from(days).ok());
    let fix = "write a whole number of days from 0 to 365, without quotes, as in offline_days = 7";
    days.filter(|days| *days <= 365).ok_or(fix.into())
}
