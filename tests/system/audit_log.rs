//! The audit log, through real sshd and sudo.

use std::fs;

use pveauth_common::clock;
use pveauth_tests::site::{JOE_KEY, password, totp};
use pveauth_tests::{
    Node, Pmxcfs, Server, Sshd, on_a_node, on_a_plain_node, sh, wait_until,
    with_and_without_the_service,
};
use serde_json::Value;

const LOG: &str = "/var/log/pveauth/audit.jsonl";

/// These fields of each record that `pveauth log` prints with these options.
fn records(options: &str, fields: &[&str]) -> Vec<String> {
    let json = sh(&format!("pveauth log {options} --output-format json")).ok();
    let text = |field: &Value| field.as_str().map_or_else(|| field.to_string(), String::from);
    let row = |record: &Value| {
        let present = fields.iter().filter_map(|name| record.get(name));
        present.map(text).filter(|it| !it.is_empty()).collect::<Vec<_>>().join(" | ")
    };
    serde_json::from_str::<Vec<Value>>(&json).unwrap().iter().map(row).collect()
}

/// A record follows its verdict, so this waits until there are as many as expected.
#[track_caller]
fn holds(options: &str, fields: &[&str], expected: &[&str]) {
    wait_until(&format!("the log has {expected:?}"), || {
        records(options, fields).len() >= expected.len()
    });
    assert_eq!(records(options, fields), expected);
}

#[track_caller]
fn holds_logins(expected: &[&str]) {
    let fields = ["event", "user", "service", "remote", "method", "reason"];
    holds("--event login,denied,lock-out", &fields, expected);
}

fn sudo(user: &str, answer: &str, command: &str) -> pveauth_tests::Ran {
    sh(&format!("echo '{answer}' | setpriv --reuid {user} sudo -S {command}"))
}

/// A second that is later than all records so far, and earlier than all that follow.
fn a_quiet_second() -> u64 {
    let second = clock::now() + 1;
    wait_until("it has passed", || clock::now() > second);
    second
}

fn root_at(time: u64) -> (String, String) {
    let ran = sh(&format!("pveauth who --sudo --at {time} --noheader | cut -d' ' -f1 | xargs"));
    (ran.ok(), ran.stderr)
}

/// Does what logrotate does. The package tests run the real one.
fn rotate() {
    sh(&format!(
        "[ ! -e {LOG}.2.gz ] || mv {LOG}.2.gz {LOG}.3.gz
         [ ! -e {LOG}.1 ] || {{ mv {LOG}.1 {LOG}.2; gzip {LOG}.2; }}
         mv {LOG} {LOG}.1"
    ))
    .ok();
}

fn wait_for_gaps(count: usize) {
    wait_until("the service records", || records("--event gap", &[]).len() >= count);
}

#[test]
fn logins_and_denials_through_sshd_are_recorded_with_their_method() {
    with_and_without_the_service(|node| {
        let sshd = Sshd::start();
        sshd.authorize_key("ada@pve");
        sshd.authorize_key("barred@pve");
        let code = totp(JOE_KEY);
        sshd.ssh("ada@pve").by("publickey").run("true").ok();
        sshd.ssh("ada@pve").by("password").password().run("true").ok();
        sshd.ssh("joe@pve").from("127.0.0.9").password().answer(&code).run("true").ok();
        sshd.ssh("ada@pve").answer("not-her-password").run("true").fails_with("denied");
        sshd.ssh("my-password@pve").answer("x").run("true").fails_with("denied");
        node.pam_service("cron", "");
        assert_eq!(pveauth_tests::pam::Pam::start("cron", "ada@pve").account(), 0);
        assert_ne!(sshd.ssh("barred@pve").by("publickey").run("true").status, 0);
        holds_logins(&[
            "login | ada@pve | sshd | 127.0.0.1 | key",
            "login | ada@pve | sshd | 127.0.0.1 | password",
            "login | joe@pve | sshd | 127.0.0.9 | password and TOTP",
            "denied | ada@pve | sshd | 127.0.0.1 | wrong password",
            "denied | barred@pve | sshd | 127.0.0.1 | permission denied: it takes Sys.Console on /nodes/node1",
        ]);
        let log = fs::read_to_string(LOG).unwrap();
        assert!(
            !["passphrase", "-password", &format!("\"{code}")].iter().any(|it| log.contains(it))
        );
        assert_eq!(records("--user joe@pve --event login", &["node", "version"]), ["node1 | 1"]);
    });
}

