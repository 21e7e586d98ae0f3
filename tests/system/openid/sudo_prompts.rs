//! sudo with a prompt of its own, which it shows in place of each of ours.

use pveauth_tests::mock_provider::{MockProvider, USER_CODE};
use pveauth_tests::site::{JOE_KEY, password, totp};
use pveauth_tests::{Ran, Terminal, on_a_node, sh};

use super::SSO;

const JOE: &str = "joe@pve";
const RULE: &str = "echo '%pve-operators ALL=(ALL) ALL' >/etc/sudoers.d/pve";

/// Without a terminal. `command` is sudo with its environment and options.
fn run_with(user: &str, answers: &[&str], command: &str) -> Ran {
    let answers = answers.join("' '");
    sh(&format!("printf '%s\\n' '{answers}' | setsid runuser -u {user} -- env {command} -k id -un"))
}

#[test]
fn the_device_code_and_the_question_for_a_factor_show_once_whatever_sudos_prompt() {
    on_a_node(|node| {
        let _mock = MockProvider::start(node);
        sh(RULE).ok();
        let shows_each_once = |command: &str| {
            let ran = run_with(SSO, &[""], command);
            assert_eq!(ran.ok(), "root", "standard output is the command's alone");
            for words in [USER_CODE, "Press Enter"] {
                assert_eq!(ran.stderr.matches(words).count(), 1, "{command}: {ran:#?}");
            }
            let ran = run_with(JOE, &[&password(JOE)], command);
            assert_eq!(ran.stderr.matches("TOTP code").count(), 1, "{command}: {ran:#?}");
        };
        for command in ["sudo -S", "sudo -Sp own:", "sudo -S --prompt=", "SUDO_PROMPT=own: sudo -S"]
        {
            shows_each_once(command);
        }
        let ran = run_with(JOE, &[&password(JOE), &totp(JOE_KEY)], "sudo -Sp own:");
        assert_eq!((&*ran.ok(), &*ran.stderr), ("root", "own:TOTP code or recovery key:\nown:"));

        sh("printf '#!/bin/sh\\necho \"$1\" >>/tmp/asked; echo\\n' >/bin/askpass; chmod 755 /bin/askpass").ok();
        let ran = run_with(SSO, &[], "SUDO_ASKPASS=/bin/askpass sudo -A");
        assert_eq!((&*ran.ok(), &*ran.stderr), ("root", ""));
        assert!(sh("cat /tmp/asked").ok().contains(USER_CODE));
        let ran = run_with(SSO, &[], "SUDO_ASKPASS=/bin/askpass sudo -Ap own:");
        assert!(ran.ok() == "root" && ran.stderr.contains(USER_CODE), "{ran:#?}");

        let mut terminal = Terminal::start(&format!("runuser -u {SSO} -- sudo -kp own: id -un"));
        assert!(terminal.sees(USER_CODE).contains('█'));
        terminal.answers("approved:\r\nown:", "").sees("root");

        sh("echo 'Defaults passprompt_override' >/etc/sudoers.d/prompt").ok();
        shows_each_once("sudo -S");
        shows_each_once("SUDO_PROMPT=own: sudo -S");
    });
}
