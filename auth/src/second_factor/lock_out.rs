//! Counts wrong second factors, and locks a user out after too many.
//!
//! The counts are Proxmox's own files on this node, shared with its web interface. A lock-out is
//! first saved on this node, and then delivered to tfa.cfg, where it applies to the whole cluster.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use nix::fcntl::Flock;
use pveauth_common::acl::PveVersion;
use pveauth_common::names::UserId;
use pveauth_common::problem::Problem;
use pveauth_common::state_dir::StateDir;
use pveauth_common::store::Store;
use pveauth_common::tfa::internal::{CachedTfaCfg, change_entry};
use pveauth_common::tfa::{self, Factors, TfaEntry};
use pveauth_common::user_cfg::{self, UserCfg};
use serde_json::{Map, Value};

use crate::{Denial, Host};

/// The directory in /run/pve-private with a counter file for each user.
const COUNTERS_DIRECTORY: &str = "tfa-challenges";

/// The directory in the node's state directory with a pending lock-out for each user.
const PENDING_DIRECTORY: &str = "lock-outs";
const HEADER: &str = "pveauth-lock-out 1";

const LOCK_OUT_SECONDS: u64 = 3600;

/// A user's counts of wrong answers in a row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Failures {
    /// The number of wrong TOTP codes.
    pub totp: u64,
    /// The number of wrong answers of any kind.
    pub any: u64,
}

impl Failures {
    /// Whether these counts lock TOTP.
    pub fn lock_totp(self) -> bool {
        self.totp >= 8
    }

    /// Whether these counts lock all second factors.
    pub fn lock_all(self) -> bool {
        self.any >= 100
    }

    /// The lock that these counts put on a TOTP code, or on another kind of answer.
    pub(super) fn lock_out(self, is_totp: bool) -> Option<Denial> {
        let totp = (is_totp && self.lock_totp()).then_some(Denial::TotpLocked);
        self.lock_all().then_some(Denial::FactorsLocked).or(totp)
    }

    pub(super) fn plus_one(self, is_totp: bool) -> Self {
        Self { totp: self.totp.saturating_add(is_totp.into()), any: self.any.saturating_add(1) }
    }
}

/// A user's counter file, locked until this is dropped.
pub(super) struct CounterFile {
    file: Flock<File>,
    /// The file's JSON. Proxmox keeps open WebAuthn challenges here too.
    fields: Map<String, Value>,
    length: usize,
}

impl CounterFile {
    pub(super) fn lock(host: &Host, user: &UserId, timeout: Duration) -> io::Result<Self> {
        let dir = StateDir::create(&host.run_dir, 0o700)?.child(COUNTERS_DIRECTORY, 0o700)?;
        let file = dir.lock(user.as_str(), timeout)?;
        let mut content = Vec::new();
        (&*file).take(1 << 20).read_to_end(&mut content)?;
        // Proxmox, too, counts from 0 when it cannot parse the file.
        let fields = serde_json::from_slice(&content).unwrap_or_default();
        let mut counters = Self { file, fields, length: content.len() };
        // Proxmox's unlock fails on an empty file.
        if content.is_empty() {
            counters.set(Failures::default()).inspect_err(|_| drop(dir.remove(user.as_str())))?;
        }
        Ok(counters)
    }

    pub(super) fn get(&self) -> Failures {
        let count = |field: &str| self.fields.get(field).and_then(Value::as_u64).unwrap_or(0);
        Failures { totp: count("totp_failures"), any: count("tfa_failures") }
    }

    /// Writes in place, since Proxmox locks the file itself and would not see a new one.
    pub(super) fn set(&mut self, failures: Failures) -> io::Result<()> {
        for (field, count) in [("totp_failures", failures.totp), ("tfa_failures", failures.any)] {
            self.fields.insert(field.into(), count.min(u32::MAX.into()).into());
        }
        self.overwrite(serde_json::to_vec(&self.fields)?).map_err(|error| {
            let what = format!(
                "the count of wrong codes in {COUNTERS_DIRECTORY} cannot be written: {error}"
            );
            io::Error::new(error.kind(), what)
        })
    }

