//! Checks the names that were typed against those that exist, and suggests what was meant.

use std::collections::{BTreeMap, BTreeSet};

use pveauth_common::acl::{AclPath, Privileges};
use pveauth_common::domains::{self, Domains};
use pveauth_common::names::{Subject, TokenId, UserId, is_plain_name};
use pveauth_common::node;
use pveauth_common::problem::quoted;
use pveauth_common::settings::Settings;
use pveauth_common::store::Store;
use pveauth_common::text::{closest, number, records};
use pveauth_common::user_cfg::{self, User, UserCfg};
use serde_json::Value;

use crate::Result;
use crate::context::OpenStore;
use crate::output::{self, joined};

/// The first parts of the paths that Proxmox VE asks about.
const ACL_TREES: [&str; 7] = ["/access", "/mapping", "/nodes", "/pool", "/sdn", "/storage", "/vms"];

/// Parses a user ID. The user need not exist.
pub fn user_id(typed: &str) -> Result<UserId> {
    UserId::parse(typed).ok_or_else(|| {
        let rule = "write NAME@REALM, at most 64 characters, without spaces, ':' or '/'";
        format!("{} is no user ID; {rule}", quoted(typed)).into()
    })
}

/// The user who was probably meant by an unknown name.
pub fn similar_user<'a>(cfg: &'a UserCfg, typed: &str) -> Option<&'a str> {
    let without_realm = cfg.users.keys().find(|id| id.name() == typed).map(UserId::as_str);
    without_realm.or_else(|| closest(typed, cfg.users.keys().map(UserId::as_str)))
}

/// Finds a user in user.cfg.
pub fn user<'a>(cfg: &'a UserCfg, typed: &str) -> Result<(&'a UserId, &'a User)> {
    cfg.users.get_key_value(typed).ok_or_else(|| {
        let error = missing("user", typed, similar_user(cfg, typed));
        if cfg.problems.is_empty() {
            return error;
        }
        format!("{error} (user.cfg has lines that are skipped: run 'pveauth doctor')").into()
    })
}

/// Finds an API token in user.cfg.
pub fn token(cfg: &UserCfg, typed: &str) -> Result<TokenId> {
    let id = TokenId::parse(typed)
        .ok_or_else(|| format!("{} is no token ID; write USER@REALM!NAME", quoted(typed)))?;
    let tokens = &user(cfg, id.user.as_str())?.1.tokens;
    if !tokens.contains_key(&id.name) {
        return Err(format!("there is no token {id}; see 'pveauth user token list'").into());
    }
    Ok(id)
}

/// Finds a user or an API token in user.cfg.
pub fn user_or_token(cfg: &UserCfg, typed: &str) -> Result<Subject> {
    Ok(match Subject::parse(typed) {
        Some(Subject::Token(_)) => Subject::Token(token(cfg, typed)?),
        _ => Subject::User(user(cfg, typed)?.0.clone()),
    })
}

/// Finds a group, a role, a pool or a realm. `kind` names it in the error.
pub fn existing<'a, T>(kind: &str, all: &'a BTreeMap<String, T>, typed: &str) -> Result<&'a T> {
    all.get(typed)
        .ok_or_else(|| missing(kind, typed, closest(typed, all.keys().map(String::as_str))))
}

/// Fails if the name is taken.
pub fn check_free<T>(kind: &str, all: &BTreeMap<String, T>, name: &str) -> Result<()> {
    if all.contains_key(name) {
        return Err(format!("{kind} {name} exists already; use 'pveauth {kind} modify'").into());
    }
    Ok(())
}

/// Fails unless the name has only letters, digits and `._-`.
pub fn check_plain(kind: &str, name: &str) -> Result<()> {
    if !is_plain_name(name) {
        return Err(
            format!("{} is no {kind} name; use letters, digits and '._-'", quoted(name)).into()
        );
    }
    Ok(())
}

/// Finds a privilege of this version of Proxmox VE.
pub fn privilege(cfg: &UserCfg, typed: &str) -> Result<Privileges> {
    let known = Privileges::all(cfg.version);
    Privileges::named(typed).filter(|one| known.has_all(*one)).ok_or_else(|| {
        let fix = closest(typed, known.names()).map_or_else(
            || "'pveauth role list' shows them all, under Administrator".into(),
            |meant| format!("did you mean '{meant}'?"),
        );
        format!("{} is no privilege in this version of Proxmox VE; {fix}", quoted(typed)).into()
    })
}

/// Parses an ACL path, as the value of an argument.
pub fn path(typed: &str) -> std::result::Result<AclPath, String> {
    if AclPath::is_too_deep(typed) {
        return Err(format!("write a path of at most {} levels", AclPath::MAX_DEPTH));
    }
    // An empty variable in a script must not mean `/`.
    AclPath::parse(typed)
        .filter(|_| !typed.is_empty())
        .ok_or_else(|| "write a path such as /nodes/node1, of letters, digits and '._-/'".into())
}

