//! The audit log as the packages set it up: its directory, the unit's sandbox and logrotate.

use pveauth_tests::{Node, sh};

use crate::machine::{ALL, apt, install, install_on_a_node, ssh_with_password};
use crate::systemd::{Systemd, add_pve_cluster};

on_each_debian!("crowded":
    the_service_records_a_login_from_within_its_sandbox,
    logrotate_keeps_400_days_that_can_be_read_and_a_purge_removes_them,
);

const MODES: &str = "stat -c '%U %G %a' /var/log/pveauth /var/log/pveauth/audit* | uniq";

fn the_service_records_a_login_from_within_its_sandbox(_: &Node) {
    add_pve_cluster();
    install();
    // As where /var/log is in memory.
    sh("rm -r /var/log/pveauth").ok();
    let systemd = Systemd::boot();
    systemd.waits_until("test -S /run/pveauth/login; getent passwd ada@pve");
    // The module does not start such a command, so only the service can write the record.
    systemd.sh("systemctl start ssh; chmod o+w /usr/bin/pveauth").ok();
    ssh_with_password("ada@pve").sees("$ ");
    systemd.waits_until("pveauth log --user ada@pve | grep 'sshd from 127.0.0.1: password'");
    systemd.waits_until("pveauth who --sudo --at now 2>&1 | xargs | grep -v recording | grep ada");
    assert_eq!(systemd.sh(MODES).ok(), "root adm 750\nroot adm 640");
}

fn logrotate_keeps_400_days_that_can_be_read_and_a_purge_removes_them(_: &Node) {
    install_on_a_node();
    // These settings for all logs must not make ours unreadable.
    sh("sed -i '1i compresscmd /usr/bin/xz\\ncompressext .xz' /etc/logrotate.conf
        cd /var/log/pveauth; gzip </dev/null | tee audit.jsonl.396.gz >audit.jsonl.397.gz
        for group in a b c d; do pveauth group add $group; logrotate --force /etc/logrotate.conf; done
        pveauth group add e")
    .ok();
    let files = sh("cd /var/log/pveauth; ls -v audit* | sed s/audit.jsonl/-/ | xargs").ok();
    assert_eq!(files, "- -.1 -.2.gz -.3.gz -.4.gz -.400.gz");
    let changes = sh("rm /var/log/pveauth/*.400.gz; pveauth log --event change --noheader");
    let groups: String = changes.ok().lines().filter_map(|line| line.chars().last()).collect();
    assert_eq!((&*groups, &*changes.stderr), ("abcde", ""));
    assert_eq!(sh(MODES).ok(), "root adm 750\nroot adm 640");

    apt(&format!("remove {ALL}")).ok();
    sh("test -s /var/log/pveauth/audit.jsonl").ok();
    apt(&format!("purge {ALL}")).ok();
    sh("test ! -e /var/log/pveauth; test ! -e /etc/logrotate.d/pveauth").ok();
}
