//! Whether a user list in sudoers means one of our users, or could come to.

use std::collections::HashSet;

use nix::unistd::{Group, User};
use pveauth_auth::sudo::GROUP;
use pveauth_common::accounts::{ALL_USERS_GROUP, is_local_user};
use pveauth_common::settings::AccountSettings;

use crate::{nss, sshd_drop_in};

/// Whether a list of users in sudoers includes ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ListMatch {
    Never,
    /// Not today, but one of them can join its group, or get its name in a new realm.
    Possible,
    /// It has one of them, or a name or an ID that only they can get.
    Ours,
}

/// The names and IDs that our users and groups have, and may get.
pub struct OurNames {
    users: Vec<User>,
    realms: Vec<String>,
    accounts: AccountSettings,
}

impl OurNames {
    /// Collects the names from these settings, the index and NSS.
    pub fn of(accounts: AccountSettings) -> Self {
        let mut realms = sshd_drop_in::exported_realms().unwrap_or_default();
        realms.extend(accounts.realms.clone().unwrap_or(vec!["pve".into()]));
        Self { users: nss::our_users(), realms, accounts }
    }

    /// The last item that matches a user counts, so one that excludes all of ours hides those before it.
    pub fn reach(&self, list: &[String]) -> ListMatch {
        let excludes_ours =
            |item: &&String| ["!ALL", &format!("!%{ALL_USERS_GROUP}")].contains(&item.as_str());
        let items = list.iter().rev().take_while(|item| !excludes_ours(item));
        items
            .filter(|item| !item.starts_with('!'))
            .map(|item| self.reach_of(item))
            .max()
            .unwrap_or(ListMatch::Never)
    }

    /// Our users whom one item of a list means today.
    pub fn users_in(&self, item: &str) -> Vec<&str> {
        let group =
            group_of(item).map(|group| (group.gid, HashSet::<String>::from_iter(group.mem)));
        let is_meant = |user: &&User| match &group {
            Some((gid, members)) => *gid == user.gid || members.contains(&user.name),
            None => {
                item == "ALL"
                    || item.eq_ignore_ascii_case(&user.name)
                    || id_in(item, "#") == Some(user.uid.as_raw())
            }
        };
        self.users.iter().filter(is_meant).map(|user| user.name.as_str()).collect()
    }

    fn reach_of(&self, item: &str) -> ListMatch {
        let is_our_id = |id| self.accounts.id_range.contains(&id);
        if item == "ALL" || !self.users_in(item).is_empty() {
            ListMatch::Ours
        } else if let Some(name) = item.strip_prefix("%:") {
            if name == GROUP { ListMatch::Ours } else { ListMatch::Never }
        } else if let Some(uid) = id_in(item, "#") {
            let is_free = !matches!(User::from_uid(uid.into()), Ok(Some(_)));
            if is_our_id(uid) && is_free { ListMatch::Ours } else { ListMatch::Never }
        } else if let Some(name) = item.strip_prefix('%') {
            let gid = id_in(item, "%#").or(group_of(item).map(|group| group.gid.as_raw()));
            if gid.map_or_else(|| self.is_our_kind_of_group(name), is_our_id) {
                ListMatch::Ours
            } else {
                ListMatch::Possible
            }
        } else if item.starts_with('+') {
            ListMatch::Possible
        } else if !item.contains('@')
            || is_local_user(item.as_bytes()).unwrap_or(false)
            || nss::user(item).is_some()
        {
            ListMatch::Never
        } else if self.is_in_our_realm(item) {
            ListMatch::Ours
        } else {
            ListMatch::Possible
        }
    }

    /// sudo compares names without regard to case, by default.
    fn is_our_kind_of_group(&self, name: &str) -> bool {
        let (name, prefix) = (name.to_lowercase(), self.accounts.group_prefix.to_lowercase());
        name == ALL_USERS_GROUP || name.starts_with(&prefix) || self.is_in_our_realm(&name)
    }

    fn is_in_our_realm(&self, name: &str) -> bool {
        let is_exported = |(_, realm): (&str, &str)| {
            self.realms.iter().any(|own| own.eq_ignore_ascii_case(realm))
        };
        name.rsplit_once('@').is_some_and(is_exported)
    }
}

fn id_in(item: &str, prefix: &str) -> Option<u32> {
    item.strip_prefix(prefix)?.parse().ok()
}

fn group_of(item: &str) -> Option<Group> {
    match id_in(item, "%#") {
        Some(gid) => Group::from_gid(gid.into()).ok()?,
        None => Group::from_name(item.strip_prefix('%')?).ok()?,
    }
}
