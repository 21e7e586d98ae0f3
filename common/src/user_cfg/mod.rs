//! user.cfg: users, tokens, groups, pools, roles and ACL entries.

mod edit;
mod fields;
pub(crate) mod model;
mod parse;
pub mod token_secrets;

use std::collections::{BTreeSet, HashSet};

pub use edit::{Editor, Unwritable, UserField};
pub use model::{FILE, Group, Pool, Role, RoleGrants, Token, User, UserCfg};
pub(crate) use model::{INITIAL, reaches_the_acl};
use parse::Scope;
pub(crate) use parse::{Affects, Damage};

use crate::acl::PveVersion;
use crate::names::{UserId, same_in_any_case};
use crate::text::records;

impl UserCfg {
    pub fn parse(text: &str, version: PveVersion) -> Self {
        parse::parse(text, version, Scope::All).0
    }

    /// As [`Self::parse`], and says whom each skipped line may have cost something.
    pub(crate) fn parse_with_damage(text: &str, version: PveVersion) -> (Self, Vec<Damage>) {
        parse::parse(text, version, Scope::All)
    }

    /// Without ACL entries, and without users' e-mail addresses, comments and keys.
    pub(crate) fn parse_accounts(text: &str, version: PveVersion) -> Self {
        parse::parse(text, version, Scope::Accounts).0
    }

    /// Reads only what bears on one user's own permissions, which is all that a login needs.
    /// It reports no problems.
    pub fn parse_for(text: &str, version: PveVersion, user: &UserId) -> Self {
        parse::parse(text, version, Scope::User(user)).0
    }

    /// Every line that [`Self::parse_for`] needs holds one of these words.
    pub fn words_for(user: &str) -> [&str; 4] {
        [user, "acl", "role", "pool"]
    }
}

/// The ID on each user line, even on one that is skipped. `None` if the file has no such line or
/// looks cut, so that a user who is missing may be missing by accident.
#[deprecated(note = "it misses a file that is cut between two lines; use `UserCfg::parse`")]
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
