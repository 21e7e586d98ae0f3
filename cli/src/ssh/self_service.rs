//! `ssh-key add` and `ssh-key remove` for a user's own keys. It runs as root, on the user socket.

use pveauth_auth::Host;
use pveauth_auth::internal::{Purpose, USER_SOCKET_SERVICE};
use pveauth_common::accounts::ssh_keys::{self, KeyFile, StoredKey};
use pveauth_common::names::UserId;
use pveauth_common::public_key::SshKey;
use pveauth_common::store::PMXCFS_FILE_LIMIT;
use pveauth_service::internal::audit::Actor;
use pveauth_service::internal::user_socket::{Connection, KeySelection, Proof, ToClient};

use super::keys::{is_selected, merge, no_such_key};
use super::shared_keys::shared_keys;
use crate::change::Change;
use crate::context::{Context, OpenStore};
use crate::error::fail;
use crate::output::shell_word;
use crate::{Result, history};

/// The most keys that a user can reach by adding their own.
const MAX_KEYS: usize = 16;
/// The most that those keys may take in the cluster's file.
const MAX_BYTES: usize = 16 << 10;
/// The size up to which users may fill that file. The rest is kept for administrators.
const MAX_FILE_BYTES: usize = PMXCFS_FILE_LIMIT / 4 * 3;

/// The options that a user may set. Each only takes something away, or gives back what `restrict`
/// took.
const ALLOWED_OPTIONS: [&str; 17] = [
    "agent-forwarding",
    "command",
    "expiry-time",
    "from",
    "no-agent-forwarding",
    "no-port-forwarding",
    "no-pty",
    "no-user-rc",
    "no-x11-forwarding",
    "permitlisten",
    "permitopen",
    "port-forwarding",
    "pty",
    "restrict",
    "user-rc",
    "verify-required",
    "x11-forwarding",
];

const ASK_AN_ADMINISTRATOR: &str = "ask an administrator to do that";

/// Adds keys to the caller's.
pub fn add(context: &Context, connection: &Connection, lines: &[String]) -> Result<()> {
    let id = &connection.caller().id;
    if !(1..=MAX_KEYS).contains(&lines.len()) {
        return Err(format!("give between 1 and {MAX_KEYS} keys").into());
    }
    let keys = lines.iter().map(|line| SshKey::parse(line));
    let keys = keys.collect::<std::result::Result<Vec<_>, _>>()?;
    let file = edit(context, connection, "add", |_, file| {
        keys.iter().try_for_each(|key| check_new_key(file, id, key))?;
        merge(file, id, &keys);
        check_size(file, id)
    })?;

    let shared = shared_keys(&context.open()?.store, &file);
    let warn = |key: &SshKey, what: &str| {
        connection.send(&ToClient::Remark(format!("warning: {} {what}", key.fingerprint)))
    };
    for key in &keys {
        if !key.options.is_empty() {
            warn(key, "has options, so only an administrator can change or remove it")?;
        }
        if shared.iter().any(|shared| shared.fingerprint == key.fingerprint) {
            warn(key, "opens another account too; give each account a key of its own")?;
        }
    }
    Ok(())
}

/// Removes keys of the caller's.
pub fn remove(context: &Context, connection: &Connection, selection: &KeySelection) -> Result<()> {
    let id = &connection.caller().id;
    edit(context, connection, "remove", |pve, file| {
        let chosen = |entry: &StoredKey| {
            let is_candidate =
                entry.is_active && entry.user == *id && is_selected(selection, entry);
            is_candidate.then(|| entry.key().ok()).flatten()
        };
        let keys: Vec<SshKey> = file.entries().filter_map(chosen).collect();
        // Otherwise the user could remove such a key, and add it again without them.
        if let Some(key) = keys.iter().find(|key| !key.options.is_empty()) {
            let what = format!("{} has options, so you cannot remove it", key.fingerprint);
            return fail(what, ASK_AN_ADMINISTRATOR);
        }
        if file.remove(|entry| chosen(entry).is_some()) == 0 {
            return Err(no_such_key(pve, id).into());
        }
        Ok(())
    })
    .map(drop)
}

