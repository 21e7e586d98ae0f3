//! Records of codes that were used while the cluster could not be written. They wait on this node.

use std::io;
use std::time::Duration;

use pveauth_common::state_dir::StateDir;
use pveauth_common::store::Store;

use super::used_code::UsedCode;
use crate::{Denial, Host};

/// In the node's state directory. Its files have the names that they will have in the cluster.
const DIRECTORY: &str = "used-codes";

pub(super) fn add(host: &Host, codes: &[UsedCode]) -> io::Result<()> {
    let directory = directory(host)?;
    // A file that is locked is made if it is missing.
    codes.iter().try_for_each(|code| directory.lock(&code.to_string(), Duration::ZERO).map(drop))
}

/// Moves the records to the cluster, except those of TOTP codes that have expired meanwhile.
pub(super) fn deliver(host: &Host, store: &Store) -> Result<(), Denial> {
    let files = host.state_dir.join(DIRECTORY).read_dir().into_iter().flatten().flatten();
    let names = files.filter_map(|file| file.file_name().into_string().ok());
    let mut codes: Vec<UsedCode> = names.filter_map(|name| UsedCode::parse(&name)).collect();
    let is_needed = |code: &UsedCode| !code.is_totp() || !code.has_expired_at(host.now());
    // The expired ones first, so that they go during a long outage too.
    codes.sort_by_key(is_needed);
    for code in codes {
        if is_needed(&code) {
            store.create_exclusively(&code.path())?;
        }
        directory(host)?.remove(&code.to_string())?;
    }
    Ok(())
}

fn directory(host: &Host) -> io::Result<StateDir> {
    StateDir::create(&host.state_dir, 0o755)?.child(DIRECTORY, 0o700)
}
