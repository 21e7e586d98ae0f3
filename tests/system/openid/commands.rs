//! What `doctor`, `explain` and `who` say of device login.

use pveauth_tests::{Node, on_a_node};
use serde_json::{Value, json};

use super::SSO;
use super::provider::{Provider, configure, set_in_realm};

fn answer(node: &Node, command: &[&str]) -> Value {
    let ran = node.pveauth(&[command, &["--output-format", "json"]].concat());
    serde_json::from_str(&ran.stdout).unwrap_or_else(|_| panic!("{ran:#?}"))
}

fn row(rows: &Value, column: &str, name: &str) -> Value {
    let mut all = rows.as_array().unwrap().iter();
    all.find(|row| row[column] == name).unwrap_or_else(|| panic!("no {name} in {rows}")).clone()
}

/// Asserts what the check `openid` finds, and returns its fix.
#[track_caller]
pub fn doctor_finds(node: &Node, level: &str, words: &str) -> String {
    let found = row(&answer(node, &["doctor"]), "check", "openid");
    let finding = found["finding"].as_str().unwrap();
    assert!(found["level"] == level && finding.contains(words), "{found}");
    found["cure"].as_str().unwrap().into()
}

#[test]
fn doctor_tries_the_issuer_the_device_endpoint_and_the_client() {
    on_a_node(|node| {
        let finds = |level: &str, words: &str| drop(doctor_finds(node, level, words));
        finds("ok", "no realm has device_login");
        let provider = Provider::start(node);
        finds("ok", "1 provider gave a code");
        set_in_realm(node, "client-key", "wrong");
        finds("problem", "invalid_client");
        configure(|options| options["configuration"]["features"] = json!({}));
        finds("problem", "realm idp cannot use its provider: it has no device endpoint");
        set_in_realm(node, "issuer-url", "https://localhost/");
        finds(
            "problem",
            "unexpected issuer URI `https://localhost` (expected `https://localhost/`)",
        );
        drop(provider);
        finds("problem", "Connection refused");
        set_in_realm(node, "issuer-url", "localhost");
        finds("problem", "line 2: 'issuer-url' is no secure address");
    });
}

#[test]
fn explain_and_who_count_device_login_as_a_login_method() {
    on_a_node(|node| {
        let foresees = |step: &str, state: &str, ways: &[&str]| {
            let explained = answer(node, &["explain", SSO]);
            assert_eq!(row(&explained["steps"], "step", step)["state"], state, "{explained}");
            assert_eq!(explained["ways"], json!(ways));
            assert_eq!(row(&answer(node, &["who", "--all"]), "userid", SSO)["ways"], json!(ways));
        };
        foresees("device-login", "unused", &[]);
        node.pveauth(&["settings", "set", "realm.idp.device_login", "true"]).ok();
        foresees("device-login", "passed", &["openid"]);
        foresees("ssh-keys", "unused", &["openid"]);
        node.settings("[login]\nsecond_factor = 'required'");
        foresees("second-factor", "failed", &[]);
        node.settings("");
        set_in_realm(node, "query-userinfo", "perhaps");
        foresees("device-login", "failed", &[]);
    });
}
