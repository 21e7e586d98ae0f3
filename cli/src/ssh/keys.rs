//! `pveauth ssh-key`.

use std::borrow::Cow;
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
use pveauth_service::internal::user_socket::{KeySelection, Request};

use super::shared_keys::{SharedKey, shared_keys};
use super::{authorized, list};
use crate::change::Change;
use crate::context::{Context, OpenStore};
use crate::error::{fail, missing_argument};
use crate::options::{Boolean, example};
use crate::output::Format;
use crate::user_socket::client::OwnAccount;
use crate::{Result, names};

/// The subcommands of `pveauth ssh-key`.
#[derive(Subcommand)]
pub enum Command {
    /// Add the public keys in a file to a user
    #[command(after_help = example("ssh-key add joe@pve id_ed25519.pub"))]
    Add(Add),
    /// List the keys, including those that were set aside (deactivated)
    #[command(after_help = example("ssh-key list joe@pve"))]
    List {
        /// List only this user's keys, including those in the realm's directory. Without root it is you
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

/// The arguments of `ssh-key add`. If there is only one, it is the file.
#[derive(Args)]
#[command(override_usage = "pveauth ssh-key add [OPTIONS] [USERID] <FILE>")]
pub struct Add {
    /// The user, as NAME@REALM. Without root it is you, and can be left out
    userid: Option<OsString>,
    /// A .pub or an authorized_keys file; - is standard input
    file: Option<PathBuf>,
}

/// The arguments of `ssh-key remove`. If there is only one, and no `--all`, it is the key.
#[derive(Args)]
pub struct Remove {
    /// The user, as NAME@REALM. Without root it is you, and can be left out
    userid: Option<String>,
    /// The key's fingerprint, its comment, or a file that holds it
    #[arg(conflicts_with = "all")]
    key: Option<String>,
    /// Remove all of the user's keys
    #[arg(long, boolean())]
    all: Option<bool>,
}

impl Command {
    /// Runs the command.
    pub fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Add(arguments) => {
                let (userid, file) = arguments.split()?;
                let userid = userid.ok_or_else(|| missing_argument("<USERID> <FILE>"))?;
                add(&context.open()?, &userid, file)
            }
            Self::List { userid, format } => {
                list::run(&context.open()?, userid.as_deref(), &format)
            }
            Self::Remove(remove) => remove.run(context),
            Self::Restore { userid } => restore(&context.open()?, &userid),
            Self::Authorized { name } => authorized::run(context, &name),
        }
    }

    /// The request for a user without root, if the service offers this command.
    pub fn request(&self, own: &OwnAccount) -> Result<Option<Request>> {
        Ok(Some(match self {
            Self::Add(arguments) => {
                let (userid, file) = arguments.split()?;
                own.check_is(userid.as_deref())?;
                let lines = read_keys(file)?.iter().map(SshKey::line).collect();
                if file == Path::new("-") {
                    read_answers_from_the_terminal()?;
                }
                Request::AddKeys { lines }
            }
            Self::List { userid, format } => {
                own.check_is(userid.as_deref())?;
                Request::ListKeys { layout: format.layout() }
            }
            Self::Remove(remove) => {
                let (userid, selection) = remove.arguments()?;
                own.check_is(userid)?;
                Request::RemoveKeys(selection)
            }
            Self::Restore { .. } | Self::Authorized { .. } => return Ok(None),
        }))
    }
}

/// Makes the terminal the standard input, which the key has used up.
fn read_answers_from_the_terminal() -> Result<()> {
    match File::open("/dev/tty") {
        Ok(terminal) => Ok(nix::unistd::dup2_stdin(terminal)?),
        Err(_) => fail(
            "the key is on standard input, and there is no terminal to ask for your password",
            "save the key in a file, and name that",
        ),
    }
}

impl Add {
    /// The user, if one is named, and the file.
    fn split(&self) -> Result<(Option<Cow<'_, str>>, &Path)> {
        match (&self.userid, &self.file) {
            (Some(userid), Some(file)) => Ok((Some(userid.to_string_lossy()), file)),
            (Some(file), None) => Ok((None, Path::new(file))),
            (None, _) => Err(missing_argument("<FILE>")),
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
        for fingerprint in merge(file, id, &keys) {
            change.warn(format!("replaced the options of {fingerprint}"));
        }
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

/// Adds keys, and returns the fingerprints of those whose options have changed. A key's old line is
/// replaced, or it would let the key past the new line's options.
pub(super) fn merge(file: &mut KeyFile, user: &UserId, keys: &[SshKey]) -> Vec<String> {
    let mut active: HashMap<String, Vec<SshKey>> = HashMap::new();
    let entries = file.entries().filter(|entry| entry.is_active && entry.user == *user);
    for key in entries.filter_map(|entry| entry.key().ok()) {
        active.entry(key.fingerprint.clone()).or_default().push(key);
    }
    let (mut changed, mut with_new_options) = (HashSet::new(), Vec::new());
    for key in keys {
        let old = active.insert(key.fingerprint.clone(), vec![key.clone()]).unwrap_or_default();
        if old.iter().any(|old| old.options != key.options) {
            with_new_options.push(key.fingerprint.clone());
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
    with_new_options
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
    /// The user, if one is named, and the keys. `key` is also read as a file, by whoever runs the
    /// command.
    fn arguments(&self) -> Result<(Option<&str>, KeySelection)> {
        let (userid, key) = match (self.all, self.userid.as_deref(), self.key.as_deref()) {
            (Some(true), userid, _) => return Ok((userid, KeySelection::All)),
            (Some(false), userid, _) => (userid, ""),
            (None, userid, Some(key)) => (userid, key),
            (None, Some(key), None) => (None, key),
            (None, None, None) => return Err(missing_argument("<KEY>")),
        };
        let in_file = read_keys(Path::new(key)).unwrap_or_default();
        let fingerprints = in_file.into_iter().map(|key| key.fingerprint).collect();
        Ok((userid, KeySelection::Named { name: key.into(), fingerprints }))
    }

    fn run(&self, context: &Context) -> Result<()> {
        let (userid, selection) = self.arguments()?;
        let userid = userid.ok_or_else(|| missing_argument("<USERID> <KEY>"))?;
        let (pve, id) = (&context.open()?, names::user_id(userid)?);
        edit(pve, |file, _| {
            match file.remove(|entry| entry.user == id && is_selected(&selection, entry)) {
                0 => Err(no_such_key(pve, &id).into()),
                _ => Ok(()),
            }
        })
    }
}

/// Whether the selection includes this key.
pub(super) fn is_selected(selection: &KeySelection, entry: &StoredKey) -> bool {
    let KeySelection::Named { name, fingerprints } = selection else { return true };
    entry.key().is_ok_and(|key| {
        let names = [&key.fingerprint, &key.fingerprint["SHA256:".len()..], &key.comment];
        (!name.is_empty() && names.contains(&name.as_str()))
            || fingerprints.contains(&key.fingerprint)
    })
}

/// The error for a selection that includes none of the user's keys.
pub(super) fn no_such_key(pve: &OpenStore, id: &UserId) -> String {
    if list::has_directory_keys(pve, id.realm()) {
        format!("{id} has no such key in the cluster; one from the directory must be removed there")
    } else {
        format!("{id} has no such key; see 'pveauth ssh-key list'")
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
