//! Providers that want the client's secret or PKCE in their own way. Each mock follows the
//! provider's source, documents or bug reports.

use pveauth_tests::mock_provider::{Reply, Request};
use serde_json::json;

use super::commands::doctor_finds;
use super::person::Verdict;
use super::provider::{DEVICE_LOGIN, set_in_realm};
use super::replies::with_a_mock;

/// How a request carried the client's ID and secret.
fn method(request: &Request) -> &'static str {
    match (request.has_basic_header(), request.field("client_id"), request.field("client_secret")) {
        (true, Some(_), None) => "header+id",
        (true, None, None) => "header",
        (false, Some(_), Some(_)) => "form",
        (false, Some(_), None) => "public",
        other => panic!("{other:?} is no method"),
    }
}

fn okta(request: &Request) -> Option<Reply> {
    let why = "Cannot supply multiple client credentials. Use one of the following: ...";
    (method(request) == "header+id").then(|| Reply::error(401, "invalid_request", why))
}

fn pocket_id(request: &Request) -> Option<Reply> {
    let error = json!({ "error": "Client id or secret not provided" });
    (method(request) == "header+id").then(|| Reply::json(400, &error))
}

/// With a client that is registered for `client_secret_post`.
fn glewlwyd(request: &Request) -> Option<Reply> {
    (method(request) != "form").then(|| Reply::error(403, "unauthorized_client", ""))
}

/// Only its token endpoint checks the secret.
fn authentik(request: &Request) -> Option<Reply> {
    match request.path() {
        "/device" => request.field("client_id").is_none().then(|| Reply::empty(400)),
        _ => (!request.has_the_secret()).then(|| Reply::error(400, "invalid_client", "")),
    }
}

fn id_for_a_code_and_none_for_a_token(request: &Request) -> Option<Reply> {
    if request.path() == "/device" { authentik(request) } else { okta(request) }
}

fn form_for_a_token(request: &Request) -> Option<Reply> {
    let is_wrong = request.path() == "/token" && method(request) != "form";
    is_wrong.then(|| Reply::error(400, "invalid_request", "A parameter is missing."))
}

fn form_for_a_code_and_header_for_a_token(request: &Request) -> Option<Reply> {
    let is_wrong = (request.path() == "/device") != (method(request) == "form");
    is_wrong.then(|| Reply::error(401, "invalid_client", ""))
}

#[test]
fn each_endpoint_gets_the_secret_in_the_way_that_it_takes() {
    with_a_mock(|node, mock, when| {
        let methods = |path| mock.requests(path).iter().map(method).collect::<Vec<_>>().join(", ");
        let tries = |rule: fn(&Request) -> Option<Reply>| {
            when(&|it| it.rule = rule).is_admitted();
            [methods("/device"), methods("/token")]
        };
        assert_eq!(tries(authentik), ["header+id", "header+id"]);
        assert_eq!(tries(okta), ["header+id, header", "header"]);
        assert_eq!(tries(pocket_id), ["header+id, header", "header"]);
        assert_eq!(tries(glewlwyd), ["header+id, form", "form"]);
        assert_eq!(tries(id_for_a_code_and_none_for_a_token), ["header+id", "header+id, header"]);
        assert_eq!(tries(form_for_a_token), ["header+id", "header+id, header, form"]);
        assert_eq!(
            tries(form_for_a_code_and_header_for_a_token),
            ["header+id, form", "form, header+id"]
        );

        // Dex would pass a secret in the form on to a browser, and never refuses the header.
        for (rule, tried) in [
            (
                (|_| Some(Reply::error(400, "invalid_request", ""))) as fn(&Request) -> _,
                "header+id, header",
            ),
            (|_| Some(Reply::empty(403)), "header+id, header"),
            (|_| Some(Reply::error(500, "invalid_request", "")), "header+id"),
            (|_| Some(Reply::error(400, "invalid_scope", "")), "header+id"),
            (|_| Some(Reply::empty(429)), "header+id"),
        ] {
            when(&|it| it.rule = rule).is_denied("its device endpoint");
            assert_eq!(methods("/device"), tried);
        }

        node.settings(&format!("{DEVICE_LOGIN}client_id = 'pve'"));
        when(&|it| it.rule = glewlwyd).is_denied("refuses this client");
        assert_eq!(methods("/device"), "public");
    });
}

