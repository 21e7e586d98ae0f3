//! OpenID at a terminal, through each Debian's own sshd, login and sudo.

use pveauth_tests::mock_provider::{ISSUER, MockProvider, Reply, USER_CODE};
use pveauth_tests::{Node, Sshd, Terminal, sh};

use crate::machine::install_on_a_node;
use crate::systemd::Systemd;

on_each_debian!("clean":
    each_program_shows_the_code_before_it_waits_for_enter,
    the_confined_service_reaches_the_provider,
);

fn each_program_shows_the_code_before_it_waits_for_enter(node: &Node) {
    install_on_a_node();
    let mock = MockProvider::start(node);
    node.pveauth(&["setup", "ssh"]).ok();
    let sshd = Sshd::start_as_configured();
    node.add_local_user("carl");
    sh("echo '%pve-operators ALL=(ALL:ALL) ALL' >/etc/sudoers.d/pve").ok();

    let who = "'echo \"<$(id -un)>\"'";
    let programs = [
        (format!("ssh -o StrictHostKeyChecking=no sso@idp@127.0.0.1 {who}"), "<sso@idp>"),
        ("login sso@idp".into(), "$ "),
        (format!("runuser -u carl -- su sso@idp -c {who}"), "<sso@idp>"),
        (format!("runuser -u sso@idp -- sudo sh -c {who}"), "<root>"),
    ];
    let prompt = format!(
        "To sign in as sso@idp on node1, open\r\n  {ISSUER}/approve\r\nand enter the code {USER_CODE}\r\n\
         Press Enter once you have approved: "
    );
    for (command, sign_of_success) in programs {
        mock.now(|it| it.script("/token", [Reply::error(400, "authorization_pending", "")]));
        Terminal::start(&command)
            .answers(&prompt, "")
            .answers(&format!("Not approved yet. {prompt}"), "")
            .sees(sign_of_success);
    }

    mock.now(|_| {});
    sshd.ssh("sso@idp").by("password").password().run("true").fails_with("Permission denied");
    assert_eq!((mock.heard("/device").len(), mock.heard("/token").len()), (1, 0));
}

fn the_confined_service_reaches_the_provider(node: &Node) {
    install_on_a_node();
    let mock = MockProvider::start(node);
    sh("echo '%pve-operators ALL=(ALL:ALL) ALL' >/etc/sudoers.d/pve").ok();
    let systemd = Systemd::boot();
    systemd.waits_until("test -S /run/pveauth/login; getent passwd sso@idp");
    // The module starts no program that others could replace, so only the service can judge.
    systemd.sh("chmod o+w /usr/bin/pveauth").ok();
    assert_eq!(systemd.sh("echo | runuser -u sso@idp -- sudo -S id -un").ok(), "root");
    assert_eq!(mock.heard("/userinfo").len(), 1);
}
