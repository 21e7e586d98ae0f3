//! The `$5$` hash format, around the sha-crypt crate, which is several times faster than libcrypt.

use sha_crypt::{Params, sha256_crypt};

const ALPHABET: &[u8; 64] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

/// The order in which the format writes the digest's bytes.
const ORDER: [usize; 32] = [
    20, 10, 0, 11, 1, 21, 2, 22, 12, 23, 13, 3, 14, 4, 24, 5, 25, 15, 26, 16, 6, 17, 7, 27, 8, 28,
    18, 29, 19, 9, 30, 31,
];

/// As crypt(3). `None` for a setting that is not a plain `$5$` one; libcrypt knows what to make of those.
pub(super) fn crypt(password: &[u8], setting: &str) -> Option<String> {
    let rest = setting.strip_prefix("$5$")?;
    let (params, rest) = match rest.strip_prefix("rounds=") {
        Some(rounds) => {
            let (rounds, rest) =
                rounds.split_once('$').filter(|_| !rounds.starts_with(['0', '+']))?;
            (Params::new(rounds.parse().ok()?).ok()?, rest)
        }
        None => (Params::new(5000).ok()?, rest),
    };
    let (salt, digest) = rest.split_once('$')?;
    if salt.len() > 16 || !salt.bytes().all(|byte| ALPHABET.contains(&byte)) {
        return None;
    }
    let computed = sha256_crypt(password, salt.as_bytes(), params);
    Some(format!("{}{}", setting.strip_suffix(digest)?, encode(&ORDER.map(|at| computed[at]))))
}

/// crypt's base 64, which starts with the lowest bits.
pub(super) fn encode(bytes: &[u8]) -> String {
    let digits = |group: &[u8]| {
        let bits = group.iter().rev().fold(0, |bits, byte| (bits << 8) | usize::from(*byte));
        (0..=group.len()).map(move |digit| char::from(ALPHABET[(bits >> (6 * digit)) & 63]))
    };
    bytes.chunks(3).flat_map(digits).collect()
}
