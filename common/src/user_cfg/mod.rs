//! user.cfg: users, tokens, groups, pools, roles and ACL entries.

mod edit;
mod fields;
mod parse;

use std::collections::{BTreeMap, BTreeSet, HashSet};

pub use edit::{Editor, Unwritable, UserField};

use crate::acl::{AclPath, Privileges, PveVersion};
use crate::clock::has_expired;
use crate::names::{Subject, TokenId, UserId, same_in_any_case};
use crate::problem::Problem;
use crate::secret::Secret;
use crate::text::records;

pub const FILE: &str = "user.cfg";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UserCfg {
    pub version: PveVersion,
    pub users: BTreeMap<UserId, User>,
    pub groups: BTreeMap<String, Group>,
    pub pools: BTreeMap<String, Pool>,
    /// The built-in roles too.
    pub roles: BTreeMap<String, Role>,
    pub acl: BTreeMap<AclPath, BTreeMap<Subject, RoleGrants>>,
    /// What was skipped.
    pub problems: Vec<Problem>,
}

/// Role names, each with whether it propagates.
pub type RoleGrants = BTreeMap<String, bool>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct User {
    pub enabled: bool,
    /// Unix time; 0 is never.
    pub expire: u64,
    pub first_name: String,
    pub last_name: String,
    pub email: String,
    pub comment: String,
    /// Older second-factor keys, or a pointer to tfa.cfg.
    pub keys: Secret,
    pub tokens: BTreeMap<String, Token>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Token {
    pub expire: u64,
    pub privsep: bool,
    pub comment: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Group {
    /// May name users who do not exist.
    pub members: BTreeSet<UserId>,
    pub comment: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pool {
    pub comment: String,
    pub vms: BTreeSet<u64>,
    pub storages: BTreeSet<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Role {
    pub privileges: Privileges,
    pub built_in: bool,
}

impl UserCfg {
    pub fn parse(text: &str, version: PveVersion) -> Self {
        parse::parse(text, version, None)
    }

    /// Reads only what bears on one user's own permissions, which is all that a login needs.
    /// It reports no problems.
    pub fn parse_for(text: &str, version: PveVersion, user: &UserId) -> Self {
        parse::parse(text, version, Some(user))
    }

    /// Every line that [`Self::parse_for`] needs holds one of these words.
    pub fn words_for(user: &str) -> [&str; 4] {
        [user, "acl", "role", "pool"]
    }

    pub fn token(&self, id: &TokenId) -> Option<&Token> {
        self.users.get(&id.user)?.tokens.get(&id.name)
    }
}

impl User {
    pub fn is_expired(&self, now: u64) -> bool {
        has_expired(self.expire, now)
    }

    /// Whether the KEYS field says that tfa.cfg holds this user's factors.
    pub fn points_to_tfa_cfg(&self) -> bool {
        matches!(*self.keys, [b'x'] | [b'x', b'!', ..])
    }
}

/// The ID on each user line, even on one that is skipped. `None` if the file has no such line or
/// looks cut, so that a user who is missing may be missing by accident.
pub fn listed_users(text: &str) -> Option<HashSet<&str>> {
    let lines = records(text).map(|(_, line)| parse::Fields::of(line));
    let users: HashSet<&str> =
        lines.filter_map(|mut fields| (fields.next() == "user").then(|| fields.next())).collect();
    let last_line = text.rsplit('\n').next().unwrap_or_default();
    let is_cut = records(last_line).any(|(_, line)| !line.ends_with(':'));
    (!users.is_empty() && !is_cut).then_some(users)
}

/// The users whose ID is `typed` in any letter case.
pub fn users_in_any_case(text: &str, typed: &str) -> BTreeSet<UserId> {
    records(text)
        .map(|(_, line)| parse::Fields::of(line))
        .filter_map(|mut fields| (fields.next() == "user").then(|| (fields.next(), fields)))
        .filter(|(id, _)| same_in_any_case(id, typed))
        .filter_map(|(id, fields)| parse::user(id, fields).ok())
        .map(|(id, _)| id)
        .collect()
}
