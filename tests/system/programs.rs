//! The programs that people log in with: sshd, login, su and sudo.

use pveauth_tests::site::{JOE_KEY, oathtool, password, recovery_key, totp};
use pveauth_tests::{Sshd, Terminal, on_a_node, sh};

#[test]
fn joe_gets_a_shell_over_ssh_with_password_and_code_but_not_twice() {
    on_a_node(|node| {
        let (sshd, code) = (Sshd::start(), totp(JOE_KEY));
        let shell =
            sshd.ssh("joe@pve").password().answer(&code).run("id -un; stat -c '%n %a %U' ~");
        assert_eq!(shell.ok(), "joe@pve\n/home/joe@pve 700 joe@pve");
        let prompts = sshd.prompts();
        assert!(
            prompts[0].ends_with("Password: ")
                && prompts[1].ends_with("TOTP code or recovery key: "),
            "{prompts:?}"
        );
        assert!(node.log.text().contains("accepted joe@pve from 127.0.0.1: password and TOTP"));
        sshd.ssh("joe@pve")
            .password()
            .answer(&code)
            .run("true")
            .fails_with("This code has been used");
    });
}

#[test]
fn sshd_and_sudo_ask_for_the_next_code_after_a_used_one() {
    on_a_node(|node| {
        sh("echo 'joe@pve ALL=(ALL) ALL' >/etc/sudoers.d/pve").ok();
        let (sshd, used) = (Sshd::start(), totp(JOE_KEY));
        node.login("joe@pve").password().answer(&used).is_admitted();
        let joe = sshd.ssh("joe@pve").password().answer(&used);
        joe.answer(&oathtool("--totp", JOE_KEY, 30)).run("true").ok();
        let prompts = sshd.prompts();
        assert!(prompts[2].ends_with("has been used. Wait for the next one."), "{prompts:?}");

        // With -p, sudo replaces our prompts.
        for (position, options) in [(1, "-k"), (2, "-kp 'Secret: '")] {
            let mut sudo = Terminal::start(&format!("runuser -u joe@pve -- sudo {options} id -un"));
            sudo.answers(": ", &password("joe@pve"));
            let prompt = if position == 1 { "recovery key: " } else { "Secret: " };
            sudo.answers(prompt, &used).sees("This code has been used");
            sudo.answers(prompt, &recovery_key("joe@pve", position)).sees("root");
        }
    });
}

#[test]
fn a_user_without_the_console_privilege_is_told_why_over_ssh() {
    on_a_node(|_| {
        Sshd::start()
            .ssh("barred@pve")
            .password()
            .run("true")
            .fails_with("it takes Sys.Console on /nodes/node1");
    });
}

#[test]
fn the_password_method_works_without_a_factor_and_names_the_fix_with_one() {
    on_a_node(|node| {
        let sshd = Sshd::start();
        assert_eq!(sshd.ssh("ada@pve").by("password").password().run("id -un").ok(), "ada@pve");
        sshd.ssh("joe@pve").by("password").password().run("true").fails_with("Permission denied");
        assert!(node.log.text().contains("use keyboard-interactive"), "{}", node.log.text());
        sh("! test -s /run/pve-private/tfa-challenges/joe@pve").ok();

        node.settings("[login.service.sshd]\ncombined = true");
        let both = password("joe@pve") + &totp(JOE_KEY);
        assert_eq!(sshd.ssh("joe@pve").by("password").answer(&both).run("id -un").ok(), "joe@pve");
    });
}

#[test]
fn a_valid_key_admits_only_while_the_account_does() {
    on_a_node(|node| {
        let sshd = Sshd::start();
        let by_key = |user: &str| sshd.ssh(user).by("publickey").run("id -un");
        for user in ["joe@pve", "sso@idp", "ada@pve", "dis@pve", "old@pve", "barred@pve"] {
            sshd.authorize_key(user);
        }
        for user in ["joe@pve", "sso@idp", "ada@pve"] {
            assert_eq!(by_key(user).ok(), user);
        }
        by_key("dis@pve").fails_with("is disabled");
        by_key("old@pve").fails_with("has expired");
        by_key("barred@pve").fails_with("Sys.Console");

        // No sync follows, so NSS still knows both with their shells.
        node.edit("user.cfg", "user:joe@pve:1", "user:joe@pve:0");
        node.edit("user.cfg", "user:ada@pve:", "user:another@pve:");
        by_key("joe@pve").fails_with("is disabled");
        by_key("ada@pve").fails_with("does not exist any more");
    });
}

