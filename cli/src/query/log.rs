//! `pveauth log` and `pveauth who --at`, which answer from the audit log. Neither opens the store, so
//! both work while pmxcfs is down.

use std::io::ErrorKind;

use clap::Args;
use clap::builder::PossibleValuesParser;
use pveauth_common::clock;
use pveauth_common::internal::Lookalike;
use pveauth_common::names::UserId;
use pveauth_service::internal::audit::{self, AccessAt, Filter, Gap, Reader};
use pveauth_service::internal::user_socket::{Connection, Request, ToClient};
use serde_json::{Value, json};

use crate::error::fail;
use crate::output::Column::{self, Computed, Plain, Time};
use crate::output::{self, Format, YEAR_10000, joined, plain, time, without_empty};
use crate::{Result, expiry};

const HOW_TO_WRITE: &str = "write a date as 2040-01-31, a time as 2040-01-31T18:00+01:00, seconds \
                            since 1970, or an age such as 90m, 12h or 7d";

/// The units of an age, each with its length in seconds.
const UNITS: [(&[&str], u64); 5] = [
    (&["s", "sec", "second", "seconds"], 1),
    (&["m", "min", "minute", "minutes"], 60),
    (&["h", "hour", "hours"], 3600),
    (&["d", "day", "days"], 86_400),
    (&["w", "week", "weeks"], 7 * 86_400),
];

/// The columns of `pveauth log`.
pub const COLUMNS: [Column; 4] =
    [Time("time"), Plain("event"), Plain("user"), Computed("details", details)];

/// The columns of `pveauth who --at`.
pub const ACCESS_COLUMNS: [Column; 4] =
    [Plain("userid"), Plain("shell"), Plain("sudo"), Time("since")];

/// The arguments of `pveauth log`.
#[derive(Args)]
pub struct Log {
    /// Only the records that concern this user
    #[arg(long, value_parser = user)]
    user: Option<String>,
    /// Only the changes that this person made, such as ada@pve or root
    #[arg(long, value_name = "NAME")]
    actor: Option<String>,
    /// Only these events [default: all but snapshot]
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(audit::EVENTS))]
    event: Vec<String>,
    /// From this time on: a date such as 2040-01-31 (in UTC), a date and time, seconds since 1970,
    /// or an age such as 7d
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<u64>,
    /// Up to this time
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<u64>,
    #[command(flatten)]
    pub format: Format,
}

impl Log {
    /// Runs the command.
    pub fn run(self) -> Result<()> {
        print(&self.filter()?, &self.format)
    }

    /// The request for a user without root, unless they can read the log themselves.
    pub fn request(&self) -> Result<Option<Request>> {
        if std::fs::read_dir(audit::DIR).is_ok() {
            return Ok(None);
        }
        Ok(Some(Request::Log { filter: self.filter()?, layout: self.format.layout() }))
    }

    /// The records that the options ask for.
    pub fn filter(&self) -> Result<Filter> {
        let Self { user, actor, event, since, until, .. } = self;
        if let Some((since, until)) = since.zip(*until).filter(|(since, until)| since > until) {
            let what = format!("--since {} is after --until {}", time(since), time(until));
            return fail(what, "swap them");
        }
        let (user, actor, events) = (user.clone(), actor.clone(), event.clone());
        Ok(Filter { user, actor, events, since: *since, until: *until })
    }
}

/// Prints the records that match, oldest first, and warns of what could not be read.
pub fn print(filter: &Filter, format: &Format) -> Result<()> {
    let mut reader = open()?;
    format.large_list(reader.records(filter), &COLUMNS)?;
    reader.warnings().into_iter().for_each(output::warn);
    Ok(())
}

