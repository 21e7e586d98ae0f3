//! What the manual tells an administrator to do.

use std::fs;

use pveauth_tests::manual::{all_blocks, blocks, example};
use pveauth_tests::site::{HEINZ_KEY, JOE_KEY, oathtool, password, totp};
use pveauth_tests::{Node, Server, Sshd, Terminal, doctor, sh, wait_until};

use crate::machine::{
    POLICY, install, install_on_a_node, login_path, logs_in_on_a_terminal, runs_passwd,
};

on_each_debian!("clean":
    a_host_without_proxmox_goes_from_nothing_to_a_login_and_a_content_doctor,

    everything_can_be_turned_off_stays_off_and_comes_on_again,
    the_lines_in_the_modules_page_work_in_place_of_the_profiles,
    the_recipes_for_ssh_work_together_and_leave_ansible_its_key,
    root_gives_a_second_factor_over_ssh_and_keeps_its_key,
    faillock_counts_our_users_failures_by_the_lines_in_the_modules_page,
    every_setting_in_the_manual_is_accepted,
    sudo_and_sudo_i_can_do_without_the_second_factor,
    a_disabled_users_cron_jobs_do_not_start,
);

const PROFILES: &str = "pve pve-password pve-mkhomedir";

/// Saves an administrator's own sshd settings, and starts an sshd where the manual reloads one.
fn sshd_with_policy(settings: &str) -> Sshd {
    fs::write(POLICY, settings).unwrap();
    let steps = &blocks("ssh.md", "Settings of your own")[0];
    sh(&steps.replace("systemctl reload ssh", "").replace("pveauth doctor", "")).ok();
    Sshd::start_as_configured()
}

fn a_host_without_proxmox_goes_from_nothing_to_a_login_and_a_content_doctor(_: &Node) {
    install();
    let recipe = all_blocks().into_iter().find(|(_, block)| block.starts_with("pveauth init\n"));
    fs::write("/tmp/recipe", recipe.unwrap().1 + "echo FINISHED").unwrap();
    let mut terminal = Terminal::start("bash -e /tmp/recipe");
    terminal.answers("assword: ", &password("joe@pve")).answers("assword: ", &password("joe@pve"));
    terminal.sees("secret=");
    let key = terminal.sees("&").replace('&', "");
    terminal.answers("from the app: ", &totp(&key)).sees("FINISHED");

    let sshd = Sshd::start_as_configured();
    let next_code = oathtool("--totp", &key, 30);
    assert_eq!(sshd.ssh("joe@pve").password().answer(&next_code).run("pwd").ok(), "/home/joe@pve");
    sh(&format!("pveauth ssh-key add joe@pve {}.pub; pveauth doctor", Sshd::KEY)).ok();
    sshd.ssh("joe@pve").by("publickey").run("true").ok();
}

fn everything_can_be_turned_off_stays_off_and_comes_on_again(_: &Node) {
    let before = login_path();
    install_on_a_node();
    let installed = login_path();
    sh(&format!(
        "sed -i -E '/^(passwd|group|protocols):/s/ pve//' /etc/nsswitch.conf
         DEBIAN_FRONTEND=noninteractive {}",
        blocks("install.md", "Getting back in")[1]
    ))
    .ok();
    install();
    assert_eq!(login_path(), before);

    sh(&format!(
        "export DEBIAN_FRONTEND=noninteractive
         pam-auth-update --enable {PROFILES}; dpkg-reconfigure libnss-pve"
    ))
    .ok();
    assert_eq!(login_path(), installed);
}

fn the_lines_in_the_modules_page_work_in_place_of_the_profiles(node: &Node) {
    node.add_local_user("carl");
    let [account, session] = ["account", "session"]
        .map(|phase| fs::read_to_string(format!("/etc/pam.d/common-{phase}")).unwrap());
    for (phase, debians) in
        [("auth", ""), ("account", &account), ("password", ""), ("session", &session)]
    {
        let name = format!("common-{phase}");
        fs::write(format!("/etc/pam.d/{name}"), format!("{debians}{}", example(&name))).unwrap();
    }
    sh("sed -i '/pam-auth-update\\|^# here/d' /etc/pam.d/common-*").ok();
    let by_hand = sh("cat /etc/pam.d/common-*").ok();
    install_on_a_node();
    assert_eq!(sh("cat /etc/pam.d/common-*").ok(), by_hand);

    for user in ["ada@pve", "carl"] {
        runs_passwd(user, Some(&password(user)), "quite-another-one");
        logs_in_on_a_terminal(user, "quite-another-one");
    }
    assert_eq!(sh("stat -c %a /home/ada@pve").ok(), "700");
    node.login("barred@pve").service("other").password().is_denied("Sys.Console");
    assert_eq!(doctor::findings(&["pam"]), [""; 0]);

    let stack = format!("@include common-auth\n{}", example("second_factor_only"));
    fs::write("/etc/pam.d/with-codes", stack + "@include common-account\n").unwrap();
    node.append("user.cfg", "user:carl@pam:1:0::::::\n");
    node.edit("priv/tfa.cfg", "\"joe@pve\"", "\"carl@pam\"");
    let carl = || node.login("carl").service("with-codes").answer("quite-another-one");
    assert!(!carl().answer("wrong").attempt().passed_auth);
    assert!(carl().answer(totp(JOE_KEY)).attempt().passed_auth);
}

