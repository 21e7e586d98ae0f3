//! `pveauth setup sudo`: what it refuses, and sudo while things fail. The package tests have the
//! everyday cases, on each Debian.

use pveauth_tests::servers::Slapd;
use pveauth_tests::{
    Node, Pmxcfs, on_a_node, on_a_plain_node, sh, wait_until, with_and_without_the_service,
};

use crate::doctor::{finds, make_well};

const DROP_IN: &str = "/etc/sudoers.d/0-pveauth";
const MODULE: &str = "/usr/lib/*/security/pam_pve.so";

/// No password is asked, so that the rules alone decide.
fn set_up(node: &Node) {
    node.add_local_user("carl");
    sh("usermod -aG sudo carl; echo 'Defaults !authenticate' >/etc/sudoers.d/local").ok();
    node.pveauth(&["setup", "sudo"]).ok();
}

fn gets_root(user: &str) -> bool {
    sh(&format!("runuser -u {user} -- sudo -n id -un")).stdout == "root\n"
}

fn rules() -> String {
    sh("find /etc/sudoers* -type f -exec sha256sum {} + | sort").ok()
}

#[test]
fn a_set_up_that_would_not_work_or_would_change_another_rule_is_refused() {
    on_a_node(|node| {
        sh(&format!("cd /; tar cf /tmp/well etc/sudoers* etc/nsswitch.conf .{MODULE}")).ok();
        let before_ours = |rule: &str| format!("sed -i '/^@includedir/i {rule}' sudoers");
        let uid = sh("id -u ada@pve").ok();
        for (spoil, words) in [
            ("echo 'no rule' >sudoers.d/local".to_owned(), "sudoers.d/local:1"),
            ("sed -i /^@includedir/d sudoers".into(), "add '@includedir /etc/sudoers.d'"),
            ("echo 'sudoers: sss' >>nsswitch.conf".into(), "sudoers line of /etc/nsswitch.conf"),
            (before_ours("Defaults group_plugin=system_group.so"), "one group plugin only"),
            (
                "echo 'Defaults:carl group_plugin=\"group_file.so /etc/g\"' >sudoers.d/z".into(),
                "one group plugin only",
            ),
            (before_ours("ada@pve ALL=NOPASSWD: /bin/id"), "comes after 'ada@pve ALL = NOPASSWD"),
            (before_ours("root, %pve-admins ALL=ALL, !/bin/su"), "overrides it"),
            (before_ours(&format!("#{uid} ALL=CWD=/ /bin/id")), "overrides it"),
            (before_ours("User_Alias A=ALL\\nA ALL=NOEXEC: /bin/less"), "overrides it"),
            (format!("echo 'carl ALL=ALL' >{DROP_IN}"), "did not write"),
            (format!("rm {MODULE}"), "pam_pve.so is not installed"),
            (format!("chmod g+w {MODULE}"), "someone other than root can write"),
            (format!("cp /usr/lib/*/security/pam_deny.so {MODULE}"), "unable to find symbol"),
        ] {
            sh(&format!("cd /etc; {spoil}")).ok();
            let before = rules();
            node.pveauth(&["setup", "sudo"]).fails_with(words);
            assert_eq!(rules(), before, "{spoil}");
            sh("rm /etc/sudoers.d/*; tar xf /tmp/well -C /").ok();
        }
        node.settings("");
        sh("pveauth setup sudo --config /etc/pveauth.toml").fails_with("leave out --config");
        sh("runuser -u ada@pve -- pveauth setup sudo").fails_with("needs root");

        // These lose nothing to our rule.
        for rule in ["%pve-admins ALL=(ALL) ALL", "www-data ALL=NOPASSWD: /bin/id"] {
            sh(&format!("cd /etc; {}", before_ours(rule))).ok();
        }
        assert!(sh("umask 0; pveauth setup sudo; visudo -c").ok().starts_with("Wrote"));
        assert!(node.pveauth(&["setup", "sudo"]).ok().contains("is up to date"));
    });
}

#[test]
fn undo_needs_nothing_else_and_keeps_an_administrators_lines() {
    on_a_plain_node(|node| {
        set_up(node);
        sh(&format!("echo '#1234 ALL=ALL' >>{DROP_IN}")).ok();
        sh("mv /etc/pve /etc/gone; mv /usr/sbin/visudo /tmp; echo x >/etc/pveauth.toml").ok();
        assert!(sh("pveauth setup sudo --undo 2>&1").ok().contains("is kept as"));
        assert!(sh("pveauth setup sudo --undo").ok().starts_with("There is no"));
        sh(&format!("grep 1234 {DROP_IN}.removed; mv /etc/gone /etc/pve; rm /etc/pveauth.toml"))
            .ok();
        assert_eq!(["ada@pve", "carl"].map(gets_root), [false, true]);
    });
}

