//! The errors of commands. Each says what is wrong and, where one is known, the fix.

use std::error::Error;
use std::fmt::{self, Display};

use pveauth_auth::Denial;
use pveauth_common::internal::summary_and_fix;

/// What a command returns. `main` prints the error.
pub type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// An error with its fix, which `doctor` shows apart. It prints as `SUMMARY; FIX`.
#[derive(Debug)]
pub struct Failure {
    /// What is wrong.
    pub summary: String,
    /// What to do about it.
    pub fix: String,
}

impl Failure {
    /// An error with this fix.
    pub fn new(summary: impl Display, fix: impl Display) -> Self {
        Self { summary: summary.to_string(), fix: fix.to_string() }
    }

    /// Any error, with the fix that its type holds, or else a general one.
    pub fn of(error: &(dyn Error + 'static)) -> Self {
        if let Some(Self { summary, fix }) = error.downcast_ref() {
            return Self::new(summary, fix);
        }
        let parts = match error.downcast_ref() {
            Some(Denial::Misconfigured(problem)) => summary_and_fix(problem),
            Some(Denial::Store(error)) => summary_and_fix(error),
            _ => summary_and_fix(error),
        };
        match parts {
            Some((summary, fix)) => Self { summary, fix },
            None => Self::new(error, "correct that, and run this again"),
        }
    }

    /// The same error, with its effect put before it.
    pub fn with_effect(self, effect: &str) -> Self {
        Self { summary: format!("{effect}: {}", self.summary), ..self }
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.summary, self.fix)
    }
}

impl Error for Failure {}

/// Returns a [`Failure`] as a command's error.
pub fn fail<T>(summary: impl Display, fix: impl Display) -> Result<T> {
    Err(Failure::new(summary, fix).into())
}

/// The usage error for arguments that only some callers may leave out.
pub fn missing_argument(names: &str) -> Box<dyn Error> {
    let message = format!(
        "the following required arguments were not provided:\n  {names}\n\nFor more information, try '--help'.\n"
    );
    clap::Error::raw(clap::error::ErrorKind::MissingRequiredArgument, message).into()
}

#[cfg(test)]
mod tests {
    use pveauth_common::problem::Problem;
    use pveauth_common::store::StoreError;

    use super::*;

    #[test]
    fn a_semicolon_in_a_name_is_not_taken_for_the_start_of_the_fix() {
        let problem = Problem::new("a; b", "it is damaged", "restore it");
        let errors: [Box<dyn Error>; 3] = [
            Failure::new("a; b: it is damaged", "restore it").into(),
            Denial::Store(StoreError::Damaged(problem.clone())).into(),
            problem.into(),
        ];
        for error in errors {
            let Failure { summary, fix } = Failure::of(&*error);
            assert_eq!([summary, fix], ["a; b: it is damaged", "restore it"]);
        }
    }
}
