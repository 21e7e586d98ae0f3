//! The guides in docs/guides, run from their own code blocks.

use std::fs;

use pveauth_tests::manual::blocks;
use pveauth_tests::site::{JOE_KEY, oathtool, password, recovery_key, totp};
use pveauth_tests::{Node, Server, Sshd, Terminal, on_a_node, on_a_plain_node, sh, wait_until};

const EVA: &str = "eva@pve";
const JOE: &str = "joe@pve";

/// All code blocks below a heading, as one script.
fn steps(guide: &str, heading: &str) -> String {
    blocks(&format!("guides/{guide}.md"), heading).concat()
}

/// Runs a script on a terminal, which shows `FINISHED` if every command has passed.
fn type_in(script: &str) -> Terminal {
    fs::write("/tmp/steps", format!("cd /tmp\n{script}echo FINISHED\n")).unwrap();
    Terminal::start("bash -e /tmp/steps")
}

/// Answers `user tfa add` as an authenticator app would. Returns the key.
fn enrol_totp(terminal: &mut Terminal) -> String {
    terminal.sees("Key: ");
    let key = terminal.sees("\n").trim().to_owned();
    terminal.answers("Code from the app: ", &totp(&key));
    key
}

/// The code after the current one, which enrolling has used.
fn next_code(key: &str) -> String {
    oathtool("--totp", key, 30)
}

