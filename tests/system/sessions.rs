//! `end_sessions`, on a node without logind.

use std::fs;
use std::os::unix::net::UnixStream;
use std::thread::sleep;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use pveauth_tests::servers::Slapd;
use pveauth_tests::site::password;
use pveauth_tests::{
    Node, Pmxcfs, Server, Sshd, Terminal, on_a_node, on_a_plain_node, sh, wait_until,
};

const ON: &str = "[accounts]\nend_sessions = true\n";
const LOG: &str = "/tmp/service.log";
/// Longer than from one look at a leaver to TERM. A slow machine can only hide a fault.
const A_WHILE: Duration = Duration::from_millis(2500);

fn serve() -> Server {
    let service = Server::start(&format!("pveauth serve >>{LOG} 2>&1"));
    wait_until("the service listens", || UnixStream::connect("/run/pveauth/login").is_ok());
    service
}

#[track_caller]
fn logs(words: &str) {
    wait_until(&format!("the service says {words:?}"), || {
        fs::read_to_string(LOG).is_ok_and(|log| log.contains(words))
    });
}

/// A job is `sleep NUMBER`.
pub fn runs(job: u32) -> bool {
    sh(&format!("pgrep -xf 'sleep {job}'")).status == 0
}

#[track_caller]
fn start(jobs: impl IntoIterator<Item = u32>) {
    jobs.into_iter().for_each(|job| wait_until(&format!("job {job} runs"), || runs(job)));
}

#[track_caller]
pub fn end(jobs: impl IntoIterator<Item = u32>) {
    jobs.into_iter().for_each(|job| wait_until(&format!("job {job} ends"), || !runs(job)));
}

/// Leaves a job behind, as a login that has ended would, without asking PAM.
pub fn leave_job(user: &str, job: u32) {
    sh(&format!(
        "uid=$(id -u '{user}'); echo -n $uid >/proc/self/loginuid
         setsid -f setpriv --reuid $uid sleep {job} >/dev/null 2>&1"
    ))
    .ok();
    start([job]);
}

fn disable(node: &Node, user: &str) {
    node.edit("user.cfg", &format!("user:{user}:1:"), &format!("user:{user}:0:"));
}

fn with_sudo(user: &str) {
    fs::write("/etc/sudoers.d/test", format!("\"{user}\" ALL=(ALL) NOPASSWD: ALL\n")).unwrap();
}

#[test]
fn a_disabled_user_is_told_why_and_loses_shell_tmux_nohup_and_what_sudo_started() {
    on_a_node(|node| {
        node.settings(ON);
        with_sudo("ada@pve");
        let (_service, sshd) = (serve(), Sshd::start());
        let mut ada = Terminal::start("ssh -o StrictHostKeyChecking=no -t ada@pve@127.0.0.1");
        ada.answers("assword: ", &password("ada@pve"));
        // `kvm` stands for a guest that was started by hand.
        sh("cp /usr/bin/sleep /usr/local/bin/kvm; cp /usr/bin/sleep /tmp/kvm").ok();
        for line in [
            "TERM=xterm tmux new -d 'sleep 1001'",
            "nohup sleep 1002 >/dev/null 2>&1 &",
            "setsid -f sh -c \"trap '' TERM HUP; sleep 1003\"",
            "sudo setsid -f sh -c \"trap '' TERM HUP; sleep 1004\" </dev/null &>/dev/null",
            "setsid -f bash -c 'exec -a sleep /tmp/kvm 1005'",
            "sudo setsid -f bash -c 'exec -a sleep kvm 2001' </dev/null &>/dev/null",
            "sleep 1006 &",
        ] {
            ada.answers("$ ", line);
        }
        sshd.ssh("temp@pve").password().run("setsid -f sleep 2002 >/dev/null 2>&1").ok();
        let _roots = Server::start("sleep 2003");
        start((1001..=1006).chain(2001..=2003));
        sh("kill -STOP $(pgrep -xf 'sleep 1006')").ok();

        disable(node, "ada@pve");
        ada.sees("pveauth: ending the sessions of ada@pve: the account is disabled.");
        ada.exit_code();
        end(1001..=1006);
        wait_until("ada has no process", || sh("pgrep -r DRSTt -U ada@pve").status == 1);
        assert!((2001..=2003).all(runs));
        logs("ending the sessions of ada@pve: the account is disabled");
        assert_eq!(sshd.ssh("temp@pve").password().run("id -un").ok(), "temp@pve");
    });
}

