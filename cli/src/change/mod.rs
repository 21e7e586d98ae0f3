//! One command's writes. They are collected under Proxmox's locks, and made only if all of them fit.

use pveauth_common::accounts::ssh_keys::{self, KeyFile};
use pveauth_common::node;
use pveauth_common::secret::Secret;
use pveauth_common::store::Lock;
use pveauth_common::text::Text;
use pveauth_common::user_cfg::{self, UserCfg, UserCfgEditor, token_secrets};
use pveauth_common::{domains, shadow, tfa};

use crate::context::Site;
use crate::{Result, output};

/// Every command takes its locks in this order, so that no two wait for each other.
const LOCK_ORDER: [&str; 6] =
    [tfa::FILE, user_cfg::FILE, domains::FILE, shadow::FILE, token_secrets::FILE, ssh_keys::FILE];

pub struct Change<'a> {
    pub site: &'a Site,
    locks: Vec<Lock<'a>>,
    /// In order. `None` removes the file.
    writes: Vec<(String, Option<Secret>)>,
    warnings: Vec<String>,
}

impl<'a> Change<'a> {
    pub fn begin(site: &'a Site, files: &[&str]) -> Result<Self> {
        let mut locks = Vec::new();
        for file in LOCK_ORDER.iter().filter(|file| files.contains(file)) {
            locks.push(site.store.lock(file)?);
        }
        Ok(Self { site, locks, writes: Vec::new(), warnings: Vec::new() })
    }

    /// The file as the writes so far leave it. One that is missing is empty.
    pub fn bytes(&self, name: &str) -> Result<Secret> {
        Ok(match self.writes.iter().rfind(|(written, _)| written == name) {
            Some((_, content)) => content.clone(),
            None => self.site.store.read(name)?,
        }
        .unwrap_or_default())
    }

    pub fn text(&self, name: &str) -> Result<Text> {
        self.located(Text::decode(name, self.bytes(name)?))
    }

    /// What user.cfg says, and the means to change it.
    pub fn user_cfg(&self) -> Result<(UserCfg, UserCfgEditor)> {
        let bytes = self.bytes(user_cfg::FILE)?;
        let editor = UserCfgEditor::new(&bytes);
        let text = self.located(Text::decode(user_cfg::FILE, bytes))?;
        Ok((UserCfg::parse(&text, node::pve_version(&self.site.settings)), editor))
    }

    /// Names the file of a problem by its full path.
    pub fn located<T>(
        &self,
        result: std::result::Result<T, pveauth_common::problem::Problem>,
    ) -> Result<T> {
        Ok(result.map_err(|problem| self.site.store.damaged(problem))?)
    }

    /// Returns whether the content is new.
    pub fn write(&mut self, name: &str, content: Secret) -> Result<bool> {
        let is_new = self.bytes(name)? != content;
        if is_new {
            self.writes.push((name.to_owned(), Some(content)));
        }
        Ok(is_new)
    }

    /// Returns whether there was anything to save.
    pub fn write_keys(&mut self, file: &KeyFile) -> Result<bool> {
        file.changed_text().map_or(Ok(false), |text| self.write(ssh_keys::FILE, text.into()))
    }

    pub fn remove(&mut self, name: &str) {
        self.writes.push((name.to_owned(), None));
    }

    /// Said once the change is made.
    pub fn warn(&mut self, warning: impl Into<String>) {
        self.warnings.push(warning.into());
    }

    pub fn commit(self) -> Result<()> {
        let site = self.site;
        self.write_out()?;
        site.refresh_index();
        Ok(())
    }

    /// As [`Self::commit`], but the index stays as it is.
    pub fn write_out(self) -> Result<()> {
        for (name, content) in &self.writes {
            self.site.store.check_fits(name, content.as_ref().map_or(0, |bytes| bytes.len()))?;
        }
        let lock = self.locks.first().ok_or("a change needs a lock")?;
        for (name, content) in &self.writes {
            match content {
                Some(content) => lock.replace(name, content)?,
                None => lock.remove(name)?,
            }
        }
        drop(self.locks);
        self.warnings.iter().for_each(output::warn);
        Ok(())
    }
}

/// A change to user.cfg alone.
pub fn edit_user_cfg(
    site: &Site,
    edit: impl FnOnce(&UserCfg, &mut UserCfgEditor, &mut Change<'_>) -> Result<()>,
) -> Result<()> {
    let mut change = Change::begin(site, &[user_cfg::FILE])?;
    let (cfg, mut editor) = change.user_cfg()?;
    edit(&cfg, &mut editor, &mut change)?;
    change.write(user_cfg::FILE, editor.to_bytes())?;
    change.commit()
}
