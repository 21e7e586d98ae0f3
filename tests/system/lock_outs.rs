//! Counting wrong factors, in the files that Proxmox's web interface uses too.

use std::fs;

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use pveauth_tests::pam::{self, Pam};
use pveauth_tests::site::{JOE_KEY, LOCK_KEY, password, recovery_key, totp};
use pveauth_tests::{Node, Pmxcfs, child, on_a_node, sh, wait_until};
use serde_json::{Value, json};

use crate::used_codes::wait_for_last_count;

const COUNTERS: &str = "/run/pve-private/tfa-challenges/joe@pve";

fn counters() -> Value {
    serde_json::from_slice(&fs::read(COUNTERS).unwrap()).unwrap()
}

fn joes(node: &Node, field: &str) -> Value {
    serde_json::from_str::<Value>(&node.read("priv/tfa.cfg")).unwrap()["users"]["joe@pve"][field]
        .clone()
}

fn joe(node: &Node, code: &str) -> pveauth_tests::Login {
    node.login("joe@pve").password().answer(code)
}

#[test]
fn the_eighth_wrong_code_in_a_row_locks_totp_until_a_recovery_key() {
    on_a_node(|node| {
        let guess = |times: usize| {
            (0..times).for_each(|_| drop(joe(node, "000000").is_denied("wrong second factor")))
        };
        guess(7);
        assert_eq!(counters(), json!({"totp_failures": 7, "tfa_failures": 7}));
        assert_eq!(
            sh(&format!("stat -c %a {COUNTERS} /run/pve-private /run/pve-private/*")).ok(),
            "600\n700\n700"
        );
        joe(node, &totp(JOE_KEY)).is_admitted();
        guess(7);
        assert_eq!(joes(node, "totp-locked"), Value::Null);
        guess(1);
        assert_eq!(joes(node, "totp-locked"), true);

        let next = pveauth_tests::site::oathtool("--totp", JOE_KEY, 30);
        assert_eq!(
            joe(node, &next).is_denied("TOTP is locked").tells("recovery key").prompts[1],
            "Recovery key: "
        );
        joe(node, &recovery_key("joe@pve", 1)).is_admitted();
        assert_eq!(
            (joes(node, "totp-locked"), counters()),
            (Value::Null, json!({"totp_failures": 0, "tfa_failures": 0}))
        );
        joe(node, &next).is_admitted();
        node.login("lock@pve").password().answer(totp(LOCK_KEY)).is_denied("TOTP is locked");
    });
}

#[test]
fn proxmoxs_counts_go_on_here_and_the_hundredth_failure_locks_everything_for_an_hour() {
    on_a_node(|node| {
        let theirs =
            json!({"webauthn-auths": [{"created": 5}], "totp_failures": 2, "tfa_failures": 98});
        sh(&format!("umask 077; mkdir -p $(dirname {COUNTERS}); echo '{theirs}' >{COUNTERS}")).ok();
        joe(node, "0000-0000-0000-0000").is_denied("wrong second factor");
        assert_eq!(
            counters(),
            json!({"webauthn-auths": [{"created": 5}], "totp_failures": 2, "tfa_failures": 99})
        );
        let in_an_hour = || sh("date -d '1 hour' +%s").ok().parse::<u64>().unwrap();
        let earliest = in_an_hour();
        joe(node, "nonsense").is_denied("wrong second factor");
        let until = joes(node, "tfa-locked-until").as_u64().unwrap();
        assert!((earliest..=in_an_hour()).contains(&until));
        assert_eq!(
            joe(node, &recovery_key("joe@pve", 1))
                .is_denied("all second factors are locked")
                .prompts
                .len(),
            1
        );

        node.edit("priv/tfa.cfg", &until.to_string(), &(until - 3601).to_string());
        joe(node, &totp(JOE_KEY)).is_admitted();
    });
}

#[test]
fn guesses_made_at_once_get_no_more_tries() {
    on_a_node(|node| {
        let codes = child::race(20, |_| {
            Pam::start(Node::SERVICE, "joe@pve")
                .answers(&[&password("joe@pve"), "000000"])
                .authenticate()
        });
        assert_eq!(codes, [pam::AUTH_ERR; 20]);
        assert_eq!(node.log.text().matches("wrong second factor").count(), 8);
        assert_eq!(joes(node, "totp-locked"), true);
    });
}

