//! Checks a password against an LDAP or Active Directory realm.

mod dn;
pub mod message;
mod session;

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use message::{Reply, Status};
use pveauth_common::domains::{Directory, DirectoryKind, Mode, bind_password_files};
use pveauth_common::secret::Secret;
use pveauth_common::store::Store;
use pveauth_common::text::{BYTE_ORDER_MARK, printable};
use session::Session;

use crate::net::{TlsClient, Trust};
use crate::{Denial, Dialogue};

pub struct Client<'a> {
    pub store: &'a Store,
    pub realm: &'a str,
    pub directory: &'a Directory,
    /// For each server.
    pub timeout: Duration,
}

/// What [`Client::probe`] found out about a server.
pub struct Probe {
    /// Whole days until its certificate expires, if it showed one.
    pub certificate_days_left: Option<i32>,
}

/// What is needed before any server is asked.
struct Prepared {
    tls: Option<TlsClient>,
    /// A DN and its password.
    service_account: Option<(String, Secret)>,
}

/// The outer error is the server's failure, after which the fallback is tried. The inner is its answer.
type Attempt<T> = io::Result<Result<T, Denial>>;

impl Client<'_> {
    /// `name` is without the realm, and the password is not empty.
    pub(crate) fn check_password(
        &self,
        name: &str,
        password: &[u8],
        log: &mut dyn Dialogue,
    ) -> Result<(), Denial> {
        let prepared = self.prepare(None)?;
        let mut failures = Vec::new();
        for server in &self.directory.servers {
            log.debug(&format!("asking {server}, port {}", self.directory.port));
            match self.ask(server, &prepared, name, password) {
                Err(error) => failures.push(format!("{server}: {error}")),
                Ok(answer) => {
                    failures.iter().for_each(|failure| {
                        log.warn(&format!("realm {} used its fallback: {failure}", self.realm))
                    });
                    return answer;
                }
            }
        }
        Err(Denial::DirectoryFailed(failures.join("; ")))
    }

    /// Goes as far with one server as a login would before it names the user.
    pub fn probe(&self, server: &str) -> Result<Probe, Denial> {
        self.probe_with(server, None)
    }

    /// As [`Self::probe`], with a password for `bind_dn` that is not stored yet.
    pub fn probe_with(&self, server: &str, password: Option<&Secret>) -> Result<Probe, Denial> {
        let prepared = self.prepare(password)?;
        let attempt = || -> Attempt<Probe> {
            let mut session = self.connect(server, &prepared)?;
            let probe = Probe { certificate_days_left: session.certificate_days_left() };
            // Even an anonymous bind shows that the server answers.
            let (dn, password) = prepared.service_account.clone().unwrap_or_default();
            let reply = session.bind(&dn, &password)?;
            Ok(if dn.is_empty() {
                Ok(probe)
            } else {
                accepted(&reply, "the bind as bind_dn").map(|()| probe)
            })
        };
        attempt().unwrap_or_else(|error| Err(Denial::DirectoryFailed(format!("{server}: {error}"))))
    }

    fn ask(&self, server: &str, prepared: &Prepared, name: &str, password: &[u8]) -> Attempt<()> {
        let mut session = self.connect(server, prepared)?;
        let user = match &self.directory.kind {
            DirectoryKind::Ad { domain: Some(domain) } if !name.contains('@') => {
                format!("{name}@{domain}")
            }
            DirectoryKind::Ad { .. } => name.to_owned(),
            DirectoryKind::Ldap { base_dn, user_attr, .. } => {
                match find(&mut session, prepared, base_dn, user_attr, name)? {
                    Ok(dn) => dn,
                    Err(why) => return Ok(Err(why)),
                }
            }
        };
        let reply = session.bind(&user, password)?;
        Ok(match reply.status {
            Status::INVALID_CREDENTIALS => {
                Err(ad_reason(&reply.text).map_or(Denial::WrongPassword, Denial::DirectoryAccount))
            }
            // Without its text, in which a server could echo the password.
            status => accepted(&Reply { status, text: String::new() }, "the user's bind"),
        })
    }

    fn connect(&self, server: &str, prepared: &Prepared) -> io::Result<Session> {
        let tls = prepared.tls.as_ref().map(|tls| (tls, self.directory.mode == Mode::StartTls));
        Session::open(server, self.directory.port, tls, Instant::now() + self.timeout)
    }

    fn prepare(&self, bind_password: Option<&Secret>) -> Result<Prepared, Denial> {
        let service_account = match &self.directory.kind {
            DirectoryKind::Ldap { bind_dn: Some(dn), .. } => {
                let password = bind_password.cloned().map_or_else(|| self.bind_password(), Ok)?;
                Some((dn::without_quotes(dn), password))
            }
            DirectoryKind::Ldap { .. } | DirectoryKind::Ad { .. } => None,
        };
        Ok(Prepared {
            tls: (self.directory.mode != Mode::Plain).then(|| self.tls_client()).transpose()?,
            service_account,
        })
    }

    fn bind_password(&self) -> Result<Secret, Denial> {
        let [current, older] = bind_password_files(self.realm);
        let content = self
            .store
            .read(&current)?
            .map_or_else(|| self.store.read(&older), |found| Ok(Some(found)))?
            .unwrap_or_default();
        let content = content.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&content);
        match content.split(|byte| matches!(byte, b'\n' | b'\r')).next() {
            Some(line) if !line.is_empty() => Ok(line.into()),
            _ => Err(Denial::DirectoryFailed(format!(
                "bind_dn has no password; put it in {}",
                self.store.dir().join(current).display()
            ))),
        }
    }

    fn tls_client(&self) -> Result<TlsClient, Denial> {
        let tls = &self.directory.tls;
        let bundle =
            (tls.verify && !tls.capath.is_dir()).then(|| self.read(&tls.capath)).transpose()?;
        let trust = match &bundle {
            Some(pem) => Trust::Bundle(pem),
            None if tls.verify => Trust::Directory(&tls.capath),
            None => Trust::Anyone,
        };
        let chain = tls.cert.as_deref().map(|path| self.read(path)).transpose()?;
        let key = tls.certkey.as_deref().map(|path| self.read(path)).transpose()?;
        let identity = chain.as_deref().map(|chain| (chain, key.as_deref().unwrap_or(chain)));
        TlsClient::new(&trust, tls.version, identity)
            .map_err(|error| Denial::DirectoryFailed(error.to_string()))
    }

    /// A file in the store is read with the store's deadline.
    fn read(&self, path: &Path) -> Result<Secret, Denial> {
        let content = match path.strip_prefix(self.store.dir()) {
            Ok(name) => self
                .store
                .read(&name.to_string_lossy())?
                .ok_or_else(|| io::ErrorKind::NotFound.into()),
            Err(_) if path.exists() && !path.is_file() => {
                Err(io::Error::other("it is not a regular file"))
            }
            Err(_) => std::fs::read(path).map(Secret::from),
        };
        content.map_err(|error| Denial::DirectoryFailed(format!("{}: {error}", path.display())))
    }
}