    /// Keeps the file valid JSON at every moment, since a broken one would count from 0 again.
    fn overwrite(&mut self, mut content: Vec<u8>) -> io::Result<()> {
        let length = content.len();
        // Appending spaces first proves that no size limit will cut the real write short.
        let spaces = vec![b' '; length.saturating_sub(self.length).max(1)];
        self.file.write_all_at(&spaces, self.length as u64)?;
        content.resize(length.max(self.length), b' ');
        self.file.write_all_at(&content, 0)?;
        self.length = length;
        self.file.set_len(length as u64)
    }
}

fn lock_existing(host: &Host, user: &UserId, timeout: Duration) -> io::Result<Option<CounterFile>> {
    let exists = host.run_dir.join(COUNTERS_DIRECTORY).join(user.as_str()).try_exists()?;
    exists.then(|| CounterFile::lock(host, user, timeout)).transpose()
}

/// A user's counts on this node.
pub fn failures(host: &Host, user: &UserId, timeout: Duration) -> io::Result<Failures> {
    Ok(lock_existing(host, user, timeout)?.map(|counters| counters.get()).unwrap_or_default())
}

/// Fills the empty files that version 0.1 left, on which Proxmox's unlock fails.
pub fn repair_empty_counters(host: &Host) {
    for file in host.run_dir.join(COUNTERS_DIRECTORY).read_dir().into_iter().flatten().flatten() {
        let is_empty = file.metadata().is_ok_and(|status| status.len() == 0);
        if let Some(user) = file.file_name().to_str().and_then(UserId::parse).filter(|_| is_empty) {
            let _ = CounterFile::lock(host, &user, Duration::ZERO);
        }
    }
}

fn reset_counters(host: &Host, user: &UserId, timeout: Duration) -> io::Result<()> {
    lock_existing(host, user, timeout)?
        .map_or(Ok(()), |mut counters| counters.set(Failures::default()))
}

/// A lock-out that tfa.cfg does not hold yet. It is saved on this node, and applies here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PendingLockOut {
    totp: bool,
    /// The Unix time until which all factors are locked, or 0.
    all_until: u64,
}

impl PendingLockOut {
    /// Parses the file. Returns `None` if it is damaged or has another version.
    pub fn parse(text: &str) -> Option<Self> {
        let rest = text.strip_prefix(HEADER)?.strip_prefix("\ntotp ")?.strip_suffix('\n')?;
        let (totp, until) = rest.split_once("\nall-until ")?;
        Some(Self { totp: totp.parse().ok()?, all_until: until.parse().ok()? })
    }

    /// The file's content.
    pub fn to_text(self) -> String {
        format!("{HEADER}\ntotp {}\nall-until {}\n", self.totp, self.all_until)
    }

    pub(super) fn caused_by(failures: Failures, is_totp: bool, now: u64) -> Option<Self> {
        failures.lock_out(is_totp).map(|_| Self {
            totp: is_totp && failures.lock_totp(),
            all_until: if failures.lock_all() { now + LOCK_OUT_SECONDS } else { 0 },
        })
    }

    pub(super) fn of(host: &Host, user: &UserId) -> Result<Option<Self>, Denial> {
        let path = host.state_dir.join(PENDING_DIRECTORY).join(user.as_str());
        if !host.is_privileged || !path.try_exists()? {
            return Ok(None);
        }
        let Some(content) = pending_directory(host)?.read(user.as_str())? else { return Ok(None) };
        Self::parse(&String::from_utf8_lossy(&content)).map(Some).ok_or_else(|| {
            let what = "it is damaged, or a newer pveauth wrote it";
            let fix = format!("run: pveauth user tfa unlock {user}");
            Denial::Misconfigured(Problem::new(&path.to_string_lossy(), what, fix))
        })
    }

