//! Turns `ssh.methods` into sshd's `AuthenticationMethods`, within the administrator's policy.
//!
//! Each list that the drop-in gives sshd is one that the administrator's own settings accept, or
//! one of those with a prompt after its key. So the drop-in only ever demands more.

use std::path::Path;

use pveauth_auth::internal::{SSH_SERVICE, SshMethods};
use pveauth_common::accounts::ALL_USERS_GROUP;
use pveauth_common::settings::Config;

use super::config::{
    Criterion, Directive, MAIN_FILE, METHODS, PASSWORDS, PROMPTS, SshdConfig, joined_criteria,
    without_redundant_blocks,
};
use super::connection::Connection;
use super::prompts;
use super::sshd::{self, Method};
use crate::Result;
use crate::nss::{self, Groups};

const KEYS: &str = "PubkeyAuthentication";
const PROMPT_METHOD: &str = "keyboard-interactive";
/// The lists that `AuthenticationMethods any` stands for, without the methods that are off by default.
const ANY: [&str; 3] = ["publickey", PROMPT_METHOD, "password"];

/// The settings of `[ssh]`, where they refuse some login.
pub struct MethodPolicy {
    methods: SshMethods,
    /// The Linux names of the `key_only_groups`.
    key_only_groups: Vec<String>,
    groups: Groups,
    /// Whether a code after the password needs keyboard-interactive.
    needs_prompts: bool,
}

/// What sshd demands of those of our users' connections that meet the criteria.
pub struct MethodRule {
    pub criteria: Vec<Criterion>,
    /// The value of `AuthenticationMethods`.
    pub lists: String,
    /// Whether keyboard-interactive is on.
    pub has_prompts: bool,
}

/// A difference between what sshd offers and what `ssh.methods` allows.
pub struct Conflict {
    pub what: String,
    pub fix: String,
    /// Whether it makes logins fail. Otherwise only one of several methods is missing.
    pub denies_logins: bool,
}

/// Which of the methods that go through PAM the administrator has turned on.
#[derive(Clone, Copy)]
struct TypedMethods {
    prompts: bool,
    password: bool,
}

impl MethodPolicy {
    /// It is `None` if the settings refuse nothing, as by default.
    pub fn of(settings: &Config) -> Option<Self> {
        let methods = Some(SshMethods::of(&settings.ssh)).filter(|it| it.is_restricted())?;
        let groups = settings.ssh.key_only_groups.iter().filter(|_| !methods.key);
        let linux_name = |name| format!("{}{name}", settings.accounts.group_prefix);
        let key_only_groups = groups.map(linux_name).collect();
        let needs_prompts = prompts::are_needed_for(settings.login_for(SSH_SERVICE));
        Some(Self { methods, key_only_groups, groups: Groups::default(), needs_prompts })
    }

    /// Whether sshd takes this user for a member of the `key_only_groups`.
    pub fn is_key_only(&self, name: &str) -> bool {
        let is_member =
            |group: &String| nss::user(name).is_some_and(|user| self.groups.has(group, &user));
        self.key_only_groups.iter().any(is_member)
    }

    /// The rules for our users. The first that matches applies, and the last has no criteria.
    pub fn rules(&self, config: &SshdConfig) -> Vec<MethodRule> {
        let key_only =
            |name: &String| (vec![Criterion::group(name)], self.methods.with_key_alone());
        let users = self.key_only_groups.iter().map(key_only).chain([(Vec::new(), self.methods)]);
        let lines = config.all(METHODS).into_iter();
        let lines = lines.filter_map(|line| Some((line.criteria_for_our_users()?, Some(line))));
        let lines: Vec<_> = lines.chain([(Vec::new(), None)]).collect();
        let typed_rules = typed_methods(config);

        // sshd takes the first block that matches, so the order of each list is kept.
        let mut rules = Vec::new();
        for (for_users, methods) in users {
            for (for_line, line) in &lines {
                for (for_typed, typed) in &typed_rules {
                    let criteria =
                        joined_criteria(&joined_criteria(&for_users, for_line), for_typed);
                    let lists = lists_for(methods, config, *line, *typed);
                    let turns_prompts_on =
                        lists.as_ref().is_some_and(|it| it.contains(PROMPT_METHOD));
                    let as_they_are = || own_lists(config, *line).join(" ");
                    rules.push(MethodRule {
                        criteria,
                        lists: lists.unwrap_or_else(as_they_are),
                        has_prompts: typed.prompts || turns_prompts_on,
                    });
                }
            }
        }
        without_redundant_blocks(
            rules,
            |rule| &rule.criteria,
            |one, other| one.lists == other.lists && one.has_prompts == other.has_prompts,
        )
    }

