//! Shows which ACL entries decide a check, and what replaced what on the way down a path.

use pveauth_auth::Account;
use pveauth_common::acl::{AclPath, Check, Grant, Params, Privileges};
use pveauth_common::names::Subject;
use pveauth_common::text::printable;
use serde_json::{Value, json};

use crate::names::type_and_name;
use crate::output::{BAD, FAINT, GOOD, plain};

/// The path on which a check that is neither `and` nor `or` wants privileges, and which of them.
fn target(leaf: &Check, params: &Params) -> Option<(AclPath, Privileges)> {
    match leaf {
        Check::Perm { path, privileges, .. } => {
            Some((Check::fill_path(path, params)?, *privileges))
        }
        Check::PermModify { path } => {
            let path = if path.is_empty() { "/access" } else { path };
            Some((Check::fill_path(path, params)?, Privileges::OF_ANY_VERSION))
        }
        Check::UserIdGroup { privileges, .. } => {
            Some((AclPath::parse("/access/groups")?, *privileges))
        }
        _ => None,
    }
}

/// An ACL entry as JSON, in the form of `acl list`.
fn entry(grant: &Grant<'_>) -> Value {
    let (kind, name) = type_and_name(grant.subject);
    json!({
        "path": grant.path.as_str(), "roleid": grant.role, "type": kind, "ugid": name,
        "propagate": u8::from(grant.propagate),
    })
}

fn role_and_subject(entry: &Value) -> String {
    let sign = if entry["type"] == "group" { "@" } else { "" };
    format!("{} for {sign}{}", plain(&entry["roleid"]), plain(&entry["ugid"]))
}

/// An ACL entry as text, such as `Shell for @admin on /nodes`.
pub fn entry_text(entry: &Value) -> String {
    format!("{} on {}", role_and_subject(entry), plain(&entry["path"]))
}

/// The entries that give the user a privilege by which the check passes.
pub fn granting_entries(account: &Account, check: &Check, params: &Params) -> Vec<Value> {
    let (indexed, user) = (account.roster(), Subject::User(account.id.clone()));
    let passed = check.leaves().into_iter().filter(|leaf| indexed.allows(leaf, &user, params));
    let mut entries = Vec::new();
    for (path, wanted) in passed.filter_map(|leaf| target(leaf, params)) {
        for grant in indexed.walk(&user, &path).grants() {
            let helps = indexed
                .cfg()
                .roles
                .get(grant.role)
                .is_some_and(|role| role.privileges.has_any(wanted));
            if helps && !entries.contains(&entry(&grant)) {
                entries.push(entry(&grant));
            }
        }
    }
    entries
}

/// The trace of each path in the check, as `{path, passed, entries}`. Each entry has its `effect`.
pub fn traces(account: &Account, check: &Check, params: &Params) -> Vec<Value> {
    let (cfg, user) = (account.cfg(), Subject::User(account.id.clone()));
    let mut traces = Vec::new();
    for leaf in check.leaves() {
        let Some((path, _)) = target(leaf, params) else { continue };
        let walk = cfg.walk(&user, &path);
        let counting = walk.grants();
        let mut entries = Vec::new();
        let mut add = |grant: &Grant<'_>, effect: &str, replaced_at: Option<&AclPath>| {
            let mut entry = entry(grant);
            entry["effect"] = effect.into();
            if let Some(path) = replaced_at {
                entry["replaced-at"] = path.as_str().into();
            }
            entries.push(entry);
        };
        let in_the_end = |grant| if counting.contains(grant) { "counts" } else { "cancelled" };
        for (depth, level) in walk.levels.iter().enumerate() {
            let below = walk.levels[depth + 1..].iter().find(|level| !level.applied.is_empty());
            for grant in &level.applied {
                let effect = if below.is_some() { "replaced" } else { in_the_end(grant) };
                add(grant, effect, below.map(|level| level.path));
            }
            for grant in &level.passed_over {
                let reaches = grant.propagate || *level.path == path;
                add(grant, if reaches { "outranked" } else { "not-propagated" }, None);
            }
        }
        walk.from_pools.iter().for_each(|grant| add(grant, in_the_end(grant), None));
        let passed = u8::from(leaf.allows(cfg, &user, params));
        traces.push(json!({ "path": path.as_str(), "passed": passed, "entries": entries }));
    }
    traces
}

/// One of [`traces`] as the lines of a tree.
pub fn draw(walk: &Value) -> Vec<String> {
    let Some(path) = walk["path"].as_str().and_then(AclPath::parse) else { return Vec::new() };
    let entries = || walk["entries"].as_array().into_iter().flatten();
    let mut levels: Vec<(String, String)> = (path.levels().enumerate())
        .map(|(depth, level)| match depth {
            0 => (level.into(), level.into()),
            _ => (level.into(), format!("{:1$}└─ {level}", "", 3 * (depth - 1))),
        })
        .collect();
    for pool in entries().map(|entry| plain(&entry["path"])) {
        if !levels.iter().any(|(level, _)| *level == pool) {
            levels.push((pool.clone(), format!("+ {pool}")));
        }
    }
    let width = levels.iter().map(|(_, label)| label.chars().count()).max().unwrap_or(0);
    let mut lines = Vec::new();
    for (level, mut label) in levels {
        for entry in entries().filter(|entry| entry["path"] == level) {
            let style = match (entry["effect"] == "counts", walk["passed"] == 1) {
                (true, true) => GOOD,
                (true, false) => BAD,
                (false, _) => FAINT,
            };
            let text = format!("{}: {}", role_and_subject(entry), effect_text(entry));
            lines.push(format!(
                "{:width$}  {style}{}{style:#}",
                std::mem::take(&mut label),
                printable(&text)
            ));
        }
        if !label.is_empty() {
            lines.push(format!("{label:width$}  {FAINT}no entry{FAINT:#}"));
        }
    }
    lines
}

fn effect_text(entry: &Value) -> String {
    match entry["effect"].as_str().unwrap_or_default() {
        "replaced" => format!("replaced at {}", plain(&entry["replaced-at"])),
        "cancelled" => "cancelled by NoAccess".into(),
        "outranked" => "outranked by the user's own entry".into(),
        "not-propagated" => "does not propagate".into(),
        other => other.into(),
    }
}
