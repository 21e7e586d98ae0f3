//! `pveauth settings list`.

use pveauth_common::acl::PveVersion;
use pveauth_common::domains::{self, Domains, RealmKind};
use pveauth_common::node;
use pveauth_common::settings::{Layer, Layers, Setting};
use serde_json::{Value, json};

use super::key::{self, Key};
use super::repair;
use crate::Result;
use crate::context::{Context, OpenStore};
use crate::output::Column::{self, Computed, Plain};
use crate::output::{Format, plain};

/// The columns of the table.
pub const COLUMNS: [Column; 3] =
    [Plain("key"), Computed("source", source), Computed("value", value)];

/// Lists the settings that apply on this node.
pub fn run(context: &Context, format: &Format) -> Result<()> {
    let (own, store) = context.open_store()?;
    let layers = repair::with_cluster(own, &store).map_err(repair::InvalidSettings::into_error)?;
    let pve = context.apply_settings(&layers, store)?;
    let mut keys = defaults(&pve)?;
    for setting in [&layers.cluster, &layers.node].into_iter().flat_map(|layer| &layer.settings) {
        let is_listed = keys.iter().any(|(key, _)| key::is_same(key, &setting.key));
        if !is_listed && !setting.value.is_object() {
            keys.push((setting.key.clone(), Value::Null));
        }
    }
    keys.sort_by_key(|(key, _)| {
        (key::TABLES.iter().position(|table| *table == key[0]), key[..key.len() - 1].to_vec())
    });
    let rows = keys.into_iter().map(|(key, default)| match &context.pve_dir {
        Some(dir) if key == ["pve_dir"] => {
            json!({ "key": "pve_dir", "value": dir.to_string_lossy(), "source": "option" })
        }
        _ => row(&layers, &key, &default),
    });
    format.list(rows.collect(), &COLUMNS)
}

fn row(layers: &Layers, key: &[String], default: &Value) -> Value {
    let (in_cluster, in_node) = (find(&layers.cluster, key), find(&layers.node, key));
    let (source, layer, setting) = match (in_node, in_cluster) {
        (Some(setting), _) => ("node", &layers.node, setting),
        (None, Some(setting)) => ("cluster", &layers.cluster, setting),
        (None, None) => {
            return json!({ "key": key::shown(key), "value": default, "source": "default" });
        }
    };
    let mut row = json!({
        "key": key::shown(key), "value": setting.value, "source": source,
        "file": layer.file, "line": setting.line,
    });
    if let Some(overridden) = in_node.and(in_cluster) {
        row["cluster-value"] = overridden.value.clone();
    }
    row
}

fn find<'a>(layer: &'a Layer, key: &[String]) -> Option<&'a Setting> {
    layer.settings.iter().find(|setting| key::is_same(&setting.key, key))
}

/// A row's value, in the form that `settings set` takes.
fn value(row: &Value) -> String {
    if row["value"].is_null() { String::new() } else { row["value"].to_string() }
}

fn source(row: &Value) -> String {
    let over = if row.get("cluster-value").is_some() { ", over cluster" } else { "" };
    plain(&row["source"]) + over
}

/// Each key that is listed even if no file sets it. `Null` if it then has no value.
fn defaults(pve: &OpenStore) -> Result<Vec<(Key, Value)>> {
    let domains = Domains::parse(&pve.store.text(domains::FILE)?);
    let version = if node::pve_version(&pve.settings) == PveVersion::V8 { 8 } else { 9 };
    let fixed = json!({
        "pve_dir": "/etc/pve",
        "node": node::name(&pve.settings, &pve.store)?,
        "pve_version": version,
        "accounts.realms": null,
        "accounts.id_range": [2_000_200_000, 2_147_352_575],
        "accounts.home": "/home/{user}",
        "accounts.shell": "/bin/bash",
        "accounts.group_prefix": "pve-",
        "accounts.end_sessions": false,
        "login.require": ["perm", "/nodes/{node}", ["Sys.Console"]],
        "login.second_factor": "if-enrolled",
        "login.combined": false,
        "login.totp_without_quorum": true,
        "login.timeout": 10,
        "login.directory_check": "if-reachable",
        "login.cluster_log": true,
        "login.store_down": "deny",
        "ssh.methods": ["password", "key"],
        "ssh.key_only_groups": [],
        "ssh.self_service": false,
        "api.enabled": false,
        "api.second_factor": "if-enrolled",
        "sudo.require": ["perm", "/nodes/{node}", ["Sys.Console", "Sys.Modify", "Permissions.Modify"]],
    });
    let mut all = Vec::new();
    for (dotted, value) in fixed.as_object().into_iter().flatten() {
        all.push((dotted.split('.').map(str::to_owned).collect(), value.clone()));
    }
    for (name, realm) in &domains.realms {
        let own = match realm.kind {
            RealmKind::Ldap | RealmKind::Ad => {
                json!({ "ssh_key_attribute": null, "access_filter": null, "offline_days": 0 })
            }
            RealmKind::OpenId => {
                json!({ "device_login": false, "client_id": null, "client_secret_file": null })
            }
            RealmKind::Pve | RealmKind::Pam => continue,
        };
        for (key, value) in own.as_object().into_iter().flatten() {
            all.push((vec!["realm".into(), name.clone(), key.clone()], value.clone()));
        }
    }
    Ok(all)
}
