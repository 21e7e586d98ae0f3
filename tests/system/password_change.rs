//! `passwd`, and PAM's password phase.

use pveauth_tests::pam::{self, Pam};
use pveauth_tests::site::password;
use pveauth_tests::{
    Node, Ran, Terminal, child, sh, with_and_without_the_service,
    with_and_without_the_service_on_a_plain_node,
};

const SHADOW: &str = "priv/shadow.cfg";

fn passwd_as(user: &str, answers: &[&str]) -> Ran {
    sh(&format!("printf '%s\\n' '{}' | runuser -u {user} -- passwd", answers.join("' '")))
}

#[test]
fn a_logged_in_user_changes_the_password_with_passwd() {
    with_and_without_the_service(|node| {
        let before = node.read(SHADOW);
        let mut terminal = Terminal::start("login -f temp@pve");
        terminal.answers("$ ", "passwd").answers("Current password: ", &password("temp@pve"));
        terminal
            .answers("New password: ", "brand nëw words")
            .answers("Retype new password: ", "brand nëw words");
        terminal.sees("password updated successfully");
        node.login("temp@pve").answer("brand nëw words").is_admitted();
        node.login("temp@pve").password().is_denied("wrong password");

        let after = node.read(SHADOW);
        let changed: Vec<&str> = after
            .lines()
            .zip(before.lines())
            .filter(|(new, old)| new != old)
            .map(|(new, _)| new)
            .collect();
        let salt = changed[0].split('$').nth(2).unwrap();
        assert_eq!((salt.len(), after.len()), (8, before.len()));
        assert_eq!(
            changed,
            [format!(
                "temp:{}:",
                sh(&format!("openssl passwd -5 -salt '{salt}' 'brand nëw words'")).ok()
            )]
        );
    });
}

#[test]
fn a_refused_change_says_why_and_changes_nothing() {
    with_and_without_the_service(|node| {
        let (before, old, long) = (node.read(SHADOW), password("ada@pve"), "ä".repeat(65));
        passwd_as("ada@pve", &["wrong", "new-passphrase", "new-passphrase"])
            .fails_with("Authentication failure");
        passwd_as("ada@pve", &[&old, "new-passphrase", "another-one"]).fails_with("do not match");
        for unfit in ["", "seven77", &long] {
            passwd_as("ada@pve", &[&old, unfit, unfit]).fails_with("8 to 64 characters");
        }
        passwd_as("dis@pve", &[&password("dis@pve"), "new-passphrase", "new-passphrase"])
            .fails_with("disabled");
        for (user, place) in [
            ("lena@dir", "the LDAP directory"),
            ("Pat.Lee@corp", "Active Directory"),
            ("sso@idp", "the OpenID provider"),
        ] {
            passwd_as(user, &[]).fails_with(&format!("kept by {place}"));
        }
        assert_eq!(node.read(SHADOW), before);
        passwd_as("ada@pve", &[&old, &long[2..], &long[2..]]).ok();
    });
}

#[test]
fn root_needs_no_old_password_unless_it_acts_for_a_user_whose_password_expired() {
    with_and_without_the_service(|node| {
        // Debian 13's passwd refuses an argument with an @.
        sh("echo nopw@pve:first-password | chpasswd").ok();
        node.login("nopw@pve").answer("first-password").is_admitted();
        let mut pam = Pam::start(Node::SERVICE, "ada@pve");
        pam.flags = pam::CHANGE_EXPIRED_AUTHTOK;
        assert_eq!(
            pam.answers(&["new-passphrase", "new-passphrase"]).change_password(),
            pam::AUTH_ERR
        );
        assert_eq!(
            Pam::start(Node::SERVICE, "stranger@pve")
                .answers(&["new-passphrase"; 2])
                .change_password(),
            pam::AUTH_ERR
        );
        node.add_local_user("carl");
        passwd_as("carl", &[&password("carl"), "quite another one", "quite another one"]).ok();
    });
}

#[test]
fn pam_pwquality_stacks_above_with_use_authtok() {
    with_and_without_the_service(|node| {
        let stack = "password requisite pam_pwquality.so retry=1 minlen=14\npassword required pam_pve.so use_authtok";
        std::fs::write("/etc/pam.d/passwd", stack).unwrap();
        let old = password("ada@pve");
        passwd_as("ada@pve", &[&old, "k9#Lm2xQz", "k9#Lm2xQz"]).fails_with("BAD PASSWORD");
        let prompts =
            passwd_as("ada@pve", &[&old, "k9#Lm2xQz-long-enough", "k9#Lm2xQz-long-enough"]).stderr;
        assert!(
            prompts.starts_with(
                "Current password: New password: Retype new password: passwd: password updated"
            ),
            "{prompts}"
        );
        node.login("ada@pve").answer("k9#Lm2xQz-long-enough").is_admitted();

        node.pam_service(Node::SERVICE, "use_authtok");
        assert_eq!(
            Pam::start(Node::SERVICE, "ada@pve").answers(&["never-asked"; 2]).change_password(),
            pam::AUTHTOK_ERR
        );
    });
}

#[test]
fn twenty_password_changes_at_once_lose_none() {
    with_and_without_the_service(|node| {
        node.append(
            "user.cfg",
            &(0..20)
                .map(|n| format!("user:u{n}@pve:1:0::::::\ngroup:admins:u{n}@pve::\n"))
                .collect::<String>(),
        );
        let name = |number: usize| format!("u{number}@pve");
        let codes = child::race(20, |n| {
            Pam::start(Node::SERVICE, name(n))
                .answers(&[password(&name(n)).as_str(); 2])
                .change_password()
        });
        assert_eq!(codes, [pam::SUCCESS; 20]);
        (0..20)
            .map(name)
            .chain(["ada@pve".into()])
            .for_each(|user| drop(node.login(&user).password().is_admitted()));
    });
}

#[test]
fn a_change_waits_for_proxmoxs_lock_and_takes_over_an_expired_one() {
    with_and_without_the_service_on_a_plain_node(|node| {
        node.settings("[login]\ntimeout = 1");
        let change = || {
            Pam::start(Node::SERVICE, "ada@pve").answers(&["new-passphrase"; 2]).change_password()
        };
        sh("mkdir /etc/pve/priv/lock/file-priv_shadow_cfg").ok();
        assert_eq!(change(), pam::AUTHTOK_ERR);
        assert!(node.log.text().contains("holds the lock /etc/pve/priv/lock/file-priv_shadow_cfg"));
        sh("touch -d '121 seconds ago' /etc/pve/priv/lock/file-priv_shadow_cfg").ok();
        assert_eq!(change(), pam::SUCCESS);
    });
}
