//! The engine that the module starts when no service answers.

use std::fs::File;

use pveauth_tests::pam::{self, Pam};
use pveauth_tests::site::{HEINZ_KEY, JOE_KEY, password, recovery_key, totp};
use pveauth_tests::{Node, Pmxcfs, Terminal, child, on_a_node, sh, wait_until};

/// As nobody, with all that a user can set before running su.
const SU: &str = "setpriv --reuid=65534 --regid=65534 --groups=4 nice -n 9 bash -c \
    'trap \"\" TERM HUP; umask 777; ulimit -Sf 0; ulimit -St 5; cd /tmp; exec 7</etc/passwd; \
    exec env MARK=1 su joe@pve -c \"echo in as \\$(id -un)\"'";

#[test]
fn the_engine_takes_nothing_from_the_user_who_runs_su() {
    on_a_node(|_| {
        let _cluster = Pmxcfs::real_or_imitation();
        let mut terminal = Terminal::start(SU);
        terminal.answers("Password: ", &password("joe@pve")).sees("TOTP code");
        let engine = sh("pgrep -x pveauth-login").ok();
        let shows = |script: &str| sh(&format!("cd /proc/{engine}; {script}")).ok();
        assert_eq!(
            shows("grep -E '^(Umask|Uid|Gid|Groups|SigBlk):' status | xargs"),
            "Umask: 0022 Uid: 0 0 0 0 Gid: 0 0 0 0 Groups: SigBlk: 0000000000000000"
        );
        // Of the ordinary signals, Rust's runtime ignores SIGPIPE.
        assert!(shows("grep SigIgn status").ends_with("0001000"));
        assert_eq!(shows("cat environ; readlink cwd fd/1 fd/2 | xargs"), "/ /dev/null /dev/null");
        assert!(!shows("ls -l fd").contains("/etc/passwd"));
        assert_eq!(shows("grep -cE '^Max (cpu time|file size) +unlimited' limits"), "2");
        assert_eq!(sh(&format!("ps -o tty=,ppid= {engine} | xargs")).ok(), "? 1");
        sh(&format!("setpriv --reuid=65534 kill -STOP {engine}")).fails_with("not permitted");
        terminal.answers(": ", &totp(JOE_KEY)).sees("in as joe@pve");
    });
}

#[test]
fn one_engine_checks_both_phases_afresh_and_a_reused_descriptor_is_left_alone() {
    on_a_node(|node| {
        let authenticated = || {
            let mut pam = Pam::start(Node::SERVICE, "ada@pve");
            assert_eq!(pam.answers(&[&password("ada@pve")]).authenticate(), pam::SUCCESS);
            pam
        };
        child::check(|| {
            let mut pam = authenticated();
            let socket =
                sh(&format!("ss -xp | grep -m1 'u_str.*pid={},'", std::process::id())).ok();
            let number = socket.rsplit_once("fd=").unwrap().1.trim_end_matches([')', ' ']);
            nix::unistd::close(number.parse::<i32>().unwrap()).unwrap();
            let own: Vec<File> = (0..20).map(|_| File::open("/etc/passwd").unwrap()).collect();
            assert_eq!(pam.account(), pam::SUCCESS);
            drop(pam);
            assert!(own.iter().all(|file| file.metadata().is_ok_and(|status| status.is_file())));
        });
        let mut pam = authenticated();
        pam.answers(&["new-passphrase"; 2]);
        assert_eq!(pam.change_password(), pam::SUCCESS);

        let mut pam = Pam::start(Node::SERVICE, "joe@pve");
        pam.answers(&[&password("joe@pve"), &totp(JOE_KEY)]);
        assert_eq!(pam.authenticate(), pam::SUCCESS);
        std::fs::remove_file("/usr/bin/pveauth").unwrap();
        node.edit("user.cfg", "user:joe@pve:1", "user:joe@pve:0");
        assert_eq!(pam.account(), pam::PERM_DENIED);
    });
}

#[test]
fn the_engine_ends_with_its_caller() {
    on_a_node(|_| {
        let mut terminal = Terminal::start(SU);
        terminal.sees("Password: ");
        sh("kill -KILL $(pgrep -x su)").ok();
        wait_until("the engine has ended", || sh("pgrep -x pveauth-login").status == 1);
    });
}

