use proptest::prelude::*;
use pveauth_common::index::{
    AccountKind, Damaged, ExportedRealm, Index, IndexAccount, IndexContents, IndexRecord, build,
};

use crate::{data_path, seeded};

fn plain_user(id: u32, name: &str, any_case: bool) -> IndexAccount<'_> {
    let (gecos, home) = (String::new(), format!("/home/{name}"));
    let kind =
        AccountKind::User { gecos, home, shell: "/bin/sh", expire: 0, gids: vec![], any_case };
    IndexAccount { id, name: name.into(), kind }
}

fn built(accounts: Vec<IndexAccount<'_>>) -> Vec<u8> {
    build(&IndexContents {
        realms: vec![ExportedRealm { name: "corp".into(), case_sensitive: false }],
        accounts,
    })
    .unwrap()
}

fn described(record: IndexRecord<'_>) -> String {
    let text = String::from_utf8_lossy;
    let rest = match record.user() {
        Some(user) => format!(
            "{}:{}:{}:{}:{:?}",
            text(user.gecos),
            text(user.home),
            text(user.shell),
            user.expire,
            user.gids().collect::<Vec<_>>()
        ),
        None => text(record.members().1).replace('\0', ","),
    };
    format!("{}:{}:{rest}", text(record.name), record.id)
}

fn id_of(index: &Index<'_>, name: &str) -> Option<u32> {
    index.by_name(name.as_bytes()).unwrap().map(|record| record.id)
}

#[test]
fn an_index_of_format_1_is_read_in_full() {
    let file = std::fs::read(data_path("stored/index-1")).unwrap();
    let index = Index::parse(&file).unwrap();
    assert_eq!(
        index.after(0).unwrap().map(|record| described(record.unwrap())).collect::<Vec<_>>(),
        [
            "pveusers:5000:Pat.Lee@corp,joe@pve,",
            "pve-admins:5003:joe@pve,",
            "joe@pve:5004:Joe Doe:/home/joe@pve:/bin/bash:4000000000:[5000, 5003]",
            "Pat.Lee@corp:5005::/home/Pat.Lee@corp:/usr/sbin/nologin:0:[5000]",
        ]
    );
    assert!(index.realms().eq([(&b"corp"[..], false), (b"pve", true)]));
    let names = ["joe@pve", "JOE@pve", "pat.lee@corp", "Pat.Lee@CORP"];
    assert_eq!(names.map(|name| id_of(&index, name)), [Some(5004), None, Some(5005), None]);
    assert_eq!(index.by_id(5003).unwrap().unwrap().name, b"pve-admins");
}

#[test]
fn names_that_differ_only_in_case_are_each_found_by_their_exact_name_alone() {
    let names = ["Pat@corp", "PAT@corp", "Jürgen@corp"];
    let file = built((1..).zip(names).map(|(id, name)| plain_user(id, name, true)).collect());
    let index = Index::parse(&file).unwrap();
    assert_eq!(
        ["Pat@corp", "PAT@corp", "pat@corp", "JÜRGEN@corp"].map(|name| id_of(&index, name)),
        [Some(1), Some(2), None, Some(3)]
    );
}

#[test]
fn realms_that_differ_only_in_case_share_no_user() {
    let names = ["Pat@corp", "Pat@CORP"];
    let file = built((1..).zip(names).map(|(id, name)| plain_user(id, name, true)).collect());
    let index = Index::parse(&file).unwrap();
    assert_eq!(
        ["pat@corp", "pat@CORP", "Pat@Corp"].map(|name| id_of(&index, name)),
        [Some(1), Some(2), None]
    );
}

#[test]
fn any_truncation_is_damage_and_no_changed_bit_gives_a_wrong_answer() {
    let file = std::fs::read(data_path("stored/index-1")).unwrap();
    let answers = |file: &[u8]| -> Result<_, Damaged> {
        let index = Index::parse(file)?;
        let found = [index.by_name(b"joe@pve"), index.by_id(5003), index.by_id(0)];
        Ok(found.map(|record| record.ok().flatten().map(described)))
    };
    let right = answers(&file).unwrap();
    assert!((0..file.len()).all(|length| answers(&file[..length]).is_err()));
    for bit in 0..file.len() * 8 {
        let mut changed = file.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        for (answer, right) in answers(&changed).iter().flatten().zip(&right) {
            assert!(answer.is_none() || answer == right, "bit {bit}: {answer:?}");
        }
    }
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn every_account_is_found_by_name_by_id_and_in_order(
        users in prop::collection::btree_map(1_u32.., "\\PC{0,9}", 0..200)
    ) {
        let users: Vec<(u32, String)> = users.iter().map(|(id, name)| (*id, format!("{name}@{id}"))).collect();
        let file = built(users.iter().rev().map(|(id, name)| plain_user(*id, name, false)).collect());
        let index = Index::parse(&file).unwrap();
        for (id, name) in &users {
            prop_assert_eq!(id_of(&index, name), Some(*id));
            prop_assert_eq!(id_of(&index, &format!("{name}x")), None);
            prop_assert_eq!(index.by_id(*id).unwrap().unwrap().name, name.as_bytes());
        }
        let in_order = index.after(0).unwrap().map(|record| record.unwrap().id);
        prop_assert!(in_order.eq(users.iter().map(|(id, _)| *id)));
    }
}
