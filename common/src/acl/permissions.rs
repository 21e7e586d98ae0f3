//! Works out a user's or a token's privileges by walking down a path.

use crate::acl_path::AclPath;
use crate::names::{Subject, UserId};
use crate::privileges::{NO_ACCESS, Privileges};
use crate::text::number;
use crate::user_cfg::UserCfg;

/// One role that one ACL entry gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant<'a> {
    pub path: &'a AclPath,
    pub subject: &'a Subject,
    pub role: &'a str,
    pub propagate: bool,
}

/// The entries on one level of a path that concern the one who asks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Level<'a> {
    pub path: &'a AclPath,
    /// If there are any, they replace whatever came from above.
    pub applied: Vec<Grant<'a>>,
    /// Those that do not propagate, and groups' entries beside the user's own.
    pub passed_over: Vec<Grant<'a>>,
}

/// How the roles on a path came about.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Walk<'a> {
    /// From `/` down. Levels without an entry of concern are left out.
    pub levels: Vec<Level<'a>>,
    /// What the pools that hold this VM or storage add.
    pub from_pools: Vec<Grant<'a>>,
}

impl<'a> Walk<'a> {
    /// The grants that count in the end.
    pub fn grants(&self) -> Vec<Grant<'a>> {
        let own = self.levels.iter().rfind(|level| !level.applied.is_empty());
        let all = own.iter().flat_map(|level| &level.applied).chain(&self.from_pools).copied();
        let mut grants: Vec<Grant<'a>> = all.collect();
        if grants.iter().any(|grant| grant.role == NO_ACCESS) {
            grants.retain(|grant| grant.role == NO_ACCESS);
        }
        grants
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Permissions {
    pub held: Privileges,
    /// Those of `held` that also reach the paths below.
    pub propagating: Privileges,
}

impl UserCfg {
    /// What a user or a token may do on a path. A group, which never logs in, may do nothing.
    pub fn permissions(&self, who: &Subject, path: &AclPath) -> Permissions {
        permissions(self, who, path)
    }

    /// The ACL entries behind [`Self::permissions`]. For a token these are its own alone.
    pub fn walk(&self, who: &Subject, path: &AclPath) -> Walk<'_> {
        walk(self, who, path)
    }
}

pub(super) fn permissions(site: &impl Relations, who: &Subject, path: &AclPath) -> Permissions {
    match who {
        Subject::User(user) if user.is_root() => {
            let all = Privileges::all(site.cfg().version);
            Permissions { held: all, propagating: all }
        }
        Subject::User(_) => granted(site, who, path),
        Subject::Token(id) => {
            let Some(token) = site.cfg().token(id) else { return Permissions::default() };
            let user = permissions(site, &Subject::User(id.user.clone()), path);
            if !token.privsep {
                return user;
            }
            let own = granted(site, who, path);
            Permissions {
                held: own.held & user.held,
                propagating: own.propagating & user.propagating,
            }
        }
        Subject::Group(_) => Permissions::default(),
    }
}

pub(super) fn walk<'a>(site: &'a impl Relations, who: &Subject, path: &AclPath) -> Walk<'a> {
    let groups = match who {
        Subject::User(user) => site.groups_holding(user),
        Subject::Token(_) | Subject::Group(_) => Vec::new(),
    };
    let groups: Vec<Subject> = groups.into_iter().map(|name| Subject::Group(name.into())).collect();
    let down_to = |target: &AclPath| Walk {
        levels: levels(site.cfg(), who, &groups, target),
        from_pools: Vec::new(),
    };
    let pools = PoolMember::at(path).map(|member| site.pools_holding(member)).unwrap_or_default();
    let from_pools = pools
        .into_iter()
        .filter_map(|name| AclPath::parse(&format!("/pool/{name}")))
        .flat_map(|pool| down_to(&pool).grants())
        .map(|grant| Grant { propagate: false, ..grant })
        .collect();
    Walk { from_pools, ..down_to(path) }
}

fn granted(site: &impl Relations, who: &Subject, path: &AclPath) -> Permissions {
    let mut permissions = Permissions::default();
    for grant in walk(site, who, path).grants() {
        let role = site.cfg().roles.get(grant.role);
        let privileges = role.map_or(Privileges::NONE, |role| role.privileges);
        permissions.held |= privileges;
        if grant.propagate {
            permissions.propagating |= privileges;
        }
    }
    permissions
}

fn levels<'a>(
    cfg: &'a UserCfg,
    who: &Subject,
    groups: &[Subject],
    target: &AclPath,
) -> Vec<Level<'a>> {
    let mut levels = Vec::new();
    for (path, entries) in target.levels().filter_map(|level| cfg.acl.get_key_value(level)) {
        let mut grants = Vec::new();
        let subjects = std::iter::once(who).chain(groups);
        for (subject, roles) in subjects.filter_map(|subject| entries.get_key_value(subject)) {
            let given =
                roles.iter().map(|(role, &propagate)| Grant { path, subject, role, propagate });
            grants.extend(given);
        }
        let reaches = |grant: &Grant<'_>| grant.propagate || path == target;
        let has_own = grants.iter().any(|grant| grant.subject == who && reaches(grant));
        if !grants.is_empty() {
            let (applied, passed_over) = grants
                .into_iter()
                .partition(|grant| reaches(grant) && (grant.subject == who || !has_own));
            levels.push(Level { path, applied, passed_over });
        }
    }
    levels
}

/// A plain [`UserCfg`] answers by searching, a roster from its tables.
pub(super) trait Relations {
    fn cfg(&self) -> &UserCfg;

    /// In sorted order.
    fn groups_holding(&self, user: &UserId) -> Vec<&str>;

    /// In sorted order.
    fn pools_holding(&self, member: PoolMember<'_>) -> Vec<&str>;
}

#[derive(Clone, Copy)]
pub(super) enum PoolMember<'a> {
    Vm(u64),
    Storage(&'a str),
}

impl<'a> PoolMember<'a> {
    pub(super) fn at(path: &'a AclPath) -> Option<Self> {
        match path.as_str().strip_prefix("/vms/") {
            Some(id) => number(id).filter(|vm| vm.to_string() == id).map(Self::Vm),
            None => path.as_str().strip_prefix("/storage/").map(Self::Storage),
        }
    }
}

impl UserCfg {
    /// In sorted order. It searches every group: for many questions, use a `IndexedUserCfg`.
    pub fn groups_of<'a>(&'a self, user: &UserId) -> impl Iterator<Item = &'a str> {
        self.groups
            .iter()
            .filter(|(_, group)| group.members.contains(user))
            .map(|(name, _)| name.as_str())
    }
}

impl Relations for UserCfg {
    fn cfg(&self) -> &UserCfg {
        self
    }

    fn groups_holding(&self, user: &UserId) -> Vec<&str> {
        self.groups_of(user).collect()
    }

    fn pools_holding(&self, member: PoolMember<'_>) -> Vec<&str> {
        let holding = self.pools.iter().filter(|(_, pool)| match member {
            PoolMember::Vm(vm) => pool.vms.contains(&vm),
            PoolMember::Storage(storage) => pool.storages.contains(storage),
        });
        holding.map(|(name, _)| name.as_str()).collect()
    }
}
