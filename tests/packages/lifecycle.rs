//! Installing, upgrading and removing.

use std::fs;

use pveauth_tests::site::{JOE_KEY, password, totp};
use pveauth_tests::{Node, Sshd, Terminal, sh};

use crate::machine::{
    ALL, apt, copy_site, install, install_on_a_node, login_path, logs_in_on_a_terminal,
    mount_etc_pve, newer_debs,
};

on_each_debian!("clean":
    installing_says_who_can_log_in_and_what_comes_next,
    installing_succeeds_where_etc_pve_is_absent_or_down_and_writes_nothing_there,
    installing_and_purging_succeed_while_etc_pve_is_frozen_or_dead,
    reinstalling_and_upgrading_keep_every_id_and_a_running_sshd,
    a_purge_leaves_the_login_path_as_it_was_and_keeps_the_ledger,
    removing_the_service_alone_leaves_no_stale_accounts,
    the_pam_package_alone_gives_logins_and_takes_its_set_ups_along,
    the_pam_and_sudo_lines_go_before_the_module_does,
    the_pam_module_stays_while_a_line_of_the_administrators_names_it,
    hand_edited_pam_files_keep_our_users_unknown_until_they_are_repaired,
    any_nsswitch_conf_gets_pve_and_comes_back_byte_for_byte,
);

const NSSWITCH: &str = "/etc/nsswitch.conf";

fn accounts() -> String {
    sh("getent passwd; getent group").ok()
}

fn knows_joe() -> bool {
    sh("getent passwd joe@pve").status == 0
}

fn installing_says_who_can_log_in_and_what_comes_next(_: &Node) {
    let sshd_configuration = || sh("find /etc/ssh -type f -exec sha256sum {} +").ok();
    let before = sshd_configuration();
    let shown = install_on_a_node();
    let (_, admitted) = shown.split_once("can now log in").expect(&shown);
    assert!(admitted.contains("joe@pve") && admitted.contains("pveauth setup ssh"), "{shown}");
    assert!(!admitted.contains("barred@pve") && !admitted.contains("dis@pve"), "{shown}");
    assert_eq!(sshd_configuration(), before);
    assert_eq!(sh("systemctl is-enabled pveauth-sync").ok(), "enabled");
}

fn installing_succeeds_where_etc_pve_is_absent_or_down_and_writes_nothing_there(_: &Node) {
    assert!(install().contains("pveauth init"));
    sh("test ! -e /etc/pve").ok();
    apt(&format!("purge {ALL}")).ok();

    fs::create_dir("/etc/pve").unwrap();
    assert!(install().contains("No Proxmox VE user can log in yet"));
    apt(&format!("purge {ALL}")).ok();
    assert_eq!(sh("ls -A /etc/pve").ok(), "");
}

fn installing_and_purging_succeed_while_etc_pve_is_frozen_or_dead(node: &Node) {
    node.settings("[login]\ntimeout = 1");
    copy_site("/srv/pve");
    let daemon = mount_etc_pve("/srv/pve");
    for signal in ["STOP", "KILL"] {
        sh(&format!("kill -{signal} {}", daemon.0.id())).ok();
        assert!(install().contains("No Proxmox VE user can log in yet"));
        apt(&format!("purge {ALL}")).ok();
    }
}

fn reinstalling_and_upgrading_keep_every_id_and_a_running_sshd(node: &Node) {
    let mut sshd = Sshd::start_as_configured();
    install_on_a_node();
    node.pveauth(&["setup", "ssh"]).ok();
    let mut session = Terminal::start(
        "ssh -o StrictHostKeyChecking=no -o PubkeyAuthentication=no -t ada@pve@127.0.0.1",
    );
    session.answers("assword: ", &password("ada@pve"));
    let before = (accounts(), login_path(), node.read("priv/pveauth/ids"));

    install();
    assert!(apt(&format!("install {}", newer_debs())).ok().contains("3 upgraded"));
    assert_eq!((accounts(), login_path(), node.read("priv/pveauth/ids")), before);
    session.answers("$ ", "echo \"<$(id -un)>\"").sees("<ada@pve>");
    assert_eq!(sshd.ssh("ada@pve").by("password").password().run("id -un").ok(), "ada@pve");
    assert!(sshd.0.0.try_wait().unwrap().is_none());

    for verb in ["remove", "purge"] {
        apt(&format!("{verb} {ALL}")).ok();
        assert!(!knows_joe());
        install();
        assert_eq!(accounts(), before.0);
    }
}

/// Creates each path in /var/lib/pveauth that the manual lists, unless it exists.
fn create_all_node_state() {
    let paths = sh("grep -oE '/var/lib/pveauth/[a-z-]+' /src/docs/formats.md").ok();
    assert!(paths.contains("/used-codes") && paths.contains("/clashes"), "{paths}");
    for path in paths.lines() {
        if ["directory", "lock-outs", "used-codes"].iter().any(|name| path.ends_with(name)) {
            sh(&format!("mkdir -p {path}; touch {path}/entry")).ok();
        } else {
            sh(&format!("touch {path}")).ok();
        }
    }
}

