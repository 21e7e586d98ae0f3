//! The checks that apply to every login, whatever the login method.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;

use pveauth_common::accounts::{NO_LOGIN_SHELL, NotExported};
use pveauth_common::acl::{AclPath, Params, Privileges};
use pveauth_common::clock::has_expired;
use pveauth_common::domains::{Realm, RealmLogin};
use pveauth_common::names::Subject;
use pveauth_common::settings::{self, DirectoryCheck, StoreDown};

use super::{Access, Purpose, Target, once};
use crate::directory::{DirectoryClient, StatusReport};
use crate::second_factor::Challenge;
use crate::{Account, Denial, Lookup, ownership, sudo};

/// One condition of a login.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessCheck {
    /// The name means one user of user.cfg.
    User,
    /// That user is exported, and NSS does not resolve the name to somebody else's account.
    Account,
    /// The realm's section in domains.cfg is valid.
    Realm,
    /// The user is enabled and has not expired. While pmxcfs is down, only administrators are.
    Enabled,
    /// The user passes the service's `require`.
    Permission,
    /// The LDAP or Active Directory account is not disabled, expired or deleted.
    Directory,
}

impl AccessCheck {
    /// All checks, in the order in which they are made. Only the last asks a server.
    pub const ALL: [Self; 6] =
        [Self::User, Self::Account, Self::Realm, Self::Enabled, Self::Permission, Self::Directory];
}

/// The state of a user's account in NSS. sshd and login check that themselves, before PAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinuxAccount {
    /// It is in this node's index, with this UID.
    Indexed(u32),
    /// It is on a machine whose index cannot be seen from here.
    Exported,
    /// The index lacks it until the next sync.
    Missing,
    /// Its shell is not installed, so sshd and login refuse it.
    NoShell,
    /// The index still has it as disabled or expired, and so without a shell.
    Outdated,
}

/// The access decision for one user and one service. Each part is worked out when it is asked for.
pub struct Assessment<'a> {
    /// The settings and the store that it is based on.
    pub access: &'a Access<'a>,
    lookup: Rc<Lookup>,
    service: String,
    /// The account status, shared with the same user's assessments for other services.
    status: Rc<OnceCell<Result<StatusReport, Denial>>>,
    permissions: Rc<PermissionResults>,
}

/// The results of the permission checks for one service. In a list, users with the same permissions
/// share them.
#[derive(Default)]
pub(super) struct PermissionResults {
    require: OnceCell<Result<(), Denial>>,
    sudo_require: OnceCell<Result<(), Denial>>,
}

impl<'a> Assessment<'a> {
    pub(super) fn new(
        access: &'a Access<'a>,
        lookup: Rc<Lookup>,
        service: &str,
        permissions: Rc<PermissionResults>,
    ) -> Self {
        Self { access, lookup, service: service.into(), status: Rc::default(), permissions }
    }

    /// The same user's assessment for another service.
    #[must_use]
    pub fn for_service(&self, service: &str) -> Self {
        let other = Self::new(self.access, self.lookup.clone(), service, Rc::default());
        Self { status: self.status.clone(), ..other }
    }

    /// Whether the user may use the service. This is PAM's account phase.
    pub fn allowed(&self) -> Result<&Account, Denial> {
        self.allowed_by_proxmox()?;
        self.check(AccessCheck::Directory)?;
        self.account()
    }

    /// As [`Self::allowed`], without the directory, and so without a network request.
    pub fn allowed_by_proxmox(&self) -> Result<&Account, Denial> {
        let mut checks = AccessCheck::ALL.into_iter().filter(|it| *it != AccessCheck::Directory);
        checks.try_for_each(|check| self.check(check))?;
        self.account()
    }

    /// Whether the user may use sudo: `[sudo] require`, and every check for the PAM service `sudo`.
    pub fn allowed_sudo(&self) -> Result<(), Denial> {
        let for_sudo = self.for_service(sudo::SERVICE);
        for_sudo.allowed_by_proxmox()?;
        self.check_sudo_require()?;
        // sudo asks this before the password. Where only a bind can confirm the account, that is
        // left to the account phase, which follows.
        for_sudo.check_directory(self.directory().is_some_and(|client| !client.can_search()))
    }

