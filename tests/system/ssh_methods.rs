//! `ssh.methods` and `ssh.key_only_groups`, through a real sshd.

use std::fs;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use pveauth_common::link::Link;
use pveauth_common::protocol::{
    self, Caller, LoginRequest, MAX_MESSAGE_BYTES, PasswordKind, Phase, Task, Verdict,
};
use pveauth_common::secret::Secret;
use pveauth_tests::pam::{self, Pam};
use pveauth_tests::site::{JOE_KEY, LOCK_KEY, oathtool, password, recovery_key, totp};
use pveauth_tests::{Node, Sshd, doctor, on_a_node, sh};

const BOTH: &str = Sshd::KEY_THEN_PROMPTS;
const DROP_IN: &str = "/etc/ssh/sshd_config.d/pveauth.conf";
const POLICY: &str = "/etc/ssh/sshd_config.d/pveauth-policy.conf";
const DENIED: &str = "Permission denied";

/// An sshd that is set up for these settings. Joe has a second factor and Ada has none, and both
/// have the client's key.
fn sshd_with(node: &Node, settings: &str) -> Sshd {
    node.settings(settings);
    node.pveauth(&["setup", "ssh"]).ok();
    let sshd = Sshd::start_as_configured();
    sshd.add_cluster_key(&["joe@pve", "ada@pve"]);
    sshd
}

#[track_caller]
fn assert_logged(node: &Node, words: &str) {
    assert!(node.log.text().contains(words), "{words}:\n{}", node.log.text());
}

/// The `AuthenticationMethods` that sshd has for a user and an address.
fn lists_for(user: &str, address: &str) -> String {
    let query = format!("sshd -T -C user={user},host=client,addr={address}");
    sh(&format!("{query} | sed -n 's/^authenticationmethods //p'")).ok()
}

#[test]
fn key_and_code_asks_for_no_password_and_exempts_only_the_key_only_groups() {
    on_a_node(|node| {
        let _service = node.serve();
        let settings = "ssh.methods = ['key+code']\nlogin.second_factor = 'never'\n";
        let sshd = sshd_with(node, settings);
        let code = totp(JOE_KEY);
        let joe = || sshd.ssh("joe@pve").by(BOTH).answer(&code);
        assert_eq!(joe().run("id -un").ok(), "joe@pve");
        assert_eq!(sshd.prompts(), ["(joe@pve@127.0.0.1) TOTP code or recovery key: "]);
        assert_logged(node, "accepted joe@pve from 127.0.0.1: key and TOTP");
        joe().answer(&oathtool("--totp", JOE_KEY, 30)).run("true").ok();
        joe().answer("000000").run("true").fails_with(DENIED);
        assert_logged(node, "wrong second factor");
        sh("grep -q '\"method\":\"key and TOTP\"' /var/log/pveauth/audit.jsonl").ok();

        sshd.ssh("joe@pve").by("publickey").run("true").fails_with(DENIED);
        sshd.ssh("ada@pve").by(BOTH).password().run("true").fails_with("you have none");
        for name in ["joe@pve", "nobody@pve", "nobody@corp"] {
            assert_eq!(sshd.offered_to(name), ["publickey"], "{name}");
        }
        assert_eq!(doctor::findings(&["sshd"]), [""; 0]);

        node.settings(&format!("{settings}ssh.key_only_groups = ['admins']"));
        doctor::says(&["problem", "out of date", "run: pveauth setup ssh"]);
        let (sshd, warnings) = sshd.set_up_again();
        assert_eq!(warnings, "");
        assert_eq!(doctor::findings(&["sshd"]), [""; 0]);
        for user in ["ada@pve", "root"] {
            sshd.authorize_key(user);
            sshd.ssh(user).by("publickey").run("true").ok();
        }
        sshd.ssh("joe@pve").by("publickey").run("true").fails_with(DENIED);
    });
}

