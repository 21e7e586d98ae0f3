//! Our names beside other sources' names.

use std::fs;

use pveauth_tests::{Node, Sshd, on_a_node, sh};

const DROP_IN: &str = "/etc/ssh/sshd_config.d/pveauth.conf";
const REALM: &str =
    "\nldap: example.com\n\tserver1 dc.invalid\n\tbase_dn dc=example\n\tuser_attr uid\n";

/// libnss-extrausers stands for SSSD, behind us in nsswitch.conf.
fn another_source_serves(names: &[&str]) {
    let line = |(name, id)| format!("{name}:x:{id}:{id}::/:/bin/sh\n");
    fs::write("/var/lib/extrausers/passwd", names.iter().zip(7000..).map(line).collect::<String>())
        .unwrap();
    sh("sed -i '/^passwd:/{/extrausers/!s/$/ [ UNAVAIL = continue ] extrausers/}' /etc/nsswitch.conf").ok();
}

fn add_users(node: &Node, names: &[&str]) {
    node.append(
        "user.cfg",
        &names.iter().map(|id| format!("user:{id}:1:0::::::\n")).collect::<String>(),
    );
}

fn is_ours(name: &str) -> bool {
    sh(&format!("getent -s pve passwd {name}")).status == 0
}

/// What sshd offers a client that asks.
fn methods(user: &str) -> String {
    let options = "-oStrictHostKeyChecking=no -oPreferredAuthentications=none -oKexAlgorithms=curve25519-sha256";
    let refusal = sh(&format!("ssh {options} -l {user} 127.0.0.1 true")).stderr;
    refusal.split_once("Permission denied (").unwrap().1.split(')').next().unwrap().into()
}

#[test]
fn a_realm_whose_names_another_source_serves_is_left_out_until_it_is_listed() {
    on_a_node(|node| {
        another_source_serves(&["bob@example.com"]);
        // As in Proxmox, the realm comes before its users.
        node.append("domains.cfg", REALM);
        node.sync();
        add_users(node, &["amy@example.com", "bob@example.com", "zed@example.com", "new@pve"]);
        let why = "realm example.com is not exported, because another NSS source (extrausers) serves bob@example.com";
        node.pveauth(&["doctor"]).fails_with(why);
        let warnings = node.sync();
        assert!(warnings.contains(why) && warnings.contains("accounts.realms"), "{warnings}");
        assert_eq!(sh("id -u bob@example.com").ok(), "7000");
        assert!(!is_ours("amy@example.com") && is_ours("new@pve"));
        assert!(!node.read("priv/pveauth/ids").contains("@example.com\n"));
        node.pveauth(&["explain", "amy@example.com"]).fails_with("accounts.realms");
        node.login("bob@example.com").is_passed_by();
        node.login("amy@example.com").is_passed_by();

        // A source that is down has no users.
        another_source_serves(&[]);
        node.login("bob@example.com").is_passed_by();
        assert!(node.sync().contains(why) && !is_ours("bob@example.com"));

        another_source_serves(&["bob@example.com"]);
        node.settings("[accounts]\nrealms = [\"pve\", \"example.com\"]");
        assert!(!node.sync().contains("NSS") && is_ours("bob@example.com"));
        node.settings("");
        assert!(!node.sync().contains("NSS") && is_ours("bob@example.com"));
        assert!(node.pveauth(&["doctor"]).text().contains("serves bob@example.com too"));
    });
}

#[test]
fn an_exported_realm_stays_and_takes_no_new_name_from_another_source() {
    on_a_node(|node| {
        another_source_serves(&["joe@pve", "bob@pve", "dan@pve", "eve@corp"]);
        add_users(node, &["amy@pve", "bob@pve", "cat@pve", "dan@pve", "Eve@corp"]);
        let warnings = node.sync();
        for taken in ["bob@pve", "dan@pve", "Eve@corp"] {
            assert!(warnings.contains(&format!("{taken} is not exported, because")), "{warnings}");
            assert!(!is_ours(taken), "{taken}");
        }
        assert_eq!(["joe@pve", "amy@pve", "cat@pve", "Pat.Lee@corp"].map(is_ours), [true; 4]);

        sh("sed -i '/^passwd:/s/extrausers//' /etc/nsswitch.conf").ok();
        assert!(!node.sync().contains("NSS") && is_ours("bob@pve"));
    });
}

