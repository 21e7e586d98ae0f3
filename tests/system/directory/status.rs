//! The account status in the directory, against OpenLDAP.

use std::fs;

use pveauth_tests::servers::Slapd;
use pveauth_tests::{Fake, Sshd, on_a_node, sh};

use super::story::*;

const USER: &str = "lena@dir";
const REQUIRED: &str = "[login]\ndirectory_check = \"required\"";

#[test]
fn keys_and_passwords_stop_working_when_the_directory_disables_expires_or_deletes_its_user() {
    on_a_node(|node| {
        let (slapd, sshd) = (Slapd::start(), Sshd::start());
        sshd.authorize_key(USER);
        let by_key = || sshd.ssh(USER).by("publickey").run("id -un");
        assert_eq!(by_key().ok(), USER);
        for (attribute, harmless, barring, reason) in [
            ("pwdAccountLockedTime", "20200101000000Z", "000001010000Z", "is disabled"),
            ("pwdEndTime", "29990101000000Z", "20200101000000Z", "has expired"),
            ("shadowExpire", "-1", "18262", "has expired"),
            ("nsAccountLock", "false", "TRUE", "is disabled"),
            ("krbPrincipalExpiration", "29990101000000Z", "20200101000000Z", "has expired"),
            ("ak-active", "TRUE", "FALSE", "is disabled"),
            ("pwdStartTime", "20200101000000Z", "29990101000000Z", "is not valid yet"),
            ("accountStatus", "active", "inactive", "is disabled"),
            ("loginDisabled", "FALSE", "TRUE", "is disabled"),
        ] {
            slapd.set("lena", attribute, &[barring]);
            a_minute_passes();
            key_is_denied(node, USER, &format!("the directory says that the account {reason}"));
            // OpenLDAP accepts the bind for most of these, and that must not erase the refusal.
            lena(node).is_denied("denied lena@dir");
            key_is_denied(node, USER, reason);
            slapd.set("lena", attribute, &[harmless]);
            lena(node).is_admitted();
            key_passes(node, USER);
        }
        assert_eq!(
            explains(USER, "directory", "passed", "is active"),
            ["password", "authorized_keys"]
        );
        slapd.apply(&format!("dn: {LENA}\nchangetype: delete"));
        assert_eq!(explains(USER, "directory", "failed", "no longer exists"), [""; 0]);
        by_key().fails_with("The directory says that your account no longer exists.");
        node.settings("[login.service.sshd]\ndirectory_check = \"never\"");
        assert_eq!(by_key().ok(), USER);
        key_is_denied(node, USER, "no longer exists");
    });
}

#[test]
fn neither_a_lock_by_guessers_nor_the_sync_filter_shuts_out_a_key() {
    on_a_node(|node| {
        let slapd = Slapd::start();
        realm(node, &format!("port 3890;filter (uid=nobody);{WITH_READER}"));
        node.settings(REQUIRED);
        slapd.apply(
            "dn: cn=policy,dc=example,dc=com\nchangetype: add\nobjectClass: device\n\
             objectClass: pwdPolicy\npwdAttribute: 2.5.4.35\npwdLockout: TRUE\npwdMaxFailure: 2",
        );
        slapd.set("lena", "pwdPolicySubentry", &["cn=policy,dc=example,dc=com"]);
        (0..2).for_each(|_| drop(node.login(USER).answer("guess").is_denied("wrong password")));
        lena(node).is_denied("wrong password");
        key_passes(node, USER);
    });
}

#[test]
fn an_answer_or_a_bind_serves_for_a_minute_unless_the_realm_changes() {
    on_a_node(|node| {
        let slapd = Slapd::start();
        node.settings(REQUIRED);
        lena(node).is_admitted();
        key_passes(node, USER);
        assert_eq!(slapd.searches(), 1);
        a_minute_passes();
        (0..3).for_each(|_| drop(key_passes(node, USER)));
        assert_eq!(slapd.searches(), 2);
        realm(node, "port 3890;base_dn ou=remote,ou=people,dc=example,dc=com");
        key_is_denied(node, USER, "no longer exists");
        assert_eq!(sh(&format!("stat -c %a {MEMORY} {MEMORY}/* | sort -u")).ok(), "600\n700");
    });
}

