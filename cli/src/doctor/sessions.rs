//! Examines whether `end_sessions` can do its work.

use std::os::unix::net::UnixStream;
use std::path::Path;

use pveauth_common::accounts::ledger::Ledger;
use pveauth_common::internal::CompleteStore;
use pveauth_common::protocol::SOCKET;

use super::pam;
use super::report::Findings;
use crate::Result;
use crate::context::Site;

/// Either marks a session, so that what it starts as root can be told from root's own.
const MARKING_MODULES: [&str; 2] = ["pam_loginuid.so", "pam_systemd.so"];

pub fn examine(site: &Site, found: &mut Findings) -> Result<String> {
    if !site.settings.end_sessions {
        return Ok("a leaver's sessions stay open, since end_sessions is off".into());
    }
    found.about_the_store(|found| examine_store(site, found));
    if UnixStream::connect(SOCKET).is_err() {
        found.problem(
            "end_sessions is on, but the service that ends them does not run",
            "run 'systemctl restart pveauth-sync', which must start 'pveauth serve'",
        );
    }
    for service in ["sshd", "login"].into_iter().filter(|service| !marks_sessions(service)) {
        found.note(
            format!("{service} does not mark its sessions, so a leaver's background jobs may stay"),
            format!("add 'session required pam_loginuid.so' to /etc/pam.d/{service}"),
        );
    }
    Ok("a leaver's sessions are ended".into())
}

fn examine_store(site: &Site, found: &mut Findings) {
    if let Err(error) = Ledger::read(&site.store) {
        found.error(format!("no session is ended: {error}"));
    }
    let complete = match CompleteStore::read(&site.settings, &site.store) {
        Ok(complete) => complete,
        Err(error) => return found.error(format!("no session is ended: {error}")),
    };
    if let Some(damage) = complete.users().any_damage() {
        let damage = site.store.locate(damage.clone());
        found.error(format!(
            "the sessions of users whom a bad line may concern stay open: {damage}"
        ));
    }
    let users = complete.as_read().0.cfg().users.keys();
    let lacks_a_realm = users.into_iter().any(|id| complete.as_read().1.find(id.realm()).is_none());
    if let Some(damage) = complete.domains().err().filter(|_| lacks_a_realm) {
        let damage = site.store.locate(damage.clone());
        found.error(format!("a deleted realm ends no session: {damage}"));
    }
}

/// True of a service that is not installed.
fn marks_sessions(service: &str) -> bool {
    let modules = pam::session_modules(service);
    let marks =
        |module: &String| MARKING_MODULES.iter().any(|name| Path::new(module).ends_with(name));
    modules.is_empty() || modules.iter().any(marks)
}
