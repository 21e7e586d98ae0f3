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
use crate::context::{Context, Site};
use crate::options::example;
use crate::output::Column::Plain;
use crate::output::{self, Format, counted, shell_word};

#[derive(Subcommand)]
pub enum Command {
    /// List every number that was ever given out
    #[command(after_help = example("id list --output-format json"))]
    List(Format),
    /// Give a name a fresh number, for when it passes to another person
    #[command(after_help = example("id retire joe@pve"))]
    Retire {
        /// A user or a group, as 'id list' shows it
        name: String,
    },
}

impl Command {
    pub fn run(self, context: &Context) -> Result<()> {
        let site = &context.open()?;
        match self {
            Self::List(format) => list(site, &format),
            Self::Retire { name } => retire(site, &name),
        }
    }
}

fn list(site: &Site, format: &Format) -> Result<()> {
    let cfg = site.cluster()?.cfg;
    let ledger = Ledger::read(&site.store)?;
    let current = ledger.current().map(|(id, name)| (name, false, id));
    let mut all: Vec<_> =
        current.chain(ledger.retired().map(|(id, name)| (name, true, id))).collect();
    all.sort_unstable();
    let rows = all.into_iter().map(|(name, is_retired, id)| {
        let (kind, name, exists) = match name.strip_prefix('@').filter(|rest| !rest.contains('@')) {
            Some(group) => {
                let prefix = &site.settings.accounts.group_prefix;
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

fn retire(site: &Site, typed: &str) -> Result<()> {
    let accounts = &site.settings.accounts;
    let ledger = Ledger::read(&site.store)?;
    let as_group = typed.strip_prefix(&accounts.group_prefix).map(ledger::group_name);
    let (name, old) = (std::iter::once(typed).chain(as_group.as_deref()))
        .find_map(|name| Some((name, ledger.id_of(name)?)))
        .ok_or_else(|| format!("{} has no number; see 'pveauth id list'", quoted(typed)))?;
    let new = Ledger::retire(&site.store, name, &accounts.id_range, &LocalAccounts::read()?)?
        .ok_or("no number is left; widen accounts.id_range in the settings")?;
    let handed_over = UserId::parse(name).map_or(Ok(()), |id| hand_over(site, &id));
    site.refresh_index();
    output::print(&format!(
        "{} now has the number {new}. Files of the old number, {old}, keep it: move an old home \
         away on each node.\n",
        printable(typed)
    ))?;
    handed_over
}

/// Sets the old holder's SSH keys aside, and warns of what else would still open the name.
fn hand_over(site: &Site, id: &UserId) -> Result<()> {
    let user = shell_word(id.as_str());
    let mut change = Change::begin(site, &[ssh_keys::FILE])?;
    let mut file = KeyFile::read(&site.store)?;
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
