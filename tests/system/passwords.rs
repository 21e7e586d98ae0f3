//! Realm pve's passwords and the account phase, through libpam.

use std::process::Command;

use pveauth_tests::pam::{self, Pam};
use pveauth_tests::site::{self, JOE_KEY, KIM_TOKEN_KEY, oathtool, password, recovery_key, totp};
use pveauth_tests::{
    Node, artifact, child, run, sh, with_and_without_the_service,
    with_and_without_the_service_on_a_plain_node,
};

#[test]
fn every_pve_user_of_the_site_gets_what_the_design_implies() {
    with_and_without_the_service(|node| {
        let users = site::users();
        let users: Vec<_> =
            users.as_object().unwrap().iter().filter(|(name, _)| name.ends_with("@pve")).collect();
        assert_eq!(users.len(), 22);
        for (name, facts) in users {
            let is_exported = !["-rf@pve", "a$(id)@pve"].contains(&name.as_str());
            let is_active = facts["active"] == true && is_exported;
            let code = match name.as_str() {
                "joe@pve" => Some(totp(JOE_KEY)),
                "kim@pve" => Some(oathtool("--totp=sha256 -d8 -s60", KIM_TOKEN_KEY, 0)),
                "lock@pve" | "una@pve" => Some(recovery_key(name, 0)),
                _ => None,
            };
            let right = code
                .iter()
                .fold(node.login(name).password(), |login, code| login.answer(code))
                .attempt();
            assert_eq!(
                right.passed_auth,
                is_active && facts["password"].is_string() && name != "wes@pve",
                "{name}: {right:#?}"
            );
            assert_eq!(right.prompts.len(), 1 + usize::from(code.is_some()), "{name}: {right:#?}");

            let account = Pam::start(Node::SERVICE, name).account();
            let refusal = if name == "old@pve" { pam::ACCT_EXPIRED } else { pam::PERM_DENIED };
            assert_eq!(
                account,
                if is_active && facts["console_on_node1"] == true { pam::SUCCESS } else { refusal },
                "{name}"
            );

            for wrong in ["wrong-passphrase", ""] {
                let attempt = node.login(name).answer(wrong).answer("123456").attempt();
                assert_eq!(
                    (attempt.code, attempt.prompts, attempt.messages),
                    (pam::AUTH_ERR, vec!["Password: ".into()], "".into())
                );
            }
        }
    });
}

#[test]
fn an_unknown_user_is_treated_like_a_wrong_password_and_the_name_is_not_logged() {
    with_and_without_the_service(|node| {
        node.pam_service(Node::SERVICE, "debug");
        let observe = |name: &[u8]| {
            let mut pam = Pam::start(Node::SERVICE, name);
            let code = pam.answers(&["wrong"]).authenticate();
            let script = pam.script();
            (code, script.prompts.clone(), script.messages.clone(), script.delay >= 1_000_000)
        };
        let wrong_password = observe(b"ada@pve");
        assert_eq!(wrong_password, (pam::AUTH_ERR, vec!["Password: ".into()], vec![], true));
        let long = format!("{}@pve", "hunter2".repeat(9999));
        for name in [
            b"hunter2@pve",
            &b"hunter2\n\xFF../x@pve"[..],
            b"@pve",
            b"Ada@pve",
            b"ada@pve!backup@pve",
            long.as_bytes(),
        ] {
            assert_eq!(observe(name), wrong_password);
        }
        let log = node.log.text();
        assert!(
            log.contains("denied an unknown name: no such user") && !log.contains("hunter2"),
            "{log}"
        );
    });
}

#[test]
fn each_outcome_is_one_log_line() {
    with_and_without_the_service(|node| {
        let lines = node.login("ada@pve").password().is_admitted().log;
        let lines: Vec<&str> =
            lines.lines().map(|line| line.split_once("pam_pve").unwrap().1).collect();
        assert_eq!(
            lines,
            [
                "(pve-only:auth): accepted ada@pve: password",
                "(pve-only:account): accepted ada@pve: enabled and permitted"
            ]
        );
        assert_eq!(
            node.login("ada@pve")
                .answer("wrong")
                .is_denied("denied ada@pve: wrong password")
                .log
                .lines()
                .count(),
            1
        );
    });
}