#[test]
fn expiry_deletion_and_a_lost_permission_end_sessions_too() {
    on_a_node(|node| {
        node.settings(ON);
        for (user, job) in [("temp@pve", 1001), ("kim@pve", 1002), ("joe@pve", 1003)] {
            leave_job(user, job);
        }
        leave_job("ada@pve", 2001);
        let _service = serve();

        sh("pveauth user delete kim@pve").ok();
        logs("kim@pve: the account is deleted");
        node.append("user.cfg", "acl:1:/nodes/node1:joe@pve:NoAccess:\n");
        logs("joe@pve: the account is no longer permitted to log in to this node");
        // No file changes at that moment.
        let soon = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() + 3;
        node.edit("user.cfg", ":4000000000:", &format!(":{soon}:"));
        logs("temp@pve: the account has expired");
        end(1001..=1003);
        assert!(runs(2001));
    });
}

#[test]
fn nothing_ends_by_default_and_a_user_stays_while_any_service_admits_them() {
    on_a_node(|node| {
        leave_job("dis@pve", 1001);
        leave_job("vm@pve", 1002);
        let _service = serve();
        sleep(A_WHILE);
        assert!(runs(1001));

        let by_pool = "[login.service.login]\nrequire = [\"perm\", \"/pool/dev\", [\"VM.Audit\"]]";
        node.settings(&format!("{ON}{by_pool}"));
        end([1001]);
        assert!(runs(1002));
        // The cluster's settings turn it on as well.
        node.settings("");
        sh("pveauth settings set accounts.end_sessions true").ok();
        end([1002]);
    });
}

#[test]
fn after_roots_su_the_users_part_ends_and_roots_shell_stays() {
    on_a_node(|node| {
        node.settings(ON);
        with_sudo("ada@pve");
        node.set_local_password("root");
        let _service = serve();
        let mut root = Terminal::start("login root");
        root.answers("Password: ", &password("root"));
        root.answers("# ", "sleep 2001 & su - ada@pve");
        root.answers("$ ", "sudo sh -c \"trap '' TERM HUP; sleep 1001\"");
        start([1001, 2001]);

        disable(node, "ada@pve");
        root.sees("the account is disabled.");
        end([1001]);
        assert!(runs(2001));
        root.answers("# ", "echo \"<$(id -un)>\"").sees("<root>");
    });
}

#[test]
fn a_local_account_with_a_deleted_users_name_or_uid_is_left_alone() {
    on_a_node(|node| {
        node.settings(ON);
        leave_job("dis@pve", 2001);
        leave_job("old@pve", 2002);
        leave_job("barred@pve", 1001);
        sh("printf 'carl:x:%s:100::/:/bin/sh\\nold@pve:x:1500:100::/:/bin/sh\\n' $(id -u dis@pve) >>/etc/passwd").ok();
        leave_job("old@pve", 2003);
        let _service = serve();
        end([1001]);
        assert!((2001..=2003).all(runs));
    });
}

#[test]
fn nothing_ends_on_a_user_cfg_that_is_empty_cut_or_damaged() {
    on_a_node(|node| {
        node.settings(ON);
        leave_job("joe@pve", 1001);
        let _service = serve();
        let whole = node.read("user.cfg");
        let before = |words: &str| whole[..whole.find(words).unwrap()].to_owned();
        for (text, doubt) in [
            (String::new(), "it is empty"),
            (before("user:joe"), "it stops before the ACL"),
            (before("ors:ShellOnly"), "stops within a line"),
            (whole.replace("user:joe", "usr:joe"), "line 10: unknown kind of line"),
            (whole.replace("Sys.Console", "Sys.Consol"), "'Sys.Consol' is not a privilege"),
        ] {
            fs::write(LOG, "").unwrap();
            node.write("user.cfg", text);
            logs(doubt);
            sleep(A_WHILE);
            assert!(runs(1001), "{doubt}");
        }
        node.write("user.cfg", &whole);
        node.settings(&format!("{ON}realms = ['pev']"));
        logs("accounts.realms names pev");
        node.settings(ON);
        node.edit("user.cfg", "Sys.Console", "Sys.Consol");
        assert!(runs(1001));
        // That last damage cannot make a user look disabled.
        disable(node, "joe@pve");
        end([1001]);
    });
}

