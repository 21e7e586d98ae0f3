//! `user tfa`.

use pveauth_tests::Terminal;
use pveauth_tests::site::oathtool;
use serde_json::{Value, json};

use crate::assert_says;
use crate::site::Site;

const JOES_TOTP: &str = "5258d807-b9a4-47a0-aaa5-a546a8509869";

fn entries(site: &Site) -> Value {
    serde_json::from_str::<Value>(&site.read("priv/tfa.cfg")).unwrap()["users"].take()
}

fn keys_field(site: &Site, user: &str) -> String {
    let file = site.read("user.cfg");
    let line = file.lines().find(|line| line.starts_with(&format!("user:{user}:"))).unwrap();
    line.split(':').nth(8).unwrap().into()
}

/// Also returns the key that is shown.
fn start_enrolling(site: &Site, user: &str) -> (Terminal, String) {
    let mut terminal = site.on_a_terminal("", &format!("user tfa add {user} --type totp"));
    assert_says(&terminal.sees("Key: "), "█ ▄▄▄▄▄ █");
    let key = terminal.sees("\n").trim().to_owned();
    (terminal, key)
}

#[test]
fn a_totp_key_is_stored_only_after_a_right_code() {
    let site = Site::sample();
    let (before, mut others) = (site.files(), entries(&site));
    let (mut terminal, key) = start_enrolling(&site, "ada@pve");
    terminal.answers("Code from the app: ", "wrong").sees("try again");
    assert_eq!(site.files(), before, "a file is changed, or a lock is held over the prompt");
    terminal.answers("Code from the app: ", &oathtool("--totp", &key, 0));
    assert_eq!(terminal.exit_code(), Some(0));

    let added = entries(&site)["ada@pve"].clone();
    let factor = added["totp"][0].as_object().unwrap();
    assert_eq!(factor.keys().collect::<Vec<_>>(), ["id", "description", "created", "entry"]);
    assert_says(factor["entry"]["totp"].as_str().unwrap(), &format!("secret={key}"));
    assert!(factor["entry"]["last-count"].as_u64() > Some(0));
    others["ada@pve"] = added;
    assert_eq!((entries(&site), keys_field(&site, "ada@pve")), (others, "x".into()));
}

#[test]
fn a_totp_key_has_the_form_that_its_realm_demands() {
    let site = Site::sample();
    let (mut terminal, key) = start_enrolling(&site, "nokey@otp");
    terminal.answers("Code from the app: ", &oathtool("--totp -d8 -s60", &key, 0));
    assert_eq!(terminal.exit_code(), Some(0));
    site.run("explain nokey@otp").ok();
}

#[test]
fn recovery_keys_are_shown_once_and_not_stored() {
    let site = Site::sample();
    let keys = site.run("user tfa add kim@pve --type recovery").ok();
    assert!(keys.lines().count() == 10 && keys.lines().all(|key| key.len() == 19), "{keys}");
    assert!(keys.lines().all(|key| !site.read("priv/tfa.cfg").contains(key)));
    assert_eq!(site.column("user tfa list kim@pve", "type"), ["totp", "totp", "recovery"]);
}

#[test]
fn a_yubikey_is_enrolled_by_its_public_id() {
    let site = Site::sample();
    site.run("user tfa add yuki@keys --type yubico --description spare <<<CCCCCCDDDDDD").ok();
    assert_eq!(entries(&site)["yuki@keys"]["yubico"][1]["entry"], "ccccccdddddd");
    assert_eq!(site.column("user tfa list yuki@keys", "description"), ["desk key", "spare"]);
}

#[test]
fn the_pointer_in_user_cfg_goes_with_the_last_factor() {
    let site = Site::sample();
    let mut others = entries(&site);
    site.run(&format!("user tfa delete joe@pve --id {JOES_TOTP}")).ok();
    assert_eq!(site.column("user tfa list joe@pve", "id"), ["recovery"]);
    assert_eq!(keys_field(&site, "joe@pve"), "x");
    site.run("user tfa delete joe@pve --id recovery").ok();
    site.run("user tfa delete lock@pve").ok();
    for user in ["joe@pve", "lock@pve"] {
        assert_eq!(keys_field(&site, user), "");
        others.as_object_mut().unwrap().shift_remove(user);
    }
    assert_eq!(entries(&site), others);
}

#[test]
fn a_key_in_user_cfg_stays_until_it_is_named() {
    let site = Site::sample();
    site.run("user tfa add leo@otp --type recovery").ok();
    assert_eq!(site.column("user tfa list leo@otp", "id"), ["recovery", "user.cfg"]);
    assert_eq!(site.row("who", "leo@otp")["factors"], json!(["totp", "recovery"]));
    site.run("user tfa delete leo@otp --id user.cfg").ok();
    assert_eq!(site.column("user tfa list leo@otp", "id"), ["recovery"]);
    assert_eq!(keys_field(&site, "leo@otp"), "x");
}

#[test]
fn unlocking_removes_both_locks_and_nothing_else() {
    let site = Site::sample();
    let (locked, file) = (",\"totp-locked\":true", site.read("priv/tfa.cfg"));
    let both = format!("{locked},\"tfa-locked-until\":4000000000");
    site.write("priv/tfa.cfg", file.replace(locked, &both));
    for list in ["user list", "user tfa list"] {
        let row = site.row(list, "lock@pve");
        assert!(row["totp-locked"] == 1 && row["tfa-locked-until"] == 4_000_000_000_u64, "{row}");
    }
    site.run("user tfa unlock lock@pve").ok();
    assert_eq!(site.read("priv/tfa.cfg"), file.replace(locked, ""));
}

#[test]
fn a_refused_change_to_a_factor_changes_no_file() {
    let site = Site::sample();
    for (arguments, words) in [
        ("add ada@pve --type totp <<<0000000", "the key is not stored"),
        ("add ada@pve --type totp </dev/null", "nothing was entered"),
        ("add yuki@keys --type totp", "takes YubiKeys only"),
        ("add ada@pve --type yubico <<<ccccccdddddd", "names no server"),
        ("add yuki@keys --type yubico <<<hello", "neither a YubiKey's OTP"),
        ("add joe@pve --type recovery", "has recovery keys already"),
        ("add nobody@pve --type recovery", "there is no user"),
        ("delete joe@pve --id other", "has no factor 'other'"),
        ("delete joe@pve --id ''", "has no factor"),
        ("unlock nobody@pve", "there is no user"),
    ] {
        site.refuses(&format!("user tfa {arguments}"), words);
    }
}

#[test]
fn a_lost_file_is_not_replaced_by_one_that_forgets_the_other_users() {
    let site = Site::sample();
    std::fs::remove_file(site.path("priv/tfa.cfg")).unwrap();
    site.refuses("user tfa add ada@pve --type recovery", "it has no users, though user.cfg says");
}
