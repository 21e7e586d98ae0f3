//! What `settings set` and `unset` say after a change to the SSH login methods.

use pveauth_auth::Host;
use pveauth_auth::internal::{Purpose, SSH_SERVICE, SshMethods};
use pveauth_common::accounts::UsersAndRealms;

use crate::context::OpenStore;
use crate::output::{self, counted};
use crate::{Result, names};

const MAX_NAMED: usize = 50;

/// Says whom the setting with this key locks out, and what to run next.
pub fn report(pve: &OpenStore, key: &[String]) {
    let is_about_methods = match key {
        [table] => table == "ssh",
        [table, name] => table == "ssh" && (name == "methods" || name == "key_only_groups"),
        _ => false,
    };
    if !is_about_methods {
        return;
    }
    if let Err(why) = warn_of_locked_out_users(pve) {
        output::warn(format!("it is not known whom this locks out of SSH: {why}"));
    }
    let meanwhile = if SshMethods::of(&pve.settings.ssh).is_restricted() {
        " Until then sshd may offer a method that is not allowed, and a client that takes it is denied."
    } else {
        ""
    };
    output::notice(format!("Now run 'pveauth setup ssh --all-nodes'.{meanwhile}"));
}

fn warn_of_locked_out_users(pve: &OpenStore) -> Result<()> {
    let cluster = UsersAndRealms::read(&pve.settings, &pve.store)?;
    for group in &pve.settings.ssh.key_only_groups {
        if let Err(error) = names::existing("group", &cluster.cfg.groups, group) {
            output::warn(format!("ssh.key_only_groups: {error}"));
        }
    }
    if !SshMethods::of(&pve.settings.ssh).is_restricted() {
        return Ok(());
    }
    let (host, mut users) = (Host::default(), Vec::new());
    pve.access(&host, Purpose::Listing).assess_all(cluster, SSH_SERVICE, |user| {
        let account = user.allowed_by_proxmox().ok();
        let locked_out = account.filter(|_| user.is_locked_out_by_ssh_methods());
        users.extend(locked_out.map(|account| account.id.to_string()));
    })?;
    if !users.is_empty() {
        output::warn(format!(
            "ssh.methods locks {} out of SSH on this node: {}. 'pveauth explain USER' says what each \
             needs, such as a key or a second factor",
            counted(users.len(), "user"),
            first_names(&users)
        ));
    }
    Ok(())
}

/// The first of these names, and how many more there are.
pub fn first_names(names: &[String]) -> String {
    match names.split_at_checked(MAX_NAMED) {
        Some((first, rest @ [_, ..])) => format!("{} and {} more", first.join(", "), rest.len()),
        _ => names.join(", "),
    }
}
