//! YubiKey one-time passwords, by Yubico's validation protocol 2.0.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use data_encoding::{BASE64, HEXLOWER};
use hmac::{Hmac, KeyInit, Mac};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use pveauth_common::domains::YubicoService;
use pveauth_common::secret::Secret;
use zeroize::Zeroizing;

#[allow(deprecated)]
pub use crate::compat::judge_reply;
use crate::{Denial, http};

/// The length of an OTP's encrypted part, which follows the key's public ID.
pub(crate) const TOKEN_LENGTH: usize = 32;

const MAX_REPLY_BYTES: u64 = 16 << 10;

/// The statuses that the protocol knows, besides those about the OTP. Others are not logged.
const SERVER_ERRORS: [&str; 7] = [
    "BAD_SIGNATURE",
    "MISSING_PARAMETER",
    "NO_SUCH_CLIENT",
    "OPERATION_NOT_ALLOWED",
    "BACKEND_ERROR",
    "NOT_ENOUGH_ANSWERS",
    "REPLAYED_REQUEST",
];

type SignedFields<'a> = BTreeMap<&'a str, &'a str>;

/// Whether an answer has the length and the letters of a YubiKey OTP.
pub(crate) fn looks_like_otp(answer: &[u8]) -> bool {
    (TOKEN_LENGTH..=TOKEN_LENGTH + 16).contains(&answer.len())
        && answer.iter().all(u8::is_ascii_alphabetic)
}

/// Validates an OTP with the realm's server. One from another user's YubiKey is denied without a
/// request.
pub fn validate(
    service: &YubicoService,
    public_ids: &[String],
    otp: &[u8],
    timeout: Duration,
) -> Result<(), Denial> {
    let otp = std::str::from_utf8(otp).map_err(|_| Denial::WrongCode)?;
    let public_id = otp.get(..otp.len().saturating_sub(TOKEN_LENGTH)).filter(|id| !id.is_empty());
    if !public_id.is_some_and(|given| public_ids.iter().any(|own| own.eq_ignore_ascii_case(given)))
    {
        return Err(Denial::ForeignYubiKey);
    }
    let nonce = HEXLOWER.encode(&Secret::random(16)?);
    let fields = SignedFields::from([("id", service.id.as_str()), ("nonce", &nonce), ("otp", otp)]);
    let signature = BASE64.encode(&hmac_of(&service.key, &fields)?.finalize().into_bytes());
    let mut url = Zeroizing::new(service.url.clone());
    for (name, value) in fields.into_iter().chain([("h", signature.as_str())]) {
        let separator = if url.contains('?') { "&" } else { "?" };
        url.extend(
            [separator, name, "="].into_iter().chain(utf8_percent_encode(value, NON_ALPHANUMERIC)),
        );
    }
    let client = http::HttpClient {
        proxy: None,
        deadline: Instant::now() + timeout,
        max_bytes: MAX_REPLY_BYTES,
    };
    let reply = client.get(&url).map_err(|error| Denial::YubicoFailed(error.to_string()))?;
    verify_reply(&reply, &service.key, otp, &nonce)
}

/// Checks the server's reply. It must say "OK", be signed with our key, and echo our OTP and nonce.
pub fn verify_reply(reply: &[u8], key: &[u8], otp: &str, nonce: &str) -> Result<(), Denial> {
    let failed = |reason: &str| Denial::YubicoFailed(reason.to_owned());
    let mut fields = parse(reply).ok_or_else(|| failed("the reply is malformed"))?;
    match fields.get("status").copied() {
        Some("OK") => {}
        Some("BAD_OTP") => return Err(Denial::WrongCode),
        Some("REPLAYED_OTP") => return Err(Denial::UsedCode),
        Some(status) if SERVER_ERRORS.contains(&status) => {
            return Err(failed(&format!("the server says {status}")));
        }
        _ => return Err(failed("the reply has no known status")),
    }
    let signature = fields
        .remove("h")
        .and_then(|signature| BASE64.decode(signature.as_bytes()).ok())
        .unwrap_or_default();
    hmac_of(key, &fields)?
        .verify_slice(&signature)
        .map_err(|_| failed("the reply's signature is not by the realm's key"))?;
    if fields.get("otp") != Some(&otp) || fields.get("nonce") != Some(&nonce) {
        return Err(failed("the reply is to another request: it does not echo our OTP and nonce"));
    }
    Ok(())
}

fn parse(reply: &[u8]) -> Option<SignedFields<'_>> {
    let mut fields = SignedFields::new();
    for line in std::str::from_utf8(reply)
        .ok()?
        .lines()
        .map(str::trim_ascii)
        .filter(|line| !line.is_empty())
    {
        // A field with a '&' in it would have the same signature as two fields.
        let (name, value) = line.split_once('=').filter(|_| !line.contains('&'))?;
        if fields.insert(name, value).is_some() {
            return None;
        }
    }
    Some(fields)
}

/// The HMAC of the fields, written as `name=value`, sorted and joined by `&`.
fn hmac_of(key: &[u8], fields: &SignedFields<'_>) -> Result<Hmac<sha1::Sha1>, Denial> {
    let mut mac = Hmac::new_from_slice(key)
        .map_err(|_| Denial::YubicoFailed("the realm's key is not valid".into()))?;
    for (position, (name, value)) in fields.iter().enumerate() {
        for part in [if position == 0 { "" } else { "&" }, name, "=", value] {
            mac.update(part.as_bytes());
        }
    }
    Ok(mac)
}
