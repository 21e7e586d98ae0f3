//! Why a request to a provider failed, and whether it is worth repeating.

use std::error::Error;
use std::fmt::Display;
use std::io;
use std::time::Duration;

use chrono::DateTime;
use openidconnect::HttpResponse;
use openidconnect::http::header::RETRY_AFTER;
use pveauth_common::clock;
use pveauth_common::text::{number, printable};

use super::replies::{MAX_LIFETIME, Unusable};
use crate::Denial;

/// A failed request.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub(super) struct Failure {
    pub kind: FailureKind,
    pub cause: String,
    /// The reply's `Retry-After` header.
    pub retry_after: Option<Duration>,
}

/// What a failure means for the login.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FailureKind {
    /// The provider, or the way to it, is down for now.
    Outage,
    /// An outage in which no answer came in time.
    Timeout,
    RateLimit,
    /// The provider does not accept the client's ID and secret.
    ClientRefused,
    /// The same request would fail again.
    Permanent,
}

impl Failure {
    /// A failure that no retry would fix.
    pub fn permanent(cause: impl Display) -> Self {
        Self { kind: FailureKind::Permanent, cause: cause.to_string(), retry_after: None }
    }

    /// Whether the same request may succeed later.
    pub fn is_temporary(&self) -> bool {
        matches!(self.kind, FailureKind::Outage | FailureKind::Timeout | FailureKind::RateLimit)
    }

    /// The reason to give if the login ends here.
    pub fn denial(&self) -> Denial {
        let cause = one_line(&self.cause);
        match self.kind {
            FailureKind::RateLimit => Denial::ProviderRateLimit(cause),
            FailureKind::ClientRefused => Denial::ProviderRefusesClient(cause),
            _ => Denial::ProviderFailed(cause),
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        let kind = match error.kind() {
            io::ErrorKind::InvalidData => FailureKind::Permanent,
            io::ErrorKind::TimedOut => FailureKind::Timeout,
            _ => FailureKind::Outage,
        };
        Self { kind, ..Self::permanent(error) }
    }
}

impl From<Failure> for Denial {
    fn from(failure: Failure) -> Self {
        failure.denial()
    }
}

/// A reply that did not grant the request.
pub(super) struct Rejection {
    pub status: u16,
    pub why: Unusable,
    pub retry_after: Option<Duration>,
}

impl Rejection {
    /// `why` is what the reply's body says.
    pub fn new(reply: &HttpResponse, why: Unusable) -> Self {
        let header = reply.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok());
        let retry_after = header.and_then(|value| parse_retry_after(value, clock::now()));
        Self { status: reply.status().as_u16(), why, retry_after }
    }

    /// The kind of failure, if it is one that passes.
    pub fn temporary_kind(&self) -> Option<FailureKind> {
        if self.status == 429 || self.why.is_any_error(&["slow_down", "rate_limit_exceeded"]) {
            return Some(FailureKind::RateLimit);
        }
        let is_outage = self.status == 408
            || self.status >= 500
            || self.why.is_any_error(&["server_error", "temporarily_unavailable"]);
        is_outage.then_some(FailureKind::Outage)
    }

    /// Whether it complains of a PKCE parameter. No error code says so, only the description.
    pub fn is_about_pkce(&self) -> bool {
        self.temporary_kind().is_none()
            && ["pkce", "code_challenge", "code challenge", "verifier"]
                .iter()
                .any(|word| self.why.mentions(word))
    }
}

/// Seconds or an HTTP date, as RFC 9110 allows.
fn parse_retry_after(value: &str, now: u64) -> Option<Duration> {
    let seconds = number(value.trim()).or_else(|| {
        let date = DateTime::parse_from_rfc2822(value.trim()).ok()?;
        Some(u64::try_from(date.timestamp()).ok()?.saturating_sub(now))
    })?;
    Some(Duration::from_secs(seconds).min(MAX_LIFETIME))
}

/// A message that may quote the provider, made fit for the log.
pub(super) fn one_line(message: impl Display) -> String {
    printable(&message.to_string()).chars().take(400).collect()
}

/// An error's message, followed by those of its sources.
pub(super) fn with_causes(error: &dyn Error) -> String {
    match error.source() {
        Some(cause) => format!("{error}: {}", with_causes(cause)),
        None => error.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_at_most_a_codes_lifetime() {
        let seconds = |value| parse_retry_after(value, 1_445_412_450).map(|wait| wait.as_secs());
        assert_eq!(seconds("120"), Some(120));
        assert_eq!(seconds("Wed, 21 Oct 2015 07:28:00 GMT"), Some(30));
        assert_eq!(seconds("Tue, 20 Oct 2015 07:28:00 GMT"), Some(0));
        assert_eq!(seconds("99999999999999999999999"), Some(600));
        assert_eq!(["-1", "soon", ""].map(seconds), [None; 3]);
    }
}
