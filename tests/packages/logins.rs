//! Proxmox's users, through Debian's own PAM files as the packages leave them.

use pveauth_tests::site::{JOE_KEY, password, totp};
use pveauth_tests::{Node, Sshd, Terminal, sh};

use crate::machine::{install_on_a_node, logs_in_on_a_terminal, runs_passwd};

on_each_debian!("clean":
    getent_login_su_sudo_and_passwd_work,
    ssh_asks_once_for_the_password_and_the_first_login_makes_a_private_home,
    a_valid_key_does_not_admit_a_disabled_an_expired_or_a_barred_user,
    no_later_module_overturns_a_denial,
);

fn getent_login_su_sudo_and_passwd_work(node: &Node) {
    install_on_a_node();
    assert!(sh("getent passwd joe@pve").ok().ends_with(":Joe Doe:/home/joe@pve:/bin/bash"));
    assert!(sh("getent group pve-admins").ok().ends_with(":ada@pve"));
    logs_in_on_a_terminal("ada@pve", &password("ada@pve"));

    node.add_local_user("carl");
    Terminal::start("runuser -u carl -- su joe@pve -c 'echo \"<$(id -un)>\"'")
        .answers("Password: ", &password("joe@pve"))
        .answers("recovery key: ", &totp(JOE_KEY))
        .sees("<joe@pve>");

    sh("echo '%pve-admins ALL=(ALL:ALL) ALL' >/etc/sudoers.d/pve").ok();
    let sudo = |user: &str, password: &str| {
        sh(&format!("echo {password} | runuser -u {user} -- sudo -kS id -un"))
    };
    assert_eq!(sudo("ada@pve", &password("ada@pve")).ok(), "root");
    sudo("temp@pve", &password("temp@pve")).fails_with("sudoers");

    let local_passwords = sh("cat /etc/shadow").ok();
    runs_passwd("ada@pve", Some(&password("ada@pve")), "quite-another-one");
    assert_eq!(sudo("ada@pve", "quite-another-one").ok(), "root");
    sudo("ada@pve", &password("ada@pve")).fails_with("incorrect password");
    assert_eq!(sh("cat /etc/shadow").ok(), local_passwords);
}

fn ssh_asks_once_for_the_password_and_the_first_login_makes_a_private_home(node: &Node) {
    install_on_a_node();
    // With sshd's configuration untouched.
    let sshd = Sshd::start_as_configured();
    let shell = sshd.ssh("ada@pve").by("password").password().run("stat -c '%n %a %U' ~");
    assert_eq!(shell.ok(), "/home/ada@pve 700 ada@pve");
    drop(sshd);

    node.pveauth(&["setup", "ssh"]).ok();
    let sshd = Sshd::start_as_configured();
    let shell = sshd.ssh("joe@pve").password().answer(&totp(JOE_KEY)).run("id -un");
    assert_eq!(shell.ok(), "joe@pve");
    assert_eq!(sshd.prompts().len(), 2, "{:?}", sshd.prompts());
    sshd.ssh("ada@pve").answer("wrong").password().run("true").fails_with("Permission denied");
    assert_eq!(sshd.prompts().len(), 1, "{:?}", sshd.prompts());
}

fn a_valid_key_does_not_admit_a_disabled_an_expired_or_a_barred_user(node: &Node) {
    install_on_a_node();
    let sshd = Sshd::start_as_configured();
    let by_key = |user: &str| {
        sshd.authorize_key(user);
        sshd.ssh(user).by("publickey").run("id -un")
    };
    assert_eq!(by_key("sso@idp").ok(), "sso@idp");
    by_key("dis@pve").fails_with("is disabled");
    by_key("old@pve").fails_with("has expired");
    by_key("barred@pve").fails_with("Sys.Console");
    node.settings("no_such_key = 1");
    by_key("sso@idp").fails_with("accounts are unavailable");
}

fn no_later_module_overturns_a_denial(node: &Node) {
    sh(r"printf 'Name: Anyone\nDefault: yes\nPriority: 704\nAuth-Type: Primary
Auth:\n\t[success=end default=ignore] pam_permit.so\nAccount-Type: Additional
Account:\n\tsufficient pam_permit.so\n' >/usr/share/pam-configs/anyone")
    .ok();
    install_on_a_node();
    assert!(node.login("bob@example.com").service("other").attempt().passed_auth);
    node.login("ada@pve").service("other").answer("wrong").is_denied("wrong password");
    node.login("barred@pve").service("other").password().is_denied("Sys.Console");
}
