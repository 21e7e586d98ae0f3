//! Sets aside the keys of users who were deleted behind our back, in Proxmox VE.

use std::collections::BTreeSet;

use pveauth_common::names::UserId;
use pveauth_common::store::StoreError;
use pveauth_common::user_cfg;

use super::key_file::{self, KeyFile};
use crate::Result;
use crate::change::Change;
use crate::context::Site;
use crate::output::{self, counted, shell_word};

pub fn set_aside(site: &Site) -> Result<()> {
    // Looked at without the lock first: nearly always there is nothing to do.
    match KeyFile::read(&site.store) {
        Ok(file) if orphans(&Change::begin(site, &[])?, &file)?.is_empty() => return Ok(()),
        Ok(_) => {}
        // No key in it counts, and trying again would not help.
        Err(StoreError::Damaged(problem)) => {
            output::warn(problem);
            return Ok(());
        }
        Err(error) => return Err(error.into()),
    }
    let mut change = Change::begin(site, &[user_cfg::FILE, key_file::FILE])?;
    let mut file = KeyFile::read(&site.store)?;
    for user in orphans(&change, &file)? {
        let keys = counted(file.set_active(false, |entry| entry.user == user), "SSH key");
        let undo = format!("pveauth ssh-key restore {}", shell_word(user.as_str()));
        change.warn(format!("set aside {keys} of {user}, who was deleted; '{undo}' undoes that"));
    }
    file.save(&mut change)?;
    change.write_out()
}

/// The users who have active keys, and are gone for certain.
fn orphans(change: &Change<'_>, file: &KeyFile) -> Result<BTreeSet<UserId>> {
    let mut owners: BTreeSet<UserId> =
        file.entries().filter(|entry| entry.is_active).map(|entry| entry.user.clone()).collect();
    if owners.is_empty() {
        return Ok(owners);
    }
    let (cfg, editor) = change.user_cfg()?;
    owners.retain(|owner| !cfg.users.contains_key(owner));
    if !owners.is_empty() && editor.may_hide_users() {
        output::warn(format!(
            "the SSH keys of {} not in user.cfg stay, since that file looks damaged; run 'pveauth doctor'",
            counted(owners.len(), "user")
        ));
        owners.clear();
    }
    Ok(owners)
}
