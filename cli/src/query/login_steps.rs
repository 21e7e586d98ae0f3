//! Puts each part of an access decision into words, as a step of `explain`. It decides nothing.

use pveauth_auth::directory::{AccountStatus, StatusReport};
use pveauth_auth::internal::{
    AccessCheck, Assessment, Fix, LinuxAccount, LoginMethods, SSH_SERVICE, SshMethods, Target,
};
use pveauth_auth::second_factor::RequiredFactors;
use pveauth_auth::{Account, Denial, sudo};
use pveauth_common::domains::RealmKind;
use pveauth_common::names::Subject;
use pveauth_common::settings::DirectoryCheck;
use pveauth_service::LOGGED_SERVICES;
use pveauth_service::internal::{SessionDecision, SessionPolicy};

use super::acl_trace;
use super::step::Step;
use super::step::StepState::{Failed, Passed, Unused};
use crate::names::type_and_name;
use crate::output::{self, counted, shell_word};
use crate::sudo::drop_in;

/// The detail of a step that none of the user's SSH methods has.
const NOT_ALLOWED: &str = "is not allowed by ssh.methods";

/// The login of a user who is in user.cfg.
pub struct LoginSteps<'a> {
    pub user: &'a Assessment<'a>,
    pub account: &'a Account,
    pub methods: &'a LoginMethods,
    /// Whether sudoers spares the user the password.
    pub needs_no_password: bool,
}

