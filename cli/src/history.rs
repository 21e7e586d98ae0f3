//! Records what a command changes, in the audit log and in the cluster log.
//!
//! `main` says which command runs. The code that writes then calls [`record`], so a command that
//! fails before its first write, or has nothing to change, leaves no record.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use pveauth_common::names::UserId;
use pveauth_common::settings::Settings;
use pveauth_common::store::Store;
use pveauth_common::text::list;
use pveauth_service::internal::audit::{Actor, record_change};

use crate::Result;
use crate::context::Context;
use crate::nodes::remote::CALLER_VARIABLE;
use crate::output::{self, shell_word};

/// The options whose values are never recorded.
const SECRET_OPTIONS: [&str; 4] = ["client-key", "keys", "password", "tfa"];

/// The directories in which `pveauth setup` writes.
const SET_UP_DIRS: [&str; 3] = ["/etc/pam.d", "/etc/ssh/sshd_config.d", "/etc/sudoers.d"];

/// The change that this process is about to make.
struct PendingChange {
    /// `None` is the person who runs this process.
    actor: Option<Actor>,
    action: String,
    users: Vec<UserId>,
}

static PENDING: Mutex<Option<PendingChange>> = Mutex::new(None);

fn pending() -> MutexGuard<'static, Option<PendingChange>> {
    PENDING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Says what the next write is for, and which users it concerns. `action` must hold no secret.
pub fn begin(actor: Option<Actor>, action: String, users: Vec<UserId>) {
    *pending() = Some(PendingChange { actor, action, users });
}

/// Does the same as [`begin`], for a command line in the form of [`crate::pveum_syntax::normalize`].
pub fn begin_command(line: &[OsString]) {
    let (action, users) = describe(line);
    begin(None, action, users);
    // Root can set it to anything, so it is a detail and does not replace the actor.
    if let Ok(caller) = std::env::var(CALLER_VARIABLE) {
        add_detail(&format!("for {caller}"));
    }
}

/// Adds what the command line does not show, such as the fingerprint of a key in a file.
pub fn add_detail(detail: &str) {
    if let Some(change) = &mut *pending() {
        change.action += &format!(" ({detail})");
    }
}

/// Records that the command has written to this store. A second call does nothing, and neither does
/// one for a store that is not this node's.
pub fn record(store: &Store) {
    if store.is_pmxcfs() || store.dir() == Settings::load(None).unwrap_or_default().pve_dir {
        write(Some(store));
    }
}

/// Runs a `setup` command, and records it if it has changed a file, even if it then failed.
pub fn record_set_up<T>(context: &Context, run: impl FnOnce() -> Result<T>) -> Result<T> {
    let before = set_up_files();
    let result = run();
    if set_up_files() != before {
        write(context.open_store().ok().as_ref().map(|(_, store)| store));
    }
    result
}

fn write(store: Option<&Store>) {
    let Some(PendingChange { actor, action, users }) = pending().take() else { return };
    let actor = actor.unwrap_or_else(Actor::of_this_process);
    record_change(&actor, &users, &action, store).into_iter().for_each(output::warn);
}

fn set_up_files() -> Vec<(PathBuf, Option<Vec<u8>>)> {
    let entries = SET_UP_DIRS.iter().flat_map(std::fs::read_dir).flatten().flatten();
    let paths = entries.map(|entry| entry.path()).filter(|path| path.is_file());
    let mut files: Vec<_> = paths.map(|path| (path.clone(), std::fs::read(path).ok())).collect();
    files.sort();
    files
}

/// The command as one would type it, without its secrets, and the users whom it names.
fn describe(line: &[OsString]) -> (String, Vec<UserId>) {
    let line: Vec<_> = line.iter().skip(1).map(|word| word.to_string_lossy()).collect();
    let (head, rest) = line.split_at(line.iter().position(|it| it == "--").unwrap_or(line.len()));
    let arguments = rest.get(1..).unwrap_or_default();
    let command = head.iter().filter(|word| !word.starts_with("--"));
    let mut words: Vec<String> = command.chain(arguments).map(|it| shell_word(it).into()).collect();
    let mut users: Vec<_> =
        arguments.first().and_then(|it| UserId::parse(it)).into_iter().collect();
    for option in head.iter().filter_map(|word| word.strip_prefix("--")) {
        words.push(match option.split_once('=') {
            None => format!("--{option}"),
            Some((name, _)) if SECRET_OPTIONS.contains(&name) => format!("--{name} ***"),
            Some((name, value)) => {
                if name == "users" {
                    users.extend(list(value).filter_map(UserId::parse));
                }
                format!("--{name} {}", shell_word(value))
            }
        });
    }
    users.sort();
    users.dedup();
    (words.join(" "), users)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use clap::{Command, CommandFactory};

    use super::*;
    use crate::commands::Cli;

    fn described(typed: &str) -> (String, String) {
        let typed: Vec<OsString> =
            ["pveauth"].into_iter().chain(typed.split(' ')).map(Into::into).collect();
        let (action, users) =
            describe(&crate::pveum_syntax::normalize(Cli::command(), &typed).unwrap());
        (action, output::joined(users.iter().map(UserId::as_str), ","))
    }

    #[test]
    fn an_action_is_the_whole_command_without_its_secrets() {
        for (typed, action, users) in [
            (
                "useradd -pass hunter2 a@pve -gr x",
                "user add a@pve --password *** --groups x",
                "a@pve",
            ),
            (
                "realm mod r --TFA=key=k -client-k k",
                "realm modify r --tfa *** --client-key ***",
                "",
            ),
            (
                "aclmod / -user b@pve,a@pve -role R",
                "acl modify / --users b@pve,a@pve --roles R",
                "a@pve,b@pve",
            ),
            ("--pve-dir /d passwd a$b@pve", "passwd 'a$b@pve' --pve-dir /d", "a$b@pve"),
            ("setup ssh --undo", "setup ssh --undo", ""),
        ] {
            assert_eq!(described(typed), (action.into(), users.into()));
        }
    }

    /// A new option that may hold a secret must be added to one of the two lists.
    #[test]
    fn each_option_that_is_named_like_a_secret_is_hidden_or_known_to_be_none() {
        fn options(command: &Command) -> BTreeSet<String> {
            let own = command.get_arguments().filter_map(|it| it.get_long().map(String::from));
            own.chain(command.get_subcommands().flat_map(options)).collect()
        }
        let marks = ["pass", "key", "secret", "tfa", "otp", "code", "token"];
        let mut suspects = options(&Cli::command());
        suspects.retain(|name| marks.iter().any(|mark| name.contains(mark)));
        suspects.retain(|name| !["certkey", "tokens"].contains(&name.as_str()));
        assert_eq!(suspects, SECRET_OPTIONS.map(String::from).into());
    }
}
