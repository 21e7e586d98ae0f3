//! `pveauth doctor`.

mod accounts;
mod cluster_settings;
mod directories;
mod files;
mod nss;
mod openid;
mod pam;
mod pam_stack;
mod report;
mod service;
mod sessions;
mod sshd;
mod sshd_fix;
mod sshd_users;
mod store;
mod sudo;
mod sudo_defaults;
mod values;

use clap::Args;
use pveauth_common::accounts::UsersAndRealms;
use report::Report;

use crate::Result;
use crate::context::{Context, Site, is_root, require_root};
use crate::output::Format;

#[derive(Args)]
pub struct Doctor {
    #[command(flatten)]
    format: Format,
}

impl Doctor {
    /// Returns whether all is well.
    pub fn run(self, context: &Context) -> Result<bool> {
        if context.is_the_nodes() {
            require_root()?;
        }
        // With another directory, the question is about those files and not about this machine.
        let is_about_the_node = context.pve_dir.is_none() && is_root();
        let mut report = Report::default();
        let site = open_site(context, &mut report);
        if let Some(site) = &site {
            examine_site(site, is_about_the_node, &mut report);
        }
        if is_about_the_node {
            report.check("nss", nss::examine);
            report.check("pam", |found| pam::examine(site.as_ref(), found));
            report.check("program", service::examine_program);
            report.check("service", service::examine_service);
            report.check("sshd", |found| sshd::examine(site.as_ref(), found));
            report.check("sudo", |found| sudo::examine(site.as_ref(), found));
        }
        self.format.either(&report.to_json(), |_| report.draw())?;
        Ok(report.is_well())
    }
}

/// Stops where the later checks would have nothing to go on.
fn open_site(context: &Context, report: &mut Report) -> Option<Site> {
    let own = report.need("settings", "are valid", |_| Ok(context.settings()?))?;
    let up = format!("{} is up", own.pve_dir.display());
    let (layers, store) = report.need("store", &up, |_| context.open_store())?;
    report.check("ipc", |found| store::examine_ipc(&store, found));
    report.check("quorum", |found| store::examine_quorum(&store, found));
    report.lacks_quorum = store.has_quorum() == Ok(false);
    report.need("cluster", "its settings are valid", |found| {
        let layers = cluster_settings::examine(layers, &store, found)?;
        Ok(context.site(&layers, store)?)
    })
}

fn examine_site(site: &Site, is_about_the_node: bool, report: &mut Report) -> Option<()> {
    report.check("cluster-log", |found| store::examine_log(site, found));
    report.check("locks", |found| store::examine_locks(&site.store, found));
    report.check("sizes", |found| store::examine_sizes(&site.store, found));
    report.check("used-codes", |found| store::examine_used_codes(&site.store, found));
    let read = |_: &mut _| Ok(UsersAndRealms::read(&site.settings, &site.store)?);
    let cluster = &report.need("users", "can be read", read)?;
    report.check("files", |found| {
        values::examine(site, cluster, found);
        found.about_the_store(|found| files::examine(site, cluster, found))
    });
    report.check("names", |found| accounts::examine_names(site, cluster, found));
    report.check("directories", |found| directories::examine(site, cluster, found));
    report.check("openid", |found| openid::examine(site, cluster, found));
    if is_about_the_node {
        report.check("index", |found| accounts::examine_index(site, cluster, found));
        report.check("homes", |found| accounts::examine_homes(site, cluster, found));
        report.check("sessions", |found| sessions::examine(site, found));
    }
    Some(())
}
