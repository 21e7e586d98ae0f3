//! Writes to standard output and standard error.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};

use pveauth_common::text::printable;

use super::style::DOUBTFUL;
use crate::Result;

/// More warnings of one kind would bury the answer.
const MAX_WARNINGS: usize = 5;

/// Colours are dropped for a pipe and for NO_COLOR. A reader that stops early is no error.
pub fn print(text: &str) -> Result<()> {
    print_pieces([text])
}

/// As [`print`], for a text that is too long to hold at once.
pub(super) fn print_pieces(pieces: impl IntoIterator<Item: AsRef<str>>) -> Result<()> {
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

/// To standard error. If that is closed or full there is nowhere to say so.
pub fn aside(text: &str) {
    let _ = anstream::stderr().lock().write_all(text.as_bytes());
}

/// One line that is no part of the answer.
pub fn remark(line: impl Display) {
    aside(&format!("{}\n", printable(&line.to_string())));
}

pub fn warn(warning: impl Display) {
    aside(&format!("{DOUBTFUL}warning:{DOUBTFUL:#} {}\n", printable(&warning.to_string())));
}

pub fn warn_of(problems: &[impl Display]) {
    problems.iter().take(MAX_WARNINGS).for_each(warn);
    if problems.len() > MAX_WARNINGS {
        warn(format!("and {} more; run 'pveauth doctor'", problems.len() - MAX_WARNINGS));
    }
}
