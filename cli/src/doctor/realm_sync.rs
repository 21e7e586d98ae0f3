//! Checks that a realm whose synced groups give access has a sync job. Without one, a user who is
//! removed from a directory group keeps the Proxmox group.

use std::collections::{BTreeMap, BTreeSet};

use pveauth_auth::internal::{Assessment, Purpose, SSH_SERVICE, Target};
use pveauth_auth::{Host, sudo};
use pveauth_common::accounts::UsersAndRealms;
use pveauth_common::domains::{RealmKind, parse_boolean};

use super::report::Findings;
use crate::Result;
use crate::context::OpenStore;
use crate::output::{joined, shell_word};
use crate::query::acl_trace::granting_entries;

/// Proxmox's scheduled jobs.
const JOBS_FILE: &str = "jobs.cfg";
/// How many groups a finding names.
const MAX_NAMED: usize = 5;

/// A section `realm-sync: ID` of jobs.cfg.
struct SyncJob<'a> {
    id: &'a str,
    options: BTreeMap<&'a str, &'a str>,
}

impl SyncJob<'_> {
    /// The options of `pvesh set` that would make the job sync groups. Empty if it does.
    fn missing_options(&self) -> Vec<&'static str> {
        let value = |key| self.options.get(key).copied();
        let is_enabled = value("enabled").and_then(parse_boolean) != Some(false);
        let needs = [
            (is_enabled, "--enabled 1"),
            (matches!(value("scope"), Some("groups" | "both")), "--scope both"),
        ];
        needs.into_iter().filter(|(is_met, _)| !is_met).map(|(_, option)| option).collect()
    }
}

/// Runs the check `realm-sync`.
pub fn examine(pve: &OpenStore, cluster: &UsersAndRealms, found: &mut Findings) -> Result<String> {
    let in_use = synced_groups_in_use(pve, cluster)?;
    if in_use.is_empty() {
        return Ok("no synced group gives a shell or sudo".into());
    }
    let text = pve.store.text(JOBS_FILE)?;
    let jobs = sync_jobs(&text);
    for (realm, groups) in &in_use {
        let own = jobs.iter().filter(|job| job.options.get("realm") == Some(&realm.as_str()));
        let (state, fix) = match own.min_by_key(|job| job.missing_options().len()) {
            Some(job) if job.missing_options().is_empty() => continue,
            Some(job) => (
                format!("its sync job {} is disabled or leaves out groups", job.id),
                format!(
                    "run: pvesh set /cluster/jobs/realm-sync/{} --schedule {} {}",
                    shell_word(job.id),
                    shell_word(job.options["schedule"]),
                    job.missing_options().join(" ")
                ),
            ),
            None => (
                "it has no sync job".into(),
                format!(
                    "run: pvesh create /cluster/jobs/realm-sync/sync-{} --realm {realm} --scope \
                     both --schedule hourly",
                    realm.replace('.', "-")
                ),
            ),
        };
        let more = if groups.len() > MAX_NAMED { " and more" } else { "" };
        let groups = joined(groups.iter().take(MAX_NAMED), ", ");
        let what = format!(
            "realm {realm} gives access through synced groups ({groups}{more}), but {state}, so a \
             user who is removed from a directory group keeps that access"
        );
        found.needing_quorum(|found| found.note(what, fix));
    }
    Ok(format!("synced groups give access in {}", joined(in_use.keys(), ", ")))
}

/// For each LDAP and AD realm, its synced groups that give one of its users a shell or sudo on this
/// node. Proxmox names a synced group `NAME-REALM`.
fn synced_groups_in_use(
    pve: &OpenStore,
    cluster: &UsersAndRealms,
) -> Result<BTreeMap<String, BTreeSet<String>>> {
    let is_synced = |group: &str, realm: &str| {
        let kind = cluster.domains.find(realm).map(|realm| realm.kind);
        matches!(kind, Some(RealmKind::Ldap | RealmKind::Ad))
            && group.strip_suffix(realm).is_some_and(|name| name.ends_with('-'))
    };
    let mut in_use = BTreeMap::<String, BTreeSet<String>>::new();
    let has_synced_members =
        cluster.cfg.groups.iter().any(|(name, group)| {
            group.members.iter().any(|member| is_synced(name, member.realm()))
        });
    if !has_synced_members {
        return Ok(in_use);
    }
    // As for another store, so that no directory is asked.
    let host = Host::default();
    let access = pve.access(&host, Purpose::Listing).with(Purpose::Listing, Target::ThisNode);
    access.assess_all(UsersAndRealms::read(&pve.settings, &pve.store)?, SSH_SERVICE, |user| {
        let Ok(realm) = user.account().map(|account| account.id.realm()) else { return };
        for group in granting_groups(user).into_iter().filter(|group| is_synced(group, realm)) {
            in_use.entry(realm.into()).or_default().insert(group);
        }
    })?;
    Ok(in_use)
}

/// The groups whose ACL entries let the user log in by SSH or at the console, or use sudo.
fn granting_groups(user: &Assessment<'_>) -> Vec<String> {
    let mut entries = Vec::new();
    for service in [SSH_SERVICE, "login", sudo::SERVICE] {
        let user = user.for_service(service);
        let (Ok(account), Ok(params)) = (user.allowed_by_proxmox(), user.params()) else {
            continue;
        };
        if service != sudo::SERVICE {
            entries.extend(granting_entries(account, &user.policy().require, &params));
        } else if user.allowed_sudo().is_ok() {
            entries.extend(granting_entries(account, &user.access.config.sudo_require, &params));
        }
    }
    let of_groups = entries.iter().filter(|entry| entry["type"] == "group");
    of_groups.filter_map(|entry| entry["ugid"].as_str().map(str::to_owned)).collect()
}

/// The sync jobs that Proxmox would load. A section is a line `TYPE: ID`, then indented lines
/// `KEY VALUE` up to an empty line. One without a schedule or a scope is ignored.
fn sync_jobs(text: &str) -> Vec<SyncJob<'_>> {
    let mut jobs = Vec::new();
    let mut lines = text.split('\n').filter(|line| !line.trim_start().starts_with('#'));
    while let Some(line) = lines.next() {
        let header = line.split_once(':').filter(|_| !line.starts_with(char::is_whitespace));
        let Some((kind, id)) = header else { continue };
        let mut job = SyncJob { id: id.trim(), options: BTreeMap::new() };
        let body = lines.by_ref().take_while(|line| !line.is_empty());
        for line in body.filter(|line| line.starts_with(char::is_whitespace)) {
            let (key, value) = line.trim().split_once(char::is_whitespace).unwrap_or_default();
            job.options.entry(key).or_insert(value.trim());
        }
        if kind == "realm-sync"
            && ["schedule", "scope"].iter().all(|key| job.options.contains_key(key))
        {
            jobs.push(job);
        }
    }
    jobs
}