/// Changes the file, once the caller has given the password and the second factor.
fn edit(
    context: &Context,
    connection: &Connection,
    verb: &str,
    edit: impl Fn(&OpenStore, &mut KeyFile) -> Result<()>,
) -> Result<KeyFile> {
    // A dry run comes first, so that no code is spent on a change that would be refused.
    let pve = open(context)?;
    edit(&pve, &mut KeyFile::read(&pve.store)?)?;
    drop(pve);
    connection.confirm(Proof::Login)?;

    let pve = open(context)?;
    let mut change = Change::begin(&pve, &[ssh_keys::FILE])?;
    let id = &connection.caller().id;
    // The lock's last holder may have been deleting this user. No directory is asked under a lock.
    let host = Host::default();
    let access = pve.access(&host, Purpose::Login);
    access.assess(id.as_str(), USER_SOCKET_SERVICE)?.allowed_by_proxmox()?;
    let mut file = KeyFile::read(&pve.store)?;
    edit(&pve, &mut file)?;
    let action = format!("ssh-key {verb} {}", shell_word(id.as_str()));
    history::begin(Some(Actor::user(id)), action, vec![id.clone()]);
    change.write_keys(&file)?;
    change.write_out()?;
    Ok(file)
}

/// Opens the store, if the settings let users change their keys.
fn open(context: &Context) -> Result<OpenStore> {
    let pve = context.open()?;
    if !pve.settings.ssh.self_service {
        return fail(
            "users cannot change their own SSH keys here",
            "ask an administrator to do it, or to run 'pveauth settings set ssh.self_service true'",
        );
    }
    Ok(pve)
}

fn check_new_key(file: &KeyFile, id: &UserId, key: &SshKey) -> Result<()> {
    for entry in file.entries().filter(|entry| entry.user == *id) {
        let Some(old) = entry.key().ok().filter(|old| old.fingerprint == key.fingerprint) else {
            continue;
        };
        if entry.is_active && old == *key {
            continue;
        }
        if !old.options.is_empty() {
            let what = format!("{} has options, so you cannot replace it", key.fingerprint);
            return fail(what, ASK_AN_ADMINISTRATOR);
        }
    }
    match option_names(&key.options).iter().find(|name| !ALLOWED_OPTIONS.contains(&name.as_str())) {
        Some(name) => fail(format!("you cannot set the option '{name}'"), ASK_AN_ADMINISTRATOR),
        None => Ok(()),
    }
}

/// The names of a key's options, in lower case as sshd compares them.
fn option_names(options: &str) -> Vec<String> {
    let (mut is_quoted, mut previous) = (false, ' ');
    let is_outside_quotes = |c: &char| {
        is_quoted ^= *c == '"' && previous != '\\';
        previous = *c;
        !is_quoted
    };
    let unquoted: String = options.chars().filter(is_outside_quotes).collect();
    let names = unquoted.split_terminator(',').filter_map(|option| option.split('=').next());
    names.map(str::to_ascii_lowercase).collect()
}

fn check_size(file: &KeyFile, id: &UserId) -> Result<()> {
    let Some(text) = file.changed_text() else { return Ok(()) };
    let own = || file.entries().filter(|entry| entry.is_active && entry.user == *id);
    if own().count() > MAX_KEYS || own().map(|it| it.key_line().len()).sum::<usize>() > MAX_BYTES {
        let what = format!("you can have {MAX_KEYS} keys, of {} KiB in all", MAX_BYTES >> 10);
        return fail(what, "remove one first");
    }
    if text.len() > MAX_FILE_BYTES {
        return fail("the cluster's file of SSH keys is nearly full", "tell an administrator");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::option_names;

    #[test]
    fn quoted_text_is_no_option_and_hides_none() {
        for (options, names) in [
            ("", ""),
            (r#"From="10.0.0.1,10.0.0.2",no-pty"#, "from no-pty"),
            (r#"command="echo \",cert-authority",restrict"#, "command restrict"),
            (r#"command="a\\",b",cert-authority"#, "command cert-authority"),
        ] {
            assert_eq!(option_names(options).join(" "), names);
        }
    }
}
