//! Where the settings and the store are, for this call of the command.

use std::path::PathBuf;

use pveauth_common::problem::Problem;
use pveauth_common::settings::Settings;

pub struct Context {
    pub config: Option<PathBuf>,
    pub pve_dir: Option<PathBuf>,
}

impl Context {
    pub fn settings(&self) -> Result<Settings, Problem> {
        let settings = Settings::load(self.config.as_deref())?;
        Ok(Settings { pve_dir: self.pve_dir.clone().unwrap_or(settings.pve_dir), ..settings })
    }
}
