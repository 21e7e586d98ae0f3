//! The pveauth command.

// These panic when the reader has gone; `output` does not.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod api;
mod change;
mod commands;
mod context;
mod doctor;
mod error;
mod expiry;
mod history;
mod manage;
mod names;
mod nodes;
mod nss;
mod options;
mod output;
mod pam;
mod prompt;
mod pveum_syntax;
mod query;
mod secret_files;
mod settings;
mod setup;
mod ssh;
mod sshd_drop_in;
mod sudo;
mod sync;
mod user_socket;
mod web_shell;
mod wildcard;

use std::error::Error;
use std::ffi::OsString;
use std::process::ExitCode;

use clap::FromArgMatches;
use commands::{Cli, Command};
use error::Result;
use nix::errno::Errno;
use nodes::all_nodes::AllNodes;
use pveauth_common::internal::Lookalike;
use pveauth_common::protocol::ENGINE_NAME;
use pveauth_common::store::{self, StoreError};
use pveauth_common::text::is_control;
use pveauth_service::internal::api::{WORKER_NAME, run_worker};
use pveauth_service::internal::user_socket::{
    HANDLER_NAME, LISTENER_NAME, run_handler, run_listener,
};

const USAGE_ERROR: u8 = 2;

fn main() -> ExitCode {
    let typed: Vec<_> = std::env::args_os().collect();
    store::use_worker_processes();
    // pmxcfs shows priv/ only to user 0 with group 0.
    if context::is_root() {
        let _ = nix::unistd::setgid(0.into());
    }
    match typed.first().and_then(|name| name.to_str()) {
        Some(store::WORKER_NAME) => store::run_worker_process(),
        Some(ENGINE_NAME) => pveauth_service::run_login_engine(),
        Some(LISTENER_NAME) => run_listener(),
        Some(HANDLER_NAME) => run_handler(user_socket::dispatch::dispatch),
        Some(WORKER_NAME) => run_worker(),
        _ => return run_command(&typed),
    }
    ExitCode::SUCCESS
}

fn run_command(typed: &[OsString]) -> ExitCode {
    let (Cli { context, command }, all_nodes) = match parse(typed) {
        Ok(parsed) => parsed,
        Err(error) if !error.use_stderr() => error.exit(),
        Err(error) => {
            // clap quotes a wrong argument as it came.
            if typed.iter().any(|word| word.to_string_lossy().contains(is_control)) {
                error.to_string().lines().for_each(output::notice);
            } else {
                let _ = error.print();
            }
            name_a_pasted_character(typed);
            return USAGE_ERROR.into();
        }
    };
    // From `check`, 1 is an answer.
    let failure = if matches!(command, Command::Check(_)) { USAGE_ERROR } else { 1 };
    let result = match all_nodes {
        Some(all_nodes) => all_nodes.run(&command, &context),
        None => command.run(&context),
    };
    result.unwrap_or_else(|error| {
        if let Some(usage) = error.downcast_ref::<clap::Error>() {
            let _ = usage.print();
            return USAGE_ERROR.into();
        }
        output::notice(format!("pveauth: {}", message(&*error)));
        name_a_pasted_character(typed);
        failure.into()
    })
}

fn parse(typed: &[OsString]) -> std::result::Result<(Cli, Option<AllNodes>), clap::Error> {
    let line = pveum_syntax::normalize(Cli::definition(), typed)?;
    history::begin_command(&line);
    let matches = Cli::definition().try_get_matches_from(&line)?;
    Ok((Cli::from_arg_matches(&matches)?, AllNodes::of(&matches, &line)?))
}

/// Points out a look-alike character, with which a command from a web page looks right and fails.
fn name_a_pasted_character(typed: &[OsString]) {
    if let Some(found) =
        typed.iter().skip(1).find_map(|word| Lookalike::find(&word.to_string_lossy()))
    {
        output::notice(format!(
            "note: the command line has {found}; if it was pasted, {}",
            found.fix()
        ));
    }
}

fn message(error: &(dyn Error + 'static)) -> String {
    match error.downcast_ref() {
        Some(
            StoreError::ReadOnly { dir: path }
            | StoreError::Io { file: path, errno: Errno::EACCES },
        ) if !context::is_root() => {
            format!("{}: permission denied; run this as root, with sudo", path.display())
        }
        _ => error.to_string(),
    }
}
