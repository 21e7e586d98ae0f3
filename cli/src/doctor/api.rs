//! Tries one call to the Proxmox API. The ticket's format is internal to Proxmox, and may change.

use pveauth_service::internal::api::{ApiError, probe};

use super::report::Findings;
use crate::Result;
use crate::context::OpenStore;

/// The check `api`.
pub fn examine(pve: &OpenStore, found: &mut Findings) -> Result<String> {
    if !pve.settings.api.enabled {
        return Ok("api.enabled is off".into());
    }
    match probe(&pve.store) {
        Ok(head) if head.status == 200 => {}
        Ok(head) => found.problem(
            format!("pveproxy refuses pveauth's ticket: {} (HTTP {})", head.reason, head.status),
            "check the clock, that root@pam is enabled, and that pvestatd runs: it must replace \
             /etc/pve/authkey.pub every day. If the web interface works, upgrade pveauth",
        ),
        Err(ApiError::Store(error)) => return Err(error.into()),
        Err(error) => found.problem(&error, error.fix().unwrap_or("see 'journalctl -u pveproxy'")),
    }
    Ok("pveproxy has this node's certificate, and accepts a ticket".into())
}
