//! `pveauth ssh-key authorized`, which sshd runs.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use pveauth_auth::internal::{
    Access, Purpose, SSH_SERVICE, Target, is_another_modules_name, open_for_login,
};
use pveauth_auth::{Denial, Host};

use crate::context::{Context, require_root};
use crate::{Result, output};

/// Prints the keys that the access decision lets in, and none for a user who is denied.
pub fn run(context: &Context, name: &OsStr) -> Result<()> {
    let host = Host::default();
    // With another store, the question is about those files, and this node's cache is not theirs.
    let target = if context.pve_dir.is_none() { Target::ThisMachine } else { Target::ThisNode };
    let Some(typed) = name.to_str() else { return Ok(()) };
    if is_another_modules_name(name.as_bytes(), &host) {
        return Ok(());
    }
    if context.is_node_store() {
        require_root()?;
    }
    let (settings, store) = open_for_login(&context.node_layer()?, SSH_SERVICE)?;
    let access = Access::new(&settings, &store, &host).with(Purpose::Login, target);
    let keys = match access.assess(typed, SSH_SERVICE)?.authorized_keys() {
        Ok(keys) => keys,
        Err(why @ (Denial::Store(_) | Denial::NodeState(_))) => return Err(why.into()),
        Err(_) => return Ok(()),
    };
    let all = keys.from_cluster.iter().chain(&keys.from_directory);
    output::print(&all.map(|key| key.line() + "\n").collect::<String>())
}
