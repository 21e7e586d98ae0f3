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

use super::replies::{MAX_LIFETIME, ReplyError};
use crate::Denial;

/// A failed request.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub(super) struct RequestFailure {
    pub kind: RequestFailureKind,
    pub cause: String,
    /// The reply's `Retry-After` header.
    pub retry_after: Option<Duration>,
}

/// What a failure means for the login.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RequestFailureKind {
    /// The provider or the network is down for now.
    Outage,
    /// An outage in which no answer came in time.
    Timeout,
    RateLimit,
    /// The provider does not accept the client's ID and secret.
    ClientRefused,
    /// The same request would fail again.
    Permanent,
}

impl RequestFailure {
    /// A failure that no retry would fix.
    pub fn permanent(cause: impl Display) -> Self {
        Self { kind: RequestFailureKind::Permanent, cause: cause.to_string(), retry_after: None }
    }

    /// Whether the same request may succeed later.
    pub fn is_temporary(&self) -> bool {
        matches!(
            self.kind,
            RequestFailureKind::Outage
                | RequestFailureKind::Timeout
                | RequestFailureKind::RateLimit
        )
    }

    /// The reason to give if the login ends here.
    pub fn denial(&self) -> Denial {
        let cause = one_line(&self.cause);
        match self.kind {
            RequestFailureKind::RateLimit => Denial::ProviderRateLimit(cause),
            RequestFailureKind::ClientRefused => Denial::ProviderRefusesClient(cause),
            _ => Denial::ProviderFailed(cause),
        }
    }
}

impl From<io::Error> for RequestFailure {
    fn from(error: io::Error) -> Self {
        let kind = match error.kind() {
            io::ErrorKind::InvalidData => RequestFailureKind::Permanent,
            io::ErrorKind::TimedOut => RequestFailureKind::Timeout,
            _ => RequestFailureKind::Outage,
        };
        Self { kind, ..Self::permanent(error) }
    }
}

impl From<RequestFailure> for Denial {
    fn from(failure: RequestFailure) -> Self {
        failure.denial()
    }
}

/// A reply that did not grant the request.
pub(super) struct Rejection {
    pub status: u16,
    pub reason: ReplyError,
    pub retry_after: Option<Duration>,
}

impl Rejection {
    /// The rejection in a reply. `reason` is what its body says.
    pub fn new(reply: &HttpResponse, reason: ReplyError) -> Self {
        let header = reply.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok());
        let retry_after = header.and_then(|value| parse_retry_after(value, clock::now()));
        Self { status: reply.status().as_u16(), reason, retry_after }
    }

    /// The kind of failure, if it is a temporary one.
    pub fn temporary_kind(&self) -> Option<RequestFailureKind> {
        if self.status == 429 || self.reason.is_any_error(&["slow_down", "rate_limit_exceeded"]) {
            return Some(RequestFailureKind::RateLimit);
        }
        let is_outage = self.status == 408
            || self.status >= 500
            || self.reason.is_any_error(&["server_error", "temporarily_unavailable"]);
        is_outage.then_some(RequestFailureKind::Outage)
    }

    /// Whether it complains of a PKCE parameter. No error code says so, only the description.
    pub fn is_about_pkce(&self) -> bool {
        self.temporary_kind().is_none()
            && ["pkce", "code_challenge", "code challenge", "verifier"]
                .iter()
                .any(|word| self.reason.mentions(word))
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

/// Makes a message that may quote the provider safe for the log.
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
