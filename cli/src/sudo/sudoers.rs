//! An administrator's sudoers, and what in it does not go with our drop-in.

use std::fs;

use pveauth_auth::sudo::GROUP;
use pveauth_common::problem::quoted;
use pveauth_common::text::records;

use super::drop_in::{self, DIRECTORY};
use super::names::{ListMatch, OurNames};
use super::programs::{self, MAIN_FILE};
use crate::Result;
use crate::error::{Failure, fail};

/// Tags and options that allow more than a plain rule does. All others limit a command, or record it.
const CONVENIENCES: [&str; 9] = [
    "NOPASSWD",
    "SETENV",
    "FOLLOW",
    "EXEC",
    "NOINTERCEPT",
    "NOLOG_INPUT",
    "NOLOG_OUTPUT",
    "NOMAIL",
    "CWD",
];

/// sudo's settings and rules, one a line, as cvtsudoers writes them.
pub struct Sudoers(Vec<String>);

/// A `Defaults` line.
pub struct Defaults {
    /// What the line is limited to.
    pub scope: Scope,
    /// Such as `!authenticate`, or `pam_service=sudo`.
    pub settings: Vec<String>,
}

/// The list that follows the keyword `Defaults`.
#[derive(Clone)]
pub enum Scope {
    /// There is no list.
    Global,
    /// `Defaults:USERS`.
    Users(Vec<String>),
    /// `Defaults@HOSTS`.
    Hosts(Vec<String>),
    /// `Defaults>TARGET_USERS`.
    Targets(Vec<String>),
    /// `Defaults!COMMANDS`.
    Commands(Vec<String>),
}

impl Scope {
    /// The character that follows the keyword.
    fn mark(&self) -> char {
        match self {
            Self::Global => ' ',
            Self::Users(_) => ':',
            Self::Hosts(_) => '@',
            Self::Targets(_) => '>',
            Self::Commands(_) => '!',
        }
    }
}

/// One command of a rule, with the lists and the tag that apply to it.
#[derive(Clone)]
pub struct CommandRule {
    /// The users whom the rule is for.
    pub users: Vec<String>,
    /// The hosts on which it applies.
    pub hosts: Vec<String>,
    /// The users as whom the command may run.
    pub targets: Vec<String>,
    /// `Some(true)` with the tag `NOPASSWD`, and `Some(false)` with `PASSWD`.
    pub skips_password: Option<bool>,
    /// The command without its arguments, such as `ALL`, `!ALL` or `/usr/bin/id`.
    pub command: String,
}

/// What a rule loses to a later one that grants all.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Overridden {
    Nothing,
    Convenience,
    Restriction,
}

impl Sudoers {
    /// Reads all of sudo's files.
    pub fn read() -> Result<Self> {
        let joined = programs::flattened_rules()?.replace("\\\n", " ");
        let plain = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
        Ok(Self(joined.lines().map(plain).filter(|line| !line.is_empty()).collect()))
    }

    /// Every `Defaults` line, in order.
    pub fn defaults(&self) -> impl Iterator<Item = Defaults> {
        self.0.iter().filter_map(|line| {
            let rest = line.strip_prefix("Defaults")?;
            let scope = match rest.chars().next()? {
                ' ' => return Some(Defaults { scope: Scope::Global, settings: settings_in(rest) }),
                ':' => Scope::Users,
                '@' => Scope::Hosts,
                '>' => Scope::Targets,
                '!' => Scope::Commands,
                _ => return None,
            };
            let (list, settings) = first_list(&rest[1..]);
            Some(Defaults { scope: scope(list), settings: settings_in(settings) })
        })
    }

    /// Every command of every rule, in order.
    pub fn command_rules(&self) -> Vec<CommandRule> {
        self.0.iter().filter(|line| is_rule(line)).flat_map(|rule| commands_of(rule)).collect()
    }

    /// The file and line of a setting in the `Defaults` line at this position of [`Self::defaults`].
    pub fn location_of_setting(&self, position: usize, setting: &str) -> String {
        let name = |setting: &str| setting.split('=').next().unwrap_or_default().to_owned();
        let lines: Vec<_> = self.defaults().take(position + 1).collect();
        let mark = lines.last().map_or(' ', |line| line.scope.mark());
        let is_similar = |line: &&Defaults| {
            line.scope.mark() == mark && line.settings.iter().any(|own| name(own) == name(setting))
        };
        let earlier = lines.iter().filter(is_similar).count().saturating_sub(1);
        let has_it = |line: &str| {
            line.starts_with(&format!("Defaults{mark}"))
                && line.split([' ', ',', '=']).any(|word| word == name(setting))
        };
        locations_of(has_it).into_iter().nth(earlier).unwrap_or(MAIN_FILE.into())
    }

