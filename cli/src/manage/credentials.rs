//! Removes a user's credentials: the password, second factors, token secrets and SSH keys.

use pveauth_common::accounts::ssh_keys::{self, KeyFile};
use pveauth_common::names::UserId;
use pveauth_common::tfa::{self, TfaCfg};
use pveauth_common::user_cfg::token_secrets;
use pveauth_common::{shadow, user_cfg};

use crate::Result;
use crate::change::Change;

/// What must be locked to add or delete a user.
pub const FILES: [&str; 5] =
    [tfa::FILE, user_cfg::FILE, shadow::FILE, token_secrets::FILE, ssh_keys::FILE];

/// What becomes of the SSH keys.
pub enum Keys {
    Remove,
    SetAside,
}

/// Removes the credentials, and returns the kinds that there were. The factors go last, so that a
/// crash never leaves a password without its second factor.
pub fn remove(change: &mut Change<'_>, id: &UserId, keys: Keys) -> Result<Vec<&'static str>> {
    let mut removed = Vec::new();

    let mut file = KeyFile::read(&change.pve.store)?;
    match keys {
        Keys::Remove => file.remove(|entry| entry.user == *id),
        Keys::SetAside => file.set_active(false, |entry| entry.user == *id),
    };
    removed.extend(change.write_keys(&file)?.then_some("SSH keys"));

    if id.realm() == "pve" && shadow::hash_of(&change.text(shadow::FILE)?, id.name()).is_some() {
        let file = shadow::with_hash(&change.bytes(shadow::FILE)?, id.name(), None);
        change.write(shadow::FILE, file)?;
        removed.push("a password");
    }

    let secrets = token_secrets::without_user(&change.bytes(token_secrets::FILE)?, id);
    removed.extend(change.write(token_secrets::FILE, secrets)?.then_some("token secrets"));

    let text = change.text(tfa::FILE)?;
    let file = change.located(TfaCfg::parse(&text))?;
    if file.users().contains(&id.as_str()) {
        change.write(tfa::FILE, change.located(file.with_entry(id, None))?)?;
        removed.push("second factors");
    }
    Ok(removed)
}
