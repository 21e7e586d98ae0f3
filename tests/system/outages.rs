//! pmxcfs frozen, killed, stopped, or without quorum.

use pveauth_tests::nss::Module;
use pveauth_tests::pam::{self, Pam};
use pveauth_tests::site::{JOE_KEY, oathtool, password, recovery_key, totp};
use pveauth_tests::{Node, Pmxcfs, Server, Sshd, Usage, child, on_a_node, sh, wait_until};

type Fault = fn(&mut Pmxcfs);

const FAULTS: [(Fault, &str); 4] = [
    (|store| store.freeze(), "did not answer within 2s"),
    (|store| store.hang_at("read"), "did not answer within 2s"),
    (Pmxcfs::kill, "/etc/pve is down"),
    (Pmxcfs::stop, "/etc/pve is down"),
];

fn start(node: &Node) -> Pmxcfs {
    node.settings("[login]\ntimeout = 2");
    Pmxcfs::start()
}

#[test]
fn an_outage_denies_our_users_spares_everyone_else_and_ends_by_itself() {
    on_a_node(|node| {
        let (mut store, sshd, nss) = (start(node), Sshd::start(), Module::load());
        let _watcher = Server::start("pveauth sync --watch");
        node.add_local_user("carl");
        sshd.authorize_key("root");
        sshd.authorize_key("ada@pve");
        for (round, (fault, reason)) in FAULTS.into_iter().enumerate() {
            node.login("ada@pve").password().is_admitted();
            fault(&mut store);
            assert_eq!(
                node.login("joe@pve").password().is_denied(reason).code,
                pam::AUTHINFO_UNAVAIL
            );
            sshd.ssh("ada@pve").by("publickey").run("true").fails_with("unavailable on this node");
            node.pveauth(&["sync"]).fails_with(reason);

            node.login("carl").service("other").password().is_admitted();
            node.login("bob@example.com").is_passed_by();
            assert_eq!(sshd.ssh("root").by("publickey").run("id -un joe@pve").ok(), "joe@pve");

            sh(&format!("echo 'user:new{round}@pve:1:0::::::' >>{}/user.cfg", Pmxcfs::DATA)).ok();
            if round < 2 {
                store.thaw()
            } else {
                store.restart()
            }
            wait_until("the watcher catches up", || nss.user(&format!("new{round}@pve")).is_ok());
        }
        node.login("joe@pve").password().answer(totp(JOE_KEY)).is_admitted();
    });
}

#[test]
fn the_host_can_exit_while_a_read_hangs_and_leaves_its_pipes_closed() {
    on_a_node(|node| {
        let store = start(node);
        store.hang_at("read user.cfg");
        // `sh` returns only when nobody holds its pipes any more.
        sh("pveauth sync").fails_with("did not answer");
        assert_eq!(
            child::spawn(|| Pam::start(Node::SERVICE, "ada@pve").account()).wait(),
            pam::AUTHINFO_UNAVAIL
        );
        assert_ne!(sh("pgrep pveauth-store").ok(), "");
        store.thaw();
        wait_until("the stuck workers end", || sh("pgrep pveauth-store").status == 1);
    });
}

#[test]
fn a_long_lived_host_collects_the_workers_that_it_left_behind() {
    on_a_node(|node| {
        let store = start(node);
        // The first login opens syslog's socket.
        node.login("ada@pve").password().is_admitted();
        let before = Usage::now();
        store.hang_at("read user.cfg");
        (0..3).for_each(|_| drop(node.login("ada@pve").password().is_denied("did not answer")));
        store.thaw();
        wait_until("nothing is left", || {
            node.login("ada@pve").password().attempt().code == pam::SUCCESS
                && Usage::now() == before
        });
    });
}

#[test]
fn a_stop_between_any_two_reads_of_a_login_skips_no_second_factor() {
    on_a_node(|node| {
        let mut store = start(node);
        for request in [
            "read domains.cfg",
            "read user.cfg",
            "stat priv",
            "read priv/shadow.cfg",
            "stat priv/tfa.cfg",
            "read priv/tfa.cfg",
        ] {
            // Without the pointer in user.cfg, nothing else would show that a factor is missing.
            sh(&format!("sed -i 's/:x:$/::/' {}/user.cfg", Pmxcfs::DATA)).ok();
            store.hang_at(request);
            let login = child::spawn(|| {
                Pam::start(Node::SERVICE, "joe@pve").answers(&[&password("joe@pve")]).authenticate()
            });
            store.wait_until_it_hangs();
            store.stop();
            assert_eq!(login.wait(), pam::AUTHINFO_UNAVAIL, "{request}");
            store.restart();
        }
        let mut pam = Pam::start(Node::SERVICE, "joe@pve");
        pam.on_prompt(move |prompt| {
            if prompt.contains("TOTP") {
                store.stop();
            }
        });
        assert_eq!(
            pam.answers(&[&password("joe@pve"), &totp(JOE_KEY)]).authenticate(),
            pam::AUTHINFO_UNAVAIL
        );
        assert_eq!(sh("ls -A /etc/pve").ok(), "");
    });
}

