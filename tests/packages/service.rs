//! pveauth-sync.service and ssh.service, under a real systemd.

use pveauth_tests::{Node, sh, wait_until};

use crate::machine::{ALL, APT, DEBS, copy_site, install, newer_debs};
use crate::systemd::{Systemd, add_pve_cluster};

on_each_debian!("clean":
    the_service_follows_etc_pve_through_every_new_mount,
    the_service_starts_after_pve_cluster_and_also_while_that_is_down,
    the_service_is_confined_and_restarted_and_goes_with_its_package,
    the_service_follows_a_store_that_is_made_or_moved_after_its_start,
    sshd_runs_on_through_an_upgrade_and_forgets_the_drop_in_at_a_purge,
);

fn watcher(systemd: &Systemd) -> String {
    systemd.sh("systemctl show --value -p MainPID pveauth-sync").ok()
}

/// The watcher must read the store, and write both the ledger and the index.
#[track_caller]
fn a_new_user_appears(systemd: &Systemd, pve_dir: &str, user: &str) {
    systemd.sh(&format!("echo 'user:{user}:1:0::::::' >>{pve_dir}/user.cfg")).ok();
    systemd.waits_until(&format!("runuser -u nobody getent passwd {user}"));
    systemd.sh(&format!("grep {user} {pve_dir}/priv/pveauth/ids")).ok();
}

fn the_service_follows_etc_pve_through_every_new_mount(_: &Node) {
    add_pve_cluster();
    let systemd = Systemd::boot();
    systemd.sh(&format!("mountpoint /etc/pve; {APT} install {DEBS}")).ok();
    let first = watcher(&systemd);
    a_new_user_appears(&systemd, "/etc/pve", "first@pve");

    systemd.sh("systemctl stop pve-cluster").ok();
    systemd.waits_until("journalctl -u pveauth-sync | grep 'the last index stays'");
    assert_eq!(systemd.sh("getent passwd first@pve >/dev/null; ls -A /etc/pve").ok(), "");
    systemd.sh("systemctl start pve-cluster").ok();
    a_new_user_appears(&systemd, "/etc/pve", "second@pve");

    systemd.sh("systemctl kill --signal=KILL pve-cluster").ok();
    systemd.waits_until("systemctl is-failed pve-cluster");
    systemd.sh("systemctl start pve-cluster").ok();
    a_new_user_appears(&systemd, "/etc/pve", "third@pve");
    assert_eq!(watcher(&systemd), first);
}

fn the_service_starts_after_pve_cluster_and_also_while_that_is_down(_: &Node) {
    add_pve_cluster();
    install();
    let systemd = Systemd::boot();
    systemd.waits_until("getent passwd joe@pve");
    systemd.sh("systemctl show -p After pveauth-sync | grep -w pve-cluster.service").ok();

    for (end, user) in [("stop", "first@pve"), ("kill --signal=KILL", "second@pve")] {
        systemd.sh(&format!("systemctl {end} pve-cluster")).ok();
        systemd.waits_until("! systemctl is-active pve-cluster");
        systemd.sh("systemctl restart pveauth-sync; systemctl start pve-cluster").ok();
        a_new_user_appears(&systemd, "/etc/pve", user);
    }
}

fn the_service_is_confined_and_restarted_and_goes_with_its_package(_: &Node) {
    copy_site("/etc/pve");
    let (newer, systemd) = (newer_debs(), Systemd::boot());
    systemd.sh(&format!("{APT} install {DEBS}")).ok();
    let first = watcher(&systemd);
    let status = systemd.sh(&format!("cat /proc/{first}/status")).ok();
    // CHOWN, DAC_OVERRIDE, FOWNER, KILL, SETGID and SETUID.
    for line in ["CapEff:\t00000000000000eb", "NoNewPrivs:\t1", "Seccomp:\t2"] {
        assert!(status.contains(line), "{status}");
    }
    for closed in ["usr/bin", "var/lib", "etc/pam.d"] {
        systemd.sh(&format!("touch /proc/{first}/root/{closed}/new")).fails_with("Read-only");
    }

    systemd.sh(&format!("kill -KILL {first}")).ok();
    a_new_user_appears(&systemd, "/etc/pve", "new@pve");
    let second = watcher(&systemd);
    systemd.sh(&format!("{APT} install {newer}")).ok();
    assert_ne!(watcher(&systemd), second);
    a_new_user_appears(&systemd, "/etc/pve", "newer@pve");

    systemd.sh(&format!("{APT} purge {ALL}")).ok();
    systemd.sh("test ! -e /var/lib/pveauth; test ! -e /run/pveauth; ! pgrep pveauth").ok();
}

fn the_service_follows_a_store_that_is_made_or_moved_after_its_start(node: &Node) {
    install();
    let systemd = Systemd::boot();
    systemd.waits_until("journalctl -u pveauth-sync | grep 'the last index stays'");
    systemd.sh("pveauth init").ok();
    a_new_user_appears(&systemd, "/etc/pve", "first@pve");

    systemd.sh("mv /etc/pve /srv/users").ok();
    node.settings("pve_dir = \"/srv/users\"");
    a_new_user_appears(&systemd, "/srv/users", "second@pve");
}

fn sshd_runs_on_through_an_upgrade_and_forgets_the_drop_in_at_a_purge(_: &Node) {
    copy_site("/etc/pve");
    let (newer, systemd) = (newer_debs(), Systemd::boot());
    let sshd = || systemd.sh("systemctl show --value -p MainPID ssh").ok();
    let asks_ada_for_codes = || {
        let refusal = sh("ssh -o StrictHostKeyChecking=no -o BatchMode=yes ada@pve@127.0.0.1");
        refusal.stderr.contains("Permission denied").then(|| refusal.stderr.contains("interactive"))
    };
    // Asking often must not get the address turned away.
    systemd
        .sh("if sshd -G | grep -i ^PerSourcePenalties >/dev/null; then
                 echo 'PerSourcePenalties no' >/etc/ssh/sshd_config.d/patient.conf
             fi 2>/dev/null
             systemctl start ssh")
        .ok();
    let first = sshd();
    systemd.sh(&format!("{APT} install {DEBS}; pveauth setup ssh")).ok();
    wait_until("sshd has the drop-in", || asks_ada_for_codes() == Some(true));

    let reloads = || systemd.sh("journalctl --sync; journalctl | grep -c 'Reloading ssh'").ok();
    systemd.sh(&format!("{APT} install {newer}")).ok();
    assert_eq!((sshd(), reloads()), (first.clone(), "1".into()));

    systemd.sh(&format!("{APT} purge {ALL}")).ok();
    wait_until("sshd answers again", || asks_ada_for_codes() == Some(false));
    assert_eq!((sshd(), reloads()), (first, "2".into()));
}
