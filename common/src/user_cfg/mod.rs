//! user.cfg: users, tokens, groups, pools, roles and ACL entries.

mod edit;
pub(crate) mod model;
mod parse;
pub mod token_secrets;

use std::collections::BTreeSet;

pub use edit::{Unwritable, UserCfgEditor, UserField};
pub use model::{FILE, Group, Pool, Role, RoleGrants, Token, User, UserCfg};
pub(crate) use model::{INITIAL, reaches_the_acl};
use parse::ParseScope;
pub(crate) use parse::{Affects, Damage, Fields};

#[doc(hidden)]
pub use crate::compat::user_cfg::*;
use crate::names::{UserId, same_in_any_case};
use crate::privileges::PveVersion;
use crate::text::records;

impl UserCfg {
    /// Parses the whole file. Lines that Proxmox skips are skipped, and listed in `problems`.
    pub fn parse(text: &str, version: PveVersion) -> Self {
        parse::parse(text, version, ParseScope::All).0
    }

    /// Does the same as [`Self::parse`], and also says whom each skipped line may affect.
    pub(crate) fn parse_with_damage(text: &str, version: PveVersion) -> (Self, Vec<Damage>) {
        parse::parse(text, version, ParseScope::All)
    }

    /// Parses what Linux accounts are built from: no ACL entries, and no e-mail addresses, comments
    /// or keys of users.
    pub(crate) fn parse_accounts(text: &str, version: PveVersion) -> Self {
        parse::parse(text, version, ParseScope::Accounts).0
    }

    /// Parses only what affects one user's own permissions, which is all that a login needs. It
    /// reports no problems.
    pub fn parse_for(text: &str, version: PveVersion, user: &UserId) -> Self {
        parse::parse(text, version, ParseScope::User(user)).0
    }
}

/// The users whose ID is `login_name` in any letter case.
pub fn users_in_any_case(text: &str, login_name: &str) -> BTreeSet<UserId> {
    records(text)
        .map(|(_, line)| parse::Fields::of(line))
        .filter_map(|mut fields| (fields.next() == "user").then(|| (fields.next(), fields)))
        .filter(|(id, _)| same_in_any_case(id, login_name))
        .filter_map(|(id, fields)| parse::user(id, fields).ok())
        .map(|(id, _)| id)
        .collect()
}
