//! Login by password while the directory is down.

use std::fs;
use std::io::Write;

use pveauth_tests::servers::{Slapd, certificate};
use pveauth_tests::site::{LEO_KEY, oathtool};
use pveauth_tests::{Fake, Node, child, on_a_node, pam, sh};

use super::story::*;

const USER: &str = "lena@dir";
const SETTINGS: &str = "[realm.dir]\noffline_days = 2\n[realm.otp]\noffline_days = 2";
const OUTAGE: &str = "could not check the password";

fn has_hash() -> bool {
    fs::exists(format!("{MEMORY}/{USER}.password")).unwrap()
}

/// A directory that has just accepted lena's password.
fn after_a_login(node: &Node) -> Slapd {
    node.settings(SETTINGS);
    let slapd = Slapd::start();
    lena(node).is_admitted();
    assert!(has_hash());
    slapd
}

#[test]
fn the_last_password_stands_in_for_some_days_and_the_other_rules_hold() {
    on_a_node(|node| {
        let slapd = Slapd::start();
        lena(node).is_admitted();
        assert!(!has_hash());
        node.settings(SETTINGS);
        explains(USER, "offline", "unused", "no hash");
        let code = |seconds| oathtool("--totp -d8 -s60", LEO_KEY, seconds);
        lena(node).is_admitted();
        node.login("leo@otp").password().answer(code(0)).is_admitted();
        drop(slapd);

        time_passes(86_400);
        explains(USER, "offline", "passed", "in an outage until 20");
        assert!(lena(node).is_admitted().log.contains("the offline hash was used for lena@dir"));
        assert_eq!(
            node.login(USER).answer("wrong").is_denied("wrong password").code,
            pam::AUTH_ERR
        );
        node.login("leo@otp").password().answer("00000000").is_denied("wrong second factor");
        node.login("leo@otp").password().answer(code(60)).is_admitted();
        node.login("nokey@otp").password().is_denied(OUTAGE);
        node.edit("user.cfg", "user:leo@otp:1", "user:leo@otp:0");
        node.login("leo@otp").password().is_denied("disabled");
        assert_eq!(
            sh(&format!("! grep -rl passphrase {MEMORY} && stat -c %a {MEMORY}/{USER}.password"))
                .ok(),
            "600"
        );

        node.settings(&format!("{SETTINGS}\n[login]\ndirectory_check = \"required\""));
        lena(node).is_denied("the account status is required");
        doctor_finds("note: realm dir has offline_days, but in an outage");

        // A login without the directory has not made the hash younger.
        time_passes(86_400);
        lena(node).is_denied(OUTAGE);
        assert!(!has_hash());
    });
}

#[test]
fn it_never_stands_in_for_a_server_that_answers_or_has_the_password() {
    on_a_node(|node| {
        drop(after_a_login(node));
        node.settings(&format!("{SETTINGS}\n[login]\ntimeout = 2"));
        certificate("forged", "stranger", "IP:127.0.0.2", 2);
        let forged = Slapd::start_with("127.0.0.2", "forged", "");
        lena(node).is_denied("its certificate is untrusted");
        drop(forged);
        let busy = Fake::start("127.0.0.1:3890", |request, client| {
            drop(client.write_all(&result(request, 0x78, 51)));
        });
        lena(node).is_denied("result 51");
        drop(busy);
        let silent = Fake::silent("127.0.0.1:3890");
        lena(node).is_admitted();
        drop(silent);

        let slapd = Slapd::start();
        node.write("priv/realm/dir.pw", "outdated\n");
        lena(node).is_denied("the bind as bind_dn");
        drop(slapd);

        node.write("domains.cfg", "ad: dir\n\tdomain example.test\n\tserver1 127.0.0.3\n");
        // The hash is of another directory's lena.
        lena(node).is_denied(OUTAGE);
        let accepts = std::sync::atomic::AtomicBool::new(true);
        let _fickle = Fake::start("127.0.0.3:389", move |request, client| {
            let is_the_users = request.ends_with(b"passphrase");
            if is_the_users && !accepts.swap(false, std::sync::atomic::Ordering::Relaxed) {
                return drop(client.shutdown(std::net::Shutdown::Both));
            }
            drop(client.write_all(&result(request, 0x61, 0)));
        });
        lena(node).is_admitted();
        assert!(has_hash());
        lena(node).is_denied("which was sent the password");
    });
}

