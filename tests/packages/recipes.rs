//! What the manual tells an administrator to do.

use std::fs;

use pveauth_tests::site::{JOE_KEY, password, totp};
use pveauth_tests::{Node, Server, Sshd, sh, wait_until};

use crate::machine::{install, install_on_a_node, login_path, logs_in_on_a_terminal, runs_passwd};

on_each_debian!("clean":
    a_host_without_proxmox_goes_from_nothing_to_a_login_and_a_content_doctor,
    everything_can_be_turned_off_stays_off_and_comes_on_again,
    the_lines_in_the_modules_page_work_in_place_of_the_profiles,
    sudo_and_sudo_i_can_do_without_the_second_factor,
    a_disabled_users_cron_jobs_do_not_start,
);

const PROFILES: &str = "pve pve-password pve-mkhomedir";

fn a_host_without_proxmox_goes_from_nothing_to_a_login_and_a_content_doctor(_: &Node) {
    install();
    sh("pveauth init; pveauth setup ssh; pveauth user add eve@pve
        pveauth acl modify /nodes --users eve@pve --roles PVESysAdmin")
    .ok();
    let sshd = Sshd::start_as_configured();
    sh(&format!("pveauth ssh-key add eve@pve {}.pub; pveauth doctor", Sshd::KEY)).ok();
    assert_eq!(sshd.ssh("eve@pve").by("publickey").run("pwd").ok(), "/home/eve@pve");
    sh(&format!("echo eve@pve:{} | chpasswd", password("eve@pve"))).ok();
    logs_in_on_a_terminal("eve@pve", &password("eve@pve"));
}

fn everything_can_be_turned_off_stays_off_and_comes_on_again(_: &Node) {
    let before = login_path();
    install_on_a_node();
    let installed = login_path();
    sh(&format!(
        "sed -i -E '/^(passwd|group):/s/ pve//' /etc/nsswitch.conf
         DEBIAN_FRONTEND=noninteractive pam-auth-update --disable {PROFILES}"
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

/// The example in pam_pve(8) that has these words.
fn example(words: &str) -> String {
    let page = fs::read_to_string("/src/packaging/man/pam_pve.8").unwrap();
    let page = page.replace(r"\-", "-").replace(r"\(ti", "~").replace(r"\e", r"\");
    let mut examples = page.split(".EX\n").skip(1).map(|rest| rest.split(".EE").next().unwrap());
    examples.find(|example| example.contains(words)).expect(words).into()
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

    let stack = format!("@include common-auth\n{}", example("second_factor_only"));
    fs::write("/etc/pam.d/with-codes", stack + "@include common-account\n").unwrap();
    node.append("user.cfg", "user:carl@pam:1:0::::::\n");
    node.edit("priv/tfa.cfg", "\"joe@pve\"", "\"carl@pam\"");
    let carl = || node.login("carl").service("with-codes").answer("quite-another-one");
    assert!(!carl().answer("wrong").attempt().passed_auth);
    assert!(carl().answer(totp(JOE_KEY)).attempt().passed_auth);
}

fn sudo_and_sudo_i_can_do_without_the_second_factor(node: &Node) {
    install_on_a_node();
    sh("echo '%pve-operators ALL=(ALL:ALL) ALL' >/etc/sudoers.d/pve; chmod 440 /etc/sudoers.d/pve
        visudo --check")
    .ok();
    let sudo = |options: &str| {
        sh(&format!("echo {} | runuser -u joe@pve -- sudo {options} whoami", password("joe@pve")))
    };
    sudo("-kS").fails_with("TOTP");
    sudo("-kSi").fails_with("TOTP");
    node.settings("[login.service.sudo]\nsecond_factor = \"never\"");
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
