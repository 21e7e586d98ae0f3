//! The service's own log. systemd sends its standard output and error to the journal.

use std::io::Write;

use pveauth_common::text::printable;

/// Logs a line. Errors are ignored, since a full log must not stop the service.
pub(crate) fn info(line: &str) {
    let _ = writeln!(std::io::stdout(), "{}", printable(line));
}

/// Logs a warning.
pub(crate) fn warn(line: &str) {
    let _ = writeln!(std::io::stderr(), "{}", printable(line));
}

/// The current warnings. They are logged when they change, not at every poll.
#[derive(Default)]
pub(crate) struct WarningLog(Vec<String>);

impl WarningLog {
    /// Sets the current warnings, and logs them unless they are the same as before.
    pub(crate) fn replace_with(&mut self, lines: Vec<String>) {
        if lines != self.0 {
            lines.iter().for_each(|line| warn(line));
            self.0 = lines;
        }
    }
}
