//! The events of the audit log, and the format of its lines.

use std::borrow::Cow;

use pveauth_common::text::printable;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// The format's version. A new event or field does not change it.
pub(super) const VERSION: u32 = 1;

/// The most characters that a record keeps of one text.
const MAX_TEXT_CHARS: usize = 2048;

pub(super) const ACCESS: &str = "access";
pub(super) const GAP: &str = "gap";
pub(super) const SNAPSHOT: &str = "snapshot";

/// The values of a record's `event`.
pub const EVENTS: [&str; 9] =
    ["login", "denied", "change", ACCESS, "lock-out", "session-ended", "api", GAP, SNAPSHOT];

/// Where a login was attempted.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Attempt<'a> {
    /// The PAM service.
    pub service: &'a str,
    /// The client's address or name. It is empty for a local login.
    pub remote: &'a str,
    /// Whether pmxcfs was down, so that the node's last state was used.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub store_down: bool,
}

/// What has happened, with the fields that its record has.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(untagged)]
pub enum Event<'a> {
    /// A login was accepted, or sudo has started a command.
    Login {
        /// Where it was.
        #[serde(flatten)]
        attempt: Attempt<'a>,
        /// How the user authenticated.
        method: &'a str,
    },
    /// A login or sudo was refused. Only [`record_denial`](super::record_denial) writes it.
    Denied {
        /// Where it was.
        #[serde(flatten)]
        attempt: Attempt<'a>,
        /// Why it was refused.
        reason: &'a str,
        /// The number of the user's denials that were left out since the last such record.
        #[serde(skip_serializing_if = "Option::is_none")]
        omitted: Option<u64>,
    },
    /// pveauth has changed something. Only [`record_change`](super::record_change) writes it.
    Change {
        /// The person who did it.
        actor: &'a str,
        /// The command, without its secrets.
        action: &'a str,
    },
    /// The user has gained or lost the shell or sudo.
    Access {
        /// Whether the user may now log in by SSH.
        shell: bool,
        /// Whether the user now passes `sudo.require`.
        sudo: bool,
    },
    /// Wrong codes have locked the user's second factors.
    LockOut {
        /// Where the last wrong code was given.
        #[serde(flatten)]
        attempt: Attempt<'a>,
        /// What is locked.
        reason: &'a str,
    },
    /// The service ends the user's sessions.
    SessionEnded {
        /// Why the user has lost access.
        reason: &'a str,
    },
    /// The user has made a write or opened a console through the user socket.
    Api {
        /// The HTTP method.
        method: &'a str,
        /// The API path.
        path: &'a str,
        /// The HTTP status of Proxmox's reply.
        status: u16,
    },
    /// The service records again, after a time in which it could not.
    Gap {
        /// The Unix time at which it last did, or 0 if it never has.
        from: u64,
    },
    /// Everybody who has access, so that a file can be understood without the older ones.
    Snapshot {
        /// The users who may log in by SSH.
        shell_users: &'a [&'a str],
        /// The users who pass `sudo.require`.
        sudo_users: &'a [&'a str],
    },
}

impl Event<'_> {
    fn name(&self) -> &'static str {
        match self {
            Self::Login { .. } => "login",
            Self::Denied { .. } => "denied",
            Self::Change { .. } => "change",
            Self::Access { .. } => ACCESS,
            Self::LockOut { .. } => "lock-out",
            Self::SessionEnded { .. } => "session-ended",
            Self::Api { .. } => "api",
            Self::Gap { .. } => GAP,
            Self::Snapshot { .. } => SNAPSHOT,
        }
    }
}

/// A record as a line of the log, with its newline. No control character stands in it, not even
/// after a JSON parser has read it.
pub fn format_record(time: u64, node: &str, user: Option<&str>, event: &Event<'_>) -> String {
    let mut fields = serde_json::to_value(event).unwrap_or_default();
    normalize(&mut fields);
    let (node, user, event) = (logged_text(node), user.map(logged_text), event.name());
    let line = Line { time, node, event, user, fields, version: VERSION };
    serde_json::to_string(&line).unwrap_or_default() + "\n"
}

/// A record as it is written.
#[derive(Serialize)]
struct Line<'a> {
    time: u64,
    node: Cow<'a, str>,
    event: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    user: Option<Cow<'a, str>>,
    #[serde(flatten)]
    fields: Value,
    version: u32,
}

