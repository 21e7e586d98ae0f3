//! How a client sends its secret, and which method to try when one is refused.
//!
//! Discovery does not tell: it lists what the provider supports, not what one client is registered
//! for, and it says nothing of the device endpoint.

use data_encoding::BASE64;
use openidconnect::url::form_urlencoded;

use super::config::OpenIdClient;
use super::failure::Rejection;
use super::replies::ReplyError;

/// Errors that a client gets only after it has been authenticated.
const OTHER_ERRORS: [&str; 4] =
    ["invalid_grant", "invalid_scope", "invalid_target", "unsupported_grant_type"];

/// The two endpoints at which a client authenticates.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Endpoint {
    Device,
    Token,
}

/// A client authentication method of RFC 6749, section 2.3.1.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AuthMethod {
    /// The Basic header, and `client_id` in the form too. It is tried first, since Dex answers a
    /// request without `client_id` with a code that nobody can approve.
    BasicWithId,
    /// The Basic header alone, as Okta and Pocket ID need it.
    Basic,
    /// The ID and the secret in the form.
    Post,
}

impl AuthMethod {
    /// The value of the `Authorization` header. OAuth encodes both parts as in a form, before HTTP
    /// encodes the pair.
    pub fn header(self, client: &OpenIdClient) -> Option<String> {
        let secret = client.secret.as_ref().filter(|_| self != Self::Post)?;
        let pair = format!("{}:{}", form_encoded(&client.id), form_encoded(secret));
        Some(format!("Basic {}", BASE64.encode(pair.as_bytes())))
    }

    /// The form's `client_id`.
    pub fn id_field(self, client: &OpenIdClient) -> Option<(&'static str, &str)> {
        (self != Self::Basic).then_some(("client_id", &client.id))
    }

    /// The form's `client_secret`.
    pub fn secret_field(self, client: &OpenIdClient) -> Option<(&'static str, &str)> {
        Some(("client_secret", client.secret.as_ref().filter(|_| self == Self::Post)?))
    }
}

/// The methods that one request was sent with, each with the provider's rejection.
#[derive(Default)]
pub(super) struct AuthAttempts(Vec<(AuthMethod, Rejection)>);

impl AuthAttempts {
    /// Records a rejection.
    pub fn push(&mut self, method: AuthMethod, rejection: Rejection) {
        self.0.push((method, rejection));
    }

    /// The rejections, oldest first.
    pub fn rejections(&self) -> impl Iterator<Item = &Rejection> {
        self.0.iter().map(|(_, rejection)| rejection)
    }

    /// The method to try next, if another may help.
    pub fn next_method(&self, endpoint: Endpoint) -> Option<AuthMethod> {
        use AuthMethod::{Basic, BasicWithId, Post};
        let last = self.rejections().last().filter(|last| may_depend_on_the_method(last))?;
        let order = match is_client_error(last) {
            true => [Post, BasicWithId, Basic],
            false => [BasicWithId, Basic, Post],
        };
        // Dex takes any device request, and passes a secret from its form on to the browser of
        // whoever started the login. So the form needs proof that the header was refused.
        let may_post = endpoint == Endpoint::Token || self.rejections().any(refuses_credentials);
        let is_new = |method: &AuthMethod| self.0.iter().all(|(tried, _)| tried != method);
        order.into_iter().filter(is_new).find(|method| *method != Post || may_post)
    }

    /// Whether the request failed because of the client's ID or secret.
    pub fn is_client_refused(&self) -> bool {
        self.rejections().all(may_depend_on_the_method)
            && self.rejections().any(refuses_credentials)
    }
}

/// The text as a form carries it.
pub(super) fn form_encoded(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

/// Whether another method might be accepted. For a wrong one Okta says `invalid_request`, authentik
/// gives a bare status, and Pocket ID a sentence.
fn may_depend_on_the_method(rejection: &Rejection) -> bool {
    let is_refusal =
        matches!(rejection.reason, ReplyError::Error { .. } | ReplyError::Status(400..=403));
    is_refusal
        && rejection.temporary_kind().is_none()
        && !rejection.is_about_pkce()
        && !rejection.reason.is_any_error(&OTHER_ERRORS)
}

/// Glewlwyd and Keycloak say `unauthorized_client` where RFC 6749 has `invalid_client`.
fn is_client_error(rejection: &Rejection) -> bool {
    rejection.reason.is_any_error(&["invalid_client", "unauthorized_client"])
}

fn refuses_credentials(rejection: &Rejection) -> bool {
    is_client_error(rejection) || rejection.status == 401 || rejection.reason.mentions("secret")
}
