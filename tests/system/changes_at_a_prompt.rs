//! A login is verified against the state after its last prompt.

use pveauth_tests::pam::{self, Pam};
use pveauth_tests::servers::Slapd;
use pveauth_tests::site::{HEINZ_KEY, JOE_KEY, LEO_KEY, oathtool, password, totp};
use pveauth_tests::{Node, sh, with_and_without_the_service};

/// Runs `script` while the prompt with these words stands, and returns PAM's code and the log.
fn with_a_change(
    node: &Node,
    pam: &mut Pam,
    (words, script): (&'static str, &str),
    phase: fn(&mut Pam) -> i32,
) -> (i32, String) {
    let (first_line, mut script) = (node.log.since(0).len(), Some(script.to_owned()));
    pam.on_prompt(move |prompt| {
        drop(script.take_if(|_| prompt.contains(words)).map(|it| sh(&it).ok()))
    });
    (phase(pam), node.log.since(first_line).join("\n"))
}

fn replace(file: &str, old: &str, new: &str) -> String {
    format!("cd /etc/pve; sed 's|{old}|{new}|' {file} >{file}.tmp; mv {file}.tmp {file}")
}

#[test]
fn a_change_at_the_code_prompt_counts() {
    with_and_without_the_service(|node| {
        let slapd = Slapd::start();
        let saved = ["user.cfg", "domains.cfg", "priv/shadow.cfg", "priv/tfa.cfg"]
            .map(|it| (it, node.read(it)));
        let log_in = |user: &str, code: String, script: &str| {
            let mut pam = Pam::start(Node::SERVICE, user);
            pam.answers(&[&password(user), &code]);
            let result = with_a_change(node, &mut pam, ("code", script), Pam::authenticate);
            saved.iter().for_each(|(file, text)| node.write(file, text));
            node.settings("");
            node.sync();
            result
        };
        let (joes, leos) = (|| totp(JOE_KEY), || oathtool("--totp -d8 -s60", LEO_KEY, 0));
        let ldap = "-x -H ldap://127.0.0.1:3890 -D cn=admin,dc=example,dc=com -w admin-passphrase";
        let leo = "uid=leo,ou=people,dc=example,dc=com";
        let lock_leo = format!(
            "printf 'dn: {leo}\\nadd: nsAccountLock\\nnsAccountLock: true' | ldapmodify {ldap}"
        );
        for (user, code, script, reason) in [
            (
                "joe@pve",
                joes(),
                "printf 'another one\\nanother one\\n' | pveauth passwd joe@pve".into(),
                "wrong password",
            ),
            ("joe@pve", joes(), "pveauth user modify joe@pve --enable 0".into(), "is disabled"),
            ("joe@pve", joes(), "pveauth user delete joe@pve".into(), "no such user"),
            ("joe@pve", joes(), "pveauth id retire joe@pve".into(), "UID was retired"),
            ("joe@pve", joes(), replace("priv/tfa.cfg", JOE_KEY, HEINZ_KEY), "wrong second factor"),
            ("joe@pve", joes(), "echo 'slip = 1' >/etc/pveauth.toml".into(), "unknown key"),
            (
                "leo@otp",
                leos(),
                replace("user.cfg", LEO_KEY, "AAAAAAAAAAAAAAAA"),
                "wrong second factor",
            ),
            (
                "leo@otp",
                leos(),
                replace("domains.cfg", "digits=8", "digits=6"),
                "wrong second factor",
            ),
            (
                "leo@otp",
                leos(),
                replace("domains.cfg", "ou=people", "ou=remote,ou=people"),
                "no entry",
            ),
            ("leo@otp", leos(), format!("ldappasswd {ldap} -s other {leo}"), "wrong password"),
        ] {
            let (result, log) = log_in(user, code, &script);
            assert!(result != pam::SUCCESS && log.contains(reason), "{script}: {log}");
        }
        slapd.set("leo", "userPassword", &[&password("leo@otp")]);

        // A change to something else costs no second bind.
        let binds = || slapd.binds().iter().filter(|dn| *dn == leo).count();
        let before = binds();
        assert_eq!(
            log_in("leo@otp", leos(), "pveauth user modify joe@pve --comment new").0,
            pam::SUCCESS
        );
        assert_eq!(binds(), before + 1);
        assert!(log_in("leo@otp", leos(), &lock_leo).1.contains("is disabled"));
    });
}

#[test]
fn a_change_at_a_password_prompt_counts() {
    with_and_without_the_service(|node| {
        let mut pam = Pam::start(Node::SERVICE, "ada@pve");
        pam.answers(&[&password("ada@pve")]);
        let change = ("Password", "pveauth settings set login.second_factor required");
        assert!(with_a_change(node, &mut pam, change, Pam::authenticate).1.contains("has none"));

        for prompt in ["Current", "New"] {
            let (mut pam, shadow) =
                (Pam::start(Node::SERVICE, "ada@pve"), node.read("priv/shadow.cfg"));
            pam.flags = pam::CHANGE_EXPIRED_AUTHTOK;
            pam.answers(&[&password("ada@pve"), "a new password", "a new password"]);
            let change = (prompt, "pveauth user modify ada@pve --enable 0");
            let (code, log) = with_a_change(node, &mut pam, change, Pam::change_password);
            assert!(code != pam::SUCCESS && log.contains("is disabled"), "{prompt}: {log}");
            assert_eq!(node.read("priv/shadow.cfg"), shadow);
            sh("pveauth user modify ada@pve --enable 1").ok();
        }
    });
}

#[test]
fn a_reset_at_the_prompt_for_a_new_password_is_not_undone() {
    with_and_without_the_service(|node| {
        let mut pam = Pam::start(Node::SERVICE, "ada@pve");
        pam.flags = pam::CHANGE_EXPIRED_AUTHTOK;
        pam.answers(&[&password("ada@pve"), "a new password", "a new password"]);
        let reset = ("New", "echo 'set by root' | pveauth passwd ada@pve");
        let (code, log) = with_a_change(node, &mut pam, reset, Pam::change_password);
        assert!(code != pam::SUCCESS && log.contains("wrong password"), "{log}");
        node.login("ada@pve").answer("set by root").is_admitted();
    });
}