    /// Adds this to the user's pending lock-out. The caller has locked the user's counter file.
    pub(super) fn save(self, host: &Host, user: &UserId) -> Result<(), Denial> {
        let earlier = Self::of(host, user)?.unwrap_or_default();
        let both = Self {
            totp: self.totp || earlier.totp,
            all_until: self.all_until.max(earlier.all_until),
        };
        Ok(Self::set(host, user, Some(both))?)
    }

    /// Replaces or removes the user's pending lock-out. The caller has locked the user's counter
    /// file.
    pub(super) fn set(host: &Host, user: &UserId, pending: Option<Self>) -> io::Result<()> {
        let Some(pending) = pending else { return Self::remove(host, user) };
        pending_directory(host)?.replace(user.as_str(), pending.to_text().as_bytes(), 0o600)
    }

    pub(super) fn remove(host: &Host, user: &UserId) -> io::Result<()> {
        if !host.state_dir.join(PENDING_DIRECTORY).try_exists()? {
            return Ok(());
        }
        pending_directory(host)?.remove(user.as_str())
    }

    pub(super) fn apply_to(self, factors: &mut Factors) {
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

fn pending_directory(host: &Host) -> io::Result<StateDir> {
    StateDir::create(&host.state_dir, 0o755)?.child(PENDING_DIRECTORY, 0o700)
}

fn waiting_users(host: &Host) -> Vec<UserId> {
    let files = host.state_dir.join(PENDING_DIRECTORY).read_dir().into_iter().flatten().flatten();
    files.filter_map(|file| file.file_name().to_str().and_then(UserId::parse)).collect()
}

/// Whether any lock-out on this node has not reached tfa.cfg yet.
pub fn has_pending_lock_outs(host: &Host) -> bool {
    !waiting_users(host).is_empty()
}

/// Writes this node's pending lock-outs to tfa.cfg. Without quorum they stay pending.
pub fn deliver_lock_outs(host: &Host, store: &Store, timeout: Duration) -> Result<(), Denial> {
    let deliver = |user: &UserId| deliver_lock_out_of(host, store, user, timeout);
    // One user's failure must not block the others.
    let results: Vec<_> = waiting_users(host).iter().map(deliver).collect();
    results.into_iter().collect()
}

/// As [`deliver_lock_outs`], for one user. The caller holds no lock.
pub(super) fn deliver_lock_out_of(
    host: &Host,
    store: &Store,
    user: &UserId,
    timeout: Duration,
) -> Result<(), Denial> {
    if PendingLockOut::of(host, user)?.is_none() || !store.has_quorum()? {
        return Ok(());
    }
    // Wait for a login in progress, which takes its lock-out back if its answer is right.
    drop(CounterFile::lock(host, user, timeout)?);
    if PendingLockOut::of(host, user)?.is_none() {
        return Ok(());
    }
    let lock = store.lock(tfa::FILE)?;
    let _counters = CounterFile::lock(host, user, timeout)?;
    let Some(mut pending) = PendingLockOut::of(host, user)? else { return Ok(()) };
    // An expired lock-out must not replace a later one from another node.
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
    Ok(PendingLockOut::remove(host, user)?)
}

/// Whether the user's keys are in user.cfg. Such a user gets an entry in tfa.cfg with the first
/// lock-out.
fn has_keys_in_user_cfg(store: &Store, user: &UserId) -> Result<bool, Denial> {
    let cfg = UserCfg::parse(&store.text(user_cfg::FILE)?, PveVersion::default());
    Ok(cfg.users.get(user).is_some_and(|user| !user.keys.is_empty() && !user.points_to_tfa_cfg()))
}

/// Resets a user's failure counts on this node, and removes a lock-out that is pending here. It
/// needs no quorum.
pub fn reset_failures(host: &Host, user: &UserId, timeout: Duration) -> io::Result<()> {
    reset_counters(host, user, timeout)?;
    PendingLockOut::remove(host, user)
}
