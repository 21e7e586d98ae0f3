//! The records of used codes on one node, and the write of tfa.cfg that follows them.

use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pveauth_tests::pam::{self, Pam};
use pveauth_tests::site::{
    JOE_KEY, KIM_TABLET_KEY, LOCK_KEY, oathtool, password, recovery_key, totp,
};
use pveauth_tests::{Login, Node, Pmxcfs, Transport, child, on_a_node, sh, wait_until};
use serde_json::Value;

use crate::doctor::finds;

const TFA: &str = "priv/tfa.cfg";
const LOCK: &str = "/etc/pve/priv/lock/file-priv_tfa_cfg";

fn joe(node: &Node, code: &str) -> Login {
    node.login("joe@pve").password().answer(code)
}

/// From the imitation's own files, or else through the mount, where a write can leave a gap.
fn tfa_cfg() -> Value {
    let paths = [Pmxcfs::DATA, "/etc/pve"].map(|dir| format!("{dir}/{TFA}"));
    let content = paths.iter().find_map(|path| fs::read(path).ok());
    serde_json::from_slice(&content.unwrap_or_default()).unwrap_or_default()
}

/// Waits until Joe's `last-count` is the step of this code.
#[track_caller]
pub fn wait_for_last_count(code: &str) {
    wait_until("tfa.cfg has the step", || {
        let step = tfa_cfg()["users"]["joe@pve"]["totp"][0]["entry"]["last-count"].as_u64();
        step.is_some_and(|step| sh(&format!("oathtool --base32 -c {step} {JOE_KEY}")).ok() == code)
    });
}

#[test]
fn a_busy_lock_denies_nobody_and_only_delays_the_write() {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        node.settings("[login]\ntimeout = 2");
        let before = node.read(TFA);
        sh(&format!("mkdir -p {LOCK}")).ok();
        let [earlier, code] = [0, 30].map(|seconds| oathtool("--totp", JOE_KEY, seconds));
        // The eighth try, which would have earned a lock-out.
        (0..7).for_each(|_| drop(joe(node, "000000").is_denied("wrong second factor")));
        joe(node, &code).is_admitted();
        assert_eq!(sh("ls /var/lib/pveauth/lock-outs").ok(), "");
        for transport in Transport::ALL {
            transport.run(node, || {
                joe(node, &code).is_denied("used before");
                joe(node, &earlier).is_denied("used before");
            });
        }
        assert_eq!(node.read(TFA), before);
        sh(&format!("rmdir {LOCK}")).ok();
        wait_for_last_count(&code);
    });
}

#[test]
fn what_proxmox_overwrites_is_refused_all_the_same_and_is_restored() {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        for (number, transport) in Transport::BY_IPC.into_iter().enumerate() {
            transport.run(node, || {
                let (older, key) = (node.read(TFA), recovery_key("joe@pve", 1 + number));
                let code = oathtool("--totp", JOE_KEY, 30 * number as i64);
                joe(node, &key).is_admitted();
                joe(node, &code).is_admitted();
                wait_for_last_count(&code);
                let newer = tfa_cfg();
                node.write(TFA, older);
                joe(node, &code).is_denied("used before");
                assert_eq!(joe(node, &key).attempt().code, pam::AUTH_ERR);
                wait_until("both are restored", || tfa_cfg() == newer);
            });
        }
    });
}

#[test]
fn a_change_that_proxmox_makes_during_our_write_is_kept() {
    on_a_node(|node| {
        let store = Pmxcfs::start();
        let change_kim = |mark: &str| {
            sh(&format!(
                "cd {}/priv; sed 's/\"kim@pve\":{{/&\"{mark}\":1,/' tfa.cfg >tfa.cfg.tmp.77",
                Pmxcfs::DATA
            ))
            .ok()
        };
        let rename = || sh(&format!("cd {}/priv; mv tfa.cfg.tmp.77 tfa.cfg", Pmxcfs::DATA)).ok();

        // Proxmox ends its write while ours is under way.
        let code = totp(JOE_KEY);
        store.hang_at("write priv/tfa.cfg");
        joe(node, &code).is_admitted();
        store.wait_until_it_hangs();
        change_kim("first");
        rename();
        store.thaw();
        wait_for_last_count(&code);
        assert_eq!(tfa_cfg()["users"]["kim@pve"]["first"], 1);

        // It has only begun, and its rename could come just before ours.
        store.hang_at("write priv/tfa.cfg");
        let login = child::spawn(|| {
            let answers = [&*password("joe@pve"), &recovery_key("joe@pve", 1)];
            Pam::start(Node::SERVICE, "joe@pve").answers(&answers).authenticate()
        });
        store.wait_until_it_hangs();
        change_kim("second");
        store.record_requests();
        store.thaw();
        let looks = || store.requests().iter().filter(|line| *line == "list priv").count();
        wait_until("it has looked again", || looks() >= 2);
        rename();
        assert_eq!(login.wait(), pam::SUCCESS);
        let users = &tfa_cfg()["users"];
        assert_eq!(users["kim@pve"]["second"], 1);
        assert_eq!(users["joe@pve"]["recovery"]["entries"][1], Value::Null);
    });
}

