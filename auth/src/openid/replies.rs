//! What the device and token endpoints say. No error repeats a reply, which may hold a token.

use std::time::Duration;

use pveauth_common::text::is_control;
use serde_json::{Map, Value};
use zeroize::Zeroizing;

use super::address::is_fit_to_show;

/// No flow lasts longer, whatever the provider would allow.
pub(super) const MAX_LIFETIME: Duration = Duration::from_secs(600);

/// RFC 8628's default, and the step by which `slow_down` lengthens it.
pub(super) const INTERVAL: Duration = Duration::from_secs(5);

pub(super) type Object = Map<String, Value>;

/// The start of a flow. Its public texts are fit for a terminal.
#[non_exhaustive]
pub struct DeviceAuthorization {
    pub user_code: String,
    pub address: String,
    /// An address that holds the code too.
    pub complete_address: Option<String>,
    pub lifetime: Duration,
    pub interval: Duration,
    pub(super) device_code: Zeroizing<String>,
}

#[non_exhaustive]
pub enum TokenReply {
    Granted { id_token: Zeroizing<String>, access_token: Zeroizing<String> },
    Pending,
    SlowDown,
    Refused,
    Expired,
}

/// Why a reply is of no use.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unusable {
    #[error("says {code}{}", description.as_ref().map(|text| format!(" ({text})")).unwrap_or_default())]
    Error { code: String, description: Option<String> },
    #[error("gave HTTP status {0}")]
    Status(u16),
    #[error("gave no JSON object")]
    NotJson,
    #[error("gave no valid {0}")]
    Field(&'static str),
}

impl Unusable {
    pub(super) fn is_error(&self, name: &str) -> bool {
        matches!(self, Self::Error { code, .. } if code == name)
    }

    pub(super) fn is_any_error(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.is_error(name))
    }

    /// Whether the provider's own words hold this one, which is in lower case.
    pub(super) fn mentions(&self, word: &str) -> bool {
        let Self::Error { code, description } = self else { return false };
        description.iter().chain([code]).any(|text| text.to_lowercase().contains(word))
    }
}

impl DeviceAuthorization {
    pub fn parse(status: u16, body: &[u8]) -> Result<Self, Unusable> {
        let reply = successful(status, body)?;
        let is_code = |code: &str| code.len() <= 64 && !code.chars().any(is_control);
        let address = |name| fit_text(&reply, name, is_fit_to_show);
        let complete = "verification_uri_complete";
        let lifetime = seconds(&reply, "expires_in")?.ok_or(Unusable::Field("expires_in"))?;
        let interval = seconds(&reply, "interval")?.unwrap_or(INTERVAL);
        Ok(Self {
            user_code: fit_text(&reply, "user_code", is_code)?,
            // Google keeps the name that a draft of the RFC had.
            address: address("verification_uri")
                .or_else(|why| address("verification_url").map_err(|_| why))?,
            complete_address: text(&reply, complete).map(|_| address(complete)).transpose()?,
            lifetime: lifetime.min(MAX_LIFETIME),
            interval: interval.clamp(Duration::from_secs(1), MAX_LIFETIME),
            device_code: fit_text(&reply, "device_code", |_| true)?.into(),
        })
    }
}

impl TokenReply {
    pub fn parse(status: u16, body: &[u8]) -> Result<Self, Unusable> {
        let is_token = |token: &str| token.bytes().all(|byte| byte.is_ascii_graphic());
        match successful(status, body) {
            Ok(reply) => Ok(Self::Granted {
                id_token: fit_text(&reply, "id_token", is_token)?.into(),
                access_token: fit_text(&reply, "access_token", is_token)?.into(),
            }),
            Err(why) if why.is_error("authorization_pending") => Ok(Self::Pending),
            Err(why) if why.is_error("slow_down") => Ok(Self::SlowDown),
            Err(why) if why.is_error("access_denied") => Ok(Self::Refused),
            // Entra ID's word for it.
            Err(why) if why.is_error("authorization_declined") => Ok(Self::Refused),
            Err(why) if why.is_error("expired_token") => Ok(Self::Expired),
            Err(why) => Err(why),
        }
    }
}

/// Providers differ in the status that goes with an error, so its name alone counts.
pub(super) fn successful(status: u16, body: &[u8]) -> Result<Object, Unusable> {
    let reply = serde_json::from_slice::<Object>(body).ok();
    if let Some(reply) = &reply {
        // Google's quota and Okta's API have their own names for the two fields.
        let own = |names: &[&str]| {
            names.iter().find_map(|name| text(reply, name)).filter(|_| status != 200)
        };
        if let Some(code) = text(reply, "error").or(own(&["error_code", "errorCode"])) {
            let description = text(reply, "error_description").or(own(&["errorSummary"]));
            let (code, description) = (fit_for_the_log(code), description.map(fit_for_the_log));
            return Err(Unusable::Error { code, description });
        }
    }
    if status != 200 {
        return Err(Unusable::Status(status));
    }
    reply.ok_or(Unusable::NotJson)
}

/// A provider's words, cut short, and without any word that is long enough to be a token.
fn fit_for_the_log(words: &str) -> String {
    let words = words.split(|c: char| c == ' ' || is_control(c)).filter(|word| !word.is_empty());
    let words = words.map(|word| if word.len() > 28 { "..." } else { word });
    words.take(30).collect::<Vec<_>>().join(" ")
}

fn text<'a>(reply: &'a Object, name: &str) -> Option<&'a str> {
    reply.get(name)?.as_str().filter(|text| !text.is_empty())
}

fn fit_text(
    reply: &Object,
    name: &'static str,
    is_fit: impl Fn(&str) -> bool,
) -> Result<String, Unusable> {
    text(reply, name).filter(|text| is_fit(text)).map(str::to_owned).ok_or(Unusable::Field(name))
}

/// Some providers send a number as a string.
fn seconds(reply: &Object, name: &'static str) -> Result<Option<Duration>, Unusable> {
    let Some(value) = reply.get(name).filter(|value| !value.is_null()) else { return Ok(None) };
    let number = value.as_u64().or_else(|| value.as_str()?.parse().ok());
    number.map(|number| Some(Duration::from_secs(number))).ok_or(Unusable::Field(name))
}