/// Replaces the sample site, in which `doctor` finds problems, with one administrator. Starts sshd.
fn start_new_site(node: &Node) -> Sshd {
    node.set_local_password("root");
    sh("rm -r /etc/pve /var/lib/pveauth; mkdir -p /etc/pve /var/spool/cron/crontabs
        pveauth init
        pveauth user add ada@pve
        pveauth passwd ada@pve <<<ada-passphrase
        pveauth acl modify / --users ada@pve --roles Administrator
        pveauth setup ssh
        pveauth setup sudo")
    .ok();
    Sshd::start_as_configured()
}

/// Follows the guide up to Eva's first login. Returns her TOTP key.
fn onboard_eva() -> String {
    sh(&steps("onboard-user", "Once: a group that may log in")).ok();
    sh(&format!("cp {}.pub /tmp/eva.pub", Sshd::KEY)).ok();
    let mut terminal = type_in(&steps("onboard-user", "Add the user"));
    terminal.answers("assword: ", &password(EVA)).answers("assword: ", &password(EVA));
    let key = enrol_totp(&mut terminal);
    terminal.sees("FINISHED");
    key
}

/// Starts a job as the user, who gets a home with an SSH key, and a crontab.
fn leave_traces(sshd: &Sshd, user: &str) -> Server {
    sshd.authorize_key(user);
    sh(&format!("install -o {user} /dev/null /var/spool/cron/crontabs/{user}")).ok();
    let job = Server::start(&format!("runuser -u {user} -- sleep 1000"));
    wait_until("the job runs", job_runs);
    job
}

fn job_runs() -> bool {
    sh("pgrep -fx 'sleep 1000'").status == 0
}

#[test]
fn a_user_is_onboarded_gets_sudo_and_is_offboarded() {
    on_a_plain_node(|node| {
        let sshd = start_new_site(node);
        let _service = node.serve();
        let key = onboard_eva();
        let by_key = |command: &str| sshd.ssh(EVA).by("publickey").run(command);
        let home = sshd.ssh(EVA).password().answer(&next_code(&key)).run("pwd").ok();
        assert_eq!(home, "/home/eva@pve");
        let old_uid = by_key("id -u").ok();
        assert!(!sh("pveauth who --sudo").ok().contains(EVA));
        assert!(sh(&steps("onboard-user", "Give root through sudo")).ok().contains(EVA));

        let _job = leave_traces(&sshd, EVA);
        sh(&steps("offboard-user", "Take the access away")).ok();
        assert_ne!(by_key("true").status, 0);
        wait_until("her job has ended", || !job_runs());
        assert!(sh(&steps("offboard-user", "Review what she did")).ok().contains("login"));
        sh("usermod -aG users eva@pve").ok();
        assert!(sh(&steps("offboard-user", "Clear each node")).ok().contains("/etc/group:users:"));
        let archived = sh("tar -tf /root/eva.tar").ok();
        assert!(archived.contains("authorized_keys") && archived.contains("crontabs/eva@pve"));
        sh(&steps("offboard-user", "Delete the user")).ok();

        sh("pveauth user add eva@pve --groups staff").ok();
        assert_ne!(sh("id -u eva@pve").ok(), old_uid);
        by_key("true").fails_with("Permission denied");
    });
}

#[test]
fn a_lost_phones_codes_fail_and_the_new_ones_pass() {
    on_a_node(|node| {
        let [add, delete] = &blocks("guides/lost-phone.md", "Replace the factor")[..] else {
            panic!("the section has other blocks");
        };
        let mut terminal = type_in(add);
        let new_key = enrol_totp(&mut terminal);
        let list = terminal.sees("FINISHED");
        let old = list.lines().find(|line| line.contains("totp") && !line.contains("new phone"));
        let old_id = old.unwrap().split_whitespace().nth(2).unwrap();
        sh(&delete.replace("ID", old_id)).ok();
        let joe = || node.login(JOE).password();
        joe().answer(totp(JOE_KEY)).is_denied("wrong second factor");
        joe().answer(next_code(&new_key)).is_admitted();

        let keys = sh(&steps("lost-phone", "If he has no new phone yet")).ok();
        joe().answer(recovery_key(JOE, 1)).is_denied("wrong second factor");
        joe().answer(keys.lines().last().unwrap()).is_admitted();

        sh("ssh-keygen -q -t ed25519 -N '' -C joe@phone -f /tmp/phone
            pveauth ssh-key add joe@pve /tmp/phone.pub")
        .ok();
        let further = steps("lost-phone", "If the phone held more");
        sh(&format!("exec <<<another-passphrase\n{further}")).ok();
        joe().is_denied("wrong password");
        assert_eq!(sh("pveauth ssh-key authorized joe@pve").ok(), "");
    });
}

#[test]
fn with_mfa_required_only_automation_gets_in_without_a_code() {
    on_a_plain_node(|node| {
        let sshd = start_new_site(node);
        let key = onboard_eva();
        let automation = steps("ansible-and-terraform", "A user for automation");
        let automation = automation.replace("192.0.2.10", "127.0.0.1");
        sh(&format!("cd /tmp; cp eva.pub ansible.pub; {automation}")).ok();
        drop(sshd);

        for heading in ["See who is ready", "Exempt automation"] {
            sh(&steps("require-mfa", heading)).ok();
        }
        let turned_on = sh(&steps("require-mfa", "Turn it on"));
        turned_on.ok();
        assert!(turned_on.stderr.contains("ada@pve"), "{turned_on:#?}");
        let sshd = Sshd::start_as_configured();
        sshd.ssh("ada@pve").password().run("true").fails_with("Permission denied");
        sshd.ssh(EVA).by("publickey").run("true").fails_with("Permission denied");
        sshd.ssh(EVA).by(Sshd::KEY_THEN_PROMPTS).answer(&next_code(&key)).run("true").ok();
        assert_eq!(sshd.ssh("ansible@pve").by("publickey").run("sudo -n id -un").ok(), "root");
        drop(sshd);

        sh(&steps("require-mfa", "Turn it off")).ok();
        let sshd = Sshd::start_as_configured();
        sshd.ssh("ada@pve").password().run("true").ok();
        sshd.ssh(EVA).by("publickey").run("true").ok();
    });
}

#[test]
fn after_a_join_a_name_inherits_nothing_from_the_lone_nodes_user() {
    on_a_plain_node(|node| {
        sh("cp -a /etc/pve /srv/cluster").ok();
        let sshd = start_new_site(node);
        let _service = node.serve();
        let _job = leave_traces(&sshd, "ada@pve");
        let uid = sshd.ssh("ada@pve").by("publickey").run("id -u").ok();

        let [turn_off, clear] = &blocks("guides/add-node.md", "Before a node with users joins")[..]
        else {
            panic!("the section has other blocks");
        };
        sh(turn_off).ok();
        wait_until("her job has ended", || !job_runs());
        sshd.ssh("ada@pve").password().run("true").fails_with("Permission denied");
        sh(clear).ok();
        assert_eq!(sh("find /home /var/spool/cron/crontabs -mindepth 1").ok(), "");

        sh("mv /etc/pve /srv/lone; mv /srv/cluster /etc/pve; pveauth sync").ok();
        sshd.ssh("ada@pve").by("publickey").run("true").fails_with("Permission denied");
        assert_eq!(sshd.ssh("ada@pve").password().run("id -u").ok(), uid);
    });
}

#[test]
fn monitoring_is_silent_until_something_is_wrong() {
    on_a_plain_node(|node| {
        let sshd = start_new_site(node);
        let [cron, _, light] = &blocks("guides/monitoring.md", "Check the set-up")[..] else {
            panic!("the section has other blocks");
        };
        let daily = cron.split_once(" root ").unwrap().1;
        let light = light.replace("systemctl is-active pveauth-sync", "");
        assert_eq!(sh(daily).ok(), "");
        sh(&light).ok();
        assert!(sh(&steps("monitoring", "Review who has access")).ok().contains("ada@pve"));

        sshd.ssh("ada@pve").answer("wrong").run("true").fails_with("Permission denied");
        let records = sh(&steps("monitoring", "Watch the logins")).ok();
        assert!(records.contains("wrong password") && records.contains("acl modify"), "{records}");

        node.settings("no_such_key = 1");
        assert!(sh(daily).ok().contains("no_such_key"));
        assert_ne!(sh(&light).status, 0);
    });
}

#[test]
fn one_code_for_sudo_serves_all_of_ansibles_tasks() {
    on_a_node(|_| {
        let sshd = Sshd::start();
        sshd.authorize_key(JOE);
        sh("pveauth user modify joe@pve --groups admins; pveauth setup sudo").ok();
        let joe = |command: &str| sshd.ssh(JOE).by("publickey").run(command);
        let become_root = "sudo -H -S -n -u root /bin/sh -c 'id -un'";

        sh(&blocks("guides/ansible-and-terraform.md", "Ansible as yourself, with TOTP")[0]).ok();
        joe(become_root).fails_with("a password is required");
        joe(&format!("printf '%s\\n' {} {} | sudo -S -v", password(JOE), totp(JOE_KEY))).ok();
        assert_eq!(joe(become_root).ok(), "root");
        joe("sudo -K").ok();
        joe(become_root).fails_with("a password is required");
    });
}

#[test]
fn troubleshooting_has_the_message_of_each_denial() {
    let page = include_str!("../../docs/guides/troubleshooting.md");
    let (_, explain) = include_str!("../../auth/src/denial.rs").split_once("fn explain").unwrap();
    let messages: Vec<&str> = explain.split('"').skip(1).step_by(2).collect();
    assert!(messages.len() > 25, "{messages:#?}");
    for message in messages {
        // The first sentence, up to any part that varies.
        let start = message.split(['.', ',', '{']).next().unwrap();
        assert!(page.contains(&format!("| {start}")), "the page lacks {message:?}");
    }
}
