//! `--all-nodes`: runs a command on every node, and prints the answers as one table.
//!
//! Each node runs the same command line without the option, and answers in JSON. So the commands
//! themselves know nothing of other nodes.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{Arg, ArgMatches, Args, FromArgMatches};
use pveauth_common::text::printable;
use serde_json::{Value, json};

use super::remote::{self, NoReply, Reply, Version, excerpt};
use crate::commands::Command;
use crate::context::Context;
use crate::error::Failure;
use crate::options::Boolean;
use crate::output::Column::{self, Plain};
use crate::output::{self, BAD, Format, Table, joined};
use crate::query::log;
use crate::{Result, doctor, settings};

const OPTION: &str = "all-nodes";
/// The commands that take the option, beside all subcommands of `setup`.
const LISTS: [&str; 3] = ["doctor", "who", "log"];
/// The options that are used here, and not passed on.
const OWN_OPTIONS: [&str; 4] = [OPTION, "output-format", "noheader", "noborder"];
/// The options that choose another node or store.
const CONFLICTS: [(&str, &str); 3] =
    [("config", "config"), ("pve_dir", "pve-dir"), ("node", "node")];

/// Adds `--all-nodes` to the commands that take it.
pub fn add_option(root: clap::Command) -> clap::Command {
    let option = || {
        let help = "Run on every node of the cluster, and show one table";
        Arg::new(OPTION).long(OPTION).boolean().help(help).display_order(89)
    };
    // On one node, `setup` prints a sentence and no table.
    let with_format = |setup: clap::Command| {
        let about = setup.get_about().cloned().unwrap_or_default();
        let setup = Format::augment_args(setup.arg(option())).about(about);
        setup.mut_args(|arg| match arg.get_long() {
            Some(name) if OWN_OPTIONS[1..].contains(&name) => arg.requires(OPTION),
            _ => arg,
        })
    };
    root.mut_subcommands(|command| match command.get_name() {
        "setup" => command.mut_subcommands(with_format),
        "settings" => command.mut_subcommands(|below| match below.get_name() {
            "list" => below.arg(option()),
            _ => below,
        }),
        name if LISTS.contains(&name) => command.arg(option()),
        _ => command,
    })
}

/// A command line that has `--all-nodes`.
pub struct AllNodes {
    /// The command line for each node.
    arguments: Vec<OsString>,
    format: Format,
}

/// Why a node's answer is missing or cannot be relied on.
struct NodeError {
    /// The kind of error, for programs.
    state: &'static str,
    failure: Failure,
}

impl AllNodes {
    /// `None` without the option. `line` is the normalized command line that `matches` are from.
    pub fn of(
        matches: &ArgMatches,
        line: &[OsString],
    ) -> std::result::Result<Option<Self>, clap::Error> {
        let mut innermost = matches;
        while let Some((_, below)) = innermost.subcommand() {
            innermost = below;
        }
        if innermost.try_get_one(OPTION).ok().flatten() != Some(&true) {
            return Ok(None);
        }
        let is_given = |id| innermost.try_contains_id(id).unwrap_or(false);
        if let Some((_, name)) = CONFLICTS.into_iter().find(|(id, _)| is_given(id)) {
            let message = format!("--{OPTION} cannot be used with --{name}\n");
            return Err(clap::Error::raw(ErrorKind::ArgumentConflict, message));
        }
        // None of these commands has a positional argument, so every value is attached.
        let is_passed_on = |word: &&OsString| {
            let word = word.to_string_lossy();
            let name = word.strip_prefix("--").and_then(|rest| rest.split('=').next());
            name.is_none_or(|name| !OWN_OPTIONS.contains(&name))
        };
        let arguments = line.iter().skip(1).filter(is_passed_on).cloned().collect();
        Ok(Some(Self { arguments, format: Format::from_arg_matches(innermost)? }))
    }