#[test]
fn a_disabled_users_cluster_key_is_recorded_although_sshd_never_asks_pam() {
    on_a_node(|node| {
        node.pveauth(&["setup", "ssh"]).ok();
        let sshd = Sshd::start_as_configured();
        sh(&format!(
            "pveauth ssh-key add dis@pve {}.pub; pveauth ssh-key authorized dis@pve",
            Sshd::KEY
        ))
        .ok();
        sshd.ssh("dis@pve").by("publickey").run("true").fails_with("denied");
        holds_logins(&["denied | dis@pve | sshd | the user is disabled"]);
    });
}

#[test]
fn sudo_is_recorded_once_as_what_sudo_has_decided() {
    with_and_without_the_service(|node| {
        node.pveauth(&["setup", "sudo"]).ok();
        sh("echo 'yes@pve ALL=NOPASSWD: /usr/bin/id' >/etc/sudoers.d/local").ok();
        sudo("ada@pve", &password("ada@pve"), "-k true").ok();
        sudo("ada@pve", &password("ada@pve"), "-k -i true").ok();
        sudo("yes@pve", "", "id").ok();
        assert_ne!(sudo("yes@pve", &password("yes@pve"), "-k true").status, 0);
        wait_until("it is refused", || !records("--event denied", &[]).is_empty());
        sudo("yes@pve", "", "id").ok();
        holds_logins(&[
            "login | ada@pve | sudo | password",
            "login | ada@pve | sudo | password",
            "login | yes@pve | sudo | none",
            "denied | yes@pve | sudo | permission denied: it takes Permissions.Modify,Sys.Console,Sys.Modify on /nodes/node1",
            "login | yes@pve | sudo | none",
        ]);
    });
}

#[test]
fn a_login_and_its_sudo_say_that_pmxcfs_was_down() {
    with_and_without_the_service(|_| {
        sh("pveauth settings set login.store_down admins; pveauth setup sudo").ok();
        let (mut store, sshd) = (Pmxcfs::real_or_imitation(), Sshd::start());
        store.keep_a_database();
        sshd.authorize_key("ada@pve");
        let command = format!("echo '{}' | sudo -k -S true", password("ada@pve"));
        let log_in = || sshd.ssh("ada@pve").by("publickey").run(&command).ok();
        log_in();
        store.kill();
        log_in();
        let expected = ["sshd | key", "sudo | password", "sshd | key | 1", "sudo | password | 1"];
        holds("--event login", &["service", "method", "store_down"], &expected);
    });
}

#[test]
fn a_change_names_the_person_who_logged_in_in_both_logs() {
    on_a_node(|_| {
        let cluster = Pmxcfs::real_or_imitation();
        sh("pveauth setup sudo; echo 'Defaults !authenticate' >/etc/sudoers.d/local").ok();
        let sshd = Sshd::start();
        sshd.authorize_key("ada@pve");
        let command = "sudo -i pveauth user add new@pve --password a-first-secret --groups admins";
        sshd.ssh("ada@pve").by("publickey").run(command).ok();
        let action = "user add new@pve --password *** --groups admins";
        let fields = ["event", "actor", "action", "shell", "sudo"];
        holds(
            "--user new@pve",
            &fields,
            &[&format!("change | ada@pve | {action}"), "access | 1 | 1"],
        );
        assert!(cluster.cluster_log().contains(&format!("<5> ada@pve pveauth: {action}")));
        assert_eq!(records("--actor ada@pve", &["user"]), ["new@pve"]);

        let mut pam = pveauth_tests::pam::Pam::start(Node::SERVICE, "joe@pve");
        assert_eq!(pam.answers(&["an0ther-secret"; 2]).change_password(), 0);
        let by_pam = "passwd joe@pve (through the PAM service pve-only)";
        holds("--user joe@pve --event change", &["action"], &[by_pam]);
        assert!(!fs::read_to_string(LOG).unwrap().contains("secret"));
    });
}

