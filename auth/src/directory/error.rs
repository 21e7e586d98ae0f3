//! Why a request to an LDAP or Active Directory server failed.

use std::io;
use std::path::PathBuf;

use pveauth_common::store::StoreError;
use pveauth_common::text::printable;

use super::message::{LdapResult, ResultCode};
use crate::Denial;

/// Why one server gave no result. The message leaves out the server's name, which the caller adds.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LdapError {
    /// DNS, TCP or TLS failed, or the response is not LDAP.
    #[error(transparent)]
    Connection(#[from] io::Error),
    /// The server closed the connection before it responded.
    #[error("it closed the connection")]
    ConnectionClosed,
    /// The response has the wrong message ID or type.
    #[error("its response does not match the request")]
    UnexpectedResponse,
    /// The server refused STARTTLS.
    #[error("it refused STARTTLS with {0}")]
    StartTlsRefused(ResultCode),
    /// The server says that it is busy or unavailable.
    #[error("{0}")]
    Unavailable(ResultCode),

    /// The bind as `bind_dn` failed. The server's own text is left out, as it could echo the password.
    #[error("the bind as bind_dn got {0}")]
    BindRefused(ResultCode),
    /// A search failed.
    #[error("the search got {code}{}{detail}", if detail.is_empty() { "" } else { " " })]
    SearchRefused {
        /// The search's result code.
        code: ResultCode,
        /// The start of the server's diagnostic message, safe to print.
        detail: String,
    },
    /// A search succeeded, but showed no user other than the bind account.
    #[error("the search shows no users; check what bind_dn may read")]
    NoUsersVisible,
    /// An Active Directory realm has no `base_dn`, and the server has no `defaultNamingContext`.
    #[error("the server names no domain; set the realm's base_dn")]
    NoDefaultDomain,

    /// The user's entry was found, but the search with `access_filter` failed.
    #[error("access_filter could not be applied: {0}")]
    FilterFailed(Box<LdapError>),
    /// A status attribute of the user's entry has a value that cannot be parsed.
    #[error("the entry's {0} is not understood")]
    InvalidAttribute(&'static str),
    /// The server leaves out a status attribute that every user has.
    #[error("bind_dn may not read {0}")]
    HiddenAttribute(&'static str),

    /// The realm has a `bind_dn`, and this file holds no password for it.
    #[error("bind_dn has no password; put it in {}", .0.display())]
    NoBindPassword(PathBuf),
    /// The realm's `capath`, `cert` or `certkey` cannot be read.
    #[error("{}: {reason}", path.display())]
    UnreadableFile {
        /// The file.
        path: PathBuf,
        /// Why it cannot be read.
        reason: String,
    },
    /// OpenSSL does not accept the realm's TLS settings or files.
    #[error(transparent)]
    TlsSettings(io::Error),
    /// The realm's `access_filter` is not an LDAP filter.
    #[error("{0}")]
    InvalidFilter(String),
    /// The cluster file system could not be read.
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl LdapError {
    pub(super) fn search_refused(result: &LdapResult) -> Self {
        let detail: String = printable(&result.text).chars().take(200).collect();
        Self::SearchRefused { code: result.status, detail: detail.trim_end().into() }
    }

    /// Whether the server works, but refuses what the realm asks. The connection can still be
    /// used, and the fallback server would refuse too.
    pub(super) fn is_refusal(&self) -> bool {
        matches!(
            self,
            Self::BindRefused(_)
                | Self::SearchRefused { .. }
                | Self::NoUsersVisible
                | Self::NoDefaultDomain
        )
    }
}

impl From<LdapError> for Denial {
    fn from(error: LdapError) -> Self {
        match error {
            LdapError::Store(error) => Self::Store(error),
            other => Self::DirectoryFailed(other.to_string()),
        }
    }
}
