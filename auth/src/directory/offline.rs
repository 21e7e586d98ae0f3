//! The hash that stands in for a directory which cannot be reached.

use std::io;
use std::sync::{Mutex, PoisonError};

use argon2::{Algorithm, Argon2, Block, Params, Version};
use pveauth_common::accounts::ledger::Ledger;
use pveauth_common::secret::Secret;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::cache::{UserCache, is_within};
use super::formats::CachedPassword;
use crate::Denial;

const MAX_WRONG_TRIES: u32 = 10;

/// One user's offline hash.
pub(super) struct Offline<'a> {
    pub cache: UserCache<'a>,
    /// The realm's `offline_days`. 0 is off.
    pub days: u32,
    /// A digest of those of the realm's settings that say whom a name means.
    pub realm: String,
    /// `None` while it is off.
    pub ledger: Option<&'a Ledger>,
}

impl Offline<'_> {
    /// Whether what the directory said at that time, of the holder of that UID, still stands in
    /// for it. After `id retire` the name is another person's.
    pub(super) fn covers(&self, at: u64, uid: Option<u32>) -> bool {
        let name = self.cache.user.as_str();
        let is_same_holder = |ledger: &Ledger| match uid {
            Some(_) => ledger.id_of(name) == uid,
            None => ledger.retired().all(|(_, retired)| retired != name),
        };
        is_within(self.seconds(), at, self.cache.host.now())
            && self.ledger.is_some_and(is_same_holder)
    }

    /// Whether the hash that counts is the one with this salt.
    pub(super) fn has_salt(&self, salt: &[u8; 16]) -> bool {
        self.usable().is_ok_and(|last| last.is_some_and(|last| last.salt == *salt))
    }

    /// When the hash ends, if there is one that counts.
    pub(super) fn ends_at(&self) -> io::Result<Option<u64>> {
        Ok(self.usable()?.map(|last| last.at + self.seconds()))
    }

    pub(super) fn save(&self, password: &[u8]) -> io::Result<()> {
        if self.seconds() == 0 {
            return self.forget();
        }
        let mut salt = [0; 16];
        salt.copy_from_slice(&Secret::random(16)?);
        let last = CachedPassword {
            at: self.cache.host.now(),
            realm: self.realm.clone(),
            uid: self.ledger.and_then(|ledger| ledger.id_of(self.cache.user.as_str())),
            salt,
            hash: hash(password, &salt)?,
            wrong_tries: 0,
        };
        // On a full disk the password before this one must not stay.
        self.cache.write(&last).inspect_err(|_| drop(self.forget()))
    }

    /// The salt of the hash, if the password is right. `None` if there is no hash that counts.
    pub(super) fn check(&self, password: &[u8]) -> io::Result<Option<Result<[u8; 16], Denial>>> {
        if self.usable()?.is_none() {
            return self.forget().map(|()| None);
        }
        // Counted first, so that neither a crash nor many tries at once get more than their share.
        let count =
            |last: &mut CachedPassword| last.wrong_tries = last.wrong_tries.saturating_add(1);
        let Some(last) = self.cache.change(count)? else { return Ok(None) };
        if last.wrong_tries > MAX_WRONG_TRIES {
            return Ok(None);
        }
        if is_hash_of(&last, password)? {
            let kept = self.cache.change(|last: &mut CachedPassword| last.wrong_tries = 0)?;
            return Ok(kept.map(|_| Ok(last.salt)));
        }
        if last.wrong_tries == MAX_WRONG_TRIES {
            self.forget()?;
        }
        Ok(Some(Err(Denial::WrongPassword)))
    }

    /// For a password that the directory has refused. Any other leaves the hash, or guessers could remove it.
    pub(super) fn forget_if_it_is(&self, password: &[u8]) -> io::Result<()> {
        match self.usable() {
            Ok(Some(last)) if !is_hash_of(&last, password)? => Ok(()),
            _ => self.forget(),
        }
    }

    pub(super) fn forget(&self) -> io::Result<()> {
        Self::delete(&self.cache)
    }

    pub(super) fn delete(cache: &UserCache<'_>) -> io::Result<()> {
        cache.forget::<CachedPassword>()
    }

    fn usable(&self) -> io::Result<Option<CachedPassword>> {
        if self.seconds() == 0 {
            return Ok(None);
        }
        let last = self.cache.read::<CachedPassword>()?;
        Ok(last.filter(|last| {
            self.covers(last.at, last.uid)
                && last.realm == self.realm
                && last.wrong_tries < MAX_WRONG_TRIES
        }))
    }

    fn seconds(&self) -> u64 {
        u64::from(self.days) * 86_400
    }
}

fn is_hash_of(last: &CachedPassword, password: &[u8]) -> io::Result<bool> {
    Ok(hash(password, &last.salt)?.ct_eq(&last.hash).into())
}

/// Argon2id with 64 MiB, three passes and four lanes, as RFC 9106 advises where memory is scarce.
fn hash(password: &[u8], salt: &[u8]) -> io::Result<[u8; 32]> {
    // However many logins there are, the process needs that memory once.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
    let failed = |error: argon2::Error| io::Error::other(format!("Argon2 failed: {error}"));
    let params = Params::new(64 << 10, 3, 4, None).map_err(failed)?;
    let mut blocks = Zeroizing::new(Vec::new());
    blocks.try_reserve_exact(params.block_count())?;
    blocks.resize(params.block_count(), Block::new());
    let mut hash = [0; 32];
    Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
        .hash_password_into_with_memory(password, salt, &mut hash, blocks.as_mut_slice())
        .map_err(failed)?;
    Ok(hash)
}
