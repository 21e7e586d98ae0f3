//! `pveauth ssh-key`.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use pveauth_common::accounts::check_user;
use pveauth_common::accounts::ssh_keys::{self, KeyFile, StoredKey};
use pveauth_common::domains::{self, Domains};
use pveauth_common::names::UserId;
use pveauth_common::public_key::{self, KeyFileError, SshKey};
use pveauth_common::store::PMXCFS_FILE_LIMIT;

use super::shared_keys::{SharedKey, shared_keys};
use super::{authorized, list};
use crate::change::Change;
use crate::context::{Context, OpenStore};
use crate::options::{Boolean, example};
use crate::output::Format;
use crate::{Result, names};

/// The subcommands of `pveauth ssh-key`.
#[derive(Subcommand)]
pub enum Command {
    /// Add the public keys in a file to a user
    #[command(after_help = example("ssh-key add joe@pve id_ed25519.pub"))]
    Add {
        /// The user, as NAME@REALM
        userid: String,
        /// A .pub or an authorized_keys file; - is standard input
        file: PathBuf,
    },
    /// List the keys, including those that were set aside (deactivated)
    #[command(after_help = example("ssh-key list joe@pve"))]
    List {
        /// List only this user's keys, including those in the realm's directory
        userid: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Remove one of a user's keys, or all of them
    #[command(after_help = example("ssh-key remove joe@pve joe@laptop"))]
    Remove(Remove),
    /// Reactivate a user's keys that were set aside
    #[command(after_help = example("ssh-key restore joe@pve"))]
    Restore {
        /// The user, as NAME@REALM
        userid: String,
    },
    /// Print the keys that a user can log in with now, as sshd's AuthorizedKeysCommand
    #[command(after_help = example("ssh-key authorized joe@pve"))]
    Authorized {
        /// The account's name
        name: OsString,
    },
}

/// The arguments of `ssh-key remove`.
#[derive(Args)]
pub struct Remove {
    /// The user, as NAME@REALM
    userid: String,
    /// The key's fingerprint, its comment, or a file that holds it
    #[arg(required_unless_present = "all", conflicts_with = "all")]
    key: Option<String>,
    /// Remove all of the user's keys
    #[arg(long, boolean())]
    all: Option<bool>,
}

impl Command {
    /// Runs the command.
    pub fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Add { userid, file } => add(&context.open()?, &userid, &file),
            Self::List { userid, format } => {
                list::run(&context.open()?, userid.as_deref(), &format)
            }
            Self::Remove(remove) => remove.run(&context.open()?),
            Self::Restore { userid } => restore(&context.open()?, &userid),
            Self::Authorized { name } => authorized::run(context, &name),
        }
    }
}

