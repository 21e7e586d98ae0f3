//! Facts about this node: its name, and the Proxmox VE that it runs.

use std::fs;
use std::path::Path;

use crate::acl::PveVersion;
use crate::settings::Settings;
use crate::store::{Store, StoreError};

/// This node's name: the `node` setting, else pmxcfs's name for it, else the host name up to its
/// first dot.
pub fn name(settings: &Settings, store: &Store) -> Result<String, StoreError> {
    if let Some(node) = &settings.node {
        return Ok(node.clone());
    }
    let members =
        serde_json::from_str::<serde_json::Value>(&store.text(".members")?).unwrap_or_default();
    if let Some(node) = members.get("nodename").and_then(|name| name.as_str()) {
        return Ok(node.to_owned());
    }
    if let Some(node) = store.link_target("local")?.as_deref().and_then(Path::file_name) {
        return Ok(node.to_string_lossy().into_owned());
    }
    let host = nix::unistd::gethostname().unwrap_or_default();
    Ok(host.to_string_lossy().split('.').next().unwrap_or_default().to_owned())
}

/// The version whose rules apply: the `pve_version` setting, else the installed version, else 9.
pub fn pve_version(settings: &Settings) -> PveVersion {
    settings.pve_version.or_else(installed_pve_version).unwrap_or_default()
}

/// The installed version of Proxmox VE, or `None` if there is none. An unknown version counts as
/// the nearest known one.
pub fn installed_pve_version() -> Option<PveVersion> {
    let major = major_from_perl_module().or_else(major_from_dpkg)?;
    Some(if major <= 8 { PveVersion::V8 } else { PveVersion::V9 })
}

/// pve-manager states its version in this small file, as `sub version { return '9.0.3'; }`.
fn major_from_perl_module() -> Option<u32> {
    let module = fs::read_to_string("/usr/share/perl5/PVE/pvecfg.pm").ok()?;
    let (_, body) = module.split_once("sub version ")?;
    body.split(['\'', '"']).nth(1)?.split('.').next()?.parse().ok()
}

fn major_from_dpkg() -> Option<u32> {
    // dpkg's list is too long to search at each login on a host that has no Proxmox.
    fs::metadata("/usr/bin/pveversion").ok()?;
    let status = fs::read_to_string("/var/lib/dpkg/status").ok()?;
    let package =
        status.split("\n\n").find(|package| package.starts_with("Package: pve-manager\n"))?;
    package.lines().find_map(|line| line.strip_prefix("Version: "))?.split('.').next()?.parse().ok()
}
