//! Every reason for which a login fails.

use pveauth_common::accounts::NotExported;
use pveauth_common::problem::Problem;
use pveauth_common::protocol::DenialKind;
use pveauth_common::store::StoreError;

/// Its `Display` is the administrator's log line, which never holds a secret or a typed name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error(transparent)]
    Misconfigured(Problem),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("{0}")]
    NodeState(String),
    #[error("the calling program does not run as root, so it cannot read the cluster's users")]
    NotPrivileged,

    #[error("no such user in user.cfg")]
    UnknownUser,
    #[error(
        "several users in user.cfg match in this realm, which is not case-sensitive; delete all but one"
    )]
    AmbiguousName,
    #[error("the index takes this name for another user; run 'pveauth sync'")]
    StaleIndex,
    #[error("not exported: {0}")]
    NotExported(#[from] NotExported),
    #[error(
        "another NSS source has an account of this name; remove it there, or see 'pveauth doctor'"
    )]
    OtherSource,
    #[error("the user is disabled")]
    Disabled,
    #[error("the user has expired")]
    Expired,
    #[error("permission denied: {0}")]
    NotPermitted(String),
    /// Found before the password was checked, so the person may be a stranger.
    #[error(transparent)]
    Unproven(Box<Denial>),

    #[error("the conversation gave no answer")]
    NoAnswer,
    #[error("the answer is longer than 512 bytes")]
    AnswerTooLong,
    #[error("empty password")]
    EmptyPassword,
    #[error("wrong password")]
    WrongPassword,
    #[error("no password is set; set one with 'pveauth passwd'")]
    NoPassword,
    #[error("an OpenID user has no password; add an SSH key with 'pveauth ssh-key add'")]
    OpenId,

    #[error("the directory has no entry for the user")]
    NotInDirectory,
    /// Never given: the first entry counts, as it does for Proxmox.
    #[error("several entries in the directory match the user")]
    AmbiguousInDirectory,
    #[error("Active Directory says that {0}")]
    DirectoryAccount(&'static str),
    #[error("the directory could not check the password: {0}")]
    DirectoryFailed(String),
    /// Asked without the user's password. It completes "the account …", as in "is disabled".
    #[error("the directory says that the account {0}")]
    DirectorySays(&'static str),
    #[error("the directory refuses the account, with LDAP result {0}")]
    DirectoryRefuses(u32),
    #[error("the account status is required, and the directory did not give it: {0}")]
    DirectoryGaveNoWord(String),

    /// What the person did or left undone. It completes "the sign-in …", as in "was refused".
    #[error("the OpenID sign-in {0}")]
    SignIn(&'static str),
    #[error("the OpenID sign-in is not accepted: {0}")]
    SignInNotAccepted(String),
    #[error("the OpenID provider could not be used: {0}")]
    ProviderFailed(String),
    #[error("the OpenID provider's rate limit is reached: {0}")]
    ProviderRateLimit(String),
    #[error("the OpenID provider refuses this client: {0}")]
    ProviderRefusesClient(String),
    #[error("too many OpenID sign-ins were started; new ones wait")]
    TooManySignIns,

    #[error("a second factor is required, and the user has none; enrol one")]
    NoFactor,
    #[error(
        "the realm requires a second factor of type {0}, and the user has no such key; enrol one"
    )]
    NoRealmFactor(&'static str),
    #[error(
        "the user's second factors ({0}) cannot be used in a terminal; enrol TOTP or recovery keys"
    )]
    UnusableFactors(String),
    #[error("no code was given")]
    NoCode,
    #[error(
        "the password was given as the second factor, as sshd's 'password' method does; use \
         keyboard-interactive ('pveauth setup ssh'), or set combined = true"
    )]
    PasswordAsCode,
    #[error("wrong second factor")]
    WrongCode,
    #[error("the code was used before")]
    UsedCode,
    #[error("the OTP is from a YubiKey that is not the user's")]
    ForeignYubiKey,
    #[error("the YubiKey validation failed: {0}")]
    YubicoFailed(String),
    #[error(
        "TOTP is locked after too many wrong codes; use a recovery key, or run 'pveauth user tfa unlock'"
    )]
    TotpLocked,
    #[error(
        "all second factors are locked after too many failures; wait, or run 'pveauth user tfa unlock'"
    )]
    FactorsLocked,
    #[error("without quorum {0} cannot be marked as used; see 'pvecm status'")]
    NoQuorum(&'static str),

    #[error("the password is kept by {0}, not by Proxmox VE")]
    PasswordElsewhere(&'static str),
    #[error("a password must be UTF-8 text of 8 to 64 characters")]
    UnfitPassword,
    #[error("no new password was given, or the two entries differ")]
    NoNewPassword,
}

impl From<std::io::Error> for Denial {
    fn from(error: std::io::Error) -> Self {
        Self::NodeState(error.to_string())
    }
}

impl Denial {
    /// The kind, and what the person is told, if anything.
    pub fn explain(&self) -> (DenialKind, Option<String>) {
        use DenialKind::{Credentials, Expired, Forbidden, NewPassword, Unavailable};
        let say = |kind: DenialKind, message: &str| (kind, Some(message.to_owned()));
        match self {
            Self::UnknownUser
            | Self::AmbiguousName
            | Self::NotExported(_)
            | Self::OtherSource
            | Self::Unproven(_)
            | Self::NoAnswer
            | Self::EmptyPassword
            | Self::WrongPassword
            | Self::NoPassword
            | Self::NotInDirectory
            | Self::AmbiguousInDirectory
            | Self::DirectoryRefuses(_)
            | Self::SignInNotAccepted(_)
            | Self::NoCode
            | Self::WrongCode
            | Self::ForeignYubiKey => (Credentials, None),
            Self::AnswerTooLong => say(Credentials, "The answer is too long."),
            Self::OpenId => say(
                Credentials,
                "This realm uses OpenID and has no passwords. Log in with an SSH key.",
            ),
            Self::DirectoryAccount(why) => {
                say(Credentials, &format!("Active Directory says that {why}."))
            }
            Self::DirectorySays(state) => {
                say(Forbidden, &format!("The directory says that your account {state}."))
            }
            Self::SignIn(what) => say(Credentials, &format!("The sign-in {what}.")),
            Self::ProviderFailed(_) => {
                say(Unavailable, "The OpenID provider is unavailable. Try again later.")
            }
            Self::ProviderRateLimit(_) => {
                say(Unavailable, "The OpenID provider's rate limit is reached. Try again later.")
            }
            Self::ProviderRefusesClient(_) => {
                say(Unavailable, "The OpenID provider refuses this node. Ask an administrator.")
            }
            Self::TooManySignIns => {
                say(Unavailable, "Too many sign-ins are under way. Try again in a minute.")
            }
            Self::Store(StoreError::Locked { .. }) => {
                say(Unavailable, "The cluster is busy. Try again.")
            }
            Self::NoFactor | Self::NoRealmFactor(_) => say(
                Credentials,
                "A second factor is required, and you have none. Ask an administrator to enrol one.",
            ),
            Self::UnusableFactors(kinds) => say(
                Credentials,
                &format!(
                    "Your second factor ({kinds}) cannot be used in a terminal. Add TOTP or recovery keys in the web interface."
                ),
            ),
            Self::PasswordAsCode => say(
                Credentials,
                "A second factor is needed. Use SSH's keyboard-interactive method.",
            ),
            Self::UsedCode => say(Credentials, "This code has been used. Wait for the next one."),
            Self::TotpLocked => say(
                Credentials,
                "TOTP is locked after too many wrong codes. Use a recovery key, or ask an administrator.",
            ),
            Self::FactorsLocked => say(
                Credentials,
                "Your second factors are locked after too many failures. Try again in an hour.",
            ),
            Self::Disabled => say(Forbidden, "Your Proxmox VE account is disabled."),
            Self::Expired => say(Expired, "Your Proxmox VE account has expired."),
            Self::NotPermitted(why) => say(Forbidden, &format!("You may not log in here: {why}.")),
            Self::Store(StoreError::ReadOnly { .. }) => {
                say(Unavailable, "The cluster has no quorum, so nothing can be changed.")
            }
            Self::NoQuorum(what) => {
                say(Unavailable, &format!("The cluster has no quorum, so {what} cannot be used."))
            }
            Self::Misconfigured(_) | Self::Store(_) | Self::NodeState(_) | Self::StaleIndex => say(
                Unavailable,
                "Proxmox VE accounts are unavailable on this node. Its system log says why.",
            ),
            Self::NotPrivileged => say(
                Unavailable,
                "This program does not run as root, so it cannot check Proxmox VE accounts.",
            ),
            Self::DirectoryFailed(_) | Self::DirectoryGaveNoWord(_) => {
                say(Unavailable, "The directory server is unavailable. Try again later.")
            }
            Self::YubicoFailed(_) => {
                say(Unavailable, "The YubiKey validation server is unavailable. Try again later.")
            }
            Self::PasswordElsewhere(place) => {
                say(NewPassword, &format!("Your password is kept by {place}. Change it there."))
            }
            Self::UnfitPassword => say(NewPassword, "The password must have 8 to 64 characters."),
            Self::NoNewPassword => (NewPassword, None),
        }
    }
}
