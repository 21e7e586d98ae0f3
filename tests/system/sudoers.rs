//! An administrator's own sudoers: the rules that ours would override, and the `Defaults` that
//! change what sudo asks.

use std::fs;

use pveauth_tests::doctor::{findings, says};
use pveauth_tests::site::password;
use pveauth_tests::{on_a_node, sh};

use crate::doctor::make_well;

const LOCAL: &str = "/etc/sudoers.d/local";

#[test]
fn setup_overrides_no_rule_that_could_come_to_mean_one_of_our_users() {
    on_a_node(|node| {
        node.add_local_user("local@pve");
        let debians = fs::read_to_string("/etc/sudoers").unwrap();
        let set_up_after = |rule: &str| {
            sh("pveauth setup sudo --undo").ok();
            fs::write("/etc/sudoers", format!("{rule}\n{debians}")).unwrap();
            node.pveauth(&["setup", "sudo"])
        };
        let gid = sh("getent group pve-empty | cut -d: -f3").ok();
        for rule in [
            "%pve-empty ALL=(ALL:ALL) !ALL",
            "%pve-later ALL=NOPASSWD: /bin/id",
            "%PVE-Empty ALL=!/bin/su",
            "root, \"%pve-later\" ALL=(ALL, !root) ALL",
            &format!("%#{gid} ALL=!ALL"),
            "#2000200001 ALL=!ALL",
            "new@pve ALL=NOPASSWD: /bin/id",
            "%new@corp ALL=!ALL",
            "ALL, !root ALL=(!root) /bin/id",
            "User_Alias LATER = %pve-later\nCmnd_Alias SU = /bin/su\nLATER ALL=ALL, !SU",
            "%pve-empty node9=/bin/id : ALL=/bin/ls, !/bin/su",
            "%pve-empty ALL=/bin/echo \"a, !/bin/su",
            "new@later ALL=!ALL",
            "%adm ALL=LOG_OUTPUT: ALL",
            "%no\\ such ALL=(root) NOPASSWD:NOEXEC: /bin/less",
            "+contractors ALL=!ALL",
        ] {
            let setup = set_up_after(rule);
            assert!(
                setup.status == 1 && setup.stderr.contains("pveauth's rule comes after"),
                "{rule}: {setup:?}"
            );
            sh("test ! -e /etc/sudoers.d/0-pveauth").ok();
        }
        set_up_after("%pve-empty ALL=!ALL").fails_with("/etc/sudoers, line 1: ");
        for (rule, is_warned_of) in [
            ("%adm ALL=NOPASSWD: /bin/id", true),
            ("%pve-empty ALL=(ALL) /bin/env A=1, /bin/echo !", false),
            ("local@pve, www-data, #1234 ALL=!ALL", false),
            ("ALL, !%pveusers ALL=!/bin/su", false),
        ] {
            let setup = set_up_after(rule);
            assert!(
                setup.status == 0 && setup.stderr.is_empty() != is_warned_of,
                "{rule}: {setup:?}"
            );
        }

        // Where the refusal says to put it, the rule holds for whoever joins the group.
        fs::write(LOCAL, "Defaults !authenticate\n%pve-empty ALL=(ALL:ALL) !ALL\n").unwrap();
        let gets_root = || sh("runuser -u ada@pve -- sudo -n true").status == 0;
        assert!(gets_root());
        sh("pveauth user modify ada@pve --groups admins,empty").ok();
        assert!(!gets_root());

        sh("sed -i '1i %pve-later ALL=!ALL' /etc/sudoers").ok();
        says(&["problem: /etc/sudoers, line 1", "overrides it"]);
        node.settings("accounts.group_prefix = 'px_'");
        set_up_after("%px_later ALL=NOPASSWD: ALL").fails_with("overrides it");
        sh("echo 'sudoers: sss files' >>/etc/nsswitch.conf").ok();
        assert!(set_up_after("").stderr.contains("sudo reads sss before its files"));
    });
}

