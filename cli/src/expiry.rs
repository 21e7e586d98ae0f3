//! When a user or a token expires: the value of `--expire`, and times that were probably not meant.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use pveauth_common::internal::Lookalike;

use crate::output;

const HOW_TO_WRITE: &str = "write a date as 2040-01-31, a time as 2040-01-31T18:00+01:00, seconds \
                            since 1970, or 0 for never";

/// As seconds, this is in the year 5138. As milliseconds, it is in 1973.
const TOO_LATE: u64 = 100_000_000_000;

/// Seconds since 1970, `never`, or an ISO 8601 date or time. A date means its first second, as it
/// does in the web interface and for usermod. Without an offset it is in UTC, which `user list`
/// shows and which is the same on every node.
pub fn parse(typed: &str) -> Result<u64, &'static str> {
    let text = Lookalike::replace_all(typed);
    let text = text.trim();
    if text.eq_ignore_ascii_case("never") {
        return Ok(0);
    }
    // Digits alone are seconds, as for pveum, even if they spell a date.
    if let Ok(seconds) = text.parse::<i128>() {
        return i64::try_from(seconds)
            .ok()
            .and_then(|seconds| seconds.try_into().ok())
            .ok_or(HOW_TO_WRITE);
    }
    let seconds = iso_time(text).ok_or(HOW_TO_WRITE)?.as_second();
    // The first second of 1970 would mean never.
    u64::try_from(seconds)
        .ok()
        .filter(|seconds| *seconds > 0)
        .ok_or("write a time after the start of 1970")
}

fn iso_time(text: &str) -> Option<Timestamp> {
    // With the year first, the order of the other two is not in doubt.
    let text = text
        .trim_end_matches("UTC")
        .trim_end()
        .replace(" +", "+")
        .replace(" -", "-")
        .replacen('/', "-", 2);
    if let Ok(time) = text.parse::<Timestamp>() {
        return Some(time);
    }
    // The parser would ignore a time zone's name.
    let time = text.parse::<DateTime>().ok().filter(|_| !text.contains('['))?;
    Offset::UTC.to_timestamp(time).ok()
}

/// A number that was probably not meant as seconds.
pub struct Misreading {
    /// How it is read, and what it looks like.
    pub what: String,
    /// What was meant, as `--expire` takes it.
    pub meant: Timestamp,
}

/// Finds a date without its hyphens, and milliseconds.
pub fn misreading(seconds: u64) -> Option<Misreading> {
    let digits = seconds.to_string();
    let spelt = match digits.len() {
        8 => iso_time(&digits),
        12 | 14 => iso_time(&format!("{}T{}", &digits[..8], &digits[8..])),
        _ => None,
    };
    let (looks_like, meant) = match spelt.filter(|_| digits.starts_with('2')) {
        Some(time) => ("a date", time),
        None if seconds >= TOO_LATE => {
            ("milliseconds", Timestamp::from_second((seconds / 1000).try_into().ok()?).ok()?)
        }
        None => return None,
    };
    let read_as = if seconds < TOO_LATE {
        output::time(seconds)
    } else {
        "thousands of years from now".into()
    };
    let what = format!(
        "{seconds} looks like {looks_like}, but counts as seconds since 1970, which is {read_as}"
    );
    Some(Misreading { what, meant })
}

/// The warning that a new expiry time deserves.
pub fn warning(seconds: u64, now: u64) -> Option<String> {
    if let Some(Misreading { what, meant }) = misreading(seconds) {
        let meant = meant.to_string();
        return Some(format!("{what}; write --expire {}", meant.trim_end_matches("T00:00:00Z")));
    }
    (seconds != 0 && seconds < now)
        .then(|| format!("{} is in the past, so the account has expired", output::time(seconds)))
}
