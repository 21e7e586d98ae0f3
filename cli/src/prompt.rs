//! Reads secrets from the terminal, or from standard input.

use std::io::{self, BufRead, IsTerminal, Read};

use nix::sys::termios::{LocalFlags, SetArg, SpecialCharacterIndices, tcgetattr, tcsetattr};
use pveauth_auth::MAX_ANSWER_BYTES;
use pveauth_common::secret::Secret;
use pveauth_common::text::BYTE_ORDER_MARK;

use crate::{Result, output};

/// Whether standard input is a terminal.
pub fn is_interactive() -> bool {
    io::stdin().is_terminal()
}

/// Reads one line without echo. The question is shown only on a terminal.
pub fn secret(question: &str) -> Result<Secret> {
    let line = line(question)?.filter(|line| !line.is_empty());
    line.ok_or_else(|| "nothing was entered, and nothing is changed".into())
}

/// As [`secret`], but the line may be empty. It is `None` at the end of the input.
pub fn line(question: &str) -> Result<Option<Secret>> {
    pveauth_common::store::internal::disconnect_if_idle_for(std::time::Duration::ZERO);
    let line = if is_interactive() { read_without_echo(question)? } else { piped_line()? };
    if line.is_empty() {
        return Ok(None);
    }
    let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&line);
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    match line.strip_suffix(b"\r").unwrap_or(line) {
        line if line.len() > MAX_ANSWER_BYTES => Err("the line is longer than 512 bytes".into()),
        line => {
            if line.contains(&0) {
                output::warn(
                    "the line has NUL bytes, as UTF-16 does; convert it (iconv -f UTF-16 -t UTF-8)",
                );
            }
            Ok(Some(line.into()))
        }
    }
}

/// Reads a new password. On a terminal it is asked for twice.
pub fn new_password() -> Result<Secret> {
    let password = secret("New password: ")?;
    if is_interactive() && secret("Retype new password: ")? != password {
        return Err("the two passwords differ, and nothing is changed".into());
    }
    Ok(password)
}

/// The value of `--password`, which is asked for if it was left out.
pub fn given_password(value: Option<&str>) -> Result<Secret> {
    value.map_or_else(new_password, |password| Ok(password.into()))
}

fn piped_line() -> io::Result<Secret> {
    let mut line = Vec::with_capacity(2 * MAX_ANSWER_BYTES);
    io::stdin().lock().take(line.capacity() as u64).read_until(b'\n', &mut line)?;
    Ok(line.into())
}

fn read_without_echo(question: &str) -> Result<Secret> {
    let terminal = io::stdin();
    let usual = tcgetattr(&terminal)?;
    let mut quiet = usual.clone();
    // Ctrl-C ends the line instead of the process, so that the echo is always turned on again.
    quiet.local_flags.remove(LocalFlags::ECHO | LocalFlags::ISIG);
    quiet.local_flags.insert(LocalFlags::ICANON);
    quiet.control_chars[SpecialCharacterIndices::VEOL as usize] =
        usual.control_chars[SpecialCharacterIndices::VINTR as usize];
    tcsetattr(&terminal, SetArg::TCSANOW, &quiet)?;
    output::print_stderr(question);
    // A terminal's line holds 4096 bytes at most.
    let mut room = Secret::from(vec![0; 4096]);
    let read = nix::unistd::read(&terminal, room.as_mut_slice());
    tcsetattr(&terminal, SetArg::TCSANOW, &usual)?;
    output::print_stderr("\n");
    let line = &room[..read?];
    if !line.ends_with(b"\n") {
        return Err("interrupted, and nothing is changed".into());
    }
    Ok(line.into())
}
