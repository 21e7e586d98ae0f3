//! The content of user.cfg, as types.

use std::collections::{BTreeMap, BTreeSet};

use crate::acl_path::AclPath;
use crate::clock::has_expired;
use crate::names::{Subject, TokenId, UserId};
use crate::privileges::{Privileges, PveVersion};
use crate::problem::Problem;
use crate::secret::Secret;

/// The file's path in the store.
pub const FILE: &str = "user.cfg";

/// The user.cfg of a new store, as Proxmox would write it.
pub const INITIAL: &str = "user:root@pam:1:0::::::\n\n\n\n\n";

/// The number of empty lines that Proxmox writes above the ACL: one each after users, groups, pools
/// and roles.
const SECTIONS_BEFORE_THE_ACL: usize = 4;

/// Whether the file reaches the position of its ACL lines, and so is not truncated above them.
pub(crate) fn reaches_the_acl(file: &[u8]) -> bool {
    let lines = || file.split_inclusive(|byte| *byte == b'\n').map(<[u8]>::trim_ascii);
    lines().any(|line| line.starts_with(b"acl:"))
        || lines().filter(|line| line.is_empty()).count() >= SECTIONS_BEFORE_THE_ACL
}

/// The parsed user.cfg.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UserCfg {
    /// The version of Proxmox VE whose privileges and built-in roles apply.
    pub version: PveVersion,
    /// The users, always including `root@pam`.
    pub users: BTreeMap<UserId, User>,
    /// The groups, by name.
    pub groups: BTreeMap<String, Group>,
    /// The pools, by name.
    pub pools: BTreeMap<String, Pool>,
    /// The roles by name, including the built-in ones.
    pub roles: BTreeMap<String, Role>,
    /// The ACL entries, by path and subject.
    pub acl: BTreeMap<AclPath, BTreeMap<Subject, RoleGrants>>,
    /// The lines and items that were skipped.
    pub problems: Vec<Problem>,
}

/// The roles of one subject on one path, each with whether it propagates.
pub type RoleGrants = BTreeMap<String, bool>;

/// A Proxmox user.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct User {
    /// Whether the account is enabled.
    pub enabled: bool,
    /// The Unix time at which the account expires, or 0 for never.
    pub expire: u64,
    /// The first name.
    pub first_name: String,
    /// The last name.
    pub last_name: String,
    /// The e-mail address.
    pub email: String,
    /// The comment.
    pub comment: String,
    /// The KEYS field: legacy second-factor keys, or an `x` that points to tfa.cfg.
    pub keys: Secret,
    /// The user's API tokens, by name.
    pub tokens: BTreeMap<String, Token>,
}

/// An API token.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Token {
    /// The Unix time at which the token expires, or 0 for never.
    pub expire: u64,
    /// Whether privileges are separated: the token then needs ACL entries of its own.
    pub privsep: bool,
    /// The comment.
    pub comment: String,
}

/// A Proxmox group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Group {
    /// The members. They may include users who do not exist.
    pub members: BTreeSet<UserId>,
    /// The comment.
    pub comment: String,
}

/// A resource pool.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pool {
    /// The comment.
    pub comment: String,
    /// The IDs of its VMs and containers.
    pub vms: BTreeSet<u64>,
    /// The names of its storages.
    pub storages: BTreeSet<String>,
}

/// A role: a named set of privileges.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Role {
    /// The role's privileges.
    pub privileges: Privileges,
    /// Whether Proxmox defines the role, and not the file.
    pub built_in: bool,
}

impl UserCfg {
    /// The API token with this ID.
    pub fn token(&self, id: &TokenId) -> Option<&Token> {
        self.users.get(&id.user)?.tokens.get(&id.name)
    }
}

impl User {
    /// Whether the account has expired at this Unix time.
    pub fn is_expired(&self, now: u64) -> bool {
        has_expired(self.expire, now)
    }

    /// Whether the KEYS field says that tfa.cfg holds this user's factors.
    pub fn points_to_tfa_cfg(&self) -> bool {
        matches!(*self.keys, [b'x'] | [b'x', b'!', ..])
    }
}