fn the_recipes_for_ssh_work_together_and_leave_ansible_its_key(node: &Node) {
    install_on_a_node();
    drop(Sshd::start_as_configured());
    let ansible = blocks("guides/ansible-and-terraform.md", "A user for automation").concat();
    let ansible = ansible.replace("192.0.2.10", "127.0.0.1");
    sh(&format!(
        "cd /tmp; cp {}.pub ansible.pub; {ansible}
         for user in ada@pve joe@pve temp@pve; do pveauth ssh-key add $user ansible.pub; done
         pveauth user modify kim@pve --groups admins",
        Sshd::KEY
    ))
    .ok();
    // What Ansible's `become` runs.
    let become_root = "sudo -H -S -n -u root /bin/sh -c 'id -un'";
    let by_key = |sshd: &Sshd, user, command| sshd.ssh(user).by("publickey").run(command);
    assert_eq!(by_key(&Sshd::start_as_configured(), "ansible@pve", become_root).ok(), "root");

    let further = ["Cluster keys only", "Naming users in sshd_config"]
        .map(|name| blocks("ssh.md", name).concat());
    sh(&blocks("ssh.md", "Login methods")[0].replace(" --all-nodes", "")).ok();
    // On a node that takes no passwords otherwise.
    let sshd = sshd_with_policy(&format!("PasswordAuthentication no\n{}", further.concat()));
    ["root", "kim@pve"].iter().for_each(|user| sshd.authorize_key(user));
    assert_eq!(by_key(&sshd, "ansible@pve", become_root).ok(), "root");
    by_key(&sshd, "root", "true").ok();
    let both = Sshd::KEY_THEN_PROMPTS;
    let joe = |methods| sshd.ssh("joe@pve").by(methods).answer(&totp(JOE_KEY)).run("true");
    for alone in ["publickey", "password", "keyboard-interactive"] {
        joe(alone).fails_with("Permission denied");
        assert_eq!(sshd.prompts(), [""; 0], "{alone}");
    }
    joe(both).ok();
    sshd.ssh("ada@pve").by(both).password().run("true").fails_with("Permission denied");
    assert!(node.log.text().contains("a second factor is required"), "{}", node.log.text());
    // One has the key only in her home, and one is in no group that is allowed.
    for user in ["kim@pve", "temp@pve", "nosuch@pve"] {
        sshd.ssh(user).by(both).password().run("true").fails_with("Permission denied (publickey).");
        assert_eq!(sshd.prompts(), [""; 0], "{user}");
    }
    doctor::finds_no_problem();

    sh("pveauth acl modify /nodes/node1 --users ansible@pve --roles ShellOnly").ok();
    assert_eq!(by_key(&sshd, "ansible@pve", "id -un").ok(), "ansible@pve");
    by_key(&sshd, "ansible@pve", become_root).fails_with("not in the sudoers file");
}

