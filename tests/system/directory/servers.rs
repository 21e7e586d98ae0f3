//! What particular directories do, played by OpenLDAP or a script, and `access_filter`.

use std::fs;
use std::io::Write;

use pveauth_tests::servers::Slapd;
use pveauth_tests::{Fake, on_a_node, sh};

use super::story::*;

const USER: &str = "lena@dir";
const KEY: &str =
    "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIJitNZSjZgsklQtxfv/xRQP5bdEy2e1zLQmbWdJXU5iG";

fn add(slapd: &Slapd, dn: &str, lines: &str) {
    slapd.apply(&format!(
        "dn: {dn},dc=example,dc=com\nchangetype: add\n{}",
        lines.replace(';', "\n")
    ));
}

#[test]
fn a_copy_in_freeipas_compat_tree_does_not_stand_for_the_user() {
    on_a_node(|node| {
        let slapd = Slapd::start();
        let user =
            "objectClass: account;objectClass: extensibleObject;userPassword: ivy-passphrase";
        for (tree, more) in
            [("compat", String::new()), ("accounts", format!(";sshPublicKey: {KEY}"))]
        {
            add(&slapd, &format!("cn={tree}"), "objectClass: device");
            add(&slapd, &format!("cn=users,cn={tree}"), "objectClass: device");
            add(&slapd, &format!("uid=ivy,cn=users,cn={tree}"), &format!("{user}{more}"));
        }
        add_users(node, &["ivy@dir"]);
        node.settings("realm.dir.ssh_key_attribute = 'sshPublicKey'");
        let lock = |value| {
            slapd.apply(&format!(
                "dn: uid=ivy,cn=users,cn=accounts,dc=example,dc=com\nreplace: nsAccountLock\nnsAccountLock: {value}"
            ));
            a_minute_passes();
        };
        for base in ["dc=example,dc=com", "cn=users,cn=compat,dc=example,dc=com"] {
            realm(node, &format!("port 3890;base_dn {base}"));
            lock("FALSE");
            assert_eq!(node.pveauth(&["ssh-key", "authorized", "ivy@dir"]).ok(), KEY);
            node.login("ivy@dir").password().is_admitted();
            assert!(!sh("pveauth explain ivy@dir").stdout.contains("several entries"));
            lock("TRUE");
            key_is_denied(node, "ivy@dir", "is disabled");
            node.login("ivy@dir").password().is_denied("is disabled");
        }
    });
}

#[test]
fn groups_are_not_users() {
    on_a_node(|node| {
        // As on authentik: the bind account sees itself and groups, which have the users' attribute.
        let own_and_groups = "access to attrs=userPassword by * auth\n\
                              access to dn.base=dc=example,dc=com by * read\n\
                              access to filter=(objectClass=groupOfNames) by * read\n\
                              access to * by self read by dn.exact=cn=reader,dc=example,dc=com read by * none";
        let slapd = Slapd::start_with("127.0.0.1", "server", own_and_groups);
        for name in ["ops", "dev", "qa", "ivy"] {
            add(
                &slapd,
                &format!("cn={name}"),
                &format!("objectClass: groupOfNames;member: {LENA}"),
            );
        }
        add(&slapd, "cn=last,ou=remote,ou=people", "objectClass: person;sn: last");
        add_users(node, &["ivy@dir"]);
        let by_cn = "port 3890;base_dn dc=example,dc=com;user_attr cn";
        realm(node, &format!("{by_cn};{WITH_READER}"));
        assert!(key_passes(node, USER).contains("the search shows no users"));
        doctor_finds("cannot be searched");

        // With the right to search, a group that has outlived its user does not keep the user alive.
        realm(node, &format!("{by_cn};bind_dn cn=reader,dc=example,dc=com"));
        key_is_denied(node, "ivy@dir", "no longer exists");
    });
}

