//! Simulates logins through one PAM stack: for our users and local accounts, valid and invalid.

use std::collections::{BTreeSet, HashSet};
use std::fmt::Display;

use nix::unistd::User;
use pveauth_auth::internal::SSH_SERVICE;
use pveauth_common::accounts::ALL_USERS_GROUP;

use super::report::Fix;
use crate::nss;
use crate::pam::config::{Phase, Service};
use crate::pam::login::{AccountKind, Login, Predictions};
use crate::pam::modules::{
    self, FAILLOCK, Modules, OURS, Prediction, SECOND_FACTOR_ONLY, checks_our_users,
};
use crate::pam::stack::{Action, Code, Control, ModuleCall, Rule, Run, Stack};

/// How many users are simulated. Users differ only where a rule asks about them, so a few suffice.
const MAX_KINDS_OF_USER: usize = 16;

const AS_IN_THE_MANUAL: &str = "write the rules as pam_pve(8) shows them";

/// Something wrong in a stack.
#[derive(PartialEq, Eq)]
pub struct Fault {
    /// Whether it makes `doctor` fail. Otherwise the stack works, and may be meant as it is.
    pub is_problem: bool,
    pub what: String,
    pub fix: Fix,
}

impl Fault {
    /// A fault that makes `doctor` fail.
    pub fn problem(what: impl Display, fix: impl Into<Fix>) -> Self {
        Self { is_problem: true, what: what.to_string(), fix: fix.into() }
    }

    fn note(what: impl Display, fix: impl Into<Fix>) -> Self {
        Self { is_problem: false, ..Self::problem(what, fix) }
    }
}

/// An account that is in no group but its own.
pub fn example_user(name: &str, id: u32) -> User {
    User {
        name: name.into(),
        passwd: Default::default(),
        uid: id.into(),
        gid: id.into(),
        gecos: Default::default(),
        dir: format!("/home/{name}").into(),
        shell: "/bin/bash".into(),
    }
}

/// Finds the faults of one stack. `users` are ours. Unless the phase is the session, the stack must
/// have a rule of ours.
pub fn examine(service: &Service, phase: Phase, users: &[User], modules: &Modules) -> Vec<Fault> {
    let simulation =
        |user, kind| Simulation { login: Login::valid(service, phase, user, kind), modules };
    let mut seen = HashSet::new();
    let ours = users.iter().map(|user| simulation(user, AccountKind::Ours));
    let ours: Vec<_> = ours
        .filter(|simulation| seen.insert(simulation.predictions()))
        .take(MAX_KINDS_OF_USER)
        .collect();
    let locals =
        [nss::user("root").unwrap_or_else(|| example_user("root", 0)), example_user("local", 1000)];
    let locals = locals.each_ref().map(|user| Simulation {
        login: Login::valid(service, phase, user, AccountKind::Local),
        modules,
    });

    let mut faults = Vec::new();
    match ours.iter().find(|simulation| simulation.passing_run().is_some()) {
        Some(passing) => {
            faults
                .extend(ours.iter().find_map(|simulation| simulation.skips_a_check_of(&locals[1])));
            faults.extend(passing.escapes_faillock());
        }
        None => faults.extend(ours.first().and_then(Simulation::why_nobody_passes)),
    }
    faults.extend(ours.iter().find_map(Simulation::overturns_a_denial));
    faults.extend(locals.iter().find_map(Simulation::harms_a_local_account));
    faults
}

/// Looks for a way in which a local account with the right password passes the auth stack without
/// reaching its `second_factor_only` rule.
pub fn skips_second_factor(service: &Service, user: &User, modules: &Modules) -> Option<Fault> {
    Simulation { login: Login::valid(service, Phase::Auth, user, AccountKind::Local), modules }
        .skips_second_factor()
}

/// A stack with which sshd refuses a login by keyboard-interactive that follows a failed one by the
/// method `password`. sshd calls `pam_setcred` in the handle of the failed one.
pub struct RetryFault {
    /// The rule at fault, and its effect.
    pub what: String,
    /// `None` if no change of that rule's control helps. Then sshd must not offer both methods.
    pub fix: Option<String>,
}