#[test]
fn the_hash_goes_when_the_directory_refuses_that_password_or_the_account() {
    on_a_node(|node| {
        let slapd = after_a_login(node);
        node.login(USER).answer("a guess").is_denied("wrong password");
        assert!(has_hash());
        slapd.set("lena", "userPassword", &["a new one"]);
        lena(node).is_denied("wrong password");
        assert!(!has_hash());

        node.login(USER).answer("a new one").is_admitted();
        slapd.set("lena", "nsAccountLock", &["true"]);
        a_minute_passes();
        key_is_denied(node, USER, "is disabled");
        node.login(USER).answer("a new one").is_denied("is disabled");
        assert!(!has_hash());

        slapd.set("lena", "nsAccountLock", &["false"]);
        node.login(USER).answer("a new one").is_admitted();
        slapd.apply(&format!("dn: {LENA}\nchangetype: delete"));
        node.login(USER).answer("a guess").is_denied("no entry for the user");
        assert!(!has_hash());
    });
}

#[test]
fn ten_wrong_tries_in_a_row_end_it_however_they_are_timed() {
    on_a_node(|node| {
        drop(after_a_login(node));
        let guess = || node.login(USER).answer("a guess");
        (0..9).for_each(|_| drop(guess().is_denied("wrong password")));
        lena(node).is_admitted();
        let codes = child::race(14, |_| guess().attempt().code);
        assert_eq!(codes.iter().filter(|code| **code == pam::AUTH_ERR).count(), 10, "{codes:?}");
        lena(node).is_denied(OUTAGE);
        assert!(!has_hash());
    });
}

#[test]
fn sync_drops_what_the_node_caches_of_a_deleted_user_or_without_the_setting() {
    on_a_node(|node| {
        let _slapd = after_a_login(node);
        let remembered = || sh(&format!("cd {MEMORY}; ls -A -I lock | xargs")).ok();
        explains(USER, "directory", "passed", "is active");
        node.sync();
        assert_eq!(remembered(), "lena@dir.answer lena@dir.password");
        for file in ["user.cfg", "domains.cfg"] {
            let whole = node.read(file);
            node.write(file, "");
            node.sync();
            node.write(file, whole);
            assert_eq!(remembered(), "lena@dir.answer lena@dir.password", "{file}");
        }
        node.settings("");
        node.sync();
        assert_eq!(remembered(), "lena@dir.answer");
        node.settings("[login]\ndirectory_check = \"never\"");
        node.sync();
        assert_eq!(remembered(), "");

        node.settings(SETTINGS);
        lena(node).is_admitted();
        explains(USER, "directory", "passed", "is active");
        node.pveauth(&["user", "delete", USER]).ok();
        assert_eq!(remembered(), "");
    });
}

#[test]
fn the_first_version_of_each_file_still_counts() {
    on_a_node(|node| {
        node.settings(SETTINGS);
        sh(&format!(
            "install -d -m 700 {MEMORY}; cd /src/tests/data/stored
             sed -E \"s/\\\"at\\\":[0-9]+/\\\"at\\\":$(date +%s)/\" directory-password-1 >{MEMORY}/{USER}.password"
        ))
        .ok();
        node.login(USER).answer("wrong").is_denied("wrong password");
        lena(node).is_admitted();
        sh(&format!("cp /src/tests/data/stored/directory-answer-1 {MEMORY}/{USER}.answer")).ok();
        key_is_denied(node, USER, "has expired");
    });
}

#[test]
fn nothing_of_the_old_holders_opens_a_name_whose_uid_is_retired() {
    on_a_node(|node| {
        let slapd = Slapd::start();
        let key = sh("ssh-keygen -q -t ed25519 -N '' -f /tmp/a; ssh-keygen -q -t ed25519 -N '' -f /tmp/b; cat /tmp/b.pub").ok();
        slapd.set("lena", "sshPublicKey", &[&key]);
        node.pveauth(&["ssh-key", "add", USER, "/tmp/a.pub"]).ok();
        node.settings("[realm.dir]\noffline_days = 2\nssh_key_attribute = 'sshPublicKey'");
        lena(node).is_admitted();
        drop(slapd);
        a_minute_passes();
        let keys = || node.pveauth(&["ssh-key", "authorized", USER]).ok().lines().count();
        assert_eq!(keys(), 2);

        // Another node has the same cache, and has not synced.
        sh(&format!("cp -a {MEMORY} /tmp/cache")).ok();
        assert!(node.pveauth(&["id", "retire", USER]).text().contains("set aside 1 SSH key"));
        assert!(!has_hash());
        sh(&format!("cp -a /tmp/cache/* {MEMORY}")).ok();
        lena(node).is_denied(OUTAGE);
        assert_eq!(keys(), 0);
    });
}
