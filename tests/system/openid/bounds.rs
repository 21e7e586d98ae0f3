//! How much of the provider a stranger can use.

use pveauth_tests::mock_provider::{MockProvider, Reply};
use pveauth_tests::pam::{self, Pam};
use pveauth_tests::{Node, child, on_a_node, sh};

use super::SSO;
use super::person::{Verdict, sign_in};

/// As if each sign-in had started in 2001.
const LET_TIME_PASS: &str =
    r#"sed -Ei 's/"since":[0-9]+/"since":1000000000/g' /run/pveauth/openid/idp.json"#;

#[test]
fn processes_share_the_slots_of_a_source_and_users_use_up_none() {
    on_a_node(|node| {
        let mock = MockProvider::start(node);
        for _ in 0..11 {
            node.login(SSO).answer("").is_admitted();
        }
        mock.now(|_| {});
        let codes =
            child::race(14, |n| Pam::start(Node::SERVICE, format!("n{n}@idp")).authenticate());
        let turned_away = codes.iter().filter(|code| **code == pam::AUTHINFO_UNAVAIL).count();
        assert_eq!((turned_away, mock.heard("/device").len()), (4, 10), "{codes:?}");
        node.login(SSO).is_denied("too many OpenID sign-ins").tells("Try again in a minute");
        assert_eq!(mock.heard("/.well-known/openid-configuration").len(), 10);

        node.pam_service("console", "");
        node.login(SSO).service("console").answer("").is_admitted();
        sh(LET_TIME_PASS).ok();
        node.login(SSO).answer("").is_admitted();
    });
}

#[test]
fn a_sign_in_that_has_lost_its_slot_asks_the_provider_no_more() {
    on_a_node(|node| {
        let mock = MockProvider::start(node);
        let attempt = sign_in(node, SSO, |_, _| {
            sh(LET_TIME_PASS).ok();
            child::check(|| _ = Pam::start(Node::SERVICE, "new@idp").authenticate());
        });
        attempt.is_denied("made room for another");
        assert!(mock.heard("/token").is_empty());
    });
}

#[test]
fn pressing_enter_for_ever_ends_after_twelve_prompts() {
    on_a_node(|node| {
        let mock = MockProvider::start(node);
        mock.now(|it| {
            it.invitation["interval"] = 300.into();
            it.script("/token", [Reply::error(400, "authorization_pending", "")]);
        });
        let attempt = sign_in(node, SSO, |_, _| {});
        attempt.is_denied("was not approved");
        assert_eq!((attempt.prompts.len(), mock.heard("/token").len()), (12, 1));
    });
}
