//! Checks the `Defaults` in sudoers that change what sudo asks of our users.

use std::collections::BTreeSet;

use super::report::Findings;
use crate::Result;
use crate::sudo::names::OurNames;
use crate::sudo::policy::{AppliedSetting, UserPolicy, is_for_all_our_users};
use crate::sudo::sudoers::{Scope, Sudoers, location_of_rule};

/// How many users are tried. Each costs a run of sudo.
const MAX_USERS: usize = 12;

/// With each of these, sudo runs PAM for somebody else than the user.
const OTHERS_PASSWORDS: [&str; 3] = ["rootpw", "runaspw", "targetpw"];

/// Checks the `Defaults` that apply to our users. `permitted` are those who get root by our
/// drop-in.
pub fn examine(
    sudoers: &Sudoers,
    names: &OurNames,
    permitted: &[String],
    found: &mut Findings,
) -> Result<()> {
    for user in users_to_try(sudoers, names, permitted) {
        let is_permitted = permitted.iter().any(|own| own == user);
        if let Some(policy) = UserPolicy::of(sudoers, user, is_permitted)? {
            examine_policy(sudoers, &policy, found);
        }
    }
    Ok(())
}

/// One permitted user, and one user for each name or group in sudoers.
fn users_to_try<'a>(
    sudoers: &Sudoers,
    names: &'a OurNames,
    permitted: &'a [String],
) -> Vec<&'a str> {
    let scopes = sudoers.defaults().filter_map(|line| match line.scope {
        Scope::Users(users) => Some(users),
        _ => None,
    });
    let items = scopes.chain(sudoers.user_lists()).flatten();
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

fn examine_policy(sudoers: &Sudoers, policy: &UserPolicy, found: &mut Findings) {
    const ASKS_NOTHING: &str = "sudo asks our users for no password and no second factor";
    let about = |setting: &AppliedSetting, effect: &str| {
        let name = setting.text.split('=').next().unwrap_or_default();
        let location = match setting.position {
            Some(position) => sudoers.location_of_setting(position, name),
            None => "sudo's settings in LDAP or SSSD".into(),
        };
        format!("{location}: with {name}, {effect}")
    };
    let rule = policy.rule_for_all_commands.as_ref().filter(|rule| rule.command == "ALL");
    let tag = rule.and_then(|rule| rule.skips_password);
    let no_authentication = policy.flag("!authenticate").filter(|_| tag != Some(false));
    if no_authentication.is_none() {
        for setting in OTHERS_PASSWORDS.into_iter().filter_map(|flag| policy.flag(flag)) {
            let effect = "sudo asks our users for root's password, in place of their own and their second factor";
            found.problem(about(setting, effect), undo(setting));
        }
    }
    // For one user or group, such as Ansible's, that is what the manual says to do.
    let is_general = |setting: &&AppliedSetting| match &setting.scope {
        Scope::Users(users) => is_for_all_our_users(users),
        _ => true,
    };
    if let Some(setting) = no_authentication.filter(is_general) {
        found.note(about(setting, ASKS_NOTHING), undo(setting));
    }
    if let Some(rule) = rule.filter(|rule| tag == Some(true) && is_for_all_our_users(&rule.users)) {
        found.note(
            format!("{}: with NOPASSWD, {ASKS_NOTHING}", location_of_rule(&rule.users, "NOPASSWD")),
            "limit that rule to the users or the commands that need it, with visudo",
        );
    }
    if let Some((setting, group)) = policy.last("exempt_group").zip(policy.exempt_group()) {
        let effect =
            format!("sudo asks the members of {group} for no password and no second factor");
        found.note(about(setting, &effect), undo(setting));
    }
    if let Some(setting) = policy.flag("!pam_acct_mgmt") {
        let effect = "a disabled user's open session keeps the rights from rules of your own";
        found.note(about(setting, effect), undo(setting));
    }
    let service = policy.value("pam_service").filter(|service| *service != "sudo");
    if let Some((setting, service)) = policy.last("pam_service").zip(service) {
        let fix = format!("put such settings under [login.service.{service}]");
        found.note(about(setting, "the settings in [login.service.sudo] do not apply"), fix);
    }
}

/// The fix that undoes a setting for our users, and for nobody else.
fn undo(setting: &AppliedSetting) -> String {
    let name = setting.text.split('=').next().unwrap_or_default();
    if matches!(setting.scope, Scope::Commands(_)) {
        return format!(
            "write 'Defaults:ALL,!%pveusers {name}' in place of that setting, with visudo: no \
             setting for users overrides one for commands"
        );
    }
    let opposite = name.strip_prefix('!').map_or_else(|| format!("!{name}"), str::to_owned);
    format!("write 'Defaults:%pveusers {opposite}' after it, with visudo")
}
