//! Who has the shell and sudo on this node: records each change, and replays those records.
//!
//! The log is its own state. A sync replays it, compares the result with the access decision, and
//! appends the difference. So a record that a full disk has cost is made up for by a later sync.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::error::Error;
use std::io;
use std::path::Path;

use foldhash::{HashMap, HashMapExt};
use pveauth_auth::Host;
use pveauth_auth::internal::{Access, Purpose, SSH_SERVICE, Target};
use pveauth_common::accounts::UsersAndRealms;
use pveauth_common::clock::{self, has_expired};
use pveauth_common::index::{self, MappedIndex};
use pveauth_common::settings::Config;
use pveauth_common::state_dir::{NODE_STATE, StateDir};
use pveauth_common::store::Store;
use serde::Deserialize;

use super::reader::Reader;
use super::record::{ACCESS, Event, GAP, Record, SNAPSHOT, format_record};
use super::recording;
use super::writer::{self, DIR};

/// The size at which the lines so far are written, when many users change at once.
const BATCH_BYTES: usize = 64 << 10;

/// What one user may do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Rights {
    shell: bool,
    sudo: bool,
}

/// Users, each with what they may do.
type Granted = Vec<(Box<str>, Rights)>;

/// Appends a record for each user whose access differs from what the log says, and a snapshot if
/// the current file has none. Returns when the next user with access expires, or 0 for never.
pub(crate) fn record_access_changes(config: &Config, store: &Store) -> Result<u64, Box<dyn Error>> {
    // Taken before the store is read, so that an older state is never recorded after a newer one.
    let state_dir = StateDir::create(Path::new(NODE_STATE), 0o755)?;
    let _lock = state_dir.lock("audit.lock", config.login.timeout * 2)?;
    let replay = std::thread::Builder::new().spawn(|| last_recorded(Path::new(DIR)))?;
    let (current, next_expiry) = assess_everybody(config, store)?;
    let (mut recorded, has_snapshot) =
        replay.join().map_err(|_| "the log could not be replayed")??;

    let (now, node, mut lines) = (clock::now(), writer::node_name(), String::new());
    let differs = |(user, rights): &&(Box<str>, Rights)| recorded.remove(user) != Some(*rights);
    let changed: Vec<_> = current.iter().filter(differs).collect();
    let mut lost: Vec<_> = recorded.into_keys().map(|user| (user, Rights::default())).collect();
    lost.sort_unstable_by(|(one, _), (other, _)| one.cmp(other));
    for &(ref user, Rights { shell, sudo }) in changed.into_iter().chain(&lost) {
        lines += &format_record(now, &node, Some(user), &Event::Access { shell, sudo });
        if lines.len() > BATCH_BYTES {
            writer::append(&std::mem::take(&mut lines))?;
        }
    }
    if !has_snapshot {
        let users = |has: fn(&Rights) -> bool| -> Vec<&str> {
            current.iter().filter(|(_, rights)| has(rights)).map(|(user, _)| &**user).collect()
        };
        let (shell_users, sudo_users) = (&users(|it| it.shell), &users(|it| it.sudo));
        lines += &format_record(now, &node, None, &Event::Snapshot { shell_users, sudo_users });
    }
    if !lines.is_empty() {
        writer::append(&lines)?;
    }
    Ok(next_expiry)
}

/// The users who have any access, sorted, and when the first of them expires.
fn assess_everybody(config: &Config, store: &Store) -> Result<(Granted, u64), Box<dyn Error>> {
    let host = Host::default();
    let index = MappedIndex::open(index::PATH).map_err(|_| "this node has no account index")?;
    // With this target no directory is asked, which would make each sync wait for the network.
    let access = Access::new(config, store, &host).with(Purpose::Listing, Target::ThisNode);
    access.node()?;
    let (began, mut users, mut next_expiry) = (host.now(), Vec::new(), None::<u64>);
    access.assess_all(UsersAndRealms::read(config, store)?, SSH_SERVICE, |user| {
        let Ok(account) = user.account() else { return };
        if !matches!(index.index().by_name(account.id.as_str().as_bytes()), Ok(Some(_))) {
            return;
        }
        let rights = Rights { shell: user.allowed_by_proxmox().is_ok(), sudo: user.has_sudo() };
        if rights != Rights::default() {
            users.push((account.id.as_str().into(), rights));
            let expiry =
                Some(account.user.expire).filter(|at| *at != 0 && !has_expired(*at, began));
            next_expiry = next_expiry.into_iter().chain(expiry).min();
        }
    })?;
    Ok((users, next_expiry.unwrap_or(0)))
}

