//! The connection settings of an LDAP or Active Directory realm.

use std::net::Ipv6Addr;
use std::path::PathBuf;

use super::sections::{RealmError, RealmKind, Section};
use crate::names::is_plain_name;

/// The connection settings of an LDAP or Active Directory realm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Directory {
    /// The type of directory, with the settings that only it has.
    pub kind: DirectoryKind,
    /// The host names or addresses, without brackets: the server, then its fallback.
    pub servers: Vec<String>,
    /// The TCP port.
    pub port: u16,
    /// Whether and how TLS is used.
    pub mode: LdapMode,
    /// The TLS settings.
    pub tls: Tls,
}

/// The type of a directory, with the settings that find a user in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DirectoryKind {
    /// An LDAP realm: the user's entry is searched for, and then bound as.
    Ldap {
        /// The base of the search.
        base_dn: String,
        /// The attribute that holds the user's name.
        user_attr: String,
        /// The account that searches, or `None` for an anonymous search.
        bind_dn: Option<String>,
    },
    /// An Active Directory realm: the user binds by name.
    Ad {
        /// The domain that is appended to the name.
        domain: Option<String>,
    },
}

/// The realm's `mode`: how the connection is secured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LdapMode {
    /// No TLS (`ldap`).
    Plain,
    /// TLS from the start (`ldaps`).
    Ldaps,
    /// TLS after the StartTLS request (`ldap+starttls`).
    StartTls,
}

/// The TLS settings of a realm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tls {
    /// Whether the server's certificate is verified.
    pub verify: bool,
    /// A file or a directory with the only CAs to trust.
    pub capath: PathBuf,
    /// The client certificate.
    pub cert: Option<PathBuf>,
    /// The client certificate's private key.
    pub certkey: Option<PathBuf>,
    /// The realm's `sslversion`.
    pub version: TlsVersion,
}

/// A version of TLS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TlsVersion {
    /// TLS 1.0.
    V1_0,
    /// TLS 1.1.
    V1_1,
    /// TLS 1.2.
    V1_2,
    /// TLS 1.3.
    V1_3,
}

/// The files that may hold the password of a realm's `bind_dn`: the current path, then the legacy
/// one.
pub fn bind_password_files(realm: &str) -> [String; 2] {
    [format!("priv/realm/{realm}.pw"), format!("priv/ldap/{realm}.pw")]
}

impl Directory {
    pub(super) fn of(section: &Section) -> Result<Self, RealmError> {
        let optional = |key: &str| section.value(key).map(str::to_owned);
        let kind = if section.kind == RealmKind::Ad {
            DirectoryKind::Ad { domain: optional("domain") }
        } else {
            let (base_dn, user_attr) =
                (section.required("base_dn")?, section.required("user_attr")?);
            DirectoryKind::Ldap { base_dn, user_attr, bind_dn: optional("bind_dn") }
        };
        section.required("server1")?;
        let mut servers = Vec::new();
        for key in ["server1", "server2"].into_iter().filter(|key| section.value(key).is_some()) {
            servers.extend(section.parsed(
                key,
                host,
                "write a host name or an IP address, without a port",
            )?);
        }
        section.boolean("case-sensitive")?;
        let legacy_mode = if section.boolean("secure")? == Some(true) {
            LdapMode::Ldaps
        } else {
            LdapMode::Plain
        };
        let mode = section
            .parsed("mode", mode, "write ldap, ldaps or ldap+starttls")?
            .unwrap_or(legacy_mode);
        let port = section.parsed(
            "port",
            |port| port.parse().ok().filter(|port| *port > 0),
            "write 1 to 65535",
        )?;
        let version = section.parsed("sslversion", tls_version, "write tlsv1_2 or tlsv1_3")?;
        let tls = Tls {
            verify: section.boolean("verify")?.unwrap_or(false),
            capath: section.value("capath").unwrap_or("/etc/ssl/certs").into(),
            cert: section.value("cert").map(PathBuf::from),
            certkey: section.value("certkey").map(PathBuf::from),
            version: version.unwrap_or(TlsVersion::V1_2),
        };
        Ok(Self {
            kind,
            servers,
            port: port.unwrap_or(if mode == LdapMode::Ldaps { 636 } else { 389 }),
            mode,
            tls,
        })
    }
}

fn host(value: &str) -> Option<String> {
    let bare = value.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(value);
    (is_plain_name(value) || bare.parse::<Ipv6Addr>().is_ok()).then(|| bare.to_owned())
}

fn mode(value: &str) -> Option<LdapMode> {
    match value {
        "ldap" => Some(LdapMode::Plain),
        "ldaps" => Some(LdapMode::Ldaps),
        "ldap+starttls" => Some(LdapMode::StartTls),
        _ => None,
    }
}

fn tls_version(value: &str) -> Option<TlsVersion> {
    match value {
        "tlsv1" => Some(TlsVersion::V1_0),
        "tlsv1_1" => Some(TlsVersion::V1_1),
        "tlsv1_2" => Some(TlsVersion::V1_2),
        "tlsv1_3" => Some(TlsVersion::V1_3),
        _ => None,
    }
}
