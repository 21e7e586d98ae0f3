//! TOTP codes and recovery keys, through libpam.

use pveauth_tests::pam::{self, Answer, Pam};
use pveauth_tests::site::{
    JOE_KEY, KIM_TABLET_KEY, KIM_TOKEN_KEY, oathtool, password, recovery_key, totp,
};
use pveauth_tests::{
    Node, child, sh, wait_until, with_and_without_the_service,
    with_and_without_the_service_on_a_plain_node,
};
use serde_json::{Value, json};

use crate::used_codes::wait_for_last_count;

const TFA: &str = "priv/tfa.cfg";

fn tfa(node: &Node) -> Value {
    serde_json::from_str(&node.read(TFA)).unwrap()
}

#[test]
fn a_code_counts_once_and_no_earlier_one_after_it() {
    with_and_without_the_service(|node| {
        let joe = |code: &str| node.login("joe@pve").password().answer(code);
        let (now, next) = (totp(JOE_KEY), oathtool("--totp", JOE_KEY, 30));
        joe(&oathtool("--totp", JOE_KEY, -60)).is_denied("wrong second factor");
        joe(&oathtool("--totp", JOE_KEY, 120)).is_denied("wrong second factor");
        joe(&format!(" {} {}", &next[..3], &next[3..])).is_admitted();
        joe(&next).is_denied("used before").tells("Wait for the next one");
        joe(&now).is_denied("used before");
    });
}

#[test]
fn after_a_used_code_the_next_is_asked_for_twice_at_most_and_a_wrong_one_counts() {
    with_and_without_the_service(|node| {
        let (used, next) = (totp(JOE_KEY), oathtool("--totp", JOE_KEY, 30));
        let joe = || node.login("joe@pve").password().answer(&used);
        joe().is_admitted();

        let thrice = joe().answer(&used).answer(&used).answer(&next).is_denied("used before");
        assert_eq!(thrice.prompts.len(), 4);
        let wrong = joe().answer("000000").answer(&next).is_denied("wrong second factor");
        assert_eq!(wrong.prompts.len(), 3);
        joe().answer(password("joe@pve")).is_denied("the password was given as the second factor");
        let stranger = node.login("joe@pve").answer("wrong").answer(&used).is_denied("password");
        assert_eq!((stranger.prompts.len(), stranger.messages.as_str()), (1, ""));

        let passed = joe().answer(&used).answer(&next).is_admitted();
        assert_eq!(
            passed.prompts[2],
            "This code has been used. Wait for the next one.\nTOTP code or recovery key: "
        );
        assert!(passed.log.contains("joe@pve gave a used code"), "{passed:#?}");

        for _ in 0..8 {
            joe().answer("000000").is_denied("wrong second factor");
        }
        joe().is_denied("TOTP is locked");
    });
}

#[test]
fn one_prompt_takes_each_of_a_users_factors() {
    with_and_without_the_service(|node| {
        let prompt = |user: &str, code: String| {
            node.login(user).password().answer(code).is_admitted().prompts.remove(1)
        };
        assert_eq!(
            prompt("kim@pve", oathtool("--totp=sha256 -d8 -s60", KIM_TOKEN_KEY, 0)),
            "TOTP code: "
        );
        assert_eq!(prompt("kim@pve", oathtool("--totp=sha512", KIM_TABLET_KEY, 0)), "TOTP code: ");
        assert_eq!(
            prompt("joe@pve", recovery_key("joe@pve", 1).to_uppercase()),
            "TOTP code or recovery key: "
        );
        assert_eq!(prompt("una@pve", recovery_key("una@pve", 9)), "Recovery key: ");
        node.login("kim@pve").password().answer(totp(JOE_KEY)).is_denied("wrong second factor");
        node.login("wes@pve")
            .password()
            .is_denied("(WebAuthn) cannot be used in a terminal")
            .tells("WebAuthn");
    });
}

#[test]
fn a_recovery_key_counts_once_and_the_last_ones_are_announced() {
    with_and_without_the_service(|node| {
        let una = |key: String| node.login("una@pve").password().answer(key);
        node.login("joe@pve")
            .password()
            .answer(recovery_key("joe@pve", 0))
            .is_denied("wrong second factor");
        una(recovery_key("joe@pve", 1)).is_denied("wrong second factor");
        for position in 0..9 {
            assert_eq!(
                una(recovery_key("una@pve", position)).is_admitted().messages.is_empty(),
                position < 6
            );
            una(recovery_key("una@pve", position)).is_denied("wrong second factor");
        }
        una(recovery_key("una@pve", 9)).is_admitted().tells("Recovery keys left: 0");
        node.login("una@pve").password().is_denied("U2F, recovery keys that are all used");
    });
}

