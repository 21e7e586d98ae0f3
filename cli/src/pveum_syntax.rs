//! Accepts pveum's command-line syntax, by rewriting it into the one form that clap parses.

use std::ffi::OsString;

use clap::error::ErrorKind;
use clap::{Arg, Command};
use pveauth_common::domains::parse_boolean;

use crate::options::BOOLEAN;

const LEGACY_COMMANDS: [(&str, [&str; 2]); 11] = [
    ("useradd", ["user", "add"]),
    ("usermod", ["user", "modify"]),
    ("userdel", ["user", "delete"]),
    ("groupadd", ["group", "add"]),
    ("groupmod", ["group", "modify"]),
    ("groupdel", ["group", "delete"]),
    ("roleadd", ["role", "add"]),
    ("rolemod", ["role", "modify"]),
    ("roledel", ["role", "delete"]),
    ("aclmod", ["acl", "modify"]),
    ("acldel", ["acl", "delete"]),
];

/// pveum's commands that we leave out.
const ONLY_IN_PVEUM: [&str; 6] = [
    "user token add",
    "user token modify",
    "user token delete",
    "user token remove",
    "realm sync",
    "ticket",
];

/// Commands and options that were added later. They lose against an older name with the same
/// prefix, so that abbreviations keep their meaning.
const NEWER_NAMES: [&str; 9] =
    ["all-nodes", "api", "at", "audiences", "guest", "serve", "settings", "sudo", "whoami"];

/// The end of `pveauth --help`, which describes this syntax.
pub fn help() -> String {
    format!(
        "As in pveum, options take one dash or two, and any unambiguous prefix. These older \
         commands work too: {}.\n\n{}",
        LEGACY_COMMANDS.map(|(older, _)| older).join(", "),
        crate::options::example("explain joe@pve")
    )
}

/// Returns the command's words, then each option as `--name=value`, then `--` and the arguments.
pub fn normalize(mut root: Command, typed: &[OsString]) -> Result<Vec<OsString>, clap::Error> {
    root.build();
    let mut command = &root;
    let mut line = vec![OsString::from("pveauth")];
    let (mut path, mut arguments) = (Vec::new(), Vec::new());
    let mut api_parameters = Vec::new();
    let mut words = typed.iter().skip(1).peekable();
    while let Some(word) = words.next() {
        let text = word.to_string_lossy();
        if text == "--" {
            arguments.extend(words.by_ref().cloned());
        } else if let Some(name) = api_parameter_name(command, &text) {
            let is_value = |next: &&OsString| is_api_value(&next.to_string_lossy());
            let value = attached_value(word).or_else(|| words.next_if(is_value).cloned());
            let mut parameter = OsString::from(format!("--{name}="));
            parameter.push(value.unwrap_or("1".into()));
            api_parameters.push(parameter);
        } else if let Some(name) = option_name(&text) {
            let Some(option) = find_option(command, name)? else {
                // clap says what was probably meant. The value may be a secret.
                line.push(format!("--{name}").into());
                return Ok(line);
            };
            let mut standard = OsString::from(format!("--{}", option.get_long().unwrap_or(name)));
            let lacks_argument = arguments.len() < command.get_positionals().count();
            let is_value =
                |next: &&OsString| takes(option, &next.to_string_lossy(), lacks_argument);
            if let Some(value) = attached_value(word).or_else(|| words.next_if(is_value).cloned()) {
                standard.push("=");
                standard.push(value);
            }
            line.push(standard);
        } else if command.has_subcommands() {
            let older = LEGACY_COMMANDS.iter().find(|(older, _)| *older == text);
            let older =
                older.filter(|_| std::ptr::eq(command, &root) || command.get_name() == "help");
            for name in older.map_or(vec![&*text], |(_, names)| names.to_vec()) {
                let Some(subcommand) = find_subcommand(command, name) else {
                    refuse_if_only_in_pveum(command, &path, name)?;
                    line.push(name.into());
                    return Ok(line);
                };
                command = subcommand;
                path.extend(Some(command.get_name()).filter(|name| *name != "help"));
                line.push(command.get_name().into());
            }
        } else {
            arguments.push(word.clone());
        }
    }
    arguments.extend(api_parameters);
    if !arguments.is_empty() {
        line.push("--".into());
        line.extend(arguments);
    }
    Ok(line)
}

