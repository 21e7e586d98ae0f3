//! This node's settings as an OpenID client, and which URLs it may use.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use openidconnect::IssuerUrl;
use openidconnect::url::{Host, Url};
use pveauth_common::domains::{self, Realm, Section, parse_boolean};
use pveauth_common::problem::Problem;
use pveauth_common::secret::Secret;
use pveauth_common::settings::Config;
use pveauth_common::state_dir::is_trusted;
use pveauth_common::store::Store;
use pveauth_common::text::{Text, list};
use zeroize::Zeroizing;

use crate::Denial;
use crate::http::Proxy;

const MAX_SECRET_BYTES: usize = 4096;

/// The OpenID client of one realm: its section in domains.cfg, overridden by pveauth's settings.
#[derive(PartialEq, Eq)]
pub struct OpenIdClient {
    pub(super) issuer: IssuerUrl,
    pub(super) id: String,
    /// The client secret. A public client has none.
    pub(super) secret: Option<Zeroizing<String>>,
    /// The scopes, separated by spaces, with `openid` first.
    pub(super) scope: String,
    pub(super) acr_values: Vec<String>,
    /// The audiences that a token may have beside `id`: the realm's `audiences`, and its own
    /// client.
    pub(super) audiences: Vec<String>,
    pub(super) asks_for_userinfo: bool,
    pub(super) username_claim: String,
    pub(super) proxy: Option<Proxy>,
}

impl OpenIdClient {
    /// Reads a realm's settings, its client secret and the cluster's proxy.
    pub fn of(realm: &Realm, settings: &Config, store: &Store) -> Result<Self, Denial> {
        let damaged = |problem| Denial::from(store.damaged(problem));
        let (section, own) = (&realm.section, settings.realm(&realm.name));
        let id = match &own.client_id {
            Some(id) => id,
            None => required(section, "client-id").map_err(damaged)?,
        };
        let secret = match (&own.client_secret_file, &own.client_id) {
            (Some(path), _) => Some(read_secret(path, store)?),
            (None, Some(_)) => None,
            (None, None) => section.value("client-key").map(|key| key.to_owned().into()),
        };
        let words = |key| list(section.value(key).unwrap_or_default()).map(str::to_owned).collect();
        let scopes = list(section.value("scopes").unwrap_or("email profile"));
        let scopes = ["openid"].into_iter().chain(scopes.filter(|scope| *scope != "openid"));
        // Zitadel names every client of a project in each token.
        let mut audiences: Vec<String> = words("audiences");
        audiences.extend(section.value("client-id").map(str::to_owned));
        Ok(Self {
            issuer: issuer(section).map_err(damaged)?,
            id: id.to_owned(),
            secret,
            scope: scopes.collect::<Vec<_>>().join(" "),
            acr_values: words("acr-values"),
            audiences,
            asks_for_userinfo: asks_for_userinfo(section).map_err(damaged)?,
            username_claim: section.value("username-claim").unwrap_or("sub").to_owned(),
            proxy: Proxy::of_datacenter(&store.text(Proxy::FILE)?).map_err(damaged)?,
        })
    }

    /// The provider's issuer URL.
    pub fn issuer(&self) -> &str {
        &self.issuer
    }
}

fn invalid_setting(section: &Section, key: &str, what: &str, fix: &str) -> Problem {
    let what = format!("'{key}' {what}, so realm {} has no device login", section.realm);
    let line = section.settings.get(key).map_or(section.line, |setting| setting.line);
    Problem::new(domains::FILE, what, fix).at(line)
}

fn required<'a>(section: &'a Section, key: &str) -> Result<&'a str, Problem> {
    section
        .value(key)
        .ok_or_else(|| invalid_setting(section, key, "is missing", "add it to the section"))
}

fn issuer(section: &Section) -> Result<IssuerUrl, Problem> {
    let key = "issuer-url";
    let fix = "write an https address: plain http is allowed to a loopback address only";
    let issuer = IssuerUrl::new(required(section, key)?.to_owned()).ok();
    issuer
        .filter(|issuer| is_secure_url(issuer.url()))
        .ok_or_else(|| invalid_setting(section, key, "is no secure address", fix))
}