/// Looks for a [`RetryFault`] in this user's login.
pub fn fails_after_a_password(
    service: &Service,
    user: &User,
    kind: AccountKind,
) -> Option<RetryFault> {
    let modules = &Modules::default();
    let valid = Simulation { login: Login::valid(service, Phase::Auth, user, kind), modules };
    valid.passing_run()?;
    let denied = valid.denied(Code::AUTH_ERR);
    let (rule, action) = denied.fails_in_replay(denied.login.stack())?;
    let control = rule.control.with_failures(Action::Done);
    let changed = denied.login.stack().with_control(rule, control);
    let is_fixed = checks_our_users(rule)
        && denied.fails_in_replay(&changed).is_none()
        && !denied.predictions().runs(&changed).iter().any(|run| denied.is_overturned(run));
    // Where failures go on to be counted, that must stay so.
    let counts_failures = denied.runs().iter().any(|run| calls_faillock(run, "authfail"));
    let fix = (is_fixed && !counts_failures).then(|| {
        format!("change default={action} to default=done, so that its control is '{control}'")
    });
    let what = "an SSH client that tries the method 'password' first is then denied by keyboard-interactive too";
    Some(RetryFault { what: format!("{}: {what}", rule.location), fix })
}

/// One simulated login, and the paths that it can take through the stack.
#[derive(Clone, Copy)]
struct Simulation<'a> {
    login: Login<'a>,
    modules: &'a Modules,
}

impl<'a> Simulation<'a> {
    fn predictions(&self) -> Predictions {
        self.login.predict(self.modules)
    }

