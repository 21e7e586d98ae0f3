//! The offline password hash, which is checked while no server of a directory can be reached.

use std::io;
use std::sync::{Mutex, PoisonError};

use argon2::{Algorithm, Argon2, Block, Params, Version};
use pveauth_common::accounts::ledger::Ledger;
use pveauth_common::secret::Secret;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::cache::{CachedPassword, UserCache, is_within};
use crate::Denial;

const MAX_WRONG_TRIES: u32 = 10;

/// One user's offline hash.
pub(super) struct OfflineHash<'a> {
    pub cache: UserCache<'a>,
    /// The realm's `offline_days`. 0 is off.
    pub days: u32,
    /// A digest of the realm settings that determine which entry a name means.
    pub realm: String,
    /// The ID ledger. It is `None` while `offline_days` is 0.
    pub ledger: Option<&'a Ledger>,
}

impl OfflineHash<'_> {
    /// Whether a record from this time and for this UID may still be used offline. After `id
    /// retire` the name belongs to another person.
    pub(super) fn covers(&self, at: u64, uid: Option<u32>) -> bool {
        let name = self.cache.user.as_str();
        let is_same_holder = |ledger: &Ledger| match uid {
            Some(_) => ledger.id_of(name) == uid,
            None => ledger.retired().all(|(_, retired)| retired != name),
        };
        is_within(self.seconds(), at, self.cache.host.now())
            && self.ledger.is_some_and(is_same_holder)
    }

    /// Whether there is a usable hash, and it has this salt.
    pub(super) fn has_salt(&self, salt: &[u8; 16]) -> bool {
        self.usable().is_ok_and(|last| last.is_some_and(|last| last.salt == *salt))
    }

    /// The Unix time at which the hash expires, if there is a usable one.
    pub(super) fn ends_at(&self) -> io::Result<Option<u64>> {
        Ok(self.usable()?.map(|last| last.at + self.seconds()))
    }

    pub(super) fn save(&self, password: &[u8]) -> io::Result<()> {
        if self.seconds() == 0 {
            return self.remove();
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
        // If the disk is full, the previous password's hash must not stay.
        self.cache.write(&last).inspect_err(|_| drop(self.remove()))
    }

    /// Checks a password, and returns the hash's salt if it is right. Returns `None` if there is no
    /// usable hash.
    pub(super) fn check(&self, password: &[u8]) -> io::Result<Option<Result<[u8; 16], Denial>>> {
        if self.usable()?.is_none() {
            return self.remove().map(|()| None);
        }
        // Counted first, so that neither a crash nor parallel logins give extra tries.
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
            self.remove()?;
        }
        Ok(Some(Err(Denial::WrongPassword)))
    }

    /// Removes the hash if it is of this password, which the directory has refused. Any other wrong
    /// password leaves it, or someone who guesses could remove it.
    pub(super) fn remove_if_hash_of(&self, password: &[u8]) -> io::Result<()> {
        match self.usable() {
            Ok(Some(last)) if !is_hash_of(&last, password)? => Ok(()),
            _ => self.remove(),
        }
    }

    pub(super) fn remove(&self) -> io::Result<()> {
        Self::delete(&self.cache)
    }

    pub(super) fn delete(cache: &UserCache<'_>) -> io::Result<()> {
        cache.remove::<CachedPassword>()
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
    // One hash at a time, so that parallel logins do not multiply that memory.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _lock = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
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