/// Fails for a command that only pveum has. `path` leads to `command`. The error does not repeat
/// the arguments, since one may be a secret.
fn refuse_if_only_in_pveum(
    command: &Command,
    path: &[&str],
    typed: &str,
) -> Result<(), clap::Error> {
    let is_ambiguous = command.get_subcommands().any(|own| own.get_name().starts_with(typed));
    let is_meant = |words: &&&str| {
        let words: Vec<&str> = words.split(' ').collect();
        words.split_last().is_some_and(|(last, above)| above == path && last.starts_with(typed))
    };
    match ONLY_IN_PVEUM.iter().find(is_meant).filter(|_| !is_ambiguous) {
        None => Ok(()),
        Some(words) => Err(clap::Error::raw(
            ErrorKind::InvalidSubcommand,
            format!(
                "pveauth leaves this to Proxmox VE; run 'pveum {words}' with the same arguments\n"
            ),
        )),
    }
}

/// The name in a word that is an option. No option's name has an `@`, so `-rf@pve` is a user.
fn option_name(word: &str) -> Option<&str> {
    let rest = word.strip_prefix("--").or_else(|| word.strip_prefix('-'))?;
    rest.split('=').next().filter(|name| !name.is_empty() && !name.contains('@'))
}

/// The name in an option that `pveauth api` passes on to Proxmox. That is any but the command's own,
/// which so cannot be abbreviated.
fn api_parameter_name<'a>(command: &Command, word: &'a str) -> Option<&'a str> {
    command.get_positionals().find(|argument| argument.get_id() == "api_parameters")?;
    let is_own = |name: &str| {
        let mut own = command.get_arguments().filter(|option| !option.is_global_set());
        name == "h" || own.any(|option| option.get_long() == Some(name))
    };
    option_name(word).filter(|name| !is_own(name))
}

/// Whether the word after an API parameter is its value, such as `-1`, and not the next option.
fn is_api_value(word: &str) -> bool {
    !word
        .strip_prefix('-')
        .is_some_and(|rest| rest.starts_with(|c: char| c == '-' || c.is_alphabetic()))
}

fn attached_value(word: &OsString) -> Option<OsString> {
    use std::os::unix::ffi::{OsStrExt, OsStringExt};
    let value = word.as_bytes().splitn(2, |byte| *byte == b'=').nth(1)?;
    Some(OsString::from_vec(value.to_vec()))
}

/// Whether the next word is this option's value.
fn takes(option: &Arg, next: &str, lacks_argument: bool) -> bool {
    let values = option.get_num_args().unwrap_or_default();
    let is_boolean = option.get_value_names().is_some_and(|names| names[0] == BOOLEAN);
    match (values.min_values(), values.max_values()) {
        (_, 0) => false,
        (0, _) if is_boolean && lacks_argument => parse_boolean(next).is_some(),
        (0, _) => !next.starts_with('-'),
        _ => true,
    }
}

fn find_option<'a>(command: &'a Command, typed: &str) -> Result<Option<&'a Arg>, clap::Error> {
    let name = typed.to_ascii_lowercase();
    let options = || command.get_arguments().filter(|option| option.get_long().is_some());
    let is_exact = |option: &&Arg| {
        option.get_long() == Some(&name)
            || option.get_short().is_some_and(|short| typed.chars().eq([short]))
    };
    if let Some(option) = options().find(is_exact) {
        return Ok(Some(option));
    }
    let mut fitting: Vec<&Arg> = options()
        .filter(|option| option.get_long().is_some_and(|long| long.starts_with(&name)))
        .collect();
    // pveum has no --config, which so must not make its `-co` ambiguous.
    if fitting.iter().any(|option| !option.is_global_set()) {
        fitting.retain(|option| !option.is_global_set());
    }
    drop_newer_names(&mut fitting, |option| option.get_long().unwrap_or_default());
    if fitting.len() > 1 {
        let names: Vec<&str> = fitting.iter().filter_map(|option| option.get_long()).collect();
        let message = format!("option '{typed}' is ambiguous: write --{}", names.join(" or --"));
        return Err(command.clone().error(ErrorKind::UnknownArgument, message));
    }
    Ok(fitting.pop())
}

fn find_subcommand<'a>(command: &'a Command, typed: &str) -> Option<&'a Command> {
    let mut fitting: Vec<&Command> =
        command.get_subcommands().filter(|sub| sub.get_name().starts_with(typed)).collect();
    drop_newer_names(&mut fitting, Command::get_name);
    command.find_subcommand(typed).or_else(|| fitting.pop().filter(|_| fitting.is_empty()))
}

fn drop_newer_names<T>(fitting: &mut Vec<&T>, name: fn(&T) -> &str) {
    let is_older = |word: &&T| !NEWER_NAMES.contains(&name(word));
    if fitting.iter().any(is_older) {
        fitting.retain(is_older);
    }
}
