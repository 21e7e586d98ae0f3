//! Checks the login methods that sshd would offer, for each kind of connection that its settings
//! tell apart.

use std::collections::BTreeMap;
use std::path::Path;

use pveauth_auth::internal::SSH_SERVICE;

use super::report::{Findings, Fix};
use super::sshd_fix::{Audience, MatchFix};
use super::{pam, pam_stack, sshd_users};
use crate::context::OpenStore;
use crate::pam::config::{Phase, Service};
use crate::pam::login::AccountKind;
use crate::ssh::config::{MAIN_FILE, METHODS, PROMPTS, SshdConfig};
use crate::ssh::connection::Connection;
use crate::ssh::methods::MethodPolicy;
use crate::ssh::prompts;
use crate::ssh::sshd::{self, EffectiveSettings, Method};
use crate::sshd_drop_in::{self, PATH as DROP_IN, POLICY_PATH};
use crate::{Result, nss};

const SET_UP: &str = "run: pveauth setup ssh";

/// Runs the check `sshd`. `pve` is `None` while the store or the settings cannot be read.
pub fn examine(pve: Option<&OpenStore>, found: &mut Findings) -> Result<String> {
    if !sshd::is_installed() {
        return Ok("is not installed".into());
    }
    let config = &SshdConfig::read()?;
    let for_root = SampleConnection::of(Connection::of("root", config), config, pve)?;
    if !for_root.settings.is_on("UsePAM") {
        found.problem(
            "sshd does not use PAM, so it cannot check our passwords, and a disabled user can log in with a key",
            format!("set 'UsePAM yes' in {}", config.all("UsePAM").first().map_or(MAIN_FILE.into(), |line| line.location())),
        );
    }
    for sample in Connection::samples_of("root", config) {
        SampleConnection::of(sample, config, pve)?.examine_root(found)?;
    }
    if let Some(pve) = pve {
        examine_local_factors(config, pve, found)?;
    }
    sshd_users::examine_root(&for_root.settings, found);
    let policy = pve.and_then(|pve| MethodPolicy::of(&pve.settings));
    if pve.is_some() {
        examine_ssh_methods(config, policy.as_ref(), found)?;
    }
    let samples = Connection::samples(config)
        .into_iter()
        .map(|sample| SampleConnection::of(sample, config, pve));
    let cases = samples.collect::<Result<Vec<_>>>()?;
    let Some(ordinary) = cases.first() else {
        return Ok("accepts its settings; there is no user yet to try them for".into());
    };
    for case in &cases {
        case.examine_opened_passwords(found)?;
        // Otherwise the drop-in sets the methods, and a block of the administrator's is no fix.
        if policy.is_none() && sshd_drop_in::has_method_rules(None) {
            case.examine_methods(found)?;
        }
        case.examine_keys(found)?;
        case.examine_password_first(AccountKind::Ours, found)?;
    }
    sshd_users::examine_patterns(config, &for_root.settings, found);
    sshd_users::examine_lists(config, &ordinary.connection, &ordinary.settings, found)?;
    examine_user_enumeration(config, policy.as_ref(), found)?;
    let user = &ordinary.connection.user;
    if cases.iter().any(|case| case.settings.offers(Method::Prompts)) {
        return Ok(format!("asks for codes and cluster keys; tried for {user}"));
    }
    Ok(format!("asks for cluster keys; tried for {user}"))
}

/// Checks that sshd offers our users what `ssh.methods` allows, and nothing else.
fn examine_ssh_methods(
    config: &SshdConfig,
    policy: Option<&MethodPolicy>,
    found: &mut Findings,
) -> Result<()> {
    let rules = policy.map(|policy| policy.rules(config));
    if !sshd_drop_in::has_method_rules(rules.as_deref()) {
        let what = "is missing or out of date, so sshd does not offer the methods of ssh.methods";
        found.problem(format!("{DROP_IN} {what}"), SET_UP);
        return Ok(());
    }
    for conflict in policy.map(|policy| policy.conflicts(config)).transpose()?.unwrap_or_default() {
        if conflict.denies_logins {
            found.problem(conflict.what, conflict.fix);
        } else {
            found.note(conflict.what, conflict.fix);
        }
    }
    Ok(())
}

