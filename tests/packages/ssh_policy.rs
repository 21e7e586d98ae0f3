//! `pveauth setup ssh` under an administrator's own policy, with each Debian's sshd.

use std::fs;

use pveauth_tests::site::{JOE_KEY, oathtool, recovery_key, totp};
use pveauth_tests::{Node, Sshd, doctor, manual, sh};

use crate::machine::{POLICY, install_on_a_node};

on_each_debian!("clean":
    a_client_that_tries_the_password_method_first_gets_in_by_its_prompts,
    setup_takes_a_password_exactly_where_the_policy_does,
    a_drop_in_that_has_opened_passwords_is_reported_and_closed,
    doctor_knows_how_this_sshd_reads_a_name_with_an_at_sign,
    ssh_methods_hold_with_a_current_and_an_outdated_drop_in,
);

const INSIDE: &str = "127.0.1.1";
const OUTSIDE: &str = "127.0.2.1";

fn append_to_sshd_config(lines: &str) {
    fs::write("/etc/ssh/sshd_config", fs::read_to_string("/etc/ssh/sshd_config").unwrap() + lines)
        .unwrap();
}

fn a_client_that_tries_the_password_method_first_gets_in_by_its_prompts(node: &Node) {
    install_on_a_node();
    node.pveauth(&["setup", "ssh"]).ok();
    let sshd = Sshd::start_as_configured();
    let ssh = |user| sshd.ssh(user).by("password,keyboard-interactive");
    assert_eq!(
        ssh("joe@pve").password().password().answer(&totp(JOE_KEY)).run("id -un").ok(),
        "joe@pve"
    );
    assert_eq!(sshd.prompts().len(), 3);
    assert_eq!(ssh("ada@pve").answer("wrong").password().run("id -un").ok(), "ada@pve");
    ssh("joe@pve")
        .password()
        .password()
        .answer("000000")
        .run("true")
        .fails_with("Permission denied");
    ssh("ada@pve").answer("wrong").answer("wrong").run("true").fails_with("Permission denied");
    assert_ne!(ssh("barred@pve").answer("wrong").password().run("true").status, 0);
    assert_eq!(doctor::findings(&["pam", "sshd", "sudo", "nss"]), [""; 0]);
}

fn setup_takes_a_password_exactly_where_the_policy_does(node: &Node) {
    install_on_a_node();
    sh("cp -a /etc/ssh /tmp/ssh").ok();
    fs::write("/tmp/ssh/more.conf", "Match Group pve-admins\nPasswordAuthentication no\n").unwrap();
    let (off, inside) = ("PasswordAuthentication no\n", "Match Address 127.0.1.0/24\n");
    let by_the_manual = &manual::blocks("ssh.md", "Where passwords are turned off")[0];
    // Whether a password alone lets in ada, who is in pve-admins, from inside and outside, and then temp.
    for (policy, expected) in [
        (off.to_owned(), [false; 4]),
        (format!("{off}{inside}PasswordAuthentication yes\n"), [true, false, true, false]),
        (format!("Match Address *,!127.0.1.0/24\n{off}"), [true, false, true, false]),
        (
            "match address=\"127.0.2.*\" # outside\n\tpasswordauthentication=no\n".into(),
            [true, false, true, false],
        ),
        (format!("Match Group pve-admins LocalPort 22\n{off}"), [false, false, true, true]),
        (format!("{inside}Include more.conf\n"), [false, true, true, true]),
        (
            format!("Match User temp@pve\nChallengeResponseAuthentication no\n{off}"),
            [true, true, false, false],
        ),
        (format!("Match User root\n{off}Match Group sftp,!pveusers\n{off}"), [true; 4]),
        (format!("{off}AuthenticationMethods publickey keyboard-interactive\n"), [false; 4]),
        (
            format!(
                "{off}{inside}AuthenticationMethods any\nMatch all\nAuthenticationMethods publickey publickey,keyboard-interactive\n"
            ),
            [false; 4],
        ),
        (format!("{off}{by_the_manual}"), [true; 4]),
    ] {
        sh("rm -r /etc/ssh; cp -a /tmp/ssh /etc/ssh").ok();
        append_to_sshd_config(&policy);
        let setup = node.pveauth(&["setup", "ssh"]);
        assert!(setup.ok().starts_with("Wrote"));
        assert_eq!(
            setup.stderr.contains("keeps keyboard-interactive off"),
            expected != [true; 4],
            "{policy}{setup:?}"
        );
        assert!(node.pveauth(&["setup", "ssh"]).ok().contains("is up to date"), "{policy}");
        let sshd = Sshd::start_as_configured();
        let gets_in =
            |(user, address)| sshd.ssh(user).from(address).password().run("true").status == 0;
        let cases = [
            ("ada@pve", INSIDE),
            ("ada@pve", OUTSIDE),
            ("temp@pve", INSIDE),
            ("temp@pve", OUTSIDE),
        ];
        assert_eq!(cases.map(gets_in), expected, "{policy}");
        sshd.ssh("root").run("true").fails_with("Permission denied");
        assert_eq!(sshd.prompts(), [""; 0], "{policy}");
        doctor::finds_no_problem();
    }
}

