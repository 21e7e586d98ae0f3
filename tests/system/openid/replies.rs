//! What only a mock can be made to say, and what changes while the prompt stands.

use std::io::Write;
use std::time::Duration;

use pveauth_tests::mock_provider::{
    ACCESS_TOKEN, CLIENT_KEY, DEVICE_CODE, ISSUER, MockProvider, RawReply, Replies, Reply,
    Signature,
};
use pveauth_tests::site::{JOE_KEY, totp};
use pveauth_tests::{Attempt, Fake, Node, on_a_node, sh};
use serde_json::json;

use super::SSO;
use super::person::{Verdict, sign_in};
use super::provider::{DEVICE_LOGIN, set_in_realm};

pub const DISCOVERY: &str = "/.well-known/openid-configuration";

/// `when` logs in at a provider with one change.
pub fn with_a_mock(
    body: impl FnOnce(&Node, &MockProvider, &dyn Fn(&dyn Fn(&mut Replies)) -> Attempt),
) {
    on_a_node(|node| {
        let mock = MockProvider::start(node);
        body(node, &mock, &|change| {
            mock.now(change);
            sign_in(node, SSO, |_, _| {})
        });
        // Every signed token starts with "eyJ".
        let kept =
            node.log.text() + &sh("grep -rah '' /run/pveauth/openid /var/lib/pveauth").text();
        for secret in ["eyJ", ACCESS_TOKEN, DEVICE_CODE, CLIENT_KEY] {
            assert!(!kept.contains(secret), "{secret} is in {kept}");
        }
    });
}

#[test]
fn a_token_must_be_from_the_issuer_for_this_client_and_fresh() {
    with_a_mock(|node, _, when| {
        when(&|_| {}).is_admitted();
        when(&|it| it.metadata["issuer"] = "https://other".into()).is_denied("unexpected issuer");
        when(&|it| it.claims["iss"] = format!("{ISSUER}/").into()).is_denied("Invalid issuer");
        when(&|it| it.claims["aud"] = "other".into()).is_denied("Invalid audiences");
        when(&|it| it.claims["azp"] = "other".into()).is_denied("issued to client 'other'");
        when(&|it| it.claims["exp"] = 1_700_000_000.into()).is_denied("expired");
        when(&|it| it.claims["exp"] = json!(null)).is_denied("malformed");
        when(&|it| it.claims["aud"] = json!(["pve", "api"])).is_denied("not a trusted audience");
        set_in_realm(node, "audiences", "api");
        when(&|it| it.claims["aud"] = json!(["pve", "api"])).is_admitted();
        when(&|it| it.claims["aud"] = "api".into()).is_denied("Invalid audiences");
    });
}

#[test]
fn a_token_must_be_signed_by_the_provider_in_a_way_that_it_lists() {
    with_a_mock(|node, _, when| {
        let signed = |algorithm: &str, listed: &str, signature| {
            when(&|it| {
                it.header["alg"] = algorithm.into();
                it.metadata["id_token_signing_alg_values_supported"] = json!(["RS256", listed]);
                it.signature = signature;
            })
        };
        signed("RS256", "RS256", Signature::ByAnotherKey)
            .is_denied("Signature verification failed");
        signed("RS256", "RS256", Signature::Missing).is_denied("Signature verification failed");
        signed("none", "RS256", Signature::Missing).is_denied("No signature");
        signed("none", "none", Signature::Missing).is_denied("No signature");
        signed("HS256", "RS256", Signature::HmacWith(CLIENT_KEY)).is_denied("Disallowed");
        signed("HS256", "HS256", Signature::HmacWithItsPublicKey).is_denied("bad HMAC");
        signed("HS256", "HS256", Signature::HmacWith(CLIENT_KEY)).is_admitted();
        when(&|it| it.header["kid"] = "2".into()).is_denied("No matching key");
        node.settings(&format!("{DEVICE_LOGIN}client_id = 'pve'"));
        signed("HS256", "HS256", Signature::HmacWith(CLIENT_KEY)).is_denied("public clients");
    });
}

