//! `pveauth guest`: the VMs and containers that the caller may use, on any node.

use std::process::ExitCode;

use clap::{Args, Subcommand};
use pveauth_common::names::is_plain_name;
use pveauth_common::problem::quoted;
use pveauth_common::text::closest;
use pveauth_service::internal::api::{ApiCall, ApiRequest, Method, PowerAction};
use serde_json::Value;

use super::console::{self, EscapeKey};
use super::exchange::fetch;
use super::task::TaskOptions;
use crate::Result;
use crate::error::fail;
use crate::options::example;
use crate::output::{self, Column, Format, joined, plain};

const COLUMNS: [Column; 5] = [
    Column::Computed("id", |guest| plain(&guest["vmid"])),
    Column::Plain("name"),
    Column::Computed("type", |guest| if guest["type"] == "lxc" { "CT" } else { "VM" }.into()),
    Column::Plain("node"),
    Column::Plain("status"),
];

/// The subcommands of `pveauth guest`.
#[derive(Subcommand)]
pub enum Command {
    /// List the VMs and containers that you may see
    #[command(after_help = example("guest list"))]
    List {
        /// Prints only the names and IDs, for completion.
        #[arg(long, hide = true)]
        completions: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Start a guest
    #[command(after_help = example("guest start web"))]
    Start(Power),
    /// Stop a guest at once, as if its power were cut
    #[command(after_help = example("guest stop 100"))]
    Stop(Power),
    /// Shut a guest down cleanly
    #[command(after_help = example("guest shutdown web --nowait"))]
    Shutdown(Power),
    /// Shut a guest down, and start it again
    #[command(after_help = example("guest reboot web"))]
    Reboot(Power),
    /// Open a container's console, or a VM's serial console
    #[command(after_help = example("guest console web"))]
    Console {
        #[command(flatten)]
        guest: Guest,
        /// The key that closes the console, or none
        #[arg(long, value_name = "KEY", default_value = "^]", value_parser = EscapeKey::parse)]
        escape: EscapeKey,
        /// The number of the VM's serial port [default: its first]
        #[arg(long, value_name = "NUMBER", value_parser = clap::value_parser!(u8).range(0..=3))]
        serial: Option<u8>,
    },
}

/// The arguments of a command that changes a guest's state.
#[derive(Args)]
pub struct Power {
    #[command(flatten)]
    guest: Guest,
    #[command(flatten)]
    task: TaskOptions,
}

/// A guest as the user has named it.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct Guest {
    /// The guest's ID or name
    guest: String,
}

impl Command {
    /// Runs the subcommand.
    pub fn run(self) -> Result<ExitCode> {
        let (action, Power { guest, task }) = match self {
            Self::List { completions, format } => {
                let guests = list()?;
                match completions {
                    true => output::print(&completion_words(&guests))?,
                    false => format.list(guests, &COLUMNS)?,
                }
                return Ok(ExitCode::SUCCESS);
            }
            Self::Console { guest, escape, serial } => {
                let id = guest.id()?;
                return console::run(id, serial, escape, || check_has_a_console(id));
            }
            Self::Start(power) => (PowerAction::Start, power),
            Self::Stop(power) => (PowerAction::Stop, power),
            Self::Shutdown(power) => (PowerAction::Shutdown, power),
            Self::Reboot(power) => (PowerAction::Reboot, power),
        };
        task.run(ApiRequest::Power { vmid: guest.id()?, action }, super::call::print)
    }
}

impl Guest {
    /// The guest's ID. A number is always an ID, even if another guest has it as its name.
    fn id(&self) -> Result<u32> {
        self.guest.parse().or_else(|_| find_by_name(&self.guest, &list()?))
    }
}

/// The guests on which the caller has `VM.Audit`, by ID.
fn list() -> Result<Vec<Value>> {
    let call = ApiCall::new(Method::Get, &["cluster", "resources"]).with("type", "vm");
    let mut guests: Vec<Value> = serde_json::from_value(fetch(ApiRequest::Call(call))?)?;
    guests.sort_by_key(id_of);
    Ok(guests)
}

/// Fails if the guest is known to have no console. Proxmox opens one for any guest, and then closes it.
fn check_has_a_console(id: u32) -> Result<()> {
    let current = || {
        let guest = list().ok()?.into_iter().find(|guest| id_of(guest) == Some(id))?;
        let [node, kind] = ["node", "type"].map(|field| plain(&guest[field]));
        let path = ["nodes", &node, &kind, &id.to_string(), "status", "current"];
        Some((kind.clone(), fetch(ApiRequest::Call(ApiCall::new(Method::Get, &path))).ok()?))
    };
    match current() {
        Some((_, status)) if status["status"] == "stopped" => {
            fail(format!("guest {id} is not running"), format!("run: pveauth guest start {id}"))
        }
        Some((kind, status)) if kind == "qemu" && status["serial"].is_null() => fail(
            format!("VM {id} has no serial port"),
            "add one to its hardware, or use the console in the web interface",
        ),
        _ => Ok(()),
    }
}

fn id_of(guest: &Value) -> Option<u32> {
    plain(&guest["vmid"]).parse().ok()
}

fn find_by_name(name: &str, guests: &[Value]) -> Result<u32> {
    // Guests' names are host names.
    let has_name =
        |guest: &&Value| guest["name"].as_str().is_some_and(|it| it.eq_ignore_ascii_case(name));
    let found: Vec<&Value> = guests.iter().filter(has_name).collect();
    match found[..] {
        [only] => Ok(id_of(only).ok_or("Proxmox lists that guest without an ID")?),
        [] => fail(
            format!("you can see no guest named {}", quoted(name)),
            match closest(name, guests.iter().filter_map(|guest| guest["name"].as_str())) {
                Some(other) => format!("did you mean {}?", quoted(other)),
                None => "give its ID, or see 'pveauth guest list'".into(),
            },
        ),
        _ => {
            let describe = |guest: &&Value| {
                let [id, node, status] = ["vmid", "node", "status"].map(|it| plain(&guest[it]));
                format!("{id} (on {node}, {status})")
            };
            let candidates = joined(found.iter().map(describe), ", ");
            fail(format!("several guests are named {}: {candidates}", quoted(name)), "give the ID")
        }
    }
}

/// Each name and ID on a line. A name that guests share, or that a shell could expand, is left out.
fn completion_words(guests: &[Value]) -> String {
    let words = ["name", "vmid"].map(|field| guests.iter().map(move |guest| plain(&guest[field])));
    let words: Vec<String> = words.into_iter().flatten().collect();
    let is_unique = |word: &String| words.iter().filter(|other| *other == word).count() == 1;
    let usable = words.iter().filter(|word| is_plain_name(word) && is_unique(word));
    usable.map(|word| format!("{word}\n")).collect()
}
