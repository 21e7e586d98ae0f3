//! `pveauth doctor`.

mod accounts;
mod api;
mod audit_log;
mod cluster_settings;
mod directories;
mod emergency;
mod files;
mod nss;
mod openid;
mod pam;
mod pam_stack;
mod realm_sync;
mod report;
mod service;
mod sessions;
mod sshd;
mod sshd_fix;
mod sshd_users;
mod store;
mod sudo;
mod sudo_defaults;
mod web_shell;

use clap::Args;
use pveauth_common::accounts::UsersAndRealms;
use report::Report;
pub use report::{draw_for_nodes, problem_as_json};

use crate::Result;
use crate::context::{Context, OpenStore, is_root, require_root};
use crate::output::Format;

/// The arguments of `pveauth doctor`.
#[derive(Args)]
pub struct Doctor {
    #[command(flatten)]
    format: Format,
}

impl Doctor {
    /// Runs the checks and prints the report. Returns whether there is no problem.
    pub fn run(self, context: &Context) -> Result<bool> {
        if context.is_node_store() {
            require_root()?;
        }
        // With another directory, the question is about those files and not about this machine.
        let is_about_the_node = context.pve_dir.is_none() && is_root();
        let mut report = Report::default();
        let pve = open_store(context, &mut report);
        if let Some(pve) = &pve {
            examine_store(pve, is_about_the_node, &mut report);
        }
        if is_about_the_node {
            report.check("audit-log", audit_log::examine);
            report.check("nss", nss::examine);
            report.check("pam", |found| pam::examine(pve.as_ref(), found));
            report.check("program", service::examine_program);
            report.check("service", service::examine_service);
            report.check("sshd", |found| sshd::examine(pve.as_ref(), found));
            report.check("sudo", |found| sudo::examine(pve.as_ref(), found));
            report.check("web-shell", web_shell::examine);
        }
        self.format.print_with(&report.to_json(), |_| report.draw())?;
        Ok(report.is_ok())
    }
}

/// Opens the store. Returns `None` after a problem that makes the later checks impossible.
fn open_store(context: &Context, report: &mut Report) -> Option<OpenStore> {
    let own = report.require("settings", "are valid", |_| Ok(context.settings()?))?;
    let up = format!("{} is up", own.pve_dir.display());
    let (layers, store) = report.require("store", &up, |_| context.open_store())?;
    report.check("ipc", |found| store::examine_ipc(&store, found));
    report.check("quorum", |found| store::examine_quorum(&store, found));
    report.lacks_quorum = store.has_quorum() == Ok(false);
    report.require("cluster", "its settings are valid", |found| {
        let layers = cluster_settings::examine(layers, &store, found)?;
        Ok(context.apply_settings(&layers, store)?)
    })
}

fn examine_store(pve: &OpenStore, is_about_the_node: bool, report: &mut Report) -> Option<()> {
    report.check("cluster-log", |found| store::examine_log(pve, found));
    report.check("locks", |found| store::examine_locks(&pve.store, found));
    report.check("sizes", |found| store::examine_sizes(&pve.store, found));
    report.check("used-codes", |found| store::examine_used_codes(&pve.store, found));
    let read = |_: &mut _| Ok(UsersAndRealms::read(&pve.settings, &pve.store)?);
    let cluster = &report.require("users", "can be read", read)?;
    report.check("files", |found| files::examine(pve, cluster, found));
    report.check("names", |found| accounts::examine_names(pve, cluster, found));
    report.check("directories", |found| directories::examine(pve, cluster, found));
    report.check("realm-sync", |found| realm_sync::examine(pve, cluster, found));
    report.check("openid", |found| openid::examine(pve, cluster, found));
    if is_about_the_node {
        report.check("index", |found| accounts::examine_index(pve, cluster, found));
        report.check("homes", |found| accounts::examine_homes(pve, cluster, found));
        report.check("api", |found| api::examine(pve, found));
        report.check("sessions", |found| sessions::examine(pve, found));
        emergency::examine(pve, report);
    }
    Some(())
}