/// One connection, with sshd's settings for it.
struct SampleConnection<'a> {
    connection: Connection,
    settings: EffectiveSettings,
    config: &'a SshdConfig,
    pve: Option<&'a OpenStore>,
}

impl<'a> SampleConnection<'a> {
    fn of(
        connection: Connection,
        config: &'a SshdConfig,
        pve: Option<&'a OpenStore>,
    ) -> Result<Self> {
        let settings = sshd::effective(Path::new(MAIN_FILE), &connection)?;
        Ok(Self { connection, settings, config, pve })
    }

    /// The administrator's line for a keyword.
    fn location_of(&self, keyword: &str) -> Result<String> {
        let line = sshd::source(self.config, keyword, &self.connection)?;
        Ok(line.map_or(MAIN_FILE.into(), |line| line.location()))
    }

    fn pam_service(&self) -> &str {
        self.settings.all("PAMServiceName").next().unwrap_or(SSH_SERVICE)
    }

    /// Whether a user with a second factor needs a prompt of its own for the code.
    fn needs_prompts(&self) -> bool {
        let policy = self.pve.map(|pve| pve.settings.login_for(self.pam_service()));
        policy.is_none_or(prompts::are_needed_for)
    }

    /// Starts a fix for this connection's user if that is a local account, and else for all of ours.
    fn fix(&self, kind: AccountKind) -> MatchFix<'_> {
        let audience = match kind {
            AccountKind::Ours => Audience::OurUsers,
            AccountKind::Local => Audience::Local(&self.connection.user),
        };
        MatchFix::new(self.config, &self.connection, audience)
    }

    /// The fix that lets sshd ask for a code wherever it takes a password now.
    fn fix_for_codes(&self, kind: AccountKind) -> Result<Fix> {
        let lists = self.settings.method_lists_without_password();
        // For our users, `setup ssh` turns the method on, unless a block turns it off.
        let line = sshd::source(self.config, PROMPTS, &self.connection)?;
        let is_left_to_setup = kind == AccountKind::Ours
            && lists.is_some()
            && line.is_none_or(|line| line.criteria.is_none());
        let needs_turning_on = !self.settings.is_on(PROMPTS) && !is_left_to_setup;
        self.fix(kind)
            .set_some(METHODS, lists)
            .set_some(PROMPTS, needs_turning_on.then_some("yes"))
            .build()
    }

    /// The fix that makes the first list of methods usable.
    fn fix_for_first_list(&self, kind: AccountKind) -> Result<Fix> {
        let keywords = self.settings.keywords_missing_for_first_list();
        if keywords.is_empty() {
            return self.fix_for_keys_alone(kind);
        }
        keywords.into_iter().fold(self.fix(kind), |fix, keyword| fix.set(keyword, "yes")).build()
    }

    fn fix_for_keys_alone(&self, kind: AccountKind) -> Result<Fix> {
        let keys = (!self.settings.is_on("PubkeyAuthentication")).then_some("yes");
        self.fix(kind).set(METHODS, "publickey").set_some("PubkeyAuthentication", keys).build()
    }

    /// The start of a finding about the methods that sshd accepts.
    fn under_the_method_lists(&self) -> Result<String> {
        let lists = self.settings.method_lists().join(" ");
        if lists.is_empty() {
            return Ok(format!("{}: with this setting", self.location_of("PubkeyAuthentication")?));
        }
        Ok(format!("{}: under '{METHODS} {lists}'", self.location_of(METHODS)?))
    }

    /// Checks that root has a method left, unless `PermitRootLogin no` says that it needs none.
    fn examine_root(&self, found: &mut Findings) -> Result<()> {
        let logins = self.settings.logins();
        let may_use_passwords = self.settings.is_on("PermitRootLogin");
        let is_usable =
            |methods: &Vec<Method>| may_use_passwords || !methods.iter().any(Method::is_typed);
        if logins.iter().any(is_usable) || self.settings.all("PermitRootLogin").eq(["no"]) {
            return Ok(());
        }
        let fix = if may_use_passwords {
            self.fix_for_first_list(AccountKind::Local)?
        } else {
            self.fix_for_keys_alone(AccountKind::Local)?
        };
        let start = self.under_the_method_lists()?;
        if logins.is_empty() {
            found.problem(format!("{start} sshd has no method left for root, not even a key"), fix);
        } else {
            let what =
                "root needs a password, which PermitRootLogin refuses, so root cannot log in";
            found.note(format!("{start} {what}"), fix);
        }
        Ok(())
    }

    /// Checks that the drop-in accepts no password where the administrator's settings do not.
    fn examine_opened_passwords(&self, found: &mut Findings) -> Result<()> {
        let without_ours = sshd::effective_by(&self.config.text, &self.connection)?;
        if self.settings.takes_a_password_alone() && !without_ours.takes_a_password_alone() {
            found.problem(
                format!("{DROP_IN} lets our users log in by password, though {} turns that off", self.location_of("PasswordAuthentication")?),
                format!("run 'pveauth setup ssh' to end that; to keep it, first add 'Match Group pveusers' and '{PROMPTS} yes' at the end of {POLICY_PATH}"),
            );
        }
        Ok(())
    }

    /// Checks that our users have a method, and that sshd can ask them for a code.
    fn examine_methods(&self, found: &mut Findings) -> Result<()> {
        let (settings, rules) = (&self.settings, prompts::rules(self.config));
        let blocks: Vec<_> = rules.iter().map(|rule| &rule.criteria[..]).collect();
        let rule =
            sshd::first_match(self.config, &blocks, &self.connection)?.and_then(|at| rules.get(at));
        if !settings.is_on(PROMPTS) && rule.is_some_and(|rule| rule.is_on) {
            found.problem(
                "keyboard-interactive is off for our users, so sshd cannot ask for a code",
                SET_UP,
            );
            return Ok(());
        }
        if settings.can_ask_for_a_code() {
            return Ok(());
        }
        if settings.logins().is_empty() {
            found.problem(
                format!("{} sshd has no method left for our users", self.under_the_method_lists()?),
                self.fix_for_first_list(AccountKind::Ours)?,
            );
        } else if !settings.offers(Method::Password) {
            let refusals = prompts::refusals(&rules).into_iter();
            let refusals = refusals.filter(|_| settings.method_lists().is_empty());
            refusals.for_each(|(what, fix)| found.note(what, fix));
        } else if self.needs_prompts() {
            let what = if settings.method_lists().is_empty() {
                let location = self.location_of(PROMPTS)?;
                format!(
                    "{location}: keyboard-interactive is off for our users, so sshd cannot ask for a code"
                )
            } else {
                let start = self.under_the_method_lists()?;
                format!(
                    "{start} sshd cannot ask for a code, so users with a second factor are denied"
                )
            };
            found.problem(what, self.fix_for_codes(AccountKind::Ours)?);
        }
        Ok(())
    }

    fn examine_keys(&self, found: &mut Findings) -> Result<()> {
        if !self.settings.asks_for_cluster_keys() {
            let what = "sshd does not ask for the cluster's SSH keys";
            let line = sshd::source(self.config, "AuthorizedKeysCommand", &self.connection)?;
            match line.filter(|line| line.criteria.is_some()).zip(sshd_drop_in::keys_command()) {
                Some((line, command)) => found.problem(
                    format!("{}: by this line, {what}", line.location()),
                    self.fix(AccountKind::Ours)
                        .set("AuthorizedKeysCommand", command)
                        .set("AuthorizedKeysCommandUser", "root")
                        .build()?,
                ),
                None => found.problem(what, SET_UP),
            }
        } else if !self.settings.is_on("PubkeyAuthentication") {
            let location = self.location_of("PubkeyAuthentication")?;
            found.note(
                format!("{location}: sshd accepts no keys, so the cluster's SSH keys do not work"),
                self.fix(AccountKind::Ours).set("PubkeyAuthentication", "yes").build()?,
            );
        }
        Ok(())
    }

    /// Checks that keyboard-interactive still works after a client has tried the method `password`.
    fn examine_password_first(&self, kind: AccountKind, found: &mut Findings) -> Result<()> {
        if !self.settings.offers(Method::Password) || !self.settings.can_ask_for_a_code() {
            return Ok(());
        }
        let (Ok(service), Some(user)) =
            (Service::read(self.pam_service()), nss::user(&self.connection.user))
        else {
            return Ok(());
        };
        let Some(fault) = pam_stack::fails_after_a_password(&service, &user, kind) else {
            return Ok(());
        };
        let fix = match fault.fix {
            Some(fix) => fix.into(),
            None => self
                .fix(kind)
                .set("PasswordAuthentication", "no")
                .set(PROMPTS, "yes")
                .set_some(METHODS, self.settings.method_lists_without_password())
                .build()?,
        };
        found.problem(fault.what, fix);
        Ok(())
    }

    /// Checks that sshd can ask this local account for the second factor that PAM wants.
    fn examine_local_factor(&self, is_root: bool, found: &mut Findings) -> Result<()> {
        let Ok(service) = Service::read(self.pam_service()) else { return Ok(()) };
        let rules = service.stack(Phase::Auth).rules();
        let Some(rule) = rules.into_iter().find(|rule| pam_stack::asks_second_factor(rule)) else {
            return Ok(());
        };
        let (name, settings) = (&self.connection.user, &self.settings);
        if is_root && !settings.is_on("PermitRootLogin") {
            return Ok(());
        }
        if self.needs_prompts()
            && settings.offers(Method::Password)
            && !settings.can_ask_for_a_code()
        {
            let start = if settings.method_lists().is_empty() {
                format!("{}:", rule.location)
            } else {
                self.under_the_method_lists()?
            };
            found.problem(
                format!("{start} sshd cannot ask {name} for a second factor, so that account cannot log in by password"),
                self.fix_for_codes(AccountKind::Local)?,
            );
        }
        self.examine_password_first(AccountKind::Local, found)
    }
}

