//! Limits the `denied` records, which anybody who knows a user's name can cause.
//!
//! The log is rotated by age alone, so a flood displaces nothing. These limits keep it from filling
//! the disk and burying the other records. What is left out is counted in the user's next record.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use pveauth_common::clock;
use pveauth_common::names::UserId;
use pveauth_common::protocol::RUN_DIR;
use pveauth_common::state_dir::StateDir;

use super::record::{Attempt, Event};
use super::writer::record;

/// The directory in [`RUN_DIR`] with a counter for each user, and one for the node.
const COUNTERS: &str = "denials";
/// No user has this name, since it lacks a realm.
const NODE_COUNTER: &str = "all";

const HOUR: u64 = 3600;
/// So many of a user's denials in an hour are recorded. After that, only the 64th, the 128th and so
/// on are.
const USER_LIMIT: u64 = 32;
/// After so many records in an hour, only each user's first denial of that hour is recorded.
const NODE_LIMIT: u64 = 1000;
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

/// The denials of one hour, and those that no record has reported yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Counter {
    hour: u64,
    count: u64,
    omitted: u64,
}

/// Records that a known user was refused, unless too many denials have been recorded this hour.
pub fn record_denial(user: &UserId, attempt: Attempt<'_>, reason: &str) -> io::Result<()> {
    let Some(omitted) = count_denial(user)? else { return Ok(()) };
    let omitted = Some(omitted).filter(|count| *count > 0);
    record(Some(user), &Event::Denied { attempt, reason, omitted })
}

fn count_denial(user: &UserId) -> io::Result<Option<u64>> {
    let dir = StateDir::create(Path::new(RUN_DIR), 0o700)?.child(COUNTERS, 0o700)?;
    let node_file = dir.lock(NODE_COUNTER, LOCK_TIMEOUT)?;
    let user_file = dir.lock(user.as_str(), LOCK_TIMEOUT)?;
    let (mut node, mut user) = (Counter::read(&*node_file), Counter::read(&*user_file));
    let omitted = admit(&mut user, &mut node, clock::now() / HOUR);
    node.write(&*node_file)?;
    user.write(&*user_file)?;
    Ok(omitted)
}

/// Counts a denial. If it is to be recorded, this gives the number that were left out before it.
fn admit(user: &mut Counter, node: &mut Counter, hour: u64) -> Option<u64> {
    for counter in [&mut *user, &mut *node].into_iter().filter(|counter| counter.hour != hour) {
        (counter.hour, counter.count) = (hour, 0);
    }
    user.count += 1;
    let is_within_user_limit = user.count <= USER_LIMIT || user.count.is_power_of_two();
    if user.count > 1 && !(is_within_user_limit && node.count < NODE_LIMIT) {
        user.omitted += 1;
        return None;
    }
    node.count += 1;
    Some(std::mem::take(&mut user.omitted))
}

impl Counter {
    /// A new file reads as zeros.
    fn read(file: &impl FileExt) -> Self {
        let number = |position: u64| {
            let mut bytes = [0; 8];
            file.read_exact_at(&mut bytes, position * 8).map_or(0, |()| u64::from_le_bytes(bytes))
        };
        Self { hour: number(0), count: number(1), omitted: number(2) }
    }

    fn write(self, file: &impl FileExt) -> io::Result<()> {
        file.write_all_at(&[self.hour, self.count, self.omitted].map(u64::to_le_bytes).concat(), 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_makes_few_records_and_each_denial_is_counted() {
        let (mut user, mut node) = Default::default();
        let mut records: Vec<u64> =
            (0..1_000_000).filter_map(|_| admit(&mut user, &mut node, 7)).collect();
        assert_eq!(records.len(), 46);
        records.extend(admit(&mut user, &mut node, 8));
        assert_eq!(records.iter().map(|omitted| omitted + 1).sum::<u64>(), 1_000_001);
    }

    #[test]
    fn a_flood_on_many_names_does_not_hide_another_users_first_denial() {
        let mut node = Counter::default();
        let mut flood = |denials: usize| {
            let mut user = Counter::default();
            (0..denials).filter_map(|_| admit(&mut user, &mut node, 7)).count()
        };
        assert_eq!((0..100).map(|_| flood(25)).sum::<usize>(), 1000 + 60);
        assert_eq!(flood(3), 1);
    }
}
