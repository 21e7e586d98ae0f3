//! Text and permission checks, which several files hold.

use std::sync::LazyLock;

use pveauth_common::acl::{Check, Params, PveVersion};
use pveauth_common::names::{Subject, UserId};
use pveauth_common::text::{
    BYTE_ORDER_MARK, decode_free_text, encode_free_text, is_control, printable, records,
};
use pveauth_common::user_cfg::UserCfg;

use crate::decoded;

/// Decoding keeps valid text as it is, and free text survives being encoded as a field.
pub fn text(input: &[u8]) -> Option<()> {
    let text = decoded(input)?;
    assert!(!text.contains('\0'));
    if let Ok(clean) = std::str::from_utf8(input.strip_prefix(BYTE_ORDER_MARK).unwrap_or(input)) {
        assert_eq!(&*text, clean);
    }
    let lines = (1..).zip(text.split('\n').map(str::trim_ascii));
    assert!(
        records(&text).eq(lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')))
    );

    // An edit that removes lines must leave a file that is still read.
    assert!(input.split(|byte| *byte == b'\n').all(|line| decoded(line).is_some()));

    let free = decode_free_text(&text);
    let field = encode_free_text(&free);
    assert!(!field.contains([':', '\n', '\r']));
    assert_eq!(decode_free_text(&field), free);
    assert!(!printable(&free).contains(is_control));
    Some(())
}

/// No check lets in a user who has no role and is not its `userid`.
pub fn check(input: &[u8]) -> Option<()> {
    static SITE: LazyLock<UserCfg> = LazyLock::new(|| {
        UserCfg::parse(include_str!("../../tests/data/site/pve/user.cfg"), PveVersion::V9)
    });
    let check = Check::parse(std::str::from_utf8(input).ok()?)
        .inspect_err(|error| assert!(!error.to_string().contains(is_control)))
        .ok()?;
    let mut params: Params =
        check.placeholders().into_iter().map(|name| (name, "node1".into())).collect();
    params.extend([("userid".into(), "joe@pve".into()), ("groups".into(), "operators".into())]);
    let allows = |user| check.allows(&SITE, &Subject::User(UserId::parse(user).unwrap()), &params);
    assert!(!allows("stranger@pve"));
    assert!(!allows("ada@pve") || allows("root@pam"));
    Some(())
}