    /// The user list of each rule.
    pub fn user_lists(&self) -> impl Iterator<Item = Vec<String>> {
        self.0.iter().filter(|line| is_rule(line)).map(|line| first_list(line).0)
    }

    /// The PAM services that sudo is told to use.
    pub fn pam_services(&self) -> Vec<String> {
        let keywords = ["pam_service", "pam_login_service", "pam_askpass_service"];
        let service = |setting: String| {
            let (keyword, name) = setting.split_once('=')?;
            keywords.contains(&keyword).then(|| name.to_owned())
        };
        self.defaults().flat_map(|line| line.settings).filter_map(service).collect()
    }

    /// sudo has room for one group plugin. Ours would shut out the users of another, or the
    /// other would say who is in our group.
    pub fn check_no_other_plugin(&self) -> Result<()> {
        let is_another = |setting: &String| {
            setting == "!group_plugin"
                || (setting.starts_with("group_plugin=") && !setting.ends_with("/pam_pve.so"))
        };
        let Some(setting) = self.defaults().flat_map(|line| line.settings).find(is_another) else {
            return Ok(());
        };
        let fix = "remove that line, or do without 'setup sudo' and write a rule for a Proxmox \
                   group, such as '%pve-admins ALL=(ALL:ALL) ALL'";
        fail(format!("sudo takes one group plugin only, and has {}", quoted(&setting)), fix)
    }

    /// With the drop-in in place: sudo reads it, and it changes the meaning of no earlier rule, nor
    /// could lift a restriction when a group gains a member. Returns warnings about what else could be lost.
    pub fn check_order(&self, names: &OurNames) -> Result<Vec<String>> {
        let is_ours = |line: &String| line.starts_with(&format!("%:{GROUP} ALL = (ALL : ALL) ALL"));
        let Some(ours) = self.0.iter().rposition(is_ours) else {
            let fix = format!("add '@includedir {DIRECTORY}' at its end, with visudo");
            return fail(format!("{MAIN_FILE} does not read {}", drop_in::PATH), fix);
        };
        let mut warnings = Vec::from_iter(earlier_source());
        for rule in self.0[..ours].iter().filter(|line| is_rule(line)) {
            let (users, overridden) = (first_list(rule).0, overridden_in(rule));
            let reach = if overridden == Overridden::Nothing {
                ListMatch::Never
            } else {
                names.reach(&users)
            };
            let effect = match reach {
                ListMatch::Never => continue,
                ListMatch::Possible => "would override it if it came to mean a Proxmox user",
                ListMatch::Ours => "overrides it",
            };
            let file = location_of_rule(&users, "");
            let failure = Failure::new(
                format!("{file}: pveauth's rule comes after {}, and {effect}", quoted(rule)),
                format!("move it to a file such as {DIRECTORY}/local, which sudo reads later"),
            );
            if reach == ListMatch::Ours || overridden == Overridden::Restriction {
                return Err(failure.into());
            }
            warnings.push(failure.to_string());
        }
        Ok(warnings)
    }
}

/// The file and line of the first rule that starts with the same user and contains this text.
pub fn location_of_rule(users: &[String], text: &str) -> String {
    let is_it = |line: &str| first_list(line).0.first() == users.first() && line.contains(text);
    locations_of(is_it).into_iter().next().unwrap_or(MAIN_FILE.into())
}

/// The file and line of each matching entry. sudo's tools give no positions, so this searches its
/// files.
fn locations_of(is_match: impl Fn(&str) -> bool) -> Vec<String> {
    let mut locations = Vec::new();
    for file in programs::files() {
        let text = String::from_utf8_lossy(&fs::read(&file).unwrap_or_default()).replace('\t', " ");
        let mut lines = text.lines().zip(1..);
        while let Some((line, number)) = lines.next() {
            let mut entry = line.trim().to_owned();
            while entry.ends_with('\\') {
                entry.pop();
                entry += " ";
                entry += lines.next().map_or("", |(line, _)| line.trim());
            }
            if is_match(&entry) {
                locations.push(format!("{file}, line {number}"));
            }
        }
    }
    locations
}

/// sudo takes the last match across its sources too.
fn earlier_source() -> Option<String> {
    let text = fs::read_to_string("/etc/nsswitch.conf").ok()?;
    let sources = records(&text).find_map(|(_, line)| line.strip_prefix("sudoers:"))?;
    let first =
        sources.split_whitespace().next().filter(|first| ["ldap", "sss"].contains(first))?;
    Some(format!(
        "/etc/nsswitch.conf: sudo reads {first} before its files, so pveauth's rule overrides the \
         rules from there; put 'files' first in the sudoers line"
    ))
}

fn is_rule(line: &str) -> bool {
    line.strip_prefix("Defaults").is_none_or(|rest| !rest.starts_with([' ', ':', '@', '>', '!']))
}