    /// Whether [`Self::allowed_sudo`] passes. It is quicker for a list, in which few users do.
    pub fn has_sudo(&self) -> bool {
        self.check_sudo_require().is_ok() && self.allowed_sudo().is_ok()
    }

    fn check_sudo_require(&self) -> Result<(), Denial> {
        let (node, account) = (self.access.node()?, self.account()?);
        let require = &self.access.config.sudo_require;
        let check = || account.check_passes(require, &Account::params(node, sudo::SERVICE));
        once(&self.permissions.sudo_require, check).copied()
    }

    /// While pmxcfs is down, denies everybody but those whom `store_down` lets in.
    fn check_outage(&self) -> Result<(), Denial> {
        let Some(outage) = self.access.store.outage() else { return Ok(()) };
        let admits_admins = self.access.config.store_down(&self.service) == StoreDown::Admins;
        if admits_admins && self.check_sudo_require().is_ok() {
            return Ok(());
        }
        let rule = "meanwhile only those who pass sudo.require may log in";
        Err(if admits_admins {
            Denial::NodeState(format!("{}; {rule}", outage.summary()))
        } else {
            outage.clone().into()
        })
    }

    /// Whether the user may read other users' records in this node's audit log.
    pub fn may_read_whole_log(&self) -> bool {
        self.access.node().is_ok_and(|node| self.holds("Sys.Syslog", &format!("/nodes/{node}")))
    }

    /// Whether the user may keep a guest's console open.
    pub fn may_use_console(&self, vmid: u32) -> bool {
        self.holds("VM.Console", &format!("/vms/{vmid}"))
    }

    fn holds(&self, privilege: &str, path: &str) -> bool {
        let (Ok(account), Some(path)) = (self.account(), AclPath::parse(path)) else {
            return false;
        };
        let held = account.roster().permissions(&Subject::User(account.id.clone()), &path).held;
        Privileges::named(privilege).is_some_and(|wanted| held.has_all(wanted))
    }

    /// The result of one check, whether or not the earlier ones have passed.
    pub fn check(&self, check: AccessCheck) -> Result<(), Denial> {
        match check {
            AccessCheck::User => self.account().map(drop),
            AccessCheck::Account => {
                let account = self
                    .lookup
                    .exported_beside(self.access.config, |name| self.access.is_local_user(name))?;
                match self.access.target {
                    Target::ThisMachine => {
                        ownership::check(&account.id, self.access.store, self.access.host)
                    }
                    Target::ThisNode | Target::OtherNode => Ok(()),
                }
            }
            AccessCheck::Realm => self.realm().map(drop),
            AccessCheck::Enabled => {
                self.account()?.check_active(self.access.host.now())?;
                self.check_outage()
            }
            AccessCheck::Permission => {
                let account = self.account()?;
                let check = || account.check_passes(&self.policy().require, &self.params()?);
                once(&self.permissions.require, check).copied()
            }
            AccessCheck::Directory => self.check_directory(false),
        }
    }

    /// Checks the account status. With `after_a_bind`, it gives the result that would follow once
    /// the directory has accepted the user's password.
    pub(super) fn check_directory(&self, after_a_bind: bool) -> Result<(), Denial> {
        let check = self.directory_check();
        let Some(client) = self.directory().filter(|_| check != DirectoryCheck::Never) else {
            return Ok(());
        };
        let mut report = self.status_from(&client)?.clone();
        report.is_confirmed_by_bind |= after_a_bind && client.is_ad();
        if self.access.purpose == Purpose::Listing && report.is_unreachable() {
            return report.status.denial().map_or(Ok(()), Err);
        }
        report.check(check)
    }

    /// The user.
    pub fn account(&self) -> Result<&Account, Denial> {
        self.lookup.account.as_ref().map_err(Clone::clone)
    }

