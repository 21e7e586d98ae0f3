//! `pveauth init`.

use std::fs::{DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use pveauth_common::store::StoreError;
use pveauth_common::{node, user_cfg};

use crate::context::{Context, require_root};
use crate::{Result, history, output};

/// Either shows that pmxcfs owns /etc/pve, even while that is not mounted.
const CLUSTER_FILES: [&str; 2] = ["/usr/bin/pmxcfs", "/var/lib/pve-cluster/config.db"];

/// Runs the command.
pub fn run(context: &Context) -> Result<()> {
    if context.is_node_store() {
        require_root()?;
    }
    let settings = context.settings()?;
    let dir = &settings.pve_dir;
    if node::installed_pve_version().is_some()
        || CLUSTER_FILES.iter().any(|file| Path::new(file).exists())
    {
        return Err(
            "this host has Proxmox VE, which keeps the users itself; if /etc/pve is empty, \
                    run 'systemctl start pve-cluster'"
                .into(),
        );
    }
    match settings.open_store() {
        Ok(_) => {
            return Err(format!("{} is a store already; it is left as it is", dir.display()).into());
        }
        Err(StoreError::Down { .. }) => {}
        Err(error) => return Err(error.into()),
    }
    create(dir).map_err(|error| format!("cannot make a store in {}: {error}", dir.display()))?;
    let pve = context.open()?;
    history::record(&pve.store);
    pve.refresh_index();
    output::print(&format!(
        "Made an empty store in {}. Add a user with 'pveauth user add NAME@pve'.\n",
        pveauth_common::text::printable(&dir.to_string_lossy())
    ))
}

/// Creates an empty store. The built-in realms need no domains.cfg.
fn create(dir: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o755).create(dir)?;
    DirBuilder::new().recursive(true).mode(0o700).create(dir.join("priv"))?;
    let mut file = OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o640)
        .open(dir.join(user_cfg::FILE))?;
    file.write_all(pveauth_common::internal::INITIAL_USER_CFG.as_bytes())?;
    file.sync_all()
}
