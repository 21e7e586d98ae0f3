//! `store_down = "admins"`: logins and sudo while pmxcfs is stopped, dead or frozen.

use pveauth_tests::doctor::findings;
use pveauth_tests::pam::{self, Pam};
use pveauth_tests::servers::Slapd;
use pveauth_tests::site::{JOE_KEY, oathtool, password, recovery_key, totp};
use pveauth_tests::{Node, Pmxcfs, Sshd, Transport, manual, on_a_node, sh, wait_until};

const DATABASE: &str = "/var/lib/pve-cluster/config.db";
const DOWN: &str = "/etc/pve is down";

type Fault = fn(&mut Pmxcfs);

/// Each with its end, and the reason that is given meanwhile.
const FAULTS: [(Fault, Fault, &str); 3] = [
    (|store| store.freeze(), |store| store.thaw(), "did not answer within"),
    (Pmxcfs::kill, Pmxcfs::restart, DOWN),
    (Pmxcfs::terminate, Pmxcfs::restart, DOWN),
];

/// ada and joe are administrators. joe has TOTP. The setting is the cluster's.
fn start(node: &Node) -> Pmxcfs {
    node.settings("[login]\ntimeout = 1");
    node.edit(
        "user.cfg",
        "group:admins:ada@pve:",
        "group:admins:ada@pve,joe@pve,dis@pve,lena@dir:",
    );
    node.edit(
        "user.cfg",
        "@operators:ShellOnly:",
        "@operators,@admins:ShellOnly:\nacl:1:/nodes:@admins:Administrator:",
    );
    sh("pveauth settings set login.store_down admins; pveauth setup sudo").ok();
    let mut store = Pmxcfs::real_or_imitation();
    store.keep_a_database();
    store
}

fn database_files() -> String {
    sh("cd /var/lib/pve-cluster; sha256sum config.db*").ok()
}

fn emergency_access() -> String {
    sh("(pveauth doctor || true) | sed -n 's/.*emergency *who could become root //p'")
        .ok()
        .replace('\n', "; ")
}

#[test]
fn only_administrators_pass_in_each_outage_and_the_database_stays_as_it_is() {
    on_a_node(|node| {
        let mut store = start(node);
        for (begin, end, reason) in FAULTS {
            begin(&mut store);
            let before = database_files();
            for transport in Transport::BY_IPC {
                transport.run(node, || {
                    node.login("ada@pve").password().is_admitted().tells("pmxcfs is down");
                    node.login("ada@pve").answer("wrong").is_denied("wrong password");
                    node.login("dis@pve").password().is_denied("disabled");
                    // A stranger does not learn who the administrators are.
                    node.login("yes@pve").answer("wrong").is_denied("wrong password");
                    let denied = node.login("yes@pve").password().is_denied(reason);
                    assert_eq!((denied.passed_auth, denied.code), (false, pam::AUTHINFO_UNAVAIL));
                    assert_eq!(
                        Pam::start(Node::SERVICE, "yes@pve").account(),
                        pam::AUTHINFO_UNAVAIL
                    );
                });
            }
            assert_eq!(database_files(), before, "{reason}");
            end(&mut store);
            assert_eq!(node.login("yes@pve").password().is_admitted().messages, "");
        }
    });
}

#[test]
fn an_administrator_logs_in_by_cluster_key_and_uses_sudo() {
    on_a_node(|node| {
        let mut store = start(node);
        node.pveauth(&["setup", "ssh"]).ok();
        let (sshd, _service) = (Sshd::start_as_configured(), node.serve());
        sh(&format!("pveauth ssh-key add ada@pve {}.pub", Sshd::KEY)).ok();
        let sudo = format!("echo '{}' | sudo -S id -un", password("ada@pve"));
        for (begin, end, _) in FAULTS {
            begin(&mut store);
            let ran = sshd.ssh("ada@pve").by("publickey").run(&sudo);
            assert_eq!(ran.ok().lines().last(), Some("root"));
            assert_ne!(sh("runuser -u yes@pve -- sudo -n id").status, 0);
            end(&mut store);
        }
    });
}