#[test]
fn a_wrong_secret_is_named_as_the_cause_whichever_endpoint_checks_it() {
    with_a_mock(|node, mock, when| {
        mock.now(|it| it.rule = authentik);
        doctor_finds(node, "ok", "1 provider gave a code");
        set_in_realm(node, "client-key", "wrong");
        let fix = doctor_finds(node, "problem", "client: its token endpoint says invalid_client");
        assert!(fix.contains("client-id and client-key"), "{fix}");
        when(&|it| it.rule = authentik).is_denied("invalid_client").tells("refuses this node");

        when(&|it| {
            it.rule = |request| okta(request).or(Some(Reply::error(401, "invalid_client", "")))
        })
        .is_denied(
            "says invalid_client, and to another authentication method it says invalid_request",
        );

        mock.now(|it| it.script("/token", [Reply::error(403, "access_denied", "")]));
        doctor_finds(node, "problem", "refuses a code that it has just issued");
    });
}

/// With a client that must use PKCE. The mock itself checks the verifier.
fn keycloak(request: &Request) -> Option<Reply> {
    let is_missing = request.path() == "/device"
        && request.field("code_challenge_method").as_deref() != Some("S256");
    is_missing
        .then(|| Reply::error(400, "invalid_request", "Missing parameter: code_challenge_method"))
}

#[test]
fn pkce_is_used_where_it_is_offered_or_demanded_and_dropped_where_it_is_refused() {
    with_a_mock(|_, mock, when| {
        let sent = |path, name| -> Vec<_> {
            mock.requests(path).iter().map(|request| request.field(name)).collect()
        };
        let signs_in = |offered: &[&str], rule: fn(&Request) -> Option<Reply>| {
            when(&|it| {
                it.metadata["code_challenge_methods_supported"] = json!(offered);
                it.rule = rule;
            })
            .is_admitted();
            [sent("/device", "code_challenge"), sent("/token", "code_verifier")]
                .map(|all| all.iter().map(Option::is_some).collect::<Vec<_>>())
        };
        assert_eq!(signs_in(&["plain"], |_| None), [[false], [false]]);
        assert_eq!(signs_in(&["plain", "S256"], keycloak), [[true], [true]]);
        let first_verifier = sent("/token", "code_verifier");
        assert_eq!(signs_in(&[], keycloak), [&[false, true][..], &[true]]);
        assert_ne!(sent("/token", "code_verifier"), first_verifier);

        let no_challenge = |request: &Request| {
            let refusal = Reply::error(400, "invalid_request", "PKCE is not for this grant");
            request.field("code_challenge").map(|_| refusal)
        };
        assert_eq!(signs_in(&["S256"], no_challenge), [&[true, false][..], &[false]]);
        let no_verifier = |request: &Request| {
            let refusal = Reply::error(400, "invalid_grant", "code_verifier is not needed");
            request.field("code_verifier").map(|_| refusal)
        };
        let attempt = when(&|it| {
            it.metadata["code_challenge_methods_supported"] = json!(["S256"]);
            it.ignores_pkce = true;
            it.rule = no_verifier;
        });
        attempt.is_admitted();
        assert_eq!(mock.requests("/token").len(), 2);
    });
}

#[test]
fn a_second_clients_token_may_also_name_the_realms_client_and_no_other() {
    with_a_mock(|node, _, when| {
        node.settings(&format!("{DEVICE_LOGIN}client_id = 'second'"));
        let token = |audiences: &[&str], party: &str| {
            when(&|it| {
                it.claims["aud"] = json!(audiences);
                it.claims["azp"] = party.into();
            })
        };
        token(&["pve", "second"], "second").is_admitted();
        token(&["pve", "second"], "pve").is_denied("issued to client 'pve'");
        token(&["pve"], "second").is_denied("must contain `second`");
        // Zitadel adds the project's ID.
        token(&["pve", "second", "project"], "second")
            .is_denied("`project` is not a trusted audience; check the realm's audiences");
        node.pveauth(&["realm", "modify", "idp", "--audiences", "project"]).ok();
        token(&["pve", "second", "project"], "second").is_admitted();

        node.settings(DEVICE_LOGIN);
        token(&["pve", "second"], "pve").is_denied("`second` is not a trusted audience");
    });
}
