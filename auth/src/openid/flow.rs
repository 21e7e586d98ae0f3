//! One sign-in: its prompts, and polling at the provider's interval until the user has approved.

use std::time::{Duration, Instant};

use pveauth_common::text::printable;

use super::claims::{GrantError, TokenGrant, Tokens};
use super::config::OpenIdClient;
use super::failure::{RequestFailure, RequestFailureKind};
use super::provider::Provider;
use super::replies::{DeviceAuthorization, INTERVAL, TokenReply};
use crate::{Denial, Dialogue, Host, qr_code};

/// A program that answers every prompt at once must not poll for minutes.
const MAX_POLLS: u32 = 12;

/// After this many temporary failures, the person is told and decides when to go on.
const FAILURES_PER_PROMPT: u32 = 3;
const MAX_FAILURES: u32 = 3 * FAILURES_PER_PROMPT;

/// If the next request is further away than this, the user is prompted again.
const MAX_WAIT_WITHOUT_PROMPT: Duration = Duration::from_secs(15);

/// The pause between requests for keys and userinfo, to which the polling interval does not apply.
const PAUSE_BETWEEN_CHECKS: Duration = Duration::from_secs(1);

/// Tokens that come as the code expires still get this long to be checked.
const TOKEN_CHECK_TIME: Duration = Duration::from_secs(60);

const EXPIRED: Denial = Denial::SignIn("has expired");

/// A larger QR code would not fit 80 columns.
const MAX_QR_LINES: usize = 40;

/// The state of one sign-in.
pub(crate) struct DeviceFlow<'a> {
    provider: Provider<'a>,
    pub authorization: DeviceAuthorization,
    timeout: Duration,
    next_request: Instant,
    end: Instant,
    /// Polls that found no approval, and prompts that were answered too early for a poll.
    polls: u32,
    failures: u32,
    /// Why the last request failed, if it did.
    failure: Option<RequestFailure>,
    tokens: Option<Tokens>,
}

/// Where a sign-in stands after the user has pressed Enter.
pub(crate) enum FlowProgress {
    Pending,
    /// The provider is unavailable or limits requests. An approval that was given still counts.
    Interrupted(Denial),
    /// The user with this name has approved. Proxmox adds the realm to the name.
    ApprovedBy(String),
}

impl<'a> DeviceFlow<'a> {
    /// Starts a sign-in by getting a device code. `timeout` applies to each step.
    pub fn start(client: &'a OpenIdClient, timeout: Duration) -> Result<Self, Denial> {
        let deadline = Instant::now() + timeout;
        let mut provider = Provider::discover(client, deadline)?;
        let authorization = provider.authorize_device(deadline)?;
        let now = Instant::now();
        Ok(Self {
            provider,
            end: now + authorization.lifetime,
            authorization,
            timeout,
            next_request: now,
            polls: 0,
            failures: 0,
            failure: None,
            tokens: None,
        })
    }

