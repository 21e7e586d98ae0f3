//! Sets aside the keys of users who were deleted behind our back, in Proxmox VE.

use std::collections::BTreeSet;

use pveauth_common::accounts::ssh_keys::{self, KeyFile};
use pveauth_common::internal::CompleteStore;
use pveauth_common::names::UserId;
use pveauth_common::store::StoreError;
use pveauth_common::user_cfg;

use crate::Result;
use crate::change::Change;
use crate::context::Site;
use crate::output::{self, counted, shell_word};

pub fn set_aside(site: &Site) -> Result<()> {
    // Looked at without the lock first: nearly always there is nothing to do.
    match KeyFile::read(&site.store) {
        Ok(file) if orphans(site, &file)?.is_empty() => return Ok(()),
        Ok(_) => {}
        // No key in it counts, and trying again would not help.
        Err(StoreError::Damaged(problem)) => {
            output::warn(problem);
            return Ok(());
        }
        Err(error) => return Err(error.into()),
    }
    let mut change = Change::begin(site, &[user_cfg::FILE, ssh_keys::FILE])?;
    let mut file = KeyFile::read(&site.store)?;
    for user in orphans(site, &file)? {
        let keys = counted(file.set_active(false, |entry| entry.user == user), "SSH key");
        let undo = format!("pveauth ssh-key restore {}", shell_word(user.as_str()));
        change.warn(format!("set aside {keys} of {user}, who was deleted; '{undo}' undoes that"));
    }
    change.write_keys(&file)?;
    change.write_out()
}

/// The users who have active keys, and are gone for certain.
fn orphans(site: &Site, file: &KeyFile) -> Result<BTreeSet<UserId>> {
    let owners = || file.entries().filter(|entry| entry.is_active).map(|entry| &entry.user);
    if owners().next().is_none() {
        return Ok(BTreeSet::new());
    }
    let complete = match CompleteStore::read(&site.settings, &site.store) {
        Err(StoreError::Damaged(problem)) => {
            output::warn(format!("no deleted user's SSH keys are set aside for now: {problem}"));
            return Ok(BTreeSet::new());
        }
        other => other?,
    };
    Ok(owners().filter(|owner| complete.users().is_deleted(owner)).cloned().collect())
}