    /// Runs the command on every node. It fails if the command does on any of them.
    pub fn run(mut self, command: &Command, context: &Context) -> Result<ExitCode> {
        // The cluster's settings are not read, so that `doctor` can report an error in them.
        let (layers, store) = context.open_store()?;
        let nodes = super::list(&layers.config()?.settings, &store)?;
        drop(store);
        if !matches!(command, Command::Setup(_)) {
            self.arguments.push("--output-format=json".into());
        }

        let (mut rows, mut errors, mut notices) = (Vec::new(), Vec::new(), Vec::new());
        let mut has_failed = false;
        for (node, reply) in nodes.iter().zip(remote::run(&nodes, &self.arguments)?) {
            let name = node.name.as_str();
            let reply = match reply {
                Ok(reply) => reply,
                Err(why) => {
                    errors.push((name, NodeError::without_reply(name, &why)));
                    continue;
                }
            };
            has_failed |= reply.status != 0;
            let answer = rows_of(command, &reply);
            errors.extend(NodeError::in_reply(&reply, answer.is_some()).map(|error| (name, error)));
            let Some(answer) = answer else { continue };
            notices.extend(reply.stderr.lines().map(|line| (name, line.to_owned())));
            rows.extend(answer.into_iter().map(|mut row| {
                row["node"] = name.into();
                row
            }));
        }
        // Only the log's records have a time. Those of one second keep their order.
        rows.sort_by_key(|row| row["time"].as_u64());

        self.print(command, rows, &errors)?;
        print_notices(&notices);
        Ok(if has_failed || !errors.is_empty() { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }

    fn print(
        &self,
        command: &Command,
        mut rows: Vec<Value>,
        errors: &[(&str, NodeError)],
    ) -> Result<()> {
        let answers = rows.len();
        let own_columns = columns(command);
        for (node, NodeError { state, failure }) in errors {
            let mut row = match own_columns {
                Some(_) => json!({}),
                None => doctor::problem_as_json("node", failure),
            };
            row["node"] = (*node).into();
            row["state"] = (*state).into();
            row["error"] = failure.to_string().into();
            rows.push(row);
        }
        self.format.print_with(&rows.into(), |rows| {
            let rows = rows.as_array().map_or(&[][..], Vec::as_slice);
            let Some(own_columns) = own_columns else { return doctor::draw_for_nodes(rows) };
            let columns = [&[Plain("node")], &own_columns[..]].concat();
            let table = self.format.table(&Table::of(&rows[..answers], &columns));
            let names = rows[..answers].iter().filter_map(|row| row["node"].as_str());
            let width = names.chain(["NODE"]).map(str::len).max().unwrap_or_default();
            errors.iter().fold(table, |text, (node, error)| {
                let message = error.failure.to_string();
                format!("{text}{node:width$}  {BAD}{}{BAD:#}\n", printable(&message))
            })
        })
    }
}

impl NodeError {
    fn without_reply(node: &str, why: &NoReply) -> Self {
        let state = match why {
            NoReply::Unreachable(_) => "unreachable",
            NoReply::TimedOut => "timeout",
            NoReply::NotInstalled => "not-installed",
            NoReply::TooLarge | NoReply::NotStarted(_) => "failed",
        };
        Self { state, failure: why.failure(node) }
    }

    /// An older version is an error even if it has answered, since it checks and enforces less.
    fn in_reply(reply: &Reply, has_answered: bool) -> Option<Self> {
        let (version, current) = (reply.version, Version::current());
        let printed = if reply.stderr.is_empty() { &reply.stdout } else { &reply.stderr };
        let (state, summary, fix) = match (version < current, has_answered) {
            (false, true) => return None,
            (false, false) => (
                "failed",
                format!("failed ({})", excerpt(printed)),
                "run the command on that node".into(),
            ),
            (true, _) => {
                let mut summary = format!("has the older pveauth {version}");
                if !has_answered {
                    summary += &format!(", which failed ({})", excerpt(printed));
                }
                ("outdated", summary, format!("upgrade it to {current}"))
            }
        };
        Some(Self { state, failure: Failure::new(summary, fix) })
    }
}

/// The rows in one node's reply, or `None` if the command has failed without an answer.
fn rows_of(command: &Command, reply: &Reply) -> Option<Vec<Value>> {
    if let Command::Setup(_) = command {
        let result = joined(reply.stdout.lines(), " ");
        return (reply.status == 0).then(|| vec![json!({ "result": result })]);
    }
    let rows: Vec<Value> = serde_json::from_str(&reply.stdout).ok()?;
    rows.iter().all(Value::is_object).then_some(rows)
}

/// The columns of a command's table, without the node. `None` for `doctor`, which has no table.
fn columns(command: &Command) -> Option<Vec<Column>> {
    match command {
        Command::Who(who) => Some(who.columns()),
        Command::Log(_) => Some(log::COLUMNS.into()),
        Command::Settings(_) => Some(settings::COLUMNS.into()),
        Command::Setup(_) => Some(vec![Plain("result")]),
        _ => None,
    }
}

/// Passes on the nodes' warnings. A line that several nodes have printed is shown once.
fn print_notices(notices: &[(&str, String)]) {
    let (mut order, mut nodes_of) = (Vec::new(), BTreeMap::<&str, Vec<&str>>::new());
    for (node, line) in notices.iter().filter(|(_, line)| !line.trim().is_empty()) {
        let nodes = nodes_of.entry(line).or_default();
        order.extend(nodes.is_empty().then_some(line.as_str()));
        nodes.extend((!nodes.contains(node)).then_some(*node));
    }
    for line in order {
        output::notice(format!("{}: {line}", nodes_of[line].join(", ")));
    }
}
