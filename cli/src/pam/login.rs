//! The paths that one login can take through a PAM stack.

use std::collections::VecDeque;

use nix::unistd::User;

use super::config::{Phase, Service};
use super::modules::{Modules, Prediction};
use super::stack::{Action, Code, Rule, Run, Stack};

/// Enough for every combination of twelve modules whose result is open.
const MAX_RUNS: usize = 4096;

/// Whose account a login is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccountKind {
    Ours,
    Local,
}

/// One phase of one user's login.
#[derive(Clone, Copy)]
pub struct Login<'a> {
    pub service: &'a Service,
    pub phase: Phase,
    pub user: &'a User,
    pub kind: AccountKind,
    /// What the user's own module says: ours for our user, and pam_unix for a local one.
    pub own_result: Code,
    /// What a `second_factor_only` rule says of a local account.
    pub second_factor: Code,
    /// As if pam_pve.so could not be loaded.
    pub lacks_our_module: bool,
}

impl<'a> Login<'a> {
    /// A login with the right credentials, by a user who is permitted.
    pub fn valid(service: &'a Service, phase: Phase, user: &'a User, kind: AccountKind) -> Self {
        let (own_result, second_factor) = (Code::SUCCESS, Code::IGNORE);
        Self { service, phase, user, kind, own_result, second_factor, lacks_our_module: false }
    }

    /// The service's stack for this phase.
    pub fn stack(&self) -> &'a Stack {
        self.service.stack(self.phase)
    }

    /// What each of the stack's rules may return.
    pub fn predict(&self, modules: &Modules) -> Predictions {
        let rules = self.stack().rules();
        let each = rules.iter().map(|rule| modules.predict(rule, &rules[..rule.index], self));
        Predictions(each.collect())
    }
}

/// What each rule of a stack may return, for one login.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Predictions(Vec<Prediction>);

impl Predictions {
    /// The prediction for one rule.
    pub fn of(&self, rule: &Rule) -> Prediction {
        self.0[rule.index]
    }

    /// The paths through the stack, or through a copy with other controls. The likeliest is first.
    pub fn runs<'a>(&self, stack: &'a Stack) -> Vec<Run<'a>> {
        let mut runs = Vec::new();
        // For each run, the rules that give their less likely code, in order.
        let mut waiting = VecDeque::from([Vec::new()]);
        while let Some(unusual) = waiting.pop_front().filter(|_| runs.len() < MAX_RUNS) {
            let run =
                stack.run(|rule| self.codes(rule)[usize::from(unusual.contains(&rule.index))]);
            for rule in run.steps.iter().map(|step| step.rule) {
                let [usual, other] = self.codes(rule);
                if usual != other && unusual.last().is_none_or(|last| *last < rule.index) {
                    waiting.push_back([&unusual[..], &[rule.index]].concat());
                }
            }
            runs.push(run);
        }
        runs
    }

    /// The likelier code, and the other.
    fn codes(&self, rule: &Rule) -> [Code; 2] {
        let [passed, failed] = match self.of(rule) {
            Prediction::Certain(code) => return [code; 2],
            Prediction::NotItsUser => return [Code::USER_UNKNOWN, Code::IGNORE],
            Prediction::Restriction(code) => [Code::SUCCESS, code],
            Prediction::Unknown => [Code::SUCCESS, Code::AUTH_ERR],
        };
        // A rule that is a shortcut for some is likely not one for this user.
        let is_shortcut = matches!(rule.control.on(passed), Action::Done | Action::Jump(_))
            && rule.control.on(failed) == Action::Ignore;
        if is_shortcut { [failed, passed] } else { [passed, failed] }
    }
}
