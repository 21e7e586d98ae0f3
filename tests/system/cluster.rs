//! TOTP on three nodes. With `PMXCFS=PATH` they are real, and the site is as large as pmxcfs allows.
//! `--nocapture` shows the counts.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::time::{Duration, Instant};

use pveauth_common::clock;
use pveauth_common::tfa::{Totp, TotpAlgorithm};
use pveauth_tests::pam::{self, Pam};
use pveauth_tests::site::password;
use pveauth_tests::{Cluster, Ipc, Member, Node, Pmxcfs, child, on_a_plain_node, wait_until};
use serde_json::{Map, Value, json};

const TFA: &str = "priv/tfa.cfg";

/// The first with real nodes, and the second with the imitation.
fn scale(real: usize, imitated: usize) -> usize {
    if Pmxcfs::is_real_one_given() { real } else { imitated }
}

fn id(user: usize) -> String {
    format!("user{user:05}@pve")
}

fn key(user: usize) -> Totp {
    Totp::new(format!("key of user {user:08}").into(), TotpAlgorithm::Sha1, 6, 30).unwrap()
}

/// Its codes stay valid for more than a minute.
fn next_step() -> u64 {
    clock::now() / 30 + 1
}

/// Every user has a key, and Ada's password.
fn start_a_large_site(node: &Node) -> Cluster {
    let users = 0..scale(4000, 400);
    let shadow = node.read("priv/shadow.cfg");
    let hash = shadow.lines().find_map(|line| line.strip_prefix("ada:")).unwrap();
    let lines = |line: &dyn Fn(usize) -> String| users.clone().map(line).collect::<String>();
    node.append("priv/shadow.cfg", &lines(&|user| format!("user{user:05}:{hash}\n")));
    node.append("user.cfg", &lines(&|user| format!("user:{}:1:0:::::x:\n", id(user))));
    let members = lines(&|user| id(user) + ",");
    node.append("user.cfg", &format!("group:all:{members}::\nacl:1:/nodes:@all:PVESysAdmin:\n"));
    let entry = |user| {
        let factor = json!({
            "id": format!("00000000-0000-4000-8000-{user:012}"),
            "description": "phone",
            "created": 1_700_000_000,
            "entry": *key(user).to_uri("pve", &id(user)),
        });
        (id(user), json!({ "totp": [factor] }))
    };
    node.write(TFA, json!({ "users": users.map(entry).collect::<Map<_, _>>() }).to_string());
    Cluster::start()
}

/// On the node that this thread has entered.
fn log_in(user: usize, step: u64) -> i32 {
    let code = String::from_utf8(key(user).code(step).unwrap().into()).unwrap();
    let mut pam = Pam::start(Node::SERVICE, id(user));
    match pam.answers(&[&password("ada@pve"), &code]).authenticate() {
        pam::SUCCESS => pam.account(),
        denied => denied,
    }
}

/// All at one moment, dealt out over the nodes. `shift` moves each user to another one.
fn log_in_at_once(nodes: &[Member], users: Range<usize>, step: u64, shift: usize) -> Vec<i32> {
    child::race(users.len(), |number| {
        nodes[(number + shift) % nodes.len()].enter();
        log_in(users.start + number, step)
    })
}

fn count(codes: &[i32], wanted: i32) -> usize {
    codes.iter().filter(|code| **code == wanted).count()
}

/// How often each reason for a denial is in the log.
fn denials(node: &Node) -> BTreeMap<String, usize> {
    let mut counts = BTreeMap::new();
    for line in node.log.text().lines().filter(|line| line.contains(": denied ")) {
        let reason = line.split_once("@pve: ").map_or(line, |(_, reason)| reason);
        *counts.entry(reason.to_owned()).or_default() += 1;
    }
    counts
}