fn a_purge_leaves_the_login_path_as_it_was_and_keeps_the_ledger(node: &Node) {
    node.set_local_password("root");
    let before = login_path();
    install_on_a_node();
    node.pveauth(&["setup", "ssh"]).ok();
    let cluster = || sh("find /etc/pve -type f -exec sha256sum {} + | sort").ok();
    let installed = cluster();
    create_all_node_state();

    apt(&format!("remove {ALL}")).ok();
    assert_eq!(login_path(), before);
    apt(&format!("purge {ALL}")).ok();
    assert_eq!(login_path(), before);
    assert_eq!(cluster(), installed);
    assert!(node.read("priv/pveauth/ids").contains("joe@pve"));
    assert_eq!(
        sh("find /etc /usr /var/lib -path /etc/pve -prune -o -name '*pve*' -print").ok(),
        ""
    );
    logs_in_on_a_terminal("root", &password("root"));
}

fn removing_the_service_alone_leaves_no_stale_accounts(node: &Node) {
    install_on_a_node();
    node.pveauth(&["setup", "ssh"]).ok();
    // Not even this may keep the drop-in alive.
    node.settings("no_such_key = 1");
    apt("remove pveauth").ok();
    assert!(!knows_joe());
    sh("! grep -r pveauth /etc/ssh").ok();
}

fn the_pam_package_alone_gives_logins_and_takes_its_set_ups_along(node: &Node) {
    copy_site("/etc/pve");
    let before = login_path();
    apt("install /build/debian/libpam-pve_*.deb").ok();
    assert!(!knows_joe());
    // As for a VPN server, whose users need no Linux account.
    node.pam_service(Node::SERVICE, "");
    let joe = || node.login("joe@pve").password();
    joe().answer(totp(JOE_KEY)).is_admitted();
    joe().answer("wrong").is_denied("wrong");

    sh(&format!("rm /etc/pam.d/{}; pveauth setup sudo; pveauth setup ssh", Node::SERVICE)).ok();
    node.pveauth(&["setup", "web-shell"]).ok();
    node.settings("no_such_key = 1");
    apt("purge libpam-pve").ok();
    assert_eq!(login_path(), before);
    sh("test ! -e /var/lib/pveauth; visudo --check").ok();
}

fn the_pam_and_sudo_lines_go_before_the_module_does(_: &Node) {
    install_on_a_node();
    // dpkg runs this as soon as it has deleted the package's files.
    sh(r"pveauth setup sudo; pveauth setup web-shell
        printf '#!/bin/sh\n[ $1 != remove ] || cat /etc/pam.d/* /etc/sudoers.d/* >/tmp/stacks\n' \
            >/var/lib/dpkg/info/libpam-pve.postrm")
    .ok();
    apt(&format!("purge {ALL}")).ok();
    let stacks = fs::read_to_string("/tmp/stacks").unwrap();
    assert!(stacks.contains("pam_unix.so") && !stacks.contains("pve"), "{stacks}");
}

fn the_pam_module_stays_while_a_line_of_the_administrators_names_it(node: &Node) {
    node.set_local_password("root");
    let before = login_path();
    install_on_a_node();
    sh("echo 'auth required pam_pve.so second_factor_only' >>/etc/pam.d/login").ok();
    apt(&format!("purge {ALL}")).fails_with("/etc/pam.d/login:");
    logs_in_on_a_terminal("root", &password("root"));

    sh("sed -i '$d' /etc/pam.d/login").ok();
    apt("purge libpam-pve").ok();
    assert_eq!(login_path(), before);
}

fn hand_edited_pam_files_keep_our_users_unknown_until_they_are_repaired(_: &Node) {
    fs::write("/etc/pam.d/common-account", "account required pam_unix.so\n").unwrap();
    let before = login_path();
    let shown = install_on_a_node();
    assert!(shown.contains("dpkg-reconfigure libnss-pve") && !shown.contains("can now"), "{shown}");
    assert_eq!(login_path(), before);
    assert!(!knows_joe());

    sh("export DEBIAN_FRONTEND=noninteractive; pam-auth-update --force; dpkg-reconfigure libnss-pve").ok();
    assert!(knows_joe());
}

fn any_nsswitch_conf_gets_pve_and_comes_back_byte_for_byte(_: &Node) {
    let forms = [
        (
            "passwd:\tcompat systemd # files\ngroup:files\ninitgroups: files [NOTFOUND=return] ldap",
            "passwd:\tcompat pve systemd # files\ngroup:files pve\ninitgroups: files pve [NOTFOUND=return] ldap",
        ),
        (
            "#passwd: files\n passwd: sss files # pve\ngroup: files [SUCCESS=merge] systemd \nshadow: files\n",
            "#passwd: files\n passwd: sss files pve # pve\ngroup: files [SUCCESS=merge] systemd pve \nshadow: files\n",
        ),
    ];
    copy_site("/etc/pve");
    for (before, installed) in forms {
        fs::write(NSSWITCH, before).unwrap();
        install();
        sh("dpkg-reconfigure -f noninteractive libnss-pve").ok();
        assert_eq!(fs::read_to_string(NSSWITCH).unwrap(), installed);
        assert!(sh("id ada@pve").ok().contains("pve-admins"));
        apt(&format!("purge {ALL}")).ok();
        assert_eq!(fs::read_to_string(NSSWITCH).unwrap(), before);
    }

    // An upgrade does not put back what the administrator took out.
    install();
    fs::write(NSSWITCH, forms[0].0).unwrap();
    install();
    assert_eq!(fs::read_to_string(NSSWITCH).unwrap(), forms[0].0);
}
