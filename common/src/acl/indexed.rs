//! A parsed user.cfg with hash tables, for many look-ups.

use std::hash::Hash;
use std::sync::OnceLock;

use foldhash::{HashMap, HashSet};

use super::check::{Check, Params};
use super::permissions::{self, Memberships, Permissions, PoolMember, Walk};
use crate::acl_path::AclPath;
use crate::names::{Subject, UserId, folded};
use crate::user_cfg::UserCfg;

/// A [`UserCfg`] with hash tables. It gives the same answers, in a time that does not grow with the
/// number of users, groups or pools.
#[derive(Debug)]
pub struct IndexedUserCfg {
    cfg: UserCfg,
    groups: MemberIndex<UserId>,
    vm_pools: MemberIndex<u64>,
    storage_pools: MemberIndex<String>,
    /// The users whom an ACL entry names.
    named_in_acl: OnceLock<HashSet<UserId>>,
    /// The users, by [`any_case_key`]. Only a realm that ignores case needs it.
    spellings: OnceLock<HashMap<String, Vec<UserId>>>,
}

/// For each member, the groups or pools that contain it.
#[derive(Debug)]
struct MemberIndex<Member> {
    names: Vec<String>,
    /// Positions in `names`.
    of: HashMap<Member, Vec<usize>>,
}

impl<Member: Clone + Eq + Hash> MemberIndex<Member> {
    fn new<'a, Members>(all: impl Iterator<Item = (&'a String, Members)>) -> Self
    where
        Members: IntoIterator<Item = &'a Member>,
        Member: 'a,
    {
        let mut index = Self { names: Vec::new(), of: HashMap::default() };
        for (position, (name, members)) in all.enumerate() {
            index.names.push(name.clone());
            for member in members {
                index.of.entry(member.clone()).or_default().push(position);
            }
        }
        index
    }

    fn containing(&self, member: &Member) -> Vec<&str> {
        self.of.get(member).into_iter().flatten().map(|at| self.names[*at].as_str()).collect()
    }
}

/// The name in lower case, and the realm as it is.
fn any_case_key(name: &str, realm: &str) -> String {
    folded(name).chain(['@']).chain(realm.chars()).collect()
}

impl IndexedUserCfg {
    /// Builds the hash tables.
    pub fn new(cfg: UserCfg) -> Self {
        Self {
            groups: MemberIndex::new(cfg.groups.iter().map(|(name, group)| (name, &group.members))),
            vm_pools: MemberIndex::new(cfg.pools.iter().map(|(name, pool)| (name, &pool.vms))),
            storage_pools: MemberIndex::new(
                cfg.pools.iter().map(|(name, pool)| (name, &pool.storages)),
            ),
            named_in_acl: OnceLock::new(),
            spellings: OnceLock::new(),
            cfg,
        }
    }

    /// The parsed file.
    pub fn cfg(&self) -> &UserCfg {
        &self.cfg
    }

    /// The users whose name matches in any letter case. The realm must match exactly.
    pub fn users_in_any_case(&self, login_name: &str) -> &[UserId] {
        let key = login_name.rsplit_once('@').map(|(name, realm)| any_case_key(name, realm));
        key.and_then(|key| self.spellings().get(&key)).map_or(&[], Vec::as_slice)
    }

    fn spellings(&self) -> &HashMap<String, Vec<UserId>> {
        self.spellings.get_or_init(|| {
            let mut spellings: HashMap<String, Vec<UserId>> = HashMap::default();
            for id in self.cfg.users.keys() {
                let key = any_case_key(id.name(), id.realm());
                spellings.entry(key).or_insert_with(|| Vec::with_capacity(1)).push(id.clone());
            }
            spellings
        })
    }

    /// The groups of a user, sorted.
    pub fn groups_of(&self, user: &UserId) -> Vec<&str> {
        self.groups.containing(user)
    }

    /// The privileges of a user or a token on a path, as [`UserCfg::permissions`] gives them.
    pub fn permissions(&self, who: &Subject, path: &AclPath) -> Permissions {
        permissions::permissions(self, who, path)
    }

    /// The ACL entries behind those privileges, as [`UserCfg::walk`] gives them.
    pub fn walk(&self, who: &Subject, path: &AclPath) -> Walk<'_> {
        permissions::walk(self, who, path)
    }

    /// Whether the caller passes a check, as [`Check::allows`] decides it.
    pub fn allows(&self, check: &Check, caller: &Subject, params: &Params) -> bool {
        check.evaluate(self, caller, params)
    }
}

#[doc(hidden)]
impl IndexedUserCfg {
    /// A key that only users with the same permissions share. It is `None` unless all of this
    /// user's permissions come from groups.
    pub fn permissions_key(&self, user: &UserId) -> Option<&[usize]> {
        let named = self.named_in_acl.get_or_init(|| {
            let subjects = self.cfg.acl.values().flat_map(|entries| entries.keys());
            let user = |subject: &Subject| match subject {
                Subject::User(user) => Some(user.clone()),
                Subject::Group(_) | Subject::Token(_) => None,
            };
            subjects.filter_map(user).collect()
        });
        let groups = self.groups.of.get(user).map_or(&[][..], Vec::as_slice);
        (!user.is_root() && !named.contains(user)).then_some(groups)
    }
}

impl Memberships for IndexedUserCfg {
    fn cfg(&self) -> &UserCfg {
        &self.cfg
    }

    fn groups_containing(&self, user: &UserId) -> Vec<&str> {
        self.groups_of(user)
    }

    fn pools_containing(&self, member: PoolMember<'_>) -> Vec<&str> {
        match member {
            PoolMember::Vm(vm) => self.vm_pools.containing(&vm),
            PoolMember::Storage(storage) => self.storage_pools.containing(&storage.to_owned()),
        }
    }
}
