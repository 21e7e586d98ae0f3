//! SSH keys from the directory, against OpenLDAP.

use std::fs;

use pveauth_tests::servers::Slapd;
use pveauth_tests::{Node, Sshd, on_a_node, sh};

use super::story::*;

const USER: &str = "lena@dir";
const SETTINGS: &str = "[realm.dir]\nssh_key_attribute = \"sshPublicKey\"";

fn new_key(name: &str) -> String {
    sh(&format!("ssh-keygen -q -t ed25519 -N '' -C {name} -f /tmp/{name}; cat /tmp/{name}.pub"))
        .ok()
}

fn authorized(node: &Node) -> String {
    node.pveauth(&["ssh-key", "authorized", USER]).ok()
}

#[test]
fn a_key_in_the_directory_admits_its_user_while_the_account_does() {
    on_a_node(|node| {
        node.pveauth(&["setup", "ssh"]).ok();
        let (slapd, sshd) = (Slapd::start(), Sshd::start_as_configured());
        let by_key = || sshd.ssh(USER).by("publickey").run("id -un");
        let key = fs::read_to_string(format!("{}.pub", Sshd::KEY)).unwrap();
        slapd.set("lena", "sshPublicKey", &[&key]);
        by_key().fails_with("Permission denied");
        node.settings(SETTINGS);
        assert_eq!(by_key().ok(), USER);
        assert_eq!(
            explains(USER, "directory-key", "passed", "1 usable key"),
            ["password", "directory-key"]
        );

        sh(&format!(
            "sed 's/^/from=\"192.0.2.1\" /' {}.pub | pveauth ssh-key add {USER} -",
            Sshd::KEY
        ))
        .ok();
        by_key().fails_with("Permission denied");
        node.pveauth(&["ssh-key", "remove", USER, "--all"]).ok();

        node.edit("user.cfg", "user:lena@dir:1", "user:lena@dir:0");
        assert_eq!(authorized(node), "");
        node.edit("user.cfg", "user:lena@dir:0", "user:lena@dir:1");
        assert_eq!(authorized(node), key.trim());
        node.settings(&format!("{SETTINGS}\n[login]\ndirectory_check = \"never\""));
        slapd.set("lena", "nsAccountLock", &["true"]);
        a_minute_passes();
        by_key().fails_with("Permission denied");
    });
}

#[test]
fn each_key_in_a_value_counts_unless_it_has_options() {
    on_a_node(|node| {
        let slapd = Slapd::start();
        node.settings(SETTINGS);
        let (good, marked, bad) = (new_key("good"), new_key("marked"), new_key("bad"));
        let [first, second, third] = ["first", "second", "third"].map(new_key);
        let values = [
            format!(" {good}\r\n"),
            format!("SSHKey: {marked}"),
            format!("{first}\n{second} {third}\rcert-authority {bad}"),
            format!("{bad}\0"),
            format!("cert-authority {bad}"),
            format!("command=\"id\" {bad}"),
            format!("SSHKey:environment=\"LD_PRELOAD=/tmp/x\" {bad}"),
            format!("# {bad}"),
            format!("{bad} {}", "x".repeat(20_000)),
            "X509:<I>CN=ca<S>CN=lena".into(),
        ];
        slapd.set("lena", "sshPublicKey", &values.each_ref().map(String::as_str));
        assert_eq!(authorized(node), [good, marked, first, second, third].join("\n"));
        explains(
            USER,
            "directory-key",
            "passed",
            "5 usable keys in sshPublicKey, and 8 other values",
        );
    });
}

#[test]
fn a_users_list_says_which_keys_are_the_directorys() {
    on_a_node(|node| {
        let slapd = Slapd::start();
        node.settings(SETTINGS);
        slapd.set("lena", "sshPublicKey", &[&new_key("theirs")]);
        new_key("ours");
        node.pveauth(&["ssh-key", "add", USER, "/tmp/ours.pub"]).ok();
        let origins = || sh(&format!("pveauth ssh-key list {USER} | awk '{{print $5, $7}}'"));
        assert_eq!(origins().ok(), "COMMENT ORIGIN\nours cluster\ntheirs directory");
        let all = node.pveauth(&["ssh-key", "list"]);
        assert!(!all.ok().contains("theirs") && all.stderr.contains("in dir's directory"));
        node.pveauth(&["ssh-key", "remove", USER, "theirs"]).fails_with("must be removed there");
        drop(slapd);
        assert_eq!(origins().ok(), "COMMENT ORIGIN\nours cluster");
        assert!(origins().stderr.contains("those that this node last got"));
    });
}

#[test]
fn in_an_outage_its_keys_count_only_for_the_offline_days() {
    on_a_node(|node| {
        let (slapd, key) = (Slapd::start(), new_key("laptop"));
        node.settings(SETTINGS);
        slapd.set("lena", "sshPublicKey", &[&key]);
        assert_eq!(authorized(node), key);
        drop(slapd);
        a_minute_passes();
        assert_eq!(authorized(node), "");
        node.settings(&format!("{SETTINGS}\noffline_days = 1"));
        assert_eq!(authorized(node), key);
        let without_tls = Slapd::start_with("127.0.0.1", "", "");
        assert_eq!(authorized(node), "");
        drop(without_tls);
        time_passes(86_400);
        assert_eq!(authorized(node), "");
    });
}

#[test]
fn doctor_finds_keys_that_nobody_has_or_that_anybody_could_forge() {
    on_a_node(|node| {
        let slapd = Slapd::start();
        node.settings(SETTINGS);
        realm(node, "port 6360;mode ldaps");
        doctor_finds(
            "problem: realm dir does not check its servers' certificates, so anyone on the network path",
        );
        doctor_finds("shows no user who has sshPublicKey; check the spelling");
        slapd.set("lena", "sshPublicKey", &[&new_key("laptop")]);
        realm(node, "port 6360;mode ldaps;verify 1");
        assert!(findings().starts_with("ok: ") && !findings().contains("sshPublicKey"));
    });
}
