//! The replies of LDAP servers, Yubico servers and OpenID providers.

use data_encoding::BASE64;
use hmac::{Hmac, KeyInit, Mac};
use pveauth_auth::directory::message;
use pveauth_auth::openid::{DeviceAuthorization, TokenReply};
use pveauth_auth::yubico::verify_reply;
use pveauth_common::text::is_control;

const KEY: &[u8] = b"0123456789abcdefghij";
const OTP: &str = "ccccccbcgujhingjrdejhgfnuetrgigvejhhgbkugded";
const NONCE: &str = "00112233445566778899aabbccddeeff";

/// A message is read to its end and no further, and one that is cut is refused.
pub fn ldap_message(input: &[u8]) -> Option<()> {
    let mut rest = input;
    let first = message::read(&mut rest).ok()?;
    let own = &input[..input.len() - rest.len()];
    assert_eq!(message::read(&mut &*own).unwrap(), first);
    assert!(message::read(&mut &own[..own.len() - 1]).is_err());
    Some(())
}

/// The input is signed here, since no fuzzer would find a signature.
pub fn yubico_reply(input: &[u8]) -> Option<()> {
    assert!(verify_reply(input, KEY, OTP, NONCE).is_err(), "it passed unsigned");
    let text = std::str::from_utf8(input).ok()?;
    let mut lines: Vec<&str> =
        text.lines().map(str::trim_ascii).filter(|line| !line.is_empty()).collect();
    lines.sort_by_key(|line| line.split('=').next());
    let mac = Hmac::<sha1::Sha1>::new_from_slice(KEY).unwrap().chain_update(lines.join("&"));
    let reply = format!("h={}\r\n{text}", BASE64.encode(&mac.finalize().into_bytes()));

    assert!(verify_reply(reply.as_bytes(), b"another key", OTP, NONCE).is_err());
    verify_reply(reply.as_bytes(), KEY, OTP, NONCE).ok()?;
    for (name, value) in [("status=", "OK"), ("otp=", OTP), ("nonce=", NONCE)] {
        assert!(lines.iter().filter_map(|line| line.strip_prefix(name)).eq([value]));
    }
    Some(())
}

/// What is shown cannot steer a terminal, and the times are within bounds.
pub fn openid_device_authorization(input: &[u8]) -> Option<()> {
    assert!(DeviceAuthorization::parse(400, input).is_err());
    let authorization = DeviceAuthorization::parse(200, input).inspect_err(check_log_line).ok()?;
    let addresses = [Some(&authorization.address), authorization.complete_address.as_ref()];
    for address in addresses.into_iter().flatten() {
        assert!(address.to_ascii_lowercase().starts_with("http") && address.len() <= 512);
        assert!(address.bytes().all(|byte| byte.is_ascii_graphic()));
    }
    assert!(!authorization.user_code.is_empty() && !authorization.user_code.contains(is_control));
    assert!(authorization.lifetime.as_secs() <= 600);
    assert!((1..=600).contains(&authorization.interval.as_secs()));
    Some(())
}

/// Tokens come with success only, and fit into a header.
pub fn openid_token_reply(input: &[u8]) -> Option<()> {
    assert!(!matches!(TokenReply::parse(400, input), Ok(TokenReply::Granted { .. })));
    let reply = TokenReply::parse(200, input).inspect_err(check_log_line).ok()?;
    if let TokenReply::Granted { id_token, access_token } = reply {
        for token in [id_token, access_token] {
            assert!(!token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()));
        }
    }
    Some(())
}

fn check_log_line(why: &impl ToString) {
    let line = why.to_string();
    assert!(!line.contains(is_control) && line.len() < 2000);
}
