//! The nodes of the cluster, and commands that run on all of them.

pub mod all_nodes;
pub mod remote;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use pveauth_common::names::is_plain_name;
use pveauth_common::node;
use pveauth_common::settings::Settings;
use pveauth_common::store::Store;
use pveauth_common::text::records;
use serde_json::Value;

use crate::Result;

/// A node of the cluster.
pub struct ClusterNode {
    /// Its name in Proxmox.
    pub name: String,
    /// How SSH reaches it, or `None` for this node.
    pub ssh: Option<SshTarget>,
}

/// Where another node's sshd is, and how it is recognised.
pub struct SshTarget {
    /// An IP address or a host name.
    address: String,
    /// The file in which the node has published its host key. Older versions of Proxmox VE have
    /// none, and keep all keys in the system's known hosts.
    known_hosts: Option<PathBuf>,
}

/// All nodes, sorted by name. Those that corosync reports as offline are included, since SSH may
/// still reach them.
pub fn list(settings: &Settings, store: &Store) -> Result<Vec<ClusterNode>> {
    let own = node::name(settings, store)?;
    let mut others = addresses(&store.text(".members")?, &store.text("corosync.conf")?);
    others.remove(&own);
    let mut nodes = vec![ClusterNode { name: own, ssh: None }];
    for (name, address) in others {
        let file = format!("nodes/{name}/ssh_known_hosts");
        let known_hosts = store.read(&file)?.map(|_| store.dir().join(file));
        nodes.push(ClusterNode { name, ssh: Some(SshTarget { address, known_hosts }) });
    }
    nodes.sort_by(|one, other| one.name.cmp(&other.name));
    Ok(nodes)
}

/// Each node's address: the one in `.members`, else its first link's in corosync.conf, else its
/// name. pmxcfs lists no members until corosync is up, and no address for a node that it has not
/// heard from since it started.
fn addresses(members: &str, corosync: &str) -> BTreeMap<String, String> {
    let is_address = |text: &&str| text.parse::<IpAddr>().is_ok() || is_plain_name(text);
    let mut all = BTreeMap::new();
    let (mut name, mut link) = (None, None);
    for (_, line) in records(corosync) {
        match line.split_once(':').map(|(key, value)| (key.trim(), value.trim())) {
            Some(("name", value)) => name = Some(value),
            Some(("ring0_addr", value)) => link = Some(value).filter(is_address),
            None if line.ends_with('}') => {
                let link = link.take();
                all.extend(name.take().map(|name| (name.into(), link.unwrap_or(name).into())));
            }
            _ => {}
        }
    }
    let members: Value = serde_json::from_str(members).unwrap_or_default();
    for (name, member) in members["nodelist"].as_object().into_iter().flatten() {
        let address: &mut String = all.entry(name.clone()).or_insert_with(|| name.clone());
        if let Some(ip) = member["ip"].as_str().filter(is_address) {
            *address = ip.into();
        }
    }
    all.retain(|name: &String, _| is_plain_name(name));
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_comes_from_the_members_else_from_corosync_else_from_the_name() {
        let corosync = "nodelist {\n  node {\n    name: a\n    ring0_addr: 192.0.2.1\n  }\n  \
            node {\n    ring0_addr: 2001:db8::2\n    name: b\n  }\n  node {\n    name: c\n  }\n}\n\
            totem {\n  cluster_name: test\n}\n";
        let members = r#"{"nodelist": {"a": {"ip": "198.51.100.1"}, "b": {"online": 0},
            "d": {"ip": "$(id)"}, "../e": {"ip": "192.0.2.5"}}}"#;
        let expected = [("a", "198.51.100.1"), ("b", "2001:db8::2"), ("c", "c"), ("d", "d")];
        let expected = expected.map(|(name, address)| (name.to_owned(), address.to_owned()));
        assert_eq!(addresses(members, corosync), expected.into());
        assert_eq!(addresses("", corosync)["a"], "192.0.2.1");
    }
}