#[test]
fn a_wrong_password_counts_nothing() {
    on_a_node(|node| {
        node.settings("[login.service.combined]\ncombined = true");
        node.pam_service("combined", "");
        node.login("joe@pve").answer("wrong").answer("000000").is_denied("wrong password");
        node.login("joe@pve").service("combined").answer("wrong000000").is_denied("wrong password");
        assert!(!fs::exists(COUNTERS).unwrap());
    });
}

#[test]
fn state_that_users_could_steer_is_refused_and_no_link_is_followed() {
    on_a_node(|node| {
        let dir = "/run/pve-private/tfa-challenges";
        for (trap, reason) in [
            (format!("ln -s /tmp/target/file {COUNTERS}"), "symbolic link"),
            (format!("rmdir {dir}; ln -s /tmp/target {dir}"), "symbolic link"),
            ("rm -r /run/pve-private; ln -s /tmp/target /run/pve-private".into(), "symbolic link"),
            (format!("chmod 777 {dir}"), "someone other than root"),
            ("chown nobody /run/pve-private".into(), "someone other than root"),
            (format!("install -o nobody /dev/null {COUNTERS}"), "someone other than root"),
            ("ln -s /tmp/target/file /var/lib/pveauth/totp-used".into(), "symbolic link"),
        ] {
            sh(&format!("rm -rf /run/pve-private; mkdir -p {dir} /tmp/target; echo mine >/tmp/target/file; {trap}")).ok();
            joe(node, &totp(JOE_KEY)).is_denied(reason);
            assert_eq!(sh("cat /tmp/target/*").ok(), "mine");
        }
    });
}

#[test]
fn a_guess_that_cannot_be_counted_is_not_checked() {
    on_a_node(|node| {
        sh("mkdir /run/pve-private; mount -t tmpfs -o size=4k,mode=700 full /run/pve-private; ! cat /dev/zero >/run/pve-private/filler").ok();
        joe(node, &totp(JOE_KEY)).is_denied("cannot be written");
        assert!(joes(node, "totp")[0]["entry"].is_string());
    });
}

/// Whoever runs su sets its limits.
fn try_with_files_of_at_most(bytes: u64, code: &str) -> i32 {
    let login = child::spawn(|| {
        SigSet::from(Signal::SIGXFSZ).thread_block().unwrap();
        setrlimit(Resource::RLIMIT_FSIZE, bytes, bytes).unwrap();
        Pam::start(Node::SERVICE, "joe@pve").answers(&[&password("joe@pve"), code]).authenticate()
    });
    login.wait()
}

#[test]
fn a_file_size_limit_neither_resets_the_count_nor_dodges_the_lock() {
    on_a_node(|node| {
        joe(node, "000000").is_denied("wrong second factor");
        let seven = json!({"totp_failures": 7, "tfa_failures": 9});
        fs::write(COUNTERS, seven.to_string()).unwrap();
        let tfa_cfg = node.read("priv/tfa.cfg").len() as u64;
        for limit in [0, 20, 35, 36, 37, 100, tfa_cfg + 5] {
            // The engine lifts the limit, unless this is a container in which root may not.
            assert_ne!(try_with_files_of_at_most(limit, "000000"), pam::SUCCESS, "{limit}");
            assert!(counters()["totp_failures"].as_u64() >= Some(7), "{limit}");
        }
    });
}

#[test]
fn a_last_try_that_is_no_wrong_guess_leaves_no_lock() {
    on_a_node(|node| {
        let (code, seven) = (totp(JOE_KEY), json!({"totp_failures": 7, "tfa_failures": 99}));
        joe(node, &code).is_admitted();
        wait_for_last_count(&code);
        let before = node.read("priv/tfa.cfg");
        fs::write(COUNTERS, seven.to_string()).unwrap();
        joe(node, &code).is_denied("used before");
        assert_eq!((node.read("priv/tfa.cfg"), counters()), (before, seven));
        joe(node, &pveauth_tests::site::oathtool("--totp", JOE_KEY, 30)).is_admitted();
        assert!(!node.read("priv/tfa.cfg").contains("locked-until"));
        assert_eq!(sh("ls /var/lib/pveauth/lock-outs").ok(), "");
        assert_eq!(joes(node, "totp-locked"), Value::Null);
    });
}

