//! Examines emergency access: who could still log in to this node and become root while pmxcfs or
//! the directory is down.

use std::fs;
use std::path::{Path, PathBuf};

use pveauth_auth::internal::{Access, Assessment, LoginMethod, Purpose, SSH_SERVICE, Target};
use pveauth_auth::{Host, sudo};
use pveauth_common::accounts::UsersAndRealms;
use pveauth_common::clock::now;
use pveauth_common::settings::StoreDown;
use pveauth_common::store::{Store, StoreError};
use pveauth_common::text::records;

use super::report::Report;
use crate::context::OpenStore;
use crate::error::fail;
use crate::pam::modules::SECOND_FACTOR_ONLY;
use crate::ssh::config::{MAIN_FILE, SshdConfig};
use crate::ssh::connection::Connection;
use crate::ssh::sshd;
use crate::sudo::drop_in;
use crate::sudo::policy::UserPolicy;
use crate::sudo::sudoers::Sudoers;
use crate::{Result, nss};

/// The PAM services through which one gets a shell on a node whose web interface is down.
const SHELL_SERVICES: [&str; 2] = [SSH_SERVICE, "login"];
const CHECK: &str = "emergency";
const NAMES_SHOWN: usize = 5;
const SECONDS_A_DAY: u64 = 86_400;

/// What is assumed to be down.
#[derive(Clone, Copy)]
struct Outage {
    name: &'static str,
    of_pmxcfs: bool,
    of_directory: bool,
}

const OUTAGES: [Outage; 3] = [
    Outage { name: "pmxcfs", of_pmxcfs: true, of_directory: false },
    Outage { name: "the directory", of_pmxcfs: false, of_directory: true },
    Outage { name: "both", of_pmxcfs: true, of_directory: true },
];

/// Says for each outage who could become root, and warns if that is nobody.
pub fn examine(pve: &OpenStore, report: &mut Report) {
    let sudoers = Sudoers::read().ok();
    let last_state = open_last_state(pve).unwrap_or_else(|error| {
        let what = format!("login.store_down cannot work: {}", error.summary());
        let fix = "see 'journalctl -u pve-cluster', and keep root's password until then";
        report.check(CHECK, |_| fail(what, fix));
        None
    });
    for outage in OUTAGES.into_iter().filter(|it| !it.of_pmxcfs || pve.store.is_pmxcfs()) {
        let store = if outage.of_pmxcfs { last_state.as_ref() } else { Some(&pve.store) };
        let who =
            local_accounts(outage, pve.store.dir(), sudoers.as_ref()).and_then(|mut names| {
                if let (Some(store), Some(sudoers)) = (store, &sudoers) {
                    names.extend(proxmox_users(outage, pve, store, sudoers)?);
                }
                Ok(names)
            });
        let answer = |who| format!("who could become root with {} down: {who}", outage.name);
        match who {
            Ok(names) if names.is_empty() => {
                report.note(CHECK, answer("nobody".into()), fix_for(outage, last_state.is_some()));
            }
            who => report.check(CHECK, |_| Ok(answer(summary(&who?)))),
        }
    }
}

/// The state by which administrators would be checked, if the settings allow that.
fn open_last_state(pve: &OpenStore) -> std::result::Result<Option<Store>, StoreError> {
    let is_on = |service: &&str| pve.settings.store_down(service) == StoreDown::Admins;
    if !pve.store.is_pmxcfs() || !SHELL_SERVICES.iter().any(is_on) {
        return Ok(None);
    }
    let assumed = StoreError::Down { dir: pve.store.dir().into() };
    Store::open_last_state(assumed, pve.settings.login.timeout).map(Some)
}

fn fix_for(outage: Outage, has_store_down: bool) -> &'static str {
    if drop_in::read().is_ok_and(|rule| rule.is_none()) {
        "give root a password, or run: pveauth setup sudo"
    } else if outage.of_pmxcfs && !has_store_down {
        "give root a password, or run: pveauth settings set login.store_down admins"
    } else {
        "give root a password, or keep an administrator in realm pve whom 'pveauth explain' lets in"
    }
}

