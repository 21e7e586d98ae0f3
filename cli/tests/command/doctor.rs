//! `doctor` on a store alone. What it says of a node is tested among the system tests.

use crate::assert_says;
use crate::site::{Site, data};

/// Each problem, which must come with its cure.
fn problems(site: &Site) -> Vec<String> {
    let report = site.json("doctor");
    let problems = report.as_array().unwrap().iter().filter(|row| row["level"] == "problem");
    let problems: Vec<String> = problems
        .inspect(|row| assert_ne!(row["cure"], "", "{row}"))
        .map(|row| row["finding"].as_str().unwrap().to_owned())
        .collect();
    assert_eq!(site.run("doctor").status, i32::from(!problems.is_empty()));
    problems
}

#[test]
fn a_sound_store_is_well() {
    assert_says(&Site::empty().run("doctor").ok(), "All is well.");
}

#[test]
fn wrong_settings_and_a_store_that_is_down_are_found() {
    let site = Site::bare();
    assert_says(&problems(&site)[0], "pve is down");
    site.settings("[login]\ntimout = 5");
    assert_says(&problems(&site)[0], "pveauth.toml, line 4: unknown key `timout`");
}

#[test]
fn each_skipped_line_and_each_name_without_an_account_is_found() {
    let site = Site::with_users(
        "user:joe@pve:1:soon::::::\nuser:-rf@pve:1:0::::::\nuser:lost@gone:1:0::::::\n\
         user:kim@pve:1:0::::::\nacl:1:/:kim@pve:Nothing:\n",
    );
    site.settings("[accounts]\nrealms = [\"pve\", \"gone\"]");
    site.write("domains.cfg", "pve: pve\n\ttfa type=sms\n");
    site.write("priv/shadow.cfg", "kim\n");
    site.write("priv/tfa.cfg", r#"{"users": {"kim@pve": {"totp": 1}}}"#);
    site.write("priv/pveauth/ssh-keys", data("stored/ssh-keys-1"));
    site.write(".members", r#"{"nodename": "node1", "cluster": {"quorate": 0}}"#);
    let found = problems(&site).join("\n");
    for words in [
        "no quorum",
        "user.cfg, line 1: 'soon'",
        "user.cfg, line 5: 'Nothing'",
        "domains.cfg, line 2",
        "shadow.cfg, line 1",
        "tfa.cfg, line 1",
        "sso@idp is gone, but has SSH keys",
        "accounts.realms names gone",
        "-rf@pve is not exported",
        "lost@gone is not exported",
    ] {
        assert_says(&found, words);
    }
}
