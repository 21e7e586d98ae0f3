//! Opens the state by which a login is checked: the store, or with `store_down = "admins"` this
//! node's last state while pmxcfs is stopped, dead or frozen.
//!
//! Who may log in by that state is decided in `access`, as every other rule is.

use std::path::Path;
use std::time::Duration;

use pveauth_common::protocol::RUN_DIR;
use pveauth_common::settings::{Config, Layers, StoreDown};
use pveauth_common::state_dir::StateDir;
use pveauth_common::store::internal::DATABASE;
use pveauth_common::store::{Store, StoreError};

/// The file in [`RUN_DIR`] that says that a login has just found pmxcfs frozen. A login opens the
/// store many times, and without this would wait `login.timeout` each time.
const FROZEN_MARKER: &str = "pmxcfs-frozen";
/// How long the marker counts. After that a login waits in full again, so that a pmxcfs that is only
/// slow does not count as frozen for ever.
const MARKER_LIFETIME: Duration = Duration::from_secs(120);
/// The wait for a pmxcfs that was frozen a moment ago.
const PROBE_TIMEOUT: Duration = Duration::from_millis(200);

/// The settings in force, and the store, for a login by this PAM service.
pub fn open_for_login(node: &Layers, service: &str) -> Result<(Config, Store), StoreError> {
    let node_config = node.config().map_err(StoreError::Damaged)?;
    let open = |timeout| {
        let store = node_config.open_store_with_timeout(timeout)?;
        Ok((node.clone().config_with_cluster(&store)?, store))
    };
    if was_frozen() {
        match open(PROBE_TIMEOUT) {
            Err(outage @ StoreError::Frozen { .. }) => {
                if let Ok(state) = open_last_state(node, service, outage) {
                    return Ok(state);
                }
            }
            _ => drop(std::fs::remove_file(Path::new(RUN_DIR).join(FROZEN_MARKER))),
        }
    }
    match open(node_config.login_for(service).timeout) {
        Ok((config, store)) => Ok(with_timeout_of(service, config, store)),
        Err(error) => open_last_state(node, service, error),
    }
}

/// The settings and the store as pmxcfs last saved them on this node. It fails with `error` unless
/// that is an outage of pmxcfs, and those settings allow logins during one.
pub(crate) fn open_last_state(
    node: &Layers,
    service: &str,
    error: StoreError,
) -> Result<(Config, Store), StoreError> {
    let node_config = node.config().map_err(StoreError::Damaged)?;
    // The setting is usually the cluster's, which only the database can tell now.
    let may_be_on = node_config.store_down(service) == StoreDown::Admins
        || Path::new(DATABASE).parent().is_some_and(Path::exists);
    if !error.is_outage_of_pmxcfs() || !may_be_on {
        return Err(error);
    }
    let store = Store::open_last_state(error.clone(), node_config.login_for(service).timeout)?;
    let config = node.clone().config_with_cluster(&store)?;
    if config.store_down(service) != StoreDown::Admins {
        return Err(error);
    }
    if matches!(error, StoreError::Frozen { .. }) && !was_frozen() {
        let _ = mark_frozen();
    }
    Ok(with_timeout_of(service, config, store))
}

/// Applies the cluster's timeout, which was not known when the store was opened.
fn with_timeout_of(service: &str, config: Config, store: Store) -> (Config, Store) {
    let store = store.with_timeout(config.login_for(service).timeout);
    (config, store)
}

fn was_frozen() -> bool {
    let marker = Path::new(RUN_DIR).join(FROZEN_MARKER).metadata();
    let age = marker.and_then(|status| status.modified()).ok().and_then(|at| at.elapsed().ok());
    age.is_some_and(|age| age < MARKER_LIFETIME)
}

fn mark_frozen() -> std::io::Result<()> {
    StateDir::create(Path::new(RUN_DIR), 0o700)?.replace(FROZEN_MARKER, b"", 0o600)
}
