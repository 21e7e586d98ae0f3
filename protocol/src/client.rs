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

/// An engine that misses this many seconds' pulses is stopped.
const SILENCE: Duration = Duration::from_secs(5);
/// However lively an engine is, it gets no longer from one question to the next.
const LONGEST_WORK: Duration = Duration::from_secs(900);

/// The program in which the module runs. `None` is a question that failed.
pub trait Caller {
    fn password(&mut self, which: PasswordKind) -> Option<Secret>;
    fn ask(&mut self, prompt: &str) -> Option<Secret>;
    fn tell(&mut self, message: &str);
    fn log(&mut self, priority: u8, line: &str);
}

/// Why a transaction has no verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProtocolError {
    Declined,
    Silent,
    Ended,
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
                "speaks another version than pam_pve.so; install both from one release"
            }
            Self::Silent => "stopped answering",
            Self::Ended => "ended without a verdict",
        })
    }
}

/// Offers a transaction to an engine. After an error, another may be asked.
pub fn open(link: &Link, opening: &LoginRequest, patience: Duration) -> Result<(), ProtocolError> {
    open_transaction(link, &opening.clone().into(), patience)
}

/// As [`open`], with the details that an [`LoginRequest`] has no room for.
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

/// Passes questions and answers, after [`open`], until the verdict.
pub fn relay(link: &Link, caller: &mut dyn Caller) -> Result<Verdict, ProtocolError> {
    let mut last_answer = Instant::now();
    while last_answer.elapsed() < LONGEST_WORK {
        let frame = link.receive(Instant::now() + SILENCE)?;
        let mut answer = |answer| {
            last_answer = Instant::now();
            link.send(&ToEngine::Answer(answer).to_frame(), last_answer + SILENCE)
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

/// In the order in which they are tried.
pub const PROGRAMS: [&str; 2] = ["/usr/bin/pveauth", "/usr/local/bin/pveauth"];

/// As the kernel's limit.
const MAX_LINKS: usize = 40;

/// The first of [`PROGRAMS`] that only root can replace.
pub fn trusted_program() -> Result<&'static str, Problem> {
    let mut refusal = None;
    for program in PROGRAMS {
        match first_untrusted(Path::new(program)) {
            Ok(None) => return Ok(program),
            Ok(Some(part)) => {
                let part = part.display();
                let what = format!("someone other than root can replace it, through {part}");
                let cure = format!("run: chown root {part} && chmod go-w {part}");
                refusal.get_or_insert(Problem::new(program, what, cure));
            }
            Err(_) => {}
        }
    }
    let cure = "install the pveauth program there, or reinstall libpam-pve";
    Err(refusal.unwrap_or_else(|| Problem::new(PROGRAMS[0], "it is missing", cure)))
}

/// Walks the path as the kernel does, since whoever can write a directory that holds a link on the
/// way can redirect it.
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
