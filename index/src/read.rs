//! Looks accounts up in an index. Nothing here allocates, and no content can make it panic or loop.

use crate::layout::{
    ANY_CASE, HEADER_WORDS, IS_USER, MAGIC, MAX_FOLDED, PREFIX, RECORD_WORDS, VERSION, checksum,
    fold, hash_of_id, hash_of_name, realm_of,
};

/// The shell of a user who is disabled or expired.
pub const NO_LOGIN_SHELL: &str = "/usr/sbin/nologin";

/// The error for an index that is truncated, corrupt, or of an unknown version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damaged;

type Result<T> = std::result::Result<T, Damaged>;

/// An index whose header has been verified. It borrows the file's bytes.
#[derive(Clone, Copy)]
pub struct Index<'a> {
    body: &'a [u8],
    realms: &'a [u8],
    has_any_case: bool,
    by_name: &'a [u8],
    by_id: &'a [u8],
    /// The records' offsets, sorted by ID.
    order: &'a [u8],
}

/// One account in the index: a group, or a user, who also has a private group of the same name and
/// ID.
#[derive(Clone, Copy)]
pub struct IndexRecord<'a> {
    /// The UID or GID.
    pub id: u32,
    /// The account's name.
    pub name: &'a [u8],
    flags: u32,
    count: usize,
    lengths: [usize; 3],
    rest: &'a [u8],
}

/// The fields that only a user's record has.
pub struct UserFields<'a> {
    /// The full name.
    pub gecos: &'a [u8],
    /// The home directory.
    pub home: &'a [u8],
    /// The login shell.
    pub shell: &'a [u8],
    /// The Unix time at which the account expires, or 0 for never.
    pub expire: u64,
    gids: &'a [u8],
}

#[inline]
fn word(bytes: &[u8], index: usize) -> Result<u32> {
    let at = index.checked_mul(4).ok_or(Damaged)?;
    bytes
        .get(at..)
        .and_then(<[u8]>::first_chunk)
        .map(|word| u32::from_le_bytes(*word))
        .ok_or(Damaged)
}

#[inline]
fn split(bytes: &[u8], at: usize) -> Result<(&[u8], &[u8])> {
    bytes.split_at_checked(at).ok_or(Damaged)
}

/// The header or record that starts here, if its checksum is right. Its first two words are its
/// checksum and its length.
#[inline]
fn checked_block(bytes: &[u8]) -> Result<&[u8]> {
    let (block, _) = split(bytes, word(bytes, 1)? as usize)?;
    if checksum(split(block, 4)?.1) == word(block, 0)? { Ok(block) } else { Err(Damaged) }
}

impl<'a> Index<'a> {
    /// Reads an index that is in memory as a whole.
    pub fn parse(file: &'a [u8]) -> Result<Self> {
        let (prefix, body) = split(file, PREFIX)?;
        Self::from_parts(prefix, body)
    }

    /// Reads an index from two parts: `start` is at least the file's first 12 bytes, and `body` is
    /// everything from [`PREFIX`] on. Only the header is verified here. A record is verified when
    /// it is read.
    pub fn from_parts(start: &[u8], body: &'a [u8]) -> Result<Self> {
        let header = checked_block(body)?;
        if !start.starts_with(MAGIC)
            || word(start, 2)? != VERSION
            || word(header, 2)? as usize != body.len()
        {
            return Err(Damaged);
        }
        let (slots, records) = (word(header, 3)? as usize, word(header, 4)? as usize);
        if !slots.is_power_of_two() {
            return Err(Damaged);
        }
        let (by_name, rest) = split(split(body, header.len())?.1, slots.saturating_mul(8))?;
        let (by_id, rest) = split(rest, by_name.len())?;
        let (order, _) = split(rest, records.saturating_mul(4))?;
        let realms = split(header, HEADER_WORDS * 4)?.1;
        let index = Self { body, realms, has_any_case: false, by_name, by_id, order };
        Ok(Self {
            has_any_case: index.realms().any(|(_, case_sensitive)| !case_sensitive),
            ..index
        })
    }

    /// The exported realms, each with whether it is case-sensitive.
    pub fn realms(&self) -> impl Iterator<Item = (&'a [u8], bool)> + use<'a> {
        self.realms
            .split(|byte| *byte == 0)
            .filter_map(<[u8]>::split_first)
            .map(|(case, name)| (name, *case == b'='))
    }

    /// The account with this name. In a case-insensitive realm, the name may be in any case.
    #[inline]
    pub fn by_name(&self, name: &[u8]) -> Result<Option<IndexRecord<'a>>> {
        match self.probe(self.by_name, hash_of_name(name), |record| record.name == name)? {
            None if self.has_any_case => self.by_name_in_any_case(name),
            exact => Ok(exact),
        }
    }

