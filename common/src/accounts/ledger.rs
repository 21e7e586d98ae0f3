//! The ID ledger: the UID or GID of each name, on every node and permanently. Lines are only ever
//! added.

use std::ops::RangeInclusive;

use foldhash::HashSet;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use sha2::{Digest, Sha256};

use super::local::LocalAccounts;
use crate::problem::Problem;
pub use crate::settings::model::ASSIGNABLE;
use crate::store::{Lock, PMXCFS_FILE_LIMIT, Store, StoreError};
use crate::text::records;

/// The path of the ledger's first part. When a part is full, `ids.2`, `ids.3` and so on follow.
pub const FILE: &str = "priv/pveauth/ids";

const HEADER: &str = "pveauth-ids 1";

/// The IDs that are never assigned: `nobody`, and `(uid_t) -1` in 16 bits.
const RESERVED: [u32; 2] = [65534, 65535];

/// The parsed ID ledger. A name in it is a user ID, `@GROUP` or `pveusers`.
#[derive(Clone, Debug, Default)]
pub struct Ledger {
    /// The IDs in the file's order. That is nearly the order of user.cfg, so a sync reads memory
    /// sequentially.
    current: IndexMap<Box<str>, u32, RandomState>,
    retired: Vec<(u32, Box<str>)>,
    taken: HashSet<u32>,
    parts: usize,
    last_part: String,
}

/// A Proxmox group's name in the ledger. It lacks `accounts.group_prefix`, so that a change of that
/// setting keeps the GID.
pub fn group_name(group: &str) -> String {
    format!("@{group}")
}

/// The path of a part of the ledger, counted from 1.
pub fn part_name(part: usize) -> String {
    if part <= 1 { FILE.to_owned() } else { format!("{FILE}.{part}") }
}

/// The UID that a name's SHA-256 points to.
fn hashed_id(name: &str, range: &RangeInclusive<u32>) -> Option<u32> {
    let span = u64::from(range.end().checked_sub(*range.start())?) + 1;
    let pointed = u64::from_be_bytes(*Sha256::digest(name).first_chunk()?) % span;
    Some(range.start() + u32::try_from(pointed).ok()?)
}

/// Whether the UID that the ledger gives to `name` was derived from `longer`, as it would be if a
/// line had been truncated from `joe@pve` to `joe@pv`.
pub(crate) fn uid_was_made_for(
    longer: &str,
    name: &str,
    uid: u32,
    range: &RangeInclusive<u32>,
) -> bool {
    /// How far a run of collisions may have moved a UID.
    const NEAR: u32 = 64;
    let distance =
        |name| hashed_id(name, range).and_then(|id| uid.checked_sub(id)).unwrap_or(u32::MAX);
    longer.starts_with(name) && distance(longer) < distance(name).min(NEAR)
}

impl Ledger {
    /// Reads all parts. Any damage is an error, since a skipped line would free a UID that owns
    /// files.
    pub fn read(store: &Store) -> Result<Self, StoreError> {
        let mut ledger = Self::default();
        loop {
            let name = part_name(ledger.parts + 1);
            let Some(bytes) = store.read(&name)? else { return Ok(ledger) };
            let added =
                crate::text::Text::decode(&name, bytes).and_then(|text| ledger.add_part(&text));
            added.map_err(|problem| store.damaged(problem))?;
        }
    }

    /// Parses the next part, and adds its lines.
    pub fn add_part(&mut self, text: &str) -> Result<(), Problem> {
        let file = part_name(self.parts + 1);
        let damaged = |line: usize, what: &str| {
            Problem::new(&file, what, "repair it, or restore it from a backup").at(line)
        };
        let mut lines = records(text);
        match lines.next() {
            Some((_, header)) if header.split_ascii_whitespace().eq(HEADER.split(' ')) => {}
            Some((number, header)) if header.starts_with("pveauth-ids ") => {
                return Err(Problem::new(
                    &file,
                    "a newer pveauth wrote it",
                    "upgrade pveauth on this node",
                )
                .at(number));
            }
            other => {
                return Err(damaged(
                    other.map_or(1, |(number, _)| number),
                    "it does not start with 'pveauth-ids 1'",
                ));
            }
        }
        self.current.reserve(text.len() / 32);
        self.taken.reserve(text.len() / 32);
        for (number, line) in lines {
            let mut words = line.split_ascii_whitespace();
            let (Some(Ok(id)), Some(name), None) =
                (words.next().map(str::parse), words.next(), words.next())
            else {
                return Err(damaged(number, "the line is not ID NAME"));
            };
            if !ASSIGNABLE.contains(&id) || RESERVED.contains(&id) {
                return Err(damaged(number, "this ID is reserved for the system"));
            }
            if !self.record(id, name) {
                return Err(damaged(number, "this ID is assigned twice"));
            }
        }
        self.parts += 1;
        text.clone_into(&mut self.last_part);
        Ok(())
    }