#[test]
fn a_used_factor_changes_only_its_own_entry() {
    with_and_without_the_service(|node| {
        node.edit(TFA, r#"{"users":"#, r#"{"webauthn": {"rp": "pve", "big": 1e400},"users":"#);
        node.edit(
            TFA,
            r#""joe@pve":{"totp":[{"#,
            r#""joe@pve":{"later":{"z":18446744073709551616,"a":1.10},"totp":[{"colour":"red","#,
        );
        let before = node.read(TFA);
        node.login("joe@pve").password().answer(recovery_key("joe@pve", 1)).is_admitted();
        let digest = "\"912596182ee917eaab4fe0df859b64c7797f795181d62a47889bc4ec470bf5ed\"";
        let before = before.replace(digest, "null");
        assert_eq!(node.read(TFA), before);

        let uri = tfa(node)["users"]["joe@pve"]["totp"][0]["entry"].to_string();
        let code = totp(JOE_KEY);
        node.login("joe@pve").password().answer(&code).is_admitted();
        wait_for_last_count(&code);
        wait_until("the lock is released", || sh("ls /etc/pve/priv/lock").ok().is_empty());
        let step = &tfa(node)["users"]["joe@pve"]["totp"][0]["entry"]["last-count"];
        assert_eq!(
            node.read(TFA),
            before.replace(&uri, &format!(r#"{{"totp":{uri},"last-count":{step}}}"#))
        );
        assert_eq!(
            sh("cd /etc/pve/priv; stat -c %a tfa.cfg; ls -A lock; ls -d tfa*").ok(),
            "600\ntfa.cfg"
        );
    });
}

#[test]
fn twenty_logins_that_race_with_one_code_admit_exactly_one() {
    with_and_without_the_service(|node| {
        for code in [totp(JOE_KEY), recovery_key("joe@pve", 2)] {
            let mut codes = child::race(20, |_| {
                Pam::start(Node::SERVICE, "joe@pve")
                    .answers(&[&password("joe@pve"), &code])
                    .authenticate()
            });
            codes.sort_unstable();
            assert_eq!(codes, [[pam::SUCCESS].as_slice(), &[pam::AUTH_ERR; 19]].concat());
        }
        assert_eq!(tfa(node)["users"]["joe@pve"].get("totp-locked"), None);
    });
}

#[test]
fn a_key_that_is_enrolled_twice_does_not_count_twice() {
    with_and_without_the_service(|node| {
        let mut file = tfa(node);
        let factor = file["users"]["joe@pve"]["totp"][0].clone();
        file["users"]["joe@pve"]["totp"] = json!([factor, factor]);
        node.write(TFA, file.to_string());
        let login = node.login("joe@pve").password().answer(totp(JOE_KEY));
        login.clone().is_admitted();
        login.is_denied("used before");
    });
}

#[test]
fn an_empty_or_null_answer_to_the_code_prompt_is_denied() {
    with_and_without_the_service(|node| {
        node.login("joe@pve").password().answer("").is_denied("no code");
        node.login("joe@pve").password().answer(" ").is_denied("no code");
        let mut pam = Pam::start(Node::SERVICE, "joe@pve");
        pam.answers(&[&password("joe@pve")]).script().answers.push_back(Answer::Null);
        assert_eq!((pam.authenticate(), pam.script().prompts.len()), (pam::AUTH_ERR, 2));
    });
}

#[test]
fn no_lock_is_held_over_the_prompt_and_a_factor_removed_meanwhile_does_not_count() {
    with_and_without_the_service(|node| {
        node.login("joe@pve").password().answer("000000").is_denied("wrong second factor");
        let mut pam = Pam::start(Node::SERVICE, "joe@pve");
        pam.on_prompt(|prompt| {
            sh("test ! -e /etc/pve/priv/lock/file-priv_tfa_cfg; flock -n /run/pve-private/tfa-challenges/joe@pve true").ok();
            if prompt.contains("TOTP") {
                sh(&format!("sed -i s/{JOE_KEY}/{KIM_TOKEN_KEY}/ /etc/pve/{TFA}")).ok();
            }
        });
        assert_eq!(
            pam.answers(&[&password("joe@pve"), &totp(JOE_KEY)]).authenticate(),
            pam::AUTH_ERR
        );
    });
}

#[test]
fn damage_that_could_hide_a_factor_denies() {
    with_and_without_the_service(|node| {
        let good = node.read(TFA);
        let joe = || node.login("joe@pve").password().answer(totp(JOE_KEY));
        for damaged in [
            &good[..good.len() - 1],
            "",
            "[]",
            "garbage",
            &good.replace(JOE_KEY, "1"),
            &good.replace("\"users\"", "\"user\""),
        ] {
            node.write(TFA, damaged);
            assert_eq!(joe().is_denied("/etc/pve/priv/tfa.cfg").code, pam::AUTHINFO_UNAVAIL);
        }
        sh("rm /etc/pve/priv/tfa.cfg").ok();
        joe().is_denied("user.cfg says that joe@pve has a second factor");
        node.login("ada@pve").password().is_admitted();

        node.write(
            TFA,
            json!({"users": {"ada@pve": {"passkey2": [{"id": "1", "entry": {}}]}}}).to_string(),
        );
        node.login("ada@pve").password().is_denied("(passkey2) cannot be used");
        node.write(TFA, good);
        node.edit("domains.cfg", "pve: pve\n", "pve: pve\n\ttfa type=totp\n");
        node.login("ada@pve")
            .password()
            .is_denied("/etc/pve/domains.cfg, line 26: the value of 'tfa' is not valid");
    });
}

#[test]
fn a_full_disk_denies_the_code_and_leaves_the_file_whole() {
    with_and_without_the_service_on_a_plain_node(|node| {
        sh("mv /etc/pve /tmp/pve; mkdir /etc/pve; mount -t tmpfs -o size=256k,nr_inodes=100 full /etc/pve; cp -a /tmp/pve/. /etc/pve").ok();
        sh("cat /dev/zero >/etc/pve/filler").fails_with("No space");
        let (before, code) = (node.read(TFA), totp(JOE_KEY));
        let joe = |answer: &str| node.login("joe@pve").password().answer(answer);
        joe(&recovery_key("joe@pve", 1)).is_denied("No space left");
        // A code's record is an empty file, which takes only an inode.
        sh("touch /etc/pve/filler{1..100}").fails_with("No space");
        joe(&code).is_denied("No space left");
        assert_eq!(
            (node.read(TFA), sh("cd /etc/pve/priv; ls -A lock; ls -d tfa*").ok()),
            (before, "tfa.cfg".into())
        );
        sh("rm /etc/pve/filler*").ok();
        node.login("joe@pve").password().answer(code).is_admitted();
    });
}

#[test]
fn a_realm_that_enforces_oath_takes_only_that_or_a_recovery_key() {
    with_and_without_the_service(|node| {
        node.edit("domains.cfg", "pve: pve\n", "pve: pve\n\ttfa type=oath\n");
        for user in ["ada@pve", "off@pve", "una@pve"] {
            node.login(user)
                .password()
                .is_denied("the realm requires a second factor of type oath")
                .tells("you have none");
        }
        node.login("joe@pve").password().answer(totp(JOE_KEY)).is_admitted();
        node.login("joe@pve").password().answer(recovery_key("joe@pve", 1)).is_admitted();
    });
}

#[test]
fn every_older_key_form_works_and_counts_once() {
    with_and_without_the_service(|node| {
        let (cfg, before) = (node.read("user.cfg"), node.read(TFA));
        let counts_once = |code: String| {
            node.login("ada@pve").password().answer(&code).is_admitted();
            node.login("ada@pve").password().answer(&code).is_denied("used before");
        };
        let (long_hex, short_hex) =
            ("3132333435363738393031323334353637383930", "00ff00ff00ff00ff00ffAB");
        node.write(
            "user.cfg",
            cfg.replace(
                "100%25::",
                &format!("100%25:v2-0x{short_hex} v2-{JOE_KEY};JBSWY3DPEHPK3PXP,{long_hex}:"),
            ),
        );
        node.login("ada@pve").password().is_admitted();
        node.edit("domains.cfg", "pve: pve\n", "pve: pve\n\ttfa type=oath,digits=7,step=45\n");
        for key in [short_hex, &format!("-b {JOE_KEY}"), "-b JBSWY3DPEHPK3PXP", long_hex] {
            counts_once(sh(&format!("oathtool --totp -d7 -s45 {key}")).ok());
        }
        assert_eq!(node.read(TFA), before);

        node.write("user.cfg", cfg.replace("100%25::", "100%25:x!oath:"));
        node.edit("domains.cfg", "\ttfa type=oath,digits=7,step=45\n", "");
        let data =
            json!({"keys": format!("v2-{KIM_TOKEN_KEY}"), "config": {"step": "60", "digits": 8}});
        let lines = format!(
            "ada@pve:oath:{}\nwes@pve:u2f:e30=\n",
            sh(&format!("printf %s '{data}' | base64 -w0")).ok()
        );
        node.write(TFA, &lines);
        counts_once(oathtool("--totp -d8 -s60", KIM_TOKEN_KEY, 0));
        node.login("wes@pve").password().is_denied("U2F");
        // Nodes of version 0.2 know only this file.
        let steps = || sh("cat /etc/pve/priv/pveauth/totp-used").stdout.lines().count();
        wait_until("it has its header and each key", || steps() == 6);
        assert_eq!(node.read(TFA), lines);
    });
}