    /// Asks sshd where it differs from the settings although the drop-in is current.
    pub fn conflicts(&self, config: &SshdConfig) -> Result<Vec<Conflict>> {
        let mut conflicts: Vec<Conflict> = Vec::new();
        // The drop-in has no block for a group that it cannot exempt, so no sample may be in one.
        let member = nss::our_user_names().into_iter().find(|name| self.is_key_only(name));
        let of_member = member.map(|name| Connection::of(&name, config));
        for sample in Connection::samples(config).into_iter().chain(of_member) {
            let conflict = self.conflict(config, &sample)?;
            conflicts.extend(conflict.filter(|new| conflicts.iter().all(|it| it.what != new.what)));
        }
        Ok(conflicts)
    }

    fn conflict(&self, config: &SshdConfig, sample: &Connection) -> Result<Option<Conflict>> {
        let is_key_only = self.is_key_only(&sample.user);
        let methods = if is_key_only { self.methods.with_key_alone() } else { self.methods };
        let settings = sshd::effective(Path::new(MAIN_FILE), sample)?;
        let logins = settings.logins();
        let offers = |is_it: fn(&[Method]) -> bool| logins.iter().any(|login| is_it(login));
        let lacks_prompt = !methods.key && !offers(has_prompt_after_key);
        let missing = SshMethods {
            password: methods.password && !offers(|login| login.iter().all(Method::is_typed)),
            key: methods.key && !offers(|login| !login.iter().any(Method::is_typed)),
            key_and_code: methods.key_and_code && lacks_prompt,
            key_and_password: methods.key_and_password && lacks_prompt,
        };
        let offers_too_much = logins.iter().any(|login| !is_accepted(methods, login));
        let denies_codes = self.needs_prompts
            && settings.offers(Method::Password)
            && !settings.can_ask_for_a_code();
        let users = if is_key_only { "the key_only_groups" } else { "our users" };
        let difference = match missing.names().join(" or ") {
            _ if offers_too_much => format!("offers {users} a login that ssh.methods refuses"),
            _ if denies_codes => format!("cannot ask {users} for a code"),
            names if names.is_empty() => return Ok(None),
            names => format!("does not offer {users} the method {names}"),
        };
        let (location, fix) = cause(config, sample, missing)?;
        let what = format!("{location}: because of this line, sshd {difference}");
        let denies_logins = offers_too_much || denies_codes || logins.is_empty();
        Ok(Some(Conflict { what, fix, denies_logins }))
    }
}

/// The administrator's line that keeps sshd from following the settings, and the fix.
fn cause(
    config: &SshdConfig,
    sample: &Connection,
    missing: SshMethods,
) -> Result<(String, String)> {
    const SET_UP: &str = "and run: pveauth setup ssh";
    let is_off = |line: &&Directive| !line.is_on();
    let lists = sshd::source(config, METHODS, sample)?
        .filter(|line| line.arguments != ["any"] || config.overrides_our_drop_in(line));
    let keys = sshd::source(config, KEYS, sample)?.filter(is_off).filter(|_| missing.uses_keys());
    let prompts = sshd::source(config, PROMPTS, sample)?.filter(|line| line.criteria.is_some());
    let passwords = sshd::source(config, PASSWORDS, sample)?.filter(is_off);
    let (line, fix) = match (keys.or(lists).or(prompts.filter(is_off)), passwords) {
        (Some(line), _) if line.criteria.is_some() => (line, format!("remove it, {SET_UP}")),
        (Some(line), _) => {
            let setting = if keys.is_some() {
                format!("{KEYS} yes")
            } else {
                format!("{METHODS} {}", ANY.join(" "))
            };
            let lines = format!("'Match Group {ALL_USERS_GROUP}' and '{setting}'");
            (line, format!("add {lines} at the end of {MAIN_FILE}, {SET_UP}"))
        }
        (None, Some(line)) => (line, prompts::fix_for_a_refusal()),
        (None, None) => return Ok((MAIN_FILE.into(), format!("check its Match blocks, {SET_UP}"))),
    };
    Ok((line.location(), fix))
}

/// The blocks that decide which typed methods are on. The first that matches applies.
fn typed_methods(config: &SshdConfig) -> Vec<(Vec<Criterion>, TypedMethods)> {
    let (mut all, password_rules) = (Vec::new(), prompts::password_rules(config));
    for prompts in prompts::rules(config) {
        all.extend(password_rules.iter().map(|password| {
            let typed = TypedMethods { prompts: prompts.is_on, password: password.is_on };
            (joined_criteria(&prompts.criteria, &password.criteria), typed)
        }));
    }
    all
}

