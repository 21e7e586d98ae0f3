//! Which `Defaults` and rules apply when one user runs any command as root on this host.
//!
//! `sudo -l` alone cannot tell: it may refuse to answer root, and it lists the `Defaults` for target
//! users apart, out of their order. So the lists in sudoers are matched here, and sudo's listing
//! adds what the files do not show.

use nix::unistd::{Group, User, gethostname};
use pveauth_auth::sudo::GROUP;
use pveauth_common::accounts::ALL_USERS_GROUP;

use super::programs::{self, Listing};
use super::sudoers::{CommandRule, Scope, Sudoers, settings_in};
use crate::nss::{self, Groups};
use crate::{Result, wildcard};

/// A setting that applies to the user.
pub struct AppliedSetting {
    /// Such as `!authenticate`, or `pam_service=sudo`.
    pub text: String,
    /// The scope of its line.
    pub scope: Scope,
    /// Its line's position in [`Sudoers::defaults`]. `None` if it comes from LDAP or SSSD.
    pub position: Option<usize>,
}

/// What sudo applies to one user.
pub struct UserPolicy {
    user: User,
    /// In the order in which sudo applies them.
    settings: Vec<AppliedSetting>,
    /// The last rule in the files that is about all commands as root.
    pub rule_for_all_commands: Option<CommandRule>,
    /// Whether sudo answered root's question about the user.
    pub is_listed_by_sudo: bool,
}

impl UserPolicy {
    /// Works out the policy. `is_permitted` says whether the user passes `sudo.require`. `None` if no
    /// rule is for the user.
    pub fn of(sudoers: &Sudoers, name: &str, is_permitted: bool) -> Result<Option<Self>> {
        let (Some(user), Some(root)) = (nss::user(name), nss::user("root")) else {
            return Ok(None);
        };
        let listing = programs::listing_for(name)?;
        let host = match &listing {
            Some(listing) => listing.host.clone(),
            None => gethostname()?.to_string_lossy().into_owned(),
        };
        let request = Request { user, root, is_permitted, host, groups: Groups::default() };
        let mut rules = sudoers.command_rules();
        rules.retain(|rule| request.may_match(rule));
        if !listing.as_ref().map_or(!rules.is_empty(), |listing| listing.has_rules) {
            return Ok(None);
        }
        let is_about_all_as_root = |rule: &CommandRule| {
            rule.command.trim_start_matches('!') == "ALL" && request.has_root(&rule.targets)
        };
        Ok(Some(Self {
            settings: request.settings(sudoers, listing.as_ref()),
            rule_for_all_commands: rules.into_iter().rfind(is_about_all_as_root),
            is_listed_by_sudo: listing.is_some(),
            user: request.user,
        }))
    }

    /// The last setting with this name, negated or not.
    pub fn last(&self, name: &str) -> Option<&AppliedSetting> {
        self.settings
            .iter()
            .rfind(|own| own.text.trim_start_matches('!').split('=').next() == Some(name))
    }

    /// A flag such as `rootpw` or `!authenticate`, unless a later setting undoes it.
    pub fn flag(&self, flag: &str) -> Option<&AppliedSetting> {
        self.last(flag.trim_start_matches('!')).filter(|setting| setting.text == flag)
    }

    /// The value of the last setting with this name.
    pub fn value(&self, name: &str) -> Option<&str> {
        Some(self.last(name)?.text.split_once('=')?.1)
    }

    /// The `exempt_group`, if the user is a member.
    pub fn exempt_group(&self) -> Option<&str> {
        let is_member = |group: &&str| is_in_group(group, &self.user, &Groups::default());
        self.value("exempt_group").filter(is_member)
    }

    /// Whether the user may run any command as root.
    pub fn allows_all_commands(&self) -> Result<bool> {
        if self.is_listed_by_sudo {
            return programs::has_rule_for(&self.user.name);
        }
        Ok(self.rule_for_all_commands.as_ref().is_some_and(|rule| rule.command == "ALL"))
    }

    /// Whether the user can run any command without a password.
    pub fn skips_password(&self) -> bool {
        let tags = if self.is_listed_by_sudo {
            programs::rules_for_all_commands(&self.user.name)
        } else {
            let allowing = self.rule_for_all_commands.iter().filter(|rule| rule.command == "ALL");
            allowing.map(|rule| rule.skips_password).collect()
        };
        let by_default = self.flag("!authenticate").is_some();
        tags.into_iter().any(|tag| self.exempt_group().is_some() || tag.unwrap_or(by_default))
    }
}