    /// The current UID or GID of a name.
    pub fn id_of(&self, name: &str) -> Option<u32> {
        self.current.get(name).copied()
    }

    /// Each name with its current ID, in no particular order.
    pub fn current(&self) -> impl Iterator<Item = (u32, &str)> {
        self.current.iter().map(|(name, id)| (*id, &**name))
    }

    /// The IDs that names had before, oldest first.
    pub fn retired(&self) -> impl Iterator<Item = (u32, &str)> {
        self.retired.iter().map(|(id, name)| (*id, &**name))
    }

    /// Gives an ID to each name that has none, as long as the range has any left, and writes the
    /// ledger.
    pub fn assign<'a>(
        store: &Store,
        names: impl Iterator<Item = &'a str>,
        range: &RangeInclusive<u32>,
        local: &LocalAccounts,
    ) -> Result<Self, StoreError> {
        let lock = store.lock(FILE)?;
        let mut ledger = Self::read(store)?;
        let mut lines = Vec::new();
        for name in names {
            if ledger.id_of(name).is_none() {
                let Some(id) = ledger.free_id(name, range, local) else { break };
                ledger.record(id, name);
                lines.push(format!("{id} {name}\n"));
            }
        }
        ledger.append(&lock, &lines)?;
        Ok(ledger)
    }

    /// Gives a name a new ID. Its old one is never used again. Returns `None` if the range is full.
    pub fn retire(
        store: &Store,
        name: &str,
        range: &RangeInclusive<u32>,
        local: &LocalAccounts,
    ) -> Result<Option<u32>, StoreError> {
        let lock = store.lock(FILE)?;
        let mut ledger = Self::read(store)?;
        let Some(id) = ledger.free_id(name, range, local) else { return Ok(None) };
        ledger.append(&lock, &[format!("{id} {name}\n")]).map(|()| Some(id))
    }

    /// Records an ID, and returns false if it was taken already.
    fn record(&mut self, id: u32, name: &str) -> bool {
        if let Some(earlier) = self.current.insert(name.into(), id) {
            self.retired.push((earlier, name.into()));
        }
        self.taken.insert(id)
    }

    /// The ID that the name's SHA-256 points to, or the next free one.
    fn free_id(
        &self,
        name: &str,
        range: &RangeInclusive<u32>,
        local: &LocalAccounts,
    ) -> Option<u32> {
        let first = hashed_id(name, range)?;
        (first..=*range.end())
            .chain(*range.start()..first)
            .find(|id| !self.taken.contains(id) && !local.has_id(*id) && !RESERVED.contains(id))
    }

    fn append(&mut self, lock: &Lock<'_>, lines: &[String]) -> Result<(), StoreError> {
        if !self.last_part.ends_with('\n') {
            self.last_part.push('\n');
        }
        let mut unwritten = false;
        for line in lines {
            if self.parts == 0 || self.last_part.len() + line.len() > PMXCFS_FILE_LIMIT {
                if unwritten {
                    self.write_last_part(lock)?;
                }
                self.parts += 1;
                self.last_part = format!("{HEADER}\n");
            }
            self.last_part.push_str(line);
            unwritten = true;
        }
        if unwritten { self.write_last_part(lock) } else { Ok(()) }
    }

    fn write_last_part(&self, lock: &Lock<'_>) -> Result<(), StoreError> {
        lock.replace(&part_name(self.parts), self.last_part.as_bytes())
    }
}
