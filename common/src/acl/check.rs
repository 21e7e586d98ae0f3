//! Proxmox's permission checks, such as `["perm", "/", ["Sys.Audit"]]`: their JSON form and their
//! evaluation.

use std::collections::BTreeMap;

use serde_json::Value;

use super::permissions::{Relations, permissions};
use crate::acl_path::AclPath;
use crate::names::{Subject, UserId};
use crate::privileges::Privileges;
use crate::problem::quoted;
use crate::text::{closest, flag, list, printable};
use crate::user_cfg::UserCfg;

/// The values that fill a check's templates.
pub type Params = BTreeMap<String, String>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Check {
    And(Vec<Check>),
    Or(Vec<Check>),
    Perm {
        path: String,
        privileges: Privileges,
        any: bool,
        require_param: Option<String>,
    },
    /// `in_groups_param`: the `groups` parameter is judged. `create`: `userid` need not exist.
    UserIdGroup {
        privileges: Privileges,
        in_groups_param: bool,
        create: bool,
    },
    UserIdIsSelf,
    UserIdRealmAllocate,
    PermModify {
        path: String,
    },
}

impl Check {
    /// `Sys.Console` on the node: what the web interface asks for its node shell.
    pub fn node_console() -> Self {
        let privileges = Privileges::matching("Sys.Console");
        Self::Perm { path: "/nodes/{node}".into(), privileges, any: false, require_param: None }
    }

    pub fn allows(&self, cfg: &UserCfg, caller: &Subject, params: &Params) -> bool {
        self.holds(cfg, caller, params)
    }

    pub(super) fn holds(&self, site: &impl Relations, caller: &Subject, params: &Params) -> bool {
        let cfg = site.cfg();
        let held = |path: Option<AclPath>| {
            path.map_or(Privileges::NONE, |path| permissions(site, caller, &path).held)
        };
        let userid = params.get("userid").and_then(|id| UserId::parse(id));
        let existing = userid.as_ref().filter(|id| cfg.users.contains_key(*id));
        match self {
            Self::And(checks) => checks.iter().all(|check| check.holds(site, caller, params)),
            Self::Or(checks) => checks.iter().any(|check| check.holds(site, caller, params)),
            Self::Perm { path, privileges, any, require_param } => {
                let held = held(Self::fill_path(path, params));
                require_param.as_ref().is_none_or(|name| params.contains_key(name))
                    && if *any { held.has_any(*privileges) } else { held.has_all(*privileges) }
            }
            Self::UserIdGroup { privileges, in_groups_param, create } => {
                let manages = |group: &str| {
                    held(AclPath::parse(&format!("/access/groups/{group}"))).has_any(*privileges)
                };
                let manages_named = || {
                    let named = params.get("groups").map_or("", String::as_str);
                    list(named).next().is_some()
                        && list(named).all(|group| cfg.groups.contains_key(group) && manages(group))
                };
                let manages_user = || {
                    existing.is_some_and(|user| site.groups_holding(user).into_iter().any(manages))
                };
                let manages_all = manages("");
                (*create || existing.is_some())
                    && (manages_all
                        || ((!in_groups_param || manages_named()) && (*create || manages_user())))
            }
            Self::UserIdIsSelf => {
                matches!(caller, Subject::User(caller) if existing == Some(caller))
            }
            Self::UserIdRealmAllocate => {
                let realm =
                    userid.and_then(|id| AclPath::parse(&format!("/access/realm/{}", id.realm())));
                held(realm).has_all(Privileges::matching("Realm.AllocateUser"))
            }
            Self::PermModify { path } => {
                let filled = fill(path, |name| params.get(name).map(String::as_str));
                let path = AclPath::parse(if filled.is_empty() { "/access" } else { &filled });
                let enough = path.as_ref().map_or(Privileges::NONE, privileges_that_modify);
                held(path).has_any(enough)
            }
        }
    }

    /// The path that a template stands for. As in Proxmox, a missing parameter reads as `-`.
    pub fn fill_path(template: &str, params: &Params) -> Option<AclPath> {
        AclPath::parse(&fill(template, |name| params.get(name).map(String::as_str)))
    }

    /// The checks in this one that are neither `and` nor `or`.
    pub fn leaves(&self) -> Vec<&Self> {
        match self {
            Self::And(checks) | Self::Or(checks) => checks.iter().flat_map(Self::leaves).collect(),
            leaf => vec![leaf],
        }
    }

    /// The names of the parameters in this check's paths.
    pub fn placeholders(&self) -> Vec<String> {
        let mut names = Vec::new();
        for leaf in self.leaves() {
            if let Self::Perm { path, .. } | Self::PermModify { path } = leaf {
                fill(path, |name| {
                    names.push(name.to_owned());
                    None
                });
            }
        }
        names
    }
}

fn privileges_that_modify(path: &AclPath) -> Privileges {
    let delegated = [
        ("/storage/", "Datastore.Allocate"),
        ("/vms/", "VM.Allocate"),
        ("/pool/", "Pool.Allocate"),
    ];
    let also = delegated
        .iter()
        .find(|(below, _)| path.as_str().starts_with(below))
        .map_or("", |(_, name)| name);
    Privileges::matching("Permissions.Modify") | Privileges::matching(also)
}

fn fill<'a>(template: &str, mut value_of: impl FnMut(&str) -> Option<&'a str>) -> String {
    let mut filled = String::new();
    let mut rest = template;
    while let Some((before, (name, after))) =
        rest.split_once('{').and_then(|(before, open)| Some((before, open.split_once('}')?)))
    {
        filled.push_str(before);
        filled.push_str(value_of(name).unwrap_or("-"));
        rest = after;
    }
    filled + rest
}

