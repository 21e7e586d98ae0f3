//! `pveauth user tfa`.

mod add;
mod list;
mod qr_code;
mod terms;

use clap::Subcommand;
pub use list::add_lock_state;
use pveauth_auth::Host;
use pveauth_auth::second_factor::reset_failures;
use pveauth_common::names::UserId;
use pveauth_common::problem::quoted;
use pveauth_common::tfa::{self, TfaCfg, TfaEntry};
use pveauth_common::user_cfg::{self, UserField};
pub use terms::required_by_realm;
use terms::{IN_A_LINE, IN_USER_CFG};

use crate::change::Change;
use crate::context::{Site, is_root};
use crate::options::example;
use crate::output::Format;
use crate::{Result, names};

#[derive(Subcommand)]
pub enum Command {
    /// Enrol a second factor
    #[command(after_help = example("user tfa add joe@pve --type totp --description phone"))]
    Add(add::Add),
    /// List second factors, without their secrets
    #[command(after_help = example("user tfa list joe@pve"))]
    List {
        /// Only this user's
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
    pub fn run(self, site: &Site) -> Result<()> {
        match self {
            Self::Add(add) => add.run(site),
            Self::List { userid, format } => list::run(site, userid.as_deref(), &format),
            Self::Delete { userid, id } => delete(site, &userid, id.as_deref()),
            Self::Unlock { userid } => unlock(site, &userid),
        }
    }
}

/// Only root has counts of wrong codes to reset.
pub fn forget_failures(site: &Site, id: &UserId) -> Result<()> {
    if is_root() {
        reset_failures(&Host::default(), id, site.settings.login.timeout)?;
    }
    Ok(())
}

fn delete(site: &Site, typed: &str, factor: Option<&str>) -> Result<()> {
    let mut change = Change::begin(site, &[tfa::FILE, user_cfg::FILE])?;
    let (cfg, mut editor) = change.user_cfg()?;
    let text = change.text(tfa::FILE)?;
    let file = change.located(TfaCfg::parse(&text))?;
    let is_listed = file.users().contains(&typed);
    // A user who is gone may have left factors.
    let id = if is_listed { names::user_id(typed)? } else { names::user(&cfg, typed)?.0.clone() };
    let user = cfg.users.get(&id);
    let has_older_keys =
        user.is_some_and(|user| !user.keys.is_empty() && !user.points_to_tfa_cfg());
    let keeps_older_keys = has_older_keys && factor.is_some_and(|factor| factor != IN_USER_CFG);
    let mut stays_listed = is_listed;
    if !(has_older_keys && factor == Some(IN_USER_CFG)) {
        let rest = match factor {
            None => None,
            Some(IN_A_LINE) if is_listed && file.is_line_based() => None,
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
    if stays_listed || !site.is_the_nodes { Ok(()) } else { forget_failures(site, &id) }
}

/// `None` if no factor is left, of a kind that we know or of another.
fn without_factor(mut entry: TfaEntry, factor: &str) -> Result<Option<TfaEntry>> {
    if !entry.remove_factor(factor) {
        let cure = "see 'pveauth user tfa list'";
        return Err(format!("the user has no factor {}; {cure}", quoted(factor)).into());
    }
    Ok(entry.has_any_factor().then_some(entry))
}

fn unlock(site: &Site, typed: &str) -> Result<()> {
    let cfg = site.cluster()?.cfg;
    let (id, _) = names::user(&cfg, typed)?;
    // First, and without a lock: on a node without quorum these counts are the lock-out.
    forget_failures(site, id)?;
    let unlocked = |text: &str| -> Result<_> {
        let damaged = |problem| site.store.damaged(problem);
        let file = TfaCfg::parse(text).map_err(damaged)?;
        Ok(file.with_user_unlocked(id).map_err(damaged)?)
    };
    if unlocked(&site.store.text(tfa::FILE)?)?.is_none() {
        return Ok(());
    }
    let mut change = Change::begin(site, &[tfa::FILE])?;
    if let Some(content) = unlocked(&change.text(tfa::FILE)?)? {
        change.write(tfa::FILE, content)?;
    }
    change.commit()
}