#[test]
fn a_code_counts_once_before_during_and_after_an_outage() {
    on_a_node(|node| {
        let mut store = start(node);
        let joe = || node.login("joe@pve").password();
        let [before, during] = [0, 30].map(|seconds| oathtool("--totp", JOE_KEY, seconds));
        joe().answer(&before).is_admitted();
        store.kill();
        joe().answer(&before).is_denied("used before");
        joe().answer("").is_denied("no code");
        joe().answer(recovery_key("joe@pve", 1)).is_denied("recovery key cannot be marked");
        joe().answer(&during).is_admitted();
        joe().answer(&during).is_denied("used before");
        store.restart();
        joe().answer(&during).is_denied("used before");
    });
}

#[test]
fn wrong_codes_lock_out_during_an_outage_and_reach_the_cluster_after_it() {
    on_a_node(|node| {
        let mut store = start(node);
        let _service = node.serve();
        let locks = || node.read("priv/tfa.cfg").matches("totp-locked").count();
        let locks_before = locks();
        store.terminate();
        for _ in 0..8 {
            node.login("joe@pve").password().answer("000000").is_denied("wrong second factor");
        }
        node.login("joe@pve").password().answer(totp(JOE_KEY)).is_denied("TOTP is locked");
        store.restart();
        wait_until("tfa.cfg has the lock-out", || locks() > locks_before);
    });
}

#[test]
fn a_pmxcfs_that_hangs_only_on_writes_counts_as_frozen() {
    on_a_node(|node| {
        node.settings("[login]\ntimeout = 0.5\nstore_down = 'admins'");
        node.append("user.cfg", "acl:1:/nodes/node1:joe@pve:Administrator:\n");
        let mut store = Pmxcfs::start();
        store.keep_a_database();
        store.hang_at("mkdir");
        node.login("joe@pve").password().answer(totp(JOE_KEY)).is_admitted();
        assert!(store.is_hanging());
        store.thaw();
    });
}

#[test]
fn the_last_settings_decide_and_the_default_lets_nobody_in() {
    on_a_node(|node| {
        let mut store = start(node);
        sh("pveauth settings set login.service.su.store_down deny").ok();
        node.pam_service("su", "");
        store.terminate();
        node.login("ada@pve").password().is_admitted();
        node.login("ada@pve").service("su").password().is_denied(DOWN);
        sh("echo x | passwd ada@pve").fails_with("unavailable on this node");
        node.settings("[login]\nstore_down = 'deny'");
        node.login("ada@pve").password().is_denied(DOWN);

        node.settings("");
        store.restart();
        sh("pveauth settings unset login.store_down").ok();
        store.kill();
        node.login("ada@pve").password().is_denied(DOWN);
    });
}

#[test]
fn a_damaged_or_missing_database_denies_with_the_reason() {
    on_a_node(|node| {
        let mut store = start(node);
        store.terminate();
        sh(&format!("cp -a {DATABASE} /tmp/whole")).ok();
        for (spoil, reason) in [
            ("rm $db", "config.db: it is missing"),
            ("truncate -s 0 $db", "config.db: it is damaged"),
            ("truncate -s -4096 $db", "config.db: it is damaged"),
            ("dd if=/dev/zero of=$db bs=4096 seek=1 count=1 conv=notrunc", "it is damaged"),
            ("echo text >$db", "config.db: it is damaged"),
            ("chmod o+w $db", "someone other than root can write it"),
            ("rm $db; mkfifo $db", "not a regular file"),
        ] {
            sh(&format!("db={DATABASE}; {spoil}")).ok();
            let denied = node.login("ada@pve").password().is_denied(reason);
            assert!(denied.log.contains(DOWN), "{denied:?}");
            sh(&format!("rm -f {DATABASE}; cp -a /tmp/whole {DATABASE}")).ok();
        }
        node.login("ada@pve").password().is_admitted();
    });
}

