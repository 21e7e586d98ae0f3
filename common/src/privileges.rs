//! The privileges and built-in roles of Proxmox VE. `acl` exports them, and `user_cfg` parses them.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign};

/// The major version of Proxmox VE, which decides the privileges and the built-in roles.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PveVersion {
    /// Proxmox VE 8.
    V8,
    /// Proxmox VE 9.
    #[default]
    V9,
}

/// The privileges of all versions, sorted.
const NAMES: [&str; 48] = [
    "Datastore.Allocate",
    "Datastore.AllocateSpace",
    "Datastore.AllocateTemplate",
    "Datastore.Audit",
    "Group.Allocate",
    "Mapping.Audit",
    "Mapping.Modify",
    "Mapping.Use",
    "Permissions.Modify",
    "Pool.Allocate",
    "Pool.Audit",
    "Realm.Allocate",
    "Realm.AllocateUser",
    "SDN.Allocate",
    "SDN.Audit",
    "SDN.Use",
    "Sys.AccessNetwork",
    "Sys.Audit",
    "Sys.Console",
    "Sys.Incoming",
    "Sys.Modify",
    "Sys.PowerMgmt",
    "Sys.Syslog",
    "User.Modify",
    "VM.Allocate",
    "VM.Audit",
    "VM.Backup",
    "VM.Clone",
    "VM.Config.CDROM",
    "VM.Config.CPU",
    "VM.Config.Cloudinit",
    "VM.Config.Disk",
    "VM.Config.HWType",
    "VM.Config.Memory",
    "VM.Config.Network",
    "VM.Config.Options",
    "VM.Console",
    "VM.GuestAgent.Audit",
    "VM.GuestAgent.FileRead",
    "VM.GuestAgent.FileSystemMgmt",
    "VM.GuestAgent.FileWrite",
    "VM.GuestAgent.Unrestricted",
    "VM.Migrate",
    "VM.Monitor",
    "VM.PowerMgmt",
    "VM.Replicate",
    "VM.Snapshot",
    "VM.Snapshot.Rollback",
];

/// A set of privileges.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Privileges(u64);

impl Privileges {
    /// The empty set.
    pub const NONE: Self = Self(0);
    /// Every privilege that any version of Proxmox VE knows.
    pub const OF_ANY_VERSION: Self = Self((1 << NAMES.len()) - 1);

    /// The set that holds just this privilege, if any version knows it.
    pub fn named(name: &str) -> Option<Self> {
        NAMES.binary_search(&name).ok().map(|index| Self(1 << index))
    }

    /// Every privilege of a version.
    pub fn all(version: PveVersion) -> Self {
        Self::OF_ANY_VERSION.without(Self::matching(match version {
            PveVersion::V8 => "VM.GuestAgent.* VM.Replicate",
            PveVersion::V9 => "VM.Monitor",
        }))
    }

    /// The privileges that match one of the space-separated patterns, each of which may end in `*`.
    pub(crate) fn matching(patterns: &str) -> Self {
        let mut set = 0;
        for pattern in patterns.split_ascii_whitespace() {
            let prefix = pattern.strip_suffix('*');
            for (index, name) in NAMES.iter().enumerate() {
                if prefix.map_or(*name == pattern, |prefix| name.starts_with(prefix)) {
                    set |= 1 << index;
                }
            }
        }
        Self(set)
    }

    /// This set without the privileges in `other`.
    #[must_use]
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// Whether the set has no privilege.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Whether the set has every privilege in `wanted`.
    pub fn has_all(self, wanted: Self) -> bool {
        wanted.without(self).is_empty()
    }

    /// Whether the set has at least one privilege in `wanted`.
    pub fn has_any(self, wanted: Self) -> bool {
        !(self & wanted).is_empty()
    }

    /// The privileges' names, sorted.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        NAMES
            .into_iter()
            .enumerate()
            .filter(move |(index, _)| (self.0 >> index) & 1 == 1)
            .map(|(_, name)| name)
    }
}

impl BitOr for Privileges {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Privileges {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for Privileges {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

/// The names, joined by commas.
impl fmt::Display for Privileges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.names().collect::<Vec<_>>().join(","))
    }
}

impl fmt::Debug for Privileges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.names()).finish()
    }
}

/// The role that cancels all other roles on a path.
pub const NO_ACCESS: &str = "NoAccess";

/// The built-in roles of both versions. A role has those of its privileges that the version knows.
const ROLES: [(&str, &str); 17] = [
    ("Administrator", "*"),
    (NO_ACCESS, ""),
    (
        "PVEAdmin",
        "Datastore.* Group.Allocate Mapping.Audit Mapping.Use Pool.* Realm.AllocateUser SDN.* \
         Sys.Audit Sys.Console Sys.Syslog User.Modify VM.*",
    ),
    (
        "PVEAuditor",
        "Datastore.Audit Mapping.Audit Pool.Audit SDN.Audit Sys.Audit VM.Audit VM.GuestAgent.Audit",
    ),
    ("PVEDatastoreAdmin", "Datastore.*"),
    ("PVEDatastoreUser", "Datastore.AllocateSpace Datastore.Audit"),
    ("PVEMappingAdmin", "Mapping.*"),
    ("PVEMappingUser", "Mapping.Audit Mapping.Use"),
    ("PVEPoolAdmin", "Pool.*"),
    ("PVEPoolUser", "Pool.Audit"),
    ("PVESDNAdmin", "SDN.*"),
    ("PVESDNUser", "SDN.Audit SDN.Use"),
    ("PVESysAdmin", "Sys.Audit Sys.Console Sys.Syslog"),
    ("PVETemplateUser", "VM.Audit VM.Clone"),
    ("PVEUserAdmin", "Group.Allocate Realm.AllocateUser User.Modify"),
    ("PVEVMAdmin", "VM.*"),
    (
        "PVEVMUser",
        "VM.Audit VM.Backup VM.Config.CDROM VM.Config.Cloudinit VM.Console VM.GuestAgent.Audit \
         VM.GuestAgent.File* VM.PowerMgmt",
    ),
];

/// The built-in roles of a version with their privileges, sorted by name.
pub fn built_in_roles(version: PveVersion) -> impl Iterator<Item = (&'static str, Privileges)> {
    let known = Privileges::all(version);
    ROLES.into_iter().map(move |(name, patterns)| (name, Privileges::matching(patterns) & known))
}