#[test]
fn any_crypt_hash_works_and_a_locked_or_cut_one_never_does() {
    with_and_without_the_service(|node| {
        let with = |hash: &str| {
            node.write("priv/shadow.cfg", format!("ada:{hash}:\n"));
            node.login("ada@pve").password()
        };
        let by_libcrypt = |setting: &str| {
            sh(&format!("perl -e 'print crypt(\"ada-passphrase\", shift)' '{setting}'")).ok()
        };
        for setting in [
            "$5$rounds=1234$salt",
            "$5$a+b=",
            "$5$0123456789abcdef",
            "$6$salt",
            "$1$salt",
            "$2b$05$abcdefghijklmnopqrstuu",
            "ab",
        ] {
            with(&by_libcrypt(setting)).is_admitted();
        }
        let good = by_libcrypt("$5$salt");
        for bad in [
            &format!("!{good}"),
            &good[..good.len() - 1],
            "$5$salt$",
            "*",
            "*0",
            "x",
            "ada-passphrase",
        ] {
            with(bad).is_denied("wrong password");
        }
        with("").is_denied("no password is set");
        node.write(
            "priv/shadow.cfg",
            format!("ada:{}:\n", sh("perl -e 'print crypt(\"\", q($5$salt))'").ok()),
        );
        node.login("ada@pve").answer("").is_denied("empty password");
    });
}

#[test]
fn a_second_try_in_one_handle_is_asked_afresh() {
    with_and_without_the_service(|_| {
        let mut pam = Pam::start(Node::SERVICE, "joe@pve");
        assert_eq!(pam.answers(&["wrong"]).authenticate(), pam::AUTH_ERR);
        assert_eq!(pam.answers(&[&password("joe@pve"), "000000"]).authenticate(), pam::AUTH_ERR);
        assert_eq!(
            pam.answers(&[&password("joe@pve"), &totp(JOE_KEY)]).authenticate(),
            pam::SUCCESS
        );
        assert_eq!((pam.set_credentials(), pam.account()), (pam::SUCCESS, pam::SUCCESS));
        assert_eq!(pam.answers(&["wrong"]).authenticate(), pam::AUTH_ERR);
    });
}

#[test]
fn auth_and_account_need_nothing_from_each_other() {
    with_and_without_the_service(|node| {
        let mut pam = Pam::start(Node::SERVICE, "ada@pve");
        child::check(|| {
            assert_eq!(pam.answers(&[&password("ada@pve")]).authenticate(), pam::SUCCESS)
        });
        assert_eq!(pam.account(), pam::SUCCESS);
        assert_eq!(pam.answers(&[&password("ada@pve")]).authenticate(), pam::SUCCESS);
        node.edit("user.cfg", "user:ada@pve:1", "user:ada@pve:0");
        assert_eq!(pam.account(), pam::PERM_DENIED);
    });
}

#[test]
fn a_failed_conversation_or_an_overlong_answer_is_a_denial() {
    with_and_without_the_service(|node| {
        node.login("ada@pve").is_denied("no answer");
        node.login("joe@pve").password().is_denied("no answer");
        node.login("ada@pve").answer("x".repeat(513)).is_denied("longer than 512 bytes");
        node.login("joe@pve")
            .password()
            .answer("1".repeat(1 << 20))
            .is_denied("longer than 512 bytes");
    });
}

#[test]
fn an_earlier_modules_password_is_used_and_use_first_pass_never_asks() {
    with_and_without_the_service(|node| {
        for argument in ["use_first_pass", "try_first_pass"] {
            let stack = format!(
                "auth optional pam_exec.so expose_authtok /bin/true\nauth required pam_pve.so {argument}\naccount required pam_pve.so"
            );
            std::fs::write("/etc/pam.d/stacked", stack).unwrap();
            node.login("ada@pve").service("stacked").password().is_admitted();
        }
        node.pam_service(Node::SERVICE, "use_first_pass");
        assert!(node.login("ada@pve").password().is_denied("no answer").prompts.is_empty());
    });
}

