//! Computes the privileges of a user or a token, by walking down a path as Proxmox does.

use crate::acl_path::AclPath;
use crate::names::{Subject, UserId};
use crate::privileges::{NO_ACCESS, Privileges};
use crate::text::number;
use crate::user_cfg::UserCfg;

/// One role that one ACL entry gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant<'a> {
    /// The entry's path.
    pub path: &'a AclPath,
    /// The user, group or token that gets the role.
    pub subject: &'a Subject,
    /// The role's name.
    pub role: &'a str,
    /// Whether the role also applies below the path.
    pub propagate: bool,
}

/// The ACL entries on one level of a path that concern the user or token.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Level<'a> {
    /// This level's path.
    pub path: &'a AclPath,
    /// The entries that apply. If there are any, they replace those from the levels above.
    pub applied: Vec<Grant<'a>>,
    /// The entries that are ignored: those that do not propagate, and those of groups where the
    /// user has an entry too.
    pub passed_over: Vec<Grant<'a>>,
}

/// The ACL entries from which the roles on a path result.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Walk<'a> {
    /// The levels from `/` down. Those without a relevant entry are left out.
    pub levels: Vec<Level<'a>>,
    /// The roles that come from the pools that contain this VM or storage.
    pub from_pools: Vec<Grant<'a>>,
}

impl<'a> Walk<'a> {
    /// The grants that are in effect. `NoAccess` removes all others.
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

/// The privileges of a user or a token on a path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Permissions {
    /// The privileges on the path itself.
    pub held: Privileges,
    /// The privileges in `held` that also apply below the path.
    pub propagating: Privileges,
}

impl UserCfg {
    /// The privileges of a user or a token on a path. A group never logs in, and has none.
    pub fn permissions(&self, who: &Subject, path: &AclPath) -> Permissions {
        permissions(self, who, path)
    }

    /// The ACL entries behind [`Self::permissions`]. For a token, these are only its own.
    pub fn walk(&self, who: &Subject, path: &AclPath) -> Walk<'_> {
        walk(self, who, path)
    }
}

pub(super) fn permissions(source: &impl Memberships, who: &Subject, path: &AclPath) -> Permissions {
    match who {
        Subject::User(user) if user.is_root() => {
            let all = Privileges::all(source.cfg().version);
            Permissions { held: all, propagating: all }
        }
        Subject::User(_) => granted(source, who, path),
        Subject::Token(id) => {
            let Some(token) = source.cfg().token(id) else { return Permissions::default() };
            let user = permissions(source, &Subject::User(id.user.clone()), path);
            if !token.privsep {
                return user;
            }
            let own = granted(source, who, path);
            Permissions {
                held: own.held & user.held,
                propagating: own.propagating & user.propagating,
            }
        }
        Subject::Group(_) => Permissions::default(),
    }
}

pub(super) fn walk<'a>(source: &'a impl Memberships, who: &Subject, path: &AclPath) -> Walk<'a> {
    let groups = match who {
        Subject::User(user) => source.groups_containing(user),
        Subject::Token(_) | Subject::Group(_) => Vec::new(),
    };
    let groups: Vec<Subject> = groups.into_iter().map(|name| Subject::Group(name.into())).collect();
    let down_to = |target: &AclPath| Walk {
        levels: levels(source.cfg(), who, &groups, target),
        from_pools: Vec::new(),
    };
    let pools =
        PoolMember::at(path).map(|member| source.pools_containing(member)).unwrap_or_default();
    let from_pools = pools
        .into_iter()
        .filter_map(|name| AclPath::parse(&format!("/pool/{name}")))
        .flat_map(|pool| down_to(&pool).grants())
        .map(|grant| Grant { propagate: false, ..grant })
        .collect();
    Walk { from_pools, ..down_to(path) }
}

fn granted(source: &impl Memberships, who: &Subject, path: &AclPath) -> Permissions {
    let mut permissions = Permissions::default();
    for grant in walk(source, who, path).grants() {
        let role = source.cfg().roles.get(grant.role);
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

/// The reverse look-ups that the permission rules need: from a member to its groups or pools.
///
/// A plain [`UserCfg`] answers by searching, and an `IndexedUserCfg` from its hash tables.
pub(super) trait Memberships {
    fn cfg(&self) -> &UserCfg;

    /// The groups of a user, sorted.
    fn groups_containing(&self, user: &UserId) -> Vec<&str>;

    /// The pools of a VM or a storage, sorted.
    fn pools_containing(&self, member: PoolMember<'_>) -> Vec<&str>;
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
    /// The groups of a user, sorted. It searches every group, so use an `IndexedUserCfg` for many
    /// look-ups.
    pub fn groups_of<'a>(&'a self, user: &UserId) -> impl Iterator<Item = &'a str> {
        self.groups
            .iter()
            .filter(|(_, group)| group.members.contains(user))
            .map(|(name, _)| name.as_str())
    }
}

impl Memberships for UserCfg {
    fn cfg(&self) -> &UserCfg {
        self
    }

    fn groups_containing(&self, user: &UserId) -> Vec<&str> {
        self.groups_of(user).collect()
    }

    fn pools_containing(&self, member: PoolMember<'_>) -> Vec<&str> {
        let holding = self.pools.iter().filter(|(_, pool)| match member {
            PoolMember::Vm(vm) => pool.vms.contains(&vm),
            PoolMember::Storage(storage) => pool.storages.contains(storage),
        });
        holding.map(|(name, _)| name.as_str()).collect()
    }
}
