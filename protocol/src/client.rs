//! The PAM module's end of the protocol: finding the engine's program, and running a transaction.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::errno::Errno;

use crate::link::Link;
use crate::message::{LoginRequest, PasswordKind, ToEngine, ToModule, Transaction, Verdict};
use crate::problem::Problem;
use crate::secret::Secret;

/// How long the module waits for a heartbeat before it gives up on the engine.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(5);
/// The most time that an engine gets from one prompt to the next, even if it sends heartbeats.
const MAX_WORK_TIME: Duration = Duration::from_secs(900);

/// The program in which the module runs, such as sshd. A prompt that fails returns `None`.
pub trait Caller {
    /// Gets a password, from an earlier module or by a prompt.
    fn password(&mut self, which: PasswordKind) -> Option<Secret>;
    /// Shows a prompt, and reads the answer without echo.
    fn ask(&mut self, prompt: &str) -> Option<Secret>;
    /// Shows a message to the user.
    fn tell(&mut self, message: &str);
    /// Writes a line to syslog, with this priority.
    fn log(&mut self, priority: u8, line: &str);
}

/// The reason why a transaction ended without a verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProtocolError {
    /// The engine declined the request, because it is of another version.
    Declined,
    /// The engine did not answer in time.
    Silent,
    /// The engine closed the connection.
    Ended,
    /// The engine sent a message that is invalid, or unexpected at that point.
    Garbled,
}

impl From<Errno> for ProtocolError {
    fn from(errno: Errno) -> Self {
        match errno {
            Errno::ETIMEDOUT => Self::Silent,
            Errno::EMSGSIZE => Self::Garbled,
            _ => Self::Ended,
        }
    }
}

impl fmt::Display for ProtocolError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Declined | Self::Garbled => {
                "uses another protocol version than pam_pve.so; install both from one release"
            }
            Self::Silent => "stopped answering",
            Self::Ended => "ended without a verdict",
        })
    }
}

/// Sends a request, and waits for the engine to accept it. After an error, another engine may be
/// tried.
pub fn open(link: &Link, request: &LoginRequest, timeout: Duration) -> Result<(), ProtocolError> {
    open_transaction(link, &request.clone().into(), timeout)
}

/// Does the same as [`open`], for a request with details.
pub fn open_transaction(
    link: &Link,
    transaction: &Transaction,
    timeout: Duration,
) -> Result<(), ProtocolError> {
    let deadline = Instant::now() + timeout;
    link.send(&transaction.to_frame(), deadline)?;
    match ToModule::from_frame(&link.receive(deadline)?) {
        Some(ToModule::Accepted) => Ok(()),
        Some(ToModule::Declined) => Err(ProtocolError::Declined),
        _ => Err(ProtocolError::Garbled),
    }
}

/// Passes prompts and answers between the engine and the caller until the verdict. Call it after
/// [`open`].
pub fn relay(link: &Link, caller: &mut dyn Caller) -> Result<Verdict, ProtocolError> {
    let mut last_answer = Instant::now();
    while last_answer.elapsed() < MAX_WORK_TIME {
        let frame = link.receive(Instant::now() + HEARTBEAT_TIMEOUT)?;
        let mut answer = |answer| {
            last_answer = Instant::now();
            link.send(&ToEngine::Answer(answer).to_frame(), last_answer + HEARTBEAT_TIMEOUT)
        };
        match ToModule::from_frame(&frame).ok_or(ProtocolError::Garbled)? {
            ToModule::Verdict(verdict) => return Ok(verdict),
            ToModule::Password(which) => answer(caller.password(which))?,
            ToModule::Ask(prompt) => answer(caller.ask(&prompt))?,
            ToModule::Tell(message) => caller.tell(&message),
            ToModule::Log(priority, line) => caller.log(priority, &line),
            ToModule::Working => {}
            ToModule::Accepted | ToModule::Declined => return Err(ProtocolError::Garbled),
        }
    }
    Err(ProtocolError::Silent)
}

/// The paths at which the `pveauth` program is looked for, in order.
pub const PROGRAMS: [&str; 2] = ["/usr/bin/pveauth", "/usr/local/bin/pveauth"];

/// The most symbolic links that are followed, as in the kernel.
const MAX_LINKS: usize = 40;

/// The first of [`PROGRAMS`] that only root can replace.
pub fn trusted_program() -> Result<&'static str, Problem> {
    let mut problem = None;
    for program in PROGRAMS {
        match first_untrusted(Path::new(program)) {
            Ok(None) => return Ok(program),
            Ok(Some(part)) => {
                let part = part.display();
                let what = format!("someone other than root can replace it, through {part}");
                let fix = format!("run: chown root {part} && chmod go-w {part}");
                problem.get_or_insert(Problem::new(program, what, fix));
            }
            Err(_) => {}
        }
    }
    let fix = "install the pveauth program there, or reinstall libpam-pve";
    Err(problem.unwrap_or_else(|| Problem::new(PROGRAMS[0], "it is missing", fix)))
}

/// The first part of the path that someone other than root can write. Links are followed as the
/// kernel does, since whoever can write a directory that holds a link can redirect the path.
fn first_untrusted(path: &Path) -> std::io::Result<Option<PathBuf>> {
    let parts_of = |path: &Path| path.iter().rev().map(OsString::from).collect::<Vec<_>>();
    let (mut here, mut ahead, mut links) = (PathBuf::new(), parts_of(path), 0);
    while let Some(part) = ahead.pop() {
        let next = here.join(part);
        let status = next.symlink_metadata()?;
        if status.is_symlink() && links < MAX_LINKS {
            links += 1;
            ahead.extend(parts_of(&next.read_link()?));
        } else if status.uid() != 0 || status.mode() & 0o022 != 0 {
            return Ok(Some(next));
        } else {
            here = next;
        }
    }
    Ok(None)
}