/// `setup ssh` leaves local accounts alone, so with `second_factor_only` they need a block of their own.
fn examine_local_factors(config: &SshdConfig, pve: &OpenStore, found: &mut Findings) -> Result<()> {
    for user in pam::local_accounts_with_factors(pve) {
        for sample in Connection::samples_of(&user.name, config) {
            SampleConnection::of(sample, config, Some(pve))?
                .examine_local_factor(user.uid.is_root(), found)?;
        }
    }
    Ok(())
}

/// Checks that sshd offers an unknown name the same methods as a real user of each realm.
fn examine_user_enumeration(
    config: &SshdConfig,
    policy: Option<&MethodPolicy>,
    found: &mut Findings,
) -> Result<()> {
    if let Some(outdated) = sshd_drop_in::outdated() {
        found.note(format!("{}: {}", outdated.file, outdated.what), outdated.fix());
        return Ok(());
    }
    let mut members = nss::our_user_names();
    members.retain(|name| !policy.is_some_and(|policy| policy.is_key_only(name)));
    let one_of_each: BTreeMap<&str, &str> =
        members.iter().filter_map(|user| Some((user.rsplit_once('@')?.1, user.as_str()))).collect();
    let settings_of = |connection| sshd::effective(Path::new(MAIN_FILE), &connection);
    let mut leaks = Vec::new();
    for (realm, user) in one_of_each {
        let unknown = settings_of(Connection::of_unknown_user(realm, config))?;
        let differences = settings_of(Connection::of(user, config))?.differs_in_methods(&unknown);
        if !differences.is_empty() {
            leaks.push((realm, user, differences));
        }
    }
    let Some((realm, user, differences)) = leaks.first() else { return Ok(()) };
    let alike = leaks.iter().filter(|(_, _, own)| own == differences);
    let realms: Vec<&str> = alike.map(|(realm, ..)| *realm).collect();
    let unknown = Connection::of_unknown_user(realm, config);
    let fix = MatchFix::new(config, &unknown, Audience::Realms(&realms));
    let fix = differences.iter().fold(fix, |fix, (keyword, value)| fix.set(keyword, value));
    found.note(
        format!("{} shows an unauthenticated client that {user} exists", differences[0].0),
        fix.build()?,
    );
    Ok(())
}