pub const MAX_CHECK_DEPTH: usize = 32;

const KINDS: [&str; 6] = ["and", "or", "perm", "userid-group", "userid-param", "perm-modify"];

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", printable(.0))]
pub struct CheckError(String);

type Result<T> = std::result::Result<T, CheckError>;

fn wrong<T>(why: impl Into<String>) -> Result<T> {
    Err(CheckError(why.into()))
}

impl Check {
    pub fn parse(json: &str) -> Result<Self> {
        match serde_json::from_str(json) {
            Ok(value) => Self::from_json(&value),
            Err(error) if error.to_string().starts_with("recursion limit") => too_deep(),
            Err(error) => wrong(format!("the check is not JSON ({error})")),
        }
    }

    pub fn from_json(value: &Value) -> Result<Self> {
        nested(value, 1)
    }
}

fn too_deep<T>() -> Result<T> {
    wrong(format!("the check is nested more than {MAX_CHECK_DEPTH} deep"))
}

fn nested(value: &Value, depth: usize) -> Result<Check> {
    if depth > MAX_CHECK_DEPTH {
        return too_deep();
    }
    let Some([Value::String(kind), rest @ ..]) = value.as_array().map(Vec::as_slice) else {
        return wrong(
            r#"a check is a list that starts with its kind, such as ["perm", "/", ["Sys.Audit"]]"#,
        );
    };
    let children = || rest.iter().map(|child| nested(child, depth + 1)).collect::<Result<Vec<_>>>();
    match (kind.as_str(), rest) {
        // An empty "and" would let everybody in.
        ("and" | "or", []) => wrong(format!("\"{kind}\" needs at least one check after it")),
        ("and", _) => Ok(Check::And(children()?)),
        ("or", _) => Ok(Check::Or(children()?)),
        ("perm", [Value::String(path), names, options @ ..]) if !path.is_empty() => {
            perm(path, names, options)
        }
        ("perm", _) => wrong(r#"write "perm" as ["perm", PATH, [PRIVILEGES]]"#),
        ("userid-group", [names, options @ ..]) => userid_group(names, options),
        ("userid-group", _) => wrong(r#"write "userid-group" as ["userid-group", [PRIVILEGES]]"#),
        ("userid-param", [test]) if test == "self" => Ok(Check::UserIdIsSelf),
        ("userid-param", [test]) if test == "Realm.AllocateUser" => Ok(Check::UserIdRealmAllocate),
        ("userid-param", _) => wrong(r#""userid-param" takes "self" or "Realm.AllocateUser""#),
        ("perm-modify", [Value::String(path)]) => Ok(Check::PermModify { path: template(path)? }),
        ("perm-modify", _) => wrong(r#"write "perm-modify" as ["perm-modify", PATH]"#),
        _ => wrong(format!(
            "{} is no kind of check; the kinds are {}",
            quoted(kind),
            KINDS.join(", ")
        )),
    }
}

fn perm(path: &str, names: &Value, options: &[Value]) -> Result<Check> {
    let (mut any, mut require_param) = (false, None);
    for (name, value) in pairs(options)? {
        match name {
            "any" => any = flag(&value),
            "require-param" | "require_param" => require_param = flag(&value).then_some(value),
            _ => {
                return wrong(format!(
                    r#""perm" takes "any" and "require-param", not {}"#,
                    quoted(name)
                ));
            }
        }
    }
    Ok(Check::Perm { path: template(path)?, privileges: privileges(names)?, any, require_param })
}

fn userid_group(names: &Value, options: &[Value]) -> Result<Check> {
    let mut mode = String::new();
    for (name, value) in pairs(options)? {
        match (name, value.as_str()) {
            ("groups_param", "" | "0" | "1" | "create" | "update") => mode = value,
            _ => {
                return wrong(
                    r#""userid-group" takes only "groups_param", with "create" or "update""#,
                );
            }
        }
    }
    let create = mode == "create" || mode == "1";
    Ok(Check::UserIdGroup { privileges: privileges(names)?, in_groups_param: flag(&mode), create })
}

fn pairs(options: &[Value]) -> Result<Vec<(&str, String)>> {
    options
        .chunks(2)
        .map(|pair| match pair {
            [Value::String(name), Value::String(value)] => Ok((name.as_str(), value.clone())),
            [Value::String(name), Value::Number(value)] => Ok((name.as_str(), value.to_string())),
            [Value::String(name), Value::Bool(value)] => {
                Ok((name.as_str(), u8::from(*value).to_string()))
            }
            _ => wrong(r#"options come in pairs, such as "any", 1"#),
        })
        .collect()
}

fn template(path: &str) -> Result<String> {
    match Check::fill_path(path, &Params::new()) {
        Some(_) => Ok(path.to_owned()),
        None => wrong(format!(
            "{} is no path; use letters, digits, '._-/' and {{PARAMETER}}",
            quoted(path)
        )),
    }
}

fn privileges(names: &Value) -> Result<Privileges> {
    let Some(names) = names.as_array().filter(|names| !names.is_empty()) else {
        return wrong(r#"privileges are a list of at least one, such as ["Sys.Console"]"#);
    };
    names.iter().try_fold(Privileges::NONE, |set, name| {
        let Some(name) = name.as_str() else { return wrong("a privilege is a string") };
        match (Privileges::named(name), closest(name, Privileges::OF_ANY_VERSION.names())) {
            (Some(privilege), _) => Ok(set | privilege),
            (None, Some(meant)) => {
                wrong(format!("{} is no privilege (did you mean '{meant}'?)", quoted(name)))
            }
            (None, None) => wrong(format!("{} is no privilege", quoted(name))),
        }
    })
}