#[test]
fn each_command_that_changes_something_is_recorded_and_no_other() {
    on_a_plain_node(|_| {
        sh("ssh-keygen -q -t ed25519 -N '' -f /tmp/key; cp -a /etc/pve /tmp/copy").ok();
        let fingerprint = sh("ssh-keygen -lf /tmp/key | cut -d' ' -f2").ok();
        let changes = [
            "user add a@pve",
            "passwd a@pve",
            "user tfa add a@pve --type recovery",
            "user tfa delete a@pve",
            "ssh-key add a@pve /tmp/key.pub",
            "ssh-key remove a@pve --all",
            "group add g --comment 'two words'",
            "role add R --privs Sys.Audit",
            "pool add p",
            "acl modify / --groups g --roles R",
            "realm modify dir --comment c",
            "settings set login.timeout 9",
            "settings unset login.timeout",
            "id retire a@pve",
            "user delete a@pve",
            "setup sudo",
            "setup ssh",
            "setup ssh --undo",
        ];
        let others = [
            "user add joe@pve || true",
            "acl modify / --groups g --roles R",
            "setup sudo",
            "setup ssh --undo",
            "user add b@pve --pve-dir /tmp/copy",
            "user list",
            "sync",
        ];
        for command in changes.iter().chain(&others) {
            sh(&format!("pveauth {command} <<<long-enough")).ok();
        }
        let expected = changes.map(|command| match command.get(..11) {
            Some("ssh-key add") => format!("{command} (added {fingerprint})"),
            Some("ssh-key rem") => format!("{command} (removed {fingerprint})"),
            _ => command.into(),
        });
        assert_eq!(records("--event change", &["action"]), expected);
    });
}

#[test]
fn the_service_records_access_by_any_tool_and_by_expiry_and_the_sessions_that_it_ends() {
    on_a_node(|node| {
        node.settings("accounts.end_sessions = true");
        let _service = node.serve();
        let _session = Server::start("setpriv --reuid yes@pve sleep 600");
        let access =
            |expected: &[&str]| holds("--user yes@pve", &["shell", "sudo", "reason"], expected);
        node.append("user.cfg", "acl:1:/nodes/node1:yes@pve:Administrator:\n");
        access(&["1 | 0", "1 | 1"]);
        let expiry = clock::now() + 3;
        node.edit("user.cfg", "user:yes@pve:1:0:", &format!("user:yes@pve:1:{expiry}:"));
        wait_until("the session has ended", || records("--user yes@pve", &[]).len() == 4);
        holds("--user yes@pve --event access", &["shell", "sudo"], &["1 | 0", "1 | 1", "0 | 0"]);
        holds("--event session-ended", &["user", "reason"], &["yes@pve | the account has expired"]);
        assert_eq!(records(&format!("--user yes@pve --since {expiry}"), &[]).len(), 2);
    });
}

#[test]
fn who_at_answers_across_rotations_and_says_when_nothing_was_recording() {
    on_a_plain_node(|node| {
        let service = node.serve();
        wait_for_gaps(1);
        let at_first = a_quiet_second();
        node.pveauth(&["user", "modify", "joe@pve", "--groups", "admins"]).ok();
        for _ in 0..3 {
            rotate();
            wait_until("there is a snapshot", || fs::metadata(LOG).is_ok_and(|it| it.len() > 0));
        }
        let with_joe = a_quiet_second();
        drop(service);
        node.edit("user.cfg", "user:joe@pve:1", "user:joe@pve:0");
        let unrecorded = a_quiet_second();
        wait_until("the gap shows", || root_at(unrecorded).1.contains("has not followed"));
        let _service = node.serve();
        wait_for_gaps(2);
        let at_last = a_quiet_second();

        assert_eq!(sh("cd /var/log/pveauth; echo *.gz").ok(), "audit.jsonl.2.gz audit.jsonl.3.gz");
        assert_eq!(root_at(at_first), ("ada@pve".into(), String::new()));
        assert_eq!(root_at(with_joe), ("ada@pve joe@pve".into(), String::new()));
        assert_eq!(root_at(at_last), ("ada@pve".into(), String::new()));
        let (listed, warning) = root_at(unrecorded);
        assert!(
            listed == "ada@pve joe@pve" && warning.contains("nothing was recording"),
            "{warning}"
        );
        let shell = |options: &str| sh(&format!("pveauth who {options} | cut -d' ' -f1")).ok();
        assert_eq!(shell("--at now"), shell("--all"));

        // As when the oldest file has aged out.
        fs::remove_file(format!("{LOG}.3.gz")).unwrap();
        assert_eq!(root_at(with_joe).0, "ada@pve joe@pve");
        sh(&format!("pveauth who --at {at_first}")).fails_with("nothing was recording");
        sh("pveauth who --at 2999-01-01").fails_with("in the future");
        sh("pveauth who --at tuesday").fails_with("such as 90m");
    });
}