#[test]
fn a_lock_after_wrong_passwords_leaves_the_offline_hash() {
    on_a_node(|node| {
        node.settings("realm.dir.offline_days = 1");
        node.write("domains.cfg", "ad: dir\n\tdomain example.test\n\tserver1 127.0.0.3\n");
        let answer = |code| {
            Fake::start("127.0.0.3:389", move |request, client| {
                let code = if request.ends_with(b"passphrase") { code } else { 0 };
                drop(client.write_all(&result(request, 0x61, code)));
            })
        };
        let has_hash = || fs::exists(format!("{MEMORY}/{USER}.password")).unwrap();
        let server = answer(0);
        lena(node).is_admitted();
        drop(server);
        for (code, stays) in [(53, true), (19, true), (50, false)] {
            let _server = answer(code);
            lena(node).is_denied(&format!("result {code}"));
            assert_eq!(has_hash(), stays, "{code}");
        }
    });
}

#[test]
fn access_filter_holds_for_every_login_method_and_in_an_outage() {
    on_a_node(|node| {
        let slapd = Slapd::start();
        slapd.set("lena", "host", &["node(1)"]);
        slapd.set("lena", "uidNumber", &["1500"]);
        add_users(node, &["leo@dir", "outsider@dir"]);
        let set = |filter| node.pveauth(&["settings", "set", "realm.dir.access_filter", filter]);
        set("(host=a").fails_with("brackets do not pair up");
        for (filter, matches) in [
            (r"(host=node\281\29)", true),
            ("host=*", true),
            ("(&(uid=l*n*a)(!(uid=*o))(uidNumber>=1000))", true),
            ("(|(uid=leo)(uidNumber<=1000))", false),
            ("(ou:dn:=people)", true),
            ("(uid:caseExactMatch:=LENA)", false),
            ("(noSuchAttribute=1)", false),
        ] {
            set(filter).ok();
            if matches {
                key_passes(node, USER);
                lena(node).is_admitted();
            } else {
                key_is_denied(node, USER, "does not match the realm's access_filter");
                lena(node).is_denied("does not match the realm's access_filter");
                explains(USER, "directory", "failed", "access_filter");
            }
        }

        doctor_finds("shows no user who matches access_filter");
        assert!(set("(hots=*)").stderr.contains("no user of realm dir passes"));
        assert_eq!(set("(host=*)").stderr, "");
        key_passes(node, USER);
        key_is_denied(node, "leo@dir", "access_filter");
        drop(slapd);
        a_minute_passes();
        key_passes(node, USER);
        key_is_denied(node, "leo@dir", "access_filter");
        key_is_denied(node, "outsider@dir", "the account status is required");
        set("(host=other)").ok();
        key_is_denied(node, USER, "the account status is required");
    });
}

#[test]
fn a_global_catalog_shows_no_expiry_and_takes_none_back() {
    on_a_node(|node| {
        let slapd = Slapd::start();
        let settings = format!(
            "server1 127.0.0.1;port 3890;domain example.com;base_dn dc=example,dc=com;{WITH_READER}"
        );
        node.write("domains.cfg", format!("ad: dir\n\t{}\n", settings.replace(';', "\n\t")));
        slapd.set("lena", "userPrincipalName", &["lena@example.com"]);
        let shows = |flags, expiry: &[&str]| {
            slapd.set("lena", "userAccountControl", &[flags]);
            slapd.set("lena", "accountExpires", expiry);
            a_minute_passes();
        };
        shows("514", &[]);
        key_is_denied(node, USER, "is disabled");
        shows("512", &[]);
        assert!(key_passes(node, USER).contains("a global catalog lacks it"));
        explains(
            USER,
            "directory",
            "passed",
            "is not disabled, but the server shows no accountExpires",
        );
        node.settings("login.directory_check = 'required'");
        key_is_denied(node, USER, "no accountExpires");

        shows("512", &["132223104000000000"]);
        key_is_denied(node, USER, "has expired");
        shows("512", &[]);
        key_is_denied(node, USER, "has expired");
        shows("512", &["0"]);
        key_passes(node, USER);
    });
}
