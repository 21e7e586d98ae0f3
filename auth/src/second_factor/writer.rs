//! Copies used codes to tfa.cfg, many in one write, so that the web interface and older nodes
//! refuse them too. It also removes records that are no longer needed.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use pveauth_common::names::UserId;
use pveauth_common::secret::Secret;
use pveauth_common::store::{PMXCFS_FILE_LIMIT, Store, StoreError, keeps_parsed_files};
use pveauth_common::text::MAX_FILE_BYTES;
use pveauth_common::tfa::internal::{CachedTfaCfg, Edits};
use pveauth_common::tfa::{self, TfaCfg};

use super::used_codes::{KeyUse, UsedCode, UsedCodeKind, UsedSteps, deliver_queued, user_hash_of};
use crate::{Denial, Host};

/// How long a code waits for others to share its write. Every node's writer counts from the oldest
/// code that tfa.cfg lacks, so this also limits the writes of the whole cluster.
const BATCH_TIME: Duration = Duration::from_millis(600);

/// The longest wait for tfa.cfg's lock. Its holder is often another node, with the same work.
const LOCK_TIMEOUT: Duration = Duration::from_millis(250);

/// The limit for one run. Each removal is a round trip through the cluster, and must not delay the
/// next write.
const REMOVALS_AT_ONCE: usize = 50;

/// The room in tfa.cfg that is kept for lock-outs. A key's first `last-count` makes the file
/// longer.
const RESERVED_BYTES: usize = 4096;

/// A function that starts or wakes a writer for the store in this directory, with this timeout.
pub type Wake = Box<dyn Fn(&Path, Duration) + Send + Sync>;

static WAKE: OnceLock<Wake> = OnceLock::new();

/// Makes logins call `wake` from now on. By default a login writes tfa.cfg itself before it
/// returns.
pub fn write_in_the_background(wake: Wake) {
    let _ = WAKE.set(wake);
}

/// Has tfa.cfg updated with what a login has just recorded.
pub(super) fn request_write(host: &Host, store: &Store, timeout: Duration) {
    match WAKE.get() {
        Some(wake) => wake(store.dir(), timeout),
        // The record stays, so a failure only leaves the write to the next login.
        None => drop(UsedCodeWriter::without_delay().run(host, store)),
    }
}

/// The cluster's records that have not been copied to tfa.cfg yet.
pub fn unwritten_codes(store: &Store) -> Result<Vec<UsedCode>, StoreError> {
    Ok(PendingWrites::for_codes(store, &UsedCode::all_in(store)?)?.codes)
}

/// What is left to do after a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriterProgress {
    /// Nothing, until a code is used, tfa.cfg changes or a record expires.
    Done,
    /// It should run again in a moment.
    Unfinished,
}

