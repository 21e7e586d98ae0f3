//! Writes to standard output and standard error, with colours on a terminal.

use anstyle::{AnsiColor, Style};
use std::fmt::Display;
use std::io::{self, BufWriter, Write};
use std::sync::OnceLock;
use std::time::Duration;

use pveauth_common::store::internal::disconnect_if_idle_for;
use pveauth_common::text::printable;
use pveauth_service::internal::user_socket::Connection;

use crate::Result;

/// How many warnings of one kind are printed. More would hide the answer.
const MAX_WARNINGS: usize = 5;

/// In a handler of the user socket, the connection that takes the output.
static CALLER: OnceLock<&Connection> = OnceLock::new();

/// Sends standard output to the caller of the user socket from now on. Warnings are dropped, since
/// they are meant for administrators and may be about other users.
pub fn send_to_caller(connection: &'static Connection) {
    let _ = CALLER.set(connection);
}

/// Writes to standard output. Colours are dropped for a pipe and for NO_COLOR. A reader that stops
/// early is not an error.
pub fn print(text: &str) -> Result<()> {
    print_pieces([text])
}

/// As [`print`], for a text that is too long to hold at once.
pub(super) fn print_pieces(pieces: impl IntoIterator<Item: AsRef<str>>) -> Result<()> {
    if let Some(caller) = CALLER.get() {
        // The caller may be slow to read.
        disconnect_if_idle_for(Duration::ZERO);
        return Ok(caller.print(pieces)?);
    }
    let mut stdout = BufWriter::with_capacity(64 << 10, anstream::stdout().lock());
    let written =
        pieces.into_iter().try_for_each(|piece| stdout.write_all(piece.as_ref().as_bytes()));
    match written.and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write the output: {error}").into())
        }
        _ => Ok(()),
    }
}

/// Writes to standard error. A failure is ignored, since there is nowhere to report it.
pub fn print_stderr(text: &str) {
    if CALLER.get().is_none() {
        let _ = anstream::stderr().lock().write_all(text.as_bytes());
    }
}

/// Writes one line to standard error.
pub fn notice(line: impl Display) {
    print_stderr(&format!("{}\n", printable(&line.to_string())));
}

/// Writes a warning to standard error.
pub fn warn(warning: impl Display) {
    print_stderr(&format!("{WARNING}warning:{WARNING:#} {}\n", printable(&warning.to_string())));
}

/// Writes the first few of these warnings, and how many more there are.
pub fn warn_of(problems: &[impl Display]) {
    problems.iter().take(MAX_WARNINGS).for_each(warn);
    if problems.len() > MAX_WARNINGS {
        warn(format!("and {} more; run 'pveauth doctor'", problems.len() - MAX_WARNINGS));
    }
}

/// The style of headings and labels.
pub const HEADING: Style = Style::new().bold();
/// The style of what has no effect.
pub const FAINT: Style = Style::new().dimmed();
/// The style of a success.
pub const GOOD: Style = AnsiColor::Green.on_default();
/// The style of a warning.
pub const WARNING: Style = AnsiColor::Yellow.on_default();
/// The style of a failure.
pub const BAD: Style = AnsiColor::Red.on_default().bold();