    /// The realm and how it checks logins, unless domains.cfg is damaged there.
    pub fn realm(&self) -> Result<(&Realm, &RealmLogin), Denial> {
        self.lookup.realm_login(self.access.store)
    }

    /// The PAM service in question.
    pub fn service(&self) -> &str {
        &self.service
    }

    /// That service's settings.
    pub fn policy(&self) -> &'a settings::LoginSettings {
        self.access.config.login_for(&self.service)
    }

    /// That service's `directory_check`.
    pub fn directory_check(&self) -> DirectoryCheck {
        self.access.config.directory_check(&self.service)
    }

    /// The parameters with which `require` is checked.
    pub fn params(&self) -> Result<Params, Denial> {
        Ok(Account::params(self.access.node()?, &self.service))
    }

    /// The client for the user's directory. There is none unless the target is this machine, since
    /// the cache belongs to this machine's own store.
    pub fn directory(&self) -> Option<DirectoryClient<'_>> {
        let Access { store, config, host, target, .. } = *self.access;
        let realm = self.lookup.realm.as_ref().filter(|_| target == Target::ThisMachine)?;
        DirectoryClient::of(store, config, host, realm)
    }

    /// The account status in the directory. It is `None` if there is no directory to ask.
    pub fn account_status(&self) -> Option<Result<&StatusReport, Denial>> {
        self.directory().map(|client| self.status_from(&client))
    }

    /// Why the directory gave no status, if it was asked and the user has passed without one.
    pub fn missing_status(&self) -> Option<&str> {
        let report = self.status.get()?.as_ref().ok()?;
        report.failure.as_deref().filter(|_| !report.is_confirmed_by_bind)
    }

    fn status_from(&self, client: &DirectoryClient<'_>) -> Result<&StatusReport, Denial> {
        once(&self.status, || self.access.account_status(client, &self.account()?.id))
    }

    /// The state of the user's Linux account. An error is why no sync would make one.
    pub fn linux_account(&self) -> Result<LinuxAccount, Denial> {
        self.check(AccessCheck::Account)?;
        let (account, is_here) = (self.account()?, self.access.target == Target::ThisMachine);
        let mapped = is_here.then(|| self.access.index()).flatten();
        let name = account.id.as_str().as_bytes();
        let record = mapped.and_then(|mapped| mapped.index().by_name(name).ok()?);
        let Some((uid, indexed)) = record.and_then(|record| Some((record.id, record.user()?)))
        else {
            return match self.access.withheld(&account.id)? {
                Some(reason) => Err(reason.clone().into()),
                None if is_here => Ok(LinuxAccount::Missing),
                None => Ok(LinuxAccount::Exported),
            };
        };
        let now = self.access.host.now();
        let was_disabled = indexed.shell == NO_LOGIN_SHELL.as_bytes()
            && self.access.config.accounts.shell != NO_LOGIN_SHELL;
        let has_no_shell = was_disabled || has_expired(indexed.expire, now);
        Ok(if has_no_shell && account.check_active(now).is_ok() {
            LinuxAccount::Outdated
        } else if !Path::new(OsStr::from_bytes(indexed.shell)).exists() {
            LinuxAccount::NoShell
        } else {
            LinuxAccount::Indexed(uid)
        })
    }

    /// Whether a problem with the name, the realm or the UID keeps the user from being exported.
    pub fn is_withheld(&self) -> bool {
        let is_intended = |reason: &Denial| {
            matches!(
                reason,
                Denial::NotExported(NotExported::PamRealm | NotExported::RealmNotListed)
            )
        };
        self.linux_account().is_err_and(|reason| !is_intended(&reason))
    }

    /// The user's second factor challenge.
    pub(crate) fn challenge(&self) -> Result<Challenge<'_>, Denial> {
        let account = self.account()?;
        Ok(Challenge {
            store: self.access.store,
            host: self.access.host,
            policy: self.policy(),
            id: &account.id,
            user: &account.user,
            realm: self.realm()?.1.tfa.as_ref(),
        })
    }
}
