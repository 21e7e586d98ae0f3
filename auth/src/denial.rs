//! Every reason for which a login fails.

use pveauth_common::accounts::NotExported;
use pveauth_common::problem::Problem;
use pveauth_common::protocol::DenialKind;
use pveauth_common::store::StoreError;

/// The reason why a login is denied.
///
/// Its `Display` is the log line for the administrator, which never holds a secret or an unverified
/// name. [`Self::explain`] gives the message for the user.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    /// A settings file or one of the node's state files is invalid.
    #[error(transparent)]
    Misconfigured(Problem),
    /// The cluster file system is down, frozen, read-only, locked or damaged.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A file or another resource of this node could not be used.
    #[error("{0}")]
    NodeState(String),
    /// The calling program does not run as root.
    #[error("the calling program does not run as root, so it cannot read the cluster's users")]
    NotPrivileged,

    /// user.cfg has no such user.
    #[error("no such user in user.cfg")]
    UnknownUser,
    /// Several users match the name in a realm that ignores case.
    #[error(
        "several users in user.cfg match in this realm, which is not case-sensitive; delete all but one"
    )]
    AmbiguousName,
    /// The index and user.cfg have different users for the name.
    #[error("the index takes this name for another user; run 'pveauth sync'")]
    StaleIndex,
    /// The user has no Linux account.
    #[error("not exported: {0}")]
    NotExported(#[from] NotExported),
    /// Another NSS source has an account of this name.
    #[error(
        "another NSS source has an account of this name; remove it there, or see 'pveauth doctor'"
    )]
    OtherSource,
    /// The user is disabled in user.cfg.
    #[error("the user is disabled")]
    Disabled,
    /// The user has expired in user.cfg. For an expiry in LDAP, see [`Self::DirectorySays`].
    #[error("the user has expired")]
    Expired,
    /// The user fails the `require` setting. It holds what is missing.
    #[error("permission denied: {0}")]
    NotPermitted(String),
    /// A denial that was found before the password was checked, and so is not shown to the client.
    #[error(transparent)]
    Unproven(Box<Denial>),

    /// A prompt failed or got no answer.
    #[error("the conversation gave no answer")]
    NoAnswer,
    /// An answer is longer than [`MAX_ANSWER_BYTES`](crate::MAX_ANSWER_BYTES).
    #[error("the answer is longer than 512 bytes")]
    AnswerTooLong,
    /// The password is empty.
    #[error("empty password")]
    EmptyPassword,
    /// The password is wrong.
    #[error("wrong password")]
    WrongPassword,
    /// The user has no password.
    #[error("no password is set; set one with 'pveauth passwd'")]
    NoPassword,
    /// A password was given for a user of an OpenID realm.
    #[error("an OpenID user has no password; add an SSH key with 'pveauth ssh-key add'")]
    OpenId,

    /// The directory has no entry to bind as.
    #[error("the directory has no entry for the user")]
    NotInDirectory,
    /// Never returned: the first entry is used, as in Proxmox.
    #[error("several entries in the directory match the user")]
    AmbiguousInDirectory,
    /// Active Directory refused the bind, for this reason.
    #[error("Active Directory says that {0}")]
    DirectoryAccount(&'static str),
    /// No server could check the password.
    #[error("the directory could not check the password: {0}")]
    DirectoryFailed(String),
    /// The account status check denies the user: the account is disabled, expired or deleted in the
    /// directory. The text completes "the account …", as in "is disabled".
    #[error("the directory says that the account {0}")]
    DirectorySays(&'static str),
    /// The directory refused the bind with this LDAP result code.
    #[error("the directory refuses the account, with LDAP result {0}")]
    DirectoryRefuses(u32),
    /// The account status is required, and the directory did not give it.
    #[error("the account status is required, and the directory did not give it: {0}")]
    DirectoryGaveNoWord(String),

    /// The user did not complete the OpenID sign-in. The text completes "the sign-in …", as in "was
    /// refused".
    #[error("the OpenID sign-in {0}")]
    SignIn(&'static str),
    /// The provider's tokens are invalid, or are for another user.
    #[error("the OpenID sign-in is not accepted: {0}")]
    SignInNotAccepted(String),
    /// The OpenID provider is unreachable, or its reply is unusable.
    #[error("the OpenID provider could not be used: {0}")]
    ProviderFailed(String),
    /// The OpenID provider limits our requests.
    #[error("the OpenID provider's rate limit is reached: {0}")]
    ProviderRateLimit(String),
    /// The OpenID provider does not accept the client's ID or secret.
    #[error("the OpenID provider refuses this client: {0}")]
    ProviderRefusesClient(String),
    /// This node's own rate limit on OpenID sign-ins is reached.
    #[error("too many OpenID sign-ins were started; new ones wait")]
    TooManySignIns,

    /// The settings require a second factor, and the user has none.
    #[error("a second factor is required, and the user has none; enrol one")]
    NoFactor,
    /// The realm requires a second factor of this type, and the user has none.
    #[error(
        "the realm requires a second factor of type {0}, and the user has no such key; enrol one"
    )]
    NoRealmFactor(&'static str),
    /// The user has only these second factors, which do not work in a terminal.
    #[error(
        "the user's second factors ({0}) cannot be used in a terminal; enrol TOTP or recovery keys"
    )]
    UnusableFactors(String),
    /// The answer holds no code.
    #[error("no code was given")]
    NoCode,
    /// The prompt for the second factor was answered with the password.
    #[error(
        "the password was given as the second factor, as sshd's 'password' method does; use \
         keyboard-interactive ('pveauth setup ssh'), or set combined = true"
    )]
    PasswordAsCode,
    /// The code or recovery key is wrong.
    #[error("wrong second factor")]
    WrongCode,
    /// The code or recovery key was used before.
    #[error("the code was used before")]
    UsedCode,
    /// The OTP is from a YubiKey that is not enrolled for the user.
    #[error("the OTP is from a YubiKey that is not the user's")]
    ForeignYubiKey,
    /// The YubiKey validation server is unreachable, or its reply is invalid.
    #[error("the YubiKey validation failed: {0}")]
    YubicoFailed(String),
    /// TOTP is locked after eight wrong codes.
    #[error(
        "TOTP is locked after too many wrong codes; use a recovery key, or run 'pveauth user tfa unlock'"
    )]
    TotpLocked,
    /// All second factors are locked for an hour after 100 failures.
    #[error(
        "all second factors are locked after too many failures; wait, or run 'pveauth user tfa unlock'"
    )]
    FactorsLocked,
    /// The use of this kind of factor cannot be recorded without quorum.
    #[error("without quorum {0} cannot be marked as used; see 'pvecm status'")]
    NoQuorum(&'static str),

    /// The password cannot be changed here. It holds where the password is kept.
    #[error("the password is kept by {0}, not by Proxmox VE")]
    PasswordElsewhere(&'static str),
    /// The new password is too short, too long or not text.
    #[error("a password must be UTF-8 text of 8 to 64 characters")]
    UnfitPassword,
    /// No new password was given, or its two entries differ.
    #[error("no new password was given, or the two entries differ")]
    NoNewPassword,
}

impl From<std::io::Error> for Denial {
    fn from(error: std::io::Error) -> Self {
        Self::NodeState(error.to_string())
    }
}

impl Denial {
    /// The kind of denial, which selects the PAM code, and the message for the user, if any.
    pub fn explain(&self) -> (DenialKind, Option<String>) {
        use DenialKind::{Credentials, Expired, Forbidden, NewPassword, Unavailable};
        let tell = |kind: DenialKind, message: &str| (kind, Some(message.to_owned()));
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
            Self::AnswerTooLong => tell(Credentials, "The answer is too long."),
            Self::OpenId => tell(
                Credentials,
                "This realm uses OpenID and has no passwords. Log in with an SSH key.",
            ),
            Self::DirectoryAccount(reason) => {
                tell(Credentials, &format!("Active Directory says that {reason}."))
            }
            Self::DirectorySays(state) => {
                tell(Forbidden, &format!("The directory says that your account {state}."))
            }
            Self::SignIn(what) => tell(Credentials, &format!("The sign-in {what}.")),
            Self::ProviderFailed(_) => {
                tell(Unavailable, "The OpenID provider is unavailable. Try again later.")
            }
            Self::ProviderRateLimit(_) => {
                tell(Unavailable, "The OpenID provider's rate limit is reached. Try again later.")
            }
            Self::ProviderRefusesClient(_) => {
                tell(Unavailable, "The OpenID provider refuses this node. Ask an administrator.")
            }
            Self::TooManySignIns => {
                tell(Unavailable, "Too many sign-ins are under way. Try again in a minute.")
            }
            Self::Store(StoreError::Locked { .. }) => {
                tell(Unavailable, "The cluster is busy. Try again.")
            }
            Self::NoFactor | Self::NoRealmFactor(_) => tell(
                Credentials,
                "A second factor is required, and you have none. Ask an administrator to enrol one.",
            ),
            Self::UnusableFactors(kinds) => tell(
                Credentials,
                &format!(
                    "Your second factor ({kinds}) cannot be used in a terminal. Add TOTP or recovery keys in the web interface."
                ),
            ),
            Self::PasswordAsCode => tell(
                Credentials,
                "A second factor is needed. Use SSH's keyboard-interactive method.",
            ),
            Self::UsedCode => tell(Credentials, "This code has been used. Wait for the next one."),
            Self::TotpLocked => tell(
                Credentials,
                "TOTP is locked after too many wrong codes. Use a recovery key, or ask an administrator.",
            ),
            Self::FactorsLocked => tell(
                Credentials,
                "Your second factors are locked after too many failures. Try again in an hour.",
            ),
            Self::Disabled => tell(Forbidden, "Your Proxmox VE account is disabled."),
            Self::Expired => tell(Expired, "Your Proxmox VE account has expired."),
            Self::NotPermitted(reason) => {
                tell(Forbidden, &format!("You may not log in here: {reason}."))
            }
            Self::Store(StoreError::ReadOnly { .. }) => {
                tell(Unavailable, "The cluster has no quorum, so nothing can be changed.")
            }
            Self::NoQuorum(what) => {
                tell(Unavailable, &format!("The cluster has no quorum, so {what} cannot be used."))
            }
            Self::Misconfigured(_) | Self::Store(_) | Self::NodeState(_) | Self::StaleIndex => {
                tell(
                    Unavailable,
                    "Proxmox VE accounts are unavailable on this node. Its system log says why.",
                )
            }
            Self::NotPrivileged => tell(
                Unavailable,
                "This program does not run as root, so it cannot check Proxmox VE accounts.",
            ),
            Self::DirectoryFailed(_) | Self::DirectoryGaveNoWord(_) => {
                tell(Unavailable, "The directory server is unavailable. Try again later.")
            }
            Self::YubicoFailed(_) => {
                tell(Unavailable, "The YubiKey validation server is unavailable. Try again later.")
            }
            Self::PasswordElsewhere(source) => {
                tell(NewPassword, &format!("Your password is kept by {source}. Change it there."))
            }
            Self::UnfitPassword => tell(NewPassword, "The password must have 8 to 64 characters."),
            Self::NoNewPassword => (NewPassword, None),
        }
    }
}
