//! The passwords of realm `pve`.

#[allow(unsafe_code)]
mod libcrypt;
mod sha256;

use std::hint::black_box;
use std::ops::RangeInclusive;

use pveauth_common::acl::PveVersion;
use pveauth_common::names::UserId;
use pveauth_common::secret::Secret;
use pveauth_common::shadow;
use pveauth_common::store::Store;
use pveauth_common::text::Text;
use pveauth_common::user_cfg::{self, UserCfg};

use crate::{Denial, parsed};

/// In characters, for a new password.
pub const LENGTH: RangeInclusive<usize> = 8..=64;

/// Costs what a hash of Proxmox's costs. Having no digest, it matches nothing.
const NOBODYS_HASH: &str = "$5$nobodyis$";

/// Whether a password gives this crypt(3) hash.
pub fn verify(password: &[u8], hash: &str) -> bool {
    let computed =
        sha256::crypt(password, hash).map(Secret::from).or_else(|| libcrypt::crypt(password, hash));
    !password.is_empty() && computed.is_some_and(|computed| computed.matches(hash.as_bytes()))
}

/// A `$5$` hash with a fresh salt, as Proxmox writes it. Refuses a password that breaks the length rule.
pub fn hash(password: &[u8]) -> Result<String, Denial> {
    let text = std::str::from_utf8(password).ok().filter(|text| !text.contains('\0'));
    if !text.is_some_and(|text| LENGTH.contains(&text.chars().count())) {
        return Err(Denial::UnfitPassword);
    }
    let salt = sha256::encode(&Secret::random(6)?);
    sha256::crypt(password, &format!("$5${salt}$")).ok_or(Denial::UnfitPassword)
}

/// Whether any password could give this hash. `x`, a lock mark or a hash that is cut short cannot.
pub(crate) fn can_match(hash: &str) -> bool {
    // The usual kinds are told by their form, since a list of users cannot wait for each hash.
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

/// Returns the hash that the password gives. `name` is without the realm.
pub(crate) fn check(store: &Store, name: &str, password: &[u8]) -> Result<Secret, Denial> {
    let file = parsed::shadow(store)?;
    check_in(&file, name, password).map(Secret::from)
}

/// Whether this is the user's hash.
pub(crate) fn is_stored(store: &Store, name: &str, hash: &Secret) -> Result<bool, Denial> {
    let file = parsed::shadow(store)?;
    Ok(shadow::hash_of(&file, name).is_some_and(|stored| hash.matches(stored.as_bytes())))
}

/// Does all the work of [`check`], for a user who does not exist or may not log in.
pub(crate) fn pretend_to_check(store: &Store, name: &str, password: &[u8]) -> Result<(), Denial> {
    let text = parsed::shadow(store)?;
    black_box((shadow::hash_of(&text, name), verify(password, NOBODYS_HASH)));
    Ok(())
}

fn check_in<'a>(file: &'a str, name: &str, password: &[u8]) -> Result<&'a str, Denial> {
    let stored = shadow::hash_of(file, name);
    match (verify(password, stored.unwrap_or(NOBODYS_HASH)), stored) {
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
