//! Finds a login name's user in user.cfg, and its realm in domains.cfg.

use std::cell::Cell;
use std::io;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use pveauth_common::accounts::{self, NotExported, UsersAndRealms};
use pveauth_common::acl::{Check, IndexedUserCfg, Params, PveVersion};
use pveauth_common::domains::{self, Domains, Realm, RealmLogin};
use pveauth_common::internal::check_acl_is_not_cut;
use pveauth_common::names::{Subject, UserId};
use pveauth_common::settings::Settings;
use pveauth_common::store::{Store, keeps_parsed_files};
use pveauth_common::user_cfg::{self, User, UserCfg};
use pveauth_common::{node, shadow};

use crate::{Denial, parsed};

/// A user in user.cfg.
pub struct Account {
    /// The user ID as user.cfg spells it, whatever case was typed.
    pub id: UserId,
    /// The user's fields.
    pub user: User,
    roster: Arc<IndexedUserCfg>,
}

/// The user and the realm that the store has for a login name.
pub struct Lookup {
    /// All realms.
    pub domains: Domains,
    /// The name's realm. It is `None` if domains.cfg has no such realm.
    pub realm: Option<Realm>,
    /// The user, or why the name means none.
    pub account: Result<Account, Denial>,
}

impl Lookup {
    /// Looks up a login name. It takes as long for a user who does not exist.
    pub fn of(name: &str, settings: &Settings, store: &Store) -> Result<Self, Denial> {
        if keeps_parsed_files() {
            store.prefetch_tokens(&[domains::FILE, user_cfg::FILE, shadow::FILE])?;
        }
        let domains = Domains::clone(&*parsed::domains(store)?);
        let roster = if keeps_parsed_files() {
            parsed::complete_roster(settings, store)?
        } else {
            roster_for_one_user(name, realm_of(name, &domains), settings, store)?
        };
        Ok(Self::among(&roster, domains, name))
    }

    /// As [`Self::of`], among users and realms that have been read already.
    pub(crate) fn among(roster: &Arc<IndexedUserCfg>, domains: Domains, name: &str) -> Self {
        let realm = realm_of(name, &domains).cloned();
        Self { account: Account::find(name, realm.as_ref(), roster), domains, realm }
    }

    /// Visits the result of [`Self::of`] for each user, without reading the store again.
    pub fn each(cluster: UsersAndRealms, mut visit: impl FnMut(&Self)) {
        Self::each_shared(cluster, |lookup| visit(&lookup));
    }

    /// As [`Self::each`], for a visitor that may keep a result.
    pub(crate) fn each_shared(cluster: UsersAndRealms, mut visit: impl FnMut(Rc<Self>)) {
        let roster = Arc::new(IndexedUserCfg::new(cluster.cfg));
        let mut domains = cluster.domains;
        for id in roster.cfg().users.keys() {
            let lookup = Rc::new(Self::among(&roster, domains, id.as_str()));
            visit(lookup.clone());
            // The realms are copied only if the visitor has kept them.
            domains =
                Rc::try_unwrap(lookup).map_or_else(|kept| kept.domains.clone(), |it| it.domains);
        }
    }

    /// The user, if it is exported as a Linux account.
    pub fn exported(&self, settings: &Settings) -> Result<&Account, Denial> {
        self.exported_beside(settings, |name| accounts::is_local_user(name.as_bytes()))
    }

