//! Checks the files in the store: lines that a login would skip or fail on, expiry times that were
//! probably not meant, and the modes of secret files.

use crate::expiry::{self, SuspectTime};
use crate::secret_files;
use std::collections::BTreeSet;

use pveauth_common::accounts::UsersAndRealms;
use pveauth_common::accounts::ssh_keys::KeyFile;
use pveauth_common::internal::check_acl_is_not_cut;
use pveauth_common::tfa::{self, TfaCfg};
use pveauth_common::{shadow, user_cfg};

use super::report::Findings;
use crate::Result;
use crate::context::OpenStore;
use crate::manage::required_by_realm;
use crate::output::{self, shell_word};
use crate::ssh::shared_keys::{SharedKey, shared_keys};

/// Runs the check `files`.
pub fn examine(pve: &OpenStore, cluster: &UsersAndRealms, found: &mut Findings) -> Result<String> {
    examine_secrets(pve, cluster, found);
    found.needing_quorum(|found| {
        examine_expiry(cluster, found);
        examine_lines(pve, cluster, found)
    })
}

fn examine_lines(
    pve: &OpenStore,
    cluster: &UsersAndRealms,
    found: &mut Findings,
) -> Result<String> {
    cluster.problems(&pve.store).into_iter().for_each(|problem| found.error(problem));
    if let Err(cut) = check_acl_is_not_cut(&pve.store.text(user_cfg::FILE)?) {
        found.error(pve.store.locate(cut));
    }
    for examine in [passwords, factors, keys] {
        if let Err(error) = examine(pve, cluster, found) {
            found.error(error);
        }
    }
    Ok("no line is skipped".into())
}

fn passwords(pve: &OpenStore, cluster: &UsersAndRealms, found: &mut Findings) -> Result<()> {
    let text = pve.store.text(shadow::FILE)?;
    shadow::misencoded(&text).for_each(|problem| found.error(pve.store.locate(problem)));
    for entry in shadow::entries(&text) {
        match entry {
            Err(problem) => found.error(pve.store.locate(problem)),
            Ok((name, _)) if !cluster.cfg.users.contains_key(format!("{name}@pve").as_str()) => found.note(
                format!("{name}@pve is gone, but has a password, which pveum would pass to a new user of that name"),
                format!("remove that line from {}", pve.store.dir().join(shadow::FILE).display()),
            ),
            Ok(_) => {}
        }
    }
    Ok(())
}

fn factors(pve: &OpenStore, cluster: &UsersAndRealms, found: &mut Findings) -> Result<()> {
    let text = pve.store.text(tfa::FILE)?;
    let file = TfaCfg::parse(&text).map_err(|problem| pve.store.damaged(problem))?;
    for (id, user) in &cluster.cfg.users {
        if let Err(problem) = file.factors(id, user, required_by_realm(&cluster.domains, id)) {
            found.error(pve.store.locate(problem));
        }
    }
    for id in file.users().into_iter().filter(|id| !cluster.cfg.users.contains_key(*id)) {
        let fix = format!("run: pveauth user tfa delete {}", shell_word(id));
        found.note(format!("{id} is gone, but has second factors"), fix);
    }
    Ok(())
}

fn keys(pve: &OpenStore, cluster: &UsersAndRealms, found: &mut Findings) -> Result<()> {
    let file = KeyFile::read(&pve.store)?;
    file.skipped_lines(&pve.store).into_iter().for_each(|problem| found.error(problem));
    shared_keys(&pve.store, &file).into_iter().for_each(|key| found.note(key, SharedKey::FIX));
    let owners: BTreeSet<_> =
        file.entries().filter(|entry| entry.is_active).map(|entry| &entry.user).collect();
    for id in owners.into_iter().filter(|id| !cluster.cfg.users.contains_key(*id)) {
        let fix = format!(
            "run 'pveauth sync', or: pveauth ssh-key remove {} --all",
            shell_word(id.as_str())
        );
        found.problem(
            format!("{id} is gone, but has SSH keys, which a new user of that name would get"),
            fix,
        );
    }
    Ok(())
}

/// Checks the expiry times of users and tokens.
fn examine_expiry(cluster: &UsersAndRealms, found: &mut Findings) {
    for (id, user) in &cluster.cfg.users {
        let word = shell_word(id.as_str());
        if let Some(SuspectTime { what, meant }) = expiry::suspect_time(user.expire) {
            let meant = output::time(meant);
            let fix =
                format!("if {meant} was meant, run: pveauth user modify {word} --expire {meant}");
            found.note(format!("the expiry time of {id}: {what}"), fix);
        }
        for (name, token) in &user.tokens {
            let Some(SuspectTime { what, meant }) = expiry::suspect_time(token.expire) else {
                continue;
            };
            let command =
                format!("pveum user token modify {word} {} --expire {}", shell_word(name), meant);
            let meant = output::time(meant);
            found.note(
                format!("the expiry time of {id}!{name}: {what}"),
                format!("if {meant} was meant, run: {command}"),
            );
        }
    }
}

/// Checks the modes of the files with passwords, second factors and private keys. A
/// `client_secret_file` is checked with the settings.
fn examine_secrets(pve: &OpenStore, cluster: &UsersAndRealms, found: &mut Findings) {
    let realms = cluster.domains.realms.values();
    let keys = realms.filter_map(|realm| realm.section.value("certkey"));
    let keys = keys.filter_map(|key| secret_files::check_private_key(key.as_ref(), &pve.store));
    let exposed = secret_files::check_store(&pve.store, &cluster.domains).into_iter().chain(keys);
    exposed.for_each(|problem| found.error(problem));
}