fn summary(names: &[String]) -> String {
    match names.split_at_checked(NAMES_SHOWN) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

/// The Proxmox users for whom a login and then sudo would pass.
fn proxmox_users(
    outage: Outage,
    pve: &OpenStore,
    store: &Store,
    sudoers: &Sudoers,
) -> Result<Vec<String>> {
    let host = Host::default();
    let purpose = if outage.of_directory { Purpose::DirectoryOutage } else { Purpose::Listing };
    let access = Access::new(&pve.settings, store, &host).with(purpose, Target::ThisMachine);
    let can_authenticate = |user: &Assessment<'_>, service: &str| {
        let works = |method: &LoginMethod| match method {
            // An OpenID provider is that realm's directory.
            LoginMethod::OpenId => !outage.of_directory,
            // The web interface needs pmxcfs, and its login may need the directory.
            LoginMethod::WebShell => false,
            _ => true,
        };
        user.for_service(service).methods().working.iter().any(works)
    };
    let mut candidates = Vec::new();
    access.assess_all(UsersAndRealms::read(&pve.settings, store)?, sudo::SERVICE, |user| {
        let can_log_in = || SHELL_SERVICES.iter().any(|service| can_authenticate(user, service));
        if let Ok(account) = user.allowed_sudo().and(user.account()) {
            if can_log_in() {
                candidates.push((account.id.to_string(), can_authenticate(user, sudo::SERVICE)));
            }
        }
    })?;
    let mut names = Vec::new();
    for (name, passes_the_prompt) in candidates {
        // Asking sudo is slow, and the rule that decides for the first few is the same for all.
        let is_allowed = match names.len() {
            ..NAMES_SHOWN => match UserPolicy::of(sudoers, &name, true)? {
                Some(policy) => {
                    policy.allows_all_commands()? && (passes_the_prompt || policy.skips_password())
                }
                None => false,
            },
            _ => passes_the_prompt,
        };
        if is_allowed {
            names.push(name);
        }
    }
    Ok(names)
}

/// Root, and the local accounts that have a password and may run any command through sudo.
fn local_accounts(
    outage: Outage,
    pve_dir: &Path,
    sudoers: Option<&Sudoers>,
) -> Result<Vec<String>> {
    let shadow = fs::read_to_string("/etc/shadow").unwrap_or_default();
    let with_password: Vec<&str> =
        records(&shadow).filter_map(|(_, line)| name_with_a_password(line)).collect();
    let mut names = Vec::new();
    if with_password.contains(&"root") {
        names.push("root (password)".to_owned());
    } else if root_has_an_ssh_key(outage.of_pmxcfs.then_some(pve_dir))? {
        names.push("root (SSH key)".to_owned());
    }
    let needs_pmxcfs = outage.of_pmxcfs && asks_local_accounts_for_a_code();
    let Some(sudoers) = sudoers.filter(|_| !needs_pmxcfs) else { return Ok(names) };
    for name in with_password.into_iter().filter(|name| *name != "root" && has_a_shell(name)) {
        if let Some(policy) = UserPolicy::of(sudoers, name, false)? {
            names.extend(policy.allows_all_commands()?.then(|| format!("{name} (local)")));
        }
    }
    Ok(names)
}

/// The name in a line of /etc/shadow, unless its password is locked or its account has expired.
fn name_with_a_password(line: &str) -> Option<&str> {
    let [name, hash, _, _, _, _, _, expiry, ..] = line.split(':').collect::<Vec<_>>()[..] else {
        return None;
    };
    let has_expired = expiry.parse().is_ok_and(|day: u64| day <= now() / SECONDS_A_DAY);
    (!hash.is_empty() && !hash.starts_with(['!', '*']) && !has_expired).then_some(name)
}

fn has_a_shell(name: &str) -> bool {
    nss::user(name)
        .is_some_and(|user| !["nologin", "false"].iter().any(|it| user.shell.ends_with(it)))
}

/// Whether sshd would find a key of root's, before it comes to a file below `lost_dir`. Proxmox
/// links root's authorized_keys into /etc/pve, where sshd would hang on a frozen pmxcfs.
fn root_has_an_ssh_key(lost_dir: Option<&Path>) -> Result<bool> {
    let Some(root) = nss::user("root").filter(|_| sshd::is_installed()) else { return Ok(false) };
    // The check `sshd` reports settings that sshd refuses.
    let read = |config| sshd::effective(Path::new(MAIN_FILE), &Connection::of("root", &config));
    let Ok(settings) = SshdConfig::read().and_then(read) else { return Ok(false) };
    let is_permitted = |value: &str| !matches!(value, "no" | "forced-commands-only");
    if !settings.is_on("PubkeyAuthentication") || !settings.all("PermitRootLogin").all(is_permitted)
    {
        return Ok(false);
    }
    let home = root.dir.to_string_lossy();
    let path_of = |file: &str| root.dir.join(file.replace("%h", &home).replace("%u", "root"));
    let is_reachable = |path: &PathBuf| !lost_dir.is_some_and(|lost| path.starts_with(lost));
    let has_a_key =
        |path| fs::read_to_string(path).is_ok_and(|keys| records(&keys).next().is_some());
    let files = settings.all("AuthorizedKeysFile").flat_map(str::split_whitespace);
    Ok(files
        .filter_map(|file| path_of(file).canonicalize().ok())
        .take_while(is_reachable)
        .any(has_a_key))
}

/// Whether a PAM rule has `second_factor_only`, which denies local accounts while pmxcfs is down.
fn asks_local_accounts_for_a_code() -> bool {
    let has_the_rule = |service: &&str| {
        let rules = fs::read_to_string(Path::new("/etc/pam.d").join(service)).unwrap_or_default();
        records(&rules).any(|(_, rule)| rule.contains(SECOND_FACTOR_ONLY))
    };
    SHELL_SERVICES.iter().all(has_the_rule)
        || ["common-auth", sudo::SERVICE].iter().any(has_the_rule)
}
