//! Verifies a provider's tokens, and finds the user name that Proxmox would take from them.

use std::fmt::Display;
use std::time::{Duration, Instant, UNIX_EPOCH};

use data_encoding::BASE64URL_NOPAD;
use openidconnect::core::{
    CoreIdToken, CoreIdTokenVerifier, CoreJsonWebKeySet, CoreUserInfoJsonWebToken,
    CoreUserInfoVerifier,
};
use openidconnect::http::header::CONTENT_TYPE;
use openidconnect::{ClaimsVerificationError, ClientId, ClientSecret, HttpResponse, Nonce};
use pveauth_common::problem::quoted;
use serde_json::Value;
use zeroize::Zeroizing;

use super::config::OpenIdClient;
use super::failure::{Rejection, RequestFailure, one_line, with_causes};
use super::provider::Provider;
use super::replies::{JsonObject, successful};
use crate::Denial;

/// The tokens that a provider gave for an approval.
pub(super) struct Tokens {
    pub id: Zeroizing<String>,
    pub access: Zeroizing<String>,
}

/// Why a grant gave no name.
pub(super) enum GrantError {
    Request(RequestFailure),
    Denied(Denial),
}

impl From<RequestFailure> for GrantError {
    fn from(failure: RequestFailure) -> Self {
        Self::Request(failure)
    }
}

impl From<Denial> for GrantError {
    fn from(denial: Denial) -> Self {
        Self::Denied(denial)
    }
}

/// The tokens of one approval, not yet verified.
pub(super) struct TokenGrant<'a> {
    pub provider: &'a Provider<'a>,
    pub tokens: &'a Tokens,
    pub now: u64,
    pub deadline: Instant,
}

impl TokenGrant<'_> {
    /// Verifies the tokens, and returns the user name without the realm.
    pub fn name(&self) -> Result<String, GrantError> {
        let client = self.provider.client;
        let keys = self.provider.keys(self.deadline)?;
        let mut claims = self.verified_claims(keys.clone())?;
        check_party_and_class(client, &claims)?;
        if client.asks_for_userinfo {
            let mut userinfo = self.userinfo(keys)?;
            if userinfo.get("sub") != claims.get("sub") {
                let reason = "the userinfo is about another subject than the ID token";
                return Err(not_accepted(reason).into());
            }
            userinfo.extend(claims.into_iter().filter(|(_, value)| !value.is_null()));
            claims = userinfo;
        }
        Ok(name_in(&claims, &client.username_claim)?)
    }

    fn verified_claims(&self, keys: CoreJsonWebKeySet) -> Result<JsonObject, Denial> {
        let client = self.provider.client;
        let (id, issuer) = (ClientId::new(client.id.clone()), client.issuer.clone());
        let verifier = match &client.secret {
            None => CoreIdTokenVerifier::new_public_client(id, issuer, keys),
            Some(secret) => {
                let secret = ClientSecret::new(secret.to_string());
                CoreIdTokenVerifier::new_confidential_client(id, secret, issuer, keys)
            }
        };
        let now = UNIX_EPOCH + Duration::from_secs(self.now);
        let verifier = verifier
            .set_allowed_algs(self.provider.algorithms())
            .set_other_audience_verifier_fn(|audience| client.audiences.contains(audience))
            .set_time_fn(move || now.into());
        let malformed = || not_accepted("the ID token is malformed");
        let token: CoreIdToken = self.tokens.id.parse().map_err(|_| malformed())?;
        // The device flow has no nonce: the token comes straight from the provider.
        token.claims(&verifier, |_: Option<&Nonce>| Ok(())).map_err(|error| {
            let fix = match error {
                ClaimsVerificationError::InvalidAudience(_) => "; check the realm's audiences",
                ClaimsVerificationError::Expired(_) => "; check this node's clock",
                _ => "",
            };
            not_accepted(format!("the ID token: {}{fix}", with_causes(&error)))
        })?;
        payload(&self.tokens.id).ok_or_else(malformed)
    }

    fn userinfo(&self, keys: CoreJsonWebKeySet) -> Result<JsonObject, GrantError> {
        let reply = self.provider.userinfo(&self.tokens.access, self.deadline)?;
        let status = reply.status().as_u16();
        let kind = reply.headers().get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
        let is_signed =
            kind.is_some_and(|kind| kind.to_ascii_lowercase().starts_with("application/jwt"));
        if is_signed && status == 200 {
            return Ok(self.signed_userinfo(&reply, keys)?);
        }
        successful(status, reply.body()).map_err(|reason| {
            self.provider.failure("userinfo", &Rejection::new(&reply, reason)).into()
        })
    }

    fn signed_userinfo(
        &self,
        reply: &HttpResponse,
        keys: CoreJsonWebKeySet,
    ) -> Result<JsonObject, Denial> {
        let client = self.provider.client;
        let malformed = || not_accepted("the signed userinfo is malformed");
        let text = std::str::from_utf8(reply.body()).map_err(|_| malformed())?.trim();
        let id = ClientId::new(client.id.clone());
        serde_json::from_value::<CoreUserInfoJsonWebToken>(text.into())
            .map_err(|_| malformed())?
            .claims(&CoreUserInfoVerifier::new(id, client.issuer.clone(), keys, None))
            .map_err(|error| not_accepted(format!("the userinfo: {}", with_causes(&error))))?;
        payload(text).ok_or_else(malformed)
    }
}

/// All claims of a token that has been verified, since any of them may hold the name.
fn payload(token: &str) -> Option<JsonObject> {
    let encoded = token.split('.').nth(1)?.trim_end_matches('=');
    serde_json::from_slice(&BASE64URL_NOPAD.decode(encoded.as_bytes()).ok()?).ok()
}

fn check_party_and_class(client: &OpenIdClient, claims: &JsonObject) -> Result<(), Denial> {
    let text = |name| claims.get(name).and_then(Value::as_str);
    if let Some(party) = text("azp").filter(|party| *party != client.id) {
        return Err(not_accepted(format!("the ID token was issued to client {}", quoted(party))));
    }
    // A provider may ignore acr_values in this flow. A login here must not be weaker than one in
    // the browser.
    let is_asked_for = |class| client.acr_values.iter().any(|wanted| wanted == class);
    if !client.acr_values.is_empty() && !text("acr").is_some_and(is_asked_for) {
        let class = text("acr").map_or("missing".into(), quoted);
        return Err(not_accepted(format!(
            "the ID token's acr is {class}, and must be among the realm's acr-values"
        )));
    }
    Ok(())
}

fn name_in(claims: &JsonObject, claim: &str) -> Result<String, Denial> {
    let value = |name| claims.get(name).filter(|value| !value.is_null());
    let meant = match claim {
        "subject" => "sub",
        "username" => "preferred_username",
        other => other,
    };
    match value(claim).or(value(meant)) {
        Some(Value::String(name)) => Ok(name.clone()),
        Some(Value::Number(number)) if number.is_u64() => Ok(number.to_string()),
        Some(_) => Err(not_accepted(format!("the claim {} is no name", quoted(claim)))),
        None => Err(not_accepted(format!(
            "the provider gave no claim {}; check the realm's scopes",
            quoted(meant)
        ))),
    }
}

fn not_accepted(reason: impl Display) -> Denial {
    Denial::SignInNotAccepted(one_line(reason))
}
