//! Tracks when the service watches for changes of access.
//!
//! A change by pveum or the web interface is only seen by a sync. So that `who --at` can tell when
//! none would have run, the watcher keeps the time of its last good poll, and writes a `gap` record
//! when it resumes.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use pveauth_common::clock::{self, has_expired};
use pveauth_common::protocol::RUN_DIR;
use pveauth_common::state_dir::StateDir;

use super::access::Gap;
use super::record::{Event, format_record};
use super::writer::{self, DIR, FILE};

/// The name of two empty files, whose modification time is that of the last good poll. The one in
/// [`RUN_DIR`] is exact. The one in [`DIR`] outlives a boot, and is set less often to spare the disk.
const STAMP: &str = ".recording";
const DISK_INTERVAL: Duration = Duration::from_secs(60);

/// The seconds by which the stamp of a running service may lag.
const POLL_SECONDS: u64 = 2;
/// A watcher that has not polled for so many seconds was stopped or suspended, which is a gap too.
const STALL_SECONDS: u64 = 30;
/// The pause before a sync is repeated because it could not write the log.
const RETRY: Duration = Duration::from_secs(10);

/// The watcher's part in the audit log.
#[derive(Default)]
pub(crate) struct Recording {
    last_sync: Option<LastSync>,
    /// The stamp in [`RUN_DIR`] and the Unix time that it has, while there is no gap.
    stamp: Option<(File, u64)>,
    stamped_on_disk: Option<Instant>,
}

enum LastSync {
    Recorded {
        /// When the next user expires, or 0 for never.
        next_expiry: u64,
        /// The log's inode and length afterwards.
        log: (u64, u64),
    },
    Failed(Instant),
}

impl Recording {
    /// Whether a sync has something to record although the store is unchanged: a user has expired,
    /// the log was rotated and needs a snapshot, or the last attempt failed.
    pub(crate) fn needs_sync(&self) -> bool {
        match self.last_sync {
            None => false,
            Some(LastSync::Failed(at)) => at.elapsed() > RETRY,
            Some(LastSync::Recorded { next_expiry, log }) => {
                let is_same_log =
                    log_identity().is_some_and(|now| now.0 == log.0 && now.1 >= log.1);
                !is_same_log || has_expired(next_expiry, clock::now())
            }
        }
    }

    /// Takes a sync's result: the next expiry, or `None` if it could not record the access.
    pub(crate) fn after_sync(&mut self, next_expiry: Option<u64>) {
        self.last_sync = Some(match next_expiry.zip(log_identity()) {
            Some((next_expiry, log)) => LastSync::Recorded { next_expiry, log },
            None => LastSync::Failed(Instant::now()),
        });
    }

    /// Takes a poll's result. After a good one, the log is known to be up to date.
    pub(crate) fn after_poll(&mut self, is_good: bool) {
        let is_recorded = matches!(self.last_sync, Some(LastSync::Recorded { .. }));
        if !(is_good && is_recorded && self.stamp().is_ok()) {
            self.stamp = None;
        }
    }

    fn stamp(&mut self) -> io::Result<()> {
        let now = clock::now();
        let file = match self.stamp.take() {
            Some((file, last)) if now <= last + STALL_SECONDS => file,
            _ => self.resume(now)?,
        };
        file.set_modified(SystemTime::now())?;
        self.stamp = Some((file, now));
        if self.stamped_on_disk.is_none_or(|at| at.elapsed() > DISK_INTERVAL) {
            self.stamped_on_disk = Some(Instant::now());
            // Without this stamp, a gap across a boot only seems to begin earlier.
            let _ = writer::open(Path::new(DIR), STAMP)
                .and_then(|file| file.set_modified(SystemTime::now()));
        }
        Ok(())
    }

    /// Records the gap that ends now, and opens the stamp.
    fn resume(&mut self, now: u64) -> io::Result<File> {
        let gap = Event::Gap { from: last_poll().unwrap_or(0) };
        let run_dir = StateDir::create(Path::new(RUN_DIR), 0o700)?;
        writer::append(&format_record(now, &writer::node_name(), None, &gap))?;
        let opened =
            File::options().append(true).create(true).mode(0o600).open(run_dir.path().join(STAMP));
        // Otherwise each poll would record another gap.
        opened.inspect_err(|_| self.last_sync = Some(LastSync::Failed(Instant::now())))
    }
}

fn log_identity() -> Option<(u64, u64)> {
    fs::metadata(Path::new(DIR).join(FILE)).ok().map(|log| (log.ino(), log.len()))
}

/// The Unix time of the last good poll, if there ever was one.
fn last_poll() -> Option<u64> {
    let modified = |dir| fs::metadata(PathBuf::from(dir).join(STAMP)).ok()?.mtime().try_into().ok();
    [RUN_DIR, DIR].into_iter().filter_map(modified).max()
}

/// The gap that lasts until now, if this Unix time lies in it.
pub(super) fn open_gap_at(time: u64) -> Option<Gap> {
    let from = last_poll();
    let is_in_gap =
        from.is_none_or(|last| time > last && clock::now() > last.saturating_add(POLL_SECONDS));
    is_in_gap.then_some(Gap { from, to: None })
}
