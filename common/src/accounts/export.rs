//! Decides which users and groups become Linux accounts, and what their entries say.

use std::borrow::Borrow;

use foldhash::HashMap;
use pveauth_index::NO_LOGIN_SHELL;

use super::ledger::{self, Ledger};
use super::local::LocalAccounts;
use crate::domains::{self, Domains, RealmKind};
use crate::index::{AccountKind, ExportedRealm, IndexAccount, IndexContents};
use crate::names::{UserId, is_exportable};
use crate::node;
use crate::problem::Problem;
use crate::settings::{AccountSettings, Settings};
use crate::store::{Store, StoreError};
use crate::text::{is_control, is_misencoded, printable};
use crate::user_cfg::{self, Group, User, UserCfg};

/// user.cfg and domains.cfg, the two files that say which accounts there are.
pub struct UsersAndRealms {
    /// The parsed user.cfg.
    pub cfg: UserCfg,
    /// The parsed domains.cfg.
    pub domains: Domains,
}

impl UsersAndRealms {
    /// Reads and parses both files.
    pub fn read(settings: &Settings, store: &Store) -> Result<Self, StoreError> {
        Ok(Self {
            cfg: UserCfg::parse(&store.text(user_cfg::FILE)?, node::pve_version(settings)),
            domains: Domains::parse(&store.text(domains::FILE)?),
        })
    }

    /// Reads only what the index is built from, which takes much less memory.
    pub(super) fn read_accounts(settings: &Settings, store: &Store) -> Result<Self, StoreError> {
        Ok(Self {
            cfg: UserCfg::parse_accounts(&store.text(user_cfg::FILE)?, node::pve_version(settings)),
            domains: Domains::parse(&store.text(domains::FILE)?),
        })
    }

    /// Every skipped line, with its file's full path.
    pub fn problems(&self, store: &Store) -> Vec<Problem> {
        self.cfg
            .problems
            .iter()
            .chain(&self.domains.problems)
            .map(|problem| store.locate(problem.clone()))
            .collect()
    }
}

/// The group that holds every exported user.
pub const ALL_USERS_GROUP: &str = "pveusers";

/// The longest full name. Programs that guess the buffer size for getpwnam_r(3) guess 1024 bytes.
const MAX_GECOS_BYTES: usize = 256;

/// The reason why a user or a group is not a Linux account.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}; {}", self.summary(), self.fix())]
pub enum NotExported {
    /// The user is in realm `pam`, whose users are local accounts already.
    PamRealm,
    /// The setting `accounts.realms` leaves the realm out, or another NSS source has the name.
    RealmNotListed,
    /// domains.cfg does not define the user's realm.
    UnknownRealm,
    /// The name has a character that is not safe in a shell script or a path.
    UnsafeName,
    /// A local user or group has the same name.
    LocalName,
    /// A local user or group has this UID or GID.
    LocalId(u32),
    /// The ledger could not be written, so there is no UID or GID yet.
    Waiting,
    /// Every ID in `accounts.id_range` is taken.
    RangeFull,
}

impl NotExported {
    /// What is wrong, without the fix.
    pub fn summary(&self) -> String {
        match self {
            Self::PamRealm => "realm pam holds local accounts".into(),
            Self::RealmNotListed => "the realm is not among accounts.realms".into(),
            Self::UnknownRealm => "domains.cfg has no such realm".into(),
            Self::UnsafeName => "the name is not safe on Linux".into(),
            Self::LocalName => "a local account or group has this name".into(),
            Self::LocalId(id) => format!("a local account or group has its UID or GID, {id}"),
            Self::Waiting => "it has no UID or GID yet".into(),
            Self::RangeFull => "no UID or GID is left".into(),
        }
    }

    /// What to do about it.
    pub fn fix(&self) -> String {
        let fix = match self {
            Self::PamRealm => "log in with the name before the '@'",
            Self::RealmNotListed => "add it there in the settings",
            Self::UnknownRealm => "add the realm, or delete the user",
            Self::UnsafeName => "use letters, digits and '._-+@', with neither '-' nor '.' first",
            Self::LocalName => "rename one of the two",
            Self::LocalId(_) => "run 'pveauth id retire' for it",
            Self::Waiting => "it gets one at the first sync that can write the ledger",
            Self::RangeFull => "widen accounts.id_range in the settings",
        };
        fix.into()
    }
}

/// A user or a group that an administrator would expect as a Linux account, but that is not one.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}; {}", self.summary(), self.fix())]
pub struct UnexportedAccount {
    /// The name that the account would have.
    pub name: String,
    /// The reason why it is not exported.
    pub why: NotExported,
}

