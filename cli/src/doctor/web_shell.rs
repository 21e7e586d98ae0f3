//! Examines the rule that `pveauth setup web-shell` adds.

use super::report::Findings;
use crate::Result;
use crate::pam::config::Phase;
use crate::pam::stack::Action;
use crate::web_shell::{added_rules, read_login, termproxy_problem, usual_rule};

const SET_UP: &str = "run: pveauth setup web-shell";

/// The modules that may come before the rule, since they do not ask for the user's name.
const NEED_NO_NAME: [&str; 2] = ["pam_env.so", "pam_faildelay.so"];

/// Checks the rule's control, position and settings file, and that termproxy is new enough.
pub fn examine(found: &mut Findings) -> Result<String> {
    let Ok(login) = read_login() else {
        return Ok("is not checked, since the PAM service login cannot be read".into());
    };
    let rules = added_rules(&login);
    let Some(first) = rules.first() else {
        return Ok("is not set up, so it asks for a name and a password".into());
    };
    let usual = usual_rule(&login)?;
    for rule in &rules {
        let location = &rule.location;
        if rule.control.0.iter().any(|action| *action != Action::Ignore) {
            let effect = "so logins at the console may depend on it";
            found.problem(
                format!("{location}: the control is not [default=ignore], {effect}"),
                SET_UP,
            );
        }
        if rule.value("config") != usual.value("config") {
            found.problem(format!("{location}: config= differs from {}", usual.location), SET_UP);
        }
    }
    let all = login.stack(Phase::Auth).rules();
    if let Some(earlier) = all[..first.index].iter().find(|it| !NEED_NO_NAME.contains(&it.name())) {
        let (location, module) = (&earlier.location, earlier.name());
        let effect = "so the Shell asks for the name";
        found.problem(
            format!("{location}: {module} comes before {}, {effect}", first.location),
            SET_UP,
        );
    }
    if let Some(problem) = termproxy_problem() {
        found.note(problem.summary, problem.fix);
    }
    Ok("opens as the web interface's user".into())
}
