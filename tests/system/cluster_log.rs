//! Logins in Proxmox's cluster log.

use pveauth_tests::site::password;
use pveauth_tests::{Node, Pmxcfs, Sshd, on_a_node, sh, wait_until};

/// The line that is expected last shows that no other is still on its way.
#[track_caller]
fn holds(cluster: &Pmxcfs, lines: &[&str]) {
    wait_until("the line is there", || cluster.cluster_log().len() >= lines.len());
    assert_eq!(cluster.cluster_log(), lines);
}

fn logins_and_lock_outs_are_logged(node: &Node, cluster: &Pmxcfs) {
    let sshd = Sshd::start();
    sshd.authorize_key("ada@pve");
    let by_ssh = "<6> ada@pve pveauth: admitted at sshd from 127.0.0.1";
    (0..3).for_each(|_| drop(sshd.ssh("ada@pve").by("publickey").run("true").ok()));
    holds(cluster, &[by_ssh]);

    node.pam_service("cron", "");
    node.pam_service("login", "");
    node.login("ada@pve").service("cron").password().is_admitted();
    node.login("barred@pve").service("login").password().is_denied("permission denied");
    node.settings("[login.service.login]\ncluster_log = false");
    node.login("ada@pve").service("login").password().is_admitted();
    let joe = || node.login("joe@pve").answer(password("joe@pve")).answer("000000");
    (0..8).for_each(|_| drop(joe().is_denied("wrong second factor")));
    let locked = "<4> joe@pve pveauth: TOTP locked after wrong codes at pve-only";
    holds(cluster, &[by_ssh, locked]);

    sh("touch -d '61 seconds ago' /run/pveauth/logged/*").ok();
    sshd.ssh("ada@pve").by("publickey").run("true").ok();
    holds(cluster, &[by_ssh, locked, by_ssh]);
    assert_eq!(sh("ls /run/pveauth/logged | wc -l").ok(), "2");
}

#[test]
fn the_service_logs_each_line_once_a_minute() {
    on_a_node(|node| {
        let cluster = Pmxcfs::real_or_imitation();
        let _service = node.serve();
        logins_and_lock_outs_are_logged(node, &cluster);
    });
}

#[test]
fn a_login_without_the_service_is_logged_alike() {
    on_a_node(|node| logins_and_lock_outs_are_logged(node, &Pmxcfs::real_or_imitation()));
}

#[test]
fn a_login_does_not_wait_for_the_log() {
    on_a_node(|node| {
        let cluster = Pmxcfs::start();
        node.settings("[login]\ntimeout = 3600");
        node.pam_service("login", "");
        cluster.hang_at("ipc 7");
        node.login("ada@pve").service("login").password().is_admitted();
        cluster.wait_until_it_hangs();
        cluster.thaw();
    });
}
