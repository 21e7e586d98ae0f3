//! Examines the login methods that sshd would offer, for each kind of connection that its settings
//! tell apart.

use std::collections::BTreeMap;
use std::path::Path;

use pveauth_auth::internal::SSH_SERVICE;
use pveauth_common::settings::SecondFactor;
use pveauth_common::tfa::{self, TfaCfg};

use super::report::Findings;
use super::{pam_stack, sshd_users};
use crate::context::Site;
use crate::pam::config::{Phase, Service};
use crate::pam::login::Who;
use crate::pam::modules::{OURS, SECOND_FACTOR_ONLY};
use crate::ssh::config::{Config, MAIN_FILE, PROMPTS};
use crate::ssh::connection::Connection;
use crate::ssh::prompts;
use crate::ssh::sshd::{self, Effective, Method};
use crate::sshd_drop_in::{self, PATH as DROP_IN, POLICY_PATH};
use crate::{Result, nss};

const SET_UP: &str = "run: pveauth setup ssh";
const METHODS: &str = "AuthenticationMethods";

/// `site` is `None` while the store or the settings cannot be read.
pub fn examine(site: Option<&Site>, found: &mut Findings) -> Result<String> {
    if !sshd::is_installed() {
        return Ok("is not installed".into());
    }
    let config = &Config::read()?;
    let for_root = Case::of(Connection::of("root", config), config, site)?;
    if !for_root.settings.is_on("UsePAM") {
        found.problem(
            "sshd does not use PAM, so it cannot check our passwords, and a key lets in a disabled user",
            format!("set 'UsePAM yes' in {}", config.all("UsePAM").first().map_or(MAIN_FILE.into(), |line| line.place())),
        );
    }
    examine_local_factors(&for_root, found)?;
    sshd_users::examine_root(&for_root.settings, found);
    let samples =
        Connection::samples(config).into_iter().map(|sample| Case::of(sample, config, site));
    let cases = samples.collect::<Result<Vec<_>>>()?;
    let Some(ordinary) = cases.first() else {
        return Ok("accepts its settings; there is no user yet to try them for".into());
    };
    for case in &cases {
        case.examine_methods(found)?;
        case.examine_keys(found)?;
        case.examine_password_first(Who::Ours, found);
    }
    sshd_users::examine_patterns(config, found);
    sshd_users::examine_lists(config, &ordinary.settings, found);
    examine_strangers(config, found)?;
    let user = &ordinary.connection.user;
    if cases.iter().any(|case| case.settings.offers(Method::Prompts)) {
        return Ok(format!("asks for codes and cluster keys; tried for {user}"));
    }
    Ok(format!("asks for cluster keys; tried for {user}"))
}

/// One connection, with sshd's settings for it.
struct Case<'a> {
    connection: Connection,
    settings: Effective,
    config: &'a Config,
    site: Option<&'a Site>,
}

impl<'a> Case<'a> {
    fn of(connection: Connection, config: &'a Config, site: Option<&'a Site>) -> Result<Self> {
        let settings = sshd::effective(Path::new(MAIN_FILE), &connection)?;
        Ok(Self { connection, settings, config, site })
    }

    /// The administrator's line for a keyword.
    fn place_of(&self, keyword: &str) -> Result<String> {
        let line = sshd::source(self.config, keyword, &self.connection)?;
        Ok(line.map_or(MAIN_FILE.into(), |line| line.place()))
    }

    fn pam_service(&self) -> &str {
        self.settings.all("PAMServiceName").next().unwrap_or(SSH_SERVICE)
    }

    /// Whether a user with a second factor needs a prompt of its own for the code.
    fn needs_prompts(&self) -> bool {
        let policy = self.site.map(|site| site.settings.login_for(self.pam_service()));
        policy.is_none_or(|policy| !policy.combined && policy.second_factor != SecondFactor::Never)
    }

    fn examine_methods(&self, found: &mut Findings) -> Result<()> {
        let (settings, rules) = (&self.settings, prompts::rules(self.config));
        let without_ours = sshd::effective_by(&self.config.text, &self.connection)?;
        if settings.takes_a_password_alone() && !without_ours.takes_a_password_alone() {
            found.problem(
                format!("{DROP_IN} lets our users log in by password, though {} turns that off", self.place_of("PasswordAuthentication")?),
                format!("run 'pveauth setup ssh' to end that; to keep it, write 'Match Group pveusers' and '{PROMPTS} yes' in {POLICY_PATH} first"),
            );
        }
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
        if settings.offers(Method::Prompts) {
            return Ok(());
        }
        let lists = settings.all(METHODS).collect::<Vec<_>>().join(" ");
        if settings.logins().is_empty() {
            let what = format!(
                "{}: sshd has no method left for our users, by '{METHODS} {lists}'",
                self.place_of(METHODS)?
            );
            found.problem(what, "turn on each method of one list, such as PubkeyAuthentication");
        } else if !settings.offers(Method::Password) {
            let refusals = prompts::refusals(&rules).into_iter().filter(|_| lists == "any");
            refusals.for_each(|(what, fix)| found.note(what, fix));
        } else if self.needs_prompts() && lists != "any" && !lists.contains("keyboard-interactive")
        {
            found.problem(
                format!("{}: under '{METHODS} {lists}' sshd cannot ask for a code, so users with a second factor are denied", self.place_of(METHODS)?),
                "write keyboard-interactive in place of password for our users, and run: pveauth setup ssh",
            );
        } else if self.needs_prompts() {
            found.problem(
                format!(
                    "{}: keyboard-interactive is off for our users, so sshd cannot ask for a code",
                    self.place_of(PROMPTS)?
                ),
                "set it to yes, and run: pveauth setup ssh",
            );
        }
        Ok(())
    }