#[test]
fn another_nodes_change_counts_at_once_despite_the_kernels_cache() {
    on_a_node(|node| {
        let _store = start(node);
        for _ in 0..5 {
            node.login("ada@pve").password().is_admitted();
            sh(&format!("echo 'acl:1:/nodes:ada@pve:NoAccess:' >>{}/user.cfg", Pmxcfs::DATA)).ok();
            node.login("ada@pve").password().is_denied("permission denied");
            sh(&format!("sed -i '$d' {}/user.cfg", Pmxcfs::DATA)).ok();
        }
    });
}

#[test]
fn without_quorum_logins_work_and_a_code_still_counts_once() {
    on_a_node(|node| {
        let store = start(node);
        let joe = |code: &str| node.login("joe@pve").password().answer(code);
        let (before, code, next) =
            (node.read("priv/tfa.cfg"), totp(JOE_KEY), oathtool("--totp", JOE_KEY, 30));
        store.set_quorum(false);
        node.login("ada@pve").password().is_admitted();
        let codes = child::race(20, |_| {
            Pam::start(Node::SERVICE, "joe@pve")
                .answers(&[&password("joe@pve"), &code])
                .authenticate()
        });
        assert_eq!(codes.iter().filter(|code| **code == pam::SUCCESS).count(), 1);
        joe(&recovery_key("joe@pve", 1))
            .is_denied("without quorum a recovery key")
            .tells("no quorum");

        node.settings("[login]\ntotp_without_quorum = false");
        joe(&next).is_denied("without quorum a TOTP code");
        node.settings("");
        sh("mount --bind -o ro /var/lib/pveauth /var/lib/pveauth").ok();
        joe(&next).is_denied("Read-only file system");
        sh("umount /var/lib/pveauth").ok();
        assert_eq!(node.read("priv/tfa.cfg"), before);

        store.set_quorum(true);
        joe(&code).is_denied("used before");
        joe(&next).is_admitted();
        joe(&recovery_key("joe@pve", 1)).is_admitted();
    });
}

#[test]
fn a_lock_from_before_the_quorum_was_lost_holds_up_no_code() {
    on_a_node(|node| {
        let store = start(node);
        sh("mkdir -p /etc/pve/priv/lock/file-priv_tfa_cfg").ok();
        let joe = node.login("joe@pve").password().answer(totp(JOE_KEY));
        joe.clone().is_denied("holds the lock");
        store.set_quorum(false);
        joe.is_admitted();
    });
}

#[test]
fn without_quorum_guessing_still_ends_at_eight() {
    on_a_node(|node| {
        let store = start(node);
        store.set_quorum(false);
        (0..8).for_each(|_| {
            drop(node.login("joe@pve").password().answer("000000").is_denied("wrong second factor"))
        });
        node.login("joe@pve").password().answer(totp(JOE_KEY)).is_denied("TOTP is locked");
    });
}

#[test]
fn without_quorum_writes_say_why_and_new_names_wait() {
    on_a_node(|node| {
        let store = start(node);
        sh(&format!(
            "echo 'user:new@pve:1:0::::::' >>{0}/user.cfg; sed -i s/:Joe:/:Joseph:/ {0}/user.cfg",
            Pmxcfs::DATA
        ))
        .ok();
        store.set_quorum(false);
        sh("echo ada@pve:new-passphrase | chpasswd").fails_with("no quorum");
        assert!(node.sync().contains("quorum"));
        assert!(
            sh("getent passwd joe@pve").ok().contains("Joseph")
                && sh("getent passwd new@pve").status == 2
        );

        let _watcher = Server::start("pveauth sync --watch >/tmp/watch.log 2>&1");
        wait_until("the watcher has tried", || sh("grep quorum /tmp/watch.log").status == 0);
        store.set_quorum(true);
        wait_until("the new name resolves", || sh("getent passwd new@pve").status == 0);
    });
}