#[test]
fn nothing_ends_while_the_store_the_ledger_or_the_settings_cannot_be_read() {
    on_a_plain_node(|node| {
        node.settings(ON);
        leave_job("dis@pve", 1001);
        sh("cp -a /etc/pve /etc/pveauth.toml /tmp").ok();
        let repair = "rm -rf /etc/pve; cp -a /tmp/pve /tmp/pveauth.toml /etc";
        for spoil in [
            "echo nonsense >>/etc/pve/priv/pveauth/ids",
            "echo 'no_such_key = 1' >/etc/pve/priv/pveauth/settings.toml",
            ": >/etc/pve/priv/pveauth/settings.toml",
            "echo 'no_such_key = 1' >>/etc/pveauth.toml",
            "rm -r /etc/pve/*",
        ] {
            sh(spoil).ok();
            let service = serve();
            sleep(A_WHILE);
            assert!(runs(1001), "{spoil}");
            drop(service);
            sh(repair).ok();
        }
        let _service = serve();
        end([1001]);
    });
}

#[test]
fn a_name_that_a_cut_ledger_has_shortened_is_not_taken_for_a_deleted_user() {
    on_a_node(|node| {
        node.settings(ON);
        leave_job("yuki@keys", 2001);
        leave_job("sso@idp", 1001);
        node.edit("priv/pveauth/ids", "yuki@keys", "yuki@key");
        // A user who goes together with the realm is deleted all the same.
        node.edit("domains.cfg", "openid: idp", "openid: idp2");
        node.edit("user.cfg", "user:sso@idp:", "user:sso2@idp2:");
        let _service = serve();
        end([1001]);
        assert!(runs(2001));
    });
}

#[test]
fn the_account_status_ends_sessions_and_its_silence_ends_none_and_delays_none() {
    on_a_node(|node| {
        node.settings(&format!("{ON}[login]\ndirectory_check = \"required\""));
        node.append("user.cfg", "user:gone@dir:1:0::::::\ngroup:operators:gone@dir::\n");
        node.sync();
        leave_job("gone@dir", 1001);
        leave_job("lena@dir", 2001);
        leave_job("ada@pve", 1002);
        {
            let _silent = std::net::TcpListener::bind("127.0.0.1:3890").unwrap();
            let _service = serve();
            disable(node, "ada@pve");
            end([1002]);
            // Time enough to give up on both users.
            sleep(A_WHILE * 2);
            assert!(runs(1001) && runs(2001));
        }
        let (_slapd, _service) = (Slapd::start(), serve());
        logs("gone@dir: the account is disabled, expired or deleted in the directory");
        end([1001]);
        assert!(runs(2001));
    });
}

#[test]
fn explain_and_doctor_say_whose_sessions_end_and_what_is_in_the_way() {
    on_a_node(|node| {
        let step = |user: &str| sh(&format!("pveauth explain {user} | grep -w sessions")).stdout;
        let findings = || sh("pveauth doctor | grep -A1 -E '^\\w+ +sessions '").stdout;
        let has = |text: String, words: &str| assert!(text.contains(words), "{words:?}: {text}");
        node.settings("[accounts]\nrealms = [\"pve\"]");
        assert_eq!(step("dis@pve"), "");
        has(findings(), "end_sessions is off");

        node.settings(&format!("{ON}realms = [\"pve\"]"));
        has(step("ada@pve"), "stay open");
        has(step("dis@pve"), "are ended, since the account is disabled");
        has(step("barred@pve"), "are ended, since the account is no longer permitted");
        has(findings(), "systemctl restart pveauth-sync");
        let _service = serve();
        has(findings(), "the sessions of disabled and deleted users are ended");

        sh("sed -i /pam_loginuid/d /etc/pam.d/sshd; sed -i /pam_systemd/d /etc/pam.d/common-session").ok();
        has(findings(), "pam_loginuid.so' to /etc/pam.d/sshd");
        node.append("user.cfg", "acl:1:/mis typed:barred@pve:ShellOnly:\n");
        has(step("barred@pve"), "stay open for now: /etc/pve/user.cfg, line 49");
        has(findings(), "may concern stay open: /etc/pve/user.cfg, line 49");
        node.append("user.cfg", "user:cut");
        has(findings(), "no session is ended: /etc/pve/user.cfg");
    });
}