/// The access that the log ends with, and whether its current file has a snapshot.
fn last_recorded(dir: &Path) -> io::Result<(HashMap<Box<str>, Rights>, bool)> {
    let replay =
        |rotated| Reader::open_in(dir, rotated).map(|mut it| Replay::of(&mut it, u64::MAX));
    let mut newest = replay(0)?;
    let has_snapshot = newest.snapshot.is_some();
    for rotated in [1, usize::MAX] {
        if newest.snapshot.is_none() {
            newest = replay(rotated)?;
        }
    }
    let users = newest.users().map(|(user, access)| (user, access.rights()));
    Ok((users.collect(), has_snapshot))
}

/// What one user could do at some time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct UserAccess {
    /// Whether the user could log in by SSH.
    pub shell: bool,
    /// Whether the user passed `sudo.require`.
    pub sudo: bool,
    /// The time of the record that gave the shell, if the log still has it.
    pub shell_since: Option<u64>,
    /// The same for sudo.
    pub sudo_since: Option<u64>,
}

impl UserAccess {
    fn rights(&self) -> Rights {
        Rights { shell: self.shell, sudo: self.sudo }
    }

    /// The access after a record with these rights. `time` is `None` for a snapshot.
    fn changed_to(self, Rights { shell, sudo }: Rights, time: Option<u64>) -> Self {
        let since = |had, since, has: bool| if had { since } else { time }.filter(|_| has);
        Self {
            shell,
            sudo,
            shell_since: since(self.shell, self.shell_since, shell),
            sudo_since: since(self.sudo, self.sudo_since, sudo),
        }
    }
}

/// A time in which the service did not watch for changes of access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap {
    /// When it last did. `None` means that it never had.
    pub from: Option<u64>,
    /// When it started again. `None` means that it still has not.
    pub to: Option<u64>,
}

/// Who had access at one time, according to the log.
#[derive(Debug)]
pub struct AccessAt {
    /// The users who had the shell or sudo. It is `None` if the log does not reach back that far.
    pub users: Option<BTreeMap<String, UserAccess>>,
    /// The time of the first record about access, if there is any.
    pub first_record: Option<u64>,
    /// The gap in which the time lies, if any. A change in it may have been recorded late, or never.
    pub gap: Option<Gap>,
}

impl AccessAt {
    /// Replays this node's log up to a Unix time.
    pub fn replay(reader: &mut Reader, time: u64) -> Self {
        let replay = Replay::of(reader, time);
        let Replay { first_record, gap, .. } = replay;
        let users = || replay.users().map(|(user, access)| (user.into(), access)).collect();
        let users = first_record.is_some_and(|first| first <= time).then(users);
        Self { users, first_record, gap: gap.or_else(|| recording::open_gap_at(time)) }
    }
}

/// The records up to some time. Only the last snapshot counts, so no other is parsed.
#[derive(Default)]
struct Replay {
    /// The last snapshot's line, and its position among the records.
    snapshot: Option<(String, u64)>,
    /// What each user's `access` records add up to, and the position of the last one.
    changes: HashMap<Box<str>, (UserAccess, u64)>,
    first_record: Option<u64>,
    gap: Option<Gap>,
}

#[derive(Deserialize)]
struct AccessFields {
    shell: u8,
    sudo: u8,
}

#[derive(Deserialize)]
struct GapFields {
    from: u64,
}

#[derive(Default, Deserialize)]
struct SnapshotFields<'a> {
    #[serde(borrow)]
    shell_users: Vec<Cow<'a, str>>,
    #[serde(borrow)]
    sudo_users: Vec<Cow<'a, str>>,
}

impl Replay {
    fn of(reader: &mut Reader, until: u64) -> Self {
        let (mut replay, mut position) = (Self::default(), 0);
        reader.visit(|record| {
            position += 1;
            replay.add(record, position, until)
        });
        replay
    }

    /// Gives `None` for a record that lacks a field of its event.
    fn add(&mut self, record: &Record<'_>, position: u64, until: u64) -> Option<()> {
        match record.event() {
            GAP => {
                let GapFields { from } = record.fields()?;
                if from < until && until < record.time {
                    let from = Some(from).filter(|from| *from > 0);
                    self.gap = Some(Gap { from, to: Some(record.time) });
                }
                return Some(());
            }
            ACCESS if record.time <= until => {
                let (user, AccessFields { shell, sudo }) = (record.user()?, record.fields()?);
                self.change(user, Rights { shell: shell != 0, sudo: sudo != 0 }, record, position);
            }
            SNAPSHOT if record.time <= until => {
                if self.first_record.is_none() {
                    self.start_with(record.fields()?, position);
                }
                self.snapshot = Some((record.line().into(), position));
            }
            ACCESS | SNAPSHOT => {}
            _ => return Some(()),
        }
        self.first_record = Some(self.first_record.map_or(record.time, |it| it.min(record.time)));
        Some(())
    }

