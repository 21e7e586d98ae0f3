//! The results as Markdown.

use std::fs;

use crate::results::{Figure, Race, Results, Samples, Target, Unit};

pub fn all(results: &Results) -> String {
    let tables = [
        lookups(&results.lookups),
        logins(&results.logins),
        figures("Sync and service", &results.sync),
        figures("Command", &results.commands),
        figures("Audit log", &results.audit),
    ];
    let parts: Vec<String> = [machine()].into_iter().chain(tables.into_iter().flatten()).collect();
    parts.join("\n")
}

/// The README's table: a few rows of the large site, each against the fastest peer.
pub fn summary(plain: &Results, on_pmxcfs: &Results) -> String {
    let rows = [
        (
            plain,
            "getpwnam_r, by nsswitch",
            "`getpwnam_r` through nsswitch.conf, which is nearly all glibc's own work",
        ),
        (plain, "first look-up, by nsswitch", "the first look-up in a process"),
        (on_pmxcfs, "password", "a password login, on pmxcfs"),
        (on_pmxcfs, "password and TOTP", "with a TOTP code, on pmxcfs"),
        (plain, "LDAP over TLS", "an LDAP login over TLS"),
    ];
    let row = |(results, work, label): (&Results, &str, &str)| {
        let races = results.races().filter(|race| race.work == work);
        let race = races.max_by_key(|race| race.users).unwrap();
        let (peer, theirs) = race.rival();
        let theirs = format!("{peer}, {}", amount(theirs, Unit::Seconds));
        vec![label.into(), amount(race.ours(), Unit::Seconds), theirs]
    };
    table("Work | pveauth | Fastest peer", rows.into_iter().map(row)).unwrap()
}

/// The rows that fall short of their targets, each with that target.
pub fn shortfalls(results: &Results) -> Vec<String> {
    let races = results.races().filter(|race| !race.meets_target()).filter_map(|race| {
        let target = match &race.target {
            Target::None => return None,
            Target::Speed(times) => format!("{times}×"),
            Target::Matches(peer) => format!("no slower than {peer}"),
            Target::Within(share) => format!("within {}%", share * 100.0),
            Target::CostsUnder(seconds) => format!("under {}", amount(*seconds, Unit::Seconds)),
        };
        Some((&race.work, race.users, target))
    });
    let figures = results.figures().filter_map(|figure| {
        let limit = figure.limit.filter(|limit| figure.samples.median() >= *limit)?;
        Some((&figure.what, figure.users, format!("under {}", amount(limit, figure.unit))))
    });
    let line = |(work, users, target)| format!("{work}, {} users ({target})", count(users));
    races.chain(figures).map(line).collect()
}

fn machine() -> String {
    let value = |file: &str, key: &str| {
        let text = fs::read_to_string(file).unwrap();
        let value = text.lines().find_map(|line| line.strip_prefix(key)).unwrap_or("unknown");
        value.trim_matches([' ', '\t', ':', '"']).to_owned()
    };
    let flags = value("/proc/cpuinfo", "flags");
    let has = |flag| flags.split(' ').any(|own| own == flag);
    format!(
        "Measured on {} {}cores of an {} {} SHA instructions, with {} and Linux {}.\n",
        std::thread::available_parallelism().unwrap(),
        if has("hypervisor") { "virtual " } else { "" },
        value("/proc/cpuinfo", "model name"),
        if has("sha_ni") { "that has" } else { "without" },
        value("/etc/os-release", "PRETTY_NAME="),
        value("/proc/sys/kernel/osrelease", "").split('-').next().unwrap(),
    )
}

fn lookups(races: &[Race]) -> Option<String> {
    let names: Vec<&str> = races.first()?.times.iter().map(|(name, _)| name.as_str()).collect();
    let row = |race: &Race| {
        let times = race.times.iter().map(|(_, times)| cell(times, Unit::Seconds));
        race_row(race, times.collect())
    };
    table(&format!("Look-up | Users | {} | Ratio", names.join(" | ")), races.iter().map(row))
}

fn logins(races: &[Race]) -> Option<String> {
    let row = |race: &Race| {
        let peer = |(name, times): &(String, _)| format!("{name}: {}", cell(times, Unit::Seconds));
        let peers: Vec<String> = race.times[1..].iter().map(peer).collect();
        race_row(race, vec![cell(&race.times[0].1, Unit::Seconds), peers.join("; ")])
    };
    table("Login | Users | pveauth | Against | Ratio", races.iter().map(row))
}

fn figures(heading: &str, figures: &[Figure]) -> Option<String> {
    let row = |Figure { what, users, unit, samples, .. }: &Figure| {
        vec![what.clone(), count(*users), cell(samples, *unit)]
    };
    table(&format!("{heading} | Users | Result"), figures.iter().map(row))
}

fn race_row(race: &Race, times: Vec<String>) -> Vec<String> {
    let ratio = match race.target {
        Target::CostsUnder(_) => format!("{:+.2} ms", race.extra_time() * 1e3),
        _ => format!("{}×", three_digits(race.rival().1 / race.ours())),
    };
    [vec![race.work.clone(), count(race.users)], times, vec![ratio]].concat()
}

/// `None` without rows.
fn table(heads: &str, rows: impl Iterator<Item = Vec<String>>) -> Option<String> {
    let rows: String = rows.map(|row| format!("| {} |\n", row.join(" | "))).collect();
    let rule = "|---".repeat(heads.split('|').count());
    (!rows.is_empty()).then(|| format!("| {heads} |\n{rule}|\n{rows}"))
}

fn cell(samples: &Samples, unit: Unit) -> String {
    let median = amount(samples.median(), unit);
    if samples.0.len() > 1 {
        format!("{median} ±{:.0}%", samples.spread() * 100.0)
    } else {
        median
    }
}

pub fn count(users: usize) -> String {
    if users < 1000 {
        users.to_string()
    } else {
        format!("{},{:03}", count(users / 1000), users % 1000)
    }
}

pub fn amount(value: f64, unit: Unit) -> String {
    let (scale, name) = match unit {
        Unit::Seconds if value < 1e-6 => (1e9, " ns"),
        Unit::Seconds if value < 1e-3 => (1e6, " µs"),
        Unit::Seconds => (1e3, " ms"),
        Unit::Bytes => (1e-6, " MB"),
        Unit::ShareOfACore => (100.0, "%"),
    };
    format!("{}{name}", three_digits(value * scale))
}

fn three_digits(value: f64) -> String {
    let decimals = (2.0 - value.log10().floor()).clamp(0.0, 3.0) as usize;
    let text = format!("{value:.decimals$}");
    if decimals == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').to_owned() }
}
