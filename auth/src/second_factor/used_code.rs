//! The record of one used code: an empty file, whose name says all.
//!
//! An exclusive create of that name is a login's claim to a TOTP code. docs/formats.md has the format.

use std::fmt;

use data_encoding::HEXLOWER;
use pveauth_common::names::UserId;
use pveauth_common::store::{Store, StoreError};
use pveauth_common::tfa::Totp;
use sha2::{Digest, Sha256};

use super::used_steps::Use;

/// The directory of the cluster's records, below `pve_dir`.
pub const DIRECTORY: &str = "priv/pveauth/used-codes";

const VERSION: &str = "1";
const USER_HASH_BYTES: usize = 8;
const FINGERPRINT_BYTES: usize = 12;

/// How many steps after its own a login looks for a used one: two that this node's clock allows,
/// and four for a node whose clock is ahead. Past that, only `last-count` refuses the earlier code.
const LATER_STEPS: u64 = 6;

/// How long a record outlives its code, in seconds, for a node whose clock is behind.
const CLOCK_MARGIN: u64 = 120;

/// One use of a TOTP code or of a recovery key. The uses of one key sort by time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct UsedCode {
    /// See [`hash_of`].
    pub(super) user_hash: String,
    pub(super) fingerprint: String,
    pub(super) kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Totp { period: u64, step: u64 },
    Recovery { used_at: u64 },
}

/// A user ID can be too long for a file's name.
pub(super) fn hash_of(user: &str) -> String {
    HEXLOWER.encode(&Sha256::digest(user)[..USER_HASH_BYTES])
}

impl UsedCode {
    /// Reads a record's name. `None` if it is anything else, such as a later version's.
    pub fn parse(name: &str) -> Option<Self> {
        let fields: Vec<&str> = name.split('-').collect();
        let [VERSION, user_hash, fingerprint, ref rest @ ..] = fields[..] else { return None };
        // Proxmox cannot load a last-count that does not fit a signed number.
        let number = |field: &str| field.parse::<u64>().ok().filter(|n| i64::try_from(*n).is_ok());
        let kind = match *rest {
            ["totp", period, step] => {
                let period = period.parse().ok().filter(|period| *period > 0)?;
                Kind::Totp { period, step: number(step)? }
            }
            ["recovery", used_at] => Kind::Recovery { used_at: number(used_at)? },
            _ => return None,
        };
        let is_hex = |field: &str, bytes: usize| {
            HEXLOWER.decode(field.as_bytes()).is_ok_and(|decoded| decoded.len() == bytes)
        };
        let is_valid = is_hex(user_hash, USER_HASH_BYTES) && is_hex(fingerprint, FINGERPRINT_BYTES);
        let code = Self { user_hash: user_hash.into(), fingerprint: fingerprint.into(), kind };
        // A code has one name, so `+1` and `01` are no numbers.
        (is_valid && code.to_string() == name).then_some(code)
    }

    pub(super) fn totp(user: &UserId, key: &Totp, step: u64) -> Option<Self> {
        let kind = Kind::Totp { period: key.period(), step };
        Some(Self { user_hash: hash_of(user.as_str()), fingerprint: key.fingerprint(user)?, kind })
    }

    pub(super) fn recovery(user: &UserId, fingerprint: String, now: u64) -> Self {
        let kind = Kind::Recovery { used_at: now };
        Self { user_hash: hash_of(user.as_str()), fingerprint, kind }
    }

    /// The cluster's records, sorted.
    pub(super) fn all_in(store: &Store) -> Result<Vec<Self>, StoreError> {
        let names = store.list(DIRECTORY)?;
        let mut codes: Vec<Self> = names.iter().filter_map(|name| Self::parse(name)).collect();
        codes.sort_unstable();
        Ok(codes)
    }

    /// The record's file, below `pve_dir`.
    pub fn path(&self) -> String {
        format!("{DIRECTORY}/{self}")
    }

    /// The same key's next codes, in rising order. Once one of them is used, this one is refused.
    pub(super) fn later_ones(&self) -> Vec<Self> {
        let Kind::Totp { period, step } = self.kind else { return Vec::new() };
        let later = |step| Self { kind: Kind::Totp { period, step }, ..self.clone() };
        (1..=LATER_STEPS).map(|ahead| later(step.saturating_add(ahead))).collect()
    }

    /// The line that the files of used steps have for it.
    pub(super) fn as_use(&self) -> Use {
        let began = match self.kind {
            Kind::Totp { period, step } => step.saturating_mul(period),
            Kind::Recovery { .. } => u64::MAX,
        };
        Use { fingerprint: self.fingerprint.clone(), began }
    }

    /// The earliest Unix time at which a login can have made this record.
    pub(super) fn valid_from(&self) -> u64 {
        match self.kind {
            Kind::Totp { period, step } => step.saturating_sub(1).saturating_mul(period),
            Kind::Recovery { used_at } => used_at,
        }
    }

    /// The seconds for which the record is needed, from [`Self::valid_from`].
    pub(super) fn lifetime(&self) -> u64 {
        match self.kind {
            Kind::Totp { period, .. } => period.saturating_mul(3).saturating_add(CLOCK_MARGIN),
            Kind::Recovery { .. } => CLOCK_MARGIN,
        }
    }

    pub(super) fn has_expired_at(&self, time: u64) -> bool {
        self.valid_from().saturating_add(self.lifetime()) <= time
    }

    pub(super) fn is_totp(&self) -> bool {
        matches!(self.kind, Kind::Totp { .. })
    }
}

impl fmt::Display for UsedCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{VERSION}-{}-{}-", self.user_hash, self.fingerprint)?;
        match self.kind {
            Kind::Totp { period, step } => write!(f, "totp-{period}-{step}"),
            Kind::Recovery { used_at } => write!(f, "recovery-{used_at}"),
        }
    }
}