fn asks_for_userinfo(section: &Section) -> Result<bool, Problem> {
    let key = "query-userinfo";
    let value = parse_boolean(section.value(key).unwrap_or("1"));
    value.ok_or_else(|| invalid_setting(section, key, "is not valid", "write 1 or 0"))
}

/// The secret in a `client_secret_file`, without the white space around it.
pub fn read_secret(path: &Path, store: &Store) -> Result<Zeroizing<String>, Denial> {
    let file = path.to_string_lossy();
    let invalid = |what: &str| {
        let fix = "put the client's secret alone into a file that only root can read and write";
        Denial::Misconfigured(Problem::new(&file, format!("the client_secret_file {what}"), fix))
    };
    // The cluster's file system can freeze, and only the store reads it with a deadline.
    let bytes = match path.strip_prefix(store.dir()) {
        Ok(name) => store.read(&name.to_string_lossy())?.ok_or_else(|| invalid("is missing"))?,
        Err(_) => {
            read_trusted_file(path).map_err(|error| invalid(&format!("cannot be used: {error}")))?
        }
    };
    let text = Text::decode(&file, bytes).map_err(Denial::Misconfigured)?;
    let secret = text.trim();
    if secret.is_empty() {
        return Err(invalid("is empty"));
    }
    if secret.contains('\n') || text.len() >= MAX_SECRET_BYTES {
        return Err(invalid("is not one short line"));
    }
    Ok(secret.to_owned().into())
}

fn read_trusted_file(path: &Path) -> io::Result<Secret> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    let metadata = file.metadata()?;
    if !metadata.is_file() || !is_trusted(metadata.uid(), metadata.mode()) {
        return Err(io::Error::other(
            "it is no plain file, or someone other than root can write it",
        ));
    }
    let mut bytes = Vec::with_capacity(MAX_SECRET_BYTES);
    file.take(MAX_SECRET_BYTES as u64).read_to_end(&mut bytes)?;
    Ok(bytes.into())
}

/// Whether nobody on the network can read or change what is sent to this URL.
fn is_secure_url(url: &Url) -> bool {
    let is_loopback = match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        Some(Host::Domain(name)) => name == "localhost",
        None => false,
    };
    let has_login = !url.username().is_empty() || url.password().is_some();
    !has_login && (url.scheme() == "https" || (url.scheme() == "http" && is_loopback))
}

/// Whether a request may go to this endpoint. A remote provider must not direct requests to plain
/// HTTP ports on this node.
pub(super) fn is_allowed_endpoint(endpoint: &Url, issuer: &Url) -> bool {
    is_secure_url(endpoint) && (endpoint.scheme() == "https" || issuer.scheme() == "http")
}

/// Whether a URL may be shown in a terminal. The text itself is checked, since the URL parser drops
/// some control characters.
pub(super) fn is_safe_to_show(text: &str) -> bool {
    text.len() <= 512
        && text.bytes().all(|byte| byte.is_ascii_graphic())
        && Url::parse(text).is_ok_and(|url| is_secure_url(&url))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_is_for_a_provider_on_this_node_only() {
        let may = |endpoint, issuer| {
            Some(is_allowed_endpoint(&Url::parse(endpoint).ok()?, &Url::parse(issuer).ok()?))
        };
        for endpoint in ["http://127.0.0.2:8080/", "http://[::1]/", "http://localhost/"] {
            assert_eq!(may(endpoint, "http://localhost"), Some(true), "{endpoint}");
            assert_eq!(may(endpoint, "https://idp.invalid"), Some(false), "{endpoint}");
        }
        for endpoint in ["http://localhost.invalid/", "http://localhost@a.invalid/", "ftp://[::1]/"]
        {
            assert_eq!(may(endpoint, "http://localhost"), Some(false), "{endpoint}");
        }
        assert_eq!(may("https://keys.invalid/", "https://idp.invalid"), Some(true));
    }
}