/// The warning for a path outside the trees that Proxmox VE asks about.
pub fn unknown_acl_tree(path: &str) -> Option<String> {
    let tree = format!("/{}", path.split('/').find(|part| !part.is_empty())?);
    let is_known = ACL_TREES.contains(&tree.as_str()) || tree.contains('{');
    (!is_known).then(|| format!("Proxmox VE has no {tree}, only {}", ACL_TREES.join(", ")))
}

/// The warning for a path that names something which does not exist. An entry there has no
/// effect, which matters most for `NoAccess`.
pub fn unknown_in_acl_path(pve: &OpenStore, cfg: &UserCfg, path: &AclPath) -> Option<String> {
    let parts: Vec<&str> = path.as_str().split('/').skip(1).collect();
    let error = match parts[..] {
        // An ordinary directory has no list of nodes, and this entry may be the first to name one.
        ["nodes", node, ..] if pve.store.text(".members").is_ok_and(|list| !list.is_empty()) => {
            return unknown_node(&pve.settings, &pve.store, node);
        }
        ["vms", guest, ..] if number(guest).is_none() => {
            return Some(format!(
                "a guest's path has its VM ID, as in /vms/100, not {}",
                quoted(guest)
            ));
        }
        ["pool", _, ..] => existing("pool", &cfg.pools, &parts[1..].join("/")).err(),
        ["access", "groups", group, ..] => existing("group", &cfg.groups, group).err(),
        ["access", "realm", realm, ..] => {
            existing("realm", &Domains::parse(&pve.store.text(domains::FILE).ok()?).realms, realm)
                .err()
        }
        _ => return unknown_acl_tree(path.as_str()),
    };
    error.map(|error| error.to_string())
}

/// Warns if a node was named that the cluster does not have. The question is still answered, since
/// the node may be about to join.
pub fn warn_of_an_unknown_node(settings: &Settings, store: &Store, typed: Option<&str>) {
    typed.and_then(|typed| unknown_node(settings, store, typed)).into_iter().for_each(output::warn);
}

fn unknown_node(settings: &Settings, store: &Store, typed: &str) -> Option<String> {
    // A store that cannot be read is reported by whatever reads it next.
    let nodes = known_nodes(settings, store).ok().filter(|nodes| !nodes.contains(typed))?;
    let host_name = typed.split('.').next().unwrap_or(typed);
    let fix = match closest(host_name, nodes.iter().map(String::as_str)) {
        Some(meant) => format!("did you mean '{meant}'?"),
        None => format!("it has {}", joined(&nodes, ", ")),
    };
    Some(format!("the cluster has no node {}; {fix}", quoted(typed)))
}

fn known_nodes(settings: &Settings, store: &Store) -> Result<BTreeSet<String>> {
    let mut nodes = BTreeSet::from([node::name(settings, store)?]);
    let members: Value = serde_json::from_str(&store.text(".members")?).unwrap_or_default();
    nodes.extend(members["nodelist"].as_object().into_iter().flat_map(|list| list.keys().cloned()));
    // pmxcfs lists no members until corosync is up.
    let corosync = store.text("corosync.conf")?;
    let names = records(&corosync).filter_map(|(_, line)| line.strip_prefix("name:"));
    nodes.extend(names.map(|name| name.trim().to_owned()));
    // In an ordinary directory, the ACL is the only record of other nodes.
    if members.is_null() && corosync.is_empty() {
        let cfg = UserCfg::parse(&store.text(user_cfg::FILE)?, node::pve_version(settings));
        let paths = cfg.acl.keys().filter_map(|path| path.as_str().strip_prefix("/nodes/"));
        nodes.extend(paths.filter_map(|path| path.split('/').next()).map(str::to_owned));
    }
    Ok(nodes)
}

fn missing(kind: &str, typed: &str, meant: Option<&str>) -> Box<dyn std::error::Error> {
    let fix = meant.map_or_else(
        || format!("see 'pveauth {kind} list'"),
        |meant| format!("did you mean '{meant}'?"),
    );
    format!("there is no {kind} {}; {fix}", quoted(typed)).into()
}

/// A subject's type and name, as pveum lists them.
pub fn type_and_name(subject: &Subject) -> (&'static str, String) {
    match subject {
        Subject::Group(group) => ("group", group.clone()),
        Subject::Token(token) => ("token", format!("{}!{}", token.user.as_str(), token.name)),
        Subject::User(user) => ("user", user.as_str().to_owned()),
    }
}