#[test]
fn a_lock_out_does_not_make_a_lost_tfa_cfg_anew() {
    on_a_node(|node| {
        node.append("domains.cfg", "pve: pve\n\ttfa type=oath\n");
        node.append("user.cfg", &format!("user:ada@pve:1:0:::::v2-{LOCK_KEY}:\n"));
        sh("rm /etc/pve/priv/tfa.cfg").ok();
        let ada = |code: &str| node.login("ada@pve").password().answer(code);
        (0..8).for_each(|_| drop(ada("000000").is_denied("wrong second factor")));
        ada(&totp(LOCK_KEY)).is_denied("TOTP is locked");
        assert!(!fs::exists("/etc/pve/priv/tfa.cfg").unwrap());
    });
}

#[test]
fn no_login_leaves_an_empty_file_on_which_proxmoxs_unlock_would_fail() {
    on_a_node(|node| {
        node.edit("priv/tfa.cfg", "\"joe@pve\"", "\"was-joe@pve\"");
        node.edit("priv/tfa.cfg", "\"lock@pve\"", "\"joe@pve\"");
        joe(node, &totp(LOCK_KEY)).is_denied("TOTP is locked");
        assert_eq!(sh("mkdir -p /run/pve-private; find /run/pve-private -type f -empty").ok(), "");

        sh(&format!("install -D -m 600 /dev/null {COUNTERS}")).ok();
        let _service = node.serve();
        wait_until("the service has filled it", || fs::metadata(COUNTERS).unwrap().len() > 1);
        assert_eq!(counters(), json!({"totp_failures": 0, "tfa_failures": 0}));
    });
}

fn lock_joe_out_without_quorum(node: &Node, cluster: &Pmxcfs) {
    cluster.set_quorum(false);
    (0..8).for_each(|_| drop(joe(node, "000000").is_denied("wrong second factor")));
    assert_eq!(joes(node, "totp-locked"), Value::Null);
}

#[test]
fn a_lock_out_without_quorum_outlasts_a_reboot_and_reaches_the_cluster_with_the_next_login() {
    on_a_node(|node| {
        let cluster = Pmxcfs::start();
        lock_joe_out_without_quorum(node, &cluster);
        sh("rm -r /run/pve-private").ok();
        joe(node, &totp(JOE_KEY)).is_denied("TOTP is locked");
        cluster.set_quorum(true);
        joe(node, &totp(JOE_KEY)).is_denied("TOTP is locked");
        assert_eq!(joes(node, "totp-locked"), true);
        joe(node, &recovery_key("joe@pve", 1)).is_admitted();
        joe(node, &totp(JOE_KEY)).is_admitted();
    });
}

#[test]
fn the_service_brings_a_lock_out_to_the_cluster_when_quorum_returns() {
    on_a_node(|node| {
        let cluster = Pmxcfs::start();
        let _service = node.serve();
        lock_joe_out_without_quorum(node, &cluster);
        cluster.set_quorum(true);
        wait_until("it has gone", || sh("ls /var/lib/pveauth/lock-outs").ok().is_empty());
        assert_eq!(joes(node, "totp-locked"), true);
        // As an unlock on another node, which leaves this node's counts.
        node.write("priv/tfa.cfg", include_str!("../data/site/pve/priv/tfa.cfg"));
        joe(node, &totp(JOE_KEY)).is_admitted();
    });
}

#[test]
fn a_stored_lock_out_opens_and_a_damaged_one_denies() {
    on_a_node(|node| {
        let file = "/var/lib/pveauth/lock-outs/joe@pve";
        sh(&format!("install -D -m 600 /dev/null {file}")).ok();
        joe(node, &totp(JOE_KEY)).is_denied("run: pveauth user tfa unlock joe@pve");
        node.pveauth(&["user", "tfa", "unlock", "joe@pve"]).ok();
        joe(node, &totp(JOE_KEY)).is_admitted();

        sh(&format!("install -m 600 /src/tests/data/stored/lock-out-1 {file}")).ok();
        node.sync();
        assert_eq!(
            (joes(node, "totp-locked"), joes(node, "tfa-locked-until")),
            (json!(true), json!(4_102_444_800_u64))
        );
    });
}

