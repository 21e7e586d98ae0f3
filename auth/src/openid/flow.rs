//! One sign-in, from the code to the name, at the pace that the provider asks for.
//!
//! A device code is good for one set of tokens. So after a temporary failure the token endpoint is
//! asked again only until it has given them, and from then on only the checks are repeated.

use std::time::{Duration, Instant};

use super::claims::{Grant, GrantError, Tokens};
use super::config::OpenIdClient;
use super::failure::{Failure, FailureKind};
use super::provider::Provider;
use super::replies::{DeviceAuthorization, INTERVAL, TokenReply};
use crate::{Denial, Host};

/// A program that answers every prompt at once must not poll for minutes.
const MAX_POLLS: u32 = 12;

/// After this many temporary failures, the person is told and decides when to go on.
const FAILURES_PER_PROMPT: u32 = 3;
const MAX_FAILURES: u32 = 3 * FAILURES_PER_PROMPT;

/// Rather than leave the person without a prompt for longer, we ask again.
const MAX_PAUSE: Duration = Duration::from_secs(15);

/// The polling interval does not bind the requests for keys and userinfo.
const PAUSE_BETWEEN_CHECKS: Duration = Duration::from_secs(1);

/// Tokens that come as the code expires still get this long to be checked.
const TIME_FOR_CHECKS: Duration = Duration::from_secs(60);

const EXPIRED: Denial = Denial::SignIn("has expired");

pub(crate) struct Flow<'a> {
    provider: Provider<'a>,
    pub invitation: DeviceAuthorization,
    timeout: Duration,
    next_request: Instant,
    end: Instant,
    /// Polls that found no approval, and prompts that were answered too early for a poll.
    polls: u32,
    failures: u32,
    /// The last request's, if it failed.
    failure: Option<Failure>,
    tokens: Option<Tokens>,
}

pub(crate) enum Progress {
    Pending,
    /// The provider is unavailable or limits requests. An approval that was given still counts.
    Interrupted(Denial),
    /// By the person with this name, to which Proxmox adds the realm.
    ApprovedBy(String),
}

impl<'a> Flow<'a> {
    pub fn start(client: &'a OpenIdClient, timeout: Duration) -> Result<Self, Denial> {
        let deadline = Instant::now() + timeout;
        let mut provider = Provider::discover(client, deadline)?;
        let invitation = provider.invite(deadline)?;
        let now = Instant::now();
        Ok(Self {
            provider,
            end: now + invitation.lifetime,
            invitation,
            timeout,
            next_request: now,
            polls: 0,
            failures: 0,
            failure: None,
            tokens: None,
        })
    }

    /// Asks the provider as soon as its interval allows.
    pub fn progress(&mut self, host: &Host) -> Result<Progress, Denial> {
        let next_prompt = Instant::now() + MAX_PAUSE;
        loop {
            if self.next_request.max(Instant::now()) >= self.end {
                return Err(self.failure.as_ref().map_or(EXPIRED, Failure::denial));
            }
            if self.next_request > next_prompt {
                self.polls += 1;
                return self.prompt_again();
            }
            std::thread::sleep(self.next_request.saturating_duration_since(Instant::now()));
            self.failure = None;
            match self.advance(host) {
                Ok(Some(progress)) => return Ok(progress),
                Ok(None) => {}
                Err(GrantError::Request(failure)) if failure.is_temporary() => {
                    self.back_off(failure);
                    if self.failures % FAILURES_PER_PROMPT == 0 {
                        return self.prompt_again();
                    }
                }
                Err(GrantError::Request(failure)) => return Err(failure.into()),
                Err(GrantError::Denied(denial)) => return Err(denial),
            }
        }
    }

    /// Gets the tokens if they are not here yet, and checks them. `None` is no answer yet.
    fn advance(&mut self, host: &Host) -> Result<Option<Progress>, GrantError> {
        let deadline = Instant::now() + self.timeout;
        let tokens = match self.tokens {
            Some(ref tokens) => tokens,
            None => match self.provider.poll(&self.invitation, deadline)? {
                TokenReply::Granted { id_token, access_token } => {
                    self.end = self.end.max(Instant::now() + TIME_FOR_CHECKS);
                    self.tokens.insert(Tokens { id: id_token, access: access_token })
                }
                TokenReply::Pending => {
                    self.count_poll();
                    return Ok(Some(self.prompt_again()?));
                }
                // It does not say whether the person has approved.
                TokenReply::SlowDown => {
                    self.invitation.interval += INTERVAL;
                    self.count_poll();
                    return Ok((self.polls >= MAX_POLLS)
                        .then(|| self.prompt_again())
                        .transpose()?);
                }
                TokenReply::Refused => return Err(Denial::SignIn("was refused").into()),
                TokenReply::Expired => return Err(EXPIRED.into()),
            },
        };
        let grant = Grant { provider: &self.provider, tokens, now: host.now(), deadline };
        Ok(Some(Progress::ApprovedBy(grant.name()?)))
    }

    fn count_poll(&mut self) {
        self.polls += 1;
        self.next_request = Instant::now() + self.invitation.interval;
    }

    fn back_off(&mut self, failure: Failure) {
        let interval = &mut self.invitation.interval;
        match failure.kind {
            // RFC 8628, section 3.5.
            FailureKind::Timeout => *interval *= 2,
            FailureKind::RateLimit if failure.retry_after.is_none() => *interval += INTERVAL,
            _ => {}
        }
        let is_a_check = self.tokens.is_some() && failure.kind != FailureKind::RateLimit;
        let pause = if is_a_check { PAUSE_BETWEEN_CHECKS } else { *interval };
        self.next_request = Instant::now() + pause.max(failure.retry_after.unwrap_or_default());
        self.failures += 1;
        self.failure = Some(failure);
    }

    fn prompt_again(&self) -> Result<Progress, Denial> {
        let is_over = self.polls >= MAX_POLLS || self.failures >= MAX_FAILURES;
        match (&self.failure, is_over) {
            (None, false) => Ok(Progress::Pending),
            (None, true) => Err(Denial::SignIn("was not approved")),
            (Some(failure), false) => Ok(Progress::Interrupted(failure.denial())),
            (Some(failure), true) => Err(failure.denial()),
        }
    }
}
