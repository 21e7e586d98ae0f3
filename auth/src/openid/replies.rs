//! Parses the replies of the device and token endpoints. No error quotes a whole reply, which may
//! hold a token.

use std::time::Duration;

use pveauth_common::text::is_control;
use serde_json::{Map, Value};
use zeroize::Zeroizing;

use super::config::is_safe_to_show;

/// No flow lasts longer, whatever the provider would allow.
pub(super) const MAX_LIFETIME: Duration = Duration::from_secs(600);

/// RFC 8628's default, and the step by which `slow_down` lengthens it.
pub(super) const INTERVAL: Duration = Duration::from_secs(5);

/// The body of a reply.
pub(super) type JsonObject = Map<String, Value>;

/// The device endpoint's reply, which starts a sign-in. Its public texts are safe for a terminal.
#[non_exhaustive]
pub struct DeviceAuthorization {
    /// The code that the user enters in the browser.
    pub user_code: String,
    /// The URL that the user opens.
    pub address: String,
    /// A URL that holds the code too.
    pub complete_address: Option<String>,
    /// How long the code is valid.
    pub lifetime: Duration,
    /// The shortest time between two polls.
    pub interval: Duration,
    pub(super) device_code: Zeroizing<String>,
}

/// The token endpoint's reply to a poll.
#[non_exhaustive]
pub enum TokenReply {
    /// The user has approved.
    Granted {
        /// The ID token, not yet verified.
        id_token: Zeroizing<String>,
        /// The token for the userinfo endpoint.
        access_token: Zeroizing<String>,
    },
    /// The user has not approved yet.
    Pending,
    /// The provider asks for a longer interval.
    SlowDown,
    /// The user has refused.
    Refused,
    /// The device code has expired.
    Expired,
}

/// Why a reply cannot be used.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReplyError {
    #[error("says {code}{}", description.as_ref().map(|text| format!(" ({text})")).unwrap_or_default())]
    Error { code: String, description: Option<String> },
    #[error("gave HTTP status {0}")]
    Status(u16),
    #[error("gave no JSON object")]
    NotJson,
    #[error("gave no valid {0}")]
    Field(&'static str),
}

impl ReplyError {
    pub(super) fn is_error(&self, name: &str) -> bool {
        matches!(self, Self::Error { code, .. } if code == name)
    }

    pub(super) fn is_any_error(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.is_error(name))
    }

    /// Whether the provider's error code or description contains this word, which is in lower case.
    pub(super) fn mentions(&self, word: &str) -> bool {
        let Self::Error { code, description } = self else { return false };
        description.iter().chain([code]).any(|text| text.to_lowercase().contains(word))
    }
}

impl DeviceAuthorization {
    /// Parses a reply from its HTTP status and body.
    pub fn parse(status: u16, body: &[u8]) -> Result<Self, ReplyError> {
        let reply = successful(status, body)?;
        let is_code = |code: &str| code.len() <= 64 && !code.chars().any(is_control);
        let address = |name| valid_text(&reply, name, is_safe_to_show);
        let complete = "verification_uri_complete";
        let lifetime = seconds(&reply, "expires_in")?.ok_or(ReplyError::Field("expires_in"))?;
        let interval = seconds(&reply, "interval")?.unwrap_or(INTERVAL);
        Ok(Self {
            user_code: valid_text(&reply, "user_code", is_code)?,
            // Google keeps the name that a draft of the RFC had.
            address: address("verification_uri")
                .or_else(|reason| address("verification_url").map_err(|_| reason))?,
            complete_address: text(&reply, complete).map(|_| address(complete)).transpose()?,
            lifetime: lifetime.min(MAX_LIFETIME),
            interval: interval.clamp(Duration::from_secs(1), MAX_LIFETIME),
            device_code: valid_text(&reply, "device_code", |_| true)?.into(),
        })
    }
}

impl TokenReply {
    /// Parses a reply from its HTTP status and body.
    pub fn parse(status: u16, body: &[u8]) -> Result<Self, ReplyError> {
        let is_token = |token: &str| token.bytes().all(|byte| byte.is_ascii_graphic());
        match successful(status, body) {
            Ok(reply) => Ok(Self::Granted {
                id_token: valid_text(&reply, "id_token", is_token)?.into(),
                access_token: valid_text(&reply, "access_token", is_token)?.into(),
            }),
            Err(reason) if reason.is_error("authorization_pending") => Ok(Self::Pending),
            Err(reason) if reason.is_error("slow_down") => Ok(Self::SlowDown),
            Err(reason) if reason.is_error("access_denied") => Ok(Self::Refused),
            // Entra ID's word for it.
            Err(reason) if reason.is_error("authorization_declined") => Ok(Self::Refused),
            Err(reason) if reason.is_error("expired_token") => Ok(Self::Expired),
            Err(reason) => Err(reason),
        }
    }
}

/// Returns the reply's JSON object, unless it reports an error. Providers differ in the HTTP status
/// of an error, so its code is what matters.
pub(super) fn successful(status: u16, body: &[u8]) -> Result<JsonObject, ReplyError> {
    let reply = serde_json::from_slice::<JsonObject>(body).ok();
    if let Some(reply) = &reply {
        // Google's quota and Okta's API have their own names for the two fields.
        let own = |names: &[&str]| {
            names.iter().find_map(|name| text(reply, name)).filter(|_| status != 200)
        };
        if let Some(code) = text(reply, "error").or(own(&["error_code", "errorCode"])) {
            let description = text(reply, "error_description").or(own(&["errorSummary"]));
            let (code, description) = (sanitize_for_log(code), description.map(sanitize_for_log));
            return Err(ReplyError::Error { code, description });
        }
    }
    if status != 200 {
        return Err(ReplyError::Status(status));
    }
    reply.ok_or(ReplyError::NotJson)
}

/// Shortens a provider's text, and removes any word that is long enough to be a token.
fn sanitize_for_log(words: &str) -> String {
    let words = words.split(|c: char| c == ' ' || is_control(c)).filter(|word| !word.is_empty());
    let words = words.map(|word| if word.len() > 28 { "..." } else { word });
    words.take(30).collect::<Vec<_>>().join(" ")
}

fn text<'a>(reply: &'a JsonObject, name: &str) -> Option<&'a str> {
    reply.get(name)?.as_str().filter(|text| !text.is_empty())
}

fn valid_text(
    reply: &JsonObject,
    name: &'static str,
    is_valid: impl Fn(&str) -> bool,
) -> Result<String, ReplyError> {
    text(reply, name)
        .filter(|text| is_valid(text))
        .map(str::to_owned)
        .ok_or(ReplyError::Field(name))
}

/// Some providers send a number as a string.
fn seconds(reply: &JsonObject, name: &'static str) -> Result<Option<Duration>, ReplyError> {
    let Some(value) = reply.get(name).filter(|value| !value.is_null()) else { return Ok(None) };
    let number = value.as_u64().or_else(|| value.as_str()?.parse().ok());
    number.map(|number| Some(Duration::from_secs(number))).ok_or(ReplyError::Field(name))
}
