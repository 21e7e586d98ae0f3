//! Logins, as the service judges them within its unit's limits.

use pveauth_tests::servers::Slapd;
use pveauth_tests::site::{JOE_KEY, password, recovery_key, totp};
use pveauth_tests::{Node, Terminal, sh};

use crate::machine::{install, install_on_a_node, ssh_with_password};
use crate::systemd::{Systemd, add_pve_cluster};

on_each_debian!("crowded":
    the_service_reaches_pmxcfs_and_a_directory_and_its_state_outlives_it,
    the_service_keeps_owner_and_mode_in_an_ordinary_directory,
    a_user_adds_a_key_through_the_service_also_after_a_restart,
);

/// With a command that the module will not start, so that only the service can admit anyone.
fn boot() -> Systemd {
    let systemd = Systemd::boot();
    systemd.waits_until("test -S /run/pveauth/login; getent passwd joe@pve");
    systemd.sh("pveauth setup ssh; systemctl start ssh; chmod o+w /usr/bin/pveauth").ok();
    systemd
}

#[track_caller]
fn has_a_shell(terminal: &mut Terminal, user: &str) {
    terminal.answers("$ ", "echo \"<$(id -un)>\"").sees(&format!("<{user}>"));
}

#[track_caller]
fn joe_gets_in_with(answer: &str) {
    has_a_shell(ssh_with_password("joe@pve").answers("recovery key: ", answer), "joe@pve");
}

fn the_service_reaches_pmxcfs_and_a_directory_and_its_state_outlives_it(_: &Node) {
    add_pve_cluster();
    // By a name, which glibc looks up, and with an authority in root's home.
    let _slapd = Slapd::start();
    sh(r"cp /tmp/ca.pem /root; sed -i '/^ldap: dir/,/^$/ { s/127.0.0.1/localhost/; s|/etc/ssl/certs|/root/ca.pem| }' \
            /var/lib/pve-cluster/domains.cfg")
    .ok();
    install();
    let systemd = boot();
    let (code, key) = (totp(JOE_KEY), recovery_key("joe@pve", 1));
    joe_gets_in_with(&code);
    joe_gets_in_with(&key);
    has_a_shell(&mut ssh_with_password("lena@dir"), "lena@dir");
    ssh_with_password("joe@pve").answers("recovery key: ", &key).sees("assword: ");
    systemd
        .sh("grep /dev/shm/qb- /proc/$(systemctl show --value -p MainPID pveauth-sync)/maps")
        .ok();

    let state =
        || systemd.sh("find /run/pveauth /run/pve-private ! -type s -printf '%p %m\\n'").ok();
    let before = state();
    assert!(before.contains("/run/pve-private/tfa-challenges/"), "{before}");
    systemd.sh("systemctl stop pveauth-sync; chmod o-w /usr/bin/pveauth").ok();
    assert_eq!(state(), before);
    joe_gets_in_with(&recovery_key("joe@pve", 2));
}

fn the_service_keeps_owner_and_mode_in_an_ordinary_directory(node: &Node) {
    install_on_a_node();
    sh("chgrp www-data /etc/pve/priv/shadow.cfg; chmod 640 /etc/pve/priv/shadow.cfg").ok();
    let (_systemd, before) = (boot(), node.read("priv/shadow.cfg"));
    ssh_with_password("ada@pve")
        .answers("$ ", "passwd")
        .answers("Current password: ", &password("ada@pve"))
        .answers("New password: ", "Quite-an0ther-one")
        .answers("Retype new password: ", "Quite-an0ther-one")
        .sees("updated successfully");
    assert_ne!(node.read("priv/shadow.cfg"), before);
    assert_eq!(sh("stat -c '%G %a' /etc/pve/priv/shadow.cfg").ok(), "www-data 640");
}

fn a_user_adds_a_key_through_the_service_also_after_a_restart(_: &Node) {
    add_pve_cluster();
    install();
    let systemd = boot();
    systemd.sh("pveauth settings set ssh.self_service true; systemctl restart pveauth-sync").ok();
    systemd.waits_until("test -S /run/pveauth/login");
    ssh_with_password("joe@pve")
        .answers("recovery key: ", &totp(JOE_KEY))
        .answers(
            "$ ",
            "ssh-keygen -q -t ed25519 -N '' -C laptop -f key && pveauth ssh-key add key.pub",
        )
        .answers("Password: ", &password("joe@pve"))
        .answers("recovery key: ", &recovery_key("joe@pve", 1))
        .answers("$ ", "pveauth whoami | grep laptop && pveauth log --event change | tr a-z A-Z")
        .sees("SSH-KEY ADD JOE@PVE");
    let modes = systemd.sh("stat -c %a /run/pveauth /run/pve-private").ok();
    assert_eq!(modes, "711\n700");
    assert_eq!(systemd.sh("ps -o nice= -C pveauth-users").ok().trim(), "10");
}
