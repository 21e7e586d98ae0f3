//! How to reach an LDAP or Active Directory realm.

use std::net::Ipv6Addr;
use std::path::PathBuf;

use super::sections::{RealmError, RealmKind, Section};
use crate::names::is_plain_name;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Directory {
    pub kind: DirectoryKind,
    /// Host names or addresses, without brackets: the server, then its fallback.
    pub servers: Vec<String>,
    pub port: u16,
    pub mode: LdapMode,
    pub tls: Tls,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DirectoryKind {
    Ldap { base_dn: String, user_attr: String, bind_dn: Option<String> },
    Ad { domain: Option<String> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LdapMode {
    Plain,
    Ldaps,
    StartTls,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tls {
    pub verify: bool,
    /// A file or a directory with the only CAs to trust.
    pub capath: PathBuf,
    pub cert: Option<PathBuf>,
    pub certkey: Option<PathBuf>,
    pub version: TlsVersion,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TlsVersion {
    V1_0,
    V1_1,
    V1_2,
    V1_3,
}

/// Where the password of a realm's `bind_dn` is kept: the current place, then the older.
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
        let older_mode = if section.boolean("secure")? == Some(true) {
            LdapMode::Ldaps
        } else {
            LdapMode::Plain
        };
        let mode = section
            .parsed("mode", mode, "write ldap, ldaps or ldap+starttls")?
            .unwrap_or(older_mode);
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