#[test]
fn a_name_that_another_source_serves_gets_neither_our_verdict_nor_our_keys() {
    on_a_node(|node| {
        another_source_serves(&["ada@pve", "bob@pve", "only@pve"]);
        add_users(node, &["bob@pve"]);
        node.append("user.cfg", "acl:1:/:bob@pve:Administrator:\n");
        sh("cd /root; ssh-keygen -q -t ed25519 -N '' -f key; pveauth ssh-key add bob@pve key.pub")
            .ok();
        let keys = || node.pveauth(&["ssh-key", "authorized", "bob@pve"]).ok();
        node.login("only@pve").is_passed_by();
        node.login("bob@pve").is_passed_by();
        node.login("ada@pve").password().is_admitted();
        assert_eq!(keys(), "");

        another_source_serves(&[]);
        node.sync();
        node.login("bob@pve").is_passed_by();
        assert_eq!(keys(), "");

        // The cure that sync names.
        fs::remove_file("/var/lib/pveauth/clashes").unwrap();
        node.sync();
        assert!(is_ours("bob@pve") && keys().starts_with("ssh-ed25519 "));
    });
}

#[test]
fn a_source_that_hangs_holds_up_new_names_and_nothing_else() {
    on_a_node(|node| {
        another_source_serves(&[]);
        sh("rm /var/lib/extrausers/passwd; mkfifo /var/lib/extrausers/passwd").ok();
        node.settings("[login]\ntimeout = 3");
        add_users(node, &["new@pve"]);
        node.edit("user.cfg", "user:joe@pve:1", "user:joe@pve:0");
        node.pveauth(&["sync"])
            .fails_with("(extrausers) do not say which names they have: timed out");
        assert!(!is_ours("new@pve") && sh("getent passwd joe@pve").ok().ends_with("nologin"));
        sh("rm /var/lib/extrausers/passwd").ok();
        node.sync();
        assert!(is_ours("new@pve"));
    });
}

#[test]
fn sshd_offers_the_same_methods_to_every_name_of_an_exported_realm() {
    on_a_node(|node| {
        node.add_local_user("local@pve");
        another_source_serves(&["other@corp", "bob@example.com"]);
        let others = [
            "root",
            "nosuch",
            "local@pve",
            "other@corp",
            "bob@example.com",
            "nosuch@example.com",
            "Pat.Lee@CORP",
        ];
        let sshd = Sshd::start_as_configured();
        let before = others.map(methods);
        drop(sshd);
        node.pveauth(&["setup", "ssh"]).ok();
        let _sshd = Sshd::start_as_configured();
        assert_eq!(others.map(methods), before);
        node.add_local_user("later@pve");
        assert_eq!(methods("later@pve"), methods("root"));
        for name in
            ["joe@pve", "dis@pve", "nosuch@pve", "pat.lee@corp", "no@such@corp", "nosuch@idp"]
        {
            assert_eq!(methods(name), "publickey,password,keyboard-interactive", "{name}");
        }
        assert!(!node.pveauth(&["doctor"]).text().contains("stranger"));
    });
}

#[test]
fn setup_leaves_another_modules_prompts_on() {
    on_a_node(|node| {
        another_source_serves(&["other@corp", "other@dir"]);
        let block = "Match User *@corp,other@dir\n    KbdInteractiveAuthentication yes\n";
        fs::write("/etc/ssh/sshd_config.d/zz.conf", block).unwrap();
        node.pveauth(&["setup", "ssh"]).ok();
        assert!(node.pveauth(&["setup", "ssh"]).ok().contains("is up to date"));
        let _sshd = Sshd::start_as_configured();
        for name in ["other@corp", "other@dir", "Pat.Lee@corp", "nosuch@corp", "nosuch@pve"] {
            assert!(methods(name).contains("keyboard-interactive"), "{name}");
        }
    });
}

#[test]
fn a_drop_in_from_before_a_realm_or_from_the_first_release_is_reported_and_replaced() {
    on_a_node(|node| {
        let first_release = "Match Group pveusers\n    KbdInteractiveAuthentication yes\n    \
             AuthorizedKeysCommand /usr/bin/pveauth ssh-key authorized -- %u\n    \
             AuthorizedKeysCommandUser root\nMatch all\n";
        fs::write(DROP_IN, first_release).unwrap();
        assert!(node.pveauth(&["doctor"]).text().contains("it lacks realm corp"));
        node.pveauth(&["setup", "ssh"]).ok();
        assert!(!node.sync().contains("setup ssh"));
        node.append("domains.cfg", REALM);
        assert!(node.sync().contains("it lacks realm example.com"));
        node.pveauth(&["setup", "ssh"]).ok();
        assert!(!node.sync().contains("setup ssh"));

        let by_group = "Match Group pveusers\n    PasswordAuthentication no\n";
        fs::write("/etc/ssh/sshd_config.d/zz.conf", by_group).unwrap();
        assert!(
            node.pveauth(&["doctor"])
                .text()
                .contains("PasswordAuthentication shows an unauthenticated client")
        );
    });
}
