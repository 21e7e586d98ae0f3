//! One command's writes. They are collected under Proxmox's locks, and made only if all of them fit.

use std::collections::BTreeSet;

use pveauth_common::accounts::ssh_keys::{self, KeyFile};
use pveauth_common::node;
use pveauth_common::public_key::SshKey;
use pveauth_common::secret::Secret;
use pveauth_common::store::Lock;
use pveauth_common::text::Text;
use pveauth_common::user_cfg::{self, UserCfg, UserCfgEditor, token_secrets};
use pveauth_common::{domains, shadow, tfa};

use crate::context::OpenStore;
use crate::{Result, history, output};

/// Every command takes its locks in this order, so that no two wait for each other.
const LOCK_ORDER: [&str; 6] =
    [tfa::FILE, user_cfg::FILE, domains::FILE, shadow::FILE, token_secrets::FILE, ssh_keys::FILE];

/// The pending writes of one command, and the cluster locks that it holds.
pub struct Change<'a> {
    pub pve: &'a OpenStore,
    locks: Vec<Lock<'a>>,
    /// In order. `None` removes the file.
    writes: Vec<(String, Option<Secret>)>,
    warnings: Vec<String>,
}

impl<'a> Change<'a> {
    /// Takes the locks of these files.
    pub fn begin(pve: &'a OpenStore, files: &[&str]) -> Result<Self> {
        let mut locks = Vec::new();
        for file in LOCK_ORDER.iter().filter(|file| files.contains(file)) {
            locks.push(pve.store.lock(file)?);
        }
        Ok(Self { pve, locks, writes: Vec::new(), warnings: Vec::new() })
    }

    /// The content of a file, including the pending writes. A missing file is empty.
    pub fn bytes(&self, name: &str) -> Result<Secret> {
        Ok(match self.writes.iter().rfind(|(written, _)| written == name) {
            Some((_, content)) => content.clone(),
            None => self.pve.store.read(name)?,
        }
        .unwrap_or_default())
    }

    /// The same as [`Self::bytes`], decoded.
    pub fn text(&self, name: &str) -> Result<Text> {
        self.located(Text::decode(name, self.bytes(name)?))
    }

    /// The parsed user.cfg, and an editor for it.
    pub fn user_cfg(&self) -> Result<(UserCfg, UserCfgEditor)> {
        let bytes = self.bytes(user_cfg::FILE)?;
        let editor = UserCfgEditor::new(&bytes);
        let text = self.located(Text::decode(user_cfg::FILE, bytes))?;
        Ok((UserCfg::parse(&text, node::pve_version(&self.pve.settings)), editor))
    }

    /// Puts the file's full path into a problem.
    pub fn located<T>(
        &self,
        result: std::result::Result<T, pveauth_common::problem::Problem>,
    ) -> Result<T> {
        Ok(result.map_err(|problem| self.pve.store.damaged(problem))?)
    }

    /// Adds a write, unless the content is unchanged. Returns whether it was added.
    pub fn write(&mut self, name: &str, content: Secret) -> Result<bool> {
        let is_new = self.bytes(name)? != content;
        if is_new {
            self.writes.push((name.to_owned(), Some(content)));
        }
        Ok(is_new)
    }

    /// Adds a write of the SSH keys, if they have changed. Returns whether it was added.
    pub fn write_keys(&mut self, file: &KeyFile) -> Result<bool> {
        let Some(text) = file.changed_text() else { return Ok(false) };
        if let Ok(old) = KeyFile::parse(&self.text(ssh_keys::FILE)?) {
            name_keys("removed", &old, file);
            name_keys("added", file, &old);
        }
        self.write(ssh_keys::FILE, text.into())
    }

    /// Adds the removal of a file.
    pub fn remove(&mut self, name: &str) {
        self.writes.push((name.to_owned(), None));
    }

    /// Adds a warning, which is printed after the writes have succeeded.
    pub fn warn(&mut self, warning: impl Into<String>) {
        self.warnings.push(warning.into());
    }

    /// Makes the writes, releases the locks, and updates this node's index.
    pub fn commit(self) -> Result<()> {
        let pve = self.pve;
        self.write_out()?;
        pve.refresh_index();
        Ok(())
    }

    /// The same as [`Self::commit`], without updating the index.
    pub fn write_out(self) -> Result<()> {
        for (name, content) in &self.writes {
            self.pve.store.check_fits(name, content.as_ref().map_or(0, |bytes| bytes.len()))?;
        }
        let lock = self.locks.first().ok_or("a change needs a lock")?;
        let mut has_written = false;
        let result = self.writes.iter().try_for_each(|(name, content)| {
            match content {
                Some(content) => lock.replace(name, content),
                None => lock.remove(name),
            }
            .map(|()| has_written = true)
        });
        drop(self.locks);
        if has_written {
            if result.is_err() {
                history::add_detail("failed after its first write");
            }
            history::record(&self.pve.store);
        }
        result?;
        self.warnings.iter().for_each(output::warn);
        Ok(())
    }
}

/// Names, for the audit log, each key that is active in `file` and not in `other`.
fn name_keys(verb: &str, file: &KeyFile, other: &KeyFile) {
    let [keys, others] = [file, other].map(|file| {
        let active = file.entries().filter(|entry| entry.is_active);
        active.map(|entry| (&entry.user, entry.key_line())).collect::<BTreeSet<_>>()
    });
    for key in keys.difference(&others).filter_map(|(_, line)| SshKey::parse(line).ok()) {
        history::add_detail(&format!("{verb} {}", key.fingerprint));
    }
}

/// Locks user.cfg, lets `edit` change it, and commits.
pub fn edit_user_cfg(
    pve: &OpenStore,
    edit: impl FnOnce(&UserCfg, &mut UserCfgEditor, &mut Change<'_>) -> Result<()>,
) -> Result<()> {
    let mut change = Change::begin(pve, &[user_cfg::FILE])?;
    let (cfg, mut editor) = change.user_cfg()?;
    edit(&cfg, &mut editor, &mut change)?;
    change.write(user_cfg::FILE, editor.to_bytes())?;
    change.commit()
}
