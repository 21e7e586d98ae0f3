//! `pveauth id`.

use clap::Subcommand;
use pveauth_common::accounts::ledger::{self, Ledger};
use pveauth_common::accounts::ssh_keys::{self, KeyFile};
use pveauth_common::accounts::{ALL_USERS_GROUP, LocalAccounts};
use pveauth_common::names::UserId;
use pveauth_common::problem::quoted;
use pveauth_common::text::printable;
use serde_json::json;

use crate::Result;
use crate::change::Change;
use crate::context::{Context, OpenStore};
use crate::history;
use crate::options::example;
use crate::output::Column::Plain;
use crate::output::{self, Format, counted, shell_word};

/// The subcommands of `pveauth id`.
#[derive(Subcommand)]
pub enum Command {
    /// List every UID and GID that was ever assigned
    #[command(after_help = example("id list --output-format json"))]
    List(Format),
    /// Give a name a new UID or GID, for when it passes to another person
    #[command(after_help = example("id retire joe@pve"))]
    Retire {
        /// A user or a group, as 'id list' shows it
        name: String,
    },
}

impl Command {
    /// Runs the command.
    pub fn run(self, context: &Context) -> Result<()> {
        let pve = &context.open()?;
        match self {
            Self::List(format) => list(pve, &format),
            Self::Retire { name } => retire(pve, &name),
        }
    }
}

fn list(pve: &OpenStore, format: &Format) -> Result<()> {
    let cfg = pve.users_and_realms()?.cfg;
    let ledger = Ledger::read(&pve.store)?;
    let current = ledger.current().map(|(id, name)| (name, false, id));
    let mut all: Vec<_> =
        current.chain(ledger.retired().map(|(id, name)| (name, true, id))).collect();
    all.sort_unstable();
    let rows = all.into_iter().map(|(name, is_retired, id)| {
        let (kind, name, exists) = match name.strip_prefix('@').filter(|rest| !rest.contains('@')) {
            Some(group) => {
                let prefix = &pve.settings.accounts.group_prefix;
                ("group", format!("{prefix}{group}"), cfg.groups.contains_key(group))
            }
            None if name == ALL_USERS_GROUP => ("group", name.to_owned(), true),
            None => ("user", name.to_owned(), cfg.users.contains_key(name)),
        };
        let state = match (is_retired, exists) {
            (true, _) => "retired",
            (false, true) => "current",
            (false, false) => "deleted",
        };
        json!({ "id": id, "name": name, "type": kind, "state": state })
    });
    format.list(rows.collect(), &["id", "name", "type", "state"].map(Plain))
}

fn retire(pve: &OpenStore, typed: &str) -> Result<()> {
    let accounts = &pve.settings.accounts;
    let ledger = Ledger::read(&pve.store)?;
    let as_group = typed.strip_prefix(&accounts.group_prefix).map(ledger::group_name);
    let (name, old) = (std::iter::once(typed).chain(as_group.as_deref()))
        .find_map(|name| Some((name, ledger.id_of(name)?)))
        .ok_or_else(|| format!("{} has no UID or GID; see 'pveauth id list'", quoted(typed)))?;
    let new = Ledger::retire(&pve.store, name, &accounts.id_range, &LocalAccounts::read()?)?
        .ok_or("no UID or GID is left; widen accounts.id_range in the settings")?;
    history::record(&pve.store);
    let handed_over = UserId::parse(name).map_or(Ok(()), |id| hand_over(pve, &id));
    pve.refresh_index();
    output::print(&format!(
        "{} now has the ID {new}. Existing files keep the old ID, {old}: move an old home \
         away on each node.\n",
        printable(typed)
    ))?;
    handed_over
}

/// Sets the previous holder's SSH keys aside, and warns of the other credentials that still work.
fn hand_over(pve: &OpenStore, id: &UserId) -> Result<()> {
    let user = shell_word(id.as_str());
    let mut change = Change::begin(pve, &[ssh_keys::FILE])?;
    let mut file = KeyFile::read(&pve.store)?;
    let count = file.set_active(false, |entry| entry.user == *id);
    if change.write_keys(&file)? {
        let keys = counted(count, "SSH key");
        change.warn(format!(
            "set aside {keys} of {id}; 'pveauth ssh-key restore {user}' undoes that"
        ));
    }
    if change.user_cfg()?.0.users.contains_key(id) {
        change.warn(format!(
            "{id} keeps any password, second factors, tokens and permissions in Proxmox; if the name \
             passes to another person, run 'pveauth user delete {user}' and add it again"
        ));
    }
    change.write_out()
}
