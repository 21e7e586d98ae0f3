//! The audit log.

use std::io::Cursor;

use pveauth_common::text::is_control;
use pveauth_service::internal::audit::{AccessAt, Attempt, Event, Filter, Reader, format_record};

/// No content hides a record that follows it, and no text makes a record into anything but one line
/// without control characters. Whoever is listed as having access has some.
pub fn audit_log(input: &[u8]) -> Option<()> {
    let text = &String::from_utf8_lossy(input);
    let attempt = Attempt { service: text, remote: text, store_down: false };
    let line = format_record(u64::MAX, text, Some(text), &Event::Login { attempt, method: text });
    assert!(!line.strip_suffix('\n').unwrap().contains(is_control));

    let log = || Reader::of(Cursor::new([input, b"\n", line.as_bytes()].concat()));
    let records: Vec<_> = log().records(&Filter::default()).collect();
    let (last, earlier) = records.split_last().unwrap();
    assert!(last["time"] == u64::MAX && last["event"] == "login");
    assert!(!last["remote"].as_str().unwrap().contains(is_control));

    let users = AccessAt::replay(&mut log(), u64::MAX).users.unwrap_or_default();
    for access in users.values() {
        assert!(access.shell || access.sudo);
        assert!(access.shell || access.shell_since.is_none());
        assert!(access.sudo || access.sudo_since.is_none());
    }
    (!earlier.is_empty()).then_some(())
}
