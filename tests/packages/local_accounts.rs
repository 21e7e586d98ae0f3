//! Root and other local accounts must not notice the packages, whatever is broken.

use std::path::Path;

use pveauth_tests::site::password;
use pveauth_tests::{Node, Server, Sshd, sh, wait_until};

use crate::machine::{install_on_a_node, logs_in_on_a_terminal, mount_etc_pve, runs_passwd};

on_each_debian!("clean":
    local_accounts_work_as_before,
    local_accounts_work_while_etc_pve_is_stopped_dead_or_frozen,
    a_module_that_cannot_load_shuts_out_our_users_and_not_local_ones,
    commenting_out_our_lines_shuts_out_our_users_and_not_local_ones,
    a_local_account_without_a_home_is_not_given_one,
);

fn set_up(node: &Node) -> Sshd {
    node.add_local_user("carl");
    install_on_a_node();
    sh("echo 'PermitRootLogin yes' >/etc/ssh/sshd_config.d/root.conf").ok();
    let sshd = Sshd::start_as_configured();
    for user in ["root", "carl", "ada@pve"] {
        sshd.authorize_key(user);
    }
    assert_eq!(sshd.ssh("ada@pve").by("publickey").run("id -un").ok(), "ada@pve");
    sshd
}

/// Password, key, passwd, chpasswd and cron, for root and for carl.
#[track_caller]
fn everything_local_works(sshd: &Sshd) {
    sh("rm -f /tmp/cron-* /run/crond.reboot").ok();
    for user in ["root", "carl"] {
        let old = password(user);
        sh(&format!("echo {user}:{old} | chpasswd")).ok();
        logs_in_on_a_terminal(user, &old);
        assert_eq!(sshd.ssh(user).by("publickey").run("id -un").ok(), user);
        runs_passwd(user, (user != "root").then_some(&old), "quite-another-one");
        let shell = sshd.ssh(user).by("password").answer("quite-another-one").run("id -un");
        assert_eq!(shell.ok(), user);
        sh(&format!("echo '@reboot touch /tmp/cron-{user}' | crontab -u {user} -")).ok();
    }
    let _cron = Server::start("cron -f");
    wait_until("cron has run both jobs", || {
        ["/tmp/cron-root", "/tmp/cron-carl"].iter().all(|mark| Path::new(mark).exists())
    });
}

#[track_caller]
fn our_users_are_shut_out(sshd: &Sshd) {
    sshd.ssh("ada@pve").by("publickey").run("true").fails_with("Connection closed");
}

fn local_accounts_work_as_before(node: &Node) {
    let sshd = set_up(node);
    node.pveauth(&["setup", "ssh"]).ok();
    drop(sshd);
    let sshd = Sshd::start_as_configured();
    everything_local_works(&sshd);
    sshd.ssh("root").by("password").answer("wrong").run("true").fails_with("Permission denied");
}

fn local_accounts_work_while_etc_pve_is_stopped_dead_or_frozen(node: &Node) {
    let sshd = set_up(node);
    node.settings("[login]\ntimeout = 1");
    sh("mv /etc/pve /srv/pve; mkdir /etc/pve").ok();
    everything_local_works(&sshd);
    our_users_are_shut_out(&sshd);

    let daemon = mount_etc_pve("/srv/pve");
    for signal in ["STOP", "KILL"] {
        sh(&format!("kill -{signal} {}", daemon.0.id())).ok();
        everything_local_works(&sshd);
        our_users_are_shut_out(&sshd);
    }
}

fn a_module_that_cannot_load_shuts_out_our_users_and_not_local_ones(node: &Node) {
    let sshd = set_up(node);
    sh("rm /usr/lib/*/security/pam_pve.so").ok();
    everything_local_works(&sshd);
    our_users_are_shut_out(&sshd);
}

fn commenting_out_our_lines_shuts_out_our_users_and_not_local_ones(node: &Node) {
    let sshd = set_up(node);
    sh("sed -i '/pam_pve.so/s/^/#/' /etc/pam.d/common-{auth,account}").ok();
    everything_local_works(&sshd);
    our_users_are_shut_out(&sshd);
}

fn a_local_account_without_a_home_is_not_given_one(node: &Node) {
    install_on_a_node();
    sh("useradd -M carl; su carl -c true; su ada@pve -c true").ok();
    assert_eq!(sh("ls /home").ok(), "ada@pve");
    assert!(!node.log.text().contains("pam_close_session"), "{}", node.log.text());
}