#[test]
fn userinfo_must_be_about_the_same_person_and_yields_to_the_token() {
    with_a_mock(|node, _, when| {
        when(&|it| it.userinfo["sub"] = "other".into()).is_denied("another subject");
        when(&|it| it.userinfo = json!({})).is_denied("another subject");
        let signed = |signature| {
            when(&|it| {
                it.userinfo = it.claims.clone();
                it.userinfo_signature = Some(signature);
            })
        };
        signed(Signature::ByItsKey).is_admitted();
        signed(Signature::ByAnotherKey).is_denied("the userinfo: Signature");

        set_in_realm(node, "username-claim", "username");
        let named = |token: serde_json::Value, userinfo: serde_json::Value| {
            when(&|it| {
                it.claims.as_object_mut().unwrap().extend(token.as_object().unwrap().clone());
                it.userinfo.as_object_mut().unwrap().extend(userinfo.as_object().unwrap().clone());
            })
        };
        let (preferred, own) = ("preferred_username", "username");
        named(json!({ preferred: "sso" }), json!({ preferred: "other" })).is_admitted();
        named(json!({ preferred: "other" }), json!({ preferred: "sso" })).is_denied("'other@idp'");
        named(json!({ preferred: "sso" }), json!({ own: "other" })).is_denied("'other@idp'");
        named(json!({ own: null }), json!({ own: "sso" })).is_admitted();
        named(json!({ own: 42 }), json!({})).is_denied("'42@idp'");
        named(json!({ own: ["sso"] }), json!({})).is_denied("is no name");
        named(json!({ own: "sso\n" }), json!({})).is_denied("'sso\\n@idp'");
    });
}