#[test]
fn pam_denies_what_an_outdated_drop_in_offers_and_names_the_fix() {
    on_a_node(|node| {
        let sshd = sshd_with(node, "");
        sshd.authorize_key("kim@pve");
        node.settings("[ssh]\nmethods = ['key+code']\nkey_only_groups = ['admins']");
        for user in ["joe@pve", "kim@pve"] {
            sshd.ssh(user).by("publickey").run("true").fails_with("does not allow a key alone");
        }
        assert_logged(node, "a key alone; an administrator must run 'pveauth setup ssh'");
        sshd.ssh("ada@pve").by("password").password().run("true").fails_with(DENIED);
        // Neither the name nor the password changes what a client is told.
        let told =
            [("ada@pve", password("ada@pve")), ("ada@pve", "x".into()), ("no@pve", "x".into())]
                .map(|(user, answer)| {
                    node.login(user).service("sshd").answer(answer).attempt().messages
                });
        assert!(told[0].contains("a password without a key"), "{told:?}");
        assert!(told.iter().all(|message| *message == told[0]), "{told:?}");

        // user.cfg decides who is in the group, even before the index has followed.
        sshd.ssh("ada@pve").by("publickey").run("true").ok();
        node.append("user.cfg", "acl:1:/nodes:ada@pve:ShellOnly:\n");
        node.edit("user.cfg", "group:admins:ada@pve", "group:admins:");
        sshd.ssh("ada@pve").by("publickey").run("true").fails_with("a key alone");

        node.settings("ssh.methods = ['password']");
        assert_eq!(sh("pveauth ssh-key authorized joe@pve").ok(), "");
        sshd.ssh("kim@pve").by("publickey").run("true").fails_with("a key alone");
        for method in ["password", "keyboard-interactive"] {
            sshd.ssh("temp@pve").by(method).password().run("true").ok();
        }
        node.login("temp@pve").password().is_admitted();
    });
}

#[test]
fn a_password_follows_the_key_where_there_is_no_code_to_ask_for() {
    on_a_node(|node| {
        let sshd = sshd_with(node, "ssh.methods = ['key+code', 'key+password']");
        sshd.add_cluster_key(&["wes@pve", "lock@pve"]);
        let by_both = |user| sshd.ssh(user).by(BOTH);
        by_both("ada@pve").password().run("true").ok();
        assert_logged(node, "accepted ada@pve from 127.0.0.1: key and password");
        by_both("joe@pve").answer(&recovery_key("joe@pve", 1)).run("true").ok();
        by_both("wes@pve").password().run("true").fails_with("WebAuthn");
        assert_ne!(by_both("lock@pve").answer(&totp(LOCK_KEY)).run("true").status, 0);
        // A password at the prompt for the code is not counted as a wrong code.
        by_both("joe@pve").password().answer(&totp(JOE_KEY)).run("true").ok();
        assert_logged(node, "accepted joe@pve from 127.0.0.1: key, password and TOTP");

        node.settings("ssh.methods = ['key+password']\nlogin.combined = true");
        let combined = password("joe@pve") + &recovery_key("joe@pve", 2);
        by_both("joe@pve").answer(&combined).run("true").ok();
        by_both("joe@pve").answer(&recovery_key("joe@pve", 3)).run("true").fails_with(DENIED);
    });
}

#[test]
fn the_default_methods_never_shorten_a_chain_of_the_administrators() {
    on_a_node(|node| {
        fs::write(POLICY, format!("Match Group pveusers\nAuthenticationMethods {BOTH}\n")).unwrap();
        let sshd = sshd_with(node, "ssh.key_only_groups = ['operators']");
        sshd.ssh("joe@pve").by(BOTH).password().answer(&totp(JOE_KEY)).run("true").ok();
        assert_eq!(sshd.prompts().len(), 2);
    });
}

#[test]
fn a_certificate_is_a_key_and_host_based_authentication_is_no_first_half() {
    on_a_node(|node| {
        drop(Sshd::start_as_configured());
        sh(&format!(
            "cd /tmp; ssh-keygen -q -t ed25519 -N '' -f ca; ssh-keygen -q -s ca -I test -n joe@pve {}.pub
             echo \"localhost,127.0.0.1 $(cat /etc/ssh/ssh_host_ed25519_key.pub)\" >/etc/ssh/ssh_known_hosts
             echo '127.0.0.1 root' >/etc/ssh/shosts.equiv
             printf 'HostbasedAuthentication yes\\nEnableSSHKeysign yes\\n' >/etc/ssh/ssh_config.d/test.conf",
            Sshd::KEY
        ))
        .ok();
        let own = "TrustedUserCAKeys /tmp/ca.pub\nHostbasedAuthentication yes\n";
        fs::write(POLICY, own).unwrap();
        node.settings("ssh.methods = ['key']");
        let (sshd, _) = Sshd::start_as_configured().set_up_again();
        let joe = |sshd: &Sshd, methods| {
            sshd.ssh("joe@pve").by(methods).answer(&totp(JOE_KEY)).run("true")
        };
        joe(&sshd, "hostbased").ok();

        node.settings("ssh.methods = ['key+code']");
        for alone in ["hostbased", "publickey"] {
            joe(&sshd, alone).fails_with("a key alone");
        }
        let chains = format!("AuthenticationMethods {BOTH} hostbased,keyboard-interactive");
        fs::write(POLICY, format!("{own}Match Group pveusers\n{chains}\n")).unwrap();
        let (sshd, warnings) = sshd.set_up_again();
        assert!(
            warnings.contains("line 4: because of this line, sshd offers our users a login"),
            "{warnings}"
        );
        joe(&sshd, "hostbased,keyboard-interactive").fails_with("a password without a key");
        joe(&sshd, BOTH).ok();
    });
}