/// The settings in a list of them.
pub fn settings_in(text: &str) -> Vec<String> {
    split(text, ',').into_iter().map(unquoted).filter(|setting| !setting.is_empty()).collect()
}

/// The list with which the text starts, and what follows it after a space with no comma.
fn first_list(text: &str) -> (Vec<String>, &str) {
    let mut end = 0;
    for word in split(text, ' ') {
        end += word.len() + 1;
        if !word.ends_with(',') {
            break;
        }
    }
    (settings_in(text.get(..end).unwrap_or(text)), text.get(end..).unwrap_or_default())
}

/// Reads `USERS HOSTS = COMMANDS : HOSTS = COMMANDS`. Within one list of commands, the target users
/// and the tags carry over to the next command.
fn commands_of(rule: &str) -> Vec<CommandRule> {
    let (users, rest) = first_list(rule);
    let mut parts = rest.split(" = ").peekable();
    let mut hosts = parts.next().unwrap_or_default();
    let mut rules = Vec::new();
    while let Some(part) = parts.next() {
        let (commands, next_hosts) =
            part.rsplit_once(" : ").filter(|_| parts.peek().is_some()).unwrap_or((part, ""));
        let mut rule = CommandRule {
            users: users.clone(),
            hosts: settings_in(hosts),
            targets: vec!["root".into()],
            skips_password: None,
            command: String::new(),
        };
        for mut text in split(commands, ',').into_iter().map(str::trim) {
            if let Some((targets, rest)) = text.strip_prefix('(').and_then(|it| it.split_once(')'))
            {
                rule.targets = settings_in(targets.split(": ").next().unwrap_or_default());
                text = rest;
            }
            for word in text.split_whitespace() {
                match word {
                    "NOPASSWD:" | "PASSWD:" => rule.skips_password = Some(word == "NOPASSWD:"),
                    _ if word.ends_with(':') || word.contains('=') => {}
                    _ => {
                        rules.push(CommandRule { command: word.into(), ..rule.clone() });
                        break;
                    }
                }
            }
        }
        hosts = next_hosts;
    }
    rules
}

fn overridden_in(rule: &str) -> Overridden {
    // A rule may have commands for several lists of hosts: `USERS HOSTS = COMMANDS : HOSTS = COMMANDS`.
    let lists = rule.split(" = ").skip(1);
    lists
        .flat_map(|commands| split(commands, ','))
        .map(overridden_in_command)
        .max()
        .unwrap_or(Overridden::Nothing)
}

/// `(TARGETS) OPTION=VALUE TAG: COMMAND`, of which only the command must be there.
fn overridden_in_command(text: &str) -> Overridden {
    let text = text.trim_start();
    let (targets, rest) =
        text.strip_prefix('(').and_then(|rest| rest.split_once(')')).unwrap_or(("", text));
    let mut overridden =
        if targets.contains('!') { Overridden::Restriction } else { Overridden::Nothing };
    for word in split(rest.trim_start(), ' ') {
        let is_term = |name: &&str| {
            *name != word
                && !name.is_empty()
                && name.chars().all(|c| c.is_ascii_uppercase() || c == '_')
        };
        match word.split([':', '=']).next().filter(is_term) {
            Some(name) if CONVENIENCES.contains(&name) => {
                overridden = overridden.max(Overridden::Convenience)
            }
            Some(_) => return Overridden::Restriction,
            None if word.starts_with('!') => return Overridden::Restriction,
            // A command's digest comes before its `!`.
            None if word.starts_with("sha") => {}
            None => break,
        }
    }
    overridden
}

/// Splits where the separator is not escaped, in quotes, or among a rule's targets.
fn split(text: &str, separator: char) -> Vec<&str> {
    let (mut parts, mut start) = (Vec::new(), 0);
    let (mut closer, mut is_escaped) = (None, false);
    for (at, c) in text.char_indices() {
        let before = &text[start..at];
        match (c, closer) {
            _ if is_escaped => is_escaped = false,
            ('\\', _) => is_escaped = true,
            (_, Some(wanted)) => closer = closer.filter(|_| c != wanted),
            // Elsewhere, as in a command's arguments, these are ordinary characters.
            ('(', None) if before.trim().is_empty() => closer = Some(')'),
            ('"', None) if !before.contains('/') => closer = Some('"'),
            _ if c == separator => {
                parts.push(before);
                start = at + 1;
            }
            _ => {}
        }
    }
    parts.push(&text[start..]);
    parts
}

/// cvtsudoers writes a negated group as `%!NAME`, which becomes `!%NAME` again.
fn unquoted(text: &str) -> String {
    let plain = text.trim().replace(['\\', '"'], "");
    match plain.split_once('!') {
        Some((mark @ ("%" | "%:"), name)) => format!("!{mark}{name}"),
        _ => plain,
    }
}
