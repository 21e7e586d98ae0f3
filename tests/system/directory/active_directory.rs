//! An AD realm, against a Samba domain controller. Each takes a while to provision, so the tests are few.

use pveauth_tests::servers::Samba;
use pveauth_tests::site::{JOE_KEY, totp};
use pveauth_tests::{Node, Sshd, on_a_node, sh};

use super::story::*;

const PASSWORD: &str = "Pat.Lee-passphrase";

#[test]
fn pat_logs_in_in_any_case_as_one_account_with_one_failure_count() {
    on_a_node(|node| {
        let _samba = Samba::start();
        for typed in ["Pat.Lee@corp", "pat.lee@corp", "PAT.LEE@corp"] {
            assert!(
                node.login(typed)
                    .answer(PASSWORD)
                    .is_admitted()
                    .log
                    .contains("accepted Pat.Lee@corp")
            );
        }
        node.login("pat.lee@corp").answer("wrong").is_denied("wrong password");
        node.login("pat.lee@corp").answer("").is_denied("empty password");
        assert_eq!(
            Sshd::start().ssh("pat.LEE@corp").answer(PASSWORD).run("id -un; pwd").ok(),
            "Pat.Lee@corp\n/home/Pat.Lee@corp"
        );

        node.edit("domains.cfg", "mode ldaps", "mode ldap+starttls\n\tverify 1");
        let with_its_domain = "pat.lee@corp.example.com@corp";
        node.append(
            "user.cfg",
            &format!("user:{with_its_domain}:1:0::::::\ngroup:admins:{with_its_domain}::\n"),
        );
        node.login(with_its_domain).answer(PASSWORD).is_admitted();

        node.edit("priv/tfa.cfg", "\"joe@pve\"", "\"Pat.Lee@corp\"");
        for typed in ["pat.lee@corp", "PAT.lee@corp"] {
            node.login(typed).answer(PASSWORD).answer("000000").is_denied("wrong second factor");
        }
        assert_eq!(
            sh("cd /run/pve-private/tfa-challenges; grep -H . *").ok(),
            r#"Pat.Lee@corp:{"totp_failures":2,"tfa_failures":2}"#
        );
        node.login("pat.lee@corp").answer(PASSWORD).answer(totp(JOE_KEY)).is_admitted();

        node.edit("domains.cfg", "mode ldap+starttls\n\tverify 1", "mode ldap");
        node.login("Pat.Lee@corp").password().is_denied("the server demands TLS");
        node.append("user.cfg", "user:PAT.LEE@corp:1:0::::::\n");
        node.login("Pat.Lee@corp").password().is_denied("several users in user.cfg match");
    });
}

#[test]
fn an_expired_password_or_a_lock_is_told_and_only_a_barred_account_stops_a_key() {
    on_a_node(|node| {
        let _samba = Samba::start();
        let pat = || node.login("Pat.Lee@corp");
        Samba::tool(&format!(
            "user setpassword Pat.Lee --newpassword={PASSWORD} --must-change-at-next-login"
        ));
        pat().password().is_denied("Active Directory says").tells("the password has expired");
        Samba::tool(&format!("user setpassword Pat.Lee --newpassword={PASSWORD}"));
        Samba::tool("domain passwordsettings set --account-lockout-threshold=3");
        pat().password().is_admitted();
        (0..3).for_each(|_| drop(pat().answer("wrong").is_denied("denied Pat.Lee@corp")));
        pat().password().is_denied("the account is locked").tells("the account is locked");
        ask_about_logins_by_key(node);
    });
}

/// Pat is locked out by wrong passwords at first.
fn ask_about_logins_by_key(node: &Node) {
    let (pat, by_principal) = ("Pat.Lee@corp", "pat.lee@corp.example.com@corp");
    add_users(node, &[by_principal, "p.lee@example.org@corp", "kim@trusted.example@corp"]);
    node.settings("[realm.corp]\nssh_key_attribute = \"altSecurityIdentities\"\noffline_days = 1");
    a_minute_passes();
    assert!(key_passes(node, pat).contains("passes without a current account status"));
    doctor_finds("realm corp: 127.0.0.1 cannot be searched, so it gives no SSH keys");
    let modify = "realm modify corp --verify 1 --bind_dn administrator@corp.example.com";
    sh(&format!("pveauth {modify} --password Admin-passphrase1")).ok();
    assert!(!findings().contains("realm corp: 127.0.0.1 cannot"));

    let key = sh("ssh-keygen -q -t ed25519 -N '' -f /tmp/pat; cat /tmp/pat.pub").ok();
    Samba::set(
        "Pat.Lee",
        "altSecurityIdentities",
        &["Kerberos:pat@OTHER", &format!("SSHKey:{key}")],
    );
    Samba::set("Pat.Lee", "userPrincipalName", &["p.lee@example.org"]);
    for user in ["pat.lee@corp", by_principal, "p.lee@example.org@corp"] {
        assert_eq!(node.pveauth(&["ssh-key", "authorized", user]).ok(), key, "{user}");
    }
    assert!(key_passes(node, "kim@trusted.example@corp").contains("the search shows no users"));
    sh("pveauth realm modify corp --base_dn 'OU=Domain Controllers,DC=corp,DC=example,DC=com'")
        .ok();
    explains(pat, "directory", "passed", "says that the account is active");

    // The same short name under another domain is another person's.
    let domains = node.read("domains.cfg");
    sh("pveauth realm modify corp --domain partner.example --user_attr sAMAccountName").ok();
    assert_eq!(node.pveauth(&["ssh-key", "authorized", pat]).ok(), "");
    node.write("domains.cfg", &domains);

    Samba::set("Pat.Lee", "lockoutTime", &["0"]);
    for (attribute, barring, harmless, reason) in [
        ("userAccountControl", "514", "512", "is disabled"),
        ("accountExpires", "132223104000000000", "0", "has expired"),
    ] {
        node.login(pat).password().is_admitted();
        explains(pat, "offline", "passed", "until");
        Samba::set("Pat.Lee", attribute, &[barring]);
        node.login(pat)
            .password()
            .is_denied(&format!("Active Directory says that the account {reason}"));
        explains(pat, "offline", "unused", "no hash");
        a_minute_passes();
        [pat, by_principal].iter().for_each(|user| key_is_denied(node, user, reason));
        Samba::set("Pat.Lee", attribute, &[harmless]);
    }
    key_passes(node, "p.lee@example.org@corp");
    Samba::tool("user delete Pat.Lee");
    a_minute_passes();
    // Nobody else has the last one's suffix, but this node has seen that user on this server.
    [pat, by_principal, "p.lee@example.org@corp"]
        .iter()
        .for_each(|user| key_is_denied(node, user, "no longer exists"));
    add_users(node, &["kim@corp"]);
    sh("pveauth realm modify corp --domain child.corp.example.com").ok();
    assert!(key_passes(node, "kim@corp").contains("the search shows no users"));
}
