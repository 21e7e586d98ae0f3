//! domains.cfg: the realms, and how each checks a password.

mod directory;
mod edit;
mod realms;
pub(crate) mod sections;

pub use directory::{Directory, DirectoryKind, LdapMode, Tls, TlsVersion, bind_password_files};
pub use edit::DomainsEditor;
pub use realms::{Domains, Realm, RealmLogin};
pub use sections::{FILE, RealmKind, RealmOption, Section, parse_boolean};

#[doc(hidden)]
pub use crate::compat::domains::*;
pub use crate::tfa::realm::{RealmTfa, YubicoService};
