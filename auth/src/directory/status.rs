//! Decides whether a user's account in the directory allows a login.
//!
//! An account that is disabled, expired or deleted there is denied here: [`AccountStatus::of`]
//! compares the entry with the clock, and [`StatusReport::check`] returns the denial. The access
//! decision calls that as `AccessCheck::Directory`, in the auth phase and in the account phase.

use pveauth_common::public_key::SshKey;
use pveauth_common::settings::DirectoryCheck;

use super::cache::{CachedStatus, EntryState, EntryStatus};
use crate::Denial;

const HIDDEN_EXPIRY: &str = "the server shows no accountExpires, so an expiry cannot be seen; a global \
                             catalog lacks it, so use port 389 or 636";

/// The state of a user's account in the directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AccountStatus {
    /// The account may log in.
    Active,
    /// The directory has no entry for the user.
    Gone,
    /// The account is disabled.
    Disabled,
    /// The account's expiry time has passed.
    Expired,
    /// The account's start time has not come yet.
    NotYetValid,
    /// The entry does not match the realm's `access_filter`.
    FilteredOut,
    /// The directory could not be asked, and this node has no cached status.
    Unknown,
}

impl AccountStatus {
    /// The status of an entry at this Unix time.
    pub(super) fn of(found: &EntryStatus, now: u64) -> Self {
        match found.standing {
            EntryState::Gone => Self::Gone,
            EntryState::Disabled => Self::Disabled,
            EntryState::ActiveUntil(end) if end <= now => Self::Expired,
            _ if now < found.valid_from => Self::NotYetValid,
            _ if found.is_filtered_out => Self::FilteredOut,
            EntryState::Active | EntryState::ActiveUntil(_) => Self::Active,
        }
    }

    /// Why the user may not log in, if this status says so.
    pub fn denial(self) -> Option<Denial> {
        Some(Denial::DirectorySays(match self {
            Self::Active | Self::Unknown => return None,
            Self::Gone => "no longer exists",
            Self::Disabled => "is disabled",
            Self::Expired => "has expired",
            Self::NotYetValid => "is not valid yet",
            Self::FilteredOut => "does not match the realm's access_filter",
        }))
    }
}

/// How far a search got that gave no account status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum StatusFailure {
    /// No server sent a byte.
    Unreachable,
    /// A server answered, but did not show the user's entry.
    NoEntry,
    /// The entry was found, but its status cannot be read.
    UnreadableStatus,
    /// The entry is not disabled, but the server does not show its expiry.
    HiddenExpiry,
}

/// The result of an account status check.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
#[allow(deprecated)]
pub struct StatusReport {
    /// The account status.
    pub status: AccountStatus,
    /// The account status in its old form.
    #[deprecated(note = "use `status`")]
    pub word: super::Word,
    /// Why the directory gave no status, or only a part of it. `status` may then be the cached one.
    pub failure: Option<String>,
    /// The Unix time at which the directory gave `status`.
    pub given_at: Option<u64>,
    /// The DNs of the first entries that match. The first is the user's.
    pub entries: Vec<String>,
    /// The keys in `ssh_key_attribute` that may be used now. None has options.
    pub ssh_keys: Vec<SshKey>,
    /// The number of that attribute's values that were skipped.
    pub other_values: usize,
    pub(crate) failure_kind: Option<StatusFailure>,
    /// The realm has an `access_filter`, and it is not known whether the entry matches.
    pub(super) lacks_filter_result: bool,
    /// Active Directory has just accepted the user's password, and so has checked the account.
    pub(crate) is_confirmed_by_bind: bool,
}

impl StatusReport {
    pub(super) fn new(status: AccountStatus) -> Self {
        #[allow(deprecated)]
        Self {
            status,
            word: status.into(),
            failure: None,
            given_at: None,
            entries: Vec::new(),
            ssh_keys: Vec::new(),
            other_values: 0,
            failure_kind: None,
            lacks_filter_result: false,
            is_confirmed_by_bind: false,
        }
    }

    /// The report for a cached record at this Unix time.
    pub(super) fn of(last: CachedStatus, now: u64) -> Self {
        let status = AccountStatus::of(&last.found, now);
        let EntryStatus { entries, ssh_keys, other_values, hides_expiry, .. } = last.found;
        let keys = ssh_keys.iter().filter(|_| status == AccountStatus::Active);
        let keys = keys.filter_map(|line| SshKey::parse(line).ok());
        let failure =
            (hides_expiry && status == AccountStatus::Active).then(|| HIDDEN_EXPIRY.to_owned());
        Self {
            failure_kind: failure.is_some().then_some(StatusFailure::HiddenExpiry),
            failure,
            given_at: Some(last.at),
            entries,
            ssh_keys: keys.filter(|key| key.options.is_empty()).collect(),
            other_values,
            ..Self::new(status)
        }
    }

    /// Whether the status, or a part of it, comes from a search that succeeded.
    pub fn is_live(&self) -> bool {
        matches!(self.failure_kind, None | Some(StatusFailure::HiddenExpiry))
    }

    /// Whether no server has responded at all.
    pub(crate) fn is_unreachable(&self) -> bool {
        self.failure_kind == Some(StatusFailure::Unreachable)
    }

    /// Checks the account against a `directory_check` setting. The login method makes no
    /// difference.
    pub fn check(&self, check: DirectoryCheck) -> Result<(), Denial> {
        if check == DirectoryCheck::Never {
            return Ok(());
        }
        self.status.denial().map_or(Ok(()), Err)?;
        let is_required = check == DirectoryCheck::Required && !self.is_confirmed_by_bind;
        match &self.failure {
            Some(reason) if is_required || self.lacks_filter_result => {
                Err(Denial::DirectoryGaveNoWord(reason.clone()))
            }
            _ => Ok(()),
        }
    }
}
