//! Sign-ins at the real provider through sshd, login, su and sudo.

use pveauth_tests::{Sshd, Terminal, on_a_node, sh};

use super::SSO;
use super::browser::approve;
use super::provider::Provider;

const WHO: &str = "'echo \"<$(id -un)>\"'";

/// Returns what the prompt showed.
fn approve_at(terminal: &mut Terminal) -> String {
    let prompt = terminal.sees("Press Enter");
    assert!(
        prompt.contains("sso@idp on node1, open\r\n  https://localhost/device\r\n"),
        "{prompt}"
    );
    approve(&prompt, "sso");
    terminal.answers("approved: ", "");
    prompt
}

#[test]
fn sshd_shows_the_code_and_its_password_method_is_refused() {
    on_a_node(|node| {
        let (_provider, sshd) = (Provider::start(node), Sshd::start());
        let _service = node.serve();
        let options =
            "-o StrictHostKeyChecking=no -o PreferredAuthentications=keyboard-interactive";
        let mut terminal = Terminal::start(&format!("ssh {options} {SSO}@127.0.0.1 {WHO}"));
        assert!(!approve_at(&mut terminal).contains('█'));
        terminal.sees("<sso@idp>");
        assert!(node.log.text().contains("accepted sso@idp from 127.0.0.1: OpenID"));

        sshd.ssh(SSO).by("password").password().run("true").fails_with("Permission denied");
        assert!(node.log.text().contains("use keyboard-interactive"), "{}", node.log.text());
    });
}

#[test]
fn an_approval_counts_as_the_password_in_ssh_methods() {
    on_a_node(|node| {
        let _provider = Provider::start(node);
        sh("pveauth settings set ssh.methods key+password").ok();
        let sshd = Sshd::start();
        sshd.ssh(SSO).answer("").run("true").fails_with("a password without a key");
        assert_eq!(sshd.prompts(), [""; 0]);

        let (sshd, _) = sshd.set_up_again();
        sshd.add_cluster_key(&[SSO]);
        let mut terminal = Terminal::start(&format!("ssh -i {} {SSO}@127.0.0.1 {WHO}", Sshd::KEY));
        approve_at(&mut terminal);
        terminal.sees("<sso@idp>");
        assert!(node.log.text().contains("accepted sso@idp from 127.0.0.1: key and OpenID"));
    });
}

#[test]
fn login_su_and_sudo_show_a_qr_code_too() {
    on_a_node(|node| {
        let _provider = Provider::start(node);
        let mut console = Terminal::start(&format!("login {SSO}"));
        assert!(approve_at(&mut console).contains('█'));
        console.answers("$ ", "echo \"<$(id -un)>\"").sees("<sso@idp>");

        node.add_local_user("carl");
        let mut su = Terminal::start(&format!("runuser -u carl -- su {SSO} -c {WHO}"));
        assert!(approve_at(&mut su).contains('█'));
        su.sees("<sso@idp>");

        sh("echo '%pve-operators ALL=(ALL) ALL' >/etc/sudoers.d/pve").ok();
        let mut sudo = Terminal::start(&format!("runuser -u {SSO} -- sudo sh -c {WHO}"));
        assert!(approve_at(&mut sudo).contains('█'));
        sudo.sees("<root>");
    });
}

#[test]
fn a_user_adds_their_own_ssh_key_after_an_approval() {
    on_a_node(|node| {
        let (_provider, _service) = (Provider::start(node), node.serve());
        node.pveauth(&["settings", "set", "ssh.self_service", "true"]).ok();
        sh("ssh-keygen -q -t ed25519 -N '' -C laptop -f /tmp/key").ok();
        let mut terminal =
            Terminal::start(&format!("runuser -u {SSO} -- pveauth ssh-key add /tmp/key.pub"));
        approve_at(&mut terminal);
        assert_eq!(terminal.exit_code(), Some(0));
        assert!(node.pveauth(&["ssh-key", "list", SSO]).ok().contains("laptop"));
    });
}
