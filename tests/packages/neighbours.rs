//! Beside pam_pwquality, SSSD, nscd and pct.

use std::fs;

use pveauth_tests::site::password;
use pveauth_tests::{Node, Server, Sshd, Terminal, sh, wait_until};

use crate::machine::{ALL, apt, install_on_a_node, login_path, logs_in_on_a_terminal, runs_passwd};
use crate::systemd::Systemd;

on_each_debian!("crowded":
    sssds_users_pass_us_by_and_ours_pass_sssd,
    pwquality_checks_the_new_passwords_of_our_users_and_of_local_ones,
    a_running_nscd_follows_the_install_and_the_purge,
    the_confined_service_can_flush_nscd,
    a_program_like_pct_never_loads_the_module_from_a_container,
);

/// Its domain example.com has the local accounts, under names such as carl@example.com.
fn start_sssd() -> Server {
    let configuration = "[sssd]\nservices = nss, pam\ndomains = example.com\n\
        [domain/example.com]\nid_provider = proxy\nproxy_lib_name = files\n\
        proxy_pam_target = sssd-proxy\nuse_fully_qualified_names = true\n";
    fs::write("/etc/sssd/sssd.conf", configuration).unwrap();
    fs::write("/etc/pam.d/sssd-proxy", "auth required pam_unix.so\naccount required pam_unix.so\n")
        .unwrap();
    sh("chmod 600 /etc/sssd/sssd.conf").ok();
    let sssd = Server::start("sssd --interactive --logger=files");
    wait_until("SSSD answers", || {
        sh("getent passwd carl@example.com; test -S /var/lib/sss/pipes/pam").status == 0
    });
    sssd
}

fn sssds_users_pass_us_by_and_ours_pass_sssd(node: &Node) {
    node.add_local_user("carl");
    let before = login_path();
    install_on_a_node();
    let (_sssd, sshd) = (start_sssd(), Sshd::start_as_configured());
    let ssh = |user: &str| sshd.ssh(user).by("password");
    assert_eq!(ssh("carl@example.com").password().run("id -un").ok(), "carl");
    let log = node.log.text();
    assert!(log.contains("pam_sss(sshd:auth): authentication success"), "{log}");
    ssh("carl@example.com").answer("wrong").run("true").fails_with("Permission denied");
    assert!(!node.log.text().contains("pam_pve"), "{}", node.log.text());

    assert_eq!(ssh("ada@pve").password().run("id -un").ok(), "ada@pve");
    ssh("barred@pve").password().run("true").fails_with("Sys.Console");
    apt(&format!("purge {ALL}")).ok();
    fs::remove_file("/etc/pam.d/sssd-proxy").unwrap();
    assert_eq!(login_path(), before);
}

fn pwquality_checks_the_new_passwords_of_our_users_and_of_local_ones(node: &Node) {
    node.add_local_user("carl");
    install_on_a_node();
    let _sssd = start_sssd();
    for user in ["ada@pve", "carl"] {
        Terminal::start(&format!("runuser -u {user} -- passwd"))
            .answers("Current password: ", &password(user))
            .answers("New password: ", "password")
            .sees("BAD PASSWORD");
        runs_passwd(user, Some(&password(user)), "Quite-an0ther-one");
        logs_in_on_a_terminal(user, "Quite-an0ther-one");
    }
}

fn a_running_nscd_follows_the_install_and_the_purge(_: &Node) {
    fs::create_dir("/run/nscd").unwrap();
    let _nscd = Server::start("nscd --foreground");
    wait_until("nscd answers", || sh("nscd --statistics").status == 0);
    let knows_joe = || sh("getent passwd joe@pve").status == 0;
    assert!(!knows_joe());
    install_on_a_node();
    assert!(knows_joe());
    apt(&format!("purge {ALL}")).ok();
    assert!(!knows_joe());
}

fn the_confined_service_can_flush_nscd(node: &Node) {
    install_on_a_node();
    let systemd = Systemd::boot();
    systemd.sh("mkdir -p /run/nscd; systemctl start nscd").ok();
    systemd.waits_until("nscd --statistics && journalctl -u pveauth-sync | grep Index");
    // nscd would keep this answer for ten minutes.
    systemd.sh("getent passwd joe@pve | grep 'Joe Doe'").ok();
    node.edit("user.cfg", ":Doe:", ":Roe:");
    systemd.waits_until("getent passwd joe@pve | grep 'Joe Roe'");
}

/// Like `pct push --user`, this Perl program loads IO::Socket::IP, changes its root and looks up a user.
fn a_program_like_pct_never_loads_the_module_from_a_container(_: &Node) {
    let protocols = sh("getent protocols; getent protocols tcp").ok();
    install_on_a_node();
    assert_eq!(sh("getent protocols; getent protocols tcp").ok(), protocols);
    sh("mkdir /srv/container; cp -a --parents /usr/lib/*/libnss_pve.so.2 /etc/{passwd,nsswitch.conf} /srv/container")
        .ok();
    let module_inode = r#"perl -MIO::Socket::IP -e 'open my $maps, "/proc/self/maps" or die;
        chroot "/srv/container" or die; getpwnam "absent"; print +(split " ", (grep /libnss_pve/, <$maps>)[0])[4]'"#;
    let containers = sh("stat -c %i /srv/container/usr/lib/*/libnss_pve.so.2").ok();
    assert_eq!(sh(module_inode).ok(), sh("stat -c %i /usr/lib/*/libnss_pve.so.2").ok());

    // With the protocols line as Debian has it, the look-up runs the container's code.
    sh("sed -i '/^protocols:/s/ pve//' /etc/nsswitch.conf").ok();
    assert_eq!(sh(module_inode).ok(), containers);
}
