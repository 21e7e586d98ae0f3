//! Writes to pmxcfs that are cut off, refused or made on several nodes at once.

use std::collections::BTreeSet;
use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pveauth_tests::pam::{self, Pam};
use pveauth_tests::site::{JOE_KEY, password, totp};
use pveauth_tests::{
    Cluster, Member, Node, Pmxcfs, Server, child, on_a_node, on_a_plain_node, sh, wait_until,
};

const LOCK: &str = "/srv/cluster/priv/lock/file-priv_shadow_cfg";

fn shadow() -> String {
    fs::read_to_string("/srv/cluster/priv/shadow.cfg").unwrap()
}

fn change(service: &str, user: &str, new: &str) -> i32 {
    Pam::start(service, user).answers(&[new, new]).change_password()
}

fn leftovers() -> String {
    sh(r"cd /srv/cluster; find . -ignore_readdir_race \( -name '*.tmp*' -o -name 'file-*' \) -prune")
        .ok()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Killed {
    Host,
    Engine,
    EngineAndWorker,
}

/// Nothing but the test runs in its sandbox, so these are the processes of its one login.
fn processes_named(pattern: &str) -> Vec<Pid> {
    let found = sh(&format!("pgrep -x '{pattern}'")).stdout;
    found.lines().map(|id| Pid::from_raw(id.parse().unwrap())).collect()
}

#[test]
fn a_writer_killed_at_any_step_leaves_the_old_content_or_the_new() {
    on_a_node(|node| {
        let store = Pmxcfs::start();
        let mut current = password("ada@pve");
        let steps = [
            "mkdir priv/lock/file-priv",
            "read priv/shadow",
            "create priv/shadow",
            "write priv/shadow",
            "rename priv/shadow",
            "rmdir priv/lock/file-priv",
        ];
        let killings = [Killed::Host, Killed::Engine, Killed::EngineAndWorker];
        for (step, killed) in steps.into_iter().flat_map(|step| killings.map(|who| (step, who))) {
            let (before, new) = (shadow(), format!("{step}, {killed:?}"));
            let ours_are_gone = || processes_named("pveauth-.*").is_empty();
            wait_until("the last login's processes end", ours_are_gone);
            store.hang_at(step);
            let host = child::spawn(|| change(Node::SERVICE, "ada@pve", &new));
            store.wait_until_it_hangs();
            let victims = match killed {
                Killed::Host => vec![host.0],
                Killed::Engine => processes_named("pveauth-login"),
                Killed::EngineAndWorker => processes_named("pveauth-.*"),
            };
            assert!(!victims.is_empty());
            victims.into_iter().for_each(|victim| _ = kill(victim, Signal::SIGKILL));
            assert_ne!(host.wait(), pam::SUCCESS);
            store.thaw();
            wait_until("the others end", ours_are_gone);

            // The engine ends what it has begun, and the daemon a request that it has taken.
            if killed == Killed::Host || step.starts_with("rename") || step.starts_with("rmdir") {
                let changed = shadow().lines().zip(before.lines()).filter(|(a, b)| a != b).count();
                assert_eq!(changed, 1, "{new}");
                current = new;
            } else {
                assert_eq!(shadow(), before, "{new}");
            }
            node.login("ada@pve").answer(&current).is_admitted();
            if killed == Killed::EngineAndWorker {
                // The next writer takes the lock over, and removes the temporary file.
                sh(&format!("touch -c -d '121 seconds ago' {LOCK}")).ok();
                assert_eq!(change(Node::SERVICE, "nopw@pve", "new-passphrase"), pam::SUCCESS);
            }
            assert_eq!(leftovers(), "", "{step}");
        }
    });
}

#[test]
fn the_user_who_runs_passwd_can_kill_it_but_not_its_writer() {
    on_a_node(|_| {
        let store = Pmxcfs::start();
        store.hang_at("write priv/shadow");
        let _passwd = Server::start(
            r"runuser -u ada@pve -- passwd <<<$'ada-passphrase\nnew-passphrase\nnew-passphrase'",
        );
        store.wait_until_it_hangs();
        let kill = |name: &str| sh(&format!("runuser -u ada@pve -- kill -9 $(pgrep -x {name})"));
        kill("pveauth-store").fails_with("not permitted");
        kill("pveauth-login").fails_with("not permitted");
        kill("passwd").ok();
        store.thaw();
        wait_until("the worker has cleaned up", || leftovers().is_empty());
    });
}

#[test]
fn a_write_that_timed_out_does_not_happen_later_and_frees_its_lock() {
    on_a_node(|node| {
        node.settings("[login]\ntimeout = 2");
        let (store, before) = (Pmxcfs::start(), shadow());
        store.hang_at("write priv/shadow");
        assert_eq!(change(Node::SERVICE, "ada@pve", "too-late-now"), pam::AUTHTOK_ERR);
        store.thaw();
        wait_until("the worker has cleaned up", || leftovers().is_empty());
        assert_eq!(shadow(), before);
    });
}

#[test]
fn a_full_store_and_a_held_lock_each_leave_the_old_content() {
    on_a_node(|node| {
        node.settings("[login]\ntimeout = 2");
        let store = Pmxcfs::start();
        let is_refused = |reason: &str| {
            let (before, first_line) = (shadow(), node.log.since(0).len());
            assert_eq!(change(Node::SERVICE, "nopw@pve", "new-passphrase"), pam::AUTHTOK_ERR);
            assert!(node.log.since(first_line).concat().contains(reason), "{}", node.log.text());
            assert!(shadow() == before);
        };
        store.set_full(true);
        is_refused("No space left");
        node.login("joe@pve").password().answer(totp(JOE_KEY)).is_denied("No space left");
        store.set_full(false);
        assert_eq!(leftovers(), "");

        sh(&format!("mkdir {LOCK}")).ok();
        is_refused("holds the lock");
        sh(&format!("touch -d '121 seconds ago' {LOCK}")).ok();
        assert_eq!(change(Node::SERVICE, "nopw@pve", "new-passphrase"), pam::SUCCESS);
        assert_eq!(leftovers(), "");
        node.login("nopw@pve").answer("new-passphrase").is_admitted();
    });
}

#[test]
fn only_our_own_old_temporary_files_are_removed_and_never_a_files_last_copy() {
    on_a_node(|node| {
        let _store = Pmxcfs::start();
        let lay = || {
            sh("cd /srv/cluster; mkdir -p priv/realm
                touch -d '5 minutes ago' {user.cfg,priv/tfa.cfg,priv/pveauth/ssh-keys}.tmp.0123456789ab \
                    priv/tfa.cfg.tmp.4711 priv/realm/{x.pw.tmp.0123456789ab,.fuse_hidden01}
                touch domains.cfg.tmp.0123456789ab")
            .ok()
        };
        let only_the_others_are_left = || {
            sh("cd /srv/cluster; find . -name '*.tmp*' | sort | xargs").stdout
                == "./domains.cfg.tmp.0123456789ab ./priv/realm/x.pw.tmp.0123456789ab ./priv/tfa.cfg.tmp.4711\n"
        };
        lay();
        node.sync();
        assert!(only_the_others_are_left(), "{}", leftovers());
        lay();
        let _service = node.serve();
        wait_until("the service has removed them", only_the_others_are_left);
    });
}

#[test]
fn a_rename_that_a_restart_cuts_in_two_keeps_the_new_content() {
    on_a_node(|node| {
        let mut store = Pmxcfs::start();
        let _open = fs::File::open("/etc/pve/priv/shadow.cfg").unwrap();
        store.hang_at("gap priv/shadow.cfg");
        let host = child::spawn(|| change(Node::SERVICE, "ada@pve", "new-passphrase"));
        store.wait_until_it_hangs();
        store.restart();
        assert_ne!(host.wait(), pam::SUCCESS);
        wait_until("the lock is released", || !fs::exists(LOCK).unwrap());
        node.settings("[login]\ntimeout = 1");
        node.login("ada@pve").password().is_denied("wait 120 seconds");
        sh("cd /etc/pve/priv; mv shadow.cfg.tmp.* shadow.cfg").ok();
        node.login("ada@pve").answer("new-passphrase").is_admitted();
    });
}

#[test]
fn three_nodes_at_once_give_no_id_twice_accept_no_code_twice_and_lose_no_change() {
    on_a_plain_node(|node| {
        sh("rm -r /etc/pve/priv/pveauth").ok();
        node.settings("[accounts]\nid_range = [5000, 5059]\n[login]\ntimeout = 60");
        let (cluster, code) = (Cluster::start(), totp(JOE_KEY));
        let logins = child::race(21, |number| {
            cluster.members[number % 3].enter();
            let user = format!("u{number}@pve");
            let joes = Pam::start(Node::SERVICE, "joe@pve")
                .answers(&[&password("joe@pve"), &code])
                .authenticate();
            node.pveauth(&["user", "add", &user, "--groups", "admins"]).ok();
            assert_eq!(change(Node::SERVICE, &user, &password(&user)), pam::SUCCESS);
            joes
        });
        let count = |wanted: i32| logins.iter().filter(|code| **code == wanted).count();
        assert_eq!((count(pam::SUCCESS), count(pam::AUTH_ERR)), (1, 20), "{logins:?}");

        cluster.wait_for_quorum();
        let ids = |member: &Member| {
            member.sh("pveauth sync >&2; getent -s pve group | cut -d: -f1,3").ok()
        };
        let firsts = ids(&cluster.members[0]);
        for member in &cluster.members {
            assert_eq!(ids(member), firsts);
            member.run(|| {
                (0..21).for_each(|number| {
                    drop(node.login(&format!("u{number}@pve")).password().is_admitted())
                });
            });
        }
        let numbers: BTreeSet<_> = firsts.lines().map(|line| line.split(':').nth(1)).collect();
        assert_eq!((firsts.lines().count(), numbers.len()), (53, 53));
        let search = "find /etc/pve -name '*.tmp*' -o -name 'file-*'";
        wait_until("nothing is left", || cluster.members[0].sh(search).text().is_empty());
    });
}