fn edit(
    pve: &OpenStore,
    edit: impl FnOnce(&mut KeyFile, &mut Change<'_>) -> Result<()>,
) -> Result<()> {
    let mut change = Change::begin(pve, &[ssh_keys::FILE])?;
    let mut file = KeyFile::read(&pve.store)?;
    edit(&mut file, &mut change)?;
    change.write_keys(&file)?;
    change.commit()
}

fn add(pve: &OpenStore, typed: &str, path: &Path) -> Result<()> {
    let keys = read_keys(path)?;
    edit(pve, |file, change| {
        let (cfg, _) = change.user_cfg()?;
        let (id, _) = names::user(&cfg, typed)?;
        if id.realm() == "pam" {
            return Err(format!("{id} is a local account; use its ~/.ssh/authorized_keys").into());
        }
        let domains = Domains::parse(&change.text(domains::FILE)?);
        if let Err(why) = check_user(&pve.settings.accounts, &domains, id) {
            change.warn(format!("{id} is no Linux account on this node: {why}"));
        }
        merge(file, id, &keys, change);
        let is_added =
            |shared: &SharedKey| keys.iter().any(|key| key.fingerprint == shared.fingerprint);
        warn_of_sharing(pve, file, id, is_added, change);
        Ok(())
    })
}

fn warn_of_sharing(
    pve: &OpenStore,
    file: &KeyFile,
    user: &UserId,
    is_new: impl Fn(&SharedKey) -> bool,
    change: &mut Change<'_>,
) {
    for shared in shared_keys(&pve.store, file) {
        if is_new(&shared) && shared.holders.contains(user.as_str()) {
            change.warn(format!("{shared}; {}", SharedKey::FIX));
        }
    }
}

/// A key's old line is replaced, or it would let the key past the new line's options.
fn merge(file: &mut KeyFile, user: &UserId, keys: &[SshKey], change: &mut Change<'_>) {
    let mut active: HashMap<String, Vec<SshKey>> = HashMap::new();
    let entries = file.entries().filter(|entry| entry.is_active && entry.user == *user);
    for key in entries.filter_map(|entry| entry.key().ok()) {
        active.entry(key.fingerprint.clone()).or_default().push(key);
    }
    let mut changed = HashSet::new();
    for key in keys {
        let old = active.insert(key.fingerprint.clone(), vec![key.clone()]).unwrap_or_default();
        if old.iter().any(|old| old.options != key.options) {
            change.warn(format!("replaced the options of {}", key.fingerprint));
        }
        if old != std::slice::from_ref(key) {
            changed.insert(&key.fingerprint);
        }
    }
    file.remove(|entry| {
        entry.user == *user && entry.key().is_ok_and(|old| changed.contains(&old.fingerprint))
    });
    for key in keys.iter().filter(|key| active[&key.fingerprint].contains(key)) {
        if changed.remove(&key.fingerprint) {
            file.add(user, &key.line());
        }
    }
}

fn read_keys(path: &Path) -> Result<Vec<SshKey>> {
    let name =
        if path == Path::new("-") { "standard input".into() } else { path.to_string_lossy() };
    let mut bytes = Vec::new();
    let source: io::Result<Box<dyn Read>> = if path == Path::new("-") {
        Ok(Box::new(io::stdin()))
    } else {
        File::open(path).map(|file| Box::new(file) as _)
    };
    source
        .and_then(|source| source.take(PMXCFS_FILE_LIMIT as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("{name}: {error}"))?;
    if bytes.len() > PMXCFS_FILE_LIMIT {
        return Err(
            format!("{name}: it is larger than 1 MiB; check that this is the right file").into()
        );
    }
    public_key::keys_in(&bytes).map_err(|KeyFileError { line, why }| {
        let line = line.map(|number| format!(", line {number}")).unwrap_or_default();
        format!("{name}{line}: {why}").into()
    })
}

impl Remove {
    fn run(&self, pve: &OpenStore) -> Result<()> {
        let id = names::user_id(&self.userid)?;
        let typed = self.key.as_deref().filter(|key| !key.is_empty());
        let from_file = typed.and_then(|path| read_keys(Path::new(path)).ok()).unwrap_or_default();
        let is_named = |key: SshKey| {
            typed.is_some_and(|typed| {
                [&key.fingerprint, &key.fingerprint["SHA256:".len()..], &key.comment]
                    .contains(&typed)
            }) || from_file.iter().any(|other| other.fingerprint == key.fingerprint)
        };
        edit(pve, |file, _| {
            let is_chosen =
                |entry: &StoredKey| self.all == Some(true) || entry.key().is_ok_and(is_named);
            match file.remove(|entry| entry.user == id && is_chosen(entry)) {
                0 if list::has_directory_keys(pve, id.realm()) => Err(format!(
                    "{id} has no such key in the cluster; one from the directory must be removed there"
                ).into()),
                0 => Err(format!("{id} has no such key; see 'pveauth ssh-key list'").into()),
                _ => Ok(()),
            }
        })
    }
}

fn restore(pve: &OpenStore, typed: &str) -> Result<()> {
    edit(pve, |file, change| {
        let (cfg, _) = change.user_cfg()?;
        let (id, _) = names::user(&cfg, typed)?;
        match file.set_active(true, |entry| entry.user == *id) {
            0 => Err(format!("no key of {id} is set aside; see 'pveauth ssh-key list'").into()),
            _ => {
                warn_of_sharing(pve, file, id, |_| true, change);
                Ok(())
            }
        }
    })
}
