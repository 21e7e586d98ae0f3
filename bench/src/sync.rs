//! `pveauth sync`, alone and as the watcher.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use pveauth_tests::{Server, run, sh};

use crate::hosts::install_pveauth;
use crate::results::{Figure, Finding, Samples, Unit};
use crate::site::{Site, TEAM_SIZE};

const RUNS: usize = 11;
const IDLE: Duration = Duration::from_secs(20);

pub fn measure() -> Vec<Finding> {
    install_pveauth();
    let mut figures = Vec::new();
    let mut add = |what: &str, users, unit, samples, limit| {
        let samples = Samples(samples);
        figures.push(Finding::Sync(Figure { what: what.into(), users, unit, samples, limit }));
    };
    for users in [1000, 10_000, 100_000] {
        let site = Site::new(users);
        site.write(Path::new("/etc/pve"), "pve");
        let (first, first_memory) =
            syncs(&site, |_| "rm -rf /etc/pve/priv/pveauth /var/lib/pveauth".into());
        let (later, memory) =
            syncs(&site, |run| format!("sed -i '1s/:Pat[0-9]*:/:Pat{run}:/' /etc/pve/user.cfg"));
        // The limit grows as the site does.
        let limit = (users >= 10_000).then_some(0.05 * users as f64 / 10_000.0);
        add("the first sync", users, Unit::Seconds, first, limit);
        add("a sync after a change", users, Unit::Seconds, later, limit);
        add(
            "peak memory of either",
            users,
            Unit::Bytes,
            vec![memory.max(first_memory)],
            Some(100e6),
        );
        if users == 10_000 {
            let (memory, load) = idle_watcher();
            add("idle `--watch`: private memory", users, Unit::Bytes, vec![memory], Some(5e6));
            add("idle `--watch`: CPU", users, Unit::ShareOfACore, vec![load], Some(0.001));
        }
    }
    figures
}

/// Each run's seconds, and the most bytes that any used. `change` gives the script that goes before a run.
fn syncs(site: &Site, change: impl Fn(usize) -> String) -> (Vec<f64>, f64) {
    let report = format!("{} users, {} groups", site.users, site.users / TEAM_SIZE + 1);
    let mut kibibytes = 0.0_f64;
    let once = |turn| {
        sh(&change(turn)).ok();
        let start = Instant::now();
        let ran = run(Command::new("/usr/bin/time").args(["--format=%M", "pveauth", "sync"]));
        let seconds = start.elapsed().as_secs_f64();
        assert!(ran.ok().contains("updated") && ran.stdout.contains(&report), "{ran:?}");
        kibibytes = kibibytes.max(ran.stderr.trim().parse().unwrap());
        seconds
    };
    ((0..RUNS).map(once).collect(), kibibytes * 1024.0)
}

/// Its private bytes and its share of a core, with its child's.
fn idle_watcher() -> (f64, f64) {
    let mut command = Command::new("pveauth");
    let watcher = Server(command.args(["sync", "--watch"]).stdout(Stdio::null()).spawn().unwrap());
    std::thread::sleep(Duration::from_secs(2));
    let pid = watcher.0.id();
    let family = || {
        let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap();
        format!("{pid} {children}")
    };
    let processes = family();
    let of_all = |file: &str| -> String {
        let read = |pid| fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap();
        processes.split_whitespace().map(read).collect()
    };
    let word = |line: &str, at| line.split_whitespace().nth(at).unwrap().parse::<f64>().unwrap();
    let busy = || of_all("schedstat").lines().map(|line| word(line, 0) / 1e9).sum::<f64>();

    let before = busy();
    std::thread::sleep(IDLE);
    let load = (busy() - before) / IDLE.as_secs_f64();
    assert_eq!(family(), processes, "the watcher started a process whose time is not counted");
    let memory = of_all("smaps_rollup");
    let private = memory.lines().filter(|line| line.starts_with("Private_"));
    (private.map(|line| word(line, 1) * 1024.0).sum(), load)
}
