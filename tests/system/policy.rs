//! The settings that say when and how a second factor is asked.

use pveauth_tests::pam::{self, Pam};
use pveauth_tests::site::{
    HEINZ_KEY, JOE_KEY, KIM_TABLET_KEY, KIM_TOKEN_KEY, oathtool, password, recovery_key, totp,
};
use pveauth_tests::{
    Node, Pmxcfs, sh, with_and_without_the_service, with_and_without_the_service_on_a_plain_node,
};

#[test]
fn required_and_never_apply_per_service() {
    with_and_without_the_service(|node| {
        node.settings("[login]\nsecond_factor = \"required\"\n[login.service.relaxed]\nsecond_factor = \"never\"");
        node.pam_service("relaxed", "");
        for user in ["ada@pve", "off@pve"] {
            node.login(user)
                .password()
                .is_denied("a second factor is required")
                .tells("you have none");
        }
        node.login("joe@pve").password().answer(totp(JOE_KEY)).is_admitted();
        for user in ["ada@pve", "joe@pve", "wes@pve"] {
            node.login(user).service("relaxed").password().is_admitted();
        }
    });
}

#[test]
fn combined_takes_the_code_from_the_end_of_the_password() {
    with_and_without_the_service(|node| {
        node.settings("[login]\ncombined = true");
        let both = |user: &str, code: &str| node.login(user).answer(password(user) + code);
        let code = totp(JOE_KEY);
        both("ada@pve", "").is_admitted();
        both("joe@pve", &code).is_admitted();
        both("joe@pve", &code).is_denied("used before");
        both("joe@pve", &recovery_key("joe@pve", 1)).is_admitted();
        assert_eq!(both("joe@pve", "").answer(totp(JOE_KEY)).is_denied("no code").prompts.len(), 1);
        node.login("joe@pve").answer(oathtool("--totp", JOE_KEY, 30)).is_denied("no code");
        both("wes@pve", "").is_denied("WebAuthn");
        both("kim@pve", &oathtool("--totp=sha256 -d8 -s60", KIM_TOKEN_KEY, 0)).is_admitted();
        both("kim@pve", &oathtool("--totp=sha512", KIM_TABLET_KEY, 0)).is_admitted();
    });
}

#[test]
fn combined_counts_wrong_codes_of_each_length_after_a_password_that_ends_in_digits() {
    with_and_without_the_service(|node| {
        node.settings("[login]\ncombined = true");
        node.append(
            "priv/shadow.cfg",
            &format!("kim:{}:\n", sh("openssl passwd -5 secret2024").ok()),
        );
        for guess in ["000000", "00000000"] {
            node.login("kim@pve")
                .answer(format!("secret2024{guess}"))
                .is_denied("wrong second factor");
        }
        sh("grep '\"totp_failures\":2' /run/pve-private/tfa-challenges/kim@pve").ok();
        node.login("kim@pve")
            .answer(format!("secret2024{}", oathtool("--totp=sha512", KIM_TABLET_KEY, 0)))
            .is_admitted();
    });
}

fn add_factors_for_local_accounts(node: &Node) {
    let stack = "@include common-auth\nauth [success=ok ignore=ignore default=die] pam_pve.so second_factor_only\n@include common-account";
    std::fs::write("/etc/pam.d/two-step", stack).unwrap();
    node.pam_service(Node::SERVICE, "second_factor_only");
    ["heinz", "carl"].into_iter().for_each(|name| node.add_local_user(name));
    node.set_local_password("root");
}

#[test]
fn second_factor_only_asks_a_local_account_for_its_proxmox_factors() {
    with_and_without_the_service(|node| {
        add_factors_for_local_accounts(node);
        let (login, code) =
            (|user: &str| node.login(user).service("two-step").password(), totp(HEINZ_KEY));
        node.login("heinz").service("other").password().is_admitted();
        login("heinz").answer("000000").is_denied("denied heinz@pam: wrong second factor");
        login("heinz").password().is_denied("use keyboard-interactive");
        login("heinz").answer(&code).is_admitted();
        login("heinz").answer(&code).is_denied("used before");
        login("carl").is_admitted();
        node.login("carl").is_passed_by();
        node.login("bob@example.com").is_passed_by();

        node.settings("[login]\nsecond_factor = \"required\"");
        login("carl").is_denied("a second factor is required");
        login("root").is_admitted();
    });
}

#[test]
fn second_factor_only_neither_asks_our_users_twice_nor_lets_them_skip_the_password() {
    with_and_without_the_service(|node| {
        add_factors_for_local_accounts(node);
        node.login("joe@pve").service("two-step").password().answer(totp(JOE_KEY)).is_admitted();
        node.login("ada@pve").is_denied("no answer");
        node.login("joe@pve").answer(oathtool("--totp", JOE_KEY, 30)).is_denied("wrong password");
        let mut pam = Pam::start("two-step", "ada@pve");
        assert_eq!(pam.answers(&[&password("ada@pve")]).authenticate(), pam::SUCCESS);
        assert_eq!(pam.answers(&["wrong"]).authenticate(), pam::AUTH_ERR);
    });
}

#[test]
fn second_factor_only_fails_closed_for_everyone_but_root() {
    with_and_without_the_service_on_a_plain_node(|node| {
        add_factors_for_local_accounts(node);
        node.edit("priv/tfa.cfg", "\"joe@pve\"", "\"root@pam\"");
        let login = |user: &str| node.login(user).service("two-step").password();
        login("root").answer("000000").is_denied("wrong second factor");
        login("root").answer(totp(JOE_KEY)).is_admitted();
        sh("rm -r /etc/pve/*").ok();
        login("heinz").answer(totp(HEINZ_KEY)).is_denied("is down");
        assert!(login("root").is_admitted().log.contains("root is not asked for a second factor"));
    });
}

#[test]
fn roots_factors_work_once_each_while_the_cluster_cannot_be_written() {
    with_and_without_the_service(|node| {
        add_factors_for_local_accounts(node);
        node.edit("priv/tfa.cfg", "\"joe@pve\"", "\"root@pam\"");
        node.settings("[login]\ntimeout = 2\ntotp_without_quorum = false");
        let store = Pmxcfs::start();
        let root = |code: &str| node.login("root").service("two-step").password().answer(code);
        let counts_once = |code: &str| {
            root(code).is_admitted();
            root(code).is_denied("used before");
        };
        store.set_quorum(false);
        root("0000-0000-0000-0000").is_denied("wrong second factor");
        counts_once(&recovery_key("joe@pve", 1));
        counts_once(&totp(JOE_KEY));
        store.set_quorum(true);
        root(&recovery_key("joe@pve", 1)).is_denied("used before");
        store.set_full(true);
        counts_once(&oathtool("--totp", JOE_KEY, 30));
        store.set_full(false);
        sh("mkdir /etc/pve/priv/lock/file-priv_tfa_cfg").ok();
        root(&recovery_key("joe@pve", 2)).is_admitted();
    });
}

#[test]
fn a_user_who_stalls_su_does_not_skip_roots_factor() {
    with_and_without_the_service(|node| {
        add_factors_for_local_accounts(node);
        node.settings("[login]\ntimeout = 2");
        sh("cd /etc/pam.d; (echo '@include common-session'; cat two-step) >su").ok();
        let su = || sh("runuser -u carl -- su -c 'id -un' <<<root-passphrase");
        let mut store = Pmxcfs::start();
        store.freeze();
        su().fails_with("unavailable on this node");
        node.login("root").service("two-step").password().is_admitted();
        store.stop();
        assert_eq!(su().ok(), "root");
    });
}
