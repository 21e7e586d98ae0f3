//! `pveauth ssh-key list`.

use pveauth_auth::Host;
use pveauth_auth::directory::DirectoryClient;
use pveauth_common::accounts::ssh_keys::KeyFile;
use pveauth_common::domains::{self, Domains};
use pveauth_common::names::UserId;
use pveauth_common::public_key::SshKey;
use serde_json::{Value, json};

use crate::context::OpenStore;
use crate::output::Column::Plain;
use crate::output::{self, Format};
use crate::{Result, names};

/// Lists the keys of one user, or of all.
pub fn run(pve: &OpenStore, only: Option<&str>, format: &Format) -> Result<()> {
    let file = KeyFile::read(&pve.store)?;
    output::warn_of(&file.skipped_lines(&pve.store));
    let wanted = file.entries().filter(|entry| only.is_none_or(|user| entry.user.as_str() == user));
    let mut rows: Vec<Value> = wanted
        .filter_map(|entry| Some(row(&entry.user, entry.state(), &entry.key().ok()?)))
        .collect();
    if let Some(typed) = only.filter(|_| rows.is_empty()) {
        names::user(&pve.users_and_realms()?.cfg, typed)?;
    }
    let mut columns = vec!["userid", "state", "type", "fingerprint", "comment", "options"];
    if let Some(user) =
        only.and_then(UserId::parse).filter(|user| has_directory_keys(pve, user.realm()))
    {
        let keys = directory_keys(pve, &user)?;
        let in_cluster = rows.len();
        rows.extend(keys.iter().map(|key| row(&user, "active", key)));
        for (position, row) in rows.iter_mut().enumerate() {
            row["origin"] = if position < in_cluster { "cluster" } else { "directory" }.into();
        }
        columns.push("origin");
    }
    format.list(rows, &columns.into_iter().map(Plain).collect::<Vec<_>>())?;
    if only.is_none() {
        mention_directories(pve);
    }
    Ok(())
}

/// A key as JSON.
pub fn row(user: &UserId, state: &str, key: &SshKey) -> Value {
    json!({
        "userid": user.as_str(), "state": state, "type": key.kind, "fingerprint": key.fingerprint,
        "comment": key.comment, "options": key.options,
    })
}

/// Whether the realm's directory holds SSH keys.
pub fn has_directory_keys(pve: &OpenStore, realm: &str) -> bool {
    pve.settings.realm(realm).ssh_key_attribute.is_some()
}

/// The directory's keys that a login on this node would accept.
fn directory_keys(pve: &OpenStore, user: &UserId) -> Result<Vec<SshKey>> {
    if !pve.is_node_store {
        output::notice("Left out: the directory's keys, which only a node's own settings show.");
        return Ok(Vec::new());
    }
    let (domains, host) = (Domains::parse(&pve.store.text(domains::FILE)?), Host::default());
    let realm = domains.find(user.realm());
    let client =
        realm.and_then(|realm| DirectoryClient::of(&pve.store, &pve.settings, &host, realm));
    let Some(client) = client else { return Ok(Vec::new()) };
    let answer = client.refresh_account_status(user)?;
    if let Some(why) = &answer.failure {
        output::warn(format!("the directory's keys are those that this node last got: {why}"));
    }
    Ok(answer.ssh_keys)
}

/// Says which directories' keys are not listed. Asking about each of their users would take long.
fn mention_directories(pve: &OpenStore) {
    let Ok(text) = pve.store.text(domains::FILE) else { return };
    for realm in Domains::parse(&text).realms.keys().filter(|realm| has_directory_keys(pve, realm))
    {
        output::notice(format!(
            "Left out: the keys in {realm}'s directory. Name a user to see those."
        ));
    }
}