/// Whether a list of users includes ours in general, rather than some of them by name or group.
pub fn is_for_all_our_users(users: &[String]) -> bool {
    let gid = Group::from_name(ALL_USERS_GROUP).ok().flatten().map(|group| group.gid);
    let is_general = |item: &str| {
        item == "ALL"
            || item.strip_prefix("%:") == Some(GROUP)
            || item.eq_ignore_ascii_case(&format!("%{ALL_USERS_GROUP}"))
            || gid.is_some_and(|gid| item == format!("%#{gid}"))
    };
    list_matches(users, |item| Some(is_general(item))) == Some(true)
}

/// One user's request to run a command as root on this host.
struct Request {
    user: User,
    root: User,
    is_permitted: bool,
    host: String,
    groups: Groups,
}

impl Request {
    /// sudo applies the `Defaults` for commands last, and all others in the order of its files.
    fn settings(&self, sudoers: &Sudoers, listing: Option<&Listing>) -> Vec<AppliedSetting> {
        let listed = listing.map(|listing| settings_in(&listing.defaults));
        let mut from_other_sources = listed.clone().unwrap_or_default();
        let mut settings = Vec::new();
        for (position, line) in sudoers.defaults().enumerate() {
            let is_listed = |listed: &Vec<_>| line.settings.iter().all(|own| listed.contains(own));
            let applies = match &line.scope {
                Scope::Global => Some(true),
                Scope::Users(users) => self.has_user(users),
                Scope::Hosts(hosts) => self.has_host(hosts),
                Scope::Targets(targets) => Some(self.has_root(targets)),
                Scope::Commands(commands) => list_matches(commands, |item| Some(item == "ALL")),
            };
            if applies.unwrap_or_else(|| listed.as_ref().is_none_or(is_listed)) {
                from_other_sources.retain(|text| !line.settings.contains(text));
                let (scope, position) = (line.scope, Some(position));
                let applied = |text| AppliedSetting { text, scope: scope.clone(), position };
                settings.extend(line.settings.into_iter().map(applied));
            }
        }
        let applied = |text| AppliedSetting { text, scope: Scope::Global, position: None };
        settings.extend(from_other_sources.into_iter().map(applied));
        settings.sort_by_key(|setting| matches!(setting.scope, Scope::Commands(_)));
        settings
    }

    fn may_match(&self, rule: &CommandRule) -> bool {
        self.has_user(&rule.users) != Some(false) && self.has_host(&rule.hosts) != Some(false)
    }

    fn has_user(&self, users: &[String]) -> Option<bool> {
        list_matches(users, |item| match item.strip_prefix("%:") {
            Some(group) => Some(group == GROUP && self.is_permitted),
            None => self.names_user(item, &self.user),
        })
    }

    fn has_root(&self, targets: &[String]) -> bool {
        list_matches(targets, |item| self.names_user(item, &self.root)) != Some(false)
    }

    /// `None` for a netgroup.
    fn names_user(&self, item: &str, user: &User) -> Option<bool> {
        if item.starts_with('+') {
            return None;
        }
        Some(match item.strip_prefix('%') {
            Some(group) => is_in_group(group, user, &self.groups),
            None => {
                item == "ALL"
                    || item.eq_ignore_ascii_case(&user.name)
                    || item == format!("#{}", user.uid)
            }
        })
    }

    /// Netgroups, addresses and domain names are left undecided.
    fn has_host(&self, hosts: &[String]) -> Option<bool> {
        let short_name = self.host.split('.').next().unwrap_or_default().to_lowercase();
        list_matches(hosts, |item| {
            let is_short_name = !item.contains(['+', '.', ':', '[']);
            is_short_name
                .then(|| item == "ALL" || wildcard::matches(&item.to_lowercase(), &short_name))
        })
    }
}

/// `group` is a name, or `#GID`.
fn is_in_group(group: &str, user: &User, groups: &Groups) -> bool {
    let group = group.trim_start_matches('%');
    let Some(gid) = group.strip_prefix('#').and_then(|gid| gid.parse::<u32>().ok()) else {
        return groups.has(group, user) || groups.has(&group.to_lowercase(), user);
    };
    Group::from_gid(gid.into()).ok().flatten().is_some_and(|group| groups.has(&group.name, user))
}

/// The last item that matches decides, and `!` negates it. `None` if `item_matches` cannot tell.
fn list_matches(list: &[String], item_matches: impl Fn(&str) -> Option<bool>) -> Option<bool> {
    for item in list.iter().rev() {
        if item_matches(item.trim_start_matches('!'))? {
            return Some(!item.starts_with('!'));
        }
    }
    Some(false)
}