/// The DN of the one entry that has this name.
fn find(
    session: &mut Session,
    prepared: &Prepared,
    base_dn: &str,
    attribute: &str,
    name: &str,
) -> Attempt<String> {
    if let Some((dn, password)) = &prepared.service_account {
        let status = session.bind(dn, password)?.status;
        if let Err(why) = accepted(&Reply { status, text: String::new() }, "the bind as bind_dn") {
            return Ok(Err(why));
        }
    }
    let (mut entries, reply) = session.search(&dn::without_quotes(base_dn), attribute, name)?;
    if entries.len() > 1 || reply.status == Status::SIZE_LIMIT_EXCEEDED {
        return Ok(Err(Denial::AmbiguousInDirectory));
    }
    // A bind with an empty DN would be anonymous.
    Ok(accepted(&reply, "the search")
        .and_then(|()| entries.pop().filter(|dn| !dn.is_empty()).ok_or(Denial::NotInDirectory)))
}

fn accepted(reply: &Reply, request: &str) -> Result<(), Denial> {
    if reply.status == Status::SUCCESS {
        return Ok(());
    }
    let detail: String = printable(&reply.text).chars().take(200).collect();
    Err(Denial::DirectoryFailed(
        format!("{request} got {} {detail}", reply.status).trim_end().to_owned(),
    ))
}

/// Active Directory puts its reason into the text of a failed bind, as `data 532,`.
fn ad_reason(text: &str) -> Option<&'static str> {
    match text.split_once(", data ")?.1.split(',').next()? {
        "530" | "531" => Some("the account may not log in at this time or place"),
        "532" => Some("the password has expired"),
        "533" => Some("the account is disabled"),
        "701" => Some("the account has expired"),
        "773" => Some("the password has expired and must be changed"),
        "775" => Some("the account is locked"),
        _ => None,
    }
}