#[test]
fn doctor_says_whose_password_sudo_asks_for() {
    on_a_node(|node| {
        make_well(node);
        node.set_local_password("root");
        node.pveauth(&["setup", "sudo"]).ok();
        let takes_password_of = |user: &str| {
            sh(&format!("echo {} | runuser -u ada@pve -- sudo -kS true", password(user))).status
                == 0
        };
        for (defaults, asked, words) in [
            ("Defaults targetpw", "root", "problem: /etc/sudoers.d/local, line 1: with targetpw"),
            ("Defaults env_keep += \"A B\", rootpw", "root", "with rootpw"),
            ("Defaults:%pve-admins runaspw", "root", "with runaspw"),
            ("Defaults>root targetpw", "root", "with targetpw"),
            ("Defaults@node1,localhost targetpw", "root", "with targetpw"),
            ("Defaults@node2 targetpw", "ada@pve", ""),
            ("Defaults targetpw\nDefaults:%pveusers !targetpw", "ada@pve", ""),
            ("Defaults targetpw\nDefaults:%pve-admins !targetpw", "ada@pve", ""),
            ("Defaults:ada@pve !authenticate", "nobody", ""),
            (
                "Defaults !authenticate",
                "nobody",
                "note: /etc/sudoers.d/local, line 1: with !authenticate",
            ),
            ("Defaults:ALL !authenticate", "nobody", "line 1: with !authenticate"),
            ("Defaults:%pveusers !authenticate", "nobody", "line 1: with !authenticate"),
            ("Defaults>root !authenticate", "nobody", "line 1: with !authenticate"),
            ("Defaults!ALL !authenticate", "nobody", "line 1: with !authenticate"),
            ("Defaults:ALL,!%pveusers !authenticate", "ada@pve", ""),
            ("%pveusers ALL=(ALL:ALL) NOPASSWD: ALL", "nobody", "line 1: with NOPASSWD"),
            ("%pveusers node2=NOPASSWD: ALL : ALL=(bin) NOPASSWD: ALL", "ada@pve", ""),
            ("Defaults!ALL rootpw\nDefaults:%pveusers !rootpw", "root", "line 1: with rootpw"),
            ("Defaults!/bin/ls rootpw", "ada@pve", ""),
            ("Defaults>ALL,!root targetpw", "ada@pve", ""),
            ("Defaults:%pveusers !targetpw\nDefaults>root targetpw", "root", "line 2: with"),
            ("Defaults:bin \\\n rootpw\nDefaults:%pveusers rootpw", "root", "line 3: with"),
            ("Defaults !root_sudo", "ada@pve", ""),
            ("Defaults !root_sudo, targetpw", "root", "line 1: with targetpw"),
            ("Defaults:root requiretty\nDefaults@node2 rootpw", "ada@pve", ""),
            ("Defaults exempt_group=pve-admins", "nobody", "with exempt_group"),
            ("Defaults !pam_acct_mgmt", "ada@pve", "with !pam_acct_mgmt"),
            ("Defaults pam_service=su", "ada@pve", "[login.service.su]"),
        ] {
            fs::write(LOCAL, format!("{defaults}\n")).unwrap();
            assert!(takes_password_of(asked), "{defaults}");
            let found = findings(&["sudo"]).join("\n");
            assert!(
                found.contains(words) && found.is_empty() == words.is_empty(),
                "{defaults}: {found}"
            );
            // The fix, applied as it is printed, brings back the user's own password.
            if let Some((_, fix)) = found.split_once("; write '") {
                let (line, placement) = fix.split_once('\'').unwrap();
                let kept = if placement.starts_with(" after it") { defaults } else { "" };
                fs::write(LOCAL, format!("{kept}\n{line}\n")).unwrap();
                sh("runuser -u ada@pve -- sudo -kn true").fails_with("a password is required");
                assert!(takes_password_of("ada@pve"), "{found}");
                assert_eq!(findings(&["sudo"]), [""; 0], "{found}");
            }
        }

        // sudo does not answer root with either of these, since the tests have no terminal.
        for setting in ["!root_sudo", "requiretty"] {
            let write = |rules: &str| fs::write(LOCAL, format!("Defaults {setting}\n{rules}\n"));
            write("").unwrap();
            assert!(sh("pveauth doctor").ok().contains("gives root to 1 user; read from"));
            write("Defaults targetpw").unwrap();
            says(&["problem", "line 2: with targetpw"]);
            write("ada@pve ALL=(ALL) !ALL").unwrap();
            says(&["problem", "sudo refuses that user"]);
            let explanation = || sh("pveauth explain ada@pve --service sudo").text();
            fs::write(LOCAL, "ada@pve ALL=NOPASSWD: ALL\n").unwrap();
            let as_listed_by_sudo = explanation();
            write("ada@pve ALL=NOPASSWD: ALL").unwrap();
            assert_eq!(explanation(), as_listed_by_sudo);
            write("").unwrap();
            assert_ne!(explanation(), as_listed_by_sudo);
        }

        node.pveauth(&["setup", "sudo", "--undo"]).ok();
        fs::write(LOCAL, "Defaults targetpw\n").unwrap();
        assert_eq!(findings(&["sudo"]), [""; 0]);
        fs::write(LOCAL, "Defaults targetpw\n%pve-admins ALL=ALL\n").unwrap();
        says(&["problem", "with targetpw", "Defaults:%pveusers !targetpw"]);
    });
}
