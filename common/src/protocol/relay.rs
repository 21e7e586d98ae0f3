//! The module's end of a transaction.

use std::fmt;
use std::time::{Duration, Instant};

use nix::errno::Errno;

use super::message::{Opening, ToEngine, ToModule, Transaction, Verdict};
use super::terms::Password;
use crate::link::Link;
use crate::secret::Secret;

/// An engine that misses this many seconds' pulses is stopped.
const SILENCE: Duration = Duration::from_secs(5);
/// However lively an engine is, it gets no longer from one question to the next.
const LONGEST_WORK: Duration = Duration::from_secs(900);

/// The program in which the module runs. `None` is a question that failed.
pub trait Caller {
    fn password(&mut self, which: Password) -> Option<Secret>;
    fn ask(&mut self, prompt: &str) -> Option<Secret>;
    fn tell(&mut self, message: &str);
    fn log(&mut self, priority: u8, line: &str);
}

/// Why a transaction has no verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Breakdown {
    Declined,
    Silent,
    Ended,
    Garbled,
}

impl From<Errno> for Breakdown {
    fn from(errno: Errno) -> Self {
        match errno {
            Errno::ETIMEDOUT => Self::Silent,
            Errno::EMSGSIZE => Self::Garbled,
            _ => Self::Ended,
        }
    }
}

impl fmt::Display for Breakdown {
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
pub fn open(link: &Link, opening: &Opening, patience: Duration) -> Result<(), Breakdown> {
    open_transaction(link, &opening.clone().into(), patience)
}

/// As [`open`], with the details that an [`Opening`] has no room for.
pub fn open_transaction(
    link: &Link,
    transaction: &Transaction,
    timeout: Duration,
) -> Result<(), Breakdown> {
    let deadline = Instant::now() + timeout;
    link.send(&transaction.to_frame(), deadline)?;
    match ToModule::in_frame(&link.receive(deadline)?) {
        Some(ToModule::Accepted) => Ok(()),
        Some(ToModule::Declined) => Err(Breakdown::Declined),
        _ => Err(Breakdown::Garbled),
    }
}

/// Passes questions and answers, after [`open`], until the verdict.
pub fn relay(link: &Link, caller: &mut dyn Caller) -> Result<Verdict, Breakdown> {
    let mut last_answer = Instant::now();
    while last_answer.elapsed() < LONGEST_WORK {
        let frame = link.receive(Instant::now() + SILENCE)?;
        let mut answer = |answer| {
            last_answer = Instant::now();
            link.send(&ToEngine::Answer(answer).to_frame(), last_answer + SILENCE)
        };
        match ToModule::in_frame(&frame).ok_or(Breakdown::Garbled)? {
            ToModule::Verdict(verdict) => return Ok(verdict),
            ToModule::Password(which) => answer(caller.password(which))?,
            ToModule::Ask(prompt) => answer(caller.ask(&prompt))?,
            ToModule::Tell(message) => caller.tell(&message),
            ToModule::Log(priority, line) => caller.log(priority, &line),
            ToModule::Working => {}
            ToModule::Accepted | ToModule::Declined => return Err(Breakdown::Garbled),
        }
    }
    Err(Breakdown::Silent)
}
