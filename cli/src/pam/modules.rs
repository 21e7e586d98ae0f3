//! What the common PAM modules return for a login, as far as that can be told beforehand.

use std::cell::RefCell;
use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pveauth_common::text::records;

use super::config::Phase;
use super::login::{AccountKind, Login};
use super::stack::{Code, Rule};
use super::tables::{AccessResult, AccessTable};
use crate::nss::Groups;
use crate::wildcard;

/// Our module's file name.
pub const OURS: &str = "pam_pve.so";
/// The argument with which it asks local accounts for a second factor.
pub const SECOND_FACTOR_ONLY: &str = "second_factor_only";
/// The argument with which it only fills in the name of the web Shell's user.
pub const WEB_SHELL: &str = "web_shell";
/// The module that counts failed logins.
pub const FAILLOCK: &str = "pam_faillock.so";

/// Modules that check the passwords of users who are neither local nor ours.
const OTHER_SOURCES: [&str; 8] = [
    "pam_extrausers.so",
    "pam_himmelblau.so",
    "pam_kanidm.so",
    "pam_krb5.so",
    "pam_ldap.so",
    "pam_sss.so",
    "pam_systemd_home.so",
    "pam_winbind.so",
];

/// Modules that authenticate nobody, but may refuse a login.
const RESTRICTIONS: [&str; 9] = [
    "pam_cracklib.so",
    "pam_group.so",
    "pam_lastlog.so",
    "pam_nologin.so",
    "pam_passwdqc.so",
    "pam_pwhistory.so",
    "pam_pwquality.so",
    "pam_securetty.so",
    "pam_time.so",
];

/// Modules that return `PAM_IGNORE` in the auth phase.
const NEUTRAL_MODULES: [&str; 5] =
    ["pam_cap.so", "pam_env.so", "pam_faildelay.so", "pam_issue.so", "pam_warn.so"];

/// What a module may return.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Prediction {
    Certain(Code),
    /// Success, or this code, by something like the time or the client's address.
    Restriction(Code),
    /// It does not know the user, and says so in one of two ways.
    NotItsUser,
    /// Success or failure. It may be another way to authenticate.
    Unknown,
}

/// The node's modules, and the files that they read.
#[derive(Default)]
pub struct Modules {
    groups: Groups,
    installed: RefCell<HashMap<String, bool>>,
    /// Whether each has `local_users_only`.
    faillock_files: RefCell<HashMap<String, bool>>,
    access_tables: RefCell<HashMap<Vec<String>, Option<AccessTable>>>,
    /// The text of the files that pam_listfile and pam_shells read.
    list_files: RefCell<HashMap<String, String>>,
}

impl Modules {
    /// Whether libpam finds the rule's module.
    pub fn is_installed(&self, rule: &Rule) -> bool {
        let Some(module) = &rule.module else { return false };
        let mut installed = self.installed.borrow_mut();
        *installed.entry(module.clone()).or_insert_with(|| {
            module.contains("$ISA") || directories().any(|dir| dir.join(module).is_file())
        })
    }

    /// What the rule's module returns. `earlier` are the rules above it.
    pub fn predict(&self, rule: &Rule, earlier: &[&Rule], login: &Login<'_>) -> Prediction {
        use Prediction::{Certain, NotItsUser, Restriction, Unknown};

        let (name, phase, is_ours) = (rule.name(), login.phase, login.kind == AccountKind::Ours);
        if !self.is_installed(rule) || (name == OURS && login.lacks_our_module) {
            return Certain(Code::MODULE_UNKNOWN);
        }
        let lacks_password = phase == Phase::Auth
            && rule.has("use_first_pass")
            && !earlier.iter().any(|rule| may_ask_for_password(rule, login.kind));
        match name {
            OURS if phase == Phase::Session || is_web_shell(rule) => Certain(Code::IGNORE),
            OURS if is_ours && lacks_password => Certain(Code::AUTH_ERR),
            OURS if is_ours => Certain(login.own_result),
            OURS if rule.has(SECOND_FACTOR_ONLY) && phase == Phase::Auth => {
                Certain(login.second_factor)
            }
            OURS => Certain(Code::IGNORE),
            "pam_unix.so" => Certain(match phase {
                Phase::Auth if is_ours || lacks_password => Code::AUTH_ERR,
                Phase::Password if is_ours => Code::USER_UNKNOWN,
                Phase::Auth | Phase::Password => login.own_result,
                Phase::Account | Phase::Session => Code::SUCCESS,
            }),
            "pam_permit.so" => Certain(Code::SUCCESS),
            // The caller of su that matters is not root.
            "pam_deny.so" | "pam_rootok.so" => Certain(Code::AUTH_ERR),
            "pam_localuser.so" if is_ours => Certain(Code::PERM_DENIED),
            "pam_localuser.so" => Certain(Code::SUCCESS),
            "pam_succeed_if.so" => self.succeed_if(rule, login),
            "pam_access.so" => self.access(rule, login),
            FAILLOCK if phase != Phase::Auth || (is_ours && self.is_for_local_users_only(rule)) => {
                Certain(Code::SUCCESS)
            }
            FAILLOCK if rule.has("authfail") => Certain(Code::IGNORE),
            FAILLOCK => Restriction(Code::AUTH_ERR),
            "pam_listfile.so" => self.listfile(rule, login),
            _ if phase == Phase::Session => Certain(Code::SUCCESS),
            "pam_shells.so" => Certain(self.shells(login)),
            _ if OTHER_SOURCES.contains(&name) => NotItsUser,
            _ if RESTRICTIONS.contains(&name) => Restriction(Code::AUTH_ERR),
            _ if NEUTRAL_MODULES.contains(&name) => Certain(Code::IGNORE),
            _ => Unknown,
        }
    }

