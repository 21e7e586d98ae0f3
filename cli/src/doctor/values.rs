//! Examines values and file modes in the store that work, and were probably not meant.

use pveauth_common::accounts::UsersAndRealms;
use pveauth_common::problem::Problem;

use super::report::Findings;
use crate::context::Site;
use crate::expiry::{self, Misreading};
use crate::output::{self, shell_word};
use crate::secret_files;

/// Part of the check `files`.
pub fn examine(site: &Site, cluster: &UsersAndRealms, found: &mut Findings) {
    examine_secrets(site, cluster, found);
    found.about_the_store(|found| examine_expiry(cluster, found));
}

/// The expiry times of users and tokens.
fn examine_expiry(cluster: &UsersAndRealms, found: &mut Findings) {
    for (id, user) in &cluster.cfg.users {
        let word = shell_word(id.as_str());
        if let Some(Misreading { what, meant }) = expiry::misreading(user.expire) {
            let meant = output::time(meant);
            let fix =
                format!("if {meant} was meant, run: pveauth user modify {word} --expire {meant}");
            found.note(format!("the expiry time of {id}: {what}"), fix);
        }
        for (name, token) in &user.tokens {
            let Some(Misreading { what, meant }) = expiry::misreading(token.expire) else {
                continue;
            };
            let command =
                format!("pveum user token modify {word} {} --expire {}", shell_word(name), meant);
            let meant = output::time(meant);
            found.note(
                format!("the expiry time of {id}!{name}: {what}"),
                format!("if {meant} was meant, run: {command}"),
            );
        }
    }
}

/// The files with passwords, second factors and private keys. A `client_secret_file` is examined
/// with the settings.
fn examine_secrets(site: &Site, cluster: &UsersAndRealms, found: &mut Findings) {
    let realms = cluster.domains.realms.values();
    let keys = realms.filter_map(|realm| realm.section.value("certkey"));
    let keys = keys.filter_map(|key| secret_files::check_private_key(key.as_ref(), &site.store));
    let exposed = secret_files::check_store(&site.store, &cluster.domains).into_iter().chain(keys);
    for Problem { file, what, cure, .. } in exposed {
        found.problem(format!("{file}: {what}"), cure);
    }
}
