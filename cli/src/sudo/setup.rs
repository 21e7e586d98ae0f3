//! `pveauth setup sudo`.

use clap::Args;
use pveauth_common::settings::{AccountSettings, DEFAULT_PATH};

use super::drop_in::{self, PATH};
use super::names::OurNames;
use super::programs;
use super::sudoers::Sudoers;
use crate::context::{Context, require_root};
use crate::error::fail;
use crate::{Result, output};

/// The arguments of `pveauth setup sudo`.
#[derive(Args)]
pub struct Setup {
    /// Remove the sudo rule again
    #[arg(long)]
    undo: bool,
}

impl Setup {
    /// Runs the command.
    pub fn run(self, context: &Context) -> Result<()> {
        require_root()?;
        if self.undo { undo() } else { set_up(context) }
    }
}

fn set_up(context: &Context) -> Result<()> {
    if !context.is_node_store() {
        let fix = "leave out --config and --pve-dir";
        return fail(format!("sudo uses only {DEFAULT_PATH}"), fix);
    }
    if !programs::is_installed() {
        return Err("sudo is not installed; run: apt-get install sudo".into());
    }
    let old = drop_in::read()?;
    if old.as_deref().is_some_and(drop_in::is_edited) {
        let fix = "move them to another file";
        return fail(format!("{PATH} has lines that pveauth did not write"), fix);
    }
    let module = drop_in::module()?;
    let content = drop_in::text(&module);
    programs::check(&content).map_err(|why| format!("{why}; correct that first"))?;
    Sudoers::read()?.check_no_other_plugin()?;

    drop_in::write(&content)?;
    // Only now does sudo show where it reads the file, and whether it can load the module.
    let works = || -> Result<Vec<String>> {
        let warnings = Sudoers::read()?.check_order(&OurNames::of(accounts(context)))?;
        programs::check_loads(&module)?;
        Ok(warnings)
    };
    match works() {
        Ok(warnings) => output::warn_of(&warnings),
        Err(why) => {
            old.map_or_else(drop_in::remove, |old| drop_in::write(&old))?;
            return fail(why, "nothing is changed");
        }
    }
    if old == Some(content) {
        return output::print(&format!("{PATH} is up to date.\n"));
    }
    output::print(&format!("Wrote {PATH}. 'pveauth who --sudo' lists who may use sudo now.\n"))
}

/// While the store is down the node's own settings count, and while those are wrong, the defaults.
fn accounts(context: &Context) -> AccountSettings {
    let settings = context.open().map(|pve| pve.settings.settings).or_else(|_| context.settings());
    settings.unwrap_or_default().accounts
}

/// Removes the drop-in. It needs neither sudo, the settings nor the store, since it runs while the
/// packages are removed.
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