/// The lists of one of the administrator's lines, or of sshd's default. `any` is written out, since
/// Debian 12's sshd refuses that word once another `AuthenticationMethods` has applied.
pub fn own_lists<'a>(config: &SshdConfig, line: Option<&'a Directive>) -> Vec<&'a str> {
    if let Some(line) = line.filter(|line| line.arguments != ["any"]) {
        return line.arguments.iter().map(String::as_str).collect();
    }
    let is_on = |keyword: &str| config.all(keyword).iter().any(|line| line.is_on());
    let rare = ["gssapi-with-mic", "hostbased"].into_iter();
    ANY.into_iter().chain(rare.filter(|name| Method::list(name, is_on).is_some())).collect()
}

/// The lists that both the settings and the administrator's line allow. It is `None` if there are
/// none, or if sshd reads that line before the drop-in.
fn lists_for(
    methods: SshMethods,
    config: &SshdConfig,
    line: Option<&Directive>,
    typed: TypedMethods,
) -> Option<String> {
    if line.is_some_and(|line| config.overrides_our_drop_in(line)) {
        return None;
    }
    let is_on = |keyword: &str| match keyword {
        PROMPTS => typed.prompts,
        PASSWORDS => typed.password,
        _ => true,
    };
    let mut lists = Vec::new();
    for list in own_lists(config, line).into_iter().flat_map(|list| narrowed(methods, list, is_on))
    {
        if !lists.contains(&list) {
            lists.push(list);
        }
    }
    (!lists.is_empty()).then(|| lists.join(" "))
}

/// What the settings leave of one list: the list itself, and its keys followed by a prompt.
fn narrowed(methods: SshMethods, list: &str, is_on: impl Fn(&str) -> bool) -> Vec<String> {
    let Some(login) = Method::list(list, is_on) else { return Vec::new() };
    let mut lists = Vec::from_iter(is_accepted(methods, &login).then(|| list.to_owned()));
    let is_key_enough = methods.key && !login.iter().any(Method::is_typed);
    if methods.has_prompt_after_key() && login.contains(&Method::Key) && !is_key_enough {
        let names = list.split(',').filter(|name| *name != "none").zip(&login);
        let without_typed = names.filter(|(_, method)| !method.is_typed()).map(|(name, _)| name);
        lists.push(without_typed.chain([PROMPT_METHOD]).collect::<Vec<_>>().join(","));
    }
    lists
}

/// Whether PAM can accept a login by these methods, in this order.
fn is_accepted(methods: SshMethods, login: &[Method]) -> bool {
    if !login.iter().any(Method::is_typed) {
        return methods.key;
    }
    methods.password || (methods.has_prompt_after_key() && has_prompt_after_key(login))
}

/// Before OpenSSH 9.6, the method `password` does not tell PAM of the key, so it does not count.
fn has_prompt_after_key(login: &[Method]) -> bool {
    let first_typed = login.iter().position(Method::is_typed);
    first_typed.is_some_and(|at| login[at] == Method::Prompts && login[..at].contains(&Method::Key))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_kept_or_gets_a_prompt_after_its_keys_or_is_dropped() {
        let none = SshMethods { password: false, key: false, ..SshMethods::DEFAULT };
        let code = SshMethods { key_and_code: true, ..none };
        for (methods, list, expected) in [
            (code, "publickey", "publickey,keyboard-interactive"),
            (code, "publickey,publickey", "publickey,publickey,keyboard-interactive"),
            (code, "hostbased,publickey", "hostbased,publickey,keyboard-interactive"),
            (code, "password,publickey", "publickey,keyboard-interactive"),
            (code, "gssapi-with-mic", ""),
            (code, "gssapi-with-mic,keyboard-interactive", ""),
            (code, "keyboard-interactive:pam", ""),
            (code.with_key_alone(), "publickey", "publickey"),
            (code.with_key_alone(), "publickey,password", "publickey,keyboard-interactive"),
            (none.with_key_alone(), "hostbased", "hostbased"),
            (none.with_key_alone(), "publickey,password", ""),
            (SshMethods { password: true, ..none }, "publickey,password", "publickey,password"),
            (SshMethods { password: true, ..none }, "publickey", ""),
        ] {
            assert_eq!(narrowed(methods, list, |_| true).join(" "), expected, "{list} {methods:?}");
        }
    }
}
