//! Examines the `Defaults` in sudoers that change what sudo asks of our users.

use std::collections::BTreeSet;

use super::report::Findings;
use crate::Result;
use crate::nss::{self, Groups};
use crate::sudo::names::Names;

use crate::sudo::sudoers::{Sudoers, place_of_setting};

/// Each costs a run of sudo.
const MAX_USERS: usize = 12;

/// With each of these, sudo runs PAM for somebody else than the user.
const OTHERS_PASSWORDS: [&str; 3] = ["rootpw", "runaspw", "targetpw"];

/// `permitted` are those who get root by our drop-in.
pub fn examine(
    sudoers: &Sudoers,
    names: &Names,
    permitted: &[String],
    found: &mut Findings,
) -> Result<()> {
    for user in users_to_try(sudoers, names, permitted) {
        let Some(settings) = sudoers.settings_for(user)? else { continue };
        examine_settings(sudoers, user, &InForce(settings), found);
    }
    Ok(())
}

/// One who is permitted, and for each user or group that sudoers names, one whom it means.
fn users_to_try<'a>(sudoers: &Sudoers, names: &'a Names, permitted: &'a [String]) -> Vec<&'a str> {
    let scopes = sudoers.defaults().filter_map(|line| line.scope.filter(|(mark, _)| *mark == ':'));
    let items = scopes.map(|(_, users)| users).chain(sudoers.user_lists()).flatten();
    let all_permitted: BTreeSet<&str> = permitted.iter().map(String::as_str).collect();
    let is_permitted = |user: &&str| all_permitted.contains(user);
    let named = items.filter_map(|item| {
        let users = names.users_in(item.trim_start_matches('!'));
        users.iter().copied().find(is_permitted).or(users.first().copied())
    });
    let named: BTreeSet<&str> = named.collect();
    let ordinary = permitted.iter().map(String::as_str).find(|user| !named.contains(user));
    ordinary.into_iter().chain(named).take(MAX_USERS).collect()
}

/// The settings that sudo applies, in order.
struct InForce(Vec<String>);

impl InForce {
    fn last(&self, name: &str) -> Option<&str> {
        let is_it =
            |setting: &&String| setting.trim_start_matches('!').split('=').next() == Some(name);
        self.0.iter().rfind(is_it).map(String::as_str)
    }

    fn has(&self, setting: &str) -> bool {
        self.last(setting.trim_start_matches('!')) == Some(setting)
    }

    fn value(&self, name: &str) -> Option<&str> {
        Some(self.last(name)?.split_once('=')?.1)
    }
}

fn examine_settings(sudoers: &Sudoers, user: &str, settings: &InForce, found: &mut Findings) {
    let about = |setting: &str, effect: &str| {
        format!("{}: with {setting}, {effect}", place_of_setting(setting))
    };
    let undo =
        |setting: &str| format!("write 'Defaults:%pveusers {setting}' after it, with visudo");
    let asks = !settings.has("!authenticate");
    for setting in OTHERS_PASSWORDS.into_iter().filter(|setting| asks && settings.has(setting)) {
        let effect = "sudo asks our users for root's password, in place of their own and their second factor";
        found.problem(about(setting, effect), undo(&format!("!{setting}")));
    }
    // For one user, such as Ansible's, that is what the manual says to do.
    let is_for_all = |setting: &str| {
        sudoers
            .defaults()
            .any(|line| line.scope.is_none() && line.settings.iter().any(|own| own == setting))
    };
    if !asks && is_for_all("!authenticate") {
        found.note(
            about("!authenticate", "sudo asks our users for no password and no second factor"),
            undo("authenticate"),
        );
    }
    let is_member = |group: &&str| {
        nss::user(user)
            .is_some_and(|user| Groups::default().has(group.trim_start_matches('%'), &user))
    };
    if let Some(group) = settings.value("exempt_group").filter(is_member) {
        let effect =
            format!("sudo asks the members of {group} for no password and no second factor");
        found.note(about("exempt_group", &effect), undo("!exempt_group"));
    }
    if settings.has("!pam_acct_mgmt") {
        let effect = "a disabled user's open session keeps the rights from rules of your own";
        found.note(about("!pam_acct_mgmt", effect), undo("pam_acct_mgmt"));
    }
    if let Some(service) = settings.value("pam_service").filter(|service| *service != "sudo") {
        let fix = format!("put such settings under [login.service.{service}]");
        found.note(about("pam_service", "the settings in [login.service.sudo] do not apply"), fix);
    }
}
