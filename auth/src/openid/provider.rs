//! The requests to a provider. Those of one step share a deadline.

use std::time::{Duration, Instant};

use data_encoding::BASE64URL_NOPAD;
use openidconnect::core::{
    CoreAuthDisplay, CoreClaimName, CoreClaimType, CoreClientAuthMethod, CoreGrantType,
    CoreJsonWebKey, CoreJsonWebKeySet, CoreJweContentEncryptionAlgorithm,
    CoreJweKeyManagementAlgorithm, CoreJwsSigningAlgorithm, CoreResponseMode, CoreResponseType,
    CoreSubjectIdentifierType,
};
use openidconnect::http::Request;
use openidconnect::http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use openidconnect::url::{Url, form_urlencoded};
use openidconnect::{
    AdditionalProviderMetadata, DeviceAuthorizationUrl, DiscoveryError, HttpRequest, HttpResponse,
    ProviderMetadata,
};
use pveauth_common::secret::Secret;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::client_auth::{AuthAttempts, AuthMethod, Endpoint, form_encoded};
use super::config::{OpenIdClient, is_allowed_endpoint};
use super::failure::{Rejection, RequestFailure, RequestFailureKind, with_causes};
use super::replies::{DeviceAuthorization, ReplyError, TokenReply};
use crate::{Denial, http};

const MAX_REPLY_BYTES: u64 = 256 << 10;
const DEVICE_GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";

#[derive(Clone, Debug, Deserialize, Serialize)]
struct DeviceMetadata {
    device_authorization_endpoint: Option<DeviceAuthorizationUrl>,
    code_challenge_methods_supported: Option<Vec<String>>,
}

impl AdditionalProviderMetadata for DeviceMetadata {}

type Metadata = ProviderMetadata<
    DeviceMetadata,
    CoreAuthDisplay,
    CoreClientAuthMethod,
    CoreClaimName,
    CoreClaimType,
    CoreGrantType,
    CoreJweContentEncryptionAlgorithm,
    CoreJweKeyManagementAlgorithm,
    CoreJsonWebKey,
    CoreResponseMode,
    CoreResponseType,
    CoreSubjectIdentifierType,
>;

/// A provider, for the length of one sign-in.
pub(super) struct Provider<'a> {
    pub client: &'a OpenIdClient,
    metadata: Metadata,
    /// The last method that the provider accepted.
    auth_method: AuthMethod,
    /// PKCE's secret (RFC 7636), while PKCE is in use.
    code_verifier: Option<Zeroizing<String>>,
}

/// The outcome of a request that was answered: its result, or each attempt's rejection.
type RequestResult<T> = Result<T, AuthAttempts>;

/// Checks that a provider accepts this client. It gets a device code and polls once with it, since
/// some providers check the client's secret only at the token endpoint. The code is left to expire.
pub fn check_provider(client: &OpenIdClient, timeout: Duration) -> Result<(), Denial> {
    let deadline = Instant::now() + timeout;
    let mut provider = Provider::discover(client, deadline)?;
    let authorization = provider.authorize_device(deadline)?;
    match provider.poll(&authorization, Instant::now() + timeout)? {
        TokenReply::Pending | TokenReply::SlowDown | TokenReply::Granted { .. } => Ok(()),
        TokenReply::Refused | TokenReply::Expired => Err(RequestFailure::permanent(
            "its token endpoint refuses a code that it has just issued",
        )
        .into()),
    }
}

impl<'a> Provider<'a> {
    /// Fetches the provider's discovery document.
    pub fn discover(client: &'a OpenIdClient, deadline: Instant) -> Result<Self, RequestFailure> {
        let metadata =
            Metadata::discover(&client.issuer, &|request| get(client, request, deadline))
                .map_err(|error| discovery_failure("discovery", error))?;
        Ok(Self { client, metadata, auth_method: AuthMethod::BasicWithId, code_verifier: None })
    }

    /// Asks the device endpoint for a code.
    pub fn authorize_device(
        &mut self,
        deadline: Instant,
    ) -> Result<DeviceAuthorization, RequestFailure> {
        // Checked first, so that the user does not approve a sign-in that cannot succeed.
        self.url_of(Endpoint::Token)?;
        if self.client.asks_for_userinfo {
            self.userinfo_endpoint()?;
        }
        let offered = &self.metadata.additional_metadata().code_challenge_methods_supported;
        let offers_pkce = offered.iter().flatten().any(|method| method == "S256");
        self.code_verifier = offers_pkce.then(new_code_verifier).transpose()?;
        let mut answer = self.ask_for_code(deadline)?;
        // RFC 8628 does not mention PKCE, so what discovery says may not hold for this flow.
        if is_about_pkce(&answer) {
            self.code_verifier = (!offers_pkce).then(new_code_verifier).transpose()?;
            answer = self.ask_for_code(deadline)?;
        }
        answer.map_err(|attempts| self.rejected("device", &attempts))
    }

