//! Root from permissions, with each Debian's own sudo.

use pveauth_tests::site::password;
use pveauth_tests::{Node, Ran, Terminal, sh};

use crate::machine::{ALL, apt, install_on_a_node};

on_each_debian!("clean":
    root_follows_the_permission_in_an_open_session_with_the_service_and_without,
    an_administrators_own_rules_work_as_before_and_no_group_passes_for_ours,
    undo_and_purge_leave_sudo_as_it_was,
);

const ADA: &str = "ada@pve";
const REFUSAL: &str = "not in the sudoers file";

fn set_up(node: &Node) {
    install_on_a_node();
    node.pveauth(&["setup", "sudo"]).ok();
    sh("visudo -c").ok();
}

/// With the right password, and no earlier one remembered.
fn sudo(user: &str, arguments: &str) -> Ran {
    sh(&format!("cd /; echo {} | runuser -u {user} -- sudo -kS {arguments}", password(user)))
}

fn add_rules(file: &str, rules: &str) {
    sh(&format!("echo '{rules}' >>{file}; chmod 440 {file}; visudo -c")).ok();
}

fn root_follows_the_permission_in_an_open_session_with_the_service_and_without(node: &Node) {
    set_up(node);
    let mut session = Terminal::start(&format!("runuser -u {ADA} -- env PS1='> ' sh"));
    session.answers("> ", "sudo -n true; sudo -p 'word? ' true; echo \"<$?>\"");
    session.sees("a password is required");
    session.answers("word? ", &password(ADA)).sees("<0>");
    // From here on, sudo remembers the password.
    let mut is_root = |options: &str| {
        session.answers("> ", &format!("echo \"<$(sudo -n {options} id -un)>\"END''ED"));
        session.sees("ENDED").contains("<root>")
    };
    let original = node.read("user.cfg");
    for has_service in [false, true] {
        let _service = has_service.then(|| node.serve());
        for (old, new) in [
            ("group:admins:ada@pve:", "group:admins::"),
            ("@admins:Administrator", "@admins:PVEAdmin"),
            ("user:ada@pve:1:", "user:ada@pve:0:"),
        ] {
            assert!(is_root("") && is_root("-i"), "before {new}");
            // As the web interface does it: no command of ours runs.
            node.edit("user.cfg", old, new);
            assert!(!is_root("") && !is_root("-i"), "after {new}");
            node.write("user.cfg", &original);
        }
    }
}

fn an_administrators_own_rules_work_as_before_and_no_group_passes_for_ours(node: &Node) {
    install_on_a_node();
    node.add_local_user("carl");
    sh("usermod -aG sudo carl").ok();
    add_rules("/etc/sudoers.d/00-local", "ada@pve ALL=NOPASSWD: /usr/bin/id, !/usr/bin/whoami");
    add_rules("/etc/sudoers", "%pve-operators ALL=(ALL) /usr/bin/id");
    node.pveauth(&["setup", "sudo"]).ok();

    assert_eq!(sudo("carl", "whoami").ok(), "root");
    assert_eq!(sh("runuser -u ada@pve -- sudo -n id -un").ok(), "root");
    sudo(ADA, "whoami").fails_with("not allowed");
    sudo(ADA, "true").ok();
    assert_eq!(sudo("temp@pve", "id -un").ok(), "root");
    sudo("temp@pve", "true").fails_with("not allowed");

    // With this, sudo asks our plugin about `%sudo` too.
    add_rules("/etc/sudoers.d/query", "Defaults always_query_group_plugin");
    sudo(ADA, "whoami").fails_with("not allowed");
    for (prefix, group) in [("", "pveauth-sudo"), ("pveauth-", "sudo"), ("", "PVEAUTH-SUDO")] {
        node.settings(&format!("accounts.group_prefix = '{prefix}'"));
        sh(&format!("pveauth group add {group} || true")).ok();
        node.pveauth(&["user", "modify", "temp@pve", "--groups", &format!("operators,{group}")])
            .ok();
        assert!(sh("id -Gn temp@pve").ok().to_lowercase().contains("pveauth-sudo"));
        sudo("temp@pve", "true").fails_with(REFUSAL);
    }
}

fn undo_and_purge_leave_sudo_as_it_was(node: &Node) {
    let rules = || sh("find /etc/sudoers* -type f -exec sha256sum {} + | sort").ok();
    node.add_local_user("carl");
    sh("usermod -aG sudo carl").ok();
    let before = rules();
    install_on_a_node();
    sudo(ADA, "true").fails_with(REFUSAL);

    node.pveauth(&["setup", "sudo"]).ok();
    sudo(ADA, "true").ok();
    node.pveauth(&["setup", "sudo", "--undo"]).ok();
    assert_eq!(rules(), before);
    sudo(ADA, "true").fails_with(REFUSAL);

    node.pveauth(&["setup", "sudo"]).ok();
    apt(&format!("purge {ALL}")).ok();
    assert_eq!(rules(), before);
    assert_eq!(sudo("carl", "-p '' id -un").text(), "root\n");
}
