//! The results as Markdown.

use std::fs;

use crate::results::{Figure, Race, Results, Samples, Target, Unit};

pub fn all(results: &Results) -> String {
    let tables = [
        lookups(&results.lookups),
        logins(&results.logins),
        figures("Sync and service", &results.sync),
        figures("Audit log", &results.audit),
    ];
    let parts: Vec<String> = [machine()].into_iter().chain(tables.into_iter().flatten()).collect();
    parts.join("\n")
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
    table(
        &format!("Look-up | Users | {} | Ratio | Target", names.join(" | ")),
        races.iter().map(row),
    )
}

fn logins(races: &[Race]) -> Option<String> {
    let row = |race: &Race| {
        let peer = |(name, times): &(String, _)| format!("{name}: {}", cell(times, Unit::Seconds));
        let peers: Vec<String> = race.times[1..].iter().map(peer).collect();
        race_row(race, vec![cell(&race.times[0].1, Unit::Seconds), peers.join("; ")])
    };
    table("Login | Users | pveauth | Against | Ratio | Target", races.iter().map(row))
}

fn figures(heading: &str, figures: &[Figure]) -> Option<String> {
    let row = |Figure { what, users, unit, samples, limit }: &Figure| {
        let target = limit.map(|limit| {
            verdict(&format!("under {}", amount(limit, *unit)), samples.median() < limit)
        });
        vec![what.clone(), count(*users), cell(samples, *unit), target.unwrap_or_default()]
    };
    table(&format!("{heading} | Users | Result | Target"), figures.iter().map(row))
}

fn race_row(race: &Race, times: Vec<String>) -> Vec<String> {
    let (ours, (_, theirs)) = (race.ours(), race.rival());
    let speed = format!("{}×", three_digits(theirs / ours));
    let judged = |target: String| verdict(&target, race.meets_target());
    let (ratio, target) = match &race.target {
        Target::None => (speed, String::new()),
        Target::Speed(times) => (speed, judged(format!("{times}×"))),
        Target::Matches(peer) => (speed, judged(format!("1× {peer}"))),
        Target::Within(share) => (speed, judged(format!("within {}%", share * 100.0))),
        Target::CostsUnder(seconds) => (
            format!("{:+.2} ms", race.extra_time() * 1e3),
            judged(format!("under {}", amount(*seconds, Unit::Seconds))),
        ),
    };
    [vec![race.work.clone(), count(race.users)], times, vec![ratio, target]].concat()
}

fn verdict(target: &str, is_met: bool) -> String {
    format!("{target}: {}", if is_met { "met" } else { "**missed**" })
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
