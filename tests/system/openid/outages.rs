//! A provider that fails for a moment, or limits requests. The mock gives tokens once for a code.

use std::io::Write;

use pveauth_tests::mock_provider::{MockProvider, Reply};
use serde_json::json;

use super::commands::doctor_finds;
use super::person::Verdict;
use super::provider::DEVICE_LOGIN;
use super::replies::{DISCOVERY, with_a_mock};

/// Between the first two requests for a path.
fn seconds_between(mock: &MockProvider, path: &str) -> u64 {
    let requests = mock.requests(path);
    (requests[1].time - requests[0].time).as_secs()
}

#[test]
fn an_approval_outlasts_a_failure_at_each_endpoint_and_is_spent_once() {
    with_a_mock(|node, mock, when| {
        let hang_up = Reply::Raw(|_| Ok(()));
        let cut =
            Reply::Raw(|client| client.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n{"));
        let failures = [
            vec![Reply::empty(503), hang_up.clone()],
            vec![cut, Reply::error(400, "temporarily_unavailable", "")],
        ];
        for failures in failures {
            let attempt = when(&|it| it.script("/token", failures.clone()));
            assert_eq!(
                (attempt.is_admitted().prompts.len(), mock.requests("/token").len()),
                (1, 3)
            );
        }

        // The first request for the keys is part of discovery.
        let attempt = when(&|it| {
            it.script("/keys", [Reply::Usual, hang_up.clone()]);
            it.script("/userinfo", [Reply::empty(502), Reply::empty(500)]);
        });
        assert_eq!((attempt.is_admitted().prompts.len(), mock.requests("/token").len()), (2, 1));
        assert!(attempt.prompts[1].starts_with("The OpenID provider is unavailable. If you have"));
        assert!(
            attempt.log.contains("userinfo endpoint gave HTTP status 500; the sign-in stays open")
        );

        when(&|it| it.script("/token", [Reply::Lost])).is_denied("says invalid_grant");

        node.settings(&format!("{DEVICE_LOGIN}[login]\ntimeout = 2"));
        let silence = Reply::Raw(|client| std::io::copy(client, &mut std::io::sink()).map(drop));
        when(&|it| it.script("/token", [silence.clone()])).is_admitted();
        assert!(seconds_between(mock, "/token") >= 3, "the interval is doubled after a timeout");
    });
}

#[test]
fn an_outage_that_lasts_ends_the_login_after_three_prompts() {
    with_a_mock(|_, mock, when| {
        let attempt = when(&|it| it.script("/token", vec![Reply::empty(503); 20]));
        attempt.is_denied("its token endpoint gave HTTP status 503").tells("is unavailable");
        assert_eq!((attempt.prompts.len(), mock.requests("/token").len()), (3, 9));
    });
}

#[test]
fn a_rate_limit_is_called_one_and_retry_after_is_obeyed() {
    with_a_mock(|node, mock, when| {
        let okta = json!({ "errorCode": "E0000047", "errorSummary": "Too many requests." });
        for (path, reply) in [
            ("/device", Reply::empty(429)),
            ("/device", Reply::error(429, "slow_down", "")),
            ("/device", Reply::json(429, &okta)),
            ("/device", Reply::json(403, &json!({ "error_code": "rate_limit_exceeded" }))),
            (DISCOVERY, Reply::empty(429)),
        ] {
            when(&|it| it.script(path, [reply.clone()]))
                .is_denied("rate limit")
                .tells("rate limit");
            assert_eq!(mock.requests(path).len(), 1);
        }
        mock.now(|it| it.script("/device", [Reply::empty(429)]));
        doctor_finds(node, "problem", "realm idp has reached its provider's rate limit");

        when(&|it| it.script("/token", [Reply::retry_after(429, 2)])).is_admitted();
        assert!(seconds_between(mock, "/token") >= 2);

        let attempt = when(&|it| it.script("/token", [Reply::retry_after(429, 120)]));
        attempt.is_denied("rate limit").tells("rate limit");
        assert!(attempt.prompts[1].starts_with("The OpenID provider's rate limit is reached."));
        assert_eq!(mock.requests("/token").len(), 1);
    });
}
