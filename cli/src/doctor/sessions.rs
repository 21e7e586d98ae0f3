//! Checks whether `end_sessions` can do its work.

use std::os::unix::net::UnixStream;
use std::path::Path;

use pveauth_common::accounts::ledger::Ledger;
use pveauth_common::internal::CompleteStore;
use pveauth_common::protocol::SOCKET;

use super::pam;
use super::report::Findings;
use crate::Result;
use crate::context::OpenStore;
use crate::error::Failure;

/// The modules that mark a session, so that what it starts as root can be told from root's own
/// processes.
const MARKING_MODULES: [&str; 2] = ["pam_loginuid.so", "pam_systemd.so"];

/// Runs the check `sessions`.
pub fn examine(pve: &OpenStore, found: &mut Findings) -> Result<String> {
    if !pve.settings.end_sessions {
        return Ok(
            "the sessions of disabled and deleted users stay open, since end_sessions is off"
                .into(),
        );
    }
    found.needing_quorum(|found| examine_store(pve, found));
    if UnixStream::connect(SOCKET).is_err() {
        found.problem(
            "end_sessions is on, but the service that ends them does not run",
            "run 'systemctl restart pveauth-sync', which must start 'pveauth serve'",
        );
    }
    for service in ["sshd", "login"].into_iter().filter(|service| !marks_sessions(service)) {
        found.note(
            format!("{service} does not mark its sessions, so a disabled user's background jobs may stay"),
            format!("add 'session required pam_loginuid.so' to /etc/pam.d/{service}"),
        );
    }
    Ok("the sessions of disabled and deleted users are ended".into())
}

fn examine_store(pve: &OpenStore, found: &mut Findings) {
    if let Err(error) = Ledger::read(&pve.store) {
        found.error(Failure::of(&error).with_effect("no session is ended"));
    }
    let complete = match CompleteStore::read(&pve.settings, &pve.store) {
        Ok(complete) => complete,
        Err(error) => return found.error(Failure::of(&error).with_effect("no session is ended")),
    };
    if let Some(damage) = complete.users().any_damage() {
        let damage = pve.store.locate(damage.clone());
        let effect = "the sessions of users whom a bad line may concern stay open";
        found.error(Failure::of(&damage).with_effect(effect));
    }
    let users = complete.as_read().0.cfg().users.keys();
    let lacks_a_realm = users.into_iter().any(|id| complete.as_read().1.find(id.realm()).is_none());
    if let Some(damage) = complete.domains().err().filter(|_| lacks_a_realm) {
        let damage = pve.store.locate(damage.clone());
        found.error(Failure::of(&damage).with_effect("a deleted realm ends no session"));
    }
}

/// Whether a PAM service has one of [`MARKING_MODULES`], or is not installed.
fn marks_sessions(service: &str) -> bool {
    let modules = pam::session_modules(service);
    let marks =
        |module: &String| MARKING_MODULES.iter().any(|name| Path::new(module).ends_with(name));
    modules.is_empty() || modules.iter().any(marks)
}
