//! Proxmox's permission checks, such as `["perm", "/", ["Sys.Audit"]]`: their JSON form and their
//! evaluation.

use std::collections::BTreeMap;

use serde_json::Value;

use super::permissions::{Memberships, permissions};
use crate::acl_path::AclPath;
use crate::names::{Subject, UserId};
use crate::privileges::Privileges;
use crate::problem::quoted;
use crate::text::{closest, flag, list, printable};
use crate::user_cfg::UserCfg;

/// The values that fill a check's templates.
pub type Params = BTreeMap<String, String>;

/// A permission check, in the form that Proxmox's API schema uses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Check {
    /// Passes if all of the checks pass.
    And(Vec<Check>),
    /// Passes if any of the checks passes.
    Or(Vec<Check>),
    /// `perm`: the caller has privileges on a path.
    Perm {
        /// The path, which may hold `{PARAMETER}` placeholders.
        path: String,
        /// The privileges that are needed.
        privileges: Privileges,
        /// Whether one of the privileges is enough.
        any: bool,
        /// A parameter without which the check fails.
        require_param: Option<String>,
    },
    /// `userid-group`: the caller has a privilege on all groups, or on a group of the user in the
    /// `userid` parameter.
    UserIdGroup {
        /// The privileges, of which one is enough.
        privileges: Privileges,
        /// Whether the caller needs it on each group in the `groups` parameter.
        in_groups_param: bool,
        /// Whether the user is being created, and so need not exist.
        create: bool,
    },
    /// `userid-param self`: the `userid` parameter is the caller.
    UserIdIsSelf,
    /// `userid-param Realm.AllocateUser`: the caller has that privilege on the realm of `userid`.
    UserIdRealmAllocate,
    /// `perm-modify`: the caller may change the ACL of a path.
    PermModify {
        /// The path, which may hold `{PARAMETER}` placeholders.
        path: String,
    },
}

impl Check {
    /// The check for `Sys.Console` on the node, which the web interface requires for its node
    /// shell.
    pub fn node_console() -> Self {
        let privileges = Privileges::matching("Sys.Console");
        Self::Perm { path: "/nodes/{node}".into(), privileges, any: false, require_param: None }
    }

    /// Whether the caller passes this check, with these parameters.
    pub fn allows(&self, cfg: &UserCfg, caller: &Subject, params: &Params) -> bool {
        self.evaluate(cfg, caller, params)
    }

    pub(super) fn evaluate(
        &self,
        source: &impl Memberships,
        caller: &Subject,
        params: &Params,
    ) -> bool {
        let cfg = source.cfg();
        let held = |path: Option<AclPath>| {
            path.map_or(Privileges::NONE, |path| permissions(source, caller, &path).held)
        };
        let userid = params.get("userid").and_then(|id| UserId::parse(id));
        let existing = userid.as_ref().filter(|id| cfg.users.contains_key(*id));
        match self {
            Self::And(checks) => checks.iter().all(|check| check.evaluate(source, caller, params)),
            Self::Or(checks) => checks.iter().any(|check| check.evaluate(source, caller, params)),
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
                    existing
                        .is_some_and(|user| source.groups_containing(user).into_iter().any(manages))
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

/// The deepest nesting of `and` and `or` that is accepted.
pub const MAX_CHECK_DEPTH: usize = 32;

const KINDS: [&str; 6] = ["and", "or", "perm", "userid-group", "userid-param", "perm-modify"];

/// The reason why a JSON value is not a valid check.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", printable(.0))]
pub struct CheckError(String);

type Result<T> = std::result::Result<T, CheckError>;

fn invalid<T>(message: impl Into<String>) -> Result<T> {
    Err(CheckError(message.into()))
}

impl Check {
    /// Parses a check from JSON text.
    pub fn parse(json: &str) -> Result<Self> {
        match serde_json::from_str(json) {
            Ok(value) => Self::from_json(&value),
            Err(error) if error.to_string().starts_with("recursion limit") => too_deep(),
            Err(error) => invalid(format!("the check is not JSON ({error})")),
        }
    }

    /// Converts a JSON value to a check.
    pub fn from_json(value: &Value) -> Result<Self> {
        nested(value, 1)
    }
}

fn too_deep<T>() -> Result<T> {
    invalid(format!("the check is nested more than {MAX_CHECK_DEPTH} deep"))
}

fn nested(value: &Value, depth: usize) -> Result<Check> {
    if depth > MAX_CHECK_DEPTH {
        return too_deep();
    }
    let Some([Value::String(kind), rest @ ..]) = value.as_array().map(Vec::as_slice) else {
        return invalid(
            r#"a check is a list that starts with its kind, such as ["perm", "/", ["Sys.Audit"]]"#,
        );
    };
    let children = || rest.iter().map(|child| nested(child, depth + 1)).collect::<Result<Vec<_>>>();
    match (kind.as_str(), rest) {
        // An empty "and" would let everybody in.
        ("and" | "or", []) => invalid(format!("\"{kind}\" needs at least one check after it")),
        ("and", _) => Ok(Check::And(children()?)),
        ("or", _) => Ok(Check::Or(children()?)),
        ("perm", [Value::String(path), names, options @ ..]) if !path.is_empty() => {
            perm(path, names, options)
        }
        ("perm", _) => invalid(r#"write "perm" as ["perm", PATH, [PRIVILEGES]]"#),
        ("userid-group", [names, options @ ..]) => userid_group(names, options),
        ("userid-group", _) => invalid(r#"write "userid-group" as ["userid-group", [PRIVILEGES]]"#),
        ("userid-param", [test]) if test == "self" => Ok(Check::UserIdIsSelf),
        ("userid-param", [test]) if test == "Realm.AllocateUser" => Ok(Check::UserIdRealmAllocate),
        ("userid-param", _) => invalid(r#""userid-param" takes "self" or "Realm.AllocateUser""#),
        ("perm-modify", [Value::String(path)]) => Ok(Check::PermModify { path: template(path)? }),
        ("perm-modify", _) => invalid(r#"write "perm-modify" as ["perm-modify", PATH]"#),
        _ => invalid(format!(
            "{} is not a kind of check; the kinds are {}",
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
                return invalid(format!(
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
                return invalid(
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
            _ => invalid(r#"options come in pairs, such as "any", 1"#),
        })
        .collect()
}

fn template(path: &str) -> Result<String> {
    match Check::fill_path(path, &Params::new()) {
        Some(_) => Ok(path.to_owned()),
        None => invalid(format!(
            "{} is not a valid path; use letters, digits, '._-/' and {{PARAMETER}}",
            quoted(path)
        )),
    }
}

fn privileges(names: &Value) -> Result<Privileges> {
    let Some(names) = names.as_array().filter(|names| !names.is_empty()) else {
        return invalid(r#"privileges are a list of at least one, such as ["Sys.Console"]"#);
    };
    names.iter().try_fold(Privileges::NONE, |set, name| {
        let Some(name) = name.as_str() else { return invalid("a privilege is a string") };
        match (Privileges::named(name), closest(name, Privileges::OF_ANY_VERSION.names())) {
            (Some(privilege), _) => Ok(set | privilege),
            (None, Some(meant)) => {
                invalid(format!("{} is not a privilege (did you mean '{meant}'?)", quoted(name)))
            }
            (None, None) => invalid(format!("{} is not a privilege", quoted(name))),
        }
    })
}