#[test]
fn a_search_that_sees_nobody_does_not_make_a_user_gone() {
    on_a_node(|node| {
        let only_oneself = "access to attrs=userPassword by * auth\n\
                            access to dn.base=dc=example,dc=com by * read\n\
                            access to * by self read by * none";
        let _slapd = Slapd::start_with("127.0.0.1", "server", only_oneself);
        let everywhere = "port 3890;base_dn dc=example,dc=com";
        for (settings, why) in [
            (everywhere.to_owned(), "the search shows no users"),
            (format!("{everywhere};user_attr cn;{WITH_READER}"), "the search shows no users"),
            (format!("port 3890;{WITH_READER}"), "the search got result 32"),
            (
                "port 3890;bind_dn cn=nobody,dc=example,dc=com".into(),
                "the bind as bind_dn got result 49",
            ),
        ] {
            realm(node, &settings);
            node.settings("");
            assert!(key_passes(node, USER).contains(why), "{settings}: {}", node.log.text());
            node.settings(REQUIRED);
            key_is_denied(node, USER, why);
        }
        realm(node, everywhere);
        doctor_finds(
            "problem: realm dir: 127.0.0.1 cannot be searched, so logins by key are denied",
        );
        node.settings("");
        doctor_finds(
            "note: realm dir: 127.0.0.1 cannot be searched, so users whom it has disabled",
        );
        doctor_finds("run: pveauth realm modify dir --bind_dn DN --password");
        node.settings("[login]\ndirectory_check = \"never\"");
        assert!(!findings().contains("cannot be searched"));
    });
}

#[test]
fn in_an_outage_the_last_answer_counts_unless_the_status_is_required() {
    on_a_node(|node| {
        add_users(node, &["twin@dir", "outsider@dir", "leo@dir", "gone@dir"]);
        let slapd = Slapd::start();
        slapd.set("outsider", "nsAccountLock", &["true"]);
        slapd.set("leo", "nsAccountLock", &["true"]);
        key_passes(node, USER);
        key_is_denied(node, "outsider@dir", "is disabled");
        key_is_denied(node, "leo@dir", "is disabled");
        slapd.set("leo", "nsAccountLock", &["false"]);
        node.login("leo@dir").password().is_admitted();
        node.login("gone@dir").password().is_denied("no entry for the user");
        drop(slapd);

        time_passes(1_000_000);
        for user in [USER, "twin@dir", "leo@dir"] {
            assert!(key_passes(node, user).contains("passes without a current account status"));
        }
        // A user.cfg that is empty or cut short during one sync has deleted nobody.
        let whole = node.read("user.cfg");
        for damaged in ["", &whole[..whole.find("user:joe").unwrap()], &whole] {
            node.write("user.cfg", damaged);
            node.sync();
        }
        key_is_denied(node, "gone@dir", "no longer exists");
        realm(node, "port 3891");
        key_is_denied(node, "outsider@dir", "is disabled");
        explains("outsider@dir", "directory", "failed", "it said that the account is disabled");
        fs::write(format!("{MEMORY}/outsider@dir.answer"), "[2,{}]").unwrap();
        key_is_denied(node, "outsider@dir", "outsider@dir.answer: it is damaged");

        node.settings(REQUIRED);
        key_is_denied(node, USER, "the directory did not give it: 127.0.0.1: Connection refused");
        assert_eq!(explains(USER, "directory", "failed", "the status is required"), [""; 0]);
    });
}

#[test]
fn a_silent_server_is_waited_for_once_in_a_login_and_leaves_time_for_the_fallback() {
    on_a_node(|node| {
        let silent = Fake::silent("127.0.0.1:3890");
        // If this were the wait, the test would be ended long before.
        node.settings("[login]\ntimeout = 3600");
        node.pveauth(&["setup", "ssh"]).ok();
        let sshd = Sshd::start_as_configured();
        node.pveauth(&["ssh-key", "add", USER, &format!("{}.pub", Sshd::KEY)]).ok();
        assert_eq!(sshd.ssh(USER).by("publickey").run("id -un").ok(), USER);
        assert_eq!(silent.heard().len(), 1);

        let fallback = Slapd::start_with("127.0.0.2", "server", "");
        fallback.set("lena", "nsAccountLock", &["true"]);
        a_minute_passes();
        assert_eq!(node.pveauth(&["ssh-key", "authorized", USER]).ok(), "");
        key_is_denied(node, USER, "is disabled");
    });
}

#[test]
fn a_node_that_cannot_cache_asks_each_time() {
    on_a_node(|node| {
        let slapd = Slapd::start();
        sh(&format!("mkdir {MEMORY}; mount -t tmpfs -o ro,mode=700 none {MEMORY}")).ok();
        node.settings(&format!("{REQUIRED}\n[realm.dir]\noffline_days = 1"));
        assert!(lena(node).is_admitted().log.contains("could not be cached"));
        key_passes(node, USER);
        slapd.set("lena", "nsAccountLock", &["true"]);
        key_is_denied(node, USER, "is disabled");
    });
}
