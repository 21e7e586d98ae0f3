//! Decides whose sessions end: those of a user whom the access decision denies for every service,
//! for a reason that neither a damaged file nor a lack of quorum could have caused.

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::{fs, io};

use pveauth_auth::Denial;
use pveauth_auth::internal::{Access, AccessCheck, Assessment, SSH_SERVICE};
use pveauth_common::accounts::NotExported;
use pveauth_common::internal::CompleteStore;
use pveauth_common::names::UserId;
use pveauth_common::problem::Problem;
use pveauth_common::settings::Config;
use pveauth_common::store::StoreError;

const PAM_DIRS: [&str; 2] = ["/etc/pam.d", "/usr/lib/pam.d"];
/// Stands for each service without a table or a file of its own.
const ANY_OTHER_SERVICE: &str = "other";

/// A failure to read what the decision needs. No session is ended then.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SessionCheckError {
    /// The store could not be read.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A file of this node could not be read.
    #[error(transparent)]
    Node(#[from] io::Error),
}

/// Why a user's sessions end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TerminationReason {
    /// The user is disabled in user.cfg.
    #[error("the account is disabled")]
    Disabled,
    /// The user has expired in user.cfg.
    #[error("the account has expired")]
    Expired,
    /// The user is deleted from user.cfg.
    #[error("the account is deleted")]
    Deleted,
    /// The user fails the `require` setting of every PAM service.
    #[error("the account is no longer permitted to log in to this node")]
    NotPermitted,
    /// The account status check denies the user.
    #[error("the account is disabled, expired or deleted in the directory")]
    Directory,
    /// The user's realm is deleted from domains.cfg.
    #[error("the account's realm is deleted")]
    RealmDeleted,
    /// The user's realm is no longer in `accounts.realms`.
    #[error("the account's realm is no longer among accounts.realms")]
    RealmNotExported,
    /// The sessions run under a UID that `pveauth id retire` has replaced.
    #[error("the account's UID is retired")]
    UidRetired,
}

/// What becomes of a user's sessions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SessionDecision {
    /// The sessions stay open.
    Keep,
    /// The sessions are ended.
    End(TerminationReason),
    /// The user is denied, but the sessions stay open for now.
    Postpone(PostponeReason),
}

/// Why a denial ends no session yet.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PostponeReason {
    /// user.cfg or the settings cannot be read, or may be incomplete.
    #[error(transparent)]
    Incomplete(StoreError),
    /// The user has expired, but this node's copy of user.cfg may be out of date.
    #[error(
        "this node has no quorum, so the cluster may have lifted the expiry; see 'pvecm status'"
    )]
    NoQuorum,
    /// `accounts.realms` names a realm that does not exist.
    #[error("accounts.realms names {0}, which is not a realm and may be a typo; correct the list")]
    UnknownRealm(String),
}

/// The UID under which a user's sessions run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SessionUid {
    /// The UID of the processes.
    pub uid: u32,
    /// The UID that the ledger gives the name now. It differs after `id retire`.
    pub current: u32,
}

/// The decision on sessions, for any number of users and one state of the store.
pub struct SessionPolicy<'a> {
    access: &'a Access<'a>,
    services: BTreeSet<String>,
    /// The proof that the store is complete. It parses all of user.cfg, so it is made only once
    /// somebody is denied.
    complete: OnceCell<Result<CompleteStore, StoreError>>,
}

impl<'a> SessionPolicy<'a> {
    /// Reads the list of this node's PAM services.
    pub fn new(access: &'a Access<'a>) -> io::Result<Self> {
        Ok(Self { access, services: pam_services(access.config)?, complete: OnceCell::new() })
    }

    /// As [`Self::decide`], for a user who has just been assessed. It asks the directory too.
    pub fn decide_now(&self, user: &Assessment<'_>) -> SessionDecision {
        match user.account().map_or(SessionDecision::Keep, |account| self.decide(&account.id, None))
        {
            SessionDecision::Keep | SessionDecision::Postpone(_)
                if is_refused_by_directory(user) =>
            {
                SessionDecision::End(TerminationReason::Directory)
            }
            other => other,
        }
    }

