//! The way to a realm's servers: its TLS context and idle connections. The process keeps these for
//! as long as the realm's settings and files stay the same.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use pveauth_common::domains::{Directory, LdapMode, Tls};
use pveauth_common::secret::Secret;
use pveauth_common::store::{Store, StoreError};

use super::pool::Pool;
use super::session::Session;
use crate::Denial;
use crate::net::{Heard, Socket, TlsClient, Trust, is_unknown_issuer};

const MAX_ROUTES: usize = 16;

const SYSTEM_AUTHORITIES: &str = "/etc/ssl/certs";
const SYSTEM_BUNDLE: &str = "ca-certificates.crt";

static ROUTES: Mutex<Vec<Arc<Route>>> = Mutex::new(Vec::new());

pub(super) struct Route {
    realm: String,
    pub directory: Directory,
    files: Files,
    tls: Option<TlsClient>,
    pub pool: Pool,
}

/// The content of the files that a realm names.
#[derive(Default, PartialEq, Eq)]
struct Files {
    /// `capath`, if it is in use and no directory.
    authorities: Option<Vec<u8>>,
    /// `cert` and `certkey`.
    identity: Option<(Secret, Secret)>,
}

fn routes() -> MutexGuard<'static, Vec<Arc<Route>>> {
    ROUTES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Closes old connections while no login comes by.
fn start_sweeping() {
    static STARTED: Once = Once::new();
    let sweep = || loop {
        std::thread::sleep(Duration::from_secs(60));
        routes().iter().for_each(|route| route.pool.close_old());
    };
    STARTED.call_once(|| drop(std::thread::Builder::new().spawn(sweep)));
}

impl Route {
    pub(super) fn to(
        store: &Store,
        realm: &str,
        directory: &Directory,
    ) -> Result<Arc<Self>, Denial> {
        let files = match directory.mode {
            LdapMode::Plain => Files::default(),
            LdapMode::Ldaps | LdapMode::StartTls => Files::read(store, &directory.tls)?,
        };
        let kept = routes().iter().find(|route| route.realm == realm).cloned();
        if let Some(route) = kept.filter(|route| route.is_for(directory, &files)) {
            return Ok(route);
        }
        let tls = (directory.mode != LdapMode::Plain).then(|| files.tls_client(&directory.tls));
        let route = Arc::new(Self {
            realm: realm.to_owned(),
            directory: directory.clone(),
            tls: tls.transpose().map_err(|error| Denial::DirectoryFailed(error.to_string()))?,
            files,
            pool: Pool::default(),
        });
        start_sweeping();
        let mut routes = routes();
        routes.retain(|other| other.realm != realm);
        routes.truncate(MAX_ROUTES - 1);
        routes.insert(0, route.clone());
        Ok(route)
    }

    fn is_for(&self, directory: &Directory, files: &Files) -> bool {
        self.directory == *directory
            && self.files == *files
            && self.tls.as_ref().is_none_or(TlsClient::is_current)
    }

    pub(super) fn connect(
        &self,
        server: &str,
        deadline: Instant,
        heard: &Heard,
    ) -> io::Result<Session> {
        let open = |tls: Option<&TlsClient>| {
            let socket = Socket::connect(server, self.directory.port, deadline)?;
            let tls = tls.map(|tls| (tls, self.directory.mode == LdapMode::StartTls));
            Session::open(server, socket.reporting_to(heard.clone()), tls)
        };
        match open(self.tls.as_ref()) {
            Err(error) if is_unknown_issuer(&error) => match self.with_the_systems_bundle() {
                Some(tls) => open(Some(&tls)),
                None => Err(error),
            },
            result => result,
        }
    }

    /// By default Proxmox trusts that file too. It seldom holds more than the directory, and takes
    /// longer to parse than the rest of a login.
    fn with_the_systems_bundle(&self) -> Option<TlsClient> {
        let settings = &self.directory.tls;
        let usual =
            self.tls.as_ref().filter(|_| settings.capath == Path::new(SYSTEM_AUTHORITIES))?;
        let bundle = settings.capath.join(SYSTEM_BUNDLE);
        usual.depends_on(&bundle);
        let authorities = Some(std::fs::read(bundle).ok()?);
        Files { authorities, identity: self.files.identity.clone() }.tls_client(settings).ok()
    }
}

impl Files {
    fn read(store: &Store, tls: &Tls) -> Result<Self, Denial> {
        let identity = tls.cert.as_deref().map(|cert| -> Result<_, Denial> {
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

fn read_file(store: &Store, path: &Path) -> Result<Secret, Denial> {
    read_unless_directory(store, path)?.ok_or_else(|| unreadable(path, "it is a directory"))
}

/// A file in the store is read with the store's deadline.
fn read_unless_directory(store: &Store, path: &Path) -> Result<Option<Secret>, Denial> {
    if let Ok(name) = path.strip_prefix(store.dir()) {
        return match store.read(&name.to_string_lossy()) {
            Ok(Some(content)) => Ok(Some(content)),
            Err(why @ (StoreError::Frozen { .. } | StoreError::Down { .. })) => Err(why.into()),
            _ if path.is_dir() => Ok(None),
            Ok(None) => Err(unreadable(path, Errno::ENOENT.desc())),
            Err(why) => Err(why.into()),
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

fn unreadable(path: &Path, why: impl std::fmt::Display) -> Denial {
    Denial::DirectoryFailed(format!("{}: {why}", path.display()))
}