    /// Asks the provider as soon as its interval allows.
    pub fn progress(&mut self, host: &Host) -> Result<FlowProgress, Denial> {
        let next_prompt = Instant::now() + MAX_WAIT_WITHOUT_PROMPT;
        loop {
            if self.next_request.max(Instant::now()) >= self.end {
                return Err(self.failure.as_ref().map_or(EXPIRED, RequestFailure::denial));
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

    /// Gets the tokens if they are not here yet, and verifies them. `None` means to poll again.
    fn advance(&mut self, host: &Host) -> Result<Option<FlowProgress>, GrantError> {
        let deadline = Instant::now() + self.timeout;
        let tokens = match self.tokens {
            Some(ref tokens) => tokens,
            None => match self.provider.poll(&self.authorization, deadline)? {
                TokenReply::Granted { id_token, access_token } => {
                    self.end = self.end.max(Instant::now() + TOKEN_CHECK_TIME);
                    self.tokens.insert(Tokens { id: id_token, access: access_token })
                }
                TokenReply::Pending => {
                    self.count_poll();
                    return Ok(Some(self.prompt_again()?));
                }
                // It does not say whether the person has approved.
                TokenReply::SlowDown => {
                    self.authorization.interval += INTERVAL;
                    self.count_poll();
                    return Ok((self.polls >= MAX_POLLS)
                        .then(|| self.prompt_again())
                        .transpose()?);
                }
                TokenReply::Refused => return Err(Denial::SignIn("was refused").into()),
                TokenReply::Expired => return Err(EXPIRED.into()),
            },
        };
        let grant = TokenGrant { provider: &self.provider, tokens, now: host.now(), deadline };
        Ok(Some(FlowProgress::ApprovedBy(grant.name()?)))
    }

    fn count_poll(&mut self) {
        self.polls += 1;
        self.next_request = Instant::now() + self.authorization.interval;
    }

    fn back_off(&mut self, failure: RequestFailure) {
        let interval = &mut self.authorization.interval;
        match failure.kind {
            // RFC 8628, section 3.5.
            RequestFailureKind::Timeout => *interval *= 2,
            RequestFailureKind::RateLimit if failure.retry_after.is_none() => *interval += INTERVAL,
            _ => {}
        }
        let is_a_check = self.tokens.is_some() && failure.kind != RequestFailureKind::RateLimit;
        let pause = if is_a_check { PAUSE_BETWEEN_CHECKS } else { *interval };
        self.next_request = Instant::now() + pause.max(failure.retry_after.unwrap_or_default());
        self.failures += 1;
        self.failure = Some(failure);
    }

    fn prompt_again(&self) -> Result<FlowProgress, Denial> {
        let is_over = self.polls >= MAX_POLLS || self.failures >= MAX_FAILURES;
        match (&self.failure, is_over) {
            (None, false) => Ok(FlowProgress::Pending),
            (None, true) => Err(Denial::SignIn("was not approved")),
            (Some(failure), false) => Ok(FlowProgress::Interrupted(failure.denial())),
            (Some(failure), true) => Err(failure.denial()),
        }
    }
}

/// The prompts of a sign-in. All text is in the prompt, since sshd may hold back other messages.
pub(crate) struct SignInPrompts {
    pub first: String,
    pub again: String,
    unavailable: String,
    rate_limited: String,
}

impl SignInPrompts {
    /// Builds the prompts, with a QR code at a local terminal.
    pub fn new(
        authorization: &DeviceAuthorization,
        user: &str,
        node: &str,
        dialogue: &dyn Dialogue,
    ) -> Self {
        let DeviceAuthorization { user_code, address, complete_address, .. } = authorization;
        let user: String = user.chars().take(100).collect();
        let text = format!(
            "To sign in as {} on {}, open\n  {address}\nand enter the code {user_code}\n\
             Press Enter once you have approved: ",
            printable(&user),
            printable(node),
        );
        let mut lines = Vec::new();
        if is_at_a_local_terminal(dialogue) {
            let picture = qr_code::lines(complete_address.as_ref().unwrap_or(address));
            lines = picture.filter(|lines| lines.len() <= MAX_QR_LINES).unwrap_or_default();
        }
        let again = format!("Not approved yet. {text}");
        let retry = |problem| {
            format!("{problem} If you have approved, wait and press Enter again.\n{text}")
        };
        let unavailable = retry("The OpenID provider is unavailable.");
        let rate_limited = retry("The OpenID provider's rate limit is reached.");
        lines.push(text);
        Self { first: lines.join("\n"), again, unavailable, rate_limited }
    }

    /// The prompt after a temporary failure. Its cause goes to the log now, since the person may
    /// give up at the prompt.
    pub fn after_failure(&self, reason: &Denial, dialogue: &mut dyn Dialogue) -> &String {
        dialogue.warn(&format!("{reason}; the sign-in stays open"));
        match reason {
            Denial::ProviderRateLimit(_) => &self.rate_limited,
            _ => &self.unavailable,
        }
    }
}

/// An SSH client may show a prompt in a window, or in a font in which a QR code falls apart.
fn is_at_a_local_terminal(dialogue: &dyn Dialogue) -> bool {
    let is_device =
        |name: &str| ["/dev/", "tty", "pts/"].iter().any(|start| name.starts_with(start));
    dialogue.remote_host().is_none_or(str::is_empty) && dialogue.terminal().is_some_and(is_device)
}
