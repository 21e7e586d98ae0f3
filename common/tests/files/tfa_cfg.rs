use pveauth_common::problem::Problem;
use pveauth_common::text::Text;
use pveauth_common::tfa::{Factors, Recovery, TfaCfg};
use pveauth_common::user_cfg::User;
use serde_json::json;

use crate::{assert_says, data, user};

fn factors_of_joe(text: &str) -> Result<Factors, Problem> {
    TfaCfg::parse(text)?.factors(&user("joe@pve"), &User::default(), None)
}

#[test]
fn a_truncated_file_never_reads_as_no_factor() {
    let whole = data("site/pve/priv/tfa.cfg");
    assert_eq!(factors_of_joe(&whole).unwrap().totp.len(), 1);
    for length in 1..whole.trim_end().len() {
        assert_says(factors_of_joe(&whole[..length]).unwrap_err(), "priv/tfa.cfg, line 1");
    }
}

#[test]
fn a_change_keeps_every_other_byte_and_every_field_that_we_do_not_know() {
    let around = |joe: &str| {
        format!(
            "{{ \"new\": 1.50,\n \"users\": {{\"a@pve\": {{\"x\": \"\\u00e9\"}}, \"joe@pve\": {joe} }} }}\n"
        )
    };
    let entry = |totp: &str| {
        format!(r#"{{"z":1.10,"totp":[{{"entry":{totp},"id":"1"}}],"a":18446744073709551616}}"#)
    };
    let before = around(&entry(r#""URI""#));
    let file = TfaCfg::parse(&before).unwrap();
    let mut joe = file.entry(&user("joe@pve")).unwrap().unwrap();
    joe.set_last_count(0, 7).unwrap();
    let after = file.with_entry(&user("joe@pve"), Some(&joe)).unwrap();
    assert_eq!(
        *Text::decode("", after).unwrap(),
        around(&entry(r#"{"totp":"URI","last-count":7}"#))
    );
}

#[test]
fn a_kind_of_factor_that_we_do_not_know_is_not_taken_for_none() {
    let with =
        |factor| factors_of_joe(&json!({"users": {"joe@pve": {"passkey": [factor]}}}).to_string());
    assert_eq!(with(json!({"entry": "x"})).unwrap().unsupported, ["passkey"]);
    assert!(with(json!({"entry": "x", "enable": false})).unwrap().is_empty());
}

#[test]
fn new_recovery_keys_are_found_where_they_were_stored() {
    let (field, keys) = Recovery::generate(5).unwrap();
    let text = json!({"users": {"joe@pve": {"recovery": field}}}).to_string();
    let stored = factors_of_joe(&text).unwrap().recovery.unwrap();
    assert!(keys.iter().map(|key| stored.position_of(key.as_bytes()).unwrap()).eq(0..10));
    assert!(
        keys.iter().all(|key| Recovery::looks_like_key(key.as_bytes()) && !text.contains(&**key))
    );
    assert_eq!(stored.position_of(b"0000-0000-0000-0000"), None);
}

#[test]
fn a_mark_in_user_cfg_outlasts_the_last_factor_but_not_the_file() {
    for keys in ["x", "x!oath"] {
        let marked = User { keys: keys.into(), ..User::default() };
        let factors = |text| TfaCfg::parse(text).unwrap().factors(&user("joe@pve"), &marked, None);
        for written in ["{}", "{ }\n", r#"{"users":{}}"#, r#"{"webauthn":{"rp":"a"},"u2f":{}}"#] {
            assert!(factors(written).unwrap().is_empty(), "{written}");
        }
        for lost in ["", " \n", r#"{"users":null}"#, r#"{"Users":{"joe@pve":{}}}"#] {
            assert_says(factors(lost).unwrap_err(), "user.cfg says that joe@pve has a second");
        }
    }
}