#[test]
fn a_step_goes_neither_to_another_key_nor_into_a_file_that_is_lost() {
    on_a_node(|node| {
        let steps = || fs::read_to_string("/etc/pve/priv/pveauth/totp-used").unwrap_or_default();
        sh(&format!("mkdir -p {LOCK}")).ok();
        joe(node, &totp(JOE_KEY)).is_admitted();
        node.edit(TFA, JOE_KEY, LOCK_KEY);
        let replaced = node.read(TFA);
        sh(&format!("rmdir {LOCK}")).ok();
        wait_until("the step is kept elsewhere", || steps().lines().count() == 2);
        assert_eq!(node.read(TFA), replaced);

        sh(&format!("until mkdir {LOCK}; do sleep 0.1; done")).ok();
        joe(node, &totp(LOCK_KEY)).is_admitted();
        sh(&format!("rm /etc/pve/{TFA}; rmdir {LOCK}")).ok();
        wait_until("the step is kept elsewhere", || steps().lines().count() == 3);
        assert!(!fs::exists(format!("/etc/pve/{TFA}")).unwrap());
    });
}

#[test]
fn a_login_is_not_refused_for_its_own_claim_which_another_node_has_written_already() {
    on_a_node(|node| {
        let store = Pmxcfs::start();
        store.hang_at("read priv/pveauth/used-codes");
        std::thread::scope(|scope| {
            scope.spawn(|| joe(node, &totp(JOE_KEY)).is_admitted());
            store.wait_until_it_hangs();
            let mut file = tfa_cfg();
            let entry = &mut file["users"]["joe@pve"]["totp"][0]["entry"];
            let step = pveauth_common::clock::now() / 30;
            *entry = serde_json::json!({"totp": entry.take(), "last-count": step});
            fs::write(format!("{}/{TFA}", Pmxcfs::DATA), file.to_string()).unwrap();
            store.thaw();
        });
    });
}

#[test]
fn a_claim_waits_for_a_pmxcfs_that_has_just_lost_corosync() {
    on_a_node(|node| {
        let store = Pmxcfs::start();
        store.set_busy(true);
        store.record_requests();
        std::thread::scope(|scope| {
            scope.spawn(|| joe(node, &totp(JOE_KEY)).is_admitted());
            sh(&format!("mkdir {}/priv/pveauth/used-codes", Pmxcfs::DATA)).ok();
            let tries =
                || store.requests().iter().filter(|line| line.starts_with("create")).count();
            wait_until("it tries again", || tries() > 1);
            store.set_busy(false);
        });
    });
}

#[test]
fn a_service_that_is_stopped_in_any_way_leaves_no_code_out_of_tfa_cfg() {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        let signal = |service: &pveauth_tests::Server, signal| {
            kill(Pid::from_raw(service.0.id() as i32), signal).unwrap();
        };
        let last_counts = || node.read(TFA).matches("last-count").count();
        let (before, mut service) = (last_counts(), node.serve());
        joe(node, &totp(JOE_KEY)).is_admitted();
        signal(&service, Signal::SIGTERM);
        service.0.wait().unwrap();
        assert_eq!(last_counts(), before + 1);

        let (service, next) = (node.serve(), oathtool("--totp", JOE_KEY, 30));
        sh(&format!("until mkdir {LOCK}; do sleep 0.1; done")).ok();
        joe(node, &next).is_admitted();
        signal(&service, Signal::SIGSTOP);
        sh(&format!("rmdir {LOCK}")).ok();
        let kims = oathtool("--totp=sha512", KIM_TABLET_KEY, 0);
        node.login("kim@pve").password().answer(kims).is_admitted();
        wait_for_last_count(&next);
    });
}

#[test]
fn doctor_finds_an_old_lock_a_late_code_and_a_file_that_is_nearly_full() {
    on_a_node(|node| {
        let _store = Pmxcfs::start();
        crate::doctor::make_well(node);
        let priv_dir = format!("{}/priv", Pmxcfs::DATA);
        let code = totp(JOE_KEY);
        sh(&format!("mkdir {LOCK}")).ok();
        let service = node.serve();
        joe(node, &code).is_admitted();
        drop(service);
        sh(&format!("cd {priv_dir}; touch -d '20 seconds ago' lock/* pveauth/used-codes/*")).ok();
        let report = node.pveauth(&["doctor"]);
        report.fails_with("file-priv_tfa_cfg has been held for");
        report.fails_with("a lock expires after 120 seconds. Do not delete it");
        report.fails_with("tfa.cfg lacks 1 used code");

        sh(&format!("touch -d '121 seconds ago' {priv_dir}/lock/*")).ok();
        assert!(node.pveauth(&["doctor"]).ok().contains("it has expired"));
        node.sync();
        wait_for_last_count(&code);
        assert!(!node.pveauth(&["doctor"]).ok().contains("used code"));

        let pad_to = |name: &str, size: usize| {
            node.append(name, &"\n".repeat(size - node.read(name).len()));
        };
        pad_to("user.cfg", 838_800);
        assert!(!node.pveauth(&["doctor"]).ok().contains("user.cfg is at"));
        pad_to("user.cfg", 838_900);
        pad_to(TFA, 1_000_000);
        finds("note", "user.cfg is at 80% of pmxcfs's limit");
        finds("note", "tfa.cfg is at 95% of pmxcfs's limit");
    });
}
