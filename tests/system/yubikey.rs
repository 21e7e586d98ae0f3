//! YubiKey OTPs, against yubiserver.

use std::io::Write;

use pveauth_tests::servers::{Slapd, YubiServer, certificate};
use pveauth_tests::site::{self, JOE_KEY, LEO_KEY, oathtool, totp};
use pveauth_tests::{
    Fake, Login, Node, Server, Sshd, sh, wait_for_port, with_and_without_the_service,
};

const YUKI: &str = "ccccccbcgujh";
const OTP: &str = "ccccccbcgujhcbdefghijklnrtuvcbdefghijklnrtuv";
const API_KEY: &str = "0123456789abcdefghij";

fn yuki(node: &Node, otp: &str) -> Login {
    node.login("yuki@keys").password().answer(otp)
}

fn signature(key: &str, fields: &str) -> String {
    sh(&format!("printf %s '{fields}' | openssl dgst -sha1 -hmac {key} -binary | base64")).ok()
}

fn parameter(request: &str, name: &str) -> String {
    request
        .split(['?', '&', ' '])
        .find_map(|pair| pair.strip_prefix(&format!("{name}=")))
        .unwrap()
        .into()
}

/// Answers with these fields, in which NONCE stands for the request's, signed with this key if any.
fn forger(fields: &str, key: &'static str) -> Fake {
    let fields = fields.to_owned();
    Fake::start("127.0.0.1:8000", move |request, client| {
        let fields =
            fields.replace("NONCE", &parameter(&String::from_utf8_lossy(request), "nonce"));
        let signed =
            if key.is_empty() { fields } else { format!("h={}&{fields}", signature(key, &fields)) };
        let body = signed.replace('&', "\r\n");
        write!(client, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
    })
}

#[test]
fn yuki_logs_in_with_each_otp_once() {
    with_and_without_the_service(|node| {
        let (_slapd, server) = (Slapd::start(), YubiServer::start());
        let otp = server.otp(YUKI);
        assert_eq!(yuki(node, &otp).is_admitted().prompts[1], "YubiKey OTP: ");
        yuki(node, &otp).is_denied("used before");
        yuki(node, OTP).is_denied("wrong second factor");
        yuki(node, &server.otp(YUKI).to_uppercase()).is_admitted();
        assert_eq!(
            Sshd::start().ssh("yuki@keys").password().answer(&server.otp(YUKI)).run("id -un").ok(),
            "yuki@keys"
        );

        node.settings("[login]\ncombined = true");
        node.edit("priv/tfa.cfg", "yuki@keys", "somebody@keys");
        node.edit(
            "user.cfg",
            "yuki@keys:1:0:::::x:",
            &format!("yuki@keys:1:0:::::ccccccffffff {YUKI}:"),
        );
        node.login("yuki@keys")
            .answer(site::password("yuki@keys") + &server.otp(YUKI))
            .is_admitted();
    });
}

#[test]
fn a_valid_otp_from_somebody_elses_key_is_denied_before_any_request() {
    with_and_without_the_service(|node| {
        let (_slapd, server) = (Slapd::start(), YubiServer::start());
        let theirs = server.otp("ccccccdddddd");
        for otp in [&theirs, &theirs[12..], &format!("{YUKI}cccc{}", &theirs[12..])] {
            yuki(node, otp).is_denied("not the user's");
        }
        // Had it been sent, it would be a replay now.
        node.edit("priv/tfa.cfg", YUKI, "ccccccdddddd");
        yuki(node, &theirs).is_admitted();
    });
}

#[test]
fn the_request_is_signed_and_only_a_signed_echo_of_it_passes() {
    with_and_without_the_service(|node| {
        let _slapd = Slapd::start();
        let good = format!("nonce=NONCE&otp={OTP}&status=OK&t=2026-01-01T00:00:00Z0000");
        let honest = forger(&good, API_KEY);
        yuki(node, OTP).is_admitted();
        let request = honest.heard().remove(0);
        let nonce = parameter(&request, "nonce");
        let signed =
            parameter(&request, "h").replace("%2B", "+").replace("%2F", "/").replace("%3D", "=");
        assert_eq!(signed, signature(API_KEY, &format!("id=1&nonce={nonce}&otp={OTP}")));
        drop(honest);

        for (fields, key, reason) in [
            (good.replace("NONCE", &nonce), API_KEY, "another request"),
            (good.replace("rtuv&", "rtuu&"), API_KEY, "another request"),
            ("status=OK".into(), API_KEY, "another request"),
            (good.clone(), "another-key", "signature"),
            (good.clone(), "", "signature"),
            (good.replace("status=OK", "status=BAD_OTP&status=OK"), API_KEY, "malformed"),
            (good.replace("OK", "BACKEND_ERROR"), API_KEY, "BACKEND_ERROR"),
            (format!("{good}&x={}", "y".repeat(20_000)), API_KEY, "too long"),
        ] {
            let _forger = forger(&fields, key);
            yuki(node, OTP).is_denied(reason).tells("validation server is unavailable");
        }
    });
}

#[test]
fn a_validation_server_that_is_down_silent_redirecting_or_untrusted_denies() {
    with_and_without_the_service(|node| {
        let _slapd = Slapd::start();
        node.settings("[login]\ntimeout = 2");
        yuki(node, OTP).is_denied("Connection refused");
        let silent =
            Fake::start("127.0.0.1:8000", |_, _| assert_eq!(sh("ls /etc/pve/priv/lock").ok(), ""));
        yuki(node, OTP).is_denied("no answer in time");
        drop(silent);
        let _redirect = Fake::start("127.0.0.1:8000", |_, client| {
            write!(client, "HTTP/1.1 302 Found\r\nLocation: http://127.0.0.1:8001/\r\nContent-Length: 0\r\n\r\n").unwrap();
        });
        let target = Fake::silent("127.0.0.1:8001");
        yuki(node, OTP).is_denied("validation failed");
        assert_eq!(target.heard(), [""; 0]);
        sh("grep '\"tfa_failures\":0' /run/pve-private/tfa-challenges/yuki@keys").ok();

        certificate("untrusted", "stranger", "DNS:localhost", 2);
        node.edit("domains.cfg", "http://127.0.0.1:8000", "https://localhost:8443");
        // s_server answers with a page about itself, which shows that HTTPS went through.
        for (name, reason) in
            [("untrusted", "its certificate is untrusted"), ("server", "the reply is malformed")]
        {
            let _https = Server::start(&format!(
                "openssl s_server -www -quiet -accept 8443 -cert /tmp/{name}.pem -key /tmp/{name}.key"
            ));
            wait_for_port("127.0.0.1:8443");
            yuki(node, OTP).is_denied(reason);
        }
    });
}

#[test]
fn a_yubikey_outside_a_yubico_realm_is_not_skipped() {
    with_and_without_the_service(|node| {
        node.edit("priv/tfa.cfg", "yuki@keys", "ada@pve");
        node.login("ada@pve").password().is_denied("outside a Yubico realm");
    });
}

#[test]
fn no_secret_reaches_the_log_even_with_debug() {
    with_and_without_the_service(|node| {
        let (_slapd, server) = (Slapd::start(), YubiServer::start());
        node.pam_service(Node::SERVICE, "debug");
        let (otp, code, key) = (server.otp(YUKI), totp(JOE_KEY), site::recovery_key("joe@pve", 1));
        let leos = oathtool("--totp -d8 -s60", LEO_KEY, 0);
        let try_all = || {
            for (user, factor) in [
                ("yuki@keys", &otp),
                ("joe@pve", &code),
                ("joe@pve", &key),
                ("leo@otp", &leos),
                ("lena@dir", &code),
            ] {
                node.login(user).password().answer(factor).attempt();
                node.login(user).answer("wrong-passphrase").attempt();
            }
            node.login("a-passphrase@pve").password().attempt();
            pveauth_tests::pam::Pam::start(Node::SERVICE, "ada@pve")
                .answers(&["new-passphrase"; 2])
                .change_password();
        };
        try_all();
        try_all();
        crate::used_codes::wait_for_last_count(&code);
        node.edit("domains.cfg", ":8000/", ":1/");
        node.edit("user.cfg", LEO_KEY, &format!("{LEO_KEY}!"));
        node.edit(
            "priv/tfa.cfg",
            "digits=6&algorithm=SHA1&period=30&issuer=Proxmox%20VE\",\"last",
            "digits=x\",\"last",
        );
        try_all();
        node.edit("domains.cfg", "id=1,", "di=1,");
        node.write("priv/tfa.cfg", format!("{{\"users\": \"{JOE_KEY}\"}}"));
        try_all();

        let log = node.log.text();
        assert!(
            log.contains("found joe@pve")
                && log.contains("password and YubiKey OTP")
                && log.contains("password changed"),
            "{log}"
        );
        for secret in [
            "passphrase",
            &otp[12..],
            &code,
            &key,
            &leos,
            JOE_KEY,
            LEO_KEY,
            "MDEyMzQ1",
            API_KEY,
            "$5$",
        ] {
            assert!(!log.contains(secret), "{secret} is in:\n{log}");
        }
    });
}