    fn runs(&self) -> Vec<Run<'a>> {
        self.predictions().runs(self.login.stack())
    }

    /// The same login, which our module denies.
    fn denied(&self, code: Code) -> Self {
        let login = match self.login.kind {
            AccountKind::Ours => Login { own_result: code, ..self.login },
            AccountKind::Local => Login { second_factor: code, ..self.login },
        };
        Self { login, ..*self }
    }

    /// Whether the run passes. For one of our users, our module must have been called.
    fn is_accepted(&self, run: &Run<'_>) -> bool {
        let needs_ours = self.login.kind == AccountKind::Ours && self.login.phase != Phase::Session;
        run.passes() && (!needs_ours || our_step(run).is_some())
    }

    fn passing_run(&self) -> Option<Run<'a>> {
        self.runs().into_iter().find(|run| self.is_accepted(run))
    }

    /// Whether the run passes, though our module has denied it.
    fn is_overturned(&self, run: &Run<'_>) -> bool {
        let is_denial = |step: &ModuleCall<'_>| {
            checks_our_users(step.rule) && ![Code::SUCCESS, Code::IGNORE].contains(&step.code)
        };
        run.passes() && run.steps.iter().any(is_denial)
    }

    /// Whether the likeliest run would pass if the rule had this control.
    fn would_pass(&self, rule: &Rule, control: Control) -> bool {
        let stack = self.login.stack().with_control(rule, control);
        self.predictions().runs(&stack).first().is_some_and(|run| self.is_accepted(run))
    }

    /// The rule's control, changed so that the login passes after the rule's success: by the shortest
    /// jump, or else by ending the stack.
    fn control_that_passes(&self, rule: &Rule) -> Option<Control> {
        let jumps = (1..self.login.stack().rules().len()).map(Action::Jump);
        let actions = jumps.chain(checks_our_users(rule).then_some(Action::Done));
        let mut controls = actions.map(|action| rule.control.with(&[Code::SUCCESS], action));
        controls.find(|&control| self.would_pass(rule, control))
    }

    /// A reminder to add to a fix that adds, moves or removes a rule at one of these positions.
    fn jump_reminder(&self, rules: &[&Rule]) -> String {
        let jumps = rules.iter().flat_map(|rule| self.login.stack().jumps_over(rule));
        let locations: BTreeSet<_> = jumps.map(|jump| jump.location.to_string()).collect();
        if locations.is_empty() {
            return String::new();
        }
        let locations = Vec::from_iter(locations).join(" and at ");
        format!(". The jump at {locations} counts rules, so correct it too, or root may be denied")
    }

    /// The fix that takes our users past a rule, and changes nothing for other accounts.
    fn exempt_our_users_from(&self, rule: &Rule) -> Fix {
        let exemption = format!(
            "{} [success=1 default=ignore] pam_succeed_if.so quiet user ingroup {ALL_USERS_GROUP}",
            self.login.phase
        );
        let text = format!(
            "to exempt our users from that rule, add this line above {}{}",
            rule.location,
            self.jump_reminder(&[rule])
        );
        Fix { text, lines: vec![exemption] }
    }

    fn why_nobody_passes(&self) -> Option<Fault> {
        let (mut runs, predictions) = (self.runs(), self.predictions());
        // A rule such as pam_nologin denies only at times, so it is never why nobody passes.
        let denies_only_at_times = |step: ModuleCall<'_>| {
            step.code != Code::SUCCESS
                && matches!(
                    predictions.of(step.rule),
                    Prediction::Restriction(_) | Prediction::Unknown
                )
        };
        runs.retain(|run| !run.failed_at.is_some_and(denies_only_at_times));
        let run = runs.iter().find(|run| our_step(run).is_some()).or(runs.first())?;
        let (ours, phase) = (our_step(run), self.login.phase);
        let nobody = format!("none of our users passes the {phase} stack");
        let fix_for =
            |own| self.control_that_passes(own).map_or(AS_IN_THE_MANUAL.into(), change_to);
        let Some(ModuleCall { rule, code, action }) = run.failed_at else {
            let own = ours.filter(|_| !run.passes())?.rule;
            return Some(Fault::problem(
                format!("{}: no rule counts after its success, so {nobody}", own.location),
                fix_for(own),
            ));
        };
        let (location, module) = (&rule.location, rule.name());
        if code == Code::MODULE_UNKNOWN {
            return Some(Fault::problem(
                format!("{location}: {module} is not installed, so {nobody}"),
                format!("install it, or remove the rule{}", self.jump_reminder(&[rule])),
            ));
        }
        if modules::is_policy(rule) && !is_our_guard(rule) {
            let what = format!("{location}: by {module}, {nobody}");
            let fault = Fault::note(what, self.exempt_our_users_from(rule));
            // It is usual to keep the console, su or cron to a few.
            return Some(Fault { is_problem: self.login.service.name == SSH_SERVICE, ..fault });
        }
        if module == OURS && rule.has("use_first_pass") && code != Code::SUCCESS {
            return Some(Fault::problem(
                format!("{location}: no earlier rule asks for the password, so {nobody}"),
                "remove use_first_pass",
            ));
        }
        let Some(own) = ours.map(|step| step.rule).filter(|own| own.index <= rule.index) else {
            let fix = format!("{AS_IN_THE_MANUAL}, with the rule for {OURS} above this one");
            return Some(Fault::problem(
                format!("{location}: {module} denies them before {OURS} is asked, so {nobody}"),
                fix,
            ));
        };
        let what = match action {
            _ if own.index != rule.index => {
                format!("after its success the stack goes on to {} at {location}", with_mode(rule))
            }
            Action::Jump(_) => "its jump goes past the end of the stack".into(),
            _ => "its control takes a success for a failure".into(),
        };
        Some(Fault::problem(format!("{}: {what}, so {nobody}", own.location), fix_for(own)))
    }

    /// Finds a stack that ignores a denial by our module. In the account phase, only that denial
    /// keeps out a disabled user who has an SSH key.
    fn overturns_a_denial(&self) -> Option<Fault> {
        let (denials, action): (&[Code], _) = match self.login.phase {
            Phase::Auth => (&[Code::AUTH_ERR, Code::AUTHINFO_UNAVAIL], Action::Done),
            Phase::Account => {
                (&[Code::PERM_DENIED, Code::ACCT_EXPIRED, Code::AUTHINFO_UNAVAIL], Action::Die)
            }
            Phase::Password => (&[Code::AUTH_ERR, Code::AUTHTOK_ERR], Action::Die),
            Phase::Session => return None,
        };
        let passing: Vec<_> =
            denials.iter().flat_map(|code| self.denied(*code).runs()).filter(Run::passes).collect();
        let Some((run, own)) = passing.iter().find_map(|run| Some((run, our_step(run)?.rule)))
        else {
            return passing
                .iter()
                .filter_map(|run| self.skips_our_module(run))
                .max_by_key(|fault| fault.is_problem);
        };
        let is_reset =
            |step: &&ModuleCall<'_>| step.action == Action::Reset && step.rule.index >= own.index;
        Some(match run.steps.iter().find(is_reset) {
            Some(reset) => Fault::problem(
                format!("{}: its action 'reset' can undo a denial by {OURS}", reset.rule.location),
                format!(
                    "remove that action, or give the rule at {} the control {}, outside any substack",
                    own.location,
                    own.control.with_failures(Action::Die)
                ),
            ),
            None => Fault::problem(
                format!("{}: the stack takes no notice of a denial by {OURS}", own.location),
                change_to(own.control.with_failures(action)),
            ),
        })
    }

    /// Finds the rule by which `run` passes without our module.
    fn skips_our_module(&self, run: &Run<'_>) -> Option<Fault> {
        let own = self.login.stack().rules().into_iter().find(|rule| checks_our_users(rule))?;
        let skips = |step: &&ModuleCall<'_>| {
            step.rule.index < own.index && matches!(step.action, Action::Done | Action::Jump(_))
        };
        let ModuleCall { rule, code, .. } = run.steps.iter().rfind(skips)?;
        let (phase, result) =
            (self.login.phase, if *code == Code::SUCCESS { "success" } else { "failure" });
        let what = format!("{}: its {result} skips {OURS}", rule.location);
        let fix = match phase {
            Phase::Account => self.check_the_account_first()?,
            _ => self.exempt_our_users_from(rule),
        };
        Some(match (phase, self.predictions().of(rule)) {
            (Phase::Account, _) => {
                Fault::problem(format!("{what}, which lets in users who are not permitted"), fix)
            }
            (_, Prediction::Certain(_)) => {
                Fault::problem(format!("{what}, so their Proxmox password is never checked"), fix)
            }
            _ => Fault::note(
                format!(
                    "{what}, so {} can stand in for the password and the second factor",
                    rule.name()
                ),
                fix,
            ),
        })
    }

    /// The fix that puts our account rules at the top, where no jump can pass them. Moving the
    /// existing rule would not do: its jump would then take root past another rule.
    fn check_the_account_first(&self) -> Option<Fix> {
        let first = &self.login.stack().rules().into_iter().next()?.location;
        let lines = vec![
            format!("account [success=1 ignore=1 module_unknown=ignore default=die] {OURS}"),
            "account requisite pam_succeed_if.so quiet_success user !~ *@*".into(),
        ];
        Some(Fix { text: format!("add these lines above {first}"), lines })
    }

    /// Finds a way in which our rules affect local accounts. Other rules are the administrator's
    /// policy.
    fn harms_a_local_account(&self) -> Option<Fault> {
        let phase = self.login.phase;
        let Some(run) = self.passing_run() else {
            return self.why_a_local_account_fails();
        };
        let own = our_step(&run)?.rule;
        let wrong_password =
            Self { login: Login { own_result: Code::AUTH_ERR, ..self.login }, ..*self };
        let jumps = matches!(own.control.on(Code::IGNORE), Action::Jump(_));
        if phase == Phase::Auth && jumps && wrong_password.runs().first().is_some_and(Run::passes) {
            let what = format!(
                "{}: its jump lets local accounts in with any password, root too",
                own.location
            );
            let control = own.control.with(&[Code::IGNORE], Action::Ignore);
            let control = Some(control).filter(|&control| self.would_pass(own, control));
            return Some(Fault::problem(what, control.map_or(AS_IN_THE_MANUAL.into(), change_to)));
        }
        let runs = self.denied(Code::AUTH_ERR).runs();
        if let Some(run) = runs.iter().find(|run| self.is_overturned(run)) {
            let rule = run.steps.iter().rfind(|step| checks_our_users(step.rule))?.rule;
            let what = format!(
                "{}: the stack takes no notice of a local account's wrong second factor",
                rule.location
            );
            return Some(Fault::problem(what, change_to(rule.control.with_failures(Action::Done))));
        }
        self.depends_on_our_module()
    }

    fn skips_second_factor(&self) -> Option<Fault> {
        let own = self.login.stack().rules().into_iter().find(|rule| asks_second_factor(rule))?;
        let passing = self.runs().into_iter().filter(Run::passes);
        let (asked, skipping): (Vec<_>, Vec<_>) = passing.partition(reaches_second_factor);
        let skips = |step: &&ModuleCall<'_>| {
            step.rule.index < own.index && matches!(step.action, Action::Done | Action::Jump(_))
        };
        let fault = |step: &ModuleCall<'_>| {
            let what = format!(
                "{}: {} skips the {SECOND_FACTOR_ONLY} rule at {}, so {} is not asked for a second factor",
                step.rule.location,
                step.rule.name(),
                own.location,
                self.login.user.name
            );
            let fix = self.control_that_asks(step).map_or_else(
                || format!("{AS_IN_THE_MANUAL}, so that a right password does not end the stack"),
                change_to,
            );
            // An exemption by user or address, or another way to authenticate, may be meant.
            let may_be_meant = modules::is_policy(step.rule)
                || (!asked.is_empty() && step.rule.name() != FAILLOCK);
            Fault { is_problem: !may_be_meant, ..Fault::problem(what, fix) }
        };
        let faults = skipping.iter().filter_map(|run| run.steps.iter().rfind(skips)).map(fault);
        faults.min_by_key(|fault| !fault.is_problem)
    }

    /// A control for the skipping rule with which the account is asked for its second factor, passes
    /// with and without one, and is still denied with a wrong password.
    fn control_that_asks(&self, skipping: &ModuleCall<'_>) -> Option<Control> {
        let ModuleCall { rule, code, .. } = *skipping;
        let is_asked = |run: &Run<'_>| {
            run.passes()
                && reaches_second_factor(run)
                && run.step_of(rule).is_some_and(|step| step.code == code)
        };
        let works = |control: &Control| {
            let stack = self.login.stack().with_control(rule, *control);
            let runs = |own_result, second_factor| {
                Login { own_result, second_factor, ..self.login }.predict(self.modules).runs(&stack)
            };
            [Code::SUCCESS, Code::IGNORE].into_iter().all(|second_factor| {
                runs(Code::SUCCESS, second_factor).iter().any(is_asked)
                    && !runs(Code::AUTH_ERR, second_factor).first().is_some_and(Run::passes)
            })
        };
        let jumps = (1..self.login.stack().rules().len()).map(Action::Jump);
        let codes =
            if code == Code::SUCCESS { vec![code, Code::NEW_AUTHTOK_REQD] } else { vec![code] };
        let actions = [Action::Ok, Action::Ignore].into_iter().chain(jumps);
        actions.map(|action| rule.control.with(&codes, action)).find(works)
    }

    fn why_a_local_account_fails(&self) -> Option<Fault> {
        let runs = self.runs();
        let run = runs.first()?;
        let (own, failed) = (our_step(run)?.rule, run.failed_at.map(|step| step.rule));
        let nobody =
            format!("no local account passes the {} stack, root included", self.login.phase);
        let on_ignore = |action| own.control.with(&[Code::IGNORE], action);
        if self.would_pass(own, on_ignore(Action::Ignore)) {
            return Some(Fault::problem(
                format!("{}: by its control, {nobody}", own.location),
                change_to(on_ignore(Action::Ignore)),
            ));
        }
        let unix = run.steps.iter().find(|step| step.rule.name() == "pam_unix.so")?;
        if unix.code != Code::SUCCESS {
            let what = format!(
                "{}: {OURS} does not ask for their password, so {nobody}",
                unix.rule.location
            );
            return Some(Fault::problem(what, "remove use_first_pass"));
        }
        let failed = failed.filter(|rule| !modules::is_policy(rule))?;
        let control = self.control_that_passes(unix.rule)?;
        let what = format!(
            "{}: after its success the stack goes on to {} at {}, so {nobody}",
            unix.rule.location,
            with_mode(failed),
            failed.location
        );
        Some(Fault::problem(what, change_to(control)))
    }

    /// Finds a rule that denies local accounts if our module is missing. A rule with
    /// `second_factor_only` is meant to do that.
    fn depends_on_our_module(&self) -> Option<Fault> {
        let without = Self { login: Login { lacks_our_module: true, ..self.login }, ..*self };
        let runs = without.runs();
        let rule = runs.first()?.failed_at.filter(|_| !runs.iter().any(Run::passes))?.rule;
        (checks_our_users(rule) && !rule.has(SECOND_FACTOR_ONLY)).then(|| {
            let what =
                format!("{}: if {OURS} cannot be loaded, this rule denies root too", rule.location);
            Fault::note(
                what,
                "write the rules as pam_pve(8) shows them, with module_unknown=ignore",
            )
        })
    }

    /// The rule at which `pam_setcred` fails after this login, with its action.
    fn fails_in_replay<'b>(&self, stack: &'b Stack) -> Option<(&'b Rule, Action)> {
        let runs = self.predictions().runs(stack);
        let attempt = runs.iter().find(|run| our_step(run).is_some())?;
        let set_credentials = |rule: &Rule| self.modules.set_credentials(rule, self.login.kind);
        let failed = stack.replay(Some(attempt), set_credentials).failed_at?;
        Some((failed.rule, failed.action))
    }

    /// A restriction that local accounts must pass, and that our module's success jumps over.
    fn skips_a_check_of(&self, local: &Self) -> Option<Fault> {
        let (run, local_run, predictions) =
            (self.passing_run()?, local.passing_run()?, self.predictions());
        let own = our_step(&run)?.rule;
        let is_skipped = |rule: &&Rule| {
            let can_deny = match predictions.of(rule) {
                Prediction::Restriction(_) | Prediction::Unknown => rule.name() != FAILLOCK,
                Prediction::Certain(code) => {
                    code != Code::SUCCESS && modules::is_policy(rule) && !is_our_guard(rule)
                }
                Prediction::NotItsUser => false,
            };
            let is_required = matches!(rule.control.on(Code::AUTH_ERR), Action::Bad | Action::Die);
            can_deny && is_required && rule.index > own.index && run.step_of(rule).is_none()
        };
        let rule = local_run.steps.iter().map(|step| step.rule).find(is_skipped)?;
        let what = format!(
            "{}: our users skip {}, which local accounts must pass",
            rule.location,
            rule.name()
        );
        let reminder = self.jump_reminder(&[own, rule]);
        let fix = format!("if it is meant for them too, move it above {}{reminder}", own.location);
        Some(Fault::note(what, fix))
    }

    fn escapes_faillock(&self) -> Option<Fault> {
        let rules = self.login.stack().rules();
        let counter =
            rules.into_iter().find(|rule| rule.name() == FAILLOCK && rule.has("authfail"))?;
        let manual = "see \"Counting failures with pam_faillock\" in pam_pve(8)";
        let uncounted =
            format!("{}: {FAILLOCK} does not count our users' failures", counter.location);
        if self.modules.is_for_local_users_only(counter) {
            let file = modules::faillock_file(counter);
            let fix =
                format!("remove local_users_only from the rules and from {file}, and {manual}");
            return Some(Fault::note(format!("{uncounted}, since local_users_only is set"), fix));
        }
        let denied = self.denied(Code::AUTH_ERR).runs();
        if !denied
            .iter()
            .find(|run| our_step(run).is_some())
            .is_some_and(|run| calls_faillock(run, "authfail"))
        {
            return Some(Fault::note(
                format!("{uncounted}, since a denial by {OURS} never gets there"),
                manual,
            ));
        }
        let run = self.passing_run()?;
        let account = self.login.service.stack(Phase::Account).rules();
        let gap = if calls_faillock(&run, "authsucc") {
            return None;
        } else if !calls_faillock(&run, "preauth") {
            "the right password still logs in one who is locked"
        } else if !account.iter().any(|rule| rule.name() == FAILLOCK) {
            "a login does not clear the count"
        } else {
            return None;
        };
        Some(Fault::note(
            format!("{}: {FAILLOCK} counts our users' failures, but {gap}", counter.location),
            manual,
        ))
    }
}

