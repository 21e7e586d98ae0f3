//! What user.cfg says, once it is read.

use std::collections::{BTreeMap, BTreeSet};

use crate::acl_path::AclPath;
use crate::clock::has_expired;
use crate::names::{Subject, TokenId, UserId};
use crate::privileges::{Privileges, PveVersion};
use crate::problem::Problem;
use crate::secret::Secret;

pub const FILE: &str = "user.cfg";

/// The file of a new store, as Proxmox would write it.
pub const INITIAL: &str = "user:root@pam:1:0::::::\n\n\n\n\n";

/// Proxmox writes an empty line after each of users, groups, pools and roles.
const SECTIONS_BEFORE_THE_ACL: usize = 4;

/// Whether the file goes on to where its ACL lines stand, and so has not been cut above them.
pub(crate) fn reaches_the_acl(file: &[u8]) -> bool {
    let lines = || file.split_inclusive(|byte| *byte == b'\n').map(<[u8]>::trim_ascii);
    lines().any(|line| line.starts_with(b"acl:"))
        || lines().filter(|line| line.is_empty()).count() >= SECTIONS_BEFORE_THE_ACL
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UserCfg {
    pub version: PveVersion,
    pub users: BTreeMap<UserId, User>,
    pub groups: BTreeMap<String, Group>,
    pub pools: BTreeMap<String, Pool>,
    /// The built-in roles too.
    pub roles: BTreeMap<String, Role>,
    pub acl: BTreeMap<AclPath, BTreeMap<Subject, RoleGrants>>,
    /// What was skipped.
    pub problems: Vec<Problem>,
}

/// Role names, each with whether it propagates.
pub type RoleGrants = BTreeMap<String, bool>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct User {
    pub enabled: bool,
    /// Unix time; 0 is never.
    pub expire: u64,
    pub first_name: String,
    pub last_name: String,
    pub email: String,
    pub comment: String,
    /// Older second-factor keys, or a pointer to tfa.cfg.
    pub keys: Secret,
    pub tokens: BTreeMap<String, Token>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Token {
    pub expire: u64,
    pub privsep: bool,
    pub comment: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Group {
    /// May name users who do not exist.
    pub members: BTreeSet<UserId>,
    pub comment: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pool {
    pub comment: String,
    pub vms: BTreeSet<u64>,
    pub storages: BTreeSet<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Role {
    pub privileges: Privileges,
    pub built_in: bool,
}

impl UserCfg {
    pub fn token(&self, id: &TokenId) -> Option<&Token> {
        self.users.get(&id.user)?.tokens.get(&id.name)
    }
}

impl User {
    pub fn is_expired(&self, now: u64) -> bool {
        has_expired(self.expire, now)
    }

    /// Whether the KEYS field says that tfa.cfg holds this user's factors.
    pub fn points_to_tfa_cfg(&self) -> bool {
        matches!(*self.keys, [b'x'] | [b'x', b'!', ..])
    }
}
