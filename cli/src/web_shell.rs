//! `pveauth setup web-shell`, and the rule that it adds to /etc/pam.d/login.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use clap::Args;
use pveauth_common::state_dir::StateDir;
use pveauth_service::internal::{TERMPROXY, TICKET_OPTION};

use crate::context::{Context, require_root};
use crate::error::{Failure, fail};
use crate::pam::config::{Phase, Service};
use crate::pam::modules::{self, Modules, OURS, WEB_SHELL};
use crate::pam::stack::Rule;
use crate::{Result, output};

const PATH: &str = "/etc/pam.d/login";
const COMMENT: &str = "# Added by 'pveauth setup web-shell'. It only fills in the user's name.\n";

/// The arguments of `pveauth setup web-shell`.
#[derive(Args)]
pub struct Setup {
    /// Make the Shell ask for a name and a password again
    #[arg(long)]
    undo: bool,
}

impl Setup {
    /// Runs the command.
    pub fn run(self, context: &Context) -> Result<()> {
        require_root()?;
        if !context.is_node_store() {
            let fix = "leave out --config and --pve-dir";
            return fail(format!("the web Shell uses the settings that {PATH} names"), fix);
        }
        if self.undo { undo() } else { set_up() }
    }
}

fn set_up() -> Result<()> {
    let old = fs::read(PATH).or_else(|error| {
        fail(format!("{PATH}: {error}"), "run: apt-get install --reinstall login")
    })?;
    let login = read_login()?;
    let rule = rule_text(usual_rule(&login)?);
    // At the top, it comes before any module asks for the name, and no jump counts it.
    let new = [COMMENT.as_bytes(), rule.as_bytes(), &without_our_lines(&old, &login)?].concat();
    output::warn_of(termproxy_problem().as_slice());
    if new == old {
        return output::print(&format!("{PATH} is up to date.\n"));
    }
    write(&new)?;
    output::print(&format!(
        "Added a rule to {PATH}. This node's Shell now opens as the web interface's user.\n"
    ))
}

/// It needs neither the settings nor the store, since the package runs it while it is removed.
fn undo() -> Result<()> {
    if Path::new(PATH).exists() {
        let old = fs::read(PATH).map_err(|error| format!("{PATH}: {error}"))?;
        let new = without_our_lines(&old, &read_login()?)?;
        if new != old {
            write(&new)?;
            return output::print(&format!("Removed the web Shell's rule from {PATH}.\n"));
        }
    }
    output::print(&format!("{PATH} has no rule for the web Shell.\n"))
}

/// The PAM service `login`.
pub fn read_login() -> Result<Service> {
    Service::read("login")
        .or_else(|mistake| fail(format!("{}: {}", mistake.location, mistake.what), mistake.fix))
}

/// The auth rules that have the argument `web_shell`.
pub fn added_rules(login: &Service) -> Vec<&Rule> {
    login.stack(Phase::Auth).rules().into_iter().filter(|it| modules::is_web_shell(it)).collect()
}

/// The auth rule that accepts our users. It is an error if the account phase would not check them.
pub fn usual_rule(login: &Service) -> Result<&Rule> {
    let find = |phase| {
        let rules = login.stack(phase).rules();
        let rule = rules.into_iter().find(|rule| modules::checks_our_users(rule));
        rule.filter(|rule| Modules::default().is_installed(rule)).ok_or_else(|| {
            let fix = "install libpam-pve, run 'pam-auth-update', and turn on pveauth's profile";
            Failure::new(format!("the {phase} stack of login does not run {OURS}"), fix)
        })
    };
    find(Phase::Account)?;
    Ok(find(Phase::Auth)?)
}

/// Why this node's termproxy cannot prove who has opened a Shell, if it cannot.
pub fn termproxy_problem() -> Option<Failure> {
    let Ok(program) = fs::read(TERMPROXY) else {
        let summary = format!("{TERMPROXY} is missing, so this host has no web Shell");
        return Some(Failure::new(summary, "run: pveauth setup web-shell --undo"));
    };
    let option = TICKET_OPTION.as_bytes();
    (!program.windows(option.len()).any(|bytes| bytes == option)).then(|| {
        let summary = format!("{TERMPROXY} accepts any user's ticket, so the Shell still prompts");
        Failure::new(summary, "upgrade pve-manager to 8.4.19 or 9.1.9, or a later version")
    })
}

/// The rule, with the same settings file as the usual one. Its result never counts, and the dash
/// keeps libpam from logging a missing module.
fn rule_text(usual: &Rule) -> String {
    let config = match usual.value("config") {
        Some(path) => format!(" [config={}]", path.replace(']', "\\]")),
        None => String::new(),
    };
    format!("-auth [default=ignore] {OURS} {WEB_SHELL}{config}\n")
}

/// The file without the comment and the rules for the web Shell. All other bytes stay.
fn without_our_lines(content: &[u8], login: &Service) -> Result<Vec<u8>> {
    let lines: Vec<&[u8]> = content.split_inclusive(|byte| *byte == b'\n').collect();
    let mut numbers = Vec::new();
    for rule in added_rules(login) {
        let location = &rule.location;
        if let Some(jump) = login.stack(Phase::Auth).jumps_over(rule).first() {
            let summary = format!("{location}: the jump at {} counts this rule", jump.location);
            return fail(summary, "remove the rule, and correct the jump");
        }
        let is_continued = |line: &&[u8]| line.trim_ascii_end().ends_with(b"\\");
        if location.file != Path::new(PATH) || lines.get(location.line - 1).is_none_or(is_continued)
        {
            return fail(format!("{location}: pveauth did not write this rule"), "remove it");
        }
        numbers.push(location.line);
    }
    let kept = (lines.into_iter().zip(1..))
        .filter(|(line, number)| !numbers.contains(number) && *line != COMMENT.as_bytes());
    Ok(kept.flat_map(|(line, _)| line).copied().collect())
}

/// Replaces the file atomically, and keeps its mode. If it is a link, its target is replaced.
fn write(content: &[u8]) -> Result<()> {
    let file = fs::canonicalize(PATH)?;
    let (Some(directory), Some(name)) =
        (file.parent(), file.file_name().and_then(|it| it.to_str()))
    else {
        return fail(format!("{PATH} links to {}", file.display()), "make it an ordinary file");
    };
    let mode = file.metadata()?.mode() & 0o777;
    Ok(StateDir::create(directory, 0o755)?.replace(name, content, mode)?)
}