impl LoginSteps<'_> {
    /// All steps. They go on after a failure, so that one run shows all that needs a fix.
    pub fn all(&self) -> Vec<Step> {
        let found = Step::new("user", Passed, format!("{} is in user.cfg", self.account.id));
        let mut steps =
            vec![found, self.linux_account(), self.realm(), self.enabled(), self.permission()];
        if self.user.realm().is_ok_and(|(realm, _)| realm.kind != RealmKind::Pam) {
            steps.extend(self.ssh_methods());
            steps.push(self.password());
            steps.extend(self.device_login());
            steps.push(self.second_factor());
            steps.extend(self.web_shell());
            steps.extend(self.is_ssh().then(|| self.keys()));
        }
        steps.extend(self.directory());
        steps.extend(self.directory_keys());
        steps.extend(self.offline());
        steps.extend(self.sessions());
        steps.extend([self.sudo(), self.cluster_log()]);
        steps
    }

    fn linux_account(&self) -> Step {
        let (state, detail) = match self.user.linux_account() {
            Err(why) => return self.failure("account", &why),
            Ok(LinuxAccount::Exported) => (Passed, "is exported to Linux".into()),
            Ok(LinuxAccount::Indexed(uid)) => {
                (Passed, format!("is exported to Linux with UID {uid}"))
            }
            Ok(LinuxAccount::NoShell) => {
                return Step::new(
                    "account",
                    Failed,
                    "its shell is not installed; see the setting accounts.shell",
                );
            }
            Ok(LinuxAccount::Missing) => (Failed, "is not in this node's index".into()),
            Ok(LinuxAccount::Outdated) => {
                (Failed, "has no shell, since this node's index is out of date".into())
            }
        };
        let mut step = Step::new("account", state, detail);
        step.fixes.extend((state == Failed).then(|| "pveauth sync".into()));
        step
    }

    fn realm(&self) -> Step {
        match self.user.realm() {
            Ok((realm, _)) => Step::new(
                "realm",
                Passed,
                format!("{} has type {}", realm.name, realm.kind.as_str()),
            ),
            Err(why) => self.failure("realm", &why),
        }
    }

    fn enabled(&self) -> Step {
        let expire = self.account.user.expire;
        match self.user.check(AccessCheck::Enabled) {
            Ok(()) if expire == 0 => Step::new("enabled", Passed, "and never expires"),
            Ok(()) => Step::new("enabled", Passed, format!("until {}", output::time(expire))),
            Err(why @ Denial::Expired) => {
                let detail = format!("{why}, at {}", output::time(expire));
                self.with_fixes(Step::new("enabled", Failed, detail), self.user.fixes(&why))
            }
            Err(why) => self.failure("enabled", &why),
        }
    }

    fn permission(&self) -> Step {
        let mut step = match self.user.check(AccessCheck::Permission) {
            Ok(()) => Step::new("permission", Passed, "has what the 'require' setting asks for"),
            Err(why) => self.failure("permission", &why),
        };
        let params = self.user.params().unwrap_or_default();
        step.traces = acl_trace::traces(self.account, &self.user.policy().require, &params);
        step
    }

    /// The step of `ssh.methods`. `None` for another service, and while the setting refuses nothing.
    fn ssh_methods(&self) -> Option<Step> {
        let for_all = SshMethods::of(&self.user.access.config.ssh);
        if !self.is_ssh() || !for_all.is_restricted() {
            return None;
        }
        let mut detail = format!("ssh.methods allows {}", for_all.names().join(" or "));
        if let Some(group) = self.user.key_only_group().filter(|_| !for_all.key) {
            detail += &format!(", and members of {group} may use a key alone");
        }
        let is_locked_out = self.user.is_locked_out_by_ssh_methods();
        Some(Step::new("ssh-methods", if is_locked_out { Failed } else { Passed }, detail))
    }

    fn password(&self) -> Step {
        let directory = self.user.realm().ok().and_then(|(_, login)| login.directory.as_ref());
        match (&self.methods.password, directory) {
            _ if self.needs_no_password => Step::new("password", Unused, "sudoers asks for none"),
            _ if !self.methods.ssh.uses_passwords() => Step::new("password", Unused, NOT_ALLOWED),
            (Err(Denial::OpenId), _) => Step::new("password", Unused, "an OpenID user has none"),
            (Err(why), _) => self.failure("password", why),
            (Ok(()), None) => Step::new("password", Passed, "is set"),
            (Ok(()), Some(directory)) => {
                let servers = directory.servers.join(" or ");
                let detail =
                    format!("is checked by {servers}; 'pveauth doctor' tries the connection");
                Step::new("password", Passed, detail)
            }
        }
    }

    /// The step of the web Shell. `None` unless that is set up for the service.
    fn web_shell(&self) -> Option<Step> {
        let name = "web-shell";
        Some(match self.methods.web_shell.as_ref()? {
            Ok(None) => Step::new(name, Passed, "opens without a prompt"),
            Ok(Some(required)) => {
                Step::new(name, Passed, format!("asks for {}", factor_types(required).join(" or ")))
            }
            Err(why) => self.failure(name, why),
        })
    }

    /// The step of the OpenID device login. `None` outside an OpenID realm.
    fn device_login(&self) -> Option<Step> {
        let (realm, _) = self.user.realm().ok().filter(|(it, _)| it.kind == RealmKind::OpenId)?;
        let (state, detail) = match &self.methods.openid {
            None => (Unused, format!("the setting realm.{}.device_login is off", realm.name)),
            Some(_) if !self.methods.ssh.uses_passwords() => (Unused, NOT_ALLOWED.into()),
            Some(Ok(issuer)) => {
                (Passed, format!("is approved at {issuer}; 'pveauth doctor' tries the connection"))
            }
            Some(Err(why)) => (Failed, why.to_string()),
        };
        Some(Step::new("device-login", state, detail))
    }

    fn second_factor(&self) -> Step {
        let name = "second-factor";
        let required = match &self.methods.code_after_key {
            Some(factors) if factors.is_ok() || self.has_only_keys() => factors.as_ref().map(Some),
            _ if self.has_only_keys() || self.needs_no_password => Ok(None),
            _ => self.methods.second_factor.as_ref().map(Option::as_ref),
        };
        match required {
            Ok(None) => Step::new(name, Unused, "none is asked"),
            Ok(Some(required)) if required.factors().totp_locked => {
                let detail = factor_types(required).join(" or ") + "; TOTP is locked";
                self.with_fixes(
                    Step::new(name, Passed, detail),
                    self.user.fixes(&Denial::TotpLocked),
                )
            }
            Ok(Some(required)) => Step::new(name, Passed, factor_types(required).join(" or ")),
            Err(why) => self.failure(name, why),
        }
    }

    fn keys(&self) -> Step {
        if !self.methods.ssh.uses_keys() {
            return Step::new("ssh-keys", Unused, "are not allowed by ssh.methods");
        }
        let count = match &self.methods.keys {
            Ok(keys) => keys.from_cluster.len(),
            Err(why) => return self.failure("ssh-keys", why),
        };
        let has_file = self.methods.has_authorized_keys_file;
        let state =
            match (count > 0 || has_file, self.has_only_keys() || !self.methods.ssh.password) {
                (true, _) => Passed,
                (false, true) => Failed,
                (false, false) => Unused,
            };
        let file = if has_file { ", and has an authorized_keys file" } else { "" };
        let mut step = Step::new("ssh-keys", state, counted(count, "cluster key") + file);
        step.fixes.extend((state == Failed).then(|| self.command("ssh-key add", " FILE.pub")));
        step
    }

    /// The step of the account status check. `None` outside an LDAP or Active Directory realm.
    fn directory(&self) -> Option<Step> {
        let name = "directory";
        self.user.realm().ok()?.1.directory.as_ref()?;
        let mut detail = match self.user.account_status() {
            None => {
                return Some(Step::new(name, Unused, "is asked only about this node's own logins"));
            }
            Some(Ok(answer)) => describe_status(answer),
            Some(Err(why)) => why.to_string(),
        };
        let state = match self.user.check(AccessCheck::Directory) {
            Ok(()) if self.user.directory_check() == DirectoryCheck::Never => {
                detail += "; directory_check is \"never\"";
                Unused
            }
            Ok(()) => Passed,
            Err(Denial::DirectoryGaveNoWord(_)) if self.methods.is_allowed => {
                detail += "; the status is required, so only a password passes";
                Failed
            }
            Err(Denial::DirectoryGaveNoWord(_)) => {
                detail += "; the status is required";
                Failed
            }
            Err(_) => Failed,
        };
        let fixes = self.user.missing_status().map(|_| Fix::Diagnose);
        Some(self.with_fixes(Step::new(name, state, detail), fixes))
    }

    fn directory_keys(&self) -> Option<Step> {
        let realm = self.user.access.config.realm(self.account.id.realm());
        let attribute = realm.ssh_key_attribute.as_ref().filter(|_| self.is_ssh())?;
        let answer = self.user.account_status()?.ok()?;
        let mut detail = format!("{} in {attribute}", counted(answer.ssh_keys.len(), "usable key"));
        if answer.other_values > 0 {
            let others = counted(answer.other_values, "other value");
            detail += &format!(", and {others}; only keys without options are used");
        }
        Some(Step::new(
            "directory-key",
            if answer.ssh_keys.is_empty() { Unused } else { Passed },
            detail,
        ))
    }

    fn offline(&self) -> Option<Step> {
        let days = self.user.access.config.realm(self.account.id.realm()).offline_days;
        let directory = self.user.directory().filter(|_| days > 0)?;
        let (state, detail) = match directory.offline_until(&self.account.id) {
            Ok(Some(end)) => (
                Passed,
                format!("the password works here in an outage until {}", output::time(end)),
            ),
            Ok(None) => (Unused, "this node has no hash; a login by password leaves one".into()),
            Err(why) => (Failed, why.to_string()),
        };
        Some(Step::new("offline", state, detail))
    }

    /// The step that says whether sessions are ended. `None` while `end_sessions` is off.
    fn sessions(&self) -> Option<Step> {
        let access = Some(self.user.access).filter(|access| access.config.end_sessions)?;
        let decision = SessionPolicy::new(access).map(|policy| policy.decide_now(self.user));
        let (state, detail) = match decision {
            Ok(SessionDecision::Keep) => (Passed, "stay open".into()),
            Ok(SessionDecision::End(reason)) => (Failed, format!("are ended, since {reason}")),
            Ok(SessionDecision::Postpone(why)) => (Unused, format!("stay open for now: {why}")),
            Err(why) => (Unused, format!("stay open for now: {why}")),
        };
        Some(Step::new("sessions", state, detail))
    }

    /// Only a question about sudo itself gets the ACL trace and the fix: root is not for everyone.
    fn sudo(&self) -> Step {
        let (name, is_the_question) = ("sudo", is_sudo(self.user.service()));
        let mut step = match (self.user.allowed_sudo(), lacks_sudo_set_up(self.user.access.target))
        {
            (Ok(()), false) if self.user.access.target == Target::ThisMachine => {
                Step::new(name, Passed, "gives root, by the 'sudo.require' setting")
            }
            (Ok(()), false) => Step::new(name, Passed, "gives root, where 'setup sudo' was run"),
            (Ok(()), true) => {
                let mut step = Step::new(name, Unused, "would give root, but is not set up here");
                step.fixes.extend(is_the_question.then(|| "pveauth setup sudo".into()));
                step
            }
            (Err(_), true) if !is_the_question => {
                return Step::new(name, Unused, "is not set up on this node");
            }
            (Err(why), _) => {
                let state = if is_the_question { Failed } else { Unused };
                let why = reason(&why);
                Step::new(
                    name,
                    state,
                    format!("gives root only by a sudoers rule of your own: {why}"),
                )
            }
        };
        if !is_the_question {
            return step;
        }
        let params = self.user.for_service(sudo::SERVICE).params().unwrap_or_default();
        step.traces =
            acl_trace::traces(self.account, &self.user.access.config.sudo_require, &params);
        self.with_fixes(step, self.user.fixes_for_sudo())
    }

    fn cluster_log(&self) -> Step {
        let (service, access) = (self.user.service(), self.user.access);
        let (state, detail) = if !LOGGED_SERVICES.contains(&service) {
            (Unused, "it gets logins by sshd, login, su and sudo only")
        } else if !access.config.cluster_log(service) {
            (Unused, "the 'cluster_log' setting is off")
        } else if access.store.has_cluster_log() {
            (Passed, "a login shows in the web interface")
        } else if access.store.is_fuse_without_ipc() {
            (Unused, "pmxcfs's IPC is out of reach; see 'pveauth doctor'")
        } else {
            (Unused, "only pmxcfs has one")
        };
        Step::new("cluster-log", state, detail)
    }

    fn is_ssh(&self) -> bool {
        self.user.service() == SSH_SERVICE
    }

    fn has_only_keys(&self) -> bool {
        !self.methods.ssh.uses_passwords()
            || (self.methods.password == Err(Denial::OpenId) && self.methods.openid.is_none())
    }

    fn failure(&self, name: &'static str, why: &Denial) -> Step {
        self.with_fixes(Step::new(name, Failed, reason(why)), self.user.fixes(why))
    }

    fn with_fixes(&self, mut step: Step, fixes: impl IntoIterator<Item = Fix>) -> Step {
        step.fixes.extend(fixes.into_iter().map(|fix| self.command_for(fix)));
        step
    }

    fn command_for(&self, fix: Fix) -> String {
        let acl = |verb: &str, path, subject: &Subject, role: &str| {
            let (kind, name) = type_and_name(subject);
            format!("pveauth acl {verb} {path} --{kind}s {} --roles {role}", shell_word(&name))
        };
        match fix {
            Fix::Reactivate { enable, lift_expiry } => {
                let enable = if enable { " --enable 1" } else { "" };
                let expire = if lift_expiry { " --expire 0" } else { "" };
                self.command("user modify", &format!("{enable}{expire}"))
            }
            Fix::Grant { path, subject, role } => acl("modify", path, &subject, &role),
            Fix::Revoke { path, subject, role } => acl("delete", path, &subject, &role),
            Fix::SetPassword => self.command("passwd", ""),
            Fix::Enrol(kind) => self.command("user tfa add", &format!(" --type {kind}")),
            Fix::Unlock => self.command("user tfa unlock", ""),
            Fix::RetireUid => self.command("id retire", ""),
            Fix::Diagnose => "pveauth doctor".into(),
        }
    }

    fn command(&self, words: &str, options: &str) -> String {
        format!("pveauth {words} {}{options}", shell_word(self.account.id.as_str()))
    }
}

