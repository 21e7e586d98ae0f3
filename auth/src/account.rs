//! Finds the user whom a typed name means, and says whether that user may log in here.

use std::collections::{BTreeMap, HashMap};

use pveauth_common::accounts::{self, Cluster, NotExported};
use pveauth_common::acl::{Check, Params};
use pveauth_common::domains::{self, Domains, Realm, RealmLogin};
use pveauth_common::names::{Subject, UserId, folded};
use pveauth_common::node;
use pveauth_common::settings::Settings;
use pveauth_common::store::Store;
use pveauth_common::user_cfg::{self, Group, User, UserCfg};

use crate::Denial;

/// A user in user.cfg.
pub struct Account {
    /// As stored, whatever case was typed.
    pub id: UserId,
    pub user: User,
    /// Only what bears on this user.
    cfg: UserCfg,
}

/// What the store has for a name.
pub struct Lookup {
    pub domains: Domains,
    /// `None` if domains.cfg has no such realm.
    pub realm: Option<Realm>,
    pub account: Result<Account, Denial>,
}

impl Lookup {
    /// It does the same work whether or not the user exists.
    pub fn of(typed: &str, settings: &Settings, store: &Store) -> Result<Self, Denial> {
        let domains = Domains::parse(&store.text(domains::FILE)?);
        let realm = typed.rsplit_once('@').and_then(|(_, realm)| domains.find(realm)).cloned();
        let in_any_case = realm.as_ref().filter(|realm| !realm.case_sensitive);
        let text = match in_any_case {
            Some(_) => store.text(user_cfg::FILE)?,
            None => store.lines_with(user_cfg::FILE, &UserCfg::words_for(typed))?,
        };
        let id = match in_any_case {
            Some(realm) => {
                let matches = user_cfg::users_in_any_case(&text, typed);
                match matches.iter().filter(|id| id.realm() == realm.name).collect::<Vec<_>>()[..] {
                    [] => Err(Denial::UnknownUser),
                    [only] => Ok(only.clone()),
                    _ => Err(Denial::AmbiguousName),
                }
            }
            None => UserId::parse(typed).ok_or(Denial::UnknownUser),
        };
        let account = id.and_then(|id| {
            let cfg = UserCfg::parse_for(&text, node::pve_version(settings), &id);
            Ok(Account { user: cfg.users.get(&id).ok_or(Denial::UnknownUser)?.clone(), id, cfg })
        });
        Ok(Self { domains, realm, account })
    }

    /// Visits what [`Self::of`] would give for each user's ID, without reading the store again.
    pub fn each(cluster: Cluster, mut visit: impl FnMut(&Self)) {
        let Cluster { mut cfg, mut domains } = cluster;
        // Each user is shown only their own groups, or each walk would search all of them.
        let mut groups: HashMap<UserId, BTreeMap<String, Group>> = HashMap::new();
        for (name, group) in std::mem::take(&mut cfg.groups) {
            for member in group.members {
                let own = Group { members: [member.clone()].into(), comment: String::new() };
                groups.entry(member).or_default().insert(name.clone(), own);
            }
        }
        let in_any_case = |id: &UserId| (folded(id.name()).collect(), id.realm().to_owned());
        let mut spellings: HashMap<(String, String), usize> = HashMap::new();
        cfg.users.keys().for_each(|id| *spellings.entry(in_any_case(id)).or_default() += 1);
        for (id, user) in cfg.users.clone() {
            let realm = domains.find(id.realm()).cloned();
            let account = match realm.as_ref().filter(|realm| !realm.case_sensitive) {
                Some(realm) if realm.name != id.realm() => Err(Denial::UnknownUser),
                Some(_) if spellings.get(&in_any_case(&id)) > Some(&1) => {
                    Err(Denial::AmbiguousName)
                }
                _ => {
                    cfg.groups = groups.remove(&id).unwrap_or_default();
                    Ok(Account { id, user, cfg: std::mem::take(&mut cfg) })
                }
            };
            let lookup = Self { domains, realm, account };
            visit(&lookup);
            domains = lookup.domains;
            if let Ok(account) = lookup.account {
                cfg = account.cfg;
            }
        }
    }

    /// The rules of the account phase, which hold however the user proved who they are.
    pub fn admit(
        &self,
        settings: &Settings,
        store: &Store,
        service: &str,
        now: u64,
    ) -> Result<&Account, Denial> {
        let account = self.exported(settings)?;
        self.realm_login(store)?;
        account.check_active(now)?;
        account.check_permitted(settings, store, service)?;
        Ok(account)
    }

    /// The user, if that is a Linux account of ours.
    pub fn exported(&self, settings: &Settings) -> Result<&Account, Denial> {
        let account = self.account.as_ref().map_err(Clone::clone)?;
        accounts::check_user(&settings.accounts, &self.domains, &account.id)?;
        if accounts::is_local_user(account.id.as_str().as_bytes())? {
            return Err(NotExported::LocalName.into());
        }
        Ok(account)
    }

    /// The realm and how it checks logins, unless domains.cfg is damaged there.
    pub fn realm_login(&self, store: &Store) -> Result<(&Realm, &RealmLogin), Denial> {
        let realm = self.realm.as_ref().ok_or(NotExported::UnknownRealm)?;
        Ok((realm, realm.login.as_ref().map_err(|problem| store.damaged(problem.clone()))?))
    }
}

impl Account {
    /// The part of user.cfg that bears on this user.
    pub fn cfg(&self) -> &UserCfg {
        &self.cfg
    }

    pub fn check_active(&self, now: u64) -> Result<(), Denial> {
        match self.user.enabled {
            false => Err(Denial::Disabled),
            true if self.user.is_expired(now) => Err(Denial::Expired),
            true => Ok(()),
        }
    }

    /// The parameters with which `require` is judged.
    pub fn params(node: &str, service: &str) -> Params {
        [("node", node), ("service", service)]
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .into()
    }

    /// Whether the user passes the `require` setting of a service.
    pub fn check_permitted(
        &self,
        settings: &Settings,
        store: &Store,
        service: &str,
    ) -> Result<(), Denial> {
        let params = Self::params(&node::name(settings, store)?, service);
        let require = &settings.login_for(service).require;
        if require.allows(&self.cfg, &Subject::User(self.id.clone()), &params) {
            return Ok(());
        }
        Err(Denial::NotPermitted(match require {
            Check::Perm { path, privileges, any, .. } => {
                let path = Check::fill_path(path, &params)
                    .map_or_else(|| path.clone(), |path| path.to_string());
                format!("it takes {}{privileges} on {path}", if *any { "one of " } else { "" })
            }
            _ => "the permissions that this node requires are missing".into(),
        }))
    }
}