    /// Takes the users of a snapshot that starts the log. Nothing says since when they had access.
    fn start_with(&mut self, snapshot: SnapshotFields<'_>, position: u64) {
        for (user, rights) in snapshot.rights() {
            self.changes.insert(user, (UserAccess::default().changed_to(rights, None), position));
        }
    }

    fn change(&mut self, user: &str, rights: Rights, record: &Record<'_>, position: u64) {
        let (access, last) = self.changes.entry(user.into()).or_default();
        (*access, *last) = (access.changed_to(rights, Some(record.time)), position);
    }

    /// The users who have any access, in no order.
    fn users(self) -> impl Iterator<Item = (Box<str>, UserAccess)> {
        let (line, snapshot_position) = self.snapshot.unwrap_or_default();
        let snapshot: SnapshotFields<'_> = serde_json::from_str(&line).unwrap_or_default();
        let (mut listed, mut changes) = (snapshot.rights(), self.changes);
        for (user, (access, position)) in &mut changes {
            let rights = listed.remove(user).unwrap_or_default();
            if *position <= snapshot_position {
                *access = access.changed_to(rights, None);
            }
        }
        let changed = changes.into_iter().map(|(user, (access, _))| (user, access));
        let unchanged = |(user, rights)| (user, UserAccess::default().changed_to(rights, None));
        let users = changed.chain(listed.into_iter().map(unchanged));
        users.filter(|(_, access)| access.rights() != Rights::default())
    }
}

impl SnapshotFields<'_> {
    fn rights(self) -> HashMap<Box<str>, Rights> {
        let mut all = HashMap::<_, Rights>::with_capacity(self.shell_users.len());
        self.shell_users.into_iter().for_each(|it| all.entry(it.into()).or_default().shell = true);
        self.sudo_users.into_iter().for_each(|it| all.entry(it.into()).or_default().sudo = true);
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = include_str!("../../../tests/data/stored/audit-1.jsonl");
    const START: u64 = 2_000_000_000;

    /// Each user, with how long after the start the shell and sudo were given. `?` is not known.
    fn access_at(log: &str, seconds: u64) -> String {
        let replay = Replay::of(&mut Reader::of(io::Cursor::new(log.to_owned())), START + seconds);
        let right = |has: bool, since: Option<u64>| match since {
            Some(time) => (time - START).to_string(),
            None => if has { "?" } else { "-" }.into(),
        };
        let describe = |(user, it): (Box<str>, UserAccess)| {
            format!("{user} {} {}", right(it.shell, it.shell_since), right(it.sudo, it.sudo_since))
        };
        let users: BTreeMap<_, _> = replay.users().collect();
        users.into_iter().map(describe).collect::<Vec<_>>().join(", ")
    }

    #[test]
    fn the_stored_sample_says_who_had_access_and_since_when() {
        assert_eq!(access_at(SAMPLE, 19), "ada@pve 0 0, jürgen@pve ? -");
        assert_eq!(access_at(SAMPLE, 20), "ada@pve 0 0, joe@pve 20 -, jürgen@pve ? -");
        assert_eq!(access_at(SAMPLE, 89), "ada@pve 0 0, joe@pve 20 60, jürgen@pve ? -");
        assert_eq!(access_at(SAMPLE, 90), "ada@pve 0 0, jürgen@pve ? -");
    }

    #[test]
    fn a_time_between_the_last_poll_and_the_gaps_record_lies_in_the_gap() {
        let is_in_gap =
            |at| Replay::of(&mut Reader::of(SAMPLE.as_bytes()), START + at).gap.is_some();
        assert_eq!([70, 71, 89, 90].map(is_in_gap), [false, true, true, false]);
    }

    #[test]
    fn a_snapshot_stands_in_for_records_that_are_lost() {
        let line = |at, user, event| format_record(START + at, "node1", user, &event);
        let snapshot =
            |at, shell_users| line(at, None, Event::Snapshot { shell_users, sudo_users: &[] });
        let log = [
            snapshot(0, &["a@pve", "b@pve"]),
            line(1, Some("a@pve"), Event::Access { shell: true, sudo: true }),
            snapshot(2, &["a@pve", "c@pve"]),
        ];
        assert_eq!(access_at(&log.concat(), 1), "a@pve ? 1, b@pve ? -");
        assert_eq!(access_at(&log.concat(), 2), "a@pve ? -, c@pve ? -");
    }
}
