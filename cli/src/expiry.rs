//! When a user or a token expires: the value of `--expire`, and times that were probably not meant.

use chrono::NaiveDate;
use pveauth_common::internal::Lookalike;

use crate::output;

const HOW_TO_WRITE: &str = "write a date as 2040-01-31, a time as 2040-01-31T18:00+01:00, seconds \
                            since 1970, or 0 for never";

/// As seconds, this is in the year 5138. As milliseconds, it is in 1973.
const TOO_LATE: u64 = 100_000_000_000;

/// Parses seconds since 1970, `never`, or an ISO 8601 date or time. A date means its first second,
/// as it does in the web interface and for usermod. A time without an offset is in UTC, which `user
/// list` shows and which is the same on every node.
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
    let seconds = iso_time(text).ok_or(HOW_TO_WRITE)?;
    // The first second of 1970 would mean never.
    u64::try_from(seconds)
        .ok()
        .filter(|seconds| *seconds > 0)
        .ok_or("write a time after the start of 1970")
}

/// The Unix time of an ISO 8601 date or time, in the basic or the extended format.
fn iso_time(text: &str) -> Option<i64> {
    // With the year first, the order of the other two is not in doubt.
    let text = text
        .trim_end_matches("UTC")
        .trim_end()
        .replace(" +", "+")
        .replace(" -", "-")
        .replacen('/', "-", 2);
    let (date, time) = text.split_once(['T', 't', ' ']).unwrap_or((&text, "00"));
    let (clock, zone) = time.split_at(time.find(['Z', 'z', '+', '-']).unwrap_or(time.len()));
    let [year, month, day] = digit_groups(date, '-', 4)?[..] else { return None };
    let midnight =
        NaiveDate::from_ymd_opt(year.try_into().ok()?, month, day)?.and_hms_opt(0, 0, 0)?;
    // A time zone's name in brackets adds nothing to an offset, and is refused without one.
    let named = zone.strip_suffix(']').and_then(|zone| zone.split_once('['));
    let offset = match named.map_or(zone, |(offset, _)| offset).split_at_checked(1) {
        None | Some(("Z" | "z", "")) => 0,
        Some(("+", offset)) => seconds_of_day(offset)?,
        Some(("-", offset)) => -seconds_of_day(offset)?,
        Some(_) => return None,
    };
    Some(midnight.and_utc().timestamp() + seconds_of_day(clock)? - offset)
}

/// Reads `HH`, `HH:MM` or `HH:MM:SS`, also without the colons. A fraction of a second is dropped.
fn seconds_of_day(text: &str) -> Option<i64> {
    let (whole, fraction) = text.split_once(['.', ',']).unzip();
    let (hour, minute, second) = match (&digit_groups(whole.unwrap_or(text), ':', 2)?[..], fraction)
    {
        (&[hour], None) => (hour, 0, 0),
        (&[hour, minute], None) => (hour, minute, 0),
        (&[hour, minute, second], _) if fraction.is_none_or(is_digits) => (hour, minute, second),
        _ => return None,
    };
    let is_valid = hour < 24 && minute < 60 && second <= 60;
    is_valid.then(|| (hour * 3600 + minute * 60 + second.min(59)).into())
}

/// A number of `first_width` digits, then numbers of two, with the separator before each or none.
fn digit_groups(text: &str, separator: char, first_width: usize) -> Option<Vec<u32>> {
    let (mut groups, mut rest, mut width) = (Vec::new(), text, first_width);
    loop {
        let (digits, after) =
            rest.split_at_checked(width).filter(|(digits, _)| is_digits(digits))?;
        groups.push(digits.parse().ok()?);
        if after.is_empty() {
            return Some(groups);
        }
        rest = if text.contains(separator) { after.strip_prefix(separator)? } else { after };
        width = 2;
    }
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// A number that was probably not meant as seconds.
pub struct SuspectTime {
    /// How it is read, and what it looks like.
    pub what: String,
    /// What was meant, as `--expire` takes it.
    pub meant: u64,
}

/// Finds a date without its hyphens, and milliseconds.
pub fn suspect_time(seconds: u64) -> Option<SuspectTime> {
    let digits = seconds.to_string();
    let spelt = match digits.len() {
        8 => iso_time(&digits),
        12 | 14 => iso_time(&format!("{}T{}", &digits[..8], &digits[8..])),
        _ => None,
    };
    let (looks_like, meant) = match spelt.filter(|_| digits.starts_with('2')) {
        Some(time) => ("a date", time.try_into().ok()?),
        None if seconds >= TOO_LATE => {
            ("milliseconds", Some(seconds / 1000).filter(|meant| *meant < output::YEAR_10000)?)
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
    Some(SuspectTime { what, meant })
}

/// A warning if a new expiry time is in the past, or was probably not meant as seconds.
pub fn warning(seconds: u64, now: u64) -> Option<String> {
    if let Some(SuspectTime { what, meant }) = suspect_time(seconds) {
        let meant = output::time(meant);
        return Some(format!("{what}; write --expire {}", meant.trim_end_matches("T00:00:00Z")));
    }
    (seconds != 0 && seconds < now)
        .then(|| format!("{} is in the past, so the account has expired", output::time(seconds)))
}
