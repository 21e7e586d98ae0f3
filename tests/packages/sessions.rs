//! `end_sessions`, from the confined service under a real systemd.

use std::fs;

use pveauth_tests::{Node, Terminal, sh, wait_until};

use crate::machine::{install_on_a_node, ssh_with_password};
use crate::systemd::Systemd;

on_each_debian!("crowded":
    with_logind_a_disabled_users_sessions_end_and_guests_and_services_run_on,
    without_logind_a_disabled_users_sessions_end_and_guests_and_services_run_on,
);

/// Each job is `sleep NUMBER`. Those from 2001 on must stay.
const JOBS: &str = r#"exec </dev/null >/tmp/jobs.log 2>&1
TERM=xterm tmux new -d 'sleep 1001'
nohup sleep 1002 &
sudo setsid -f sh -c "trap '' TERM HUP; sleep 1003"
# As qm starts a VM: its own child, in a scope that it asks systemd for.
sudo setsid -f systemd-run --scope --slice=qemu --unit=100 sleep 2001
# As LXC starts a container, in which a user may have the leaver's very number.
sudo setsid -f sh -c 'mkdir -p /sys/fs/cgroup/lxc/101; echo $$ >/sys/fs/cgroup/lxc/101/cgroup.procs
    exec setpriv --reuid $SUDO_UID sleep 2002'
sudo systemctl start by-root by-ada
"#;

fn runs(job: u32) -> bool {
    sh(&format!("pgrep -xf '(/usr/bin/)?sleep {job}'")).status == 0
}

fn set_up(node: &Node) -> Systemd {
    install_on_a_node();
    node.settings("[accounts]\nend_sessions = true");
    fs::write("/etc/sudoers.d/test", "%pve-admins ALL=(ALL) NOPASSWD: ALL\n").unwrap();
    for (name, lines) in [
        ("by-root", "ExecStart=/usr/bin/sleep 2003"),
        ("by-ada", "ExecStart=/usr/bin/sleep 2004\nUser=ada@pve"),
    ] {
        let unit = format!("[Service]\n{lines}\n");
        fs::write(format!("/etc/systemd/system/{name}.service"), unit).unwrap();
    }
    fs::write("/srv/jobs", JOBS).unwrap();
    let systemd = Systemd::boot();
    systemd.sh("systemctl start dbus ssh").ok();
    systemd
}

/// `group` is where the session must be found.
fn ada_leaves(node: &Node, systemd: &Systemd, mut ada: Terminal, group: &str) {
    let mut temp = ssh_with_password("temp@pve");
    // With mesg n, only the right to override a mode gets the notice through.
    ada.answers("$ ", "chmod 600 $(tty); bash /srv/jobs; grep ^0: /proc/self/cgroup").sees(group);
    let (leaving, staying) = (1001..=1003, 2001..=2004);
    wait_until("each job runs", || leaving.clone().chain(staying.clone()).all(runs));

    node.edit("user.cfg", "user:ada@pve:1:", "user:ada@pve:0:");
    ada.sees("pveauth: ending the sessions of ada@pve: the account is disabled.");
    ada.exit_code();
    wait_until("ada's jobs end", || !leaving.clone().any(runs));
    systemd.waits_until("[ $(pgrep -c -r DRSTt -U ada@pve) = 2 ]");
    assert!(staying.clone().all(runs));
    temp.answers("$ ", "echo \"<$(id -un)>\"").sees("<temp@pve>");
    systemd.sh("systemctl is-active ssh; journalctl -u pveauth-sync | grep 'sessions of ada'").ok();
}

fn with_logind_a_disabled_users_sessions_end_and_guests_and_services_run_on(node: &Node) {
    let systemd = set_up(node);
    systemd.sh("systemctl start systemd-logind; loginctl enable-linger ada@pve").ok();
    let mut ada = ssh_with_password("ada@pve");
    ada.answers("$ ", "systemd-run --user sleep 1004");
    wait_until("ada's own service runs", || runs(1004));
    ada_leaves(node, &systemd, ada, "/user.slice/user-");
    assert!(!runs(1004));
    systemd.waits_until("! loginctl list-sessions | grep ada@pve");
}

fn without_logind_a_disabled_users_sessions_end_and_guests_and_services_run_on(node: &Node) {
    sh("DEBIAN_FRONTEND=noninteractive pam-auth-update --disable systemd").ok();
    let systemd = set_up(node);
    ada_leaves(node, &systemd, ssh_with_password("ada@pve"), "/system.slice/ssh.service");
}
