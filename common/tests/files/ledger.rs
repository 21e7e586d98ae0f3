use std::collections::BTreeSet;
use std::fs;
use std::ops::RangeInclusive;
use std::time::Duration;

use proptest::prelude::*;
use pveauth_common::accounts::LocalAccounts;
use pveauth_common::accounts::ledger::{FILE, Ledger};
use pveauth_common::settings::Settings;
use pveauth_common::store::{PMXCFS_FILE_LIMIT, Store};

use crate::{assert_says, data, empty_store, seeded};

const PATIENCE: Duration = Duration::from_secs(60);

fn assign(store: &Store, names: &[&str], range: RangeInclusive<u32>) -> Ledger {
    Ledger::assign(store, names.iter().copied(), &range, &LocalAccounts::default()).unwrap()
}

#[test]
fn a_ledger_of_format_1_is_read_in_full() {
    let mut ledger = Ledger::default();
    ledger.add_part(&data("stored/ids-1")).unwrap();
    assert_eq!(
        ledger.current().collect::<BTreeSet<_>>(),
        [(5000, "pveusers"), (5002, "jürgen@pve"), (5003, "@admins"), (5004, "joe@pve")].into()
    );
    assert!(ledger.retired().eq([(5001, "joe@pve")]));
}

#[test]
fn a_name_gets_the_uid_that_its_sha_256_points_to() {
    let (_dir, store) = empty_store(PATIENCE);
    let ledger = assign(&store, &["joe@pve"], Settings::default().accounts.id_range);
    assert_eq!(ledger.id_of("joe@pve"), Some(2_119_402_423));
}

#[test]
fn no_uid_is_reused_after_a_deletion_or_a_retirement() {
    let (_dir, store) = empty_store(PATIENCE);
    let first = assign(&store, &["gone@pve"], 5000..=5002).id_of("gone@pve").unwrap();
    let retire = || Ledger::retire(&store, "gone@pve", &(5000..=5002), &LocalAccounts::default());
    let second = retire().unwrap().unwrap();
    let ledger = assign(&store, &["new@pve", "late@pve"], 5000..=5002);
    let ids = BTreeSet::from([first, second, ledger.id_of("new@pve").unwrap()]);
    assert_eq!((ids.len(), ledger.id_of("gone@pve")), (3, Some(second)));
    assert_eq!((ledger.id_of("late@pve"), retire()), (None, Ok(None)));
}

#[test]
fn local_and_reserved_ids_are_skipped_and_a_new_range_changes_no_uid() {
    let (_dir, store) = empty_store(PATIENCE);
    let local = LocalAccounts::parse("carl:x:65531:65532::/:/bin/sh", "staff:x:65533:");
    let names = ["a@pve", "b@pve"].into_iter();
    let ledger = Ledger::assign(&store, names, &(65531..=65536), &local).unwrap();
    assert!(ledger.current().eq([(65536, "a@pve")]));
    let ledger = assign(&store, &["a@pve", "b@pve"], 7000..=7000);
    assert_eq!(["a@pve", "b@pve"].map(|name| ledger.id_of(name)), [Some(65536), Some(7000)]);
}

#[test]
fn a_ledger_that_outgrows_one_file_goes_on_in_the_next() {
    let (dir, store) = empty_store(PATIENCE);
    let names: Vec<String> = (0..15_000).map(|number| format!("{number:060}@pve")).collect();
    let names: Vec<&str> = names.iter().map(String::as_str).collect();
    let written = assign(&store, &names, Settings::default().accounts.id_range);
    let sizes =
        ["", ".2"].map(|end| fs::metadata(dir.path().join(format!("{FILE}{end}"))).unwrap().len());
    assert!(sizes.iter().all(|size| *size <= PMXCFS_FILE_LIMIT as u64));
    let read = Ledger::read(&store).unwrap();
    assert!(names.iter().all(|name| read.id_of(name).unwrap() == written.id_of(name).unwrap()));
}

#[test]
fn damage_is_an_error_and_nothing_is_written_over_it() {
    let (dir, store) = empty_store(PATIENCE);
    assign(&store, &["a@pve"], 5000..=5009);
    for (text, complaint) in [
        ("", "line 1: it does not start with 'pveauth-ids 1'"),
        ("pveauth-ids 2\n", "line 1: a newer pveauth wrote it; upgrade"),
        ("pveauth-ids 1\n5000\n", "line 2: the line is not ID NAME"),
        ("pveauth-ids 1\n0 joe@pve\n", "line 2: this ID is reserved for the system"),
        ("pveauth-ids 1\n5000 a@pve\n5000 b@pve\n", "line 3: this ID is assigned twice"),
    ] {
        fs::write(dir.path().join(FILE), text).unwrap();
        let names = ["new@pve"].into_iter();
        let assigned = Ledger::assign(&store, names, &(5000..=5009), &LocalAccounts::default());
        assert_says(assigned.unwrap_err(), complaint);
        assert_eq!(fs::read_to_string(dir.path().join(FILE)).unwrap(), text);
    }
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn in_any_order_of_syncs_uids_are_distinct_and_never_change(
        syncs in prop::collection::vec(prop::collection::vec("[a-l]@pve", 0..6), 1..5)
    ) {
        let (_dir, store) = empty_store(PATIENCE);
        let mut seen = BTreeSet::new();
        for names in &syncs {
            let names: Vec<&str> = names.iter().map(String::as_str).collect();
            let ledger = assign(&store, &names, 5000..=5011);
            seen.extend(names.iter().map(|name| (ledger.id_of(name).unwrap(), *name)));
        }
        let (ids, names): (BTreeSet<u32>, BTreeSet<&str>) = seen.iter().copied().unzip();
        prop_assert_eq!((ids.len(), names.len()), (seen.len(), seen.len()));
    }
}