/// As [`print`], for a caller of the user socket. Other users' records take `Sys.Syslog` on the node.
pub fn print_for_caller(
    connection: &Connection,
    mut filter: Filter,
    format: &Format,
) -> Result<()> {
    let id = &connection.caller().id;
    let (node, may_read_all) = connection.with_access(|user| -> Result<_> {
        let node = format!("/nodes/{}", user.access.node()?);
        Ok((node, user.may_read_whole_log()))
    })??;
    if !may_read_all && filter.user.get_or_insert(id.as_str().into()) != id.as_str() {
        return fail(
            format!("another user's records take Sys.Syslog on {node}"),
            "leave out --user",
        );
    }
    let mut reader = open()?;
    format.large_list(reader.records(&filter), &COLUMNS)?;
    for warning in reader.warnings() {
        connection.send(&ToClient::Remark(format!("warning: {warning}")))?;
    }
    Ok(())
}

/// Prints who had the shell, or sudo, at a Unix time.
pub fn print_access_at(at: u64, wants_sudo: bool, format: &Format) -> Result<()> {
    if at > clock::now() {
        return fail(format!("{} is in the future", time(at)), "for the present, leave out --at");
    }
    let mut reader = open()?;
    let AccessAt { users, first_record, gap } = AccessAt::replay(&mut reader, at);
    reader.warnings().into_iter().for_each(output::warn);
    let Some(users) = users else {
        let fix = first_record.map_or_else(
            || "the audit log has no record of access yet; see 'pveauth doctor'".into(),
            |first| format!("the audit log starts at {}", time(first)),
        );
        return fail(format!("nothing was recording at {}", time(at)), fix);
    };
    let rows = users.into_iter().filter_map(|(userid, access)| {
        let (has_it, since) = if wants_sudo {
            (access.sudo, access.sudo_since)
        } else {
            (access.shell, access.shell_since)
        };
        let (shell, sudo) = (u8::from(access.shell), u8::from(access.sudo));
        let row = json!({ "userid": userid, "shell": shell, "sudo": sudo, "since": since });
        has_it.then(|| without_empty(row))
    });
    format.large_list(rows, &ACCESS_COLUMNS)?;
    if let Some(gap) = gap {
        output::warn(format!(
            "nothing was recording at {}: {}. This is the last state that was recorded before, and a \
             change by another tool may be missing",
            time(at),
            describe_gap(gap)
        ));
    }
    Ok(())
}

fn describe_gap(Gap { from, to }: Gap) -> String {
    let when = match (from.map(time), to.map(time)) {
        (Some(from), Some(to)) => format!("did not follow the cluster from {from} to {to}"),
        (Some(from), None) => format!("has not followed the cluster since {from}"),
        (None, Some(to)) => format!("did not follow the cluster before {to}"),
        (None, None) => "has never followed the cluster".into(),
    };
    format!("the service pveauth-sync {when}")
}

fn open() -> Result<Reader> {
    Reader::open().or_else(|error| match error.kind() {
        ErrorKind::PermissionDenied => {
            fail(error, format!("run this with sudo, or as a member of the group {}", audit::GROUP))
        }
        _ => Err(error.into()),
    })
}

/// A record's other fields, as text for the table.
fn details(record: &Value) -> String {
    let field = |name: &str| plain(&record[name]);
    let count = |name: &str| record[name].as_array().map_or(0, Vec::len);
    let yes_or_no = |name: &str| if record[name] == 1 { "yes" } else { "no" };
    let attempt = |what: &str| match field("remote").as_str() {
        "" => format!("{}: {}", field("service"), field(what)),
        remote => format!("{} from {remote}: {}", field("service"), field(what)),
    };
    let mut text = match record["event"].as_str().unwrap_or_default() {
        "login" => attempt("method"),
        "denied" | "lock-out" => attempt("reason"),
        "change" => format!("by {}: {}", field("actor"), field("action")),
        "access" => format!("shell: {}, sudo: {}", yes_or_no("shell"), yes_or_no("sudo")),
        "session-ended" => field("reason"),
        "api" => format!("{} {}: {}", field("method"), field("path"), field("status")),
        "gap" => match record["from"].as_u64() {
            Some(from @ 1..) => format!("the service records again; it last did at {}", time(from)),
            _ => "the service starts to record".into(),
        },
        "snapshot" => format!("shell: {}, sudo: {}", count("shell_users"), count("sudo_users")),
        // An event of a later release.
        _ => {
            let is_shown =
                |name: &str| ["time", "node", "event", "user", "version"].contains(&name);
            let fields = record.as_object().into_iter().flatten().filter(|(it, _)| !is_shown(it));
            joined(fields.map(|(name, value)| format!("{name}: {}", plain(value))), ", ")
        }
    };
    if record["store_down"] == 1 {
        text += " (while pmxcfs was down)";
    }
    if let Some(omitted) = record["omitted"].as_u64() {
        text += &format!(" (and {omitted} more since the last record)");
    }
    text
}