#[test]
fn only_sshd_is_believed_about_a_key_and_only_this_handle_about_the_auth_phase() {
    on_a_node(|node| {
        node.settings("ssh.methods = ['password', 'key+code']");
        node.pam_service("sshd", "");
        let mut joe = Pam::start("sshd", "joe@pve");
        joe.put_variable("SSH_AUTH_INFO_0=publickey ssh-ed25519 AAAA\n");
        assert_eq!(joe.answers(&[&totp(JOE_KEY)]).authenticate(), pam::AUTH_ERR);
        assert_eq!(joe.script().prompts, ["Password: "]);
        assert_eq!(joe.account(), pam::PERM_DENIED);

        let mut ada = Pam::start("sshd", "ada@pve");
        assert_eq!(ada.answers(&[&password("ada@pve")]).authenticate(), pam::SUCCESS);
        assert_eq!(Pam::start("sshd", "ada@pve").account(), pam::PERM_DENIED);
        assert_eq!([ada.set_credentials(), ada.account(), ada.account()], [pam::SUCCESS; 3]);
        assert_eq!(ada.answers(&["wrong"]).authenticate(), pam::AUTH_ERR);
        assert_eq!(ada.account(), pam::PERM_DENIED);
    });
}

/// Ada at a module of version 0.2. It keeps the log lines.
struct OldModule(String);

impl Caller for OldModule {
    fn password(&mut self, _: PasswordKind) -> Option<Secret> {
        Some(password("ada@pve").into())
    }

    fn ask(&mut self, _: &str) -> Option<Secret> {
        None
    }

    fn tell(&mut self, _: &str) {}

    fn log(&mut self, _: u8, line: &str) {
        self.0 += line;
    }
}

#[test]
fn an_old_module_works_with_the_default_methods_and_gets_around_no_others() {
    on_a_node(|node| {
        let (_service, mut module) = (node.serve(), OldModule(String::new()));
        let mut passes = |phase| {
            let socket = UnixStream::connect("/run/pveauth/login").unwrap();
            let link = Link::new(socket.into(), MAX_MESSAGE_BYTES);
            let request = LoginRequest::new(Task::Pam(phase), b"ada@pve", "sshd");
            protocol::open(&link, &request, Duration::from_secs(10)).unwrap();
            protocol::relay(&link, &mut module).unwrap() == Verdict::Passed
        };
        for (methods, expected) in [
            ("'password', 'key'", [true, true]),
            ("'key'", [false, true]),
            ("'password', 'key+code'", [true, false]),
            ("'key+password'", [false, false]),
        ] {
            node.settings(&format!("ssh.methods = [{methods}]"));
            assert_eq!(
                [Phase::Authenticate, Phase::Account].map(&mut passes),
                expected,
                "{methods}"
            );
        }
        assert!(module.0.contains("too old for ssh.methods; upgrade libpam-pve"), "{}", module.0);
    });
}