/// The writer, with what it has seen in its earlier runs.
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
        let delivered = deliver_queued(host, store);
        self.compare(store)?;
        let written = if self.is_write_due() { self.write(host, store) } else { Ok(()) };
        // A record that cannot be removed, as without quorum, does no harm.
        let has_more_to_remove = self.remove_obsolete(host, store).unwrap_or(false);
        delivered.and(written)?;
        let is_done = !has_more_to_remove && self.unwritten.is_empty();
        Ok(if is_done { WriterProgress::Done } else { WriterProgress::Unfinished })
    }

    fn compare(&mut self, store: &Store) -> Result<(), StoreError> {
        let codes = UsedCode::all_in(store)?;
        let stamp = Some(store.stamp(tfa::FILE)?);
        if stamp != self.compared_with || !self.known.keys().eq(&codes) {
            let changes = PendingWrites::for_codes(store, &codes)?;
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
        let changes = PendingWrites::for_codes(store, &codes)?;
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

    /// Removes some obsolete records, and returns whether more are left.
    fn remove_obsolete(&mut self, host: &Host, store: &Store) -> Result<bool, StoreError> {
        let obsolete = self.obsolete(host.now());
        for code in obsolete.iter().take(REMOVALS_AT_ONCE) {
            store.remove_without_lock(&code.path())?;
            self.known.remove(code);
            self.unwritten.remove(code);
        }
        Ok(obsolete.len() > REMOVALS_AT_ONCE)
    }

    /// The records that a later one replaces, and the written ones that have expired.
    ///
    /// This node's clock may be ahead, so it does not prove an expiry alone. Either a newer code
    /// must confirm the time, since that comes from a user's own device, or this writer must have
    /// seen the record for its whole lifetime.
    fn obsolete(&self, now: u64) -> Vec<UsedCode> {
        let totp_codes = self.known.keys().filter(|code| code.is_totp());
        let proven_time = totp_codes.map(UsedCode::valid_from).max().unwrap_or(0);
        let is_obsolete = |(code, first_seen): &(&UsedCode, &Instant)| {
            let is_old = code.has_expired_at(proven_time)
                || first_seen.elapsed().as_secs() >= code.lifetime();
            let has_expired = is_old && code.has_expired_at(now);
            (has_expired && !self.unwritten.contains_key(code))
                || code.later_steps().iter().any(|later| self.known.contains_key(later))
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

/// The used codes that tfa.cfg and the cluster's file of used steps still lack.
#[derive(Default)]
struct PendingWrites {
    /// The codes that one of the two files lacks.
    codes: Vec<UsedCode>,
    /// tfa.cfg as it was read, and as it should be.
    tfa_cfg: Option<(Arc<CachedTfaCfg>, Secret)>,
    /// The steps that tfa.cfg cannot hold: the key is in an older form or deleted, or the file is
    /// full.
    steps: Vec<KeyUse>,
}

impl PendingWrites {
    /// Compares the two files with these records, which must be sorted.
    fn for_codes(store: &Store, codes: &[UsedCode]) -> Result<Self, StoreError> {
        let mut changes = Self::default();
        if codes.is_empty() {
            return Ok(changes);
        }
        let tfa_cfg = CachedTfaCfg::read(store)?;
        let file = tfa_cfg.file(store)?;
        let is_past_the_limit = tfa_cfg.text().len() > PMXCFS_FILE_LIMIT;
        let limit = if is_past_the_limit { MAX_FILE_BYTES } else { PMXCFS_FILE_LIMIT };
        let mut edits = Edits::new(file, limit - RESERVED_BYTES);
        let users: BTreeMap<String, &str> =
            file.users().into_iter().map(|user| (user_hash_of(user), user)).collect();
        let mut not_in_tfa_cfg = Vec::new();
        for user_codes in codes.chunk_by(|one, next| one.user_hash == next.user_hash) {
            let user =
                user_codes.first().and_then(|code| UserId::parse(users.get(&code.user_hash)?));
            match user.and_then(|user| edit(file, &user, user_codes, &mut edits)) {
                Some(EditedCodes { changed, without_key }) => {
                    changes.codes.extend(changed.into_iter().cloned());
                    not_in_tfa_cfg.extend(without_key);
                }
                None => not_in_tfa_cfg.extend(user_codes),
            }
        }
        changes.tfa_cfg = edits.into_content().map(|content| (tfa_cfg.clone(), content));
        changes.add_steps(store, not_in_tfa_cfg)?;
        Ok(changes)
    }

    fn add_steps(&mut self, store: &Store, mut codes: Vec<&UsedCode>) -> Result<(), StoreError> {
        codes.retain(|code| code.is_totp());
        if codes.is_empty() {
            return Ok(());
        }
        let stored = UsedSteps::of_cluster(store)?;
        for code in codes.into_iter().filter(|code| !stored.covers_any(&[code.as_key_use()])) {
            self.steps.push(code.as_key_use());
            self.codes.push(code.clone());
        }
        Ok(())
    }

    /// tfa.cfg's old text and its new content, if it is to change.
    fn tfa_cfg(&self) -> Option<(&str, &Secret)> {
        self.tfa_cfg.as_ref().map(|(old, new)| (old.text(), new))
    }

    /// The new content of the cluster's file of used steps, if it is to change.
    fn used_steps(&self, store: &Store, now: u64) -> Result<Option<String>, StoreError> {
        if self.steps.is_empty() {
            return Ok(None);
        }
        Ok(Some(UsedSteps::of_cluster(store)?.text_with(&self.steps, now)))
    }
}

/// What became of one user's codes.
#[derive(Default)]
struct EditedCodes<'a> {
    changed: Vec<&'a UsedCode>,
    without_key: Vec<&'a UsedCode>,
}

/// Marks one user's codes as used. Returns `None` if the user has no readable entry, or if the
/// changed one does not fit.
fn edit<'a>(
    file: &TfaCfg<'_>,
    user: &UserId,
    codes: &'a [UsedCode],
    edits: &mut Edits<'_>,
) -> Option<EditedCodes<'a>> {
    let mut entry = file.entry(user).ok()??;
    let mut edited = EditedCodes::default();
    for code in codes {
        let before = entry.clone();
        let has_key = match code.kind {
            UsedCodeKind::Totp { step, .. } => {
                entry.raise_last_count(user, &code.fingerprint, step)
            }
            UsedCodeKind::Recovery { .. } => {
                entry.mark_recovery_key_used_by_fingerprint(&code.fingerprint)
            }
        };
        if !has_key {
            edited.without_key.push(code);
        } else if entry != before {
            edited.changed.push(code);
        }
    }
    (edited.changed.is_empty() || edits.replace(user, &entry)).then_some(edited)
}
