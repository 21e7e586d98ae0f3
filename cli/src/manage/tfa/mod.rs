//! `pveauth user tfa`.

mod add;
pub mod list;

use clap::Subcommand;
pub use list::add_lock_state;
use pveauth_auth::Host;
use pveauth_auth::second_factor::reset_failures;
use pveauth_common::domains::{Domains, RealmTfa};
use pveauth_common::names::UserId;
use pveauth_common::problem::quoted;
use pveauth_common::tfa::{self, TfaCfg, TfaEntry};
use pveauth_common::user_cfg::{self, UserField};

use crate::change::Change;
use crate::context::{OpenStore, is_root};
use crate::options::example;
use crate::output::Format;
use crate::{Result, history, names};

/// The subcommands of `pveauth user tfa`.
#[derive(Subcommand)]
pub enum Command {
    /// Enrol a second factor
    #[command(after_help = example("user tfa add joe@pve --type totp --description phone"))]
    Add(add::Add),
    /// List second factors, without their secrets
    #[command(after_help = example("user tfa list joe@pve"))]
    List {
        /// List only this user's factors. Without root it is you
        userid: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Delete one of a user's factors, or all of them
    #[command(after_help = example("user tfa delete joe@pve --id recovery"))]
    Delete {
        /// The user, as NAME@REALM
        userid: String,
        /// The factor, as 'user tfa list' shows it [default: all]
        #[arg(long)]
        id: Option<String>,
    },
    /// Let a user try again after too many wrong codes
    #[command(after_help = example("user tfa unlock joe@pve"))]
    Unlock {
        /// The user, as NAME@REALM
        userid: String,
    },
}

impl Command {
    /// Runs the command.
    pub fn run(self, pve: &OpenStore) -> Result<()> {
        match self {
            Self::Add(add) => add.run(pve),
            Self::List { userid, format } => list::run(pve, userid.as_deref(), &format),
            Self::Delete { userid, id } => delete(pve, &userid, id.as_deref()),
            Self::Unlock { userid } => unlock(pve, &userid),
        }
    }
}

/// Resets this node's count of a user's wrong codes. It does nothing without root.
pub fn forget_failures(pve: &OpenStore, id: &UserId) -> Result<()> {
    if is_root() {
        reset_failures(&Host::default(), id, pve.settings.login.timeout)?;
    }
    Ok(())
}

fn delete(pve: &OpenStore, typed: &str, factor: Option<&str>) -> Result<()> {
    let mut change = Change::begin(pve, &[tfa::FILE, user_cfg::FILE])?;
    let (cfg, mut editor) = change.user_cfg()?;
    let text = change.text(tfa::FILE)?;
    let file = change.located(TfaCfg::parse(&text))?;
    let is_listed = file.users().contains(&typed);
    // A user who is gone may have left factors.
    let id = if is_listed { names::user_id(typed)? } else { names::user(&cfg, typed)?.0.clone() };
    let user = cfg.users.get(&id);
    let has_older_keys =
        user.is_some_and(|user| !user.keys.is_empty() && !user.points_to_tfa_cfg());
    let keeps_older_keys =
        has_older_keys && factor.is_some_and(|factor| factor != LEGACY_USER_CFG_ID);
    let mut stays_listed = is_listed;
    if !(has_older_keys && factor == Some(LEGACY_USER_CFG_ID)) {
        let rest = match factor {
            None => None,
            Some(LEGACY_TFA_CFG_ID) if is_listed && file.is_line_based() => None,
            Some(factor) => {
                without_factor(change.located(file.entry(&id))?.unwrap_or_default(), factor)?
            }
        };
        stays_listed = rest.is_some();
        if is_listed {
            change.write(tfa::FILE, change.located(file.with_entry(&id, rest.as_ref()))?)?;
        }
    }
    if user.is_some_and(|user| !user.keys.is_empty()) && !keeps_older_keys {
        editor.set_user(&id, &[UserField::Keys(if stays_listed { "x" } else { "" })])?;
        change.write(user_cfg::FILE, editor.to_bytes())?;
    }
    change.commit()?;
    if stays_listed || !pve.is_node_store { Ok(()) } else { forget_failures(pve, &id) }
}

/// Removes a factor from an entry. `None` if no factor of any kind is left.
fn without_factor(mut entry: TfaEntry, factor: &str) -> Result<Option<TfaEntry>> {
    if !entry.remove_factor(factor) {
        let fix = "see 'pveauth user tfa list'";
        return Err(format!("the user has no factor {}; {fix}", quoted(factor)).into());
    }
    Ok(entry.has_any_factor().then_some(entry))
}

fn unlock(pve: &OpenStore, typed: &str) -> Result<()> {
    let cfg = pve.users_and_realms()?.cfg;
    let (id, _) = names::user(&cfg, typed)?;
    // First, and without a lock: on a node without quorum these counts are the lock-out.
    forget_failures(pve, id)?;
    let unlocked = |text: &str| -> Result<_> {
        let damaged = |problem| pve.store.damaged(problem);
        let file = TfaCfg::parse(text).map_err(damaged)?;
        Ok(file.with_user_unlocked(id).map_err(damaged)?)
    };
    if unlocked(&pve.store.text(tfa::FILE)?)?.is_none() {
        // The counts of wrong codes have been reset all the same.
        history::record(&pve.store);
        return Ok(());
    }
    let mut change = Change::begin(pve, &[tfa::FILE])?;
    if let Some(content) = unlocked(&change.text(tfa::FILE)?)? {
        change.write(tfa::FILE, content)?;
    }
    change.commit()
}

/// The ID that is shown for keys in user.cfg, which have none of their own.
const LEGACY_USER_CFG_ID: &str = "user.cfg";
/// The ID that is shown for a factor in the legacy, line-based tfa.cfg.
const LEGACY_TFA_CFG_ID: &str = "v1-entry";

/// The second factor that the user's realm requires, if any.
pub fn required_by_realm<'a>(domains: &'a Domains, id: &UserId) -> Option<&'a RealmTfa> {
    domains.realms.get(id.realm())?.login.as_ref().ok()?.tfa.as_ref()
}
