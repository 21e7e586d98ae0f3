//! Where keyboard-interactive can be turned on for our users, within the administrator's policy.
//!
//! That method takes a password just as the method `password` does. So it goes on only where sshd
//! takes passwords anyway, where `AuthenticationMethods` lists it together with a key, and where a
//! `Match` block of the administrator's turns it on.

use pveauth_common::accounts::ALL_USERS_GROUP;
use pveauth_common::settings::{LoginSettings, SecondFactor};

use super::config::{
    Criterion, Directive, PASSWORDS, PROMPTS, SshdConfig, format_criteria, joined_criteria,
    without_redundant_blocks,
};
use super::sshd::Method;
use crate::sshd_drop_in::POLICY_PATH;

/// Whether keyboard-interactive is on for those of our users' connections that meet the criteria.
#[derive(Clone)]
pub struct PromptRule<'a> {
    pub criteria: Vec<Criterion>,
    pub is_on: bool,
    /// The administrator's line from which this follows.
    pub source: Option<&'a Directive>,
}

impl<'a> PromptRule<'a> {
    const ALWAYS: Self = Self { criteria: Vec::new(), is_on: true, source: None };

    fn following(source: &'a Directive) -> Option<Self> {
        let criteria = source.criteria_for_our_users()?;
        Some(Self { criteria, is_on: source.is_on(), source: Some(source) })
    }
}

/// The rules for our users. The first that matches applies, and the last has no criteria.
pub fn rules(config: &SshdConfig) -> Vec<PromptRule<'_>> {
    rules_under(config, &config.all("AuthenticationMethods"))
}

/// The rules for an unknown name, to which no block for a group applies.
pub fn rules_for_unknown_users(config: &SshdConfig) -> Vec<PromptRule<'_>> {
    let mut method_lines = config.all("AuthenticationMethods");
    method_lines.retain(|line| !line.criteria.iter().flatten().any(|own| own.is("Group")));
    rules_under(config, &method_lines)
}

fn rules_under<'a>(config: &'a SshdConfig, method_lines: &[&'a Directive]) -> Vec<PromptRule<'a>> {
    let lines = config.all(PROMPTS);
    // Debian turns it off for everyone. Only a block with criteria is taken as a choice for our users.
    let is_a_choice =
        |line: &&&Directive| line.criteria.as_ref().is_some_and(|all| !all.is_empty());
    let choices = lines.iter().take_while(is_a_choice);
    let mut rules: Vec<_> = choices.filter_map(|line| PromptRule::following(line)).collect();
    if lines.iter().find(|line| !is_a_choice(line)).is_none_or(|line| line.is_on()) {
        rules.push(PromptRule::ALWAYS);
    } else {
        rules.extend(by_methods(config, method_lines));
    }
    shortened(rules)
}

/// Each place where keyboard-interactive stays off, with the way to turn it on.
pub fn refusals(rules: &[PromptRule<'_>]) -> Vec<(String, String)> {
    let refusal = |rule: &PromptRule<'_>| {
        let (location, criteria) = (rule.source?.location(), format_criteria(&rule.criteria));
        let scope = match (criteria.is_empty(), rules.iter().any(|rule| rule.is_on)) {
            (false, _) => format!(" for 'Match{criteria}'"),
            (true, true) => " except where a Match block allows it".into(),
            (true, false) => String::new(),
        };
        let what = format!(
            "{location} keeps keyboard-interactive off{scope}, so our users cannot use it for a \
             password, a code or an OpenID login"
        );
        Some((what, fix_for_a_refusal()))
    };
    rules.iter().filter(|rule| !rule.is_on).filter_map(refusal).collect()
}

/// Whether a user with a second factor needs a prompt of its own for the code.
pub fn are_needed_for(policy: &LoginSettings) -> bool {
    !policy.combined && policy.second_factor != SecondFactor::Never
}

/// How to turn keyboard-interactive on for our users, where the administrator has passwords off.
pub fn fix_for_a_refusal() -> String {
    format!(
        "to allow that, add 'Match Group {ALL_USERS_GROUP}' and '{PROMPTS} yes' at the end of \
         {POLICY_PATH}, and run: pveauth setup ssh"
    )
}

/// Where sshd's method `password` is on for our users.
pub fn password_rules(config: &SshdConfig) -> Vec<PromptRule<'_>> {
    let lines = config.all(PASSWORDS).into_iter();
    shortened(lines.filter_map(PromptRule::following).chain([PromptRule::ALWAYS]).collect())
}

fn by_methods<'a>(config: &'a SshdConfig, method_lines: &[&'a Directive]) -> Vec<PromptRule<'a>> {
    let by_password = password_rules(config);
    let mut rules = Vec::new();
    for &line in method_lines {
        let Some(criteria) = line.criteria_for_our_users() else { continue };
        let lists = line.arguments.iter().filter_map(|list| Method::list(list, |_| true));
        let lists: Vec<_> = lists.filter(|list| list.contains(&Method::Prompts)).collect();
        if line.arguments == ["any"] || lists.iter().any(|list| list.iter().all(Method::is_typed)) {
            let within = |rule: PromptRule<'a>| PromptRule {
                criteria: joined_criteria(&criteria, &rule.criteria),
                ..rule
            };
            rules.extend(by_password.iter().cloned().map(within));
        } else if !lists.is_empty() {
            rules.push(PromptRule { criteria, is_on: true, source: Some(line) });
        }
        // Otherwise sshd does not offer the method, whether it is on or not.
    }
    rules.extend(by_password);
    rules
}

fn shortened(all: Vec<PromptRule<'_>>) -> Vec<PromptRule<'_>> {
    without_redundant_blocks(all, |rule| &rule.criteria, |one, other| one.is_on == other.is_on)
}
