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

/// The ACL entries on the way to one path of a check, and what became of each.
pub struct AclTrace {
    path: AclPath,
    has_passed: bool,
    entries: Vec<TracedEntry>,
}

struct TracedEntry {
    path: AclPath,
    /// The entry in the form of `acl list`.
    json: Value,
    effect: Effect,
}

/// What an ACL entry does to the result.
#[derive(PartialEq, Eq)]
enum Effect {
    Counts,
    /// An entry further down, on this path, replaces it.
    ReplacedAt(AclPath),
    /// `NoAccess` undoes it.
    Cancelled,
    /// It is a group's, and the user has an entry of their own on that level.
    Outranked,
    NotPropagated,
}

/// The trace of each path in the check.
pub fn traces(account: &Account, check: &Check, params: &Params) -> Vec<AclTrace> {
    let (cfg, user) = (account.cfg(), Subject::User(account.id.clone()));
    let mut traces = Vec::new();
    for leaf in check.leaves() {
        let Some((path, _)) = target(leaf, params) else { continue };
        let walk = cfg.walk(&user, &path);
        let counting = walk.grants();
        let mut entries = Vec::new();
        let mut add = |grant: &Grant<'_>, effect| {
            entries.push(TracedEntry { path: grant.path.clone(), json: entry(grant), effect });
        };
        let in_the_end =
            |grant| if counting.contains(grant) { Effect::Counts } else { Effect::Cancelled };
        for (depth, level) in walk.levels.iter().enumerate() {
            let below = walk.levels[depth + 1..].iter().find(|level| !level.applied.is_empty());
            for grant in &level.applied {
                let replaced = below.map(|level| Effect::ReplacedAt(level.path.clone()));
                add(grant, replaced.unwrap_or_else(|| in_the_end(grant)));
            }
            for grant in &level.passed_over {
                let reaches = grant.propagate || *level.path == path;
                add(grant, if reaches { Effect::Outranked } else { Effect::NotPropagated });
            }
        }
        walk.from_pools.iter().for_each(|grant| add(grant, in_the_end(grant)));
        let has_passed = leaf.allows(cfg, &user, params);
        traces.push(AclTrace { path: path.clone(), has_passed, entries });
    }
    traces
}

impl AclTrace {
    /// The trace as one of the `walks` in the JSON of `explain`.
    pub fn to_json(&self) -> Value {
        let entries = self.entries.iter().map(|TracedEntry { json, effect, .. }| {
            let mut entry = json.clone();
            entry["effect"] = effect.name().into();
            if let Effect::ReplacedAt(path) = effect {
                entry["replaced-at"] = path.as_str().into();
            }
            entry
        });
        let (path, passed) = (self.path.as_str(), u8::from(self.has_passed));
        json!({ "path": path, "passed": passed, "entries": entries.collect::<Value>() })
    }

    /// The trace as the lines of a tree.
    pub fn draw(&self) -> Vec<String> {
        let mut levels: Vec<(&str, String)> = (self.path.levels().enumerate())
            .map(|(depth, level)| match depth {
                0 => (level, level.into()),
                _ => (level, format!("{:1$}└─ {level}", "", 3 * (depth - 1))),
            })
            .collect();
        for pool in self.entries.iter().map(|entry| entry.path.as_str()) {
            if !levels.iter().any(|(level, _)| *level == pool) {
                levels.push((pool, format!("+ {pool}")));
            }
        }

        let width = levels.iter().map(|(_, label)| label.chars().count()).max().unwrap_or(0);
        let mut lines = Vec::new();
        for (level, mut label) in levels {
            for entry in self.entries.iter().filter(|entry| entry.path.as_str() == level) {
                let style = match (entry.effect == Effect::Counts, self.has_passed) {
                    (true, true) => GOOD,
                    (true, false) => BAD,
                    (false, _) => FAINT,
                };
                let text =
                    format!("{}: {}", role_and_subject(&entry.json), entry.effect.describe());
                let label = std::mem::take(&mut label);
                lines.push(format!("{label:width$}  {style}{}{style:#}", printable(&text)));
            }
            if !label.is_empty() {
                lines.push(format!("{label:width$}  {FAINT}no entry{FAINT:#}"));
            }
        }
        lines
    }
}

impl Effect {
    /// Its name in JSON.
    fn name(&self) -> &'static str {
        match self {
            Self::Counts => "counts",
            Self::ReplacedAt(_) => "replaced",
            Self::Cancelled => "cancelled",
            Self::Outranked => "outranked",
            Self::NotPropagated => "not-propagated",
        }
    }

    fn describe(&self) -> String {
        match self {
            Self::Counts => "counts".into(),
            Self::ReplacedAt(path) => format!("replaced at {path}"),
            Self::Cancelled => "cancelled by NoAccess".into(),
            Self::Outranked => "outranked by the user's own entry".into(),
            Self::NotPropagated => "does not propagate".into(),
        }
    }
}
