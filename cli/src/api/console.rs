//! A guest's console, on the user's terminal or on a pipe.

use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal;
use nix::sys::signalfd::SignalFd;
use nix::sys::socket::{Shutdown, shutdown};
use nix::sys::termios::{SetArg, Termios, cfmakeraw, tcgetattr, tcsetattr};
use pveauth_service::internal::api::{ApiEvent, ApiInput, ApiRequest};
use pveauth_service::internal::user_socket::Client;
use terminal_size::{Height, Width, terminal_size_of};

use super::exchange::{Exchange, catch_signals, receive, send};
use crate::{Result, output};

/// These are caught, so that the terminal is restored before the program ends.
const SIGNALS: [Signal; 5] =
    [Signal::SIGWINCH, Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM];
/// After the end of piped input, the console closes when the guest has been silent for this long.
const SILENCE_MILLISECONDS: u16 = 2000;
/// A console that Proxmox closes within this time has probably failed to start.
const START_TIME: Duration = Duration::from_secs(10);
/// Undoes what a program in the guest may have left on: colours, a hidden cursor, application keys,
/// mouse reports and bracketed paste.
const RESET_MODES: &str =
    "\x1b[0m\x1b[?25h\x1b[?1l\x1b>\x1b[?1000l\x1b[?1002l\x1b[?1003l\x1b[?1006l\x1b[?2004l";

/// The control character that closes a console, if there is one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EscapeKey(Option<u8>);

impl EscapeKey {
    /// Reads `^X` or `none`.
    pub fn parse(text: &str) -> std::result::Result<Self, &'static str> {
        match text.to_ascii_uppercase().as_bytes() {
            b"NONE" => Ok(Self(None)),
            [b'^', key @ b'@'..=b'_'] => Ok(Self(Some(key - b'@'))),
            _ => Err("write a control key such as ^O, or none"),
        }
    }
}

/// How a console's output has ended.
enum End {
    ByProxmox,
    BySilence,
}

/// What the two directions share.
struct Console {
    client: Client,
    /// The exit code, once the user or a signal has closed the console.
    closed: OnceLock<u8>,
    has_input_ended: AtomicBool,
}

/// Opens a guest's console, and returns when it is closed. If Proxmox closes it at once,
/// `check_guest` may fail with the reason.
pub fn run(
    vmid: u32,
    serial: Option<u8>,
    escape: EscapeKey,
    check_guest: impl FnOnce() -> Result<()>,
) -> Result<ExitCode> {
    let client = Exchange::open(ApiRequest::Console { vmid, serial })?.into_console()?;
    let signals = catch_signals(&SIGNALS)?;
    let hint = escape.0.map(|key| format!(" Press Ctrl-{} to close it.", char::from(key + b'@')));
    output::notice(format!(
        "Connected to the console of guest {vmid}.{}",
        hint.unwrap_or_default()
    ));

    let terminal = RawTerminal::enter();
    let console =
        Arc::new(Console { client, closed: OnceLock::new(), has_input_ended: false.into() });
    let for_input = console.clone();
    // Each direction has a thread, so that neither waits for the other.
    std::thread::Builder::new().spawn(move || {
        if let Ok(code) = for_input.pass_input_on(&signals, escape) {
            let _ = for_input.closed.set(code);
        }
        // What the service has sent can still be read, such as why it has closed the console.
        let _ = shutdown(for_input.client.as_fd().as_raw_fd(), Shutdown::Both);
    })?;
    let opened = Instant::now();
    let shown = console.show_output();
    drop(terminal);
    if matches!(shown, Ok(End::ByProxmox))
        && console.closed.get().is_none()
        && opened.elapsed() < START_TIME
    {
        check_guest()?;
    }

    let code = console.closed.get().map_or_else(|| shown.map(|_| 0), |code| Ok(*code))?;
    output::notice("The console is closed.");
    Ok(code.into())
}