fn reason(why: &Denial) -> String {
    match why {
        Denial::NotPermitted(missing) => missing.clone(),
        other => other.to_string(),
    }
}

fn describe_status(answer: &StatusReport) -> String {
    let said = match answer.status.denial() {
        Some(Denial::DirectorySays(state)) => format!("the account {state}"),
        _ => "the account is active".into(),
    };
    let mut detail = match (&answer.failure, answer.given_at) {
        (None, _) => format!("says that {said}"),
        (Some(why), _) if answer.is_live() => {
            format!("says that the account is not disabled, but {why}")
        }
        (Some(why), Some(at)) if answer.status != AccountStatus::Unknown => {
            format!("gave no account status ({why}); at {} it said that {said}", output::time(at))
        }
        (Some(why), _) => format!("gave no account status ({why}), and this node has cached none"),
    };
    if let [first, second, ..] = &answer.entries[..] {
        detail += &format!("; warning: several entries match, and {first} counts, not {second}");
    }
    detail
}

/// The types of second factor that a login takes.
pub fn factor_types(required: &RequiredFactors) -> Vec<&'static str> {
    let factors = required.factors();
    let all = [
        (!factors.totp.is_empty() && !factors.totp_locked, "totp"),
        (!factors.yubico.is_empty(), "yubico"),
        (factors.recovery.is_some(), "recovery"),
    ];
    all.into_iter().filter_map(|(has, kind)| has.then_some(kind)).collect()
}

/// Whether this is one of sudo's PAM services.
pub fn is_sudo(service: &str) -> bool {
    pveauth_common::internal::SUDO_SERVICES.contains(&service)
}

/// Whether `setup sudo` is known not to have been run. Of another node or store, this machine's
/// sudoers tell nothing.
pub fn lacks_sudo_set_up(target: Target) -> bool {
    target == Target::ThisMachine && matches!(drop_in::read(), Ok(None))
}