#[test]
fn a_recovery_key_that_gets_no_lock_counts_no_failure_and_a_lock_out_waits_for_it() {
    on_a_node(|node| {
        node.settings("[login]\ntimeout = 1");
        sh("mkdir -p /etc/pve/priv/lock/file-priv_tfa_cfg").ok();
        joe(node, "0000-0000-0000-0000")
            .is_denied("a lock expires after 120 seconds")
            .tells("The cluster is busy");
        assert!(!fs::exists(COUNTERS).unwrap());

        (0..7).for_each(|_| drop(joe(node, "000000").is_denied("wrong second factor")));
        joe(node, "000000").is_denied("holds on this node only for now");
        joe(node, &totp(JOE_KEY)).is_denied("TOTP is locked");
        sh("rmdir /etc/pve/priv/lock/file-priv_tfa_cfg").ok();
        wait_until("it has gone", || sh("ls /var/lib/pveauth/lock-outs").ok().is_empty());
        assert_eq!(joes(node, "totp-locked"), true);
    });
}

#[test]
fn a_last_try_is_not_free_because_its_engine_dies_or_its_lock_out_cannot_be_kept() {
    on_a_node(|node| {
        let (store, code) = (Pmxcfs::start(), totp(JOE_KEY));
        (0..7).for_each(|_| drop(joe(node, "000000").is_denied("wrong second factor")));
        sh("mount --bind -o ro /var/lib/pveauth /var/lib/pveauth").ok();
        joe(node, &code).is_denied("Read-only file system");
        sh("umount --lazy /var/lib/pveauth; mkdir /etc/pve/priv/pveauth/used-codes").ok();

        store.hang_at("create priv/pveauth/used-codes");
        std::thread::scope(|scope| {
            scope.spawn(|| joe(node, &code).is_denied("ended without a verdict"));
            store.wait_until_it_hangs();
            sh("kill -KILL $(pgrep -nx pveauth-login)").ok();
        });
        store.thaw();
        joe(node, &code).is_denied("TOTP is locked");
    });
}

#[test]
fn a_user_whose_keys_are_in_user_cfg_is_locked_out_in_tfa_cfg() {
    on_a_node(|node| {
        node.append("domains.cfg", "pve: pve\n\ttfa type=oath\n");
        node.append("user.cfg", &format!("user:ada@pve:1:0:::::v2-{LOCK_KEY}:\n"));
        let ada = |code: &str| node.login("ada@pve").password().answer(code);
        (0..8).for_each(|_| drop(ada("000000").is_denied("wrong second factor")));
        assert!(node.read("priv/tfa.cfg").contains(r#""ada@pve":{"totp-locked":true}"#));
    });
}

#[test]
fn sudos_wish_for_silence_hides_no_reason_that_sshd_would_show() {
    on_a_node(|node| {
        let told = |user: &str, answers: &[&str], flags: i32| {
            let mut pam = Pam::start(Node::SERVICE, user);
            pam.flags = flags;
            assert_ne!(pam.answers(answers).authenticate(), pam::SUCCESS);
            pam.script().messages.concat()
        };
        node.settings("[login]\nsecond_factor = \"required\"");
        for (user, answer, words) in [
            ("lock@pve", password("lock@pve"), "TOTP is locked"),
            ("ada@pve", password("ada@pve"), "you have none"),
            ("lock@pve", "wrong".into(), ""),
            ("ada@pve", "wrong".into(), ""),
            ("stranger@pve", "wrong".into(), ""),
        ] {
            let answers = [answer.as_str(), "123456"];
            let message = told(user, &answers, pam::SILENT);
            assert!(message.contains(words) && message.is_empty() == words.is_empty(), "{message}");
            assert_eq!(message, told(user, &answers, 0));
        }
    });
}
