//! `pveauth sync`: builds this node's account index.

mod nscd;
mod watch;

use std::path::Path;
use std::process::ExitCode;

use pveauth_common::accounts::{self, LocalAccounts, Synced};
use pveauth_common::settings::Settings;
use pveauth_common::state_dir::NODE_STATE;
use pveauth_common::store::{Store, StoreError};
pub use watch::watch;

use crate::Result;
use crate::context::Context;

/// Brings the index up to date, and prints nothing.
pub fn refresh(settings: &Settings) -> Result<Synced> {
    let store = Store::open(&settings.pve_dir, settings.login.timeout)?;
    let synced = accounts::sync(settings, &store, &LocalAccounts::read()?, Path::new(NODE_STATE))?;
    if synced.changed {
        nscd::flush();
    }
    Ok(synced)
}

/// Fails if the index was not built, or if the ledger was not written for another reason than quorum.
pub fn run(context: &Context) -> Result<ExitCode> {
    if !nix::unistd::geteuid().is_root() {
        return Err("sync needs root; run it with sudo".into());
    }
    let synced = refresh(&context.settings()?)?;
    synced.problems.iter().for_each(|problem| eprintln!("warning: {problem}"));
    synced.withheld.iter().for_each(|withheld| eprintln!("warning: {withheld}"));
    let state = if synced.changed { "updated" } else { "unchanged" };
    println!("Index {state}: {} users, {} groups.", synced.users, synced.groups);
    match synced.ledger_error {
        None => {}
        Some(error @ StoreError::ReadOnly { .. }) => eprintln!("{}: {error}", watch::WAITING),
        Some(error) => return Err(format!("new names got no number: {error}").into()),
    }
    Ok(ExitCode::SUCCESS)
}