#[test]
fn a_huge_endless_cut_or_redirected_reply_is_a_denial_at_every_endpoint() {
    let huge: RawReply = |client| {
        client.write_all(b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n\r\n")?;
        loop {
            client.write_all(&[b' '; 4096])?;
        }
    };
    let huge_head: RawReply = |client| {
        client.write_all(b"HTTP/1.1 200 OK\r\nX: ")?;
        loop {
            client.write_all(&[b'x'; 4096])?;
        }
    };
    let redirect: RawReply = |client| {
        write!(client, "HTTP/1.1 307 Go\r\nLocation: {ISSUER}/moved\r\nContent-Length: 0\r\n\r\n")
    };
    let broken: RawReply = |client| client.write_all(b"HTTP/1.1 502 Bad\r\n\r\n<html>");
    let cut: RawReply = |client| client.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n{");
    let dripping: RawReply = |client| {
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
        loop {
            std::thread::sleep(Duration::from_millis(100));
            client.write_all(b" ")?;
        }
    };
    with_a_mock(|node, mock, when| {
        let faults =
            [(huge, "too long"), (huge_head, "too long"), (redirect, "no redirect is followed")];
        let outages = [(broken, "502"), (cut, "provider could not be used")];
        for path in [DISCOVERY, "/keys", "/device", "/token", "/userinfo"] {
            // After the prompt, an outage is waited out.
            let outages = outages.into_iter().filter(|_| !["/token", "/userinfo"].contains(&path));
            for (reply, reason) in faults.into_iter().chain(outages) {
                when(&|it| it.raw = Some((path, reply))).is_denied(reason).tells("is unavailable");
                assert_eq!((mock.heard(path).len(), mock.heard("/moved").len()), (1, 0));
            }
        }
        node.settings(&format!("{DEVICE_LOGIN}[login]\ntimeout = 2"));
        for path in [DISCOVERY, "/device"] {
            when(&|it| it.raw = Some((path, dripping))).is_denied("no answer in time");
        }
    });
}

#[test]
fn nothing_is_shown_that_could_steer_a_terminal_and_nothing_is_sent_in_the_clear() {
    with_a_mock(|node, mock, when| {
        let long = "x".repeat(600);
        for text in ["\x1b[2J", "\n", "\t", "\r", "\0", "\u{9b}", "\u{202E}", &long] {
            for field in ["user_code", "verification_uri", "verification_uri_complete"] {
                let attempt =
                    when(&|it| it.invitation[field] = format!("https://a/{text}b").into());
                assert!(attempt.is_denied(&format!("no valid {field}")).prompts.is_empty());
            }
        }
        for address in ["http://192.0.2.1/", "javascript:alert(1)", "https://good@evil/"] {
            when(&|it| it.invitation["verification_uri"] = address.into()).is_denied("no valid");
        }
        let typed = sign_in(node, "\x1b[2J@idp", {
            mock.now(|_| {});
            |_, _| {}
        });
        assert!(typed.prompts[0].starts_with("To sign in as \\u{1b}[2J@idp"), "{typed:#?}");

        // An address of the sandbox's own that is no loopback address.
        sh("ip address add 192.0.2.1/32 dev lo").ok();
        let in_the_clear = Fake::silent("192.0.2.1:80");
        when(&|it| it.metadata["token_endpoint"] = "http://192.0.2.1/".into())
            .is_denied("http://192.0.2.1, which is not secure");
        set_in_realm(node, "issuer-url", "http://192.0.2.1");
        when(&|_| {}).is_denied("domains.cfg, line 2: 'issuer-url' is no secure address");
        assert!(in_the_clear.heard().is_empty());
    });
}

#[test]
fn the_dialects_of_providers_are_understood() {
    with_a_mock(|_, mock, when| {
        let says = |path, error: &str, description: &str| {
            let error = json!({ "error": error, "error_description": description });
            when(&|it| it.script(path, [Reply::json(400, &error)]))
        };
        says("/token", "authorization_declined", "").is_denied("was refused");
        says("/token", "expired_token", "").is_denied("has expired");
        says("/token", "invalid_grant", &format!("{DEVICE_CODE} or {CLIENT_KEY}\r\nis wrong"))
            .is_denied("its token endpoint says invalid_grant (... or ... is wrong)");

        says("/device", "invalid_client", "").is_admitted();
        let (starts, poll) = (mock.heard("/device"), &mock.heard("/token")[0]);
        assert!(starts[0].contains("authorization: Basic") && !starts[0].contains("client_secret"));
        assert!(starts[0].ends_with("\r\nclient_id=pve&scope=openid+email+profile"), "{starts:?}");
        for request in [&starts[1], poll] {
            assert!(request.ends_with("&client_secret=the+key%3A+100%25%2B"), "{request}");
            assert!(!request.contains("authorization:"), "{request}");
        }

        when(&|it| {
            it.invitation["verification_url"] = it.invitation["verification_uri"].take();
            it.invitation["expires_in"] = "900".into();
            it.claims["email_verified"] = "true".into();
            it.claims["updated_at"] = "2024-01-01T00:00:00.000Z".into();
            it.claims["auth_time"] = json!(1_700_000_000.5);
        })
        .is_admitted();
    });
}

#[test]
fn the_approval_is_checked_against_the_files_of_its_moment() {
    with_a_mock(|node, _, _| {
        let changes = [
            ("user.cfg", "s/^user:sso@idp:1/user:sso@idp:0/", "the user is disabled"),
            ("user.cfg", "s/^user:sso@idp:1:0/user:sso@idp:1:1/", "the user has expired"),
            ("user.cfg", "/^user:sso@idp/d", "no such user"),
            ("domains.cfg", "s/client-id pve/client-id other/", "before a change to the realm"),
            ("domains.cfg", "s/^openid: idp/&\\n\\ttfa type=oath/", "requires a second factor"),
        ];
        for (file, script, reason) in changes {
            let before = node.read(file);
            let edit = format!("cd /etc/pve; sed '{script}' {file} >new; mv new {file}");
            sign_in(node, SSO, move |_, _| drop(sh(&edit).ok())).is_denied(reason);
            node.write(file, before);
        }
        let settings_become = |toml: String| {
            node.settings(DEVICE_LOGIN);
            sign_in(node, SSO, move |_, _| std::fs::write("/etc/pveauth.toml", &toml).unwrap())
        };
        settings_become(String::new()).is_denied("before a change to the realm");
        settings_become(format!("{DEVICE_LOGIN}[login]\nsecond_factor = 'required'"))
            .is_denied("a second factor is required");
        settings_become(DEVICE_LOGIN.into()).is_admitted();
    });
}

#[test]
fn second_factors_and_permissions_apply_and_a_password_is_refused_at_once() {
    with_a_mock(|node, mock, _| {
        node.login(SSO).answer("a password").is_denied("use keyboard-interactive");
        node.login(SSO).is_denied("gave no answer");
        assert!(mock.heard("/token").is_empty());

        node.edit("priv/tfa.cfg", "\"joe@pve\"", "\"sso@idp\"");
        node.login(SSO).answer("").answer("").is_denied("no code was given");
        node.login(SSO).answer("").answer("aaaa-aaaa-aaaa-aaaa").is_denied("wrong second factor");
        let attempt = node.login(SSO).answer("").answer(totp(JOE_KEY)).is_admitted();
        assert!(attempt.log.contains("OpenID and TOTP"), "{attempt:#?}");

        node.settings(&format!("{DEVICE_LOGIN}[login]\nsecond_factor = 'never'"));
        node.edit("user.cfg", ",sso@idp,", ",");
        node.login(SSO).answer("").is_denied("Sys.Console");

        mock.now(|_| {});
        node.settings("");
        node.login(SSO).answer("").is_denied("has no password");
        assert!(mock.heard(DISCOVERY).is_empty());
    });
}
