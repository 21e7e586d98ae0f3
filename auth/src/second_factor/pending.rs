//! A lock-out that tfa.cfg does not hold yet. It waits on this node, and holds here.

use std::io;
use std::time::Duration;

use pveauth_common::acl::PveVersion;
use pveauth_common::names::UserId;
use pveauth_common::problem::Problem;
use pveauth_common::state_dir::StateDir;
use pveauth_common::store::Store;
use pveauth_common::tfa::internal::{CachedTfaCfg, change_entry};
use pveauth_common::tfa::{self, Factors, TfaEntry};
use pveauth_common::user_cfg::{self, UserCfg};

use super::counters::{Counters, Failures};
use crate::{Denial, Host};

/// In the node's state directory, with a file for each user.
const DIRECTORY: &str = "lock-outs";
const HEADER: &str = "pveauth-lock-out 1";

const LOCK_OUT_SECONDS: u64 = 3600;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PendingLockOut {
    totp: bool,
    /// Unix time, or 0.
    all_until: u64,
}

impl PendingLockOut {
    pub fn parse(text: &str) -> Option<Self> {
        let rest = text.strip_prefix(HEADER)?.strip_prefix("\ntotp ")?.strip_suffix('\n')?;
        let (totp, until) = rest.split_once("\nall-until ")?;
        Some(Self { totp: totp.parse().ok()?, all_until: until.parse().ok()? })
    }

    pub fn to_text(self) -> String {
        format!("{HEADER}\ntotp {}\nall-until {}\n", self.totp, self.all_until)
    }

    pub(super) fn earned_by(failures: Failures, is_totp: bool, now: u64) -> Option<Self> {
        failures.lock_out(is_totp).map(|_| Self {
            totp: is_totp && failures.lock_totp(),
            all_until: if failures.lock_all() { now + LOCK_OUT_SECONDS } else { 0 },
        })
    }

    pub(super) fn of(host: &Host, user: &UserId) -> Result<Option<Self>, Denial> {
        let path = host.state_dir.join(DIRECTORY).join(user.as_str());
        if !host.is_privileged || !path.try_exists()? {
            return Ok(None);
        }
        let Some(content) = directory(host)?.read(user.as_str())? else { return Ok(None) };
        Self::parse(&String::from_utf8_lossy(&content)).map(Some).ok_or_else(|| {
            let what = "it is damaged, or a newer pveauth wrote it";
            let cure = format!("run: pveauth user tfa unlock {user}");
            Denial::Misconfigured(Problem::new(&path.to_string_lossy(), what, cure))
        })
    }

    /// The caller holds the user's counters.
    pub(super) fn keep(self, host: &Host, user: &UserId) -> Result<(), Denial> {
        let earlier = Self::of(host, user)?.unwrap_or_default();
        let both = Self {
            totp: self.totp || earlier.totp,
            all_until: self.all_until.max(earlier.all_until),
        };
        Ok(Self::set(host, user, Some(both))?)
    }

    /// The caller holds the user's counters.
    pub(super) fn set(host: &Host, user: &UserId, pending: Option<Self>) -> io::Result<()> {
        let Some(pending) = pending else { return Self::forget(host, user) };
        directory(host)?.replace(user.as_str(), pending.to_text().as_bytes(), 0o600)
    }

    pub(super) fn forget(host: &Host, user: &UserId) -> io::Result<()> {
        if !host.state_dir.join(DIRECTORY).try_exists()? {
            return Ok(());
        }
        directory(host)?.remove(user.as_str())
    }

    pub(super) fn put_on(self, factors: &mut Factors) {
        factors.totp_locked |= self.totp;
        if self.all_until != 0 {
            factors.locked_until = factors.locked_until.max(Some(self.all_until));
        }
    }

    pub(super) fn write_into(self, entry: &mut TfaEntry) {
        if self.totp {
            entry.set_totp_locked(true);
        }
        if self.all_until != 0 {
            entry.set_locked_until(Some(self.all_until));
        }
    }
}

fn directory(host: &Host) -> io::Result<StateDir> {
    StateDir::create(&host.state_dir, 0o755)?.child(DIRECTORY, 0o700)
}

fn waiting_users(host: &Host) -> Vec<UserId> {
    let files = host.state_dir.join(DIRECTORY).read_dir().into_iter().flatten().flatten();
    files.filter_map(|file| file.file_name().to_str().and_then(UserId::parse)).collect()
}

pub fn has_pending_lock_outs(host: &Host) -> bool {
    !waiting_users(host).is_empty()
}

/// Writes the lock-outs that wait on this node to tfa.cfg. Without quorum they go on waiting.
pub fn deliver_lock_outs(host: &Host, store: &Store, timeout: Duration) -> Result<(), Denial> {
    let deliver = |user: &UserId| deliver_for(host, store, user, timeout);
    // One that fails must not keep the others back.
    let results: Vec<_> = waiting_users(host).iter().map(deliver).collect();
    results.into_iter().collect()
}

/// As [`deliver_lock_outs`], for one user. The caller holds no lock.
pub(super) fn deliver_for(
    host: &Host,
    store: &Store,
    user: &UserId,
    timeout: Duration,
) -> Result<(), Denial> {
    if PendingLockOut::of(host, user)?.is_none() || !store.has_quorum()? {
        return Ok(());
    }
    // A login that is being judged takes its lock-out back if the answer is right.
    drop(Counters::lock(host, user, timeout)?);
    if PendingLockOut::of(host, user)?.is_none() {
        return Ok(());
    }
    let lock = store.lock(tfa::FILE)?;
    let _counters = Counters::lock(host, user, timeout)?;
    let Some(mut pending) = PendingLockOut::of(host, user)? else { return Ok(()) };
    // One that has run out must not replace a later one from another node.
    if pending.all_until <= host.now() {
        pending.all_until = 0;
    }
    let tfa_cfg = CachedTfaCfg::read(store)?;
    let file = tfa_cfg.file(store)?;
    if !file.can_store_lock_outs() {
        return Ok(());
    }
    let has_entry = file.entry(user).map_err(|problem| store.damaged(problem))?.is_some();
    if pending != PendingLockOut::default() && (has_entry || has_keys_in_user_cfg(store, user)?) {
        change_entry(store, &lock, user, |entry| {
            let mut entry = entry.unwrap_or_default();
            pending.write_into(&mut entry);
            Some(entry)
        })?;
    }
    Ok(PendingLockOut::forget(host, user)?)
}

/// Such a user gets an entry in tfa.cfg with the first lock-out.
fn has_keys_in_user_cfg(store: &Store, user: &UserId) -> Result<bool, Denial> {
    let cfg = UserCfg::parse(&store.text(user_cfg::FILE)?, PveVersion::default());
    Ok(cfg.users.get(user).is_some_and(|user| !user.keys.is_empty() && !user.points_to_tfa_cfg()))
}