#[test]
fn a_name_longer_than_utmps_32_bytes_logs_in_and_allowgroups_selects_it() {
    on_a_node(|node| {
        let name = "a-name-that-is-well-past-thirty-two-bytes";
        let user = format!("{name}@pve");
        let hash = sh(&format!("openssl passwd -5 '{}'", password(&user))).ok();
        node.append("user.cfg", &format!("user:{user}:1:0::::::\ngroup:admins:{user}::\n"));
        node.append("priv/shadow.cfg", &format!("{name}:{hash}:\n"));
        node.sync();
        sh("echo 'AllowGroups root pve-admins' >/etc/ssh/sshd_config.d/allow.conf").ok();
        let sshd = Sshd::start();
        assert_eq!(sshd.ssh(&user).password().run("id -un").ok(), user);
        sshd.ssh("temp@pve").password().run("true").fails_with("Permission denied");

        let mut terminal = Terminal::start(&format!(
            "ssh -o PubkeyAuthentication=no -t {user}@127.0.0.1 'tty && id -un'"
        ));
        terminal.answers("Password: ", &password(&user)).sees("/dev/pts/");
        terminal.sees(&user);
    });
}

#[test]
fn login_on_a_terminal_asks_afresh_after_a_wrong_password() {
    on_a_node(|_| {
        let mut terminal = Terminal::start("login");
        terminal
            .answers("login: ", "joe@pve")
            .answers("Password: ", "wrong")
            .sees("Login incorrect");
        terminal.answers("login: ", "joe@pve").answers("Password: ", &password("joe@pve"));
        terminal
            .answers("recovery key: ", &totp(JOE_KEY))
            .answers("$ ", "echo \"<$(id -un) $PWD>\"");
        terminal.sees("<joe@pve /home/joe@pve>");

        Terminal::start("login barred@pve")
            .answers("Password: ", &password("barred@pve"))
            .sees("Sys.Console");
    });
}

#[test]
fn su_asks_a_local_user_for_both_factors_and_root_for_none() {
    on_a_node(|node| {
        node.add_local_user("carl");
        let mut terminal =
            Terminal::start("runuser -u carl -- su joe@pve -c 'echo \"<$(id -un)>\"'");
        terminal
            .answers("Password: ", &password("joe@pve"))
            .answers("recovery key: ", &totp(JOE_KEY))
            .sees("<joe@pve>");
        assert_eq!(sh("su ada@pve -c 'id -un'").ok(), "ada@pve");
    });
}

#[test]
fn sudo_follows_a_rule_for_a_proxmox_group() {
    on_a_node(|node| {
        sh("echo '%pve-admins ALL=(ALL) ALL' >/etc/sudoers.d/pve").ok();
        let sudo = |user: &str, answers: &[&str]| {
            sh(&format!(
                "printf '%s\\n' {} | runuser -u {user} -- sudo -kS id -un",
                answers.join(" ")
            ))
        };
        assert_eq!(sudo("ada@pve", &["wrong", &password("ada@pve")]).ok(), "root");
        sudo("temp@pve", &[&password("temp@pve")]).fails_with("sudoers");

        node.append("user.cfg", "group:admins:joe@pve::\n");
        node.sync();
        sudo("joe@pve", &[&password("joe@pve")]).fails_with("TOTP code");
        assert_eq!(
            sudo("joe@pve", &[&password("joe@pve"), &oathtool("--totp", JOE_KEY, 30)]).ok(),
            "root"
        );
        node.settings("[login.service.sudo]\nsecond_factor = \"never\"");
        assert_eq!(sudo("joe@pve", &[&password("joe@pve")]).ok(), "root");
    });
}

#[test]
fn a_proxmox_group_or_user_called_sudo_or_root_brings_no_local_rights() {
    on_a_node(|node| {
        node.append("user.cfg", "acl:1:/nodes:vm@pve:ShellOnly:\n");
        for settings in ["", "[accounts]\ngroup_prefix = \"\""] {
            node.settings(settings);
            node.sync();
            for user in ["vm@pve", "root@pve"] {
                let ids = sh(&format!("id -u {user}; id -G {user}")).ok();
                assert!(
                    ids.split_whitespace().all(|id| id.parse::<u32>().unwrap() > 2_000_000_000),
                    "{ids}"
                );
                sh(&format!("echo {} | runuser -u {user} -- sudo -kS true", password(user)))
                    .fails_with("sudoers");
            }
        }
    });
}