#[test]
fn setup_demands_more_than_the_administrators_settings_and_never_less() {
    on_a_node(|node| {
        node.add_local_user("carl@pve");
        node.settings("[ssh]\nmethods = ['password', 'key+code']\nkey_only_groups = ['admins']");
        let original = fs::read_to_string("/etc/ssh/sshd_config").unwrap();
        let (inside, outside) = ("192.0.2.1", "198.51.100.1");
        let all = format!("{BOTH} keyboard-interactive password");
        let two_keys = "publickey,publickey,keyboard-interactive";
        // Joe's lists from inside and from outside, Ada's from outside, and a warning.
        for (own, expected, warning) in [
            ("", [&all, &all, "publickey keyboard-interactive password"], ""),
            ("PasswordAuthentication no", [BOTH, BOTH, "publickey"], "the method password"),
            ("AuthenticationMethods publickey", [BOTH, BOTH, "publickey"], "the method password"),
            (
                "PasswordAuthentication no\nMatch Address 192.0.2.0/24\nPasswordAuthentication yes",
                [&all, BOTH, "publickey"],
                "the method password",
            ),
            (
                "Match Address *,!192.0.2.0/24\nAuthenticationMethods publickey,publickey",
                [&all, two_keys, "publickey,publickey"],
                "the method password",
            ),
            (
                &format!("Match Group pveusers\nAuthenticationMethods {BOTH}"),
                [BOTH; 3],
                "the key_only_groups the method",
            ),
        ] {
            sh("pveauth setup ssh --undo").ok();
            fs::write("/etc/ssh/sshd_config", format!("{original}{own}\n")).unwrap();
            let others = || {
                ["root", "carl@pve"].map(|user| {
                    sh(&format!(
                        "mkdir -p /run/sshd; sshd -T -C user={user},host=client,addr={outside}"
                    ))
                    .ok()
                })
            };
            let before = others();
            let setup = node.pveauth(&["setup", "ssh"]);
            setup.ok();
            let lists = [("joe@pve", inside), ("joe@pve", outside), ("ada@pve", outside)];
            assert_eq!(lists.map(|(user, from)| lists_for(user, from)), expected, "{own}");
            assert_eq!(lists_for("nobody@pve", outside), expected[1], "{own}");
            assert_eq!(others(), before, "{own}");
            assert!(setup.stderr.contains(warning), "{own}: {setup:?}");
            assert_eq!(setup.stderr.is_empty(), warning.is_empty(), "{own}: {setup:?}");
            doctor::finds_no_problem();
        }

        // Debian 12's sshd would fail for our users, so there the drop-in is not installed.
        sh("pveauth setup ssh --undo").ok();
        fs::write("/etc/ssh/sshd_config", format!("{original}AuthenticationMethods any\n"))
            .unwrap();
        let is_installed = node.pveauth(&["setup", "ssh"]).status == 0;
        assert_eq!(lists_for("joe@pve", outside), if is_installed { &all } else { "any" });

        // sshd reads this block before the drop-in, which must not turn passwords on for it.
        fs::write("/etc/ssh/sshd_config", format!("{original}PasswordAuthentication no\n"))
            .unwrap();
        let lists = "publickey keyboard-interactive password";
        fs::write(POLICY, format!("Match Group pve-operators\nAuthenticationMethods {lists}\n"))
            .unwrap();
        let (sshd, _) = Sshd::start_as_configured().set_up_again();
        assert_eq!(sshd.offered_to("joe@pve"), ["publickey"]);
        doctor::says(&[
            "problem",
            "pveauth-policy.conf, line 2",
            "ssh.methods refuses",
            "remove it",
        ]);

        fs::write("/etc/ssh/sshd_config", &original).unwrap();
        fs::write(POLICY, "Match Group pveusers\nKbdInteractiveAuthentication no\n").unwrap();
        node.pveauth(&["setup", "ssh"]).ok();
        doctor::says(&[
            "problem",
            "pveauth-policy.conf, line 2",
            "cannot ask our users for a code",
        ]);

        let written = fs::read_to_string(DROP_IN).unwrap();
        node.settings("no_such_key = 1");
        node.pveauth(&["setup", "ssh"]).fails_with("nothing is changed");
        assert_eq!(fs::read_to_string(DROP_IN).unwrap(), written);
        node.settings("");
        doctor::says(&["problem", "out of date"]);
        sh(&format!("pveauth setup ssh; ! grep AuthenticationMethods {DROP_IN}")).ok();
    });
}

#[test]
fn settings_set_names_who_is_locked_out_and_explain_gives_the_fix() {
    on_a_node(|node| {
        Sshd::start_as_configured().add_cluster_key(&["joe@pve", "ada@pve"]);
        let said = sh("pveauth settings set ssh.methods key+code");
        let locked_out = said.stderr.lines().find(|line| line.contains("out of SSH")).unwrap();
        let names = ["ada@pve", "kim@pve", "joe@pve", "dis@pve", "nopw@pve"];
        assert_eq!(names.map(|name| locked_out.contains(name)), [true, true, false, false, false]);
        assert!(said.stderr.contains("run 'pveauth setup ssh --all-nodes'"), "{said:?}");
        for (user, fix) in [("ada@pve", "user tfa add ada@pve"), ("kim@pve", "ssh-key add kim@pve")]
        {
            let explained = node.pveauth(&["explain", user]);
            assert!(explained.status == 1 && explained.stdout.contains(fix), "{explained:?}");
        }
        assert!(sh("pveauth explain joe@pve").ok().contains("by key+code."));

        let said = sh("pveauth settings set ssh.key_only_groups admins,operator").stderr;
        assert!(said.contains("operators") && !said.contains("ada@pve"), "{said}");
        let said = sh("pveauth settings unset ssh.methods").stderr;
        assert!(said.contains("setup ssh") && !said.contains("out of SSH"), "{said}");
    });
}
