//! An administrator's sudoers, and what in it does not go with our drop-in.

use std::fs;

use pveauth_auth::sudo::GROUP;
use pveauth_common::problem::quoted;
use pveauth_common::text::records;

use super::drop_in::{self, DIRECTORY};
use super::names::{Names, Reach};
use super::programs::{self, MAIN_FILE};
use crate::Result;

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

/// One setting or rule a line, as cvtsudoers writes them.
pub struct Sudoers(Vec<String>);

/// A `Defaults` line.
pub struct Defaults {
    /// The character after the keyword, such as `:` for users, and the list that follows it.
    pub scope: Option<(char, Vec<String>)>,
    /// Such as `!authenticate`, or `pam_service=sudo`.
    pub settings: Vec<String>,
}

/// What a rule loses to a later one that grants all.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Loss {
    Nothing,
    Convenience,
    Restriction,
}

impl Sudoers {
    /// All that sudo reads from files.
    pub fn read() -> Result<Self> {
        let joined = programs::flattened_rules()?.replace("\\\n", " ");
        let plain = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
        Ok(Self(joined.lines().map(plain).filter(|line| !line.is_empty()).collect()))
    }

    /// The settings that sudo applies when this user runs a command as root, in order. `None` if no
    /// rule is for the user.
    pub fn settings_for(&self, user: &str) -> Result<Option<Vec<String>>> {
        let Some(listed) = programs::defaults_for(user)? else { return Ok(None) };
        let is_root = |name: &String| ["ALL", "root", "#0"].contains(&name.as_str());
        let is_for_root = |line: &Defaults| {
            line.scope
                .as_ref()
                .is_some_and(|(mark, targets)| *mark == '>' && targets.iter().any(is_root))
        };
        let for_root = self.defaults().filter(is_for_root).flat_map(|line| line.settings);
        Ok(Some(settings_in(&listed).into_iter().chain(for_root).collect()))
    }

    /// Whether the user can run any command without a password.
    pub fn skips_the_password_for(&self, user: &str) -> bool {
        let Ok(Some(settings)) = self.settings_for(user) else { return false };
        let is_member = |group: &str| {
            let group = nix::unistd::Group::from_name(group.trim_matches('"')).ok().flatten();
            group.is_some_and(|group| group.name == user || group.mem.iter().any(|it| it == user))
        };
        let exempt =
            settings.iter().rev().find_map(|setting| setting.strip_prefix("exempt_group="));
        let by_default = settings.iter().rfind(|it| it.trim_start_matches('!') == "authenticate");
        let by_default = by_default.is_some_and(|setting| setting.starts_with('!'));
        let mut rules = programs::rules_for_all_commands(user).into_iter();
        rules.any(|skips| exempt.is_some_and(is_member) || skips.unwrap_or(by_default))
    }

    /// Every `Defaults` line, in order.
    pub fn defaults(&self) -> impl Iterator<Item = Defaults> {
        self.0.iter().filter_map(|line| {
            let rest = line.strip_prefix("Defaults")?;
            let mark = rest.chars().next().filter(|mark| " :@>!".contains(*mark))?;
            if mark == ' ' {
                return Some(Defaults { scope: None, settings: settings_in(rest) });
            }
            let (list, settings) = first_list(&rest[1..]);
            Some(Defaults { scope: Some((mark, list)), settings: settings_in(settings) })
        })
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
        Err(format!("sudo takes one group plugin only, and has {}; {fix}", quoted(&setting)).into())
    }

    /// With the drop-in in place: sudo reads it, and it changes the meaning of no earlier rule, nor
    /// could lift a restriction when a group gains a member. Returns warnings about what else could be lost.
    pub fn check_order(&self, names: &Names) -> Result<Vec<String>> {
        let is_ours = |line: &String| line.starts_with(&format!("%:{GROUP} ALL = (ALL : ALL) ALL"));
        let Some(ours) = self.0.iter().rposition(is_ours) else {
            let fix = format!("add '@includedir {DIRECTORY}' at its end, with visudo");
            return Err(format!("{MAIN_FILE} does not read {}; {fix}", drop_in::PATH).into());
        };
        let mut warnings = Vec::from_iter(earlier_source());
        for rule in self.0[..ours].iter().filter(|line| is_rule(line)) {
            let (users, loss) = (first_list(rule).0, loss_of(rule));
            let reach = if loss == Loss::Nothing { Reach::Never } else { names.reach(&users) };
            let effect = match reach {
                Reach::Never => continue,
                Reach::Possible => "would override it if it came to mean a Proxmox user",
                Reach::Ours => "overrides it",
            };
            let file = place_of(|line| first_list(line).0.first() == users.first())
                .unwrap_or(MAIN_FILE.into());
            let message = format!(
                "{file}: pveauth's rule comes after {}, and {effect}; move it to a file such as \
                 {DIRECTORY}/local, which sudo reads later",
                quoted(rule)
            );
            if reach == Reach::Ours || loss == Loss::Restriction {
                return Err(message.into());
            }
            warnings.push(message);
        }
        Ok(warnings)
    }
}

/// The file and line of the first `Defaults` that has this setting.
pub fn place_of_setting(setting: &str) -> String {
    let name = setting.split('=').next().unwrap_or_default();
    let has_it = |line: &str| {
        line.starts_with("Defaults") && line.split([' ', '\t', ',', '=']).any(|word| word == name)
    };
    place_of(has_it).unwrap_or(MAIN_FILE.into())
}

/// The tools of sudo give no positions, so this searches its files.
fn place_of(is_it: impl Fn(&str) -> bool) -> Option<String> {
    programs::files().into_iter().find_map(|file| {
        let text = String::from_utf8_lossy(&fs::read(&file).ok()?).replace('\t', " ");
        let position = text.lines().position(|line| is_it(line.trim()))?;
        Some(format!("{file}, line {}", position + 1))
    })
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

fn loss_of(rule: &str) -> Loss {
    // A rule may have commands for several lists of hosts: `USERS HOSTS = COMMANDS : HOSTS = COMMANDS`.
    let lists = rule.split(" = ").skip(1);
    lists
        .flat_map(|commands| split(commands, ','))
        .map(loss_of_command)
        .max()
        .unwrap_or(Loss::Nothing)
}

/// `(TARGETS) OPTION=VALUE TAG: COMMAND`, of which only the command must be there.
fn loss_of_command(text: &str) -> Loss {
    let text = text.trim_start();
    let (targets, rest) =
        text.strip_prefix('(').and_then(|rest| rest.split_once(')')).unwrap_or(("", text));
    let mut loss = if targets.contains('!') { Loss::Restriction } else { Loss::Nothing };
    for word in split(rest.trim_start(), ' ') {
        let is_term = |name: &&str| {
            *name != word
                && !name.is_empty()
                && name.chars().all(|c| c.is_ascii_uppercase() || c == '_')
        };
        match word.split([':', '=']).next().filter(is_term) {
            Some(name) if CONVENIENCES.contains(&name) => loss = loss.max(Loss::Convenience),
            Some(_) => return Loss::Restriction,
            None if word.starts_with('!') => return Loss::Restriction,
            // A command's digest comes before its `!`.
            None if word.starts_with("sha") => {}
            None => break,
        }
    }
    loss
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