    /// Whether a pam_faillock rule passes over everyone who is not in /etc/passwd.
    pub fn is_for_local_users_only(&self, rule: &Rule) -> bool {
        const SETTING: &str = "local_users_only";
        let is_set_in_the_file = || {
            let text = std::fs::read_to_string(faillock_file(rule)).unwrap_or_default();
            records(&text)
                .any(|(_, line)| line.split([' ', '\t', '#', '=']).next() == Some(SETTING))
        };
        let mut files = self.faillock_files.borrow_mut();
        rule.has(SETTING)
            || *files.entry(faillock_file(rule).into()).or_insert_with(is_set_in_the_file)
    }

    /// What the rule's module returns to `pam_setcred`.
    pub fn set_credentials(&self, rule: &Rule, kind: AccountKind) -> Code {
        match rule.name() {
            _ if !self.is_installed(rule) => Code::MODULE_UNKNOWN,
            OURS if kind == AccountKind::Local || is_web_shell(rule) => Code::IGNORE,
            "pam_deny.so" => Code::CRED_ERR,
            "pam_access.so" | "pam_succeed_if.so" | "pam_nologin.so" | "pam_faildelay.so" => {
                Code::IGNORE
            }
            _ => Code::SUCCESS,
        }
    }

    fn access(&self, rule: &Rule, login: &Login<'_>) -> Prediction {
        let mut tables = self.access_tables.borrow_mut();
        let table = tables.entry(rule.arguments.clone()).or_insert_with(|| AccessTable::read(rule));
        match table.as_ref().map(|table| table.access(login.user, &self.groups)) {
            None => Prediction::Certain(Code::ABORT),
            Some(AccessResult::Allowed) => Prediction::Certain(Code::SUCCESS),
            Some(AccessResult::Denied) => Prediction::Certain(Code::PERM_DENIED),
            Some(AccessResult::Either) => Prediction::Restriction(Code::PERM_DENIED),
        }
    }

    /// See pam_listfile(8).
    fn listfile(&self, rule: &Rule, login: &Login<'_>) -> Prediction {
        let on_error = match rule.value("onerr") {
            Some("succeed") => Prediction::Certain(Code::SUCCESS),
            _ => Prediction::Certain(Code::SERVICE_ERR),
        };
        let (Some(item), Some(file), Some(sense @ ("allow" | "deny"))) =
            (rule.value("item"), rule.value("file"), rule.value("sense"))
        else {
            return on_error;
        };
        if !["user", "group", "shell"].contains(&item) || rule.value("apply").is_some() {
            return Prediction::Restriction(Code::AUTH_ERR);
        }
        let Ok(metadata) = Path::new(file).symlink_metadata() else { return on_error };
        if !metadata.is_file() || metadata.mode() & 0o002 != 0 {
            return Prediction::Certain(Code::AUTH_ERR);
        }
        let is_listed = self.any_line_of(file, |line| match item {
            "user" => line == login.user.name,
            "group" => self.groups.has(line, login.user),
            _ => Path::new(line) == login.user.shell,
        });
        let passes = is_listed == (sense == "allow");
        Prediction::Certain(if passes { Code::SUCCESS } else { Code::AUTH_ERR })
    }

    /// See pam_shells(8).
    fn shells(&self, login: &Login<'_>) -> Code {
        let is_listed = self.any_line_of("/etc/shells", |line| Path::new(line) == login.user.shell);
        if is_listed { Code::SUCCESS } else { Code::AUTH_ERR }
    }