fn without_last_count(member: &Member, users: Range<usize>, step: u64) -> usize {
    let file: Value = serde_json::from_str(&member.read(TFA)).unwrap();
    let last_count = |user: usize| &file["users"][id(user)]["totp"][0]["entry"]["last-count"];
    users.filter(|user| *last_count(*user) != step).count()
}

/// Returns how long it took.
#[track_caller]
fn wait_for_last_counts(member: &Member, users: Range<usize>, step: u64) -> Duration {
    let start = Instant::now();
    wait_until("tfa.cfg has every last-count", || {
        std::thread::sleep(Duration::from_millis(50));
        without_last_count(member, users.clone(), step) == 0
    });
    start.elapsed()
}

fn writes_of_tfa_cfg(member: &Member) -> u64 {
    let version = member.run(|| Ipc::connect().unwrap().ask(1, b"")).unwrap();
    serde_json::from_slice::<Value>(&version).unwrap()[TFA].as_u64().unwrap()
}

/// tfa.cfg's lock and temporary files.
fn leftovers(member: &Member) -> String {
    member.sh("cd /etc/pve/priv; { ls -A; ls -A lock; } | grep -E 'tmp|tfa_cfg' || true").ok()
}

fn wait_for_the_engines(member: &Member) {
    wait_until("the engines have ended", || member.sh("pgrep pveauth").status == 1);
}

/// Runs `body` without the service and then with it, on the same nodes. It gets 0 and then 1.
fn with_and_without_the_service(cluster: &Cluster, body: impl Fn(usize, &str)) {
    body(0, "without the service");
    cluster.members.iter().for_each(wait_for_the_engines);
    let _services = cluster.serve();
    body(1, "with the service");
}

#[test]
fn many_users_log_in_at_once_and_share_a_few_writes() {
    on_a_plain_node(|node| {
        let (cluster, logins) = (start_a_large_site(node), scale(300, 45));
        let first = &cluster.members[0];
        with_and_without_the_service(&cluster, |round, transport| {
            let (users, step) = (round * logins..(round + 1) * logins, next_step());
            let (writes_before, start) = (writes_of_tfa_cfg(first), Instant::now());
            let codes = log_in_at_once(&cluster.members, users.clone(), step, 0);
            let (passed, took) = (count(&codes, pam::SUCCESS), start.elapsed());
            assert_eq!(passed, logins, "{transport}: {:#?}", denials(node));
            let followed = wait_for_last_counts(first, users, step);
            let writes = writes_of_tfa_cfg(first) - writes_before;
            println!(
                "counted: {transport}: {passed} of {logins} logins at once passed in {took:.1?}; \
                 tfa.cfg had them all {followed:.1?} later, after {writes} writes"
            );
            // At most two a second, however slow the machine is.
            assert!(writes <= 2 + 2 * start.elapsed().as_secs());
        });
    });
}

/// Does what Proxmox does after a code in the web interface: it reads tfa.cfg and replaces it,
/// without the lock. Each login is noted in the file and in /tmp/web-logins.
fn web_logins(member: &Member) -> child::Repeating {
    let mut connection = None;
    child::repeat(|| {
        let ipc = connection.get_or_insert_with(|| {
            member.enter();
            fs::write("/tmp/web-logins", "").unwrap();
            Ipc::connect().unwrap()
        });
        let old = String::from_utf8(ipc.read(TFA).unwrap()).unwrap();
        // Between its read and its write, ours can land.
        std::thread::sleep(Duration::from_millis(400));
        let new = old.replacen("\"phone", "\"phone+", 1);
        fs::write("/etc/pve/priv/tfa.cfg.tmp.4711", new).unwrap();
        fs::rename("/etc/pve/priv/tfa.cfg.tmp.4711", "/etc/pve/priv/tfa.cfg").unwrap();
        let so_far = fs::read_to_string("/tmp/web-logins").unwrap();
        fs::write("/tmp/web-logins.new", so_far + "+").unwrap();
        fs::rename("/tmp/web-logins.new", "/tmp/web-logins").unwrap();
    })
}