    fn by_name_in_any_case(&self, name: &[u8]) -> Result<Option<IndexRecord<'a>>> {
        let mut buffer = [0; MAX_FOLDED];
        let Some(folded) = fold(name, &mut buffer) else { return Ok(None) };
        self.probe(self.by_name, hash_of_name(folded), |record| {
            record.flags & ANY_CASE != 0
                && realm_of(record.name) == realm_of(name)
                && fold(record.name, &mut [0; MAX_FOLDED]) == Some(folded)
        })
    }

    /// The account with this UID or GID.
    #[inline]
    pub fn by_id(&self, id: u32) -> Result<Option<IndexRecord<'a>>> {
        self.probe(self.by_id, hash_of_id(id), |record| record.id == id)
    }

    /// The records with an ID above `id`, in order. An enumeration that remembers the last ID
    /// neither skips nor repeats when the index is replaced under it.
    pub fn after(
        &self,
        id: u32,
    ) -> Result<impl Iterator<Item = Result<IndexRecord<'a>>> + use<'a>> {
        let index = *self;
        let count = self.order.len() / 4;
        let (mut low, mut high) = (0, count);
        while low < high {
            let middle = low + (high - low) / 2;
            // The ID is read unverified, so that an enumeration does not compute the checksum of a
            // large group at each step.
            if word(split(self.body, word(self.order, middle)? as usize)?.1, 2)? <= id {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok((low..count).map(move |position| {
            let record = index.record(word(index.order, position)?)?;
            if record.id > id { Ok(record) } else { Err(Damaged) }
        }))
    }

    /// Searches a hash table. A slot holds a hash and a record's offset, which is 0 in an empty
    /// slot.
    #[inline]
    fn probe(
        &self,
        table: &[u8],
        hash: u32,
        matches: impl Fn(&IndexRecord<'a>) -> bool,
    ) -> Result<Option<IndexRecord<'a>>> {
        let slots = table.len() / 8;
        for step in 0..slots {
            let slot = (hash as usize).wrapping_add(step) & (slots - 1);
            let offset = word(table, slot * 2 + 1)?;
            if offset == 0 {
                return Ok(None);
            }
            if word(table, slot * 2)? == hash {
                let record = self.record(offset)?;
                if matches(&record) {
                    return Ok(Some(record));
                }
            }
        }
        Err(Damaged)
    }

    #[inline]
    fn record(&self, offset: u32) -> Result<IndexRecord<'a>> {
        let (head, tail) =
            split(checked_block(split(self.body, offset as usize)?.1)?, RECORD_WORDS * 4)?;
        let number = |index: usize| word(head, index).map(|number| number as usize);
        let (name, rest) = split(tail, number(5)?)?;
        let lengths = [number(6)?, number(7)?, number(8)?];
        Ok(IndexRecord {
            id: word(head, 2)?,
            flags: word(head, 3)?,
            count: number(4)?,
            name,
            lengths,
            rest,
        })
    }
}

impl<'a> IndexRecord<'a> {
    /// The user's fields, or `None` for a group.
    #[inline]
    pub fn user(&self) -> Option<UserFields<'a>> {
        let (gecos, rest) =
            self.rest.split_at_checked(self.lengths[0]).filter(|_| self.flags & IS_USER != 0)?;
        let (home, rest) = rest.split_at_checked(self.lengths[1])?;
        let (shell, rest) = rest.split_at_checked(self.lengths[2])?;
        let (expire, gids) = rest.split_first_chunk()?;
        Some(UserFields { gecos, home, shell, expire: u64::from_le_bytes(*expire), gids })
    }

    /// The number of the group's members, and their names, each followed by a NUL.
    #[inline]
    pub fn members(&self) -> (usize, &'a [u8]) {
        if self.flags & IS_USER == 0 { (self.count, self.rest) } else { (0, &[]) }
    }
}

impl UserFields<'_> {
    /// The GIDs of the user's groups, without the private group.
    #[inline]
    pub fn gids(&self) -> impl Iterator<Item = u32> {
        self.gids.chunks_exact(4).filter_map(|gid| word(gid, 0).ok())
    }
}

/// Whether a Unix expiry time is before `now`. An expiry time of 0 means never.
pub fn has_expired(expire: u64, now: u64) -> bool {
    expire != 0 && expire < now
}