    /// As [`Self::exported`], with the caller's test for the name of a local user.
    pub(crate) fn exported_beside(
        &self,
        settings: &Settings,
        is_local_user: impl FnOnce(&str) -> io::Result<bool>,
    ) -> Result<&Account, Denial> {
        let account = self.account.as_ref().map_err(Clone::clone)?;
        accounts::check_user(&settings.accounts, &self.domains, &account.id)?;
        if is_local_user(account.id.as_str())? {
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

fn realm_of<'a>(name: &str, domains: &'a Domains) -> Option<&'a Realm> {
    domains.find(name.rsplit_once('@')?.1)
}

/// Everything on which the part of user.cfg for one name depends.
#[derive(PartialEq)]
struct RosterKey {
    dir: PathBuf,
    token: Option<Vec<u8>>,
    name: String,
    case_sensitive: bool,
    version: PveVersion,
}

/// The part of user.cfg that concerns one name, which is quicker in a process that handles one
/// login. That login's later steps reuse it while the file stays the same.
fn roster_for_one_user(
    name: &str,
    realm: Option<&Realm>,
    settings: &Settings,
    store: &Store,
) -> Result<Arc<IndexedUserCfg>, Denial> {
    thread_local!(static LAST: Cell<Option<(RosterKey, Arc<IndexedUserCfg>)>> = Cell::default());
    let key = RosterKey {
        dir: store.dir().into(),
        token: store.token(user_cfg::FILE)?,
        name: name.into(),
        case_sensitive: realm.is_none_or(|realm| realm.case_sensitive),
        version: node::pve_version(settings),
    };
    let roster = match LAST.take() {
        Some((last, roster)) if key.token.is_some() && last == key => roster,
        _ => Arc::new(parse_for_one_user(&key, store)?),
    };
    LAST.set(Some((key, roster.clone())));
    Ok(roster)
}

fn parse_for_one_user(key: &RosterKey, store: &Store) -> Result<IndexedUserCfg, Denial> {
    let RosterKey { ref name, case_sensitive, version, .. } = *key;
    let text = store.text(user_cfg::FILE)?;
    check_acl_is_not_cut(&text).map_err(|problem| store.damaged(problem))?;
    let candidates: Vec<UserId> = if case_sensitive {
        UserId::parse(name).into_iter().collect()
    } else {
        user_cfg::users_in_any_case(&text, name).into_iter().collect()
    };
    Ok(IndexedUserCfg::new(match &candidates[..] {
        [] => UserCfg::default(),
        [only] => UserCfg::parse_for(&text, version, only),
        _ => UserCfg::parse(&text, version),
    }))
}

impl Account {
    /// Finds the user for a login name, ignoring case if the realm does.
    fn find(
        name: &str,
        realm: Option<&Realm>,
        roster: &Arc<IndexedUserCfg>,
    ) -> Result<Self, Denial> {
        let ignores_case = realm.is_some_and(|realm| !realm.case_sensitive);
        let id = match ignores_case.then(|| roster.users_in_any_case(name)) {
            None => UserId::parse(name),
            Some([]) => None,
            Some([only]) => Some(only.clone()),
            Some(_) => return Err(Denial::AmbiguousName),
        };
        let id = id.ok_or(Denial::UnknownUser)?;
        let user = roster.cfg().users.get(&id).ok_or(Denial::UnknownUser)?.clone();
        Ok(Self { id, user, roster: roster.clone() })
    }

    /// The parsed user.cfg. It may hold only the part that concerns this user.
    pub fn cfg(&self) -> &UserCfg {
        self.roster.cfg()
    }

    /// As [`Self::cfg`], with an index that makes permission checks quicker.
    pub fn roster(&self) -> &IndexedUserCfg {
        &self.roster
    }

    /// Checks that the user is enabled in user.cfg, and has not expired at this Unix time.
    pub fn check_active(&self, now: u64) -> Result<(), Denial> {
        match self.user.enabled {
            false => Err(Denial::Disabled),
            true if self.user.is_expired(now) => Err(Denial::Expired),
            true => Ok(()),
        }
    }

    /// The values of `{node}` and `{service}` in a `require` setting.
    pub fn params(node: &str, service: &str) -> Params {
        [("node", node), ("service", service)]
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .into()
    }

    /// Checks that the user passes a permission check.
    pub(crate) fn check_passes(&self, require: &Check, params: &Params) -> Result<(), Denial> {
        if self.roster.allows(require, &Subject::User(self.id.clone()), params) {
            return Ok(());
        }
        Err(Denial::NotPermitted(match require {
            Check::Perm { path, privileges, any, .. } => {
                let path = Check::fill_path(path, params)
                    .map_or_else(|| path.clone(), |path| path.to_string());
                format!("it takes {}{privileges} on {path}", if *any { "one of " } else { "" })
            }
            _ => "the permissions that this node requires are missing".into(),
        }))
    }
}