    fn examine_keys(&self, found: &mut Findings) -> Result<()> {
        if !self.settings.asks_for_cluster_keys() {
            let what = "sshd does not ask for the cluster's SSH keys";
            let line = sshd::source(self.config, "AuthorizedKeysCommand", &self.connection)?;
            match line.filter(|line| line.criteria.is_some() && Path::new(DROP_IN).exists()) {
                Some(line) => found.problem(
                    format!("{}: by this line, {what}", line.place()),
                    format!("move it behind {DROP_IN}"),
                ),
                None => found.problem(what, SET_UP),
            }
        } else if !self.settings.is_on("PubkeyAuthentication") {
            let place = self.place_of("PubkeyAuthentication")?;
            found.note(
                format!("{place}: sshd takes no keys, so the cluster's SSH keys do not work"),
                "set it to yes",
            );
        }
        Ok(())
    }

    /// Only if the client has the choice.
    fn examine_password_first(&self, who: Who, found: &mut Findings) {
        if !self.settings.offers(Method::Password) || !self.settings.offers(Method::Prompts) {
            return;
        }
        let (Ok(service), Some(user)) =
            (Service::read(self.pam_service()), nss::user(&self.connection.user))
        else {
            return;
        };
        if let Some(fault) = pam_stack::fails_after_a_password(&service, &user, who) {
            let fix = "set 'PasswordAuthentication no' and 'KbdInteractiveAuthentication yes' for those users";
            found.problem(fault.what, fault.fix.unwrap_or(fix.into()));
        }
    }
}

/// `setup ssh` leaves local accounts alone, so with `second_factor_only` they need a block of their own.
fn examine_local_factors(for_root: &Case<'_>, found: &mut Findings) -> Result<()> {
    let (Ok(service), Some(site)) = (Service::read(for_root.pam_service()), for_root.site) else {
        return Ok(());
    };
    let rules = service.stack(Phase::Auth).rules();
    let Some(rule) = rules.iter().find(|rule| rule.name() == OURS && rule.has(SECOND_FACTOR_ONLY))
    else {
        return Ok(());
    };
    // The check of the files reports one that cannot be read.
    let Ok(text) = site.store.text(tfa::FILE) else { return Ok(()) };
    let Ok(factors) = TfaCfg::parse(&text) else { return Ok(()) };
    for name in factors.users().into_iter().filter_map(|id| id.strip_suffix("@pam")) {
        let Some(user) = nss::user(name) else { continue };
        let case = Case::of(Connection::of(name, for_root.config), for_root.config, for_root.site)?;
        if user.uid.is_root() && !case.settings.is_on("PermitRootLogin") {
            continue;
        }
        if case.needs_prompts()
            && case.settings.offers(Method::Password)
            && !case.settings.offers(Method::Prompts)
        {
            found.problem(
                format!("{}: sshd cannot ask {name} for this second factor, so that account cannot log in by password", rule.place),
                format!("write 'Match User {name}' and '{PROMPTS} yes' in {POLICY_PATH}, and reload sshd"),
            );
        }
        case.examine_password_first(Who::Local, found);
    }
    Ok(())
}

/// Compares one user of each realm with a name that is nobody's.
fn examine_strangers(config: &Config, found: &mut Findings) -> Result<()> {
    if let Some(outdated) = sshd_drop_in::outdated() {
        found.note(format!("{}: {}", outdated.file, outdated.what), outdated.cure);
        return Ok(());
    }
    let members = nss::our_user_names();
    let one_of_each: BTreeMap<&str, &str> =
        members.iter().filter_map(|user| Some((user.rsplit_once('@')?.1, user.as_str()))).collect();
    let settings_of = |connection| sshd::effective(Path::new(MAIN_FILE), &connection);
    for (realm, user) in one_of_each {
        let stranger = settings_of(Connection::of_unknown_user(realm, config))?;
        if let Some(keyword) =
            settings_of(Connection::of(user, config))?.differs_in_methods(&stranger)
        {
            found.note(
                format!("{keyword} shows a stranger that {user} exists"),
                format!("set it under 'Match User *@{realm}' too, and {SET_UP}"),
            );
            break;
        }
    }
    Ok(())
}
