//! Finds secret files that others than root can read.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use pveauth_auth::Denial;
use pveauth_auth::openid::internal::read_secret;
use pveauth_common::domains::{Domains, bind_password_files};
use pveauth_common::internal::Lookalike;
use pveauth_common::problem::Problem;
use pveauth_common::store::Store;
use pveauth_common::user_cfg::token_secrets;
use pveauth_common::{shadow, tfa};

use crate::output::shell_word;

/// The permission bits of "others".
const READ: u32 = 0o004;
const SEARCH: u32 = 0o001;

/// What is wrong with a `client_secret_file`.
pub fn check_client_secret(path: &Path, store: &Store) -> Option<Problem> {
    let name = path.to_string_lossy();
    let secret = match read_secret(path, store) {
        Ok(secret) => secret,
        Err(Denial::Misconfigured(problem)) => return Some(problem),
        // A store that cannot be read is reported by whatever reads it next.
        Err(_) => return None,
    };
    let is_quoted =
        ['"', '\''].iter().any(|quote| secret.starts_with(*quote) && secret.ends_with(*quote));
    exposure(path, store, |file| others_may(file, READ)).or_else(|| {
        match Lookalike::find(&secret) {
            Some(lookalike) => {
                Some(Problem::new(&name, format!("the secret has {lookalike}"), lookalike.fix()))
            }
            None => is_quoted
                .then(|| Problem::new(&name, "the secret has quotes around it", "take them out")),
        }
    })
}

/// Whether everyone can read a realm's `certkey`. A group may, as Debian's `ssl-cert` does.
pub fn check_private_key(path: &Path, store: &Store) -> Option<Problem> {
    exposure(path, store, |file| file.mode() & READ != 0)
}

/// The secret files of a store that is an ordinary directory. pmxcfs sets the modes itself.
pub fn check_store(store: &Store, domains: &Domains) -> Option<Problem> {
    let private = store.dir().join("priv");
    let can_reach = |file: &Path| {
        let mut dirs = file.ancestors().skip(1);
        dirs.all(|dir| dir.metadata().is_ok_and(|dir| others_may(&dir, SEARCH)))
    };
    let passwords = domains.realms.keys().flat_map(|realm| bind_password_files(realm));
    let mut names = [shadow::FILE, tfa::FILE, token_secrets::FILE]
        .map(String::from)
        .into_iter()
        .chain(passwords);
    let is_exposed = |name: &String| {
        fs::canonicalize(store.dir().join(name)).is_ok_and(|file| {
            can_reach(&file) && file.metadata().is_ok_and(|file| others_may(&file, READ))
        })
    };
    let name = (!store.is_pmxcfs()).then(|| names.find(is_exposed)).flatten()?;
    let fix = format!("run: chmod -R go= {}", shell_word(&private.to_string_lossy()));
    Some(Problem::new(
        &store.dir().join(name).to_string_lossy(),
        "it can be read by others than root",
        fix,
    ))
}

fn exposure(path: &Path, store: &Store, is_exposed: impl Fn(&Metadata) -> bool) -> Option<Problem> {
    let name = path.to_string_lossy();
    // pmxcfs gives a mode by the path, and a look at its files can hang.
    if let Some(inside) = path.strip_prefix(store.dir()).ok().filter(|_| store.is_pmxcfs()) {
        let parts: Vec<_> = inside.iter().filter_map(|part| part.to_str()).collect();
        let is_private =
            matches!(parts[..], ["priv", ..] | ["local", "priv", ..] | ["nodes", _, "priv", ..]);
        let fix = format!("move it below {}", store.dir().join("priv").display());
        return (!is_private)
            .then(|| Problem::new(&name, "it can be read by the group www-data", fix));
    }
    let fix = format!(
        "run 'chmod go= {}', and replace the secret if others may have seen it",
        shell_word(&name)
    );
    is_exposed(&path.metadata().ok()?)
        .then(|| Problem::new(&name, "it can be read by others than root", fix))
}

/// Whether someone other than root has this permission. The group root counts as root.
fn others_may(file: &Metadata, permission: u32) -> bool {
    file.mode() & permission != 0 || (file.gid() != 0 && file.mode() & (permission << 3) != 0)
}