#[test]
fn what_proxmoxs_own_commands_leave_behind_keeps_no_session_open() {
    on_a_node(|node| {
        node.settings(ON);
        let realm = |name| format!("\nopenid: {name}\n\tissuer-url https://idp.invalid\n");
        node.append("domains.cfg", &(realm("old") + &realm("old2")));
        crate::directory::story::add_users(node, &["max@old", "max@old2"]);
        node.append("user.cfg", "role:Own:Sys.Console:\nacl:1:/:vm@pve:Own:\n");
        node.sync();
        for (user, job) in
            [("sso@idp", 1001), ("max@old", 1002), ("vm@pve", 1003), ("joe@pve", 1004)]
        {
            leave_job(user, job);
        }
        leave_job("max@old2", 2001);
        let _service = serve();

        // As `pveum role delete`, and as a newer Proxmox that has given a role a new privilege.
        node.edit("user.cfg", "role:Own:Sys.Console:", "role:Other:Sys.FromTheFuture:");
        sh("pveauth realm delete idp; pveauth user delete max@old; pveauth realm delete old
            pveauth id retire joe@pve")
        .ok();
        end(1001..=1004);
        logs("sso@idp: the account's realm is deleted");
        logs("joe@pve: the account's UID is retired");
        leave_job("joe@pve", 2002);
        node.append("user.cfg", "\n");
        sleep(A_WHILE);
        assert!(runs(2001) && runs(2002));
    });
}

#[test]
fn the_last_user_of_a_new_store_loses_the_session() {
    on_a_plain_node(|node| {
        node.settings(ON);
        for (start, job) in
            [("true", 1001), ("echo user:root@pam:1:0:::::: >/etc/pve/user.cfg", 1002)]
        {
            sh(&format!(
                "rm -r /etc/pve; pveauth init; {start}; pveauth user add joe@pve
                pveauth acl modify / --users joe@pve --roles Administrator"
            ))
            .ok();
            leave_job("joe@pve", job);
            let _service = serve();
            sh("pveauth user delete joe@pve").ok();
            end([job]);
        }
    });
}

#[test]
fn a_session_that_begins_just_before_the_expiry_ends_and_a_task_gets_five_seconds() {
    on_a_node(|node| {
        node.settings(ON);
        // By then the service searches /proc only every sixteen seconds.
        let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
        let expiry = now() + 21;
        node.edit("user.cfg", ":4000000000:", &format!(":{expiry}:"));
        let _service = serve();
        sh(r#"echo -n $(id -u dis@pve) >/proc/self/loginuid
              setsid -f bash -c 'trap "sleep 5; touch /tmp/unlocked; exit" TERM; sleep 1001 & wait' &>/dev/null"#)
        .ok();
        wait_until("the task has unlocked its guest", || fs::exists("/tmp/unlocked").unwrap());

        wait_until("the expiry is near", || now() + 1 >= expiry);
        leave_job("temp@pve", 1002);
        end([1002]);
        // The next periodic search would have come later.
        assert!(now() < expiry + 12);
    });
}

#[test]
fn neither_another_sources_user_nor_an_expiry_without_quorum_loses_a_session() {
    on_a_node(|node| {
        node.settings(ON);
        let cluster = Pmxcfs::start();
        for (user, job) in [("old@pve", 1001), ("dis@pve", 1002), ("kim@pve", 2001)] {
            leave_job(user, job);
        }
        sh("echo \"bob:x:$(id -u kim@pve):100::/:/bin/sh\" >/var/lib/extrausers/passwd
            sed -i '/^passwd:/s/$/ extrausers/' /etc/nsswitch.conf; pveauth user delete kim@pve")
        .ok();
        cluster.set_quorum(false);
        let _service = serve();
        end([1002]);
        logs("this node has no quorum");
        assert!(runs(1001));
        cluster.set_quorum(true);
        end([1001]);
        assert!(runs(2001));
    });
}
