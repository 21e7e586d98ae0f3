//! The memory that the largest listings take.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use pveauth_tests::{Ran, run, sh};

use crate::hosts::install_pveauth;
use crate::results::{Figure, Finding, Unit};
use crate::site::Site;
use crate::tables::count;

const USERS: usize = 3000;
const PATHS: usize = 15_000;

pub fn measure() -> Vec<Finding> {
    install_pveauth();
    Site::new(USERS).write(Path::new("/etc/pve"), "pve");
    let grant =
        |vm| format!("acl:1:/vms/{}:{}@pve:PVEVMUser:\n", 1000 + vm, Site::name(vm % USERS));
    let mut text = fs::read_to_string("/etc/pve/user.cfg").unwrap();
    text.extend((0..PATHS).map(grant));
    fs::write("/etc/pve/user.cfg", text).unwrap();
    sh("pveauth sync").ok();
    let figure = |arguments| {
        let (ran, _, bytes) = time(arguments);
        assert!(ran.ok().lines().count() >= USERS, "{arguments}: {}", ran.stderr);
        let what = format!("peak memory of `{arguments}`, with {} ACL paths", count(PATHS));
        Finding::Command(Figure::new(&what, USERS, Unit::Bytes, vec![bytes], Some(100e6)))
    };
    ["user permissions root@pam", "who --all", "acl list"].map(figure).into()
}

/// Runs pveauth with these arguments. Returns its output, its seconds and its peak bytes.
pub fn time(arguments: &str) -> (Ran, f64, f64) {
    let mut command = Command::new("/usr/bin/time");
    command.args(["--format=%M", "pveauth"]).args(arguments.split(' '));
    let start = Instant::now();
    let ran = run(&mut command);
    let seconds = start.elapsed().as_secs_f64();
    let bytes = ran.stderr.lines().last().unwrap().parse::<f64>().unwrap() * 1024.0;
    (ran, seconds, bytes)
}
