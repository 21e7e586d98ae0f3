//! A realm's TLS context and connection pool. The process keeps them for as long as the realm's
//! settings and files stay the same.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use pveauth_common::domains::{Directory, LdapMode, Tls};
use pveauth_common::secret::Secret;
use pveauth_common::store::{Store, StoreError};

use super::error::LdapError;
use super::session::{LdapSession, SessionPool};
use crate::net::{ResponseSeen, Socket, TlsClient, Trust, is_unknown_issuer};

const MAX_TRANSPORTS: usize = 16;

const SYSTEM_AUTHORITIES: &str = "/etc/ssl/certs";
const SYSTEM_BUNDLE: &str = "ca-certificates.crt";

static TRANSPORTS: Mutex<Vec<Arc<RealmTransport>>> = Mutex::new(Vec::new());

/// The means to connect to one realm's servers.
pub(super) struct RealmTransport {
    realm: String,
    pub directory: Directory,
    files: TlsFiles,
    tls: Option<TlsClient>,
    pub pool: SessionPool,
}

/// The content of the files that a realm names.
#[derive(Default, PartialEq, Eq)]
struct TlsFiles {
    /// `capath`, if it is in use and is a file.
    authorities: Option<Vec<u8>>,
    /// `cert` and `certkey`.
    identity: Option<(Secret, Secret)>,
}

fn transports() -> MutexGuard<'static, Vec<Arc<RealmTransport>>> {
    TRANSPORTS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts a thread that closes old connections, in case no login does.
fn start_closing_old_sessions() {
    static STARTED: Once = Once::new();
    let sweep = || loop {
        std::thread::sleep(Duration::from_secs(60));
        transports().iter().for_each(|transport| transport.pool.close_old());
    };
    STARTED.call_once(|| drop(std::thread::Builder::new().spawn(sweep)));
}

impl RealmTransport {
    pub(super) fn to(
        store: &Store,
        realm: &str,
        directory: &Directory,
    ) -> Result<Arc<Self>, LdapError> {
        let files = match directory.mode {
            LdapMode::Plain => TlsFiles::default(),
            LdapMode::Ldaps | LdapMode::StartTls => TlsFiles::read(store, &directory.tls)?,
        };
        let kept = transports().iter().find(|transport| transport.realm == realm).cloned();
        if let Some(transport) = kept.filter(|transport| transport.is_for(directory, &files)) {
            return Ok(transport);
        }
        let tls = (directory.mode != LdapMode::Plain).then(|| files.tls_client(&directory.tls));
        let transport = Arc::new(Self {
            realm: realm.to_owned(),
            directory: directory.clone(),
            tls: tls.transpose().map_err(LdapError::TlsSettings)?,
            files,
            pool: SessionPool::default(),
        });
        start_closing_old_sessions();
        let mut transports = transports();
        transports.retain(|other| other.realm != realm);
        transports.truncate(MAX_TRANSPORTS - 1);
        transports.insert(0, transport.clone());
        Ok(transport)
    }

    fn is_for(&self, directory: &Directory, files: &TlsFiles) -> bool {
        self.directory == *directory
            && self.files == *files
            && self.tls.as_ref().is_none_or(TlsClient::is_current)
    }

    pub(super) fn connect(
        &self,
        server: &str,
        deadline: Instant,
        response_seen: &ResponseSeen,
    ) -> Result<LdapSession, LdapError> {
        let open = |tls: Option<&TlsClient>| {
            let socket = Socket::connect(server, self.directory.port, deadline)?;
            let tls = tls.map(|tls| (tls, self.directory.mode == LdapMode::StartTls));
            LdapSession::open(server, socket.reporting_to(response_seen.clone()), tls)
        };
        match open(self.tls.as_ref()) {
            Err(LdapError::Connection(error)) if is_unknown_issuer(&error) => {
                match self.tls_with_system_bundle() {
                    Some(tls) => open(Some(&tls)),
                    None => Err(error.into()),
                }
            }
            result => result,
        }
    }

    /// A TLS client that trusts the system's CA bundle, as Proxmox does by default. It is tried
    /// second: the file seldom holds more than the directory, and parsing it takes longer than the
    /// rest of a login.
    fn tls_with_system_bundle(&self) -> Option<TlsClient> {
        let settings = &self.directory.tls;
        let usual =
            self.tls.as_ref().filter(|_| settings.capath == Path::new(SYSTEM_AUTHORITIES))?;
        let bundle = settings.capath.join(SYSTEM_BUNDLE);
        usual.depends_on(&bundle);
        let authorities = Some(std::fs::read(bundle).ok()?);
        TlsFiles { authorities, identity: self.files.identity.clone() }.tls_client(settings).ok()
    }
}

impl TlsFiles {
    fn read(store: &Store, tls: &Tls) -> Result<Self, LdapError> {
        let identity = tls.cert.as_deref().map(|cert| -> Result<_, LdapError> {
            let key = tls.certkey.as_deref().unwrap_or(cert);
            Ok((read_file(store, cert)?, read_file(store, key)?))
        });
        if !tls.verify {
            // Proxmox then uses no client certificate, so the realm may name one that is long gone.
            return Ok(Self { authorities: None, identity: identity.and_then(Result::ok) });
        }
        let authorities = read_unless_directory(store, &tls.capath)?.map(Vec::from);
        Ok(Self { authorities, identity: identity.transpose()? })
    }

    fn tls_client(&self, tls: &Tls) -> io::Result<TlsClient> {
        let identity = self.identity.as_ref().map(|(chain, key)| (&**chain, &**key));
        let client = |trust, identity| TlsClient::for_directory(&trust, tls.version, identity);
        match &self.authorities {
            Some(pem) => client(Trust::Bundle(pem), identity),
            None if tls.verify => client(Trust::Directory(&tls.capath), identity),
            None => client(Trust::Anyone, identity).or_else(|_| client(Trust::Anyone, None)),
        }
    }
}

fn read_file(store: &Store, path: &Path) -> Result<Secret, LdapError> {
    read_unless_directory(store, path)?.ok_or_else(|| unreadable(path, "it is a directory"))
}

/// A file in the store is read with the store's deadline.
fn read_unless_directory(store: &Store, path: &Path) -> Result<Option<Secret>, LdapError> {
    if let Ok(name) = path.strip_prefix(store.dir()) {
        return match store.read(&name.to_string_lossy()) {
            Ok(Some(content)) => Ok(Some(content)),
            Err(reason @ (StoreError::Frozen { .. } | StoreError::Down { .. })) => {
                Err(reason.into())
            }
            _ if path.is_dir() => Ok(None),
            Ok(None) => Err(unreadable(path, Errno::ENOENT.desc())),
            Err(reason) => Err(reason.into()),
        };
    }
    match path.metadata().map_err(|error| unreadable(path, error))? {
        found if found.is_dir() => Ok(None),
        found if found.is_file() => match std::fs::read(path) {
            Ok(content) => Ok(Some(content.into())),
            Err(error) => Err(unreadable(path, error)),
        },
        _ => Err(unreadable(path, "it is not a regular file")),
    }
}

fn unreadable(path: &Path, reason: impl std::fmt::Display) -> LdapError {
    LdapError::UnreadableFile { path: path.into(), reason: reason.to_string() }
}