impl UnexportedAccount {
    /// The name and the reason, safe to print.
    pub fn summary(&self) -> String {
        format!("{} is not exported: {}", printable(&self.name), self.why.summary())
    }

    /// What to do about it.
    pub fn fix(&self) -> String {
        self.why.fix()
    }
}

/// The realms whose names are ours. A realm that the settings list counts even if domains.cfg lacks
/// it.
pub fn exported_realms(settings: &AccountSettings, domains: &Domains) -> Vec<ExportedRealm> {
    let names: Vec<&String> = settings
        .realms
        .as_ref()
        .map_or(domains.realms.keys().collect(), |listed| listed.iter().collect());
    names
        .into_iter()
        .map(|name| (name, domains.realms.get(name)))
        .filter(|(_, realm)| realm.is_none_or(|realm| realm.kind != RealmKind::Pam))
        .map(|(name, realm)| ExportedRealm {
            name: name.clone(),
            case_sensitive: realm.is_none_or(|realm| realm.case_sensitive),
        })
        .collect()
}

/// Checks whether a user can be exported, as far as that depends on neither the ledger nor the
/// local accounts.
pub fn check_user(
    settings: &AccountSettings,
    domains: &Domains,
    user: &UserId,
) -> Result<(), NotExported> {
    let is_listed = settings
        .realms
        .as_ref()
        .is_none_or(|listed| listed.iter().any(|realm| realm == user.realm()));
    match domains.realms.get(user.realm()) {
        Some(realm) if realm.kind == RealmKind::Pam => Err(NotExported::PamRealm),
        _ if !is_listed => Err(NotExported::RealmNotListed),
        None => Err(NotExported::UnknownRealm),
        Some(_) if !is_exportable(user.as_str()) => Err(NotExported::UnsafeName),
        Some(_) => Ok(()),
    }
}

/// The users and groups that become accounts once they have a UID or GID.
pub struct ExportPlan<'a> {
    settings: &'a AccountSettings,
    domains: &'a Domains,
    local: &'a LocalAccounts,
    users: Vec<(&'a UserId, &'a User)>,
    groups: Vec<PlannedGroup<'a>>,
    unexported: Vec<UnexportedAccount>,
}

struct PlannedGroup<'a> {
    name: String,
    ledger_name: String,
    /// The Proxmox group, or `None` for the group of all users.
    source: Option<&'a Group>,
}

impl<'a> ExportPlan<'a> {
    /// Decides for each user and group whether it is exported.
    pub fn new(
        settings: &'a AccountSettings,
        cluster: &'a UsersAndRealms,
        local: &'a LocalAccounts,
    ) -> Self {
        let domains = &cluster.domains;
        let mut plan = Self {
            settings,
            domains,
            local,
            users: Vec::new(),
            groups: Vec::new(),
            unexported: Vec::new(),
        };
        for (id, user) in &cluster.cfg.users {
            match check_user(settings, domains, id) {
                Err(NotExported::PamRealm | NotExported::RealmNotListed) => {}
                // The parser has reported it, with the line and the real cause.
                Err(_) if is_misencoded(id.as_str()) => {}
                Err(reason) => plan.leave_out(id.as_str(), reason),
                Ok(()) if local.has_name(id.as_str()) => {
                    plan.leave_out(id.as_str(), NotExported::LocalName)
                }
                Ok(()) if settings.realms.is_none() && local.clashes.leaves_out(id) => {
                    plan.leave_out(id.as_str(), NotExported::RealmNotListed)
                }
                Ok(()) => plan.users.push((id, user)),
            }
        }
        plan.add_group(PlannedGroup {
            name: ALL_USERS_GROUP.into(),
            ledger_name: ALL_USERS_GROUP.into(),
            source: None,
        });
        for (name, group) in &cluster.cfg.groups {
            let (name, ledger_name) =
                (format!("{}{name}", settings.group_prefix), ledger::group_name(name));
            plan.add_group(PlannedGroup { name, ledger_name, source: Some(group) });
        }
        plan
    }

    /// The names in the ledger, in the order in which they get their IDs. `pveusers` is first,
    /// since sshd's settings rely on it.
    pub fn ledger_names(&self) -> impl Iterator<Item = &str> {
        let groups = |own: bool| {
            self.groups
                .iter()
                .filter(move |group| group.source.is_none() == own)
                .map(|group| group.ledger_name.as_str())
        };
        groups(true).chain(self.users.iter().map(|(id, _)| id.as_str())).chain(groups(false))
    }