    /// Decides without asking a directory. Without `uid`, the sessions have the name's current UID.
    pub fn decide(&self, id: &UserId, uid: Option<SessionUid>) -> SessionDecision {
        let is_retired = uid.is_some_and(|it| it.uid != it.current);
        let is_allowed = |user| termination_reason(&user, id, &self.services).is_none();
        if !is_retired && self.access.assess(id.as_str(), ANY_OTHER_SERVICE).is_ok_and(is_allowed) {
            return SessionDecision::Keep;
        }
        let (config, store) = (self.access.config, self.access.store);
        let complete = match self.complete.get_or_init(|| CompleteStore::read(config, store)) {
            Ok(complete) => complete,
            Err(error) => {
                return SessionDecision::Postpone(PostponeReason::Incomplete(error.clone()));
            }
        };
        let is_cut = |uid| complete.users().is_cut_name(id, uid, &config.accounts.id_range);
        if uid.is_some_and(|it| is_cut(it.uid) || is_cut(it.current)) {
            return SessionDecision::Keep;
        }
        if is_retired {
            return SessionDecision::End(TerminationReason::UidRetired);
        }

        // Assessed again, on exactly the text that has proved complete.
        let (roster, domains) = complete.as_read();
        let user = self.access.assess_in(roster, domains, id, ANY_OTHER_SERVICE);
        let Some(reason) = termination_reason(&user, id, &self.services) else {
            return SessionDecision::Keep;
        };
        if let Some(damage) = damage_that_could_cause(reason, id, complete) {
            return SessionDecision::Postpone(PostponeReason::Incomplete(
                store.damaged(damage.clone()),
            ));
        }
        let mut listed = config.accounts.realms.iter().flatten();
        if let Some(realm) = listed.find(|realm| {
            reason == TerminationReason::RealmNotExported && domains.find(realm).is_none()
        }) {
            return SessionDecision::Postpone(PostponeReason::UnknownRealm(realm.clone()));
        }
        if reason == TerminationReason::Expired && self.access.has_quorum() != Ok(true) {
            return SessionDecision::Postpone(PostponeReason::NoQuorum);
        }
        SessionDecision::End(reason)
    }
}

/// Whether the directory has just denied the user. sshd's `directory_check` applies, since that is
/// where sessions come from. A cached denial blocks a login, but is too old to end a session.
pub(super) fn is_refused_by_directory(user: &Assessment<'_>) -> bool {
    let check = user.for_service(SSH_SERVICE).check(AccessCheck::Directory);
    matches!(check, Err(Denial::DirectorySays(_)))
        && user.account_status().is_some_and(|status| status.is_ok_and(|it| it.is_live()))
}

/// The first denial that concerns the user. A fault of the node or of a realm ends no session.
pub(crate) fn termination_reason(
    user: &Assessment<'_>,
    id: &UserId,
    services: &BTreeSet<String>,
) -> Option<TerminationReason> {
    // Where case does not count, the name may now mean a user who is spelt differently.
    if user.account().is_ok_and(|account| account.id != *id) {
        return Some(TerminationReason::Deleted);
    }
    let is_forbidden = |service: &String| {
        matches!(
            user.for_service(service).check(AccessCheck::Permission),
            Err(Denial::NotPermitted(_))
        )
    };
    let checks = [AccessCheck::Enabled, AccessCheck::Account, AccessCheck::Permission];
    checks.into_iter().find_map(|check| match user.check(check).err()? {
        Denial::UnknownUser => Some(TerminationReason::Deleted),
        Denial::Disabled => Some(TerminationReason::Disabled),
        Denial::Expired => Some(TerminationReason::Expired),
        Denial::NotExported(NotExported::UnknownRealm) => Some(TerminationReason::RealmDeleted),
        Denial::NotExported(NotExported::RealmNotListed) => {
            Some(TerminationReason::RealmNotExported)
        }
        Denial::NotPermitted(_) if services.iter().all(is_forbidden) => {
            Some(TerminationReason::NotPermitted)
        }
        _ => None,
    })
}

/// The damage to a file that could have caused this reason, if any.
fn damage_that_could_cause<'a>(
    reason: TerminationReason,
    id: &UserId,
    complete: &'a CompleteStore,
) -> Option<&'a Problem> {
    match reason {
        TerminationReason::NotPermitted => complete.users().damage_to_permissions(id),
        TerminationReason::RealmDeleted => complete.domains().err(),
        _ => complete.users().damage_to_user(id),
    }
}

/// The names of this node's PAM services. Each is checked, since `require` may hold `{service}`.
pub(crate) fn pam_services(config: &Config) -> io::Result<BTreeSet<String>> {
    let mut services: BTreeSet<String> = config.services.keys().cloned().collect();
    services.insert(ANY_OTHER_SERVICE.into());
    for dir in PAM_DIRS {
        let files = match fs::read_dir(dir) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            files => files?,
        };
        for file in files {
            services.insert(file?.file_name().to_string_lossy().into_owned());
        }
    }
    Ok(services)
}
