//! How a login talks to the person who logs in.

use pveauth_common::names::UserId;
use pveauth_common::protocol::PasswordKind;
use pveauth_common::secret::Secret;

use crate::Denial;

pub const MAX_ANSWER_BYTES: usize = 512;

/// `None` is a question that failed or got no answer.
pub trait Dialogue {
    /// A password, which another module may have asked for already.
    fn password(&mut self, which: PasswordKind) -> Option<Secret>;

    /// The answer is not shown. The prompt may have several lines.
    fn ask(&mut self, prompt: &str) -> Option<Secret>;

    fn tell(&mut self, message: &str);

    /// For the administrator's log, not for the person. Never holds a secret.
    fn warn(&mut self, message: &str);

    /// As [`Self::warn`], but only logged on request.
    fn debug(&mut self, message: &str);

    /// A wrong answer has just locked the user's factors.
    fn locked_out(&mut self, user: &UserId, lock_out: &Denial) {
        self.warn(&format!("{user}: {lock_out}"));
    }

    /// Where the person comes from, as the calling program names it.
    fn remote_host(&self) -> Option<&str> {
        None
    }

    /// The person's terminal, as the calling program names it.
    fn terminal(&self) -> Option<&str> {
        None
    }
}

pub(crate) fn checked(answer: Option<Secret>) -> Result<Secret, Denial> {
    match answer {
        None => Err(Denial::NoAnswer),
        Some(answer) if answer.len() > MAX_ANSWER_BYTES => Err(Denial::AnswerTooLong),
        Some(answer) => Ok(answer),
    }
}