#[test]
fn no_code_passes_twice_while_proxmox_writes_older_files_back() {
    on_a_plain_node(|node| {
        let (cluster, logins) = (start_a_large_site(node), scale(200, 20));
        let (nodes, first) = (&cluster.members, &cluster.members[0]);
        let marks = || first.read(TFA).matches('+').count();
        with_and_without_the_service(&cluster, |round, transport| {
            let (marks_before, proxmox) = (marks(), web_logins(&nodes[2]));
            let (mut passed, mut refused, mut batches) = (0, 0, Vec::new());
            for start in (round * logins..(round + 1) * logins).step_by(10) {
                let (users, step) = (start..start + 10, next_step());
                passed += count(&log_in_at_once(nodes, users.clone(), step, 0), pam::SUCCESS);
                std::thread::sleep(Duration::from_millis(900));
                refused += count(&log_in_at_once(nodes, users.clone(), step, 1), pam::AUTH_ERR);
                batches.push((users, step));
            }
            drop(proxmox);
            first.sh("rm -f /etc/pve/priv/tfa.cfg.tmp.4711").ok();
            for (users, step) in batches {
                wait_for_last_counts(first, users, step);
            }
            let web = fs::read_to_string("/tmp/web-logins").unwrap().len();
            println!(
                "counted: {transport}: {passed} of {logins} codes passed and {refused} were refused the \
                 second time, beside {web} web logins, of which we overwrote {}",
                web.saturating_sub(marks() - marks_before)
            );
            assert_eq!((passed, refused), (logins, logins), "{}", node.log.text());
            assert!(web > 0);
        });
        let reasons = node.log.text().matches("the code was used before").count();
        assert_eq!(reasons, 2 * logins);
    });
}

#[test]
fn of_logins_on_all_nodes_with_one_code_one_passes() {
    on_a_plain_node(|node| {
        let (cluster, races) = (start_a_large_site(node), scale(30, 3));
        with_and_without_the_service(&cluster, |round, transport| {
            for user in round * races..(round + 1) * races {
                let step = next_step();
                let codes = child::race(6, |number| {
                    cluster.members[number % 3].enter();
                    log_in(user, step)
                });
                assert_eq!((count(&codes, pam::SUCCESS), count(&codes, pam::AUTH_ERR)), (1, 5));
                // An earlier code that was never used, on another node and before tfa.cfg knows.
                assert_eq!(cluster.members[user % 3].run(|| log_in(user, step - 1)), pam::AUTH_ERR);
            }
            println!("counted: {transport}: in each of {races} races of 6 logins, one passed");
        });
    });
}

/// Logs in, and stops the node's pmxcfs while it takes the write of tfa.cfg that follows.
fn stop_during_the_write(member: &Member, user: usize, step: u64, stop: fn(&mut Pmxcfs)) {
    member.with_pmxcfs(|pmxcfs| {
        if !Pmxcfs::is_real_one_given() {
            pmxcfs.hang_at("write priv/tfa.cfg");
        }
        assert_eq!(log_in(user, step), pam::SUCCESS);
        let is_writing = || {
            let names = fs::read_dir("/etc/pve/priv").unwrap().flatten();
            names.into_iter().any(|file| file.file_name().to_string_lossy().contains(".tmp."))
        };
        if Pmxcfs::is_real_one_given() {
            let limit = Instant::now() + Duration::from_secs(5);
            while !is_writing() && Instant::now() < limit {}
        } else {
            pmxcfs.wait_until_it_hangs();
        }
        stop(pmxcfs);
    });
}