/// Escapes and shortens each text, and writes booleans as 1 and 0, as Proxmox does.
fn normalize(value: &mut Value) {
    match value {
        Value::Bool(is_set) => *value = u8::from(*is_set).into(),
        Value::String(text) => {
            if let Cow::Owned(changed) = logged_text(text) {
                *text = changed;
            }
        }
        Value::Array(items) => items.iter_mut().for_each(normalize),
        Value::Object(fields) => fields.values_mut().for_each(normalize),
        Value::Null | Value::Number(_) => {}
    }
}

fn logged_text(text: &str) -> Cow<'_, str> {
    match text.char_indices().nth(MAX_TEXT_CHARS) {
        Some((end, _)) => format!("{}…", printable(&text[..end])).into(),
        None => printable(text),
    }
}

/// The fields of a line by which it is selected. The others are only checked to be JSON.
#[derive(Debug, Deserialize)]
pub struct Record<'a> {
    /// The Unix time.
    pub time: u64,
    #[serde(borrow, rename = "node")]
    _node: Text<'a>,
    #[serde(borrow)]
    event: Text<'a>,
    #[serde(borrow)]
    user: Option<Text<'a>>,
    #[serde(borrow)]
    actor: Option<Text<'a>>,
    version: Option<u32>,
    #[serde(skip)]
    line: &'a str,
}

/// A string that is copied only if it has an escape. serde would always copy an `Option<Cow>`.
#[derive(Debug, Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Record<'a> {
    /// Reads a line. Gives `None` if it is torn, foreign, or of a later version.
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        let line = std::str::from_utf8(line).ok().filter(|line| line.starts_with('{'))?;
        let record: Self = serde_json::from_str(line).ok()?;
        (record.version.unwrap_or(VERSION) == VERSION).then_some(Self { line, ..record })
    }

    /// The event's name. A later release may write one that is not in [`EVENTS`].
    pub fn event(&self) -> &str {
        &self.event.0
    }

    /// The user whom it concerns.
    pub fn user(&self) -> Option<&str> {
        self.user.as_ref().map(|user| &*user.0)
    }

    /// The person who made the change.
    pub fn actor(&self) -> Option<&str> {
        self.actor.as_ref().map(|actor| &*actor.0)
    }

    pub(super) fn line(&self) -> &'a str {
        self.line
    }

    /// Reads other fields of the line.
    pub fn fields<T: Deserialize<'a>>(&self) -> Option<T> {
        serde_json::from_str(self.line).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_event_is_written_as_the_stored_sample_has_it() {
        let (ada, joe) = (Some("ada@pve"), Some("joe@pve"));
        let at = |service, remote, store_down| Attempt { service, remote, store_down };
        let (attempt, hostile) =
            (at("sshd", "192.0.2.7", true), at("sshd", "a\x1b[2J\n\"b", false));
        let (shell_users, sudo_users) = (&["ada@pve", "jürgen@pve"], &["ada@pve"]);
        let (path, locked) =
            ("/nodes/node1/qemu/100/status/start", "TOTP locked after wrong codes");
        let records = [
            (0, ada, Event::Access { shell: true, sudo: true }),
            (0, None, Event::Snapshot { shell_users, sudo_users }),
            (10, ada, Event::Login { attempt, method: "password and TOTP" }),
            (
                20,
                joe,
                Event::Change { actor: "ada@pve", action: "user add joe@pve --password ***" },
            ),
            (20, joe, Event::Access { shell: true, sudo: false }),
            (
                30,
                joe,
                Event::Denied { attempt: hostile, reason: "wrong password", omitted: Some(31) },
            ),
            (40, joe, Event::LockOut { attempt: at("sudo", "", false), reason: locked }),
            (50, joe, Event::Api { method: "POST", path, status: 200 }),
            (60, joe, Event::Access { shell: true, sudo: true }),
            (90, joe, Event::Access { shell: false, sudo: false }),
            (90, None, Event::Gap { from: 2_000_000_070 }),
            (91, joe, Event::SessionEnded { reason: "the account is disabled" }),
        ];
        assert!(EVENTS.iter().all(|name| records.iter().any(|(.., it)| it.name() == *name)));
        let lines = records
            .map(|(time, user, event)| format_record(2_000_000_000 + time, "node1", user, &event));
        assert_eq!(lines.concat(), include_str!("../../../tests/data/stored/audit-1.jsonl"));
        assert!(lines.iter().all(|line| Record::parse(line.as_bytes()).is_some()));
    }
}
