//! Checks whether sudo gives root to those whom the permissions name.

use std::collections::HashMap;

use pveauth_auth::internal::Purpose;
use pveauth_auth::{Host, sudo};
use pveauth_common::accounts::UsersAndRealms;
use pveauth_common::settings::Settings;

use super::report::Findings;
use super::sudo_defaults;
use crate::Result;
use crate::context::OpenStore;
use crate::error::{Failure, fail};
use crate::output::{counted, shell_word};
use crate::sudo::drop_in::{self, PATH};
use crate::sudo::names::OurNames;
use crate::sudo::policy::UserPolicy;
use crate::sudo::programs;
use crate::sudo::sudoers::Sudoers;

/// How many permitted users are tried, since an administrator's own rule may deny some of them.
const USERS_TO_TRY: usize = 3;

/// Runs the check `sudo`. `pve` is `None` while the store or the settings cannot be read.
pub fn examine(pve: Option<&OpenStore>, found: &mut Findings) -> Result<String> {
    let names = OurNames::of(
        pve.map_or_else(|| Settings::default().accounts, |pve| pve.settings.accounts.clone()),
    );
    if let Some(pve) = pve.filter(|_| programs::is_installed()) {
        examine_names_that_differ_in_case(pve, found)?;
    }
    let Some(content) = drop_in::read()? else {
        // Rules of the administrator's own may be for our users all the same.
        if let Ok(sudoers) = Sudoers::read() {
            sudo_defaults::examine(&sudoers, &names, &[], found)?;
        }
        return Ok("is not set up; 'pveauth setup sudo' would give root by permission".into());
    };
    if !programs::is_installed() {
        let fix = "install sudo, or run: pveauth setup sudo --undo";
        return fail(format!("{PATH} is there, but sudo is not"), fix);
    }
    let module = drop_in::module()?;
    let is_edited = drop_in::is_edited(&content);
    if is_edited {
        found.note(
            format!("{PATH} has lines that pveauth did not write"),
            "move them to another file, or they go with 'setup sudo --undo'",
        );
    } else if content != drop_in::text(&module) {
        return fail(format!("{PATH} is out of date"), "run: pveauth setup sudo");
    }
    programs::check("").map_err(|why| Failure::new(why, "correct that line with visudo"))?;
    let sudoers = Sudoers::read()?;
    sudoers.check_no_other_plugin()?;
    if !is_edited {
        sudoers.check_order(&names)?;
    }
    programs::check_loads(&module)?;
    let Some(pve) = pve.filter(|pve| pve.is_node_store) else {
        return Ok("loads pam_pve.so".into());
    };
    let users = permitted_users(pve)?;
    sudo_defaults::examine(&sudoers, &names, &users, found)?;
    try_users(&sudoers, &users)
}

/// The users who pass `sudo.require`.
fn permitted_users(pve: &OpenStore) -> Result<Vec<String>> {
    let (host, mut users) = (Host::default(), Vec::new());
    let cluster = UsersAndRealms::read(&pve.settings, &pve.store)?;
    pve.access(&host, Purpose::Listing).assess_all(cluster, sudo::SERVICE, |user| {
        users.extend(user.allowed_sudo().and(user.account()).map(|account| account.id.to_string()));
    })?;
    // Whom NSS does not know is another check's concern.
    users.retain(|user| nix::unistd::User::from_name(user).is_ok_and(|user| user.is_some()));
    Ok(users)
}

fn try_users(sudoers: &Sudoers, users: &[String]) -> Result<String> {
    let Some(first) = users.first() else {
        return Ok("is set up, and nobody passes sudo.require".into());
    };
    for user in users.iter().take(USERS_TO_TRY) {
        let Some(policy) = UserPolicy::of(sudoers, user, true)? else { continue };
        if policy.allows_all_commands()? {
            let how = if policy.is_listed_by_sudo {
                format!("tried for {user}")
            } else {
                format!("read from the rules for {user}, since sudo does not answer root here")
            };
            return Ok(format!("gives root to {}; {how}", counted(users.len(), "user")));
        }
    }
    let fix = format!("see 'sudo -l -U {}', and the system log", shell_word(first));
    fail(format!("{first} passes sudo.require, but sudo refuses that user"), fix)
}

/// sudo ignores case by default, so a rule for `%pve-admins` is one for `pve-Admins` too.
fn examine_names_that_differ_in_case(pve: &OpenStore, found: &mut Findings) -> Result<()> {
    let cfg = UsersAndRealms::read(&pve.settings, &pve.store)?.cfg;
    let users = cfg.users.keys().map(|id| ("user", id.as_str()));
    let mut seen = HashMap::new();
    for (kind, name) in users.chain(cfg.groups.keys().map(|name| ("group", name.as_str()))) {
        let Some(twin) = seen.insert((kind, name.to_ascii_lowercase()), name) else { continue };
        let setting = format!("!case_insensitive_{kind}");
        let is_off =
            |sudoers: Sudoers| sudoers.defaults().any(|line| line.settings.contains(&setting));
        if !Sudoers::read().is_ok_and(is_off) {
            found.problem(
                format!("sudo ignores case, so a rule for the {kind} {twin} is one for {name} too"),
                format!(
                    "delete one of the two, or add 'Defaults {setting}' at the top of /etc/sudoers"
                ),
            );
        }
    }
    Ok(())
}