fn root_gives_a_second_factor_over_ssh_and_keeps_its_key(node: &Node) {
    install_on_a_node();
    node.set_local_password("root");
    node.edit("priv/tfa.cfg", "\"heinz@pam\"", "\"root@pam\"");
    let [for_sshd, for_pam] = &blocks("second-factors.md", "Local accounts")[..] else {
        panic!("the section has other blocks");
    };
    let words =
        |text: &str| text.replace('\\', "").split_whitespace().collect::<Vec<_>>().join(" ");
    assert_eq!(
        [for_sshd, for_pam].map(|text| words(text)),
        ["User root", "second_factor_only"].map(|text| words(&example(text)))
    );
    let stack = fs::read_to_string("/etc/pam.d/sshd").unwrap();
    let include = "@include common-auth\n";
    fs::write("/etc/pam.d/sshd", stack.replace(include, &format!("{include}{for_pam}"))).unwrap();

    // As Proxmox has it.
    let permit_root = "PermitRootLogin yes\n";
    let sshd = sshd_with_policy(permit_root);
    let root = |sshd: &Sshd, code: &str| {
        sshd.ssh("root")
            .by("password,keyboard-interactive")
            .password()
            .password()
            .answer(code)
            .run("id -un")
    };
    root(&sshd, &totp(HEINZ_KEY)).fails_with("Permission denied");
    doctor::says(&["problem", "/etc/pam.d/sshd, line", "sshd cannot ask root", "Match User root"]);
    drop(sshd);

    node.settings("ssh.methods = ['key+password']");
    let sshd = sshd_with_policy(&format!("{permit_root}{for_sshd}"));
    doctor::finds_no_problem();
    root(&sshd, "000000").fails_with("Permission denied");
    assert_eq!(root(&sshd, &totp(HEINZ_KEY)).ok(), "root");
    ["root", "joe@pve"].iter().for_each(|user| sshd.authorize_key(user));
    sshd.ssh("root").by("publickey").run("true").ok();
    sshd.ssh("joe@pve")
        .by("publickey,keyboard-interactive")
        .password()
        .answer(&totp(JOE_KEY))
        .run("true")
        .ok();

    sh("sed -i /second_factor_only/s/done/die/ /etc/pam.d/sshd").ok();
    doctor::says(&["problem", "/etc/pam.d/sshd, line", "change default=die to default=done"]);
    sh("mv /etc/pve /srv").ok();
    sshd.ssh("root").password().run("true").ok();
}

fn faillock_counts_our_users_failures_by_the_lines_in_the_modules_page(node: &Node) {
    install_on_a_node();
    node.add_local_user("carl");
    fs::write("/etc/pam.d/common-auth", example("authfail")).unwrap();
    node.pveauth(&["setup", "ssh"]).ok();
    doctor::says(&["problem", "tries the method 'password' first", "PasswordAuthentication no"]);
    let sshd = sshd_with_policy(&example("PasswordAuthentication no"));
    assert_eq!(doctor::findings(&["pam"]), [""; 0]);
    doctor::finds_no_problem();
    sshd.ssh("joe@pve")
        .by("password,keyboard-interactive")
        .password()
        .answer(&totp(JOE_KEY))
        .run("true")
        .ok();

    let passes =
        |user, answer: &str| node.login(user).service("other").answer(answer).attempt().passed_auth;
    node.settings("no_such_key = 1");
    assert_eq!([(); 3].map(|()| passes("ada@pve", &password("ada@pve"))), [false; 3]);
    node.settings("");
    for user in ["ada@pve", "carl"] {
        for (failures, is_locked) in [(2, false), (2, false), (3, true)] {
            assert!((0..failures).all(|_| !passes(user, "wrong")));
            assert_eq!(passes(user, &password(user)), !is_locked, "{user}");
        }
    }
}

fn every_setting_in_the_manual_is_accepted(node: &Node) {
    install_on_a_node();
    let mut count = 0;
    for (language, block) in all_blocks() {
        if language == "toml" {
            node.settings(&block);
            node.pveauth(&["settings", "list"]).ok();
            node.settings("");
            count += 1;
        }
        for line in block.lines().map(|line| line.trim_start_matches("# ")) {
            if line.starts_with("pveauth settings set ") {
                sh(line).ok();
                count += 1;
            }
        }
    }
    assert!(count >= 11, "{count}");
}

fn sudo_and_sudo_i_can_do_without_the_second_factor(_: &Node) {
    install_on_a_node();
    sh("echo '%pve-operators ALL=(ALL:ALL) ALL' >/etc/sudoers.d/pve; chmod 440 /etc/sudoers.d/pve
        visudo --check")
    .ok();
    let sudo = |options: &str| {
        sh(&format!("echo {} | runuser -u joe@pve -- sudo {options} whoami", password("joe@pve")))
    };
    sudo("-kS").fails_with("TOTP");
    sudo("-kSi").fails_with("TOTP");
    sh(&blocks("sudo.md", "The password and the code")[0]).ok();
    assert_eq!(sudo("-kS").ok(), "root");
    assert_eq!(sudo("-kSi").ok(), "root");
}

fn a_disabled_users_cron_jobs_do_not_start(node: &Node) {
    install_on_a_node();
    sh("for user in ada@pve joe@pve; do
            su $user -c true
            echo \"@reboot touch /tmp/cron-$user\" | crontab -u $user -
        done
        pveauth user modify joe@pve --enable 0")
    .ok();
    let _cron = Server::start("cron -f");
    wait_until("cron has come to both jobs", || {
        node.log.text().contains("pam_pve(cron:account): denied joe@pve")
            && sh("test -e /tmp/cron-ada@pve").status == 0
    });
    sh("test ! -e /tmp/cron-joe@pve").ok();
}
