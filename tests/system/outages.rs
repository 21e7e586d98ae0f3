//! pmxcfs frozen, killed, stopped, or without quorum.

use pveauth_tests::nss::Module;
use pveauth_tests::pam::{self, Pam};
use pveauth_tests::site::{JOE_KEY, oathtool, password, recovery_key, totp};
use pveauth_tests::{
    Node, Pmxcfs, Server, Sshd, Transport, Usage, child, on_a_node, sh, wait_until,
};

type Fault = fn(&mut Pmxcfs);

/// Each with its end, and the reason that is given meanwhile. Only the imitation has the first.
const FAULTS: [(Fault, Fault, &str); 4] = [
    (|store| store.hang_at("read"), |store| store.thaw(), "did not answer within 2s"),
    (|store| store.freeze(), |store| store.thaw(), "did not answer within 2s"),
    (Pmxcfs::kill, Pmxcfs::restart, "/etc/pve is down"),
    (Pmxcfs::stop, Pmxcfs::restart, "/etc/pve is down"),
];

fn start(node: &Node) -> Pmxcfs {
    node.settings("[login]\ntimeout = 2");
    Pmxcfs::start()
}

fn go_through_each_outage(node: &Node, start_watcher: impl FnOnce() -> Server) {
    node.settings("[login]\ntimeout = 2");
    let (mut store, sshd, nss) = (Pmxcfs::real_or_imitation(), Sshd::start(), Module::load());
    let (_watcher, is_real) = (start_watcher(), Pmxcfs::is_real_one_given());
    node.add_local_user("carl");
    sshd.authorize_key("root");
    sshd.authorize_key("ada@pve");
    for (round, (begin, end, reason)) in FAULTS.into_iter().enumerate().skip(is_real.into()) {
        node.login("ada@pve").password().is_admitted();
        begin(&mut store);
        assert_eq!(node.login("joe@pve").password().is_denied(reason).code, pam::AUTHINFO_UNAVAIL);
        sshd.ssh("ada@pve").by("publickey").run("true").fails_with("unavailable on this node");
        node.pveauth(&["sync"]).fails_with(reason);

        node.login("carl").service("other").password().is_admitted();
        node.login("bob@example.com").is_passed_by();
        assert_eq!(sshd.ssh("root").by("publickey").run("id -un joe@pve").ok(), "joe@pve");

        let new_user = format!("user:new{round}@pve:1:0::::::");
        if is_real {
            end(&mut store);
            node.append("user.cfg", &format!("{new_user}\n"));
        } else {
            sh(&format!("echo '{new_user}' >>{}/user.cfg", Pmxcfs::DATA)).ok();
            end(&mut store);
        }
        wait_until("the watcher catches up", || nss.user(&format!("new{round}@pve")).is_ok());
    }
    node.login("joe@pve").password().answer(totp(JOE_KEY)).is_admitted();
}

#[test]
fn an_outage_denies_our_users_spares_everyone_else_and_ends_by_itself() {
    on_a_node(|node| go_through_each_outage(node, || Server::start("pveauth sync --watch")));
}

#[test]
fn the_service_answers_from_nothing_that_it_kept_during_an_outage() {
    on_a_node(|node| go_through_each_outage(node, || node.serve()));
}

#[test]
fn the_host_can_exit_while_a_read_hangs_and_leaves_its_pipes_closed() {
    on_a_node(|node| {
        let store = start(node);
        for transport in [Transport::OneShot, Transport::WithoutIpc] {
            store.hang_at("read user.cfg");
            transport.run(node, || {
                // `sh` returns only when nobody holds its pipes any more.
                sh("pveauth sync").fails_with("did not answer");
                let host = child::spawn(|| Pam::start(Node::SERVICE, "ada@pve").account());
                assert_eq!(host.wait(), pam::AUTHINFO_UNAVAIL);
            });
            // A wait for the IPC can be given up, and a wait for the mount cannot.
            let ours_are_gone = || sh("pgrep pveauth").status == 1;
            match transport {
                Transport::WithoutIpc => assert!(!ours_are_gone()),
                _ => wait_until("nothing waits any more", ours_are_gone),
            }
            store.thaw();
            wait_until("the stuck workers end", ours_are_gone);
        }
    });
}

#[test]
fn a_long_lived_host_keeps_nothing_of_logins_that_timed_out() {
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
        // Without the pointer in user.cfg, nothing else would show that a factor is missing.
        node.edit("user.cfg", "Joe:Doe:::x:", "Joe:Doe::::");
        let reads = ["read domains.cfg", "read user.cfg", "read priv/shadow", "read priv/tfa.cfg"];
        let on_the_mount = ["stat priv", "stat priv/tfa.cfg", "open priv/tfa.cfg", "read .version"];
        let by_ipc = reads.iter().map(|request| (Transport::OneShot, request));
        let without =
            reads.iter().chain(&on_the_mount).map(|request| (Transport::WithoutIpc, request));
        for (transport, request) in by_ipc.chain(without) {
            store.restart();
            store.hang_at(request);
            let joe = || {
                Pam::start(Node::SERVICE, "joe@pve").answers(&[&password("joe@pve")]).authenticate()
            };
            let login = child::spawn(|| transport.run(node, joe));
            store.wait_until_it_hangs();
            store.stop();
            assert_eq!(login.wait(), pam::AUTHINFO_UNAVAIL, "{transport:?}, {request}");
        }
        store.restart();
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
        for transport in Transport::ALL.repeat(2) {
            transport.run(node, || {
                node.login("ada@pve").password().is_admitted();
                sh(&format!("echo 'acl:1:/nodes:ada@pve:NoAccess:' >>{}/user.cfg", Pmxcfs::DATA))
                    .ok();
                node.login("ada@pve").password().is_denied("permission denied");
                sh(&format!("sed -i '$d' {}/user.cfg", Pmxcfs::DATA)).ok();
            });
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
        sh("umount --lazy /var/lib/pveauth").ok();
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
        store.set_quorum(false);
        let joe = |code: &str| node.login("joe@pve").password().answer(code);
        joe(&recovery_key("joe@pve", 1)).is_denied("without quorum a recovery key");
        joe(&totp(JOE_KEY)).is_admitted();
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