    fn ask_for_code(
        &mut self,
        deadline: Instant,
    ) -> Result<RequestResult<DeviceAuthorization>, RequestFailure> {
        let client = self.client;
        let acr_values = client.acr_values.join(" ");
        let mut fields = vec![("scope", client.scope.as_str()), ("acr_values", &acr_values)];
        let challenge = self.code_verifier.as_ref().map(|verifier| code_challenge(verifier));
        if let Some(challenge) = &challenge {
            fields.extend([
                ("code_challenge", challenge.as_str()),
                ("code_challenge_method", "S256"),
            ]);
        }
        self.post_as_client(Endpoint::Device, &fields, DeviceAuthorization::parse, deadline)
    }

    /// Asks the token endpoint once. It repeats the request only after a rejection, which does not
    /// use up the approval.
    pub fn poll(
        &mut self,
        authorization: &DeviceAuthorization,
        deadline: Instant,
    ) -> Result<TokenReply, RequestFailure> {
        let verifier = self.code_verifier.clone().unwrap_or_default();
        let mut ask_for_token = |verifier: &str| {
            let fields = [
                ("grant_type", DEVICE_GRANT),
                ("device_code", &authorization.device_code),
                ("code_verifier", verifier),
            ];
            self.post_as_client(Endpoint::Token, &fields, TokenReply::parse, deadline)
        };
        let mut answer = ask_for_token(&verifier)?;
        // A provider that ignored the challenge may refuse the verifier. One that stored the
        // challenge refuses this request too.
        if !verifier.is_empty() && is_about_pkce(&answer) {
            answer = ask_for_token("")?.or(answer);
        }
        answer.map_err(|attempts| self.rejected("token", &attempts))
    }

    /// Fetches the signing keys. They may have changed while the prompt was open.
    pub fn keys(&self, deadline: Instant) -> Result<CoreJsonWebKeySet, RequestFailure> {
        let get = |request| get(self.client, request, deadline);
        CoreJsonWebKeySet::fetch(self.metadata.jwks_uri(), &get)
            .map_err(|error| discovery_failure("its keys", error))
    }

    /// The signature algorithms that an ID token may use.
    pub fn algorithms(&self) -> impl Iterator<Item = CoreJwsSigningAlgorithm> {
        let listed = self.metadata.id_token_signing_alg_values_supported().iter().cloned();
        listed.filter(|algorithm| *algorithm != CoreJwsSigningAlgorithm::None)
    }

    /// Fetches the user's claims from the userinfo endpoint.
    pub fn userinfo(
        &self,
        access_token: &str,
        deadline: Instant,
    ) -> Result<HttpResponse, RequestFailure> {
        let request = Request::get(self.userinfo_endpoint()?.as_str())
            .header(ACCEPT, "application/json")
            .header(AUTHORIZATION, format!("Bearer {access_token}"));
        send(self.client, request.body(Vec::new()).map_err(RequestFailure::permanent)?, deadline)
    }

    /// The failure of a request that an endpoint rejected.
    pub fn failure(&self, endpoint: &str, rejection: &Rejection) -> RequestFailure {
        RequestFailure {
            kind: rejection.temporary_kind().unwrap_or(RequestFailureKind::Permanent),
            cause: self.without_the_secret(format!("its {endpoint} endpoint {}", rejection.reason)),
            retry_after: rejection.retry_after,
        }
    }

    /// As [`Self::failure`], with each different answer that the methods got, the last one first.
    fn rejected(&self, endpoint: &str, attempts: &AuthAttempts) -> RequestFailure {
        let mut rejections: Vec<&Rejection> = attempts.rejections().collect();
        rejections.dedup_by(|later, earlier| later.reason == earlier.reason);
        let Some(last) = rejections.pop() else {
            return RequestFailure::permanent("it was not asked");
        };
        let mut failure = self.failure(endpoint, last);
        for earlier in rejections.iter().filter(|earlier| earlier.reason != last.reason) {
            let more = format!(", and to another authentication method it {}", earlier.reason);
            failure.cause += &self.without_the_secret(more);
        }
        if attempts.is_client_refused() {
            failure.kind = RequestFailureKind::ClientRefused;
        }
        failure
    }

    fn without_the_secret(&self, text: String) -> String {
        match &self.client.secret {
            Some(secret) => {
                text.replace(secret.as_str(), "...").replace(&form_encoded(secret), "...")
            }
            None => text,
        }
    }

