//! Tries each LDAP and Active Directory server of the realms that we export.

use pveauth_auth::directory::Client;
use pveauth_common::accounts::{Cluster, exported_realms};
use pveauth_common::domains::Mode;

use super::report::Findings;
use crate::Result;
use crate::context::Site;
use crate::output::counted;

/// Enough time to renew a certificate.
const DAYS_OF_NOTICE: i32 = 30;

pub fn examine(site: &Site, cluster: &Cluster, found: &mut Findings) -> Result<String> {
    let mut tried = 0;
    for exported in exported_realms(&site.settings.accounts, &cluster.domains) {
        let realm = exported.name.as_str();
        let login = cluster.domains.realms.get(realm).and_then(|realm| realm.login.as_ref().ok());
        let Some(directory) = login.and_then(|login| login.directory.as_ref()) else { continue };
        let modify = |options| format!("run: pveauth realm modify {realm} {options}");
        if directory.mode == Mode::Plain {
            found.note(
                format!("realm {realm} sends passwords in the clear"),
                modify("--mode ldap+starttls --verify 1"),
            );
        } else if !directory.tls.verify {
            found.note(
                format!("realm {realm} does not check its servers' certificates"),
                modify("--verify 1"),
            );
        }
        let client =
            Client { store: &site.store, realm, directory, timeout: site.settings.login.timeout };
        for server in &directory.servers {
            tried += 1;
            let certificate = format!("realm {realm}: the certificate of {server}");
            match client.probe(server).map(|probe| probe.certificate_days_left) {
                Err(why) => found.problem(
                    format!("realm {realm}: {why}"),
                    format!(
                        "check that server, and the realm's section in domains.cfg (port {})",
                        directory.port
                    ),
                ),
                Ok(Some(..0)) => found.problem(format!("{certificate} has expired"), "renew it"),
                Ok(Some(days @ ..DAYS_OF_NOTICE)) => {
                    found.note(
                        format!("{certificate} expires in {}", counted(days as usize, "day")),
                        "renew it",
                    );
                }
                Ok(_) => {}
            }
        }
    }
    Ok(if tried == 0 {
        "no realm uses one".into()
    } else {
        format!("{} answered", counted(tried, "server"))
    })
}
