//! priv/token.cfg: one `USER!NAME SECRET` on each line, for the API tokens that user.cfg defines.

use crate::names::{TokenId, UserId};
use crate::secret::Secret;
use crate::text::{BYTE_ORDER_MARK, escape_invalid_utf8};

/// The file's path in the store.
pub const FILE: &str = "priv/token.cfg";

/// The file without the secrets of a user's tokens. Every other line stays as it is.
pub fn without_user(file: &[u8], user: &UserId) -> Secret {
    let is_the_users = |line: &[u8]| {
        let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line).trim_ascii_start();
        let id = line.split(u8::is_ascii_whitespace).next().unwrap_or_default();
        TokenId::parse(&escape_invalid_utf8(id)).is_some_and(|token| token.user == *user)
    };
    let lines = file.split_inclusive(|byte| *byte == b'\n');
    lines.filter(|line| !is_the_users(line)).collect::<Vec<_>>().concat().into()
}
