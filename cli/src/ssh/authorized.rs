//! `pveauth ssh-key authorized`, which sshd runs.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use pveauth_auth::internal::{
    Access, Assessment, Purpose, SSH_SERVICE, Target, is_another_modules_name, open_for_login,
};
use pveauth_auth::{Denial, Host};
use pveauth_common::accounts::ssh_keys::KeyFile;
use pveauth_service::internal::audit::{self, Attempt};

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
    let user = access.assess(typed, SSH_SERVICE)?;
    let keys = match user.authorized_keys() {
        Ok(keys) => keys,
        Err(why @ (Denial::Store(_) | Denial::NodeState(_))) => return Err(why.into()),
        Err(why) => {
            record_denial(&user, &why);
            return Ok(());
        }
    };
    let all = keys.from_cluster.iter().chain(&keys.from_directory);
    output::print(&all.map(|key| key.line() + "\n").collect::<String>())
}

/// Records that sshd gets none of a user's cluster keys. It then refuses the key without asking PAM,
/// so no engine would know of the attempt.
fn record_denial(user: &Assessment<'_>, why: &Denial) {
    let (Ok(account), store) = (user.account(), user.access.store) else { return };
    let parent = std::fs::read(format!("/proc/{}/comm", nix::unistd::getppid()));
    let has_key = |file: KeyFile| file.entries().any(|key| key.is_active && key.user == account.id);
    if parent.is_ok_and(|name| name.starts_with(b"sshd")) && KeyFile::read(store).is_ok_and(has_key)
    {
        // sshd does not tell this command the client's address.
        let attempt =
            Attempt { service: SSH_SERVICE, remote: "", store_down: store.outage().is_some() };
        let _ = audit::record_denial(&account.id, attempt, &why.to_string());
    }
}