#[test]
fn a_restart_of_one_nodes_pmxcfs_denies_nobody_elsewhere_and_leaves_nothing() {
    on_a_plain_node(|node| {
        let (cluster, restarts) = (start_a_large_site(node), scale(10, 2));
        let (first, others) = cluster.members.split_first().unwrap();
        let mut held_the_lock = 0;
        for restart in 0..restarts {
            // Only here, so that it is this node that writes.
            let _service = (restart >= restarts / 2).then(|| first.run(|| node.serve()));
            let (user, step) = (restart * 10, next_step());
            let stop = if restart % 2 == 0 { Pmxcfs::stop } else { Pmxcfs::terminate };
            stop_during_the_write(first, user, step, stop);
            held_the_lock += usize::from(leftovers(&others[0]).contains("tfa_cfg"));
            assert_eq!(log_in_at_once(others, user + 1..user + 7, step, 0), [pam::SUCCESS; 6]);
            assert_eq!(others[0].run(|| log_in(user, step)), pam::AUTH_ERR);

            first.with_pmxcfs(Pmxcfs::restart);
            // Each wait here ends before the lock would expire.
            let took = wait_for_last_counts(&others[0], user..user + 7, step);
            wait_until("the lock and the temporary file are gone", || leftovers(first).is_empty());
            println!("counted: tfa.cfg had every last-count {took:.1?} after a restart");
            if restart + 1 < restarts {
                others.iter().for_each(wait_for_the_engines);
            }
        }
        println!("counted: {held_the_lock} of {restarts} stops left the lock, and denied nobody");
        assert!(held_the_lock > 0);
    });
}

#[test]
fn the_others_finish_the_work_of_a_node_that_loses_power() {
    on_a_plain_node(|node| {
        let cluster = start_a_large_site(node);
        let (first, others) = cluster.members.split_first().unwrap();
        let (_service, step) = (others[0].run(|| node.serve()), next_step());
        // It keeps the first node from writing in the moment that is left to it.
        others[0].sh("mkdir -p /etc/pve/priv/lock/file-priv_tfa_cfg").ok();
        assert_eq!(first.run(|| log_in(0, step)), pam::SUCCESS);
        first.set_connected(false);
        first.power_off();
        let start = Instant::now();
        assert_eq!(log_in_at_once(others, 1..7, step, 0), [pam::SUCCESS; 6], "{}", node.log.text());
        println!("counted: 6 logins passed {:.1?} after another node lost power", start.elapsed());
        assert_eq!(others[1].run(|| log_in(0, step)), pam::AUTH_ERR);
        assert_eq!(without_last_count(&others[0], 0..7, step), 7);
        others[0].sh("rmdir /etc/pve/priv/lock/file-priv_tfa_cfg").ok();
        wait_for_last_counts(&others[0], 0..7, step);
    });
}

#[test]
fn a_code_that_is_used_without_quorum_reaches_the_cluster_afterwards() {
    on_a_plain_node(|node| {
        let cluster = start_a_large_site(node);
        let [first, _, third] = &cluster.members[..] else { unreachable!() };
        with_and_without_the_service(&cluster, |round, _| {
            let (earlier, later, step) = (2 * round, 2 * round + 1, next_step());
            first.sh("mkdir -p /etc/pve/priv/lock/file-priv_tfa_cfg").ok();
            assert_eq!(first.run(|| log_in(earlier, step)), pam::SUCCESS);
            third.wait_for_quorum();
            third.set_connected(false);
            third.wait_until_without_quorum();
            let codes = third.run(|| [earlier, later, later].map(|user| log_in(user, step)));
            assert_eq!(codes, [pam::AUTH_ERR, pam::SUCCESS, pam::AUTH_ERR], "{}", node.log.text());
            first.sh("rmdir /etc/pve/priv/lock/file-priv_tfa_cfg").ok();

            third.set_connected(true);
            wait_for_last_counts(first, earlier..later + 1, step);
            assert_eq!(first.run(|| log_in(later, step)), pam::AUTH_ERR);
            assert_eq!(third.sh("ls /var/lib/pveauth/used-codes").ok(), "");
        });
    });
}