#[test]
fn sudo_gives_root_to_exactly_those_whom_who_lists() {
    on_a_node(|node| {
        set_up(node);
        let users = ["ada@pve", "joe@pve", "other@pve", "sso@idp", "dis@pve", "root@pve", "vm@pve"];
        let agree = |expected: &[&str]| {
            let listed = sh("pveauth who --sudo --noheader | cut -d' ' -f1").ok();
            assert_eq!(listed.lines().collect::<Vec<_>>(), expected);
            for user in users {
                assert_eq!(gets_root(user), expected.contains(&user), "{user}");
            }
        };
        sh("pveauth acl modify /nodes/node2 --users other@pve --roles Administrator
            pveauth acl modify /nodes/node1 --users sso@idp,dis@pve --roles Administrator")
        .ok();
        agree(&["ada@pve", "sso@idp"]);
        sh(r#"pveauth settings set sudo.require '["perm", "/", ["Sys.Modify"]]'"#).ok();
        agree(&["ada@pve"]);

        // The rules of docs/sudo.md.
        sh("echo '%:pveauth-sudo ALL=(root) NOPASSWD: /usr/bin/id' >/etc/sudoers.d/local").ok();
        agree(&["ada@pve"]);
        sh("runuser -u ada@pve -- sudo -n true").fails_with("a password is required");
        node.pveauth(&["setup", "sudo"]).ok();
        sh("echo 'ada@pve ALL=(ALL:ALL) !ALL' >>/etc/sudoers.d/local").ok();
        assert!(!gets_root("ada@pve"));
    });
}

#[test]
fn an_outage_takes_root_from_our_users_and_from_no_local_account() {
    on_a_node(|node| {
        set_up(node);
        node.settings("login.timeout = 3");
        let mut cluster = Pmxcfs::start();
        let who_gets_root = || ["ada@pve", "carl", "root"].map(gets_root);
        cluster.set_quorum(false);
        assert_eq!(who_gets_root(), [true, true, true]);

        cluster.record_requests();
        assert!(gets_root("carl") && gets_root("root"));
        assert_eq!(cluster.requests(), [""; 0]);
        cluster.freeze();
        assert_eq!(who_gets_root(), [false, true, true]);
        cluster.thaw();
        cluster.stop();
        assert_eq!(who_gets_root(), [false, true, true]);

        cluster.restart();
        assert!(gets_root("ada@pve"));
        sh("mv /usr/bin/pveauth /tmp").ok();
        assert_eq!(who_gets_root(), [false, true, true]);
        sh(&format!(
            "mv /tmp/pveauth /usr/bin; sed -i /pam_pve/d /etc/pam.d/common-account; rm {MODULE}"
        ))
        .ok();
        assert_eq!(who_gets_root(), [false, true, true]);
    });
}

#[test]
fn doctor_and_explain_know_whether_sudo_is_set_up_and_what_spoils_it() {
    on_a_node(|node| {
        make_well(node);
        assert!(node.pveauth(&["who", "--sudo"]).stderr.contains("before 'pveauth setup sudo'"));
        assert!(
            sh("pveauth explain ada@pve --service sudo").ok().contains("run: pveauth setup sudo")
        );
        set_up(node);
        assert!(sh("pveauth explain ada@pve").ok().contains("passed  sudo "));
        assert!(sh("pveauth doctor").ok().contains("gives root to 1 user; tried for ada@pve"));

        sh("tar cf /tmp/well -C / etc/sudoers etc/sudoers.d").ok();
        for (spoil, words) in [
            ("echo 'Defaults group_plugin=system_group.so' >>sudoers", "one group plugin only"),
            ("sed -i /^@includedir/d sudoers", "does not read /etc/sudoers.d/0-pveauth"),
            ("sed -i '1i ada@pve ALL=NOPASSWD: ALL' sudoers", "overrides it"),
            ("sed -i s,/usr/lib,/opt, sudoers.d/0-pveauth", "is out of date"),
            ("echo 'no rule' >>sudoers", "visudo refuses"),
            ("pveauth group add Admins", "a rule for the group Admins is one for admins too"),
            ("echo 'ada@pve ALL=!ALL' >>sudoers", "sudo refuses that user"),
        ] {
            sh(&format!("cd /etc; {spoil}")).ok();
            finds("problem", words);
            sh("tar xf /tmp/well -C /").ok();
        }
    });
}

#[test]
fn every_way_to_name_the_target_works_for_an_administrator_and_for_nobody_else() {
    with_and_without_the_service(|node| {
        set_up(node);
        sh("install -m 600 -o www-data /dev/null /srv/page").ok();
        for (defaults, command, output) in [
            ("", "sudo -n -u www-data id -un", "www-data"),
            ("", "sudo -n -u '#65534' id -un", "nobody"),
            ("", "sudo -n -g adm id -gn", "adm"),
            ("", "sudo -n -u www-data -g adm id -gn", "adm"),
            ("", "sudo -n -i -u carl id -un", "carl"),
            ("", "sudo -n -s -u temp@pve id -un", "temp@pve"),
            ("", "sudo -n -l -u www-data /usr/bin/id", "/usr/bin/id"),
            (
                "",
                "SUDO_EDITOR='sed -n 1q' sudoedit -n -u www-data /srv/page; echo edited",
                "edited",
            ),
            (", runas_default=www-data", "sudo -n id -un", "www-data"),
            (", stay_setuid, !use_pty", "sudo -n -u www-data id -un", "www-data"),
            (", always_query_group_plugin, preserve_groups", "sudo -n -u nobody id -un", "nobody"),
            (", targetpw", "sudo -n -u www-data id -un", "www-data"),
        ] {
            sh(&format!("echo 'Defaults !authenticate{defaults}' >/etc/sudoers.d/local")).ok();
            let by = |user| sh(&format!("cd /; runuser -u {user} -- bash -ec \"{command}\""));
            assert_eq!(by("ada@pve").ok(), output, "{command}");
            assert_ne!(by("joe@pve").status, 0, "{command}");
        }
    });
}

#[test]
fn the_callers_account_counts_whoever_sudo_asks_pam_about() {
    on_a_node(|node| {
        set_up(node);
        let slapd = Slapd::start();
        sh("pveauth acl modify / --users lena@dir --roles Administrator
            pveauth acl modify /nodes --users lena@dir --roles Administrator")
        .ok();
        for (expiry, passes) in [("-1", true), ("1", false)] {
            slapd.set("lena", "shadowExpire", &[expiry]);
            crate::directory::story::a_minute_passes();
            for option in ["targetpw", "rootpw", "runaspw", "!pam_acct_mgmt"] {
                sh(&format!("echo 'Defaults !authenticate, {option}' >/etc/sudoers.d/local")).ok();
                assert_eq!(gets_root("lena@dir"), passes, "{option}");
            }
            // A rule of the administrator's own does not ask the plugin.
            sh("printf 'Defaults targetpw\\nlena@dir ALL=NOPASSWD: ALL\\n' >/etc/sudoers.d/local")
                .ok();
            assert_eq!([gets_root("lena@dir"), gets_root("root")], [passes, true]);
            sh("echo 'Defaults pam_service=other' >>/etc/sudoers.d/local").ok();
            assert_eq!(gets_root("lena@dir"), passes);
        }
    });
}

#[test]
fn the_cluster_log_has_only_a_command_that_sudo_runs() {
    on_a_node(|node| {
        set_up(node);
        let cluster = Pmxcfs::real_or_imitation();
        sh("runuser -u joe@pve -- sudo -n true").fails_with("sudoers");
        sh("runuser -u joe@pve -- sudo -n -l || true; sudo -u temp@pve true").ok();
        assert!(gets_root("ada@pve"));
        wait_until("the line is there", || !cluster.cluster_log().is_empty());
        assert_eq!(cluster.cluster_log(), ["<6> ada@pve pveauth: admitted at sudo"]);
    });
}

#[test]
fn who_and_explain_are_right_about_automation_that_has_only_a_key() {
    on_a_node(|node| {
        sh("pveauth setup sudo; pveauth user add ansible@pve; ssh-keygen -q -t ed25519 -N '' -f /tmp/key
            pveauth acl modify /nodes --users ansible@pve --roles Administrator
            pveauth ssh-key add ansible@pve /tmp/key.pub")
        .ok();
        let listed = sh("pveauth who --sudo --noheader | grep ansible | xargs").ok();
        assert!(listed.starts_with("ansible@pve pve cluster-key - 0 1 "), "{listed}");
        for (rule, passes) in [
            ("", false),
            ("Defaults:ansible@pve !authenticate", true),
            ("Defaults !authenticate\\nDefaults:ansible@pve authenticate", false),
            ("Defaults>root !authenticate", true),
            ("Defaults exempt_group=pveusers", true),
            ("ansible@pve ALL=(ALL) NOPASSWD: ALL", true),
            ("ansible@pve ALL=(ALL) NOPASSWD: /bin/true", false),
        ] {
            sh(&format!("printf '{rule}\\n' >/etc/sudoers.d/local")).ok();
            let explained = node.pveauth(&["explain", "ansible@pve", "--service", "sudo"]);
            assert_eq!(
                [gets_root("ansible@pve"), explained.status == 0],
                [passes; 2],
                "{rule}: {explained:?}"
            );
        }
    });
}