#[test]
fn a_node_that_boots_without_pmxcfs_lets_administrators_in_and_changes_nothing() {
    on_a_node(|node| {
        let mut store = start(node);
        sh("pveauth settings set accounts.end_sessions true").ok();
        let _session = pveauth_tests::Server::start("runuser -u yes@pve -- sleep 600");
        store.terminate();
        sh("rm -rf /run/pveauth /run/pve-private").ok();
        let index = || sh("sha256sum /var/lib/pveauth/index*").ok();
        let (before, _service) = (index(), node.serve());
        node.login("joe@pve").password().answer(totp(JOE_KEY)).is_admitted();
        node.pveauth(&["sync"]).fails_with(DOWN);
        sh("sleep 2; pgrep -u yes@pve sleep").ok();
        assert_eq!((index(), sh("ls -A /etc/pve").ok()), (before, String::new()));
    });
}

#[test]
fn doctor_says_who_could_become_root_in_each_outage() {
    on_a_node(|node| {
        let _directory = Slapd::start();
        let mut store = start(node);
        assert!(
            emergency_access().ends_with(
                "with pmxcfs down: ada@pve, joe@pve, lena@dir; with the directory down: ada@pve, \
             joe@pve; with both down: ada@pve, joe@pve"
            ),
            "{}",
            emergency_access()
        );
        sh("pveauth settings set realm.dir.offline_days 7").ok();
        node.login("lena@dir").password().is_admitted();
        store.keep_a_database();
        assert!(emergency_access().ends_with("both down: ada@pve, joe@pve, lena@dir"));
        assert_eq!(findings(&["emergency"]), [""; 0]);

        // Proxmox keeps root's keys in pmxcfs.
        sh("pveauth settings unset login.store_down; ssh-keygen -qf /tmp/key -t ed25519 -N ''
            cat /tmp/key.pub >/etc/pve/priv/authorized_keys; mkdir -p ~/.ssh
            ln -s /etc/pve/priv/authorized_keys ~/.ssh/")
        .ok();
        assert!(
            emergency_access()
                .contains("pmxcfs down: nobody; with the directory down: root (SSH key), ada")
        );
        assert!(
            findings(&["emergency"])[0]
                .starts_with("note: who could become root with pmxcfs down: nobody")
        );
        sh("cp /tmp/key.pub ~/.ssh/authorized_keys2").ok();
        assert!(emergency_access().contains("pmxcfs down: nobody;"));
        sh(&manual::blocks("guides/retire-root-password.md", "A spare key for root")[0]).ok();
        assert!(emergency_access().contains("pmxcfs down: root (SSH key);"));
        sh("echo PermitRootLogin no >/etc/ssh/sshd_config.d/root.conf").ok();
        node.add_local_user("carl");
        assert!(emergency_access().contains("pmxcfs down: nobody;"));
        sh("usermod -aG sudo carl").ok();
        node.set_local_password("root");
        assert!(emergency_access().contains("pmxcfs down: root (password), carl (local);"));

        sh(&format!("pveauth settings set login.store_down admins; chmod o+w {DATABASE}")).ok();
        assert!(findings(&["emergency"])[0].starts_with("problem: login.store_down cannot work"));
    });
}

#[test]
fn roots_spare_key_works_in_each_outage() {
    on_a_node(|node| {
        let mut store = start(node);
        sh(&manual::blocks("guides/retire-root-password.md", "A spare key for root")[0]).ok();
        let sshd = Sshd::start_as_configured();
        sh(&format!(
            "mkdir -p ~/.ssh; cp {}.pub ~/.ssh/authorized_keys2
             touch /etc/pve/priv/authorized_keys; ln -s /etc/pve/priv/authorized_keys ~/.ssh/",
            Sshd::KEY
        ))
        .ok();
        for (begin, end, _) in FAULTS {
            begin(&mut store);
            assert_eq!(sshd.ssh("root").by("publickey").run("id -un").ok(), "root");
            end(&mut store);
        }
    });
}
