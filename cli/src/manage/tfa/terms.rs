//! What the subcommands share: the IDs of odd factors, and the realm's demand.

use pveauth_common::domains::{Domains, RealmTfa};
use pveauth_common::names::UserId;

/// The IDs of factors in the older forms, which have none of their own.
pub const IN_USER_CFG: &str = "user.cfg";
pub const IN_A_LINE: &str = "v1-entry";

pub fn required_by_realm<'a>(domains: &'a Domains, id: &UserId) -> Option<&'a RealmTfa> {
    domains.realms.get(id.realm())?.login.as_ref().ok()?.tfa.as_ref()
}
