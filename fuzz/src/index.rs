//! The index reader. An input is a list of changes to a valid index: two bytes of position, then
//! the new byte.

use std::sync::LazyLock;

use pveauth_common::index::{
    AccountKind, ExportedRealm, Index, IndexAccount, IndexContents, IndexRecord, build,
};

const NAMES: [&str; 6] =
    ["joe@pve", "Pat@corp", "pAT@CORP", "JÜRGEN@corp", "pve-ops", "nobody@pve"];
const IDS: std::ops::Range<u32> = 2000..2006;

static VALID_INDEX: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let user = |id, name: &'static str| {
        let (gecos, home, gids) = ("A Name".into(), format!("/home/{name}"), vec![2004]);
        let any_case = name.ends_with("@corp");
        let kind = AccountKind::User { gecos, home, shell: "/bin/sh", expire: 9, gids, any_case };
        IndexAccount { id, name: name.into(), kind }
    };
    let members = vec!["joe@pve", "Pat@corp", "jürgen@corp"];
    let mut accounts: Vec<_> = (2001..).zip(&members).map(|(id, name)| user(id, name)).collect();
    accounts.push(IndexAccount {
        id: 2004,
        name: "pve-ops".into(),
        kind: AccountKind::Group { members },
    });
    let realms = [("pve", true), ("corp", false)]
        .map(|(name, case_sensitive)| ExportedRealm { name: name.into(), case_sensitive });
    build(&IndexContents { realms: realms.into(), accounts }).unwrap()
});

/// The offsets of the header and of each record.
static BLOCKS: LazyLock<Vec<usize>> = LazyLock::new(|| {
    let is_sealed = |at: &usize| {
        checksum(&VALID_INDEX[*at..]).is_some_and(|sum| VALID_INDEX[*at..].starts_with(&sum))
    };
    let blocks: Vec<usize> = (0..VALID_INDEX.len()).filter(is_sealed).collect();
    assert_eq!(blocks.len(), 5, "the layout has changed");
    blocks
});

/// The right checksum for a block, which starts with its checksum and its length.
fn checksum(block: &[u8]) -> Option<[u8; 4]> {
    let length = u32::from_le_bytes(*block.get(4..)?.first_chunk()?);
    Some((xxhash_rust::xxh3::xxh3_64(block.get(4..length as usize)?) as u32).to_le_bytes())
}

fn changed(input: &[u8]) -> Vec<u8> {
    let mut file = VALID_INDEX.clone();
    for change in input.chunks_exact(3) {
        file[usize::from(u16::from_le_bytes([change[0], change[1]])) % VALID_INDEX.len()] =
            change[2];
    }
    file
}

/// Damage may lose an account, but never alters one.
pub fn damaged(input: &[u8]) -> Option<()> {
    static TRUE_RECORDS: LazyLock<Vec<String>> = LazyLock::new(|| answers(&VALID_INDEX).unwrap());
    assert!(
        Index::parse(&VALID_INDEX[..input.len() % VALID_INDEX.len()]).is_err(),
        "a cut file passed"
    );
    for record in answers(&changed(input))? {
        assert!(TRUE_RECORDS.contains(&record), "{record}");
    }
    Some(())
}

/// With checksums that fit the damage, every look-up still ends, and finds only what was asked for.
pub fn resealed(input: &[u8]) -> Option<()> {
    let mut file = changed(input);
    for at in BLOCKS.iter().rev().copied() {
        if let Some(sum) = checksum(&file[at..]) {
            file[at..][..4].copy_from_slice(&sum);
        }
    }
    answers(&file).map(drop)
}

/// Every record that any kind of look-up gives.
fn answers(file: &[u8]) -> Option<Vec<String>> {
    let index = Index::parse(file).ok()?;
    let mut records = Vec::new();
    for name in NAMES {
        let Ok(Some(record)) = index.by_name(name.as_bytes()) else { continue };
        assert_eq!(String::from_utf8_lossy(record.name).to_lowercase(), name.to_lowercase());
        records.push(record);
    }
    for id in IDS {
        let Ok(Some(record)) = index.by_id(id) else { continue };
        assert_eq!(record.id, id);
        records.push(record);
    }
    // Enumerate as NSS does, which would never end if an ID did not rise.
    let mut last = 0;
    while let Some(Ok(record)) = index.after(last).ok().and_then(|mut rest| rest.next()) {
        assert!(record.id > last);
        last = record.id;
        records.push(record);
    }
    let realms = format!("{:?}", index.realms().collect::<Vec<_>>());
    Some(records.iter().map(describe).chain([realms]).collect())
}

fn describe(record: &IndexRecord<'_>) -> String {
    let user = record.user().map(|user| {
        (user.gecos, user.home, user.shell, user.expire, user.gids().collect::<Vec<_>>())
    });
    format!("{:?}", (record.id, record.name, user, record.members()))
}
