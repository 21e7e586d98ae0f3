//! Keeps settings out of the cluster's file that another node's version cannot read. Such a node
//! would deny all Proxmox users.

use super::{edit, key};
use crate::context::Context;
use crate::error::fail;
use crate::nodes::remote::{self, NoReply, Version};
use crate::output::{self, joined};
use crate::{Result, nodes};

/// The first version that reads the cluster's settings.
const FIRST_READER: Version = Version([0, 2, 0]);

/// The first version that knows a key or a table, if that is later than [`FIRST_READER`].
fn first_version(key: &[String]) -> Option<Version> {
    let key: Vec<&str> = key.iter().map(String::as_str).collect();
    match key[..] {
        ["ssh" | "api", ..]
        | ["login", "store_down"]
        | ["login", "service", _, "store_down"]
        | ["realm", _, "access_filter"] => Some(Version([0, 3, 0])),
        _ => None,
    }
}

/// Asks the other nodes for their version, if the key is a newer one. It fails if a node is too
/// old, and warns of each node that cannot be asked. A node without pveauth is not affected.
pub fn check_other_nodes(context: &Context, key: &[String]) -> Result<()> {
    let Some(needed) = first_version(key) else { return Ok(()) };
    let (layers, store) = context.open_store()?;
    // No node reads a copy of the cluster's files.
    if !context.is_node_store() && !store.is_pmxcfs() {
        return Ok(());
    }
    let mut others = nodes::list(&layers.config()?.settings, &store)?;
    drop(store);
    others.retain(|node| node.ssh.is_some());

    let (key, mut too_old) = (key::shown(key), Vec::new());
    for (node, reply) in others.iter().zip(remote::run(&others, &["--version".into()])?) {
        let name = &node.name;
        match reply.map(|reply| reply.version) {
            Ok(version) if version < FIRST_READER => {
                too_old.push(format!("{name} has {version} and would ignore it"));
            }
            Ok(version) if version < needed => {
                too_old.push(format!("{name} has {version} and would deny all Proxmox users"));
            }
            Ok(_) | Err(NoReply::NotInstalled) => {}
            Err(why) => output::warn(format!(
                "{name} {}, so its version is unknown; upgrade it if it is older than {needed}, \
                 or {key} makes it deny all Proxmox users",
                why.failure(name).summary
            )),
        }
    }
    if too_old.is_empty() {
        return Ok(());
    }
    let nodes = joined(too_old, ", and ");
    fail(format!("{key} needs pveauth {needed}, but {nodes}"), "upgrade every node first")
}

/// Removes the table that `key` was in, if it is a newer one and is now empty. An older node
/// refuses even its header.
pub fn without_empty_table(text: String, key: &[String]) -> String {
    let table = &key[..1];
    let is_empty = || {
        let document = text.parse::<toml_edit::DocumentMut>().ok()?;
        Some(document.get(&table[0])?.as_table_like()?.is_empty())
    };
    if first_version(table).is_none() || is_empty() != Some(true) {
        return text;
    }
    edit::unset(&text, table).unwrap_or(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The names of the keys that version 0.2.0 accepts.
    const IN_0_2: &str = "pve_dir node pve_version realms id_range home shell group_prefix \
        end_sessions require second_factor combined totp_without_quorum timeout directory_check \
        cluster_log ssh_key_attribute offline_days device_login client_id client_secret_file";

    #[test]
    fn every_key_that_0_2_does_not_know_has_a_first_version() {
        let (mut table, mut count) = (String::new(), 0);
        let lines = include_str!("../../../packaging/pveauth.toml").lines();
        // The example file has every key, as a comment with no space after the `#`.
        for line in lines.map(|line| line.strip_prefix('#').unwrap_or(line)) {
            if let Some(header) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
                table = format!("{header}.");
            } else if let Some((name, _)) =
                line.split_once(" = ").filter(|_| !line.starts_with(' '))
            {
                let is_old = IN_0_2.split(' ').any(|old| old == name) && table != "api.";
                let mut tables = vec![table.as_str()];
                tables.extend((table == "login.").then_some("login.service.sudo."));
                for table in tables {
                    let key = key::parse(&format!("{table}{name}")).unwrap();
                    assert_eq!(first_version(&key).is_none(), is_old, "{key:?}");
                    count += 1;
                }
            }
        }
        assert!(count > 30, "{count}");
    }
}