#[test]
fn only_root_and_the_group_adm_read_the_log_and_neither_needs_pmxcfs() {
    on_a_node(|node| {
        sh("rm -r /var/log/pveauth; umask 777; pveauth group add g").ok();
        let modes = sh(&format!("stat -c '%U %G %a' /var/log/pveauth {LOG}")).ok();
        assert_eq!(modes, "root adm 750\nroot adm 640");
        node.add_local_user("carl");
        sh("runuser -u carl -- pveauth log").fails_with("member of the group adm");

        let cluster = Pmxcfs::start();
        cluster.freeze();
        sh(&format!(r#"usermod -aG adm carl; printf 'foreign\n{{"time":1,"no' >>{LOG}"#)).ok();
        let ran = sh("runuser -u carl -- pveauth log --event change --since 1h --noheader");
        assert!(
            ran.ok().ends_with(": group add g") && ran.stderr.contains("skipped 2 lines"),
            "{ran:?}"
        );
        assert!(sh("runuser -u carl -- pveauth who --at now").ok().contains("joe@pve"));
        cluster.thaw();
    });
}

#[test]
fn a_flood_is_counted_and_hides_neither_a_lock_out_nor_a_login() {
    on_a_node(|node| {
        let _service = node.serve();
        // The limits start again each hour.
        wait_until("the hour has time left", || clock::now() % 3600 < 3560);
        (0..64).for_each(|_| drop(node.login("ada@pve").answer("").is_denied("empty password")));
        wait_until("the last is there", || records("--event denied", &[]).len() == 33);
        assert_eq!(records("--event denied", &["omitted"]).concat(), "31");

        let joe = || node.login("joe@pve").password().answer("000000");
        (0..8).for_each(|_| drop(joe().is_denied("wrong second factor")));
        holds(
            "--event lock-out",
            &["user", "reason"],
            &["joe@pve | TOTP locked after wrong codes"],
        );
        node.login("ada@pve").password().is_admitted();
        holds("--event login", &["user", "method"], &["ada@pve | password"]);
    });
}

#[test]
fn a_full_disk_stops_no_login_and_changes_of_access_are_made_up_for() {
    on_a_node(|node| {
        sh("mount -t tmpfs -o size=64k small /var/log/pveauth; pveauth sync").ok();
        // Ten bytes of the next record still fit.
        sh(&format!(
            "truncate -s 8182 {LOG}; echo >>{LOG}; cat /dev/zero >/var/log/pveauth/filler || true"
        ))
        .ok();
        node.login("ada@pve").password().is_admitted();
        wait_until("syslog has it", || {
            node.log.text().contains(r#""event":"login","user":"ada@pve""#)
        });
        let ran = node.pveauth(&["user", "modify", "joe@pve", "--enable", "0"]);
        assert!(ran.status == 0 && ran.stderr.contains("not in the audit log"), "{ran:?}");

        sh("rm /var/log/pveauth/filler; pveauth sync").ok();
        assert_eq!(records("--user joe@pve", &["shell"]), ["1", "0"]);
        assert!(sh("pveauth log").stderr.contains("skipped 2 lines"));
    });
}
