//! A login with a TOTP code on three real nodes, against the write of tfa.cfg that it does not wait for.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use pveauth_common::clock;
use pveauth_tests::pam::SUCCESS;
use pveauth_tests::{Cluster, Member, Pmxcfs, Syslog, wait_until};

use crate::hosts::{OURS, install_pveauth};
use crate::logins::{PVE, probe};
use crate::results::{Finding, Race, Samples, Target};
use crate::site::Site;

const USERS: usize = 10_000;
const SERVICE: &str = "bench";
const FILE: &str = "priv/tfa.cfg";

/// The two take turns in blocks, so that the logins meet their own writes, and no others.
const BLOCKS: usize = 5;
const LOGINS_EACH: usize = 81;
const WRITES_EACH: usize = 9;

pub fn race() -> Vec<Finding> {
    assert!(Pmxcfs::is_real_one_given(), "this part needs PMXCFS=PATH");
    install_pveauth();
    Syslog::start();
    let site = Site::new(USERS);
    site.write(Path::new("/etc/pve"), "pve");
    fs::write("/etc/pam.d/other", "").unwrap();
    fs::write(format!("/etc/pam.d/{SERVICE}"), format!("{PVE}\n")).unwrap();
    let cluster = Cluster::start();
    let node = &cluster.members[0];

    // A code counts once, so each login has a user of its own.
    let users = site.spread(2 * BLOCKS * LOGINS_EACH, true);
    let (first_half, second_half) = users.split_at(users.len() / 2);
    let services = cluster.serve();
    // They begin with a sync.
    std::thread::sleep(Duration::from_secs(3));
    let served = against_bare_writes(node, first_half, "", Target::Speed(5.0));
    drop(services);
    vec![served, against_bare_writes(node, second_half, ", no service", Target::None)]
}

fn against_bare_writes(node: &Member, users: &[usize], suffix: &str, target: Target) -> Finding {
    let (mut logins, mut writes) = (Samples::default(), Samples::default());
    let last_counts = || node.read(FILE).matches("last-count").count();
    for block in users.chunks(LOGINS_EACH) {
        let expected = last_counts() + block.len();
        let log_in = |user: &usize| {
            probe(SERVICE, &Site::typed_with_code(*user, clock::now() / 30), SUCCESS)
        };
        logins.0.extend(node.run(|| block.iter().map(log_in).collect::<Vec<_>>()));
        wait_until("tfa.cfg has every code", || last_counts() == expected);
        let content = node.read(FILE);
        writes.0.extend((0..WRITES_EACH).map(|_| node.run(|| bare_write(&content))));
    }
    let peer = format!("a bare write and rename of {} KiB", node.read(FILE).len() >> 10);
    Finding::Login(Race {
        work: format!("password and TOTP, three nodes{suffix}"),
        users: USERS,
        target,
        times: vec![(OURS.into(), logins), (peer, writes)],
    })
}

fn bare_write(content: &str) -> f64 {
    let (file, start) = (format!("/etc/pve/{FILE}"), Instant::now());
    fs::write(format!("{file}.tmp"), content).unwrap();
    fs::rename(format!("{file}.tmp"), file).unwrap();
    start.elapsed().as_secs_f64()
}