fn a_drop_in_that_has_opened_passwords_is_reported_and_closed(node: &Node) {
    install_on_a_node();
    node.pveauth(&["setup", "ssh"]).ok();
    append_to_sshd_config("Match Address 127.0.2.0/24\n    PasswordAuthentication no\n");
    let gets_in = || {
        Sshd::start_as_configured().ssh("ada@pve").from(OUTSIDE).password().run("true").status == 0
    };
    assert!(gets_in());
    doctor::says(&[
        "problem",
        "lets our users log in by password, though /etc/ssh/sshd_config, line",
    ]);
    assert!(node.pveauth(&["setup", "ssh"]).stderr.contains("That ends now"));
    assert!(!gets_in());
    doctor::finds_no_problem();

    // The drop-in has a copy of the block, which now stands in the way.
    sh("sed -i '/^Match Address/,$d' /etc/ssh/sshd_config").ok();
    doctor::says(&["problem", "keyboard-interactive is off", "run: pveauth setup ssh"]);
    sh("sed -i s/127.0.2.0/127.0.3.0/ /etc/ssh/sshd_config.d/pveauth.conf").ok();
    node.pveauth(&["setup", "ssh"]).fails_with("that pveauth did not write");
    sh("pveauth setup ssh --undo").ok();

    for (policy, words) in [
        (
            "AuthorizedKeysCommand /bin/true\nAuthorizedKeysCommandUser nobody\n",
            "line 1: sshd takes one",
        ),
        (
            "TrustedUserCAKeys /etc/ssh/ca\nAuthorizedKeysFile none\n",
            "line 2: sshd took only certificates",
        ),
        ("Match User *@*\nAuthorizedKeysCommand /bin/true\n", "so cluster keys do not work"),
    ] {
        fs::write(POLICY, policy).unwrap();
        let setup = node.pveauth(&["setup", "ssh"]);
        assert!(setup.status == 0 && setup.stderr.contains(words), "{setup:?}");
    }
    doctor::says(&[
        "problem",
        "pveauth-policy.conf, line 2",
        "does not ask for the cluster's SSH keys",
    ]);
}

fn doctor_knows_how_this_sshd_reads_a_name_with_an_at_sign(node: &Node) {
    install_on_a_node();
    node.pveauth(&["setup", "ssh"]).ok();
    for policy in [
        "AllowUsers root ada@pve",
        "AllowUsers root *@pve",
        "AllowUsers root ada@pve@127.0.0.1",
        "AllowUsers root ada?pve@127.0.0.0/8",
        "AllowUsers *@127.0.0.1",
        "AllowGroups root ssh-users",
        "AllowGroups root pve-adm*",
        "DenyGroups pveusers",
    ] {
        fs::write(POLICY, policy).unwrap();
        let gets_in = Sshd::start_as_configured().ssh("ada@pve").password().run("true").status == 0;
        let findings = doctor::findings(&["sshd"]);
        let has_problem = findings.iter().any(|one| {
            one.starts_with("problem: /etc/ssh/sshd_config.d/pveauth-policy.conf, line 1")
        });
        assert_eq!(has_problem, !gets_in, "{policy}: {findings:#?}");
    }
    fs::write(POLICY, "AllowGroups pveusers").unwrap();
    doctor::says(&["note", "AllowGroups keeps out root"]);
}

fn ssh_methods_hold_with_a_current_and_an_outdated_drop_in(node: &Node) {
    install_on_a_node();
    let (sshd, _) = Sshd::start_as_configured().set_up_again();
    sshd.add_cluster_key(&["joe@pve", "ada@pve", "temp@pve"]);
    sh("pveauth settings set ssh.methods key+code,key+password
        pveauth settings set ssh.key_only_groups admins")
    .ok();
    sshd.ssh("joe@pve").by("publickey").run("true").fails_with("does not allow a key alone");
    for method in ["password", "keyboard-interactive"] {
        sshd.ssh("temp@pve").by(method).password().run("true").fails_with("Permission denied");
    }
    doctor::says(&["problem", "out of date", "run: pveauth setup ssh"]);

    let (sshd, warnings) = sshd.set_up_again();
    assert_eq!((warnings.as_str(), doctor::findings(&["sshd"])), ("", Vec::new()));
    for name in ["joe@pve", "nobody@pve"] {
        assert_eq!(sshd.offered_to(name), ["publickey"], "{name}");
    }
    sshd.ssh("ada@pve").by("publickey").run("true").ok();
    sshd.ssh("temp@pve").by(Sshd::KEY_THEN_PROMPTS).password().run("true").ok();
    let code = totp(JOE_KEY);
    let joe = || sshd.ssh("joe@pve").by(Sshd::KEY_THEN_PROMPTS).answer(&code);
    joe().run("true").ok();
    assert!(node.log.text().contains("joe@pve from 127.0.0.1: key and TOTP"));
    joe().answer(&oathtool("--totp", JOE_KEY, 30)).run("true").ok();
    assert!(sshd.prompts()[1].contains("This code has been used"), "{:?}", sshd.prompts());
    drop(sshd);

    // Since OpenSSH 9.8, sshd's PAM service can have another name.
    if sh("sshd -t -o PAMServiceName=other-name").status == 0 {
        sh("cp /etc/pam.d/sshd /etc/pam.d/other-name").ok();
        fs::write(POLICY, "PAMServiceName other-name\n").unwrap();
        let sshd = Sshd::start_as_configured();
        let joe = sshd.ssh("joe@pve").by(Sshd::KEY_THEN_PROMPTS);
        joe.answer(&recovery_key("joe@pve", 1)).run("true").ok();
        drop(sshd);
        sh("pveauth setup ssh --undo").ok();
        let sshd = Sshd::start_as_configured();
        sshd.authorize_key("joe@pve");
        sshd.ssh("joe@pve").by("publickey").run("true").fails_with("a key alone");
        assert!(node.log.text().contains("(other-name:account): denied joe@pve"));
    }
}