    fn url_of(&self, endpoint: Endpoint) -> Result<&Url, RequestFailure> {
        let device = &self.metadata.additional_metadata().device_authorization_endpoint;
        let (name, url) = match endpoint {
            Endpoint::Device => ("device", device.as_ref().map(|endpoint| endpoint.url())),
            Endpoint::Token => {
                ("token", self.metadata.token_endpoint().map(|endpoint| endpoint.url()))
            }
        };
        url.ok_or_else(|| RequestFailure::permanent(format!("it has no {name} endpoint")))
    }

    fn userinfo_endpoint(&self) -> Result<&Url, RequestFailure> {
        let endpoint = self.metadata.userinfo_endpoint().map(|endpoint| endpoint.url());
        endpoint.ok_or_else(|| {
            RequestFailure::permanent("it has no userinfo endpoint, and query-userinfo is on")
        })
    }

    /// Tries one authentication method after another, while that may be what is wrong.
    fn post_as_client<T>(
        &mut self,
        endpoint: Endpoint,
        fields: &[(&str, &str)],
        parse: fn(u16, &[u8]) -> Result<T, ReplyError>,
        deadline: Instant,
    ) -> Result<RequestResult<T>, RequestFailure> {
        let mut attempts = AuthAttempts::default();
        let mut next = Some(self.auth_method);
        while let Some(method) = next {
            let reply = self.post(endpoint, method, fields, deadline)?;
            match parse(reply.status().as_u16(), reply.body()) {
                Ok(result) => {
                    self.auth_method = method;
                    return Ok(Ok(result));
                }
                Err(reason) => attempts.push(method, Rejection::new(&reply, reason)),
            }
            next = attempts.next_method(endpoint).filter(|_| self.client.secret.is_some());
        }
        Ok(Err(attempts))
    }

    /// Sends a form, without the fields that are empty.
    fn post(
        &self,
        endpoint: Endpoint,
        method: AuthMethod,
        fields: &[(&str, &str)],
        deadline: Instant,
    ) -> Result<HttpResponse, RequestFailure> {
        let mut request = Request::post(self.url_of(endpoint)?.as_str())
            .header(ACCEPT, "application/json")
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded");
        if let Some(credentials) = method.header(self.client) {
            request = request.header(AUTHORIZATION, credentials);
        }
        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(method.id_field(self.client))
            .extend_pairs(fields.iter().filter(|(_, value)| !value.is_empty()))
            .extend_pairs(method.secret_field(self.client))
            .finish();
        send(
            self.client,
            request.body(form.into_bytes()).map_err(RequestFailure::permanent)?,
            deadline,
        )
    }
}

fn new_code_verifier() -> Result<Zeroizing<String>, RequestFailure> {
    Ok(BASE64URL_NOPAD.encode(&Secret::random(32).map_err(RequestFailure::permanent)?).into())
}

fn code_challenge(verifier: &str) -> String {
    BASE64URL_NOPAD.encode(&Sha256::digest(verifier))
}

fn is_about_pkce<T>(answer: &RequestResult<T>) -> bool {
    answer.as_ref().is_err_and(|attempts| attempts.rejections().any(Rejection::is_about_pkce))
}

/// Sends a request for openidconnect, whose own errors would lose `Retry-After`.
fn get(
    client: &OpenIdClient,
    request: HttpRequest,
    deadline: Instant,
) -> Result<HttpResponse, RequestFailure> {
    let reply = send(client, request, deadline)?;
    let status = reply.status().as_u16();
    let rejection = Rejection::new(&reply, ReplyError::Status(status));
    let Some(kind) = rejection.temporary_kind() else { return Ok(reply) };
    Err(RequestFailure {
        kind,
        cause: format!("HTTP status {status}"),
        retry_after: rejection.retry_after,
    })
}

fn discovery_failure(step: &str, error: DiscoveryError<RequestFailure>) -> RequestFailure {
    let failure = match error {
        DiscoveryError::Request(failure) => failure,
        other => RequestFailure::permanent(with_causes(&other)),
    };
    RequestFailure { cause: format!("{step}: {}", failure.cause), ..failure }
}

/// Sends a request, if its URL is allowed. Every request goes through here.
fn send(
    client: &OpenIdClient,
    request: HttpRequest,
    deadline: Instant,
) -> Result<HttpResponse, RequestFailure> {
    let url = Url::parse(&request.uri().to_string()).map_err(RequestFailure::permanent)?;
    if !is_allowed_endpoint(&url, client.issuer.url()) {
        let origin = format!("{}://{}", url.scheme(), url.host_str().unwrap_or_default());
        let cause = format!("it names an endpoint at {origin}, which is not secure");
        return Err(RequestFailure::permanent(cause));
    }
    let proxy = client.proxy.as_ref();
    Ok(http::HttpClient { proxy, deadline, max_bytes: MAX_REPLY_BYTES }.send(request)?)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_code_challenge_is_that_of_rfc_7636() {
        let challenge = super::code_challenge("dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk");
        assert_eq!(challenge, "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM");
    }
}
