//! `pveauth setup sudo`.

use clap::Args;
use pveauth_common::settings::{AccountSettings, DEFAULT_PATH};

use super::drop_in::{self, PATH};
use super::names::Names;
use super::programs;
use super::sudoers::Sudoers;
use crate::context::{Context, require_root};
use crate::{Result, output};

#[derive(Args)]
pub struct Setup {
    /// Take that right away again
    #[arg(long)]
    undo: bool,
}

impl Setup {
    pub fn run(self, context: &Context) -> Result<()> {
        require_root()?;
        if self.undo { undo() } else { set_up(context) }
    }
}

fn set_up(context: &Context) -> Result<()> {
    if !context.is_the_nodes() {
        let cure = "leave out --config and --pve-dir";
        return Err(format!("sudo is judged by {DEFAULT_PATH} alone; {cure}").into());
    }
    if !programs::is_installed() {
        return Err("sudo is not installed; run: apt-get install sudo".into());
    }
    let old = drop_in::read()?;
    if old.as_deref().is_some_and(drop_in::is_edited) {
        let cure = "move them to another file";
        return Err(format!("{PATH} has lines that pveauth did not write; {cure}").into());
    }
    let module = drop_in::module()?;
    let content = drop_in::text(&module);
    programs::check(&content).map_err(|why| format!("{why}; mend that first"))?;
    Sudoers::read()?.check_no_other_plugin()?;

    drop_in::write(&content)?;
    // Only now does sudo show where it reads the file, and whether it can load the module.
    let works = || -> Result<Vec<String>> {
        let warnings = Sudoers::read()?.check_order(&Names::of(accounts(context)))?;
        programs::check_loads(&module)?;
        Ok(warnings)
    };
    match works() {
        Ok(warnings) => output::warn_of(&warnings),
        Err(why) => {
            old.map_or_else(drop_in::remove, |old| drop_in::write(&old))?;
            return Err(format!("{why}; nothing is changed").into());
        }
    }
    if old == Some(content) {
        return output::print(&format!("{PATH} is up to date.\n"));
    }
    output::print(&format!("Wrote {PATH}. 'pveauth who --sudo' lists who may use sudo now.\n"))
}

/// While the store is down the node's own settings count, and while those are wrong, the defaults.
fn accounts(context: &Context) -> AccountSettings {
    let settings =
        context.open().map(|site| site.settings.settings).or_else(|_| context.settings());
    settings.unwrap_or_default().accounts
}

/// Needs neither sudo, the settings nor the store, since the packages run it while they go.
fn undo() -> Result<()> {
    let Some(content) = drop_in::read()? else {
        return output::print(&format!("There is no {PATH}.\n"));
    };
    if drop_in::is_edited(&content) {
        // sudo skips a name with a dot.
        let kept = format!("{PATH}.removed");
        std::fs::rename(PATH, &kept).map_err(|error| format!("{PATH}: {error}"))?;
        output::warn(format!("it had lines that pveauth did not write, and is kept as {kept}"));
    } else {
        drop_in::remove()?;
    }
    output::print(&format!("Removed {PATH}.\n"))
}