#[test]
fn a_user_who_stops_su_holds_no_cluster_lock() {
    on_a_node(|node| {
        let cluster = Pmxcfs::start();
        let mut terminal = Terminal::start(SU);
        terminal.answers("Password: ", &password("joe@pve")).sees("TOTP code");
        cluster.hang_at("rename priv/tfa.cfg");
        terminal.answers(": ", &recovery_key("joe@pve", 1));
        cluster.wait_until_it_hangs();
        sh("setpriv --reuid=65534 kill -STOP $(pgrep -x su)").ok();
        cluster.thaw();
        node.login("joe@pve").password().answer(recovery_key("joe@pve", 2)).is_admitted();
    });
}

#[test]
fn an_engine_holds_no_connection_to_pmxcfs_while_it_waits() {
    on_a_node(|_| {
        let _cluster = Pmxcfs::real_or_imitation();
        let connections =
            || sh("cat /proc/$(pgrep -x pveauth-login)/maps").ok().matches("/qb-").count();
        let mut pam = Pam::start(Node::SERVICE, "joe@pve");
        pam.on_prompt(move |_| wait_until("it has let go", || connections() == 0));
        assert_eq!(pam.answers(&[&password("joe@pve"), "000000"]).authenticate(), pam::AUTH_ERR);
        assert_eq!(pam.script().prompts.len(), 2);
        wait_until("it has ended", || sh("pgrep -x pveauth-login").status == 1);

        // sshd runs the account phase in another process, so the engine waits for it in vain.
        let mut pam = Pam::start(Node::SERVICE, "ada@pve");
        assert_eq!(pam.answers(&[&password("ada@pve")]).authenticate(), pam::SUCCESS);
        wait_until("it has let go", || connections() == 0);
        assert_eq!(pam.account(), pam::SUCCESS);
    });
}

#[test]
fn only_a_program_that_root_alone_can_replace_is_run() {
    on_a_node(|node| {
        sh("cp /usr/bin/pveauth /opt/pveauth; mkdir -m 777 /opt/open").ok();
        for (change, culprit) in [
            ("chmod g+w /usr/bin/pveauth", "/usr/bin/pveauth"),
            ("chown nobody /usr/bin/pveauth", "/usr/bin/pveauth"),
            ("chmod o+w /usr/bin", "/usr/bin;"),
            (
                "ln -s ../pveauth /opt/open/link; ln -sf /opt/open/link /usr/bin/pveauth",
                "/opt/open",
            ),
        ] {
            sh(change).ok();
            node.login("ada@pve").password().is_denied(&format!("replace it, through {culprit}"));
            sh("chmod 755 /usr/bin; install /opt/pveauth /usr/bin/").ok();
        }
        sh("rm /usr/bin/pveauth; ln -s ../../../opt/pveauth /usr/local/bin/pveauth").ok();
        node.login("ada@pve").password().is_admitted();
    });
}

#[test]
fn without_an_engine_our_users_are_denied_and_nobody_else() {
    on_a_node(|node| {
        node.pam_service("second", "second_factor_only");
        node.add_local_user("heinz");
        for (breakage, reason) in [
            ("cp /bin/true /usr/bin/pveauth", "ended without a verdict"),
            (
                "printf '#!/bin/sh\\necho nonsense >&0; sleep 1' >/usr/bin/pveauth",
                "another protocol version",
            ),
            ("rm /usr/bin/pveauth", "it is missing"),
        ] {
            sh(breakage).ok();
            for user in ["ada@pve", "stranger@pve", "stranger@corp"] {
                node.login(user).password().is_denied(reason).tells("unavailable");
                assert_eq!(Pam::start(Node::SERVICE, user).account(), pam::AUTHINFO_UNAVAIL);
            }
            node.login("bob@example.com").is_passed_by();
            node.login("heinz").is_passed_by();
            node.login("heinz").service("second").answer(totp(HEINZ_KEY)).is_denied(reason);
            node.login("root").service("second").is_passed_by();
        }
    });
}

#[test]
fn a_login_with_its_own_settings_does_not_ask_the_service() {
    on_a_node(|node| {
        let _service = node.serve();
        sh("touch /etc/other.toml; rm /usr/bin/pveauth").ok();
        node.pam_service("other-settings", "config=/etc/other.toml");
        node.login("ada@pve").password().is_admitted();
        node.login("ada@pve").service("other-settings").password().is_denied("it is missing");
    });
}
