//! Tries each LDAP and Active Directory server of the exported realms, and checks the settings that
//! depend on them.

use pveauth_auth::Host;
use pveauth_auth::directory::{DirectoryClient, RealmServers};
use pveauth_common::accounts::{UsersAndRealms, exported_realms};
use pveauth_common::domains::{Directory, LdapMode, Realm};
use pveauth_common::settings::{Config, DirectoryCheck};

use super::report::Findings;
use crate::Result;
use crate::context::OpenStore;
use crate::output::counted;

/// How many days before a certificate expires it is reported.
const DAYS_OF_NOTICE: i32 = 30;

/// Checks each exported LDAP and Active Directory realm.
pub fn examine(pve: &OpenStore, cluster: &UsersAndRealms, found: &mut Findings) -> Result<String> {
    let mut tried = 0;
    for exported in exported_realms(&pve.settings.accounts, &cluster.domains) {
        let Some(realm) = cluster.domains.find(&exported.name) else { continue };
        let Some(directory) = directory_of(realm) else { continue };
        let checked = DirectoryRealm { pve, realm, directory };
        found.needing_quorum(|found| checked.examine_transport(found));
        checked.examine_offline(found);
        for server in &directory.servers {
            tried += 1;
            checked.examine_server(server, found);
        }
    }
    Ok(if tried == 0 {
        "no realm uses one".into()
    } else {
        format!("{} answered", counted(tried, "server"))
    })
}

fn directory_of(realm: &Realm) -> Option<&Directory> {
    realm.login.as_ref().ok()?.directory.as_ref()
}

fn any_service_has(config: &Config, check: DirectoryCheck) -> bool {
    // No service has an empty name, so that stands for those without a table.
    let mut services = config.services.keys().map(String::as_str).chain([""]);
    services.any(|service| config.directory_check(service) == check)
}

struct DirectoryRealm<'a> {
    pve: &'a OpenStore,
    realm: &'a Realm,
    directory: &'a Directory,
}

impl DirectoryRealm<'_> {
    fn examine_transport(&self, found: &mut Findings) {
        let (fault, options) = match self.directory.mode {
            LdapMode::Plain => ("sends passwords in the clear", "--mode ldap+starttls --verify 1"),
            _ if self.directory.tls.verify => return,
            _ => ("does not check its servers' certificates", "--verify 1"),
        };
        let (what, fix) = (format!("realm {} {fault}", self.realm.name), self.modify(options));
        if self.takes_keys() {
            found.problem(
                format!("{what}, so anyone on the network path can inject an SSH key"),
                fix,
            );
        } else {
            found.note(what, fix);
        }
    }

    fn examine_offline(&self, found: &mut Findings) {
        let (config, realm) = (&self.pve.settings, &self.realm.name);
        if config.realm(realm).offline_days > 0 && any_service_has(config, DirectoryCheck::Required)
        {
            found.note(
                format!("realm {realm} has offline_days, but in an outage directory_check = \"required\" denies the login"),
                "set directory_check to \"if-reachable\" for the services that must work then",
            );
        }
    }

    fn examine_server(&self, server: &str, found: &mut Findings) {
        let (realm, directory) = (self.realm.name.as_str(), self.directory);
        let timeout = self.pve.settings.login.timeout;
        let probe = match (RealmServers { store: &self.pve.store, realm, directory, timeout })
            .probe(server)
        {
            Ok(probe) => probe,
            Err(why) => {
                let fix = "check that server, and the realm's section in domains.cfg";
                return found.problem(
                    format!("realm {realm}: {why}"),
                    format!("{fix} (port {})", directory.port),
                );
            }
        };
        let certificate = format!("realm {realm}: the certificate of {server}");
        match probe.certificate_days_left {
            Some(..0) => found.problem(format!("{certificate} has expired"), "renew it"),
            Some(days @ ..DAYS_OF_NOTICE) => {
                let days = counted(days as usize, "day");
                found.note(format!("{certificate} expires in {days}"), "renew it");
            }
            _ => {}
        }
        self.examine_search(server, found);
    }

    fn examine_search(&self, server: &str, found: &mut Findings) {
        let (config, host) = (&self.pve.settings, Host::default());
        let Some(client) = DirectoryClient::of(&self.pve.store, config, &host, self.realm) else {
            return;
        };
        let Err(why) = client.check_search(server) else {
            if !client.filter_matches_anyone(server) {
                let realm = &self.realm.name;
                found.problem(
                    format!("realm {realm}: {server} shows no user who matches access_filter, so all are denied"),
                    format!("check the spelling in realm.{realm}.access_filter, and that bind_dn may read its attributes"),
                );
            }
            return self.examine_keys(&client, server, found);
        };
        let what = |effect| {
            format!("realm {}: {server} cannot be searched, so {effect}: {why}", self.realm.name)
        };
        let fix = self.modify("--bind_dn DN --password, with an account that may read the users");
        found.needing_quorum(|found| {
            if config.realm(&self.realm.name).access_filter.is_some() {
                found.problem(what("access_filter denies its users"), fix);
            } else if any_service_has(config, DirectoryCheck::Required) {
                found.problem(what("logins by key are denied"), fix);
            } else if self.takes_keys() {
                found.problem(what("it gives no SSH keys"), fix);
            } else if any_service_has(config, DirectoryCheck::IfReachable) {
                found.note(what("users whom it has disabled still log in by key"), fix);
            }
        });
    }

    fn examine_keys(&self, client: &DirectoryClient<'_>, server: &str, found: &mut Findings) {
        let realm = &self.realm.name;
        let Some(attribute) = &self.pve.settings.realm(realm).ssh_key_attribute else { return };
        if !client.shows_ssh_keys(server) {
            found.note(
                format!("realm {realm}: {server} shows no user who has {attribute}"),
                format!("check the spelling of realm.{realm}.ssh_key_attribute, and that bind_dn may read it"),
            );
        }
    }

    fn takes_keys(&self) -> bool {
        self.pve.settings.realm(&self.realm.name).ssh_key_attribute.is_some()
    }

    fn modify(&self, options: &str) -> String {
        format!("run: pveauth realm modify {} {options}", self.realm.name)
    }
}
