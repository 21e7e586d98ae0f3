//! Names that earlier releases exported. Nothing in pveauth uses them.

#![allow(deprecated)]

use pveauth_common::names::UserId;
use pveauth_common::settings::{Config, DirectoryCheck, Settings};
use pveauth_common::store::Store;

use crate::directory::{AccountStatus, Answer, DirectoryClient};
use crate::{Account, Denial, Lookup, sudo};

/// The old name of [`DirectoryClient`].
#[deprecated(note = "use `DirectoryClient`")]
pub type Inquiry<'a> = DirectoryClient<'a>;

/// The old form of [`AccountStatus`], which has fewer reasons for a refusal.
#[deprecated(note = "use `AccountStatus`")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Word {
    Active,
    Gone,
    Disabled,
    Expired,
    Unknown,
}

impl From<AccountStatus> for Word {
    fn from(status: AccountStatus) -> Self {
        match status {
            AccountStatus::Active => Self::Active,
            AccountStatus::Gone => Self::Gone,
            AccountStatus::Expired => Self::Expired,
            AccountStatus::Unknown => Self::Unknown,
            AccountStatus::Disabled | AccountStatus::NotYetValid | AccountStatus::FilteredOut => {
                Self::Disabled
            }
        }
    }
}

impl Word {
    /// Why the user may not log in, if this status says so.
    pub fn denial(self) -> Option<Denial> {
        match self {
            Self::Active | Self::Unknown => None,
            Self::Gone => AccountStatus::Gone.denial(),
            Self::Disabled => AccountStatus::Disabled.denial(),
            Self::Expired => AccountStatus::Expired.denial(),
        }
    }
}

impl DirectoryClient<'_> {
    /// Checks the account status for a service, and returns it unless none was needed.
    #[deprecated(note = "use `answer` and `Answer::admits`")]
    pub fn admit(&self, user: &UserId, service: &str) -> Result<Option<Answer>, Denial> {
        let check = self.check(service);
        if check == DirectoryCheck::Never {
            return Ok(None);
        }
        let answer = self.answer(user)?;
        answer.admits(check).map(|()| Some(answer))
    }
}

impl Lookup {
    /// The checks of the account phase that need neither NSS nor a directory.
    #[deprecated(note = "use `Request::run` with `Phase::Account`, which makes all checks")]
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
        account.check_permitted(settings, store, service).map(|()| account)
    }
}

impl Account {
    /// Whether the user passes the `require` setting of a service.
    #[deprecated(note = "use `Request::run` with `Phase::Account`, which makes all checks")]
    pub fn check_permitted(
        &self,
        settings: &Settings,
        store: &Store,
        service: &str,
    ) -> Result<(), Denial> {
        let params = Self::params(&pveauth_common::node::name(settings, store)?, service);
        self.check_passes(&settings.login_for(service).require, &params)
    }
}

/// Passes a user whom [`Lookup::admit`] admits to sudo, and who passes `[sudo] require`.
#[deprecated(note = "use `Request::run_for_sudo`, which checks the directory too")]
pub fn permits(config: &Config, store: &Store, lookup: &Lookup, now: u64) -> Result<(), Denial> {
    check_permitted(config, store, lookup.admit(config, store, sudo::SERVICE, now)?)
}

/// Checks `[sudo] require` alone.
#[deprecated(note = "use `Request::run_for_sudo`, which makes all checks")]
pub fn check_permitted(config: &Config, store: &Store, account: &Account) -> Result<(), Denial> {
    let params = Account::params(&pveauth_common::node::name(config, store)?, sudo::SERVICE);
    account.check_passes(&config.sudo_require, &params)
}
