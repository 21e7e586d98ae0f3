//! tfa.cfg, keys in user.cfg, otpauth URIs, and the records of used codes.

use std::collections::BTreeMap;

use data_encoding::BASE64;
use pveauth_auth::second_factor::internal::UsedCode;
use pveauth_common::domains::RealmTfa;
use pveauth_common::names::UserId;
use pveauth_common::tfa::internal::Edits;
use pveauth_common::tfa::{Factors, TfaCfg, TfaEntry, Totp};
use pveauth_common::user_cfg::User;

use crate::decoded;

/// The factors of each user, or `None` where the entry is damaged.
fn factors_by_user(file: &TfaCfg<'_>) -> BTreeMap<UserId, Option<Factors>> {
    let users = file.users().into_iter().filter_map(UserId::parse);
    users.map(|id| (id.clone(), file.factors(&id, &User::default(), None).ok())).collect()
}

/// In either form, a change to one user's entry leaves a readable file and everybody else as before.
pub fn tfa_cfg(input: &[u8]) -> Option<()> {
    let text = decoded(input)?;
    let file = TfaCfg::parse(&text).ok()?;
    let before = factors_by_user(&file);
    let newcomer = UserId::parse("new@pve").unwrap();
    for id in before.keys().take(3).chain([&newcomer]) {
        let mut entry = file.entry(id).ok().flatten().unwrap_or_default();
        entry.set_last_count(0, 57_000_000);
        entry.mark_recovery_key_used(0);
        entry.set_totp_locked(true);
        for entry in [Some(&entry), None::<&TfaEntry>] {
            let Ok(changed) = file.with_entry(id, entry) else { continue };
            let mut expected = before.clone();
            expected.remove(id);
            expected.extend(entry.map(|entry| (id.clone(), entry.factors().ok())));
            let changed = decoded(&changed).expect("it is no text now");
            assert_eq!(
                factors_by_user(&TfaCfg::parse(&changed).expect("it is refused now")),
                expected
            );
        }
    }
    Some(())
}

/// A write for many users raises only the counts of the keys that were used, and never lowers one.
pub fn last_counts(input: &[u8]) -> Option<()> {
    const STEP: u64 = 57_000_000;
    let text = decoded(input)?;
    let file = TfaCfg::parse(&text).ok()?;
    let (mut expected, max_length) = (factors_by_user(&file), text.len() + 70);
    let mut edits = Edits::new(&file, max_length);
    for (id, factors) in &mut expected {
        let Some((factors, mut entry)) = factors.as_mut().zip(file.entry(id).ok()?) else {
            continue;
        };
        assert!(!entry.raise_last_count(id, "of no key", STEP));
        let Some(used) = factors.totp.last().and_then(|key| key.totp.fingerprint(id)) else {
            continue;
        };
        assert!(entry.raise_last_count(id, &used, STEP));
        if edits.replace(id, &entry) {
            assert!(!edits.replace(id, &entry));
            let keys = factors.totp.iter_mut();
            for key in keys.filter(|key| key.totp.fingerprint(id).as_ref() == Some(&used)) {
                key.last_count = key.last_count.max(STEP);
            }
        }
    }
    let changed = edits.into_content()?;
    assert!(changed.len() <= max_length);
    let changed = decoded(&changed).expect("it is no text now");
    assert_eq!(factors_by_user(&TfaCfg::parse(&changed).expect("it is refused now")), expected);
    Some(())
}

/// A record has exactly one name, which is a plain file's.
pub fn used_code(input: &[u8]) -> Option<()> {
    let name = std::str::from_utf8(input).ok()?;
    assert_eq!(UsedCode::parse(name)?.to_string(), name);
    assert!(name.len() < 100 && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-'));
    assert_eq!(UsedCode::parse(&format!("2{}", &name[1..])), None);
    Some(())
}

/// In the legacy forms, as a line's data and as a KEYS field, no input reads as "no factor".
pub fn legacy_forms(input: &[u8]) -> Option<()> {
    let id = UserId::parse("joe@pve").unwrap();
    let in_a_line = ["oath", "yubico", "u2f"].map(|kind| {
        let line = format!("{id}:{kind}:{}\n", BASE64.encode(input));
        let factors = TfaCfg::parse(&line).unwrap().factors(&id, &User::default(), None).ok();
        factors.inspect(|factors| assert!(!factors.is_empty()))
    });
    let user = User { keys: input.into(), ..User::default() };
    let realm = RealmTfa::Oath { digits: 6, step: 30 };
    let in_user_cfg = TfaCfg::parse("").unwrap().factors(&id, &user, Some(&realm)).ok();
    if let Some(factors) = &in_user_cfg {
        let has_keys =
            input.iter().any(|byte| !b",;".contains(byte) && !byte.is_ascii_whitespace());
        assert_eq!(!factors.totp.is_empty(), has_keys);
    }
    let all: Vec<Factors> = in_a_line.into_iter().chain([in_user_cfg]).flatten().collect();
    all.iter().flat_map(|factors| &factors.totp).for_each(|factor| check_codes(&factor.totp));
    (!all.is_empty()).then_some(())
}

/// A key survives being written as a URI and read again, and its codes are accepted.
pub fn otpauth_uri(input: &[u8]) -> Option<()> {
    let uri = std::str::from_utf8(input).ok()?;
    let totp = Totp::from_uri(uri)?;
    // No issuer or account, however odd, may change the key.
    assert_eq!(Totp::from_uri(&totp.to_uri(uri, uri)).as_ref(), Some(&totp));
    check_codes(&totp);
    Some(())
}

fn check_codes(totp: &Totp) {
    const NOW: u64 = 1_800_000_000;
    let code = totp.code(NOW / totp.period()).unwrap();
    assert!(code.len() >= 6 && code.len() == totp.digits());
    assert!(totp.step_of(&code, NOW).is_some());
    assert_eq!(totp.step_of(&code[1..], NOW), None);
}
