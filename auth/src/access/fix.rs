//! What an administrator can do about a check that has failed.

use pveauth_common::accounts::NotExported;
use pveauth_common::acl::{AclPath, Check, NO_ACCESS, Params, Privileges};
use pveauth_common::domains::RealmTfa;
use pveauth_common::names::Subject;
use pveauth_common::user_cfg::UserCfg;

use super::Assessment;
use crate::{Denial, sudo};

/// A change after which a user passes a check.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fix {
    /// Enable the user, remove the expiry, or both.
    Reactivate {
        /// Whether the user is disabled.
        enable: bool,
        /// Whether the user has expired.
        lift_expiry: bool,
    },
    /// Add this ACL entry.
    Grant {
        /// The entry's path.
        path: AclPath,
        /// Its user or group.
        subject: Subject,
        /// Its role.
        role: String,
    },
    /// Delete this ACL entry.
    Revoke {
        /// The entry's path.
        path: AclPath,
        /// Its user or group.
        subject: Subject,
        /// Its role.
        role: String,
    },
    /// Set a password.
    SetPassword,
    /// Enrol a second factor of this type.
    Enrol(&'static str),
    /// Unlock the user's second factors.
    Unlock,
    /// Give the user a new UID.
    RetireUid,
    /// Examine the node with `pveauth doctor`.
    Diagnose,
}

impl Assessment<'_> {
    /// The fixes for a denial that one of this assessment's checks or methods gave.
    pub fn fixes(&self, reason: &Denial) -> Vec<Fix> {
        let (Ok(account), now) = (self.account(), self.access.host.now()) else {
            return Vec::new();
        };
        let fix = match reason {
            Denial::NotPermitted(_) => return self.grants_for(&self.policy().require),
            Denial::Disabled | Denial::Expired => Fix::Reactivate {
                enable: !account.user.enabled,
                lift_expiry: account.user.is_expired(now),
            },
            Denial::NoPassword => Fix::SetPassword,
            Denial::NoFactor | Denial::NoRealmFactor(_) | Denial::UnusableFactors(_) => {
                let enforced = self.realm().ok().and_then(|(_, login)| login.tfa.as_ref());
                Fix::Enrol(if matches!(enforced, Some(RealmTfa::Yubico(_))) {
                    "yubico"
                } else {
                    "totp"
                })
            }
            Denial::TotpLocked | Denial::FactorsLocked => Fix::Unlock,
            Denial::NotExported(NotExported::LocalId(_)) => Fix::RetireUid,
            Denial::DirectoryFailed(_) | Denial::DirectoryGaveNoWord(_) => Fix::Diagnose,
            _ => return Vec::new(),
        };
        vec![fix]
    }

    /// The changes to the ACL after which the user passes `[sudo] require`.
    pub fn fixes_for_sudo(&self) -> Vec<Fix> {
        self.for_service(sudo::SERVICE).grants_for(&self.access.config.sudo_require)
    }

    /// The ACL changes after which the user passes a check. There are none if no role on a path
    /// satisfies it.
    fn grants_for(&self, check: &Check) -> Vec<Fix> {
        let (Ok(account), Ok(params)) = (self.account(), &self.params()) else { return Vec::new() };
        if account.check_passes(check, params).is_ok() {
            return Vec::new();
        }
        let user = Subject::User(account.id.clone());
        let mut trial = AclTrial { cfg: account.cfg().clone(), user, params, fixes: Vec::new() };
        if trial.satisfy(check).is_some() && trial.passes(check) { trial.fixes } else { Vec::new() }
    }
}

/// A copy of user.cfg, on which each change is tried.
struct AclTrial<'a> {
    cfg: UserCfg,
    user: Subject,
    params: &'a Params,
    fixes: Vec<Fix>,
}

impl AclTrial<'_> {
    fn passes(&self, check: &Check) -> bool {
        check.allows(&self.cfg, &self.user, self.params)
    }

    fn satisfy(&mut self, check: &Check) -> Option<()> {
        match check {
            _ if self.passes(check) => Some(()),
            Check::And(checks) => checks.iter().try_for_each(|check| self.satisfy(check)),
            Check::Or(checks) => checks.iter().find_map(|check| self.satisfy(check)),
            Check::Perm { path, privileges, any, .. } => {
                let path = Check::fill_path(path, self.params)?;
                // The user's own entry overrides a NoAccess above the path or for a group, which
                // may be meant for others too. Only the user's own NoAccess here, or a pool's, must
                // be deleted.
                while let Some((at, subject)) = self.blocking_entry(&path) {
                    self.cfg.acl.get_mut(&at)?.get_mut(&subject)?.remove(NO_ACCESS);
                    self.fixes.push(Fix::Revoke { path: at, subject, role: NO_ACCESS.into() });
                }
                if !self.passes(check) {
                    let role = self.smallest_role(*privileges, *any)?;
                    self.fixes.push(Fix::Grant {
                        path: path.clone(),
                        subject: self.user.clone(),
                        role: role.clone(),
                    });
                    let entries = self.cfg.acl.entry(path).or_default();
                    entries.entry(self.user.clone()).or_default().insert(role, true);
                }
                Some(())
            }
            _ => None,
        }
    }

    fn blocking_entry(&self, path: &AclPath) -> Option<(AclPath, Subject)> {
        let walk = self.cfg.walk(&self.user, path);
        let grants = walk.grants();
        let own = grants.iter().filter(|grant| grant.path == path && *grant.subject == self.user);
        let blocking = own.chain(&walk.from_pools).find(|grant| grant.role == NO_ACCESS)?;
        Some((blocking.path.clone(), blocking.subject.clone()))
    }

    fn smallest_role(&self, wanted: Privileges, any: bool) -> Option<String> {
        let is_enough =
            |held: Privileges| if any { held.has_any(wanted) } else { held.has_all(wanted) };
        let roles = self.cfg.roles.iter().filter(|(_, role)| is_enough(role.privileges));
        roles.min_by_key(|(_, role)| role.privileges.names().count()).map(|(name, _)| name.clone())
    }
}
