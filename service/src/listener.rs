//! The service's socket. Each transaction gets a thread.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::Flock;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{AccessFlags, access};
use pveauth_auth::Host;
use pveauth_common::link::peer_is_root;
use pveauth_common::protocol::{RUN_DIR, SOCKET};
use pveauth_common::settings::Settings;
use pveauth_common::state_dir::StateDir;

use crate::{engine, watch};

/// A login that is turned away starts an engine of its own.
const MAX_TRANSACTIONS: u64 = 1000;
/// The socket, and room for a directory's connection and for files.
const DESCRIPTORS_EACH: u64 = 4;
/// So that a restart finds the socket free.
const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Listener {
    socket: UnixListener,
    _alone: Flock<File>,
}

impl Listener {
    pub(crate) fn bind() -> io::Result<Self> {
        let dir = StateDir::create(Path::new(RUN_DIR), 0o700)?;
        let alone = dir.lock("serve.lock", PATIENCE).map_err(|error| {
            io::Error::other(format!("{error}; does the service pveauth-sync run already?"))
        })?;
        // Nobody finds the socket before it has its mode.
        let unready = dir.path().join("login.new");
        dir.remove("login.new")?;
        let socket = UnixListener::bind(&unready)?;
        fs::set_permissions(&unready, Permissions::from_mode(0o600))?;
        fs::rename(unready, SOCKET)?;
        Ok(Self { socket, _alone: alone })
    }

    /// New logins then start engines of their own.
    pub(crate) fn turn_logins_away() {
        let _ = fs::remove_file(SOCKET);
    }

    pub(crate) fn run(self) {
        let most = most_transactions();
        // Each transaction holds a copy.
        let seats = Arc::new(());
        for connection in self.socket.incoming() {
            let Ok(connection) = connection else {
                std::thread::sleep(Duration::from_millis(50));
                continue;
            };
            if !peer_is_root(&connection) || Arc::strong_count(&seats) as u64 > most {
                continue;
            }
            let seat = seats.clone();
            let _ = std::thread::Builder::new().name("login".into()).spawn(move || {
                judge(connection);
                drop(seat);
            });
        }
    }
}

fn most_transactions() -> u64 {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    let wanted = (MAX_TRANSACTIONS * DESCRIPTORS_EACH).clamp(soft.min(hard), hard);
    let limit = setrlimit(Resource::RLIMIT_NOFILE, wanted, hard).map_or(soft, |()| wanted);
    (limit / DESCRIPTORS_EACH).min(MAX_TRANSACTIONS)
}

fn judge(connection: UnixStream) {
    // The login's own engine is not within the unit's limits.
    if !store_is_walled_off() && !watch::is_ipc_out_of_reach() {
        engine::serve_connection(connection.into(), Host::default());
    }
}

/// The unit's hardening may hide another `pve_dir`, or make it look like a store without quorum.
fn store_is_walled_off() -> bool {
    let Ok(Settings { pve_dir, .. }) = Settings::load(None) else { return false };
    pve_dir != Settings::default().pve_dir
        && matches!(
            access(&pve_dir, AccessFlags::W_OK),
            Err(Errno::EROFS | Errno::ENOENT | Errno::EACCES)
        )
}