/// The fix that gives a rule this control. It is spelled out whole, since a partial one would be
/// completed with `default=bad`, which denies root.
fn change_to(control: Control) -> String {
    format!("change its control to '{control}'")
}

fn our_step<'a>(run: &Run<'a>) -> Option<ModuleCall<'a>> {
    run.steps.iter().find(|step| checks_our_users(step.rule)).copied()
}

/// Whether this is a rule of ours with `second_factor_only`.
pub fn asks_second_factor(rule: &Rule) -> bool {
    checks_our_users(rule) && rule.has(SECOND_FACTOR_ONLY)
}

fn reaches_second_factor(run: &Run<'_>) -> bool {
    run.steps.iter().any(|step| asks_second_factor(step.rule))
}

fn calls_faillock(run: &Run<'_>, mode: &str) -> bool {
    run.steps.iter().any(|step| step.rule.name() == FAILLOCK && step.rule.has(mode))
}

/// The account rule of our profile that stands in for our module if that cannot be loaded.
fn is_our_guard(rule: &Rule) -> bool {
    rule.arguments.ends_with(&["user", "!~", "*@*"].map(String::from))
}

fn with_mode(rule: &Rule) -> String {
    format!("{}{}", rule.name(), if rule.has("authfail") { " authfail" } else { "" })
}