/// A deleted user has records too, so only the form of the name is checked.
fn user(typed: &str) -> std::result::Result<String, &'static str> {
    UserId::parse(typed)
        .map(|_| typed.into())
        .ok_or("write the user as NAME@REALM, such as joe@pve")
}

/// Parses a TIME into a Unix time.
pub fn parse_time(typed: &str) -> std::result::Result<u64, String> {
    time_at(typed, clock::now())
}

fn time_at(typed: &str, now: u64) -> std::result::Result<u64, String> {
    let text = Lookalike::replace_all(typed).trim().to_owned();
    if let Some(age) = age(&text.to_ascii_lowercase()) {
        return Ok(now.saturating_sub(age));
    }
    // `--expire` takes the same dates and times, and also this word.
    let seconds = expiry::parse(&text).ok().filter(|_| !text.eq_ignore_ascii_case("never"));
    let seconds = seconds.ok_or(HOW_TO_WRITE)?;
    match expiry::suspect_time(seconds).filter(|_| text.parse() == Ok(seconds)) {
        Some(suspect) => Err(format!("{}; write {}", suspect.what, time(suspect.meant))),
        None if seconds >= YEAR_10000 => Err(HOW_TO_WRITE.into()),
        None => Ok(seconds),
    }
}

/// The seconds in an age such as `7d`, `2 hours ago` or `now`.
fn age(text: &str) -> Option<u64> {
    if text == "now" {
        return Some(0);
    }
    let text = text.strip_suffix(" ago").unwrap_or(text);
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
    let (_, length) = UNITS.iter().find(|(names, _)| names.contains(&unit.trim()))?;
    Some(number.parse::<u64>().ok()?.saturating_mul(*length))
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 2_000_000_000;

    #[test]
    fn a_time_is_a_date_a_date_and_time_seconds_or_an_age() {
        for (typed, expected) in [
            ("2030-01-31", 1_896_048_000),
            ("2030-01-31 18:00", 1_896_112_800),
            ("2030-01-31T18:00:05+01:00", 1_896_109_205),
            ("1896048000", 1_896_048_000),
            ("0", 0),
            ("now", NOW),
            ("45s", NOW - 45),
            ("90m", NOW - 5400),
            ("2 hours ago", NOW - 7200),
            (" 7D ", NOW - 604_800),
            ("2w", NOW - 1_209_600),
            ("999999999999999999d", 0),
        ] {
            assert_eq!(time_at(typed, NOW), Ok(expected), "{typed}");
        }
    }

    #[test]
    fn a_time_that_cannot_be_read_gets_examples_or_what_was_meant() {
        for typed in ["", "d", "never", "last tuesday", "7x", "1.5h", "31.01.2030", "2030-02-30"] {
            assert_eq!(time_at(typed, NOW), Err(HOW_TO_WRITE.into()), "{typed}");
        }
        for typed in ["20300131", "1896048000000"] {
            assert!(time_at(typed, NOW).unwrap_err().ends_with("write 2030-01-31T00:00:00Z"));
        }
    }
}
