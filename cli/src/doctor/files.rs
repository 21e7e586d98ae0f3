//! Examines every line of the store that a login would skip or stumble over.

use std::collections::BTreeSet;

use pveauth_common::accounts::UsersAndRealms;
use pveauth_common::accounts::ssh_keys::KeyFile;
use pveauth_common::internal::check_acl_is_not_cut;
use pveauth_common::problem::Problem;
use pveauth_common::tfa::{self, TfaCfg};
use pveauth_common::{shadow, user_cfg};

use super::report::Findings;
use crate::Result;
use crate::context::Site;
use crate::manage::required_by_realm;
use crate::output::shell_word;
use crate::ssh::shared::{SharedKey, shared_keys};

pub fn examine(site: &Site, cluster: &UsersAndRealms, found: &mut Findings) -> Result<String> {
    cluster.problems(&site.store).into_iter().for_each(|problem| report(problem, found));
    if let Err(cut) = check_acl_is_not_cut(&site.store.text(user_cfg::FILE)?) {
        report(site.store.locate(cut), found);
    }
    for examine in [passwords, factors, keys] {
        if let Err(error) = examine(site, cluster, found) {
            found.error(error);
        }
    }
    Ok("no line is skipped".into())
}

fn report(problem: Problem, found: &mut Findings) {
    let line = problem.line.map(|line| format!(", line {line}")).unwrap_or_default();
    found.problem(format!("{}{line}: {}", problem.file, problem.what), problem.cure);
}

fn passwords(site: &Site, cluster: &UsersAndRealms, found: &mut Findings) -> Result<()> {
    let text = site.store.text(shadow::FILE)?;
    shadow::misencoded(&text).for_each(|problem| report(site.store.locate(problem), found));
    for entry in shadow::entries(&text) {
        match entry {
            Err(problem) => report(site.store.locate(problem), found),
            Ok((name, _)) if !cluster.cfg.users.contains_key(format!("{name}@pve").as_str()) => found.note(
                format!("{name}@pve is gone, but has a password, which pveum would pass to a new user of that name"),
                format!("remove that line from {}", site.store.dir().join(shadow::FILE).display()),
            ),
            Ok(_) => {}
        }
    }
    Ok(())
}

fn factors(site: &Site, cluster: &UsersAndRealms, found: &mut Findings) -> Result<()> {
    let text = site.store.text(tfa::FILE)?;
    let file = TfaCfg::parse(&text).map_err(|problem| site.store.damaged(problem))?;
    for (id, user) in &cluster.cfg.users {
        if let Err(problem) = file.factors(id, user, required_by_realm(&cluster.domains, id)) {
            report(site.store.locate(problem), found);
        }
    }
    for id in file.users().into_iter().filter(|id| !cluster.cfg.users.contains_key(*id)) {
        let cure = format!("run: pveauth user tfa delete {}", shell_word(id));
        found.note(format!("{id} is gone, but has second factors"), cure);
    }
    Ok(())
}

fn keys(site: &Site, cluster: &UsersAndRealms, found: &mut Findings) -> Result<()> {
    let file = KeyFile::read(&site.store)?;
    file.skipped_lines(&site.store).into_iter().for_each(|problem| report(problem, found));
    shared_keys(&site.store, &file).into_iter().for_each(|key| found.note(key, SharedKey::FIX));
    let owners: BTreeSet<_> =
        file.entries().filter(|entry| entry.is_active).map(|entry| &entry.user).collect();
    for id in owners.into_iter().filter(|id| !cluster.cfg.users.contains_key(*id)) {
        let cure = format!(
            "run 'pveauth sync', or: pveauth ssh-key remove {} --all",
            shell_word(id.as_str())
        );
        found.problem(
            format!("{id} is gone, but has SSH keys, which a new user of that name would get"),
            cure,
        );
    }
    Ok(())
}
