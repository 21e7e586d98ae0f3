//! The passwords of realm `pve`, whose hashes are in priv/shadow.cfg.
//!
//! Proxmox's own `$5$` hashes go through the sha-crypt crate, which is several times faster than
//! libcrypt. `libcrypt` handles every other kind.

use std::hint::black_box;
use std::ops::RangeInclusive;

use pveauth_common::acl::PveVersion;
use pveauth_common::names::UserId;
use pveauth_common::secret::Secret;
use pveauth_common::shadow;
use pveauth_common::store::Store;
use pveauth_common::text::Text;
use pveauth_common::user_cfg::{self, UserCfg};
use sha_crypt::{Params, sha256_crypt};

use crate::{Denial, parsed};

#[allow(unsafe_code)]
mod libcrypt;

/// The allowed length of a new password, in characters.
pub const LENGTH: RangeInclusive<usize> = 8..=64;

/// A hash that takes as long to check as Proxmox's. It has no digest, so it matches nothing.
const DUMMY_HASH: &str = "$5$nobodyis$";

const ALPHABET: &[u8; 64] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

/// The order in which the format writes the digest's bytes.
const ORDER: [usize; 32] = [
    20, 10, 0, 11, 1, 21, 2, 22, 12, 23, 13, 3, 14, 4, 24, 5, 25, 15, 26, 16, 6, 17, 7, 27, 8, 28,
    18, 29, 19, 9, 30, 31,
];

/// Whether a password gives this crypt(3) hash.
pub fn verify(password: &[u8], hash: &str) -> bool {
    let computed = sha256_crypt_hash(password, hash)
        .map(Secret::from)
        .or_else(|| libcrypt::crypt(password, hash));
    !password.is_empty() && computed.is_some_and(|computed| computed.matches(hash.as_bytes()))
}

/// A `$5$` hash with a fresh salt, as Proxmox writes it. Refuses a password that breaks the length rule.
pub fn hash(password: &[u8]) -> Result<String, Denial> {
    let text = std::str::from_utf8(password).ok().filter(|text| !text.contains('\0'));
    if !text.is_some_and(|text| LENGTH.contains(&text.chars().count())) {
        return Err(Denial::UnfitPassword);
    }
    let salt = crypt_base64(&Secret::random(6)?);
    sha256_crypt_hash(password, &format!("$5${salt}$")).ok_or(Denial::UnfitPassword)
}

/// Whether any password could give this hash. `x`, a lock mark or a hash that is cut short cannot.
pub(crate) fn can_match(hash: &str) -> bool {
    // The usual kinds are recognised by their form, since computing each hash would slow down a
    // list of users.
    const DIGEST_LENGTHS: [(&str, usize); 4] =
        [("$5$", 43), ("$6$", 86), ("$y$", 43), ("$2b$", 53)];
    let digest = hash.rsplit('$').next().unwrap_or_default();
    let is_digit = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'/');
    match DIGEST_LENGTHS.iter().find(|(kind, _)| hash.starts_with(kind)) {
        Some((kind, length)) => {
            hash.len() > kind.len() + length
                && digest.len() == *length
                && digest.bytes().all(is_digit)
        }
        None => libcrypt::crypt(b"x", hash).is_some_and(|computed| computed.len() == hash.len()),
    }
}

/// Checks a user's password, and returns the stored hash. `name` is without the realm.
pub(crate) fn check(store: &Store, name: &str, password: &[u8]) -> Result<Secret, Denial> {
    let file = parsed::shadow(store)?;
    check_in(&file, name, password).map(Secret::from)
}

/// Whether this is the user's hash.
pub(crate) fn is_stored(store: &Store, name: &str, hash: &Secret) -> Result<bool, Denial> {
    let file = parsed::shadow(store)?;
    Ok(shadow::hash_of(&file, name).is_some_and(|stored| hash.matches(stored.as_bytes())))
}

/// Takes as long as [`check`], for a user who does not exist or may not log in.
pub(crate) fn check_against_dummy(
    store: &Store,
    name: &str,
    password: &[u8],
) -> Result<(), Denial> {
    let text = parsed::shadow(store)?;
    black_box((shadow::hash_of(&text, name), verify(password, DUMMY_HASH)));
    Ok(())
}

fn check_in<'a>(file: &'a str, name: &str, password: &[u8]) -> Result<&'a str, Denial> {
    let stored = shadow::hash_of(file, name);
    match (verify(password, stored.unwrap_or(DUMMY_HASH)), stored) {
        (_, None) => Err(Denial::NoPassword),
        (false, Some(_)) => Err(Denial::WrongPassword),
        (true, Some(hash)) => Ok(hash),
    }
}

/// Sets a user's password under the cluster lock, provided that `old`, if given, is still theirs.
pub fn change(store: &Store, user: &UserId, old: Option<&[u8]>, new: &[u8]) -> Result<(), Denial> {
    if user.realm() != "pve" {
        return Err(Denial::PasswordElsewhere("its own realm"));
    }
    let hash = hash(new)?;
    let lock = store.lock(shadow::FILE)?;
    // A hash left behind for a deleted user would pass to the next user of that name.
    if !UserCfg::parse_for(&store.text(user_cfg::FILE)?, PveVersion::default(), user)
        .users
        .contains_key(user)
    {
        return Err(Denial::UnknownUser);
    }
    let file = store.read(shadow::FILE)?.unwrap_or_default();
    let text =
        Text::decode(shadow::FILE, file.clone()).map_err(|problem| store.damaged(problem))?;
    if let Some(old) = old {
        check_in(&text, user.name(), old)?;
    }
    Ok(lock.replace(shadow::FILE, &shadow::with_hash(&file, user.name(), Some(&hash)))?)
}

/// Computes a `$5$` hash as crypt(3) does. Returns `None` for any unusual setting, which is left to
/// libcrypt.
fn sha256_crypt_hash(password: &[u8], setting: &str) -> Option<String> {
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
    Some(format!(
        "{}{}",
        setting.strip_suffix(digest)?,
        crypt_base64(&ORDER.map(|at| computed[at]))
    ))
}

/// crypt's base 64, which starts with the lowest bits.
fn crypt_base64(bytes: &[u8]) -> String {
    let digits = |group: &[u8]| {
        let bits = group.iter().rev().fold(0, |bits, byte| (bits << 8) | usize::from(*byte));
        (0..=group.len()).map(move |digit| char::from(ALPHABET[(bits >> (6 * digit)) & 63]))
    };
    bytes.chunks(3).flat_map(digits).collect()
}