    /// The contents of the index, and the names that are left out of it. If `waiting` is set, a
    /// name without an ID lacks it because the ledger could not be written, and not because the
    /// range is full.
    pub fn with_ids(
        mut self,
        ledger: impl Borrow<Ledger>,
        waiting: bool,
    ) -> (IndexContents<'a>, Vec<UnexportedAccount>) {
        let local = self.local;
        let id_of = |name: &str| match ledger.borrow().id_of(name) {
            Some(id) if local.has_id(id) => Err(NotExported::LocalId(id)),
            Some(id) => Ok(id),
            None => Err(if waiting { NotExported::Waiting } else { NotExported::RangeFull }),
        };
        let user_ids: Vec<_> = self.users.iter().map(|(name, _)| id_of(name.as_str())).collect();
        let group_ids: Vec<_> = self.groups.iter().map(|group| id_of(&group.ledger_name)).collect();
        // An owned ledger is freed here, so that the accounts can reuse its memory.
        drop(ledger);
        let mut accounts = Vec::with_capacity(self.users.len() + self.groups.len());
        let mut everyone = Vec::with_capacity(self.users.len());
        for ((name, user), id) in std::mem::take(&mut self.users).into_iter().zip(user_ids) {
            match id {
                Ok(id) => {
                    accounts.push(IndexAccount {
                        id,
                        name: name.as_str().into(),
                        kind: self.user_kind(name, user),
                    });
                    everyone.push(name.as_str());
                }
                Err(reason) => self.leave_out(name.as_str(), reason),
            }
        }
        let positions: HashMap<&'a str, usize> = everyone.iter().copied().zip(0..).collect();
        for (group, id) in std::mem::take(&mut self.groups).into_iter().zip(group_ids) {
            let id = match id {
                Ok(id) => id,
                Err(reason) => {
                    self.leave_out(&group.name, reason);
                    continue;
                }
            };
            let members: Vec<usize> = match group.source {
                Some(source) => source
                    .members
                    .iter()
                    .filter_map(|member| positions.get(member.as_str()).copied())
                    .collect(),
                None => (0..everyone.len()).collect(),
            };
            for member in &members {
                if let AccountKind::User { gids, .. } = &mut accounts[*member].kind {
                    gids.push(id);
                }
            }
            let members = members.into_iter().map(|member| everyone[member]).collect();
            accounts.push(IndexAccount {
                id,
                name: group.name.into(),
                kind: AccountKind::Group { members },
            });
        }
        let mut realms = exported_realms(self.settings, self.domains);
        if self.settings.realms.is_none() {
            realms.retain(|realm| !local.clashes.realms.contains_key(&realm.name));
        }
        (IndexContents { realms, accounts }, self.unexported)
    }

    fn add_group(&mut self, group: PlannedGroup<'a>) {
        // With an empty prefix, a name of digits would be mistaken for a GID.
        if !is_exportable(&group.name) || group.name.bytes().all(|byte| byte.is_ascii_digit()) {
            self.leave_out(&group.name, NotExported::UnsafeName);
        } else if self.local.has_name(&group.name)
            || (group.name == ALL_USERS_GROUP && group.source.is_some())
        {
            self.leave_out(&group.name, NotExported::LocalName);
        } else {
            self.groups.push(group);
        }
    }

    fn leave_out(&mut self, name: &str, reason: NotExported) {
        self.unexported.push(UnexportedAccount { name: name.to_owned(), why: reason });
    }

    fn user_kind(&self, id: &UserId, user: &User) -> AccountKind<'a> {
        AccountKind::User {
            gecos: gecos(user),
            home: self.settings.home_of(id),
            shell: if user.enabled { &self.settings.shell } else { NO_LOGIN_SHELL },
            expire: user.expire,
            gids: Vec::new(),
            // Not if a local account has the name in another case: glibc would give it this user's
            // groups.
            any_case: self
                .domains
                .realms
                .get(id.realm())
                .is_some_and(|realm| !realm.case_sensitive)
                && !self.local.has_user_id_in_any_case(id),
        }
    }
}

/// The full name, without the characters that would end its field or its line.
fn gecos(user: &User) -> String {
    let mut gecos = String::with_capacity(user.first_name.len() + 1 + user.last_name.len());
    let full_name = user.first_name.chars().chain([' ']).chain(user.last_name.chars());
    for c in full_name.filter(|c| !matches!(c, ':' | ',') && !is_control(*c)) {
        if gecos.len() + c.len_utf8() > MAX_GECOS_BYTES {
            break;
        }
        if c != ' ' || !gecos.is_empty() {
            gecos.push(c);
        }
    }
    gecos.truncate(gecos.trim_end().len());
    gecos
}
