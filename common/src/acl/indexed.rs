//! A parsed user.cfg that is asked many questions.

use std::hash::Hash;

use foldhash::HashMap;

use super::check::{Check, Params};
use super::permissions::{self, Permissions, PoolMember, Relations, Walk};
use crate::acl_path::AclPath;
use crate::names::{Subject, UserId, folded};
use crate::user_cfg::UserCfg;

/// Gives the answers of its [`UserCfg`], in a time that does not grow with the number of users,
/// groups or pools.
#[derive(Debug)]
pub struct IndexedUserCfg {
    cfg: UserCfg,
    groups: Holders<UserId>,
    vm_pools: Holders<u64>,
    storage_pools: Holders<String>,
    /// By [`any_case_key`].
    spellings: HashMap<String, Vec<UserId>>,
}

/// For each member, the groups or pools that hold it.
#[derive(Debug)]
struct Holders<Member> {
    names: Vec<String>,
    /// Positions in `names`.
    of: HashMap<Member, Vec<usize>>,
}

impl<Member: Clone + Eq + Hash> Holders<Member> {
    fn new<'a, Members>(all: impl Iterator<Item = (&'a String, Members)>) -> Self
    where
        Members: IntoIterator<Item = &'a Member>,
        Member: 'a,
    {
        let mut holders = Self { names: Vec::new(), of: HashMap::default() };
        for (position, (name, members)) in all.enumerate() {
            holders.names.push(name.clone());
            for member in members {
                holders.of.entry(member.clone()).or_default().push(position);
            }
        }
        holders
    }

    fn holding(&self, member: &Member) -> Vec<&str> {
        self.of.get(member).into_iter().flatten().map(|at| self.names[*at].as_str()).collect()
    }
}

/// The name in lower case, and the realm as it is.
fn any_case_key(name: &str, realm: &str) -> String {
    folded(name).chain(['@']).chain(realm.chars()).collect()
}

impl IndexedUserCfg {
    pub fn new(cfg: UserCfg) -> Self {
        let mut spellings: HashMap<String, Vec<UserId>> = HashMap::default();
        for id in cfg.users.keys() {
            let key = any_case_key(id.name(), id.realm());
            spellings.entry(key).or_insert_with(|| Vec::with_capacity(1)).push(id.clone());
        }
        Self {
            groups: Holders::new(cfg.groups.iter().map(|(name, group)| (name, &group.members))),
            vm_pools: Holders::new(cfg.pools.iter().map(|(name, pool)| (name, &pool.vms))),
            storage_pools: Holders::new(
                cfg.pools.iter().map(|(name, pool)| (name, &pool.storages)),
            ),
            spellings,
            cfg,
        }
    }

    pub fn cfg(&self) -> &UserCfg {
        &self.cfg
    }

    /// The users of exactly the typed realm whose name is the typed one in any letter case.
    pub fn users_in_any_case(&self, typed: &str) -> &[UserId] {
        let key = typed.rsplit_once('@').map(|(name, realm)| any_case_key(name, realm));
        key.and_then(|key| self.spellings.get(&key)).map_or(&[], Vec::as_slice)
    }

    /// In sorted order.
    pub fn groups_of(&self, user: &UserId) -> Vec<&str> {
        self.groups.holding(user)
    }

    /// As [`UserCfg::permissions`].
    pub fn permissions(&self, who: &Subject, path: &AclPath) -> Permissions {
        permissions::permissions(self, who, path)
    }

    /// As [`UserCfg::walk`].
    pub fn walk(&self, who: &Subject, path: &AclPath) -> Walk<'_> {
        permissions::walk(self, who, path)
    }

    /// As [`Check::allows`].
    pub fn allows(&self, check: &Check, caller: &Subject, params: &Params) -> bool {
        check.holds(self, caller, params)
    }
}

impl Relations for IndexedUserCfg {
    fn cfg(&self) -> &UserCfg {
        &self.cfg
    }

    fn groups_holding(&self, user: &UserId) -> Vec<&str> {
        self.groups_of(user)
    }

    fn pools_holding(&self, member: PoolMember<'_>) -> Vec<&str> {
        match member {
            PoolMember::Vm(vm) => self.vm_pools.holding(&vm),
            PoolMember::Storage(storage) => self.storage_pools.holding(&storage.to_owned()),
        }
    }
}
