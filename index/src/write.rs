//! Builds the bytes of an index.

use std::collections::HashMap;
use std::io;

use crate::layout::{
    ANY_CASE, HEADER_WORDS, IS_USER, MAGIC, MAX_FOLDED, PREFIX, RECORD_WORDS, VERSION, checksum,
    fold, hash_of_id, hash_of_name, realm_of,
};

/// Everything that goes into an index.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct IndexContents<'a> {
    /// The realms whose names belong to pveauth.
    pub realms: Vec<ExportedRealm>,
    /// The users and groups.
    pub accounts: Vec<IndexAccount<'a>>,
}

/// A realm whose users are exported as Linux accounts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExportedRealm {
    /// The realm's name.
    pub name: String,
    /// Whether its users' names are case-sensitive.
    pub case_sensitive: bool,
}

/// A user or a group that is to be written to the index.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IndexAccount<'a> {
    /// The UID or GID.
    pub id: u32,
    /// The account's name.
    pub name: std::borrow::Cow<'a, str>,
    /// The fields of a user, or those of a group.
    pub kind: AccountKind<'a>,
}

/// The fields in which a user and a group differ.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AccountKind<'a> {
    /// A user, who also gets a private group.
    User {
        /// The full name.
        gecos: String,
        /// The home directory.
        home: String,
        /// The login shell.
        shell: &'a str,
        /// The Unix time at which the account expires, or 0 for never.
        expire: u64,
        /// The GIDs of the user's other groups.
        gids: Vec<u32>,
        /// Whether the name is also found in another letter case.
        any_case: bool,
    },
    /// A group.
    Group {
        /// The names of its users.
        members: Vec<&'a str>,
    },
}

fn too_large<E>(_: E) -> io::Error {
    io::Error::other("the index would be larger than 4 GiB")
}

/// Encodes an index. The same contents always give the same bytes.
pub fn build(contents: &IndexContents<'_>) -> io::Result<Vec<u8>> {
    let accounts = &contents.accounts;
    let folded_names = unambiguous_folded_names(accounts);
    // At most half full, so that probes are short and always meet an empty slot.
    let slots = (2 * (accounts.len() + folded_names.len()) + 1).next_power_of_two();

    let mut file = [MAGIC.as_slice(), &VERSION.to_le_bytes()].concat();
    file.resize(PREFIX + HEADER_WORDS * 4, 0);
    for realm in &contents.realms {
        file.push(if realm.case_sensitive { b'=' } else { b'~' });
        file.extend(realm.name.bytes().chain([0]));
    }
    file.resize(file.len().next_multiple_of(8), 0);
    let by_name = file.len();
    let (by_id, order) = (by_name + slots * 8, by_name + slots * 16);
    let records = order + accounts.len() * 4;
    file.reserve_exact(records + accounts.iter().map(record_length).sum::<usize>());
    file.resize(records, 0);

    let mut offsets = Vec::with_capacity(accounts.len());
    for account in accounts {
        let offset = u32::try_from(file.len() - PREFIX).map_err(too_large)?;
        let folded = folded_names.get(&account.id);
        push_record(&mut file, account, folded.is_some())?;
        for name in folded.map(Vec::as_slice).into_iter().chain([account.name.as_bytes()]) {
            insert(&mut file[by_name..by_id], hash_of_name(name), offset);
        }
        offsets.push((account.id, offset));
    }
    offsets.sort_unstable();
    for (position, (id, offset)) in offsets.into_iter().enumerate() {
        insert(&mut file[by_id..order], hash_of_id(id), offset);
        put(&mut file[order..], position, offset);
    }

    for (index, number) in [(2, file.len() - PREFIX), (3, slots), (4, accounts.len())] {
        put(&mut file[PREFIX..], index, u32::try_from(number).map_err(too_large)?);
    }
    seal(&mut file[PREFIX..by_name])?;
    Ok(file)
}

/// The lower-case name of each case-insensitive user, by UID. Two users of one realm who differ
/// only in case are left out, so each is found only by the exact name.
fn unambiguous_folded_names(accounts: &[IndexAccount<'_>]) -> HashMap<u32, Vec<u8>> {
    let mut owners: HashMap<(Vec<u8>, &[u8]), Option<u32>> = HashMap::new();
    for account in accounts
        .iter()
        .filter(|account| matches!(account.kind, AccountKind::User { any_case: true, .. }))
    {
        if let Some(folded) = fold(account.name.as_bytes(), &mut [0; MAX_FOLDED]) {
            owners
                .entry((folded.to_vec(), realm_of(account.name.as_bytes())))
                .and_modify(|owner| *owner = None)
                .or_insert(Some(account.id));
        }
    }
    owners.into_iter().filter_map(|((folded, _), owner)| Some((owner?, folded))).collect()
}

fn record_length(account: &IndexAccount<'_>) -> usize {
    let rest = match &account.kind {
        AccountKind::User { gecos, home, shell, gids, .. } => {
            gecos.len() + home.len() + shell.len() + size_of::<u64>() + gids.len() * 4
        }
        AccountKind::Group { members } => members.iter().map(|member| member.len() + 1).sum(),
    };
    RECORD_WORDS * 4 + account.name.len() + rest
}

fn push_record(file: &mut Vec<u8>, account: &IndexAccount<'_>, any_case: bool) -> io::Result<()> {
    let (flags, count, strings) = match &account.kind {
        AccountKind::User { gecos, home, shell, gids, .. } => (
            IS_USER | if any_case { ANY_CASE } else { 0 },
            gids.len(),
            [&account.name, gecos.as_str(), home, shell],
        ),
        AccountKind::Group { members } => (0, members.len(), [&account.name, "", "", ""]),
    };
    let start = file.len();
    file.extend([0, 0, account.id, flags].map(u32::to_le_bytes).as_flattened());
    for number in [count].into_iter().chain(strings.map(str::len)) {
        file.extend(u32::try_from(number).map_err(too_large)?.to_le_bytes());
    }
    strings.iter().for_each(|string| file.extend(string.as_bytes()));
    match &account.kind {
        AccountKind::User { expire, gids, .. } => {
            file.extend(expire.to_le_bytes());
            gids.iter().for_each(|gid| file.extend(gid.to_le_bytes()));
        }
        AccountKind::Group { members } => {
            members.iter().for_each(|member| file.extend(member.bytes().chain([0])))
        }
    }
    seal(&mut file[start..])
}

/// Fills in a block's length and checksum.
fn seal(block: &mut [u8]) -> io::Result<()> {
    put(block, 1, u32::try_from(block.len()).map_err(too_large)?);
    put(block, 0, checksum(&block[4..]));
    Ok(())
}

fn put(bytes: &mut [u8], index: usize, word: u32) {
    bytes[index * 4..][..4].copy_from_slice(&word.to_le_bytes());
}

fn insert(table: &mut [u8], hash: u32, offset: u32) {
    let mask = table.len() / 8 - 1;
    let mut slot = hash as usize & mask;
    while table[slot * 8 + 4..][..4] != [0; 4] {
        slot = (slot + 1) & mask;
    }
    put(table, slot * 2, hash);
    put(table, slot * 2 + 1, offset);
}
