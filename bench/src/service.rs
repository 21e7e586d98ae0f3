//! The service at rest, and how soon it follows a change.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use pveauth_tests::{Pmxcfs, Server, run, sh};

use crate::hosts::{install_pveauth, start_service};
use crate::results::{Figure, Finding, Unit};
use crate::site::Site;

const USERS: usize = 10_000;
const CHANGES: usize = 11;
const IDLE: Duration = Duration::from_secs(20);

pub fn measure() -> Vec<Finding> {
    install_pveauth();
    Site::new(USERS).write(Path::new("/etc/pve"), "pve");
    let _pmxcfs = Pmxcfs::is_real_one_given().then(Pmxcfs::start_real_one);
    let service = start_service();
    let (memory, load) = at_rest(&service);
    let slowest = (0..CHANGES).map(time_to_follow).fold(0.0, f64::max);
    let figure = |what, unit, value, limit| {
        Finding::Sync(Figure::new(what, USERS, unit, vec![value], Some(limit)))
    };
    vec![
        figure("the idle service: memory", Unit::Bytes, memory, 40e6),
        figure("the idle service: CPU", Unit::ShareOfACore, load, 0.001),
        figure("the index follows a change, at worst", Unit::Seconds, slowest, 1.0),
    ]
}

/// Its resident bytes and its share of a core, with its workers'.
fn at_rest(service: &Server) -> (f64, f64) {
    std::thread::sleep(Duration::from_secs(5));
    let pid = service.0.id();
    let family = || format!("{pid} {}", sh(&format!("cat /proc/{pid}/task/*/children")).ok());
    let processes = family();
    let of_all =
        |file: &str| sh(&format!("for pid in {processes}; do cat /proc/$pid/{file}; done")).ok();
    let word = |line: &str, at| line.split_whitespace().nth(at).unwrap().parse::<f64>().unwrap();
    let busy = || of_all("task/*/schedstat").lines().map(|line| word(line, 0) / 1e9).sum::<f64>();

    let before = busy();
    std::thread::sleep(IDLE);
    let load = (busy() - before) / IDLE.as_secs_f64();
    assert_eq!(family(), processes, "the service started a process whose time is not counted");
    let memory = of_all("smaps_rollup");
    let resident = memory.lines().filter(|line| line.starts_with("Rss:"));
    (resident.map(|line| word(line, 1) * 1024.0).sum(), load)
}

/// From a new user in user.cfg to that user's account. Each turn meets the poll at another point.
fn time_to_follow(turn: usize) -> f64 {
    std::thread::sleep(Duration::from_millis(1000 + 47 * turn as u64));
    let name = format!("new{turn}@pve");
    let text = fs::read_to_string("/etc/pve/user.cfg").unwrap();
    fs::write("/etc/pve/user.cfg.tmp", format!("user:{name}:1:0::::::\n{text}")).unwrap();
    fs::rename("/etc/pve/user.cfg.tmp", "/etc/pve/user.cfg").unwrap();
    let start = Instant::now();
    while run(Command::new("getent").args(["passwd", &name])).status != 0 {
        assert!(start.elapsed() < IDLE, "the index does not follow");
        std::thread::sleep(Duration::from_millis(10));
    }
    start.elapsed().as_secs_f64()
}
