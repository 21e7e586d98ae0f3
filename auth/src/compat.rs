//! Names that earlier releases exported. Nothing in pveauth uses them.

#![allow(deprecated)]

use std::io;

use pveauth_common::names::UserId;
use pveauth_common::settings::{Config, DirectoryCheck, Settings};
use pveauth_common::store::Store;
use pveauth_common::tfa::TfaCfg;

use crate::directory::{AccountStatus, DirectoryClient, StatusReport};
use crate::second_factor::{Challenge, Failures, RequiredFactors};
use crate::{Account, Denial, Lookup, sudo, yubico};

/// The old names in `pveauth_auth::directory`.
pub(crate) mod directory {
    pub use super::Word;
    use crate::directory::{DirectoryClient, RealmServers, StatusReport};

    /// The old name of [`DirectoryClient`].
    #[deprecated(note = "use `DirectoryClient`")]
    pub type Inquiry<'a> = DirectoryClient<'a>;

    /// The old name of [`RealmServers`].
    #[deprecated(note = "use `RealmServers`")]
    pub type Client<'a> = RealmServers<'a>;

    /// The old name of [`StatusReport`].
    #[deprecated(note = "use `StatusReport`")]
    pub type Answer = StatusReport;

    /// The old names of the cache's formats. An alias cannot stand in for a trait or an enum.
    #[doc(hidden)]
    pub mod records {
        pub use crate::directory::cache::{
            CacheRecord as Record, CachedPassword as LastPassword, CachedStatus as LastAnswer,
            EntryState as Standing, EntryStatus as Found,
        };
    }
}

/// The old names in `pveauth_auth::directory::message`.
pub(crate) mod message {
    use crate::directory::message::LdapResult;
    // An alias could not build a tuple struct.
    #[doc(hidden)]
    pub use crate::directory::message::ResultCode as Status;

    /// The old name of [`LdapResult`].
    #[deprecated(note = "use `LdapResult`")]
    pub type Reply = LdapResult;
}

/// The old names in `pveauth_auth::openid`.
pub(crate) mod openid {
    use crate::openid::{DeviceAuthorization, OpenIdClient, RateLimitTable};

    /// The old name of [`OpenIdClient`].
    #[deprecated(note = "use `OpenIdClient`")]
    pub type Client = OpenIdClient;

    /// The old name of [`DeviceAuthorization`].
    #[deprecated(note = "use `DeviceAuthorization`")]
    pub type Invitation = DeviceAuthorization;

    /// The old name of [`RateLimitTable`].
    #[deprecated(note = "use `RateLimitTable`")]
    pub type Places = RateLimitTable;
}

/// The old names in `pveauth_auth::second_factor`.
pub(crate) mod second_factor {
    use crate::Host;
    use crate::second_factor::{RequiredFactors, repair_empty_counters};

    /// The old name of [`RequiredFactors`].
    #[deprecated(note = "use `RequiredFactors`")]
    pub type Demand = RequiredFactors;

    /// The old name of [`repair_empty_counters`].
    #[deprecated(note = "use `repair_empty_counters`")]
    pub fn mend_empty_counters(host: &Host) {
        repair_empty_counters(host);
    }
}

/// A function that does nothing. It once chose how OpenSSL was loaded.
#[deprecated(note = "OpenSSL is linked as any library is")]
pub fn load_openssl_with(_load: fn() -> io::Result<()>) {}

/// The old name of [`yubico::verify_reply`].
#[deprecated(note = "use `verify_reply`")]
pub fn judge_reply(reply: &[u8], key: &[u8], otp: &str, nonce: &str) -> Result<(), Denial> {
    yubico::verify_reply(reply, key, otp, nonce)
}

impl Challenge<'_> {
    /// The old name of [`Self::required_factors`].
    #[deprecated(note = "use `required_factors`")]
    pub fn demand(&self) -> Result<Option<RequiredFactors>, Denial> {
        self.required_factors()
    }

    /// The old name of [`Self::required_factors_in`].
    #[deprecated(note = "use `required_factors_in`")]
    pub fn demand_in(&self, file: &TfaCfg<'_>) -> Result<Option<RequiredFactors>, Denial> {
        self.required_factors_in(file)
    }

    /// The old name of [`Self::predict`].
    #[deprecated(note = "use `predict`")]
    pub fn foresee(
        &self,
        file: &TfaCfg<'_>,
        has_quorum: bool,
        failures: impl FnOnce() -> Failures,
    ) -> Result<Option<RequiredFactors>, Denial> {
        self.predict(file, has_quorum, failures)
    }
}

impl StatusReport {
    /// The old name of [`Self::check`].
    #[deprecated(note = "use `check`")]
    pub fn admits(&self, check: DirectoryCheck) -> Result<(), Denial> {
        self.check(check)
    }
}

/// The old form of [`AccountStatus`], which has fewer reasons for a refusal.
#[deprecated(note = "use `AccountStatus`")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Word {
    /// The account may log in.
    Active,
    /// The directory has no entry for the user.
    Gone,
    /// The account is disabled, not valid yet, or does not match `access_filter`.
    Disabled,
    /// The account has expired.
    Expired,
    /// The directory could not be asked, and no status is cached.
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
    /// The old name of [`Self::account_status`].
    #[deprecated(note = "use `account_status`")]
    pub fn answer(&self, user: &UserId) -> Result<StatusReport, Denial> {
        self.account_status(user)
    }

    /// The old name of [`Self::refresh_account_status`].
    #[deprecated(note = "use `refresh_account_status`")]
    pub fn ask_afresh(&self, user: &UserId) -> Result<StatusReport, Denial> {
        self.refresh_account_status(user)
    }

    /// The old form of [`Self::check_search`], with the error as text.
    #[deprecated(note = "use `check_search`")]
    pub fn try_search(&self, server: &str) -> Result<(), String> {
        self.check_search(server).map_err(|error| error.to_string())
    }

    /// Checks the account status for a service, and returns it unless none was needed.
    #[deprecated(note = "use `account_status` and `StatusReport::check`")]
    pub fn admit(&self, user: &UserId, service: &str) -> Result<Option<StatusReport>, Denial> {
        let check = self.config.directory_check(service);
        if check == DirectoryCheck::Never {
            return Ok(None);
        }
        let answer = self.account_status(user)?;
        answer.check(check).map(|()| Some(answer))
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