#[test]
fn require_and_the_node_decide_per_service() {
    with_and_without_the_service_on_a_plain_node(|node| {
        node.login("other@pve")
            .password()
            .is_denied("Sys.Console on /nodes/node1")
            .tells("Sys.Console on /nodes/node1");
        sh("ln -s nodes/node2 /etc/pve/local").ok();
        node.login("other@pve").password().is_admitted();
        node.write(".members", r#"{"nodename": "node3", "version": 0}"#);
        node.login("other@pve").password().is_denied("/nodes/node3");

        node.pam_service("backup", "");
        node.append("user.cfg", "acl:1:/services/backup:vm@pve:PVEAuditor:\n");
        node.settings(
            "node = \"node2\"\n[login.service.backup]\n\
             require = [\"or\", [\"perm\", \"/services/{service}\", [\"Sys.Audit\"]], [\"perm\", \"/\", [\"Sys.Modify\", \"SDN.Use\"], \"any\", 1]]",
        );
        node.login("other@pve").password().is_admitted();
        node.login("other@pve").service("backup").password().is_denied("permission denied");
        node.login("vm@pve").service("backup").password().is_admitted();
        node.login("ada@pve").service("backup").password().is_admitted();
        node.login("vm@pve").password().is_denied("permission denied");
    });
}

#[test]
fn the_built_in_roles_are_those_of_the_installed_proxmox() {
    with_and_without_the_service(|node| {
        let require = "[login]\nrequire = [\"perm\", \"/vms/100\", [\"VM.Monitor\"]]";
        node.settings(require);
        node.login("vm@pve").password().is_denied("VM.Monitor");
        sh("mkdir -p /usr/share/perl5/PVE; printf \"sub version {\\n    return '8.4.1';\\n}\\n\" >/usr/share/perl5/PVE/pvecfg.pm").ok();
        node.login("vm@pve").password().is_admitted();
        node.settings(&format!("pve_version = 9\n{require}"));
        node.login("vm@pve").password().is_denied("VM.Monitor");
    });
}

#[test]
fn config_names_another_settings_file_and_pam_silent_is_honoured() {
    with_and_without_the_service_on_a_plain_node(|node| {
        sh("mv /etc/pve /srv/pve; echo 'pve_dir = \"/srv/pve\"' >/etc/other.toml").ok();
        node.pam_service(Node::SERVICE, "config=/etc/other.toml");
        node.login("ada@pve").password().is_admitted();
        let mut pam = Pam::start(Node::SERVICE, "barred@pve");
        pam.flags = pam::SILENT;
        assert_eq!((pam.account(), pam.script().messages.len()), (pam::PERM_DENIED, 0));
    });
}

#[test]
fn a_stale_index_cannot_lend_one_users_uid_to_another() {
    with_and_without_the_service(|node| {
        node.edit("domains.cfg", "case-sensitive 0", "case-sensitive 1");
        node.append("user.cfg", "user:pat.lee@corp:1:0::::::\ngroup:operators:pat.lee@corp::\n");
        assert_eq!(Pam::start(Node::SERVICE, "pat.lee@corp").account(), pam::AUTHINFO_UNAVAIL);
        node.sync();
        assert_eq!(Pam::start(Node::SERVICE, "pat.lee@corp").account(), pam::SUCCESS);
    });
}

#[test]
fn the_module_loads_no_other_library_into_a_login() {
    let needed = run(Command::new("readelf").arg("--dynamic").arg(artifact("libpam_pve.so"))).ok();
    assert!(needed.contains("[libpam.so.0]"), "{needed}");
    for line in needed.lines().filter(|line| line.contains("(NEEDED)")) {
        assert!(["[libpam.so", "[libc.so", "[ld-"].iter().any(|own| line.contains(own)), "{line}");
    }
}

#[test]
fn the_module_exports_only_pams_and_sudos_entry_points() {
    let symbols = run(Command::new("nm")
        .args(["--dynamic", "--defined-only", "--format=just-symbols"])
        .arg(artifact("libpam_pve.so")))
    .ok();
    let (pams, others): (Vec<_>, Vec<_>) =
        symbols.lines().partition(|symbol| symbol.starts_with("pam_sm_"));
    assert_eq!((pams.len(), others), (6, vec!["group_plugin"]), "{symbols}");
}
