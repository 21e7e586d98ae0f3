//! The audit log: what a record costs a login, and questions about a million records.

use std::fs;
use std::hint::black_box;
use std::path::Path;
use std::time::Instant;

use pveauth_common::clock;
use pveauth_common::names::UserId;
use pveauth_service::internal::audit::{self, Attempt, DIR, Event, FILE, format_record};
use pveauth_tests::sh;

use crate::commands::time;
use crate::hosts::install_pveauth;
use crate::results::{Figure, Finding, Unit};
use crate::site::Site;

const USERS: usize = 1000;
const DAYS: u64 = 400;
const RECORDS_A_DAY: u64 = 2500;
const DAY: u64 = 86_400;
const RUNS: usize = 5;

/// Each tenth record is this user's, so that `log --user` has much to print.
const BUSY_USER: &str = "user00000@pve";

pub fn measure() -> Vec<Finding> {
    install_pveauth();
    let mut figures = Vec::new();
    let mut add = |what: &str, unit, samples, limit| {
        figures.push(Finding::Audit(Figure::new(what, USERS, unit, samples, Some(limit))));
    };
    add("writing a login's record", Unit::Seconds, (0..1001).map(time_a_record).collect(), 0.0001);

    write_history(clock::now() - DAYS * DAY);
    let busy_records = (DAYS * RECORDS_A_DAY / 10) as usize;
    for (what, arguments, rows) in [
        ("`log --user`, for 100,000 of them", format!("log --user {BUSY_USER}"), busy_records),
        ("`who --at`", "who --at 1d".into(), USERS),
    ] {
        let (seconds, bytes): (Vec<_>, Vec<_>) = (0..RUNS).map(|_| ask(&arguments, rows)).unzip();
        add(&format!("a million records: {what}"), Unit::Seconds, seconds, 2.0);
        add("its peak memory", Unit::Bytes, vec![bytes.into_iter().fold(0.0, f64::max)], 100e6);
    }
    figures
}

fn login(remote: &str) -> Event<'_> {
    let attempt = Attempt { service: "sshd", remote, store_down: false };
    Event::Login { attempt, method: "password and TOTP" }
}

fn time_a_record(user: usize) -> f64 {
    let id = UserId::parse(&format!("{}@pve", Site::name(user))).unwrap();
    let start = Instant::now();
    audit::record(Some(black_box(&id)), &login("192.0.2.7")).unwrap();
    start.elapsed().as_secs_f64()
}

/// A file for each day, as logrotate leaves them. Each starts with a snapshot, and one record in a
/// hundred gives or takes sudo.
fn write_history(start: u64) {
    let names: Vec<String> = (0..USERS).map(|user| format!("{}@pve", Site::name(user))).collect();
    let shell_users = &names.iter().map(String::as_str).collect::<Vec<_>>();
    for day in 0..DAYS {
        let (midnight, snapshot) =
            (start + day * DAY, Event::Snapshot { shell_users, sudo_users: &[] });
        let mut lines = format_record(midnight, "node1", None, &snapshot);
        for number in 0..RECORDS_A_DAY {
            let scattered = (day * RECORDS_A_DAY + number) as usize * 7919;
            let user =
                if number % 10 == 0 { BUSY_USER } else { &names[1 + scattered % (USERS - 1)] };
            let remote = format!("10.{}.{}.{}", scattered % 7, scattered % 251, scattered % 241);
            let event = match number % 100 {
                1 => Event::Access { shell: true, sudo: day % 2 == 0 },
                _ => login(&remote),
            };
            let time = midnight + number * DAY / RECORDS_A_DAY;
            lines += &format_record(time, "node1", Some(user), &event);
        }
        let suffix = if day + 1 == DAYS { String::new() } else { format!(".{}", DAYS - 1 - day) };
        fs::write(Path::new(DIR).join(format!("{FILE}{suffix}")), lines).unwrap();
    }
    sh(&format!("gzip {DIR}/{FILE}.{{2..{}}}", DAYS - 1)).ok();
}

/// The seconds and the peak bytes of a command, which must print so many rows.
fn ask(arguments: &str, rows: usize) -> (f64, f64) {
    let (ran, seconds, bytes) = time(&format!("{arguments} --noheader"));
    assert_eq!(ran.ok().lines().count(), rows, "{arguments}: {}", ran.stderr);
    assert!(!ran.stderr.contains("skipped"), "{}", ran.stderr);
    (seconds, bytes)
}
