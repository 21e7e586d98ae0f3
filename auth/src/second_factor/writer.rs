//! Writes the cluster's used codes to tfa.cfg, many at a time, and removes their records.
//!
//! A writer compares all records with tfa.cfg, whichever node made them. So it also completes the
//! work of a node that died, and restores what Proxmox has overwritten with an older file.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use pveauth_common::secret::Secret;
use pveauth_common::store::{Store, StoreError, keeps_parsed_files};
use pveauth_common::tfa;
use pveauth_common::tfa::internal::CachedTfaCfg;

use super::changes::Changes;
use super::used_code::UsedCode;
use super::{UsedSteps, outbox};
use crate::{Denial, Host};

/// How long a code waits for others to share its write. Every node's writer counts from the oldest
/// code that tfa.cfg lacks, so this also limits the writes of the whole cluster.
const BATCH_TIME: Duration = Duration::from_millis(600);

/// The longest wait for tfa.cfg's lock. Its holder is often another node, with the same work.
const LOCK_TIMEOUT: Duration = Duration::from_millis(250);

/// Each is a round trip through the cluster, and must not hold up the next write.
const REMOVALS_AT_ONCE: usize = 50;

/// A function that starts or wakes a writer for the store in this directory, with this timeout.
pub type Wake = Box<dyn Fn(&Path, Duration) + Send + Sync>;

static WAKE: OnceLock<Wake> = OnceLock::new();

/// From now on a login only calls `wake`. Otherwise it writes tfa.cfg itself before it returns.
pub fn write_in_the_background(wake: Wake) {
    let _ = WAKE.set(wake);
}

/// Sees to it that tfa.cfg gets what a login has just recorded.
pub(super) fn follow_up(host: &Host, store: &Store, timeout: Duration) {
    match WAKE.get() {
        Some(wake) => wake(store.dir(), timeout),
        // The record stays, so a failure only leaves the write to the next login.
        None => drop(UsedCodeWriter::without_delay().run(host, store)),
    }
}

/// The cluster's records that tfa.cfg has not followed yet.
pub fn unwritten_codes(store: &Store) -> Result<Vec<UsedCode>, StoreError> {
    Ok(Changes::for_codes(store, &UsedCode::all_in(store)?)?.codes)
}

/// What is left to do after a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriterProgress {
    /// Nothing, until a code is used, tfa.cfg changes or a record expires.
    Done,
    /// It should run again in a moment.
    Unfinished,
}

/// What a writer has seen in its earlier runs.
pub struct UsedCodeWriter {
    batch_time: Duration,
    /// Each record, and when it was first seen.
    known: BTreeMap<UsedCode, Instant>,
    /// Each record that tfa.cfg lacks, and since when.
    unwritten: BTreeMap<UsedCode, Instant>,
    /// The stamp of the tfa.cfg that `known` was last compared with.
    compared_with: Option<Option<Secret>>,
}

impl Default for UsedCodeWriter {
    fn default() -> Self {
        Self { batch_time: BATCH_TIME, ..Self::without_delay() }
    }
}

impl UsedCodeWriter {
    /// A writer for a single run, which waits for no further code.
    pub fn without_delay() -> Self {
        let (known, unwritten) = Default::default();
        Self { batch_time: Duration::ZERO, known, unwritten, compared_with: None }
    }

    /// Does what is due. After an error nothing is lost, and it can run again.
    pub fn run(&mut self, host: &Host, store: &Store) -> Result<WriterProgress, Denial> {
        let delivered = outbox::deliver(host, store);
        self.compare(store)?;
        let written = if self.is_write_due() { self.write(host, store) } else { Ok(()) };
        // A record that stays for longer, as it does without quorum, harms nobody.
        let has_more_to_remove = self.remove_obsolete(host, store).unwrap_or(false);
        delivered.and(written)?;
        let is_done = !has_more_to_remove && self.unwritten.is_empty();
        Ok(if is_done { WriterProgress::Done } else { WriterProgress::Unfinished })
    }

    fn compare(&mut self, store: &Store) -> Result<(), StoreError> {
        let codes = UsedCode::all_in(store)?;
        let stamp = Some(store.stamp(tfa::FILE)?);
        if stamp != self.compared_with || !self.known.keys().eq(&codes) {
            let changes = Changes::for_codes(store, &codes)?;
            keep_times(&mut self.unwritten, changes.codes);
            keep_times(&mut self.known, codes);
            self.compared_with = stamp;
        }
        Ok(())
    }

    fn is_write_due(&self) -> bool {
        self.unwritten.values().any(|since| since.elapsed() >= self.batch_time)
    }

    fn write(&mut self, host: &Host, store: &Store) -> Result<(), Denial> {
        let lock = store.lock_within(tfa::FILE, LOCK_TIMEOUT)?;
        self.compare(store)?;
        if !self.is_write_due() {
            return Ok(());
        }
        let codes: Vec<UsedCode> = self.known.keys().cloned().collect();
        let changes = Changes::for_codes(store, &codes)?;
        if let Some(content) = changes.used_steps(store, host.now())? {
            lock.replace(UsedSteps::CLUSTER_FILE, content.as_bytes())?;
        }
        let is_written = match changes.tfa_cfg() {
            Some((old, new)) => lock.replace_if_unchanged(tfa::FILE, old, new)?,
            None => true,
        };
        drop((lock, changes));
        if is_written {
            self.unwritten.clear();
            // Compared again, in case only the file of used steps has changed.
            self.compared_with = None;
        }
        if is_written && keeps_parsed_files() {
            // Now, so that no login has to parse our own write.
            CachedTfaCfg::read(store)?;
        }
        Ok(())
    }

    /// Returns whether more are obsolete.
    fn remove_obsolete(&mut self, host: &Host, store: &Store) -> Result<bool, StoreError> {
        let obsolete = self.obsolete(host.now());
        for code in obsolete.iter().take(REMOVALS_AT_ONCE) {
            store.remove_without_lock(&code.path())?;
            self.known.remove(code);
            self.unwritten.remove(code);
        }
        Ok(obsolete.len() > REMOVALS_AT_ONCE)
    }

    /// The records that a later one stands in for, and the written ones that have expired.
    ///
    /// This node's clock may be ahead, so it is not enough. Either a newer code must show that the
    /// time has come, as it is by the user's own device, or the record must be seen to grow old.
    fn obsolete(&self, now: u64) -> Vec<UsedCode> {
        let totp_codes = self.known.keys().filter(|code| code.is_totp());
        let proven_time = totp_codes.map(UsedCode::valid_from).max().unwrap_or(0);
        let is_obsolete = |(code, first_seen): &(&UsedCode, &Instant)| {
            let is_old = code.has_expired_at(proven_time)
                || first_seen.elapsed().as_secs() >= code.lifetime();
            let has_expired = is_old && code.has_expired_at(now);
            (has_expired && !self.unwritten.contains_key(code))
                || code.later_ones().iter().any(|later| self.known.contains_key(later))
        };
        self.known.iter().filter(is_obsolete).map(|(code, _)| code.clone()).collect()
    }
}

/// Makes `codes` the keys of `times`. Those that are new get the present time.
fn keep_times(times: &mut BTreeMap<UsedCode, Instant>, codes: Vec<UsedCode>) {
    let codes = BTreeSet::from_iter(codes);
    times.retain(|code, _| codes.contains(code));
    for code in codes {
        times.entry(code).or_insert_with(Instant::now);
    }
}
