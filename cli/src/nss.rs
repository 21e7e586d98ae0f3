//! Users and groups, as the programs whose settings we examine see them.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};

use nix::unistd::{Group, User};
use pveauth_common::accounts::ALL_USERS_GROUP;

/// The names of our users, as NSS lists them.
pub fn our_user_names() -> Vec<String> {
    let group = Group::from_name(ALL_USERS_GROUP).ok().flatten();
    group.map(|group| group.mem).unwrap_or_default()
}

/// Our users' accounts.
pub fn our_users() -> Vec<User> {
    our_user_names().iter().filter_map(|name| user(name)).collect()
}

/// The account of this name, from any source.
pub fn user(name: &str) -> Option<User> {
    User::from_name(name).ok().flatten()
}

/// Group memberships. Each group is looked up once, since another source may be slow.
#[derive(Default)]
pub struct Groups(RefCell<HashMap<String, Option<Members>>>);

struct Members {
    gid: u32,
    names: HashSet<String>,
}

impl Groups {
    /// Whether this is the user's primary group, or lists the user.
    pub fn has(&self, group: &str, user: &User) -> bool {
        let mut known = self.0.borrow_mut();
        let members = known.entry(group.into()).or_insert_with(|| {
            let group = Group::from_name(group).ok()??;
            Some(Members { gid: group.gid.as_raw(), names: group.mem.into_iter().collect() })
        });
        let has = |members: &Members| {
            members.gid == user.gid.as_raw() || members.names.contains(&user.name)
        };
        members.as_ref().is_some_and(has)
    }
}
