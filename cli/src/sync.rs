//! `pveauth sync`, which brings this node up to date with the cluster, and `pveauth serve`.

use std::process::ExitCode;

use pveauth_service::internal::{NodeSync, SetAsideKeys};
use pveauth_service::{Source, SyncReport};

use crate::context::{Context, OpenStore, require_root};
use crate::output::{self, counted, shell_word};
use crate::{Result, sshd_drop_in};

/// Runs `pveauth sync`.
pub fn run(context: &Context) -> Result<ExitCode> {
    let report = sync(context);
    report.warnings.iter().for_each(output::warn);
    if let Some(summary) = report.summary {
        output::print(&format!("{summary}\n"))?;
    }
    report.error.map_or(Ok(ExitCode::SUCCESS), |error| Err(error.into()))
}

/// Syncs, and prints the result as JSON for the watcher that started this process.
pub fn report(context: &Context) -> Result<ExitCode> {
    output::print(&serde_json::to_string(&sync(context))?)?;
    Ok(ExitCode::SUCCESS)
}

/// Runs `pveauth sync --watch`.
pub fn watch(context: &Context) -> Result<ExitCode> {
    require_root()?;
    pveauth_service::watch(source(context), || ())
}

/// Runs `pveauth serve`.
pub fn serve(context: &Context) -> Result<ExitCode> {
    require_root()?;
    match pveauth_service::serve(source(context))? {}
}

fn source(context: &Context) -> Source {
    Source { config: context.config.clone(), pve_dir: context.pve_dir.clone() }
}

fn sync(context: &Context) -> SyncReport {
    let pve = match require_root().and_then(|()| context.open()) {
        Ok(pve) => pve,
        Err(error) => {
            let mut report = SyncReport::default();
            report.error = Some(error.to_string());
            return report;
        }
    };
    let (mut report, set_aside) = pve.node_sync().run();
    for SetAsideKeys { user, count } in set_aside {
        let keys = counted(count, "SSH key");
        let undo = format!("pveauth ssh-key restore {}", shell_word(user.as_str()));
        output::warn(format!("set aside {keys} of {user}, who was deleted; '{undo}' undoes that"));
    }
    if report.summary.is_some() {
        report.warnings.extend(sshd_drop_in::outdated().map(|problem| problem.to_string()));
    }
    report
}

impl OpenStore {
    fn node_sync(&self) -> NodeSync<'_> {
        NodeSync { config: &self.settings, store: &self.store, is_node_store: self.is_node_store }
    }

    /// Updates this node's index after a write. The write has happened, so a failure only warns.
    pub fn refresh_index(&self) {
        if !self.is_node_store {
            return;
        }
        let sync = self.node_sync();
        if let Err(error) = sync.prune_directory_cache() {
            output::warn(error);
        }
        match sync.update_index().map(|synced| synced.ledger_error) {
            Ok(None) => {}
            Ok(Some(error)) => output::warn(format!("new names have no UID or GID yet: {error}")),
            Err(error) => {
                output::warn(format!("the index is out of date: {error}; then run 'pveauth sync'"))
            }
        }
        if let Err(warning) = sync.record_access() {
            output::warn(warning);
        }
    }
}
