//! `pveauth sync`, which brings this node up to date with the cluster, and `pveauth serve`.

use std::process::ExitCode;

use pveauth_auth::second_factor::deliver_lock_outs;
use pveauth_auth::second_factor::internal::Writer;
use pveauth_auth::{Denial, Host};
use pveauth_common::store::StoreError;
use pveauth_service::{Source, SyncReport};

use crate::change::index::refresh;
use crate::context::{Context, Site, require_root};
use crate::{Result, output, ssh};

pub fn run(context: &Context) -> Result<ExitCode> {
    let report = sync(context);
    report.warnings.iter().for_each(output::warn);
    if let Some(summary) = report.summary {
        output::print(&format!("{summary}\n"))?;
    }
    report.error.map_or(Ok(ExitCode::SUCCESS), |error| Err(error.into()))
}

/// For the watcher, which started this process.
pub fn report(context: &Context) -> Result<ExitCode> {
    output::print(&serde_json::to_string(&sync(context))?)?;
    Ok(ExitCode::SUCCESS)
}

pub fn watch(context: &Context) -> Result<ExitCode> {
    require_root()?;
    pveauth_service::watch(source(context), || ())
}

pub fn serve(context: &Context) -> Result<ExitCode> {
    require_root()?;
    match pveauth_service::serve(source(context))? {}
}

fn source(context: &Context) -> Source {
    Source { config: context.config.clone(), pve_dir: context.pve_dir.clone() }
}

fn sync(context: &Context) -> SyncReport {
    let mut report = SyncReport::default();
    report.error = sync_into(&mut report, context).err().map(|error| error.to_string());
    report
}

/// Fails if the index was not built, or if anything else failed for another reason than quorum.
fn sync_into(report: &mut SyncReport, context: &Context) -> Result<()> {
    require_root()?;
    let site = context.open()?;
    // None waits for another to succeed.
    let synced = refresh(&site.settings, &site.store);
    let set_aside = ssh::orphans::set_aside(&site);
    let delivered = if site.is_the_nodes {
        deliver_lock_outs(&Host::default(), &site.store, site.settings.login.timeout)
    } else {
        Ok(())
    };
    let pruned = site.prune_directories();
    report.warnings.extend(tidy_up(&site));
    let synced = synced?;
    report.warnings.extend(synced.problems.iter().map(ToString::to_string));
    report.warnings.extend(synced.withheld.iter().map(ToString::to_string));
    let state = if synced.changed { "updated" } else { "unchanged" };
    report.summary =
        Some(format!("Index {state}: {} users, {} groups.", synced.users, synced.groups));
    report.changed = synced.changed;
    match synced.ledger_error {
        None => {}
        Some(error @ StoreError::ReadOnly { .. }) => {
            report.warnings.push(format!("new names wait for their numbers: {error}"));
            report.waits_for_quorum = true;
        }
        Some(error) => return Err(format!("new names got no number: {error}").into()),
    }
    set_aside.map_err(|error| format!("deleted users' SSH keys are not set aside yet: {error}"))?;
    pruned?;
    Ok(delivered.map_err(|error| format!("a lock-out has not reached the cluster yet: {error}"))?)
}

/// Does what logins and writers left undone when they died. Returns a warning if that fails.
fn tidy_up(site: &Site) -> Option<String> {
    if !site.is_the_nodes {
        return None;
    }
    let written = Writer::without_delay().run(&Host::default(), &site.store);
    match written.and(site.store.remove_leftovers().map_err(Denial::from)) {
        // Neither is a fault of this node's, and `doctor` reports both.
        Ok(()) | Err(Denial::Store(StoreError::Locked { .. } | StoreError::ReadOnly { .. })) => {
            None
        }
        Err(error) => Some(format!("used codes or temporary files are left over: {error}")),
    }
}