impl Console {
    fn show_output(&self) -> Result<End> {
        let mut screen = io::stdout().lock();
        loop {
            let is_draining = self.has_input_ended.load(Ordering::Relaxed);
            let mut socket = [PollFd::new(self.client.as_fd(), PollFlags::POLLIN)];
            match poll(&mut socket, if is_draining { SILENCE_MILLISECONDS } else { 250 }) {
                Ok(0) if is_draining => return Ok(End::BySilence),
                Ok(0) | Err(_) => continue,
                Ok(_) => {}
            }
            match receive(&self.client)? {
                Some(ApiEvent::Bytes(bytes)) => {
                    screen.write_all(&bytes).and_then(|()| screen.flush())?
                }
                Some(_) => return Ok(End::ByProxmox),
                None => {}
            }
        }
    }

    /// Sends the keys and the terminal's size, until the escape key or a signal gives an exit code.
    fn pass_input_on(&self, signals: &SignalFd, escape: EscapeKey) -> Result<u8> {
        let keyboard = io::stdin();
        self.send_size()?;
        loop {
            let mut watched =
                [signals.as_fd(), keyboard.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            let count = if self.has_input_ended.load(Ordering::Relaxed) { 1 } else { 2 };
            let _ = poll(&mut watched[..count], PollTimeout::NONE);
            match signals.read_signal()?.map(|signal| signal.ssi_signo) {
                Some(number) if number == Signal::SIGWINCH as u32 => self.send_size()?,
                Some(number) => return Ok(128 + u8::try_from(number)?),
                None => {}
            }
            if watched[1].any() != Some(true) {
                continue;
            }
            // It is no smaller than the buffer of standard input, so that no key stays behind there.
            let mut buffer = [0; 8192];
            let length = keyboard.lock().read(&mut buffer).unwrap_or(0);
            self.has_input_ended.store(length == 0, Ordering::Relaxed);
            let end = buffer[..length].iter().position(|key| Some(*key) == escape.0);
            if let keys @ [_, ..] = &buffer[..end.unwrap_or(length)] {
                send(&self.client, ApiInput::Keys(keys.into()))?;
            }
            if end.is_some() {
                return Ok(0);
            }
        }
    }

    fn send_size(&self) -> Result<()> {
        match terminal_size_of(io::stdin()).or_else(|| terminal_size_of(io::stdout())) {
            Some((Width(columns), Height(rows))) => {
                send(&self.client, ApiInput::Resize(columns, rows))
            }
            None => Ok(()),
        }
    }
}

/// The terminal in raw mode. It holds the modes that are restored when it is dropped.
struct RawTerminal(Termios);

impl RawTerminal {
    /// Gives `None` if standard input is not a terminal.
    fn enter() -> Option<Self> {
        let usual = tcgetattr(io::stdin()).ok()?;
        let mut raw = usual.clone();
        cfmakeraw(&mut raw);
        tcsetattr(io::stdin(), SetArg::TCSANOW, &raw).ok()?;
        Some(Self(usual))
    }
}

impl Drop for RawTerminal {
    fn drop(&mut self) {
        if io::stdout().is_terminal() {
            let _ = write!(io::stdout(), "{RESET_MODES}\r\n");
        }
        // Keys that were meant for the guest are dropped, or the user's own shell would run them.
        let _ = tcsetattr(io::stdin(), SetArg::TCSAFLUSH, &self.0);
    }
}

#[cfg(test)]
mod tests {
    use super::EscapeKey;

    #[test]
    fn an_escape_key_is_a_control_key_or_none() {
        for (text, key) in [("^]", Some(29)), ("^o", Some(15)), ("^@", Some(0)), ("none", None)] {
            assert_eq!(EscapeKey::parse(text), Ok(EscapeKey(key)));
        }
        for text in ["", "^", "q", "^1", "^ab", "^é"] {
            assert!(EscapeKey::parse(text).is_err(), "{text}");
        }
    }
}