    fn any_line_of(&self, file: &str, is_match: impl Fn(&str) -> bool) -> bool {
        let read =
            || String::from_utf8_lossy(&std::fs::read(file).unwrap_or_default()).into_owned();
        self.list_files.borrow_mut().entry(file.into()).or_insert_with(read).lines().any(is_match)
    }

    /// See pam_succeed_if(8). All conditions must hold.
    fn succeed_if(&self, rule: &Rule, login: &Login<'_>) -> Prediction {
        let flags = ["audit", "debug", "quiet", "quiet_fail", "quiet_success", "use_uid"];
        let words = rule.arguments.iter().map(String::as_str).filter(|word| !flags.contains(word));
        let mut prediction = Prediction::Certain(Code::SUCCESS);
        for condition in words.collect::<Vec<_>>().chunks(3) {
            let &[field, test, value] = condition else {
                return Prediction::Certain(Code::SERVICE_ERR);
            };
            // With use_uid it is about the caller.
            match self.holds(field, test, value, login).filter(|_| !rule.has("use_uid")) {
                Some(true) => {}
                Some(false) => return Prediction::Certain(Code::AUTH_ERR),
                None => prediction = Prediction::Restriction(Code::AUTH_ERR),
            }
        }
        prediction
    }

    /// `None` if that cannot be told.
    fn holds(&self, field: &str, test: &str, value: &str, login: &Login<'_>) -> Option<bool> {
        let user = login.user;
        let own = match field.to_ascii_lowercase().as_str() {
            "user" | "login" | "name" => user.name.clone(),
            "uid" => user.uid.to_string(),
            "gid" => user.gid.to_string(),
            "shell" => user.shell.to_str()?.into(),
            "home" | "dir" | "homedir" => user.dir.to_str()?.into(),
            "service" => login.service.name.clone(),
            _ => return None,
        };
        let order = || Some(own.parse::<i64>().ok()?.cmp(&value.parse().ok()?));
        let fits = || (!value.contains(['[', '\\'])).then(|| wildcard::matches(value, &own));
        let is_listed = || value.split(':').any(|item| item == own);
        let is_member = || value.split(':').any(|group| self.groups.has(group, user));
        Some(match test.to_ascii_lowercase().as_str() {
            "<" | "lt" => order()?.is_lt(),
            "<=" | "le" => order()?.is_le(),
            ">" | "gt" => order()?.is_gt(),
            ">=" | "ge" => order()?.is_ge(),
            "eq" => order()?.is_eq(),
            "ne" => order()?.is_ne(),
            "=" => own == value,
            "!=" => own != value,
            "=~" | "glob" => fits()?,
            "!~" | "noglob" => !fits()?,
            "in" => is_listed(),
            "notin" => !is_listed(),
            "ingroup" => is_member(),
            "notingroup" => !is_member(),
            _ => return None,
        })
    }
}

/// The directories in which a module without a path may be: one for each architecture.
pub fn directories() -> impl Iterator<Item = PathBuf> {
    ["/usr/lib", "/lib"].into_iter().flat_map(|lib| {
        let below = Path::new(lib).read_dir().into_iter().flatten().flatten();
        below.map(|entry| entry.path()).chain([lib.into()]).map(|dir| dir.join("security"))
    })
}

/// Whether the rule is one such as `pveauth setup web-shell` adds.
pub fn is_web_shell(rule: &Rule) -> bool {
    rule.name() == OURS && rule.has(WEB_SHELL)
}

/// Whether the rule runs our module, and accepts or denies our users.
pub fn checks_our_users(rule: &Rule) -> bool {
    rule.name() == OURS && !is_web_shell(rule)
}

/// Whether the rule's module only applies a policy, so that a denial by it is what somebody wanted.
pub fn is_policy(rule: &Rule) -> bool {
    ["pam_access.so", "pam_listfile.so", "pam_localuser.so", "pam_shells.so", "pam_succeed_if.so"]
        .contains(&rule.name())
}

/// The file with a pam_faillock rule's settings.
pub fn faillock_file(rule: &Rule) -> &str {
    rule.value("conf").unwrap_or("/etc/security/faillock.conf")
}

fn may_ask_for_password(rule: &Rule, kind: AccountKind) -> bool {
    let name = rule.name();
    let never_asks = is_policy(rule)
        || RESTRICTIONS.contains(&name)
        || NEUTRAL_MODULES.contains(&name)
        || [FAILLOCK, "pam_rootok.so", "pam_wheel.so"].contains(&name)
        || is_web_shell(rule)
        || (name == OURS && kind == AccountKind::Local);
    !never_asks && !rule.has("use_first_pass")
}
