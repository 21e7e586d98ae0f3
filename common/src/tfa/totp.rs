//! Time-based one-time passwords (RFC 6238), and the otpauth URIs that carry their keys.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use data_encoding::{BASE32_NOPAD, HEXLOWER};
use hmac::{Hmac, KeyInit, Mac};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use zeroize::Zeroizing;

use crate::names::UserId;
use crate::secret::Secret;

/// The hash function of a TOTP key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TotpAlgorithm {
    /// SHA-1, the default.
    Sha1,
    /// SHA-256.
    Sha256,
    /// SHA-512.
    Sha512,
}

impl TotpAlgorithm {
    fn name(self) -> &'static str {
        match self {
            Self::Sha1 => "SHA1",
            Self::Sha256 => "SHA256",
            Self::Sha512 => "SHA512",
        }
    }

    fn parse(name: &str) -> Option<Self> {
        [Self::Sha1, Self::Sha256, Self::Sha512]
            .into_iter()
            .find(|known| known.name().eq_ignore_ascii_case(name))
    }
}

/// A TOTP key with its parameters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Totp {
    key: Secret,
    algorithm: TotpAlgorithm,
    digits: u32,
    period: u64,
}

impl Totp {
    /// The accepted lengths of a code. Fewer than RFC 4226's six digits would be too easy to guess.
    pub const DIGITS: RangeInclusive<u32> = 6..=10;

    /// A key with these parameters, or `None` if the key is empty or a parameter is out of range.
    pub fn new(key: Secret, algorithm: TotpAlgorithm, digits: u32, period: u64) -> Option<Self> {
        (!key.is_empty() && Self::DIGITS.contains(&digits) && period > 0).then_some(Self {
            key,
            algorithm,
            digits,
            period,
        })
    }

    /// Parses an `otpauth://totp/` URI. Gives `None` if it is not valid.
    pub fn from_uri(uri: &str) -> Option<Self> {
        let (_label, query) = uri.strip_prefix("otpauth://totp/")?.split_once('?')?;
        let (mut key, mut algorithm, mut digits, mut period) = (None, TotpAlgorithm::Sha1, 6, 30);
        for (name, value) in query.split('&').filter_map(|pair| pair.split_once('=')) {
            let value =
                Zeroizing::new(Cow::into_owned(percent_decode_str(value).decode_utf8_lossy()));
            match name {
                "secret" => key = Some(decode_base32(&value)?),
                "algorithm" => algorithm = TotpAlgorithm::parse(&value)?,
                "digits" => digits = value.parse().ok()?,
                "period" => period = value.parse().ok()?,
                _ => {}
            }
        }
        Self::new(key?, algorithm, digits, period)
    }

    /// The key as an otpauth URI, as Proxmox writes it.
    pub fn to_uri(&self, issuer: &str, account: &str) -> Zeroizing<String> {
        let [issuer, account] =
            [issuer, account].map(|text| utf8_percent_encode(text, NON_ALPHANUMERIC));
        let key = Zeroizing::new(BASE32_NOPAD.encode(&self.key));
        let Self { digits, period, algorithm, .. } = self;
        Zeroizing::new(format!(
            "otpauth://totp/{issuer}:{account}?secret={}&digits={digits}&algorithm={}&period={period}&issuer={issuer}",
            *key,
            algorithm.name()
        ))
    }

    /// The number of digits in a code.
    pub fn digits(&self) -> usize {
        self.digits as usize
    }

    /// The seconds in a time step.
    pub fn period(&self) -> u64 {
        self.period
    }

    /// An identifier for this user's key that does not reveal the key.
    pub fn fingerprint(&self, user: &UserId) -> Option<String> {
        let digest = sign::<Hmac<sha2::Sha256>>(
            &self.key,
            format!("{} {}", user.as_str(), self.period).as_bytes(),
        )?;
        Some(HEXLOWER.encode(digest.get(..12)?))
    }

    /// The code of one step, as decimal digits.
    pub fn code(&self, step: u64) -> Option<Secret> {
        let digest = match self.algorithm {
            TotpAlgorithm::Sha1 => sign::<Hmac<sha1::Sha1>>(&self.key, &step.to_be_bytes()),
            TotpAlgorithm::Sha256 => sign::<Hmac<sha2::Sha256>>(&self.key, &step.to_be_bytes()),
            TotpAlgorithm::Sha512 => sign::<Hmac<sha2::Sha512>>(&self.key, &step.to_be_bytes()),
        }?;
        let window = digest.get(usize::from(digest.last()? & 0xF)..)?.first_chunk()?;
        let number = u64::from(u32::from_be_bytes(*window) & 0x7FFF_FFFF) % 10_u64.pow(self.digits);
        Some(format!("{number:0width$}", width = self.digits()).into())
    }

    /// The time step, at most one away from `now`, that has this code. If two have it, the later
    /// one.
    pub fn step_of(&self, code: &[u8], now: u64) -> Option<u64> {
        let current = now / self.period;
        let near = current.saturating_sub(1)..=current.saturating_add(1);
        near.filter(|step| self.code(*step).is_some_and(|right| right.matches(code))).max()
    }
}

pub(super) fn sign<M: Mac + KeyInit>(key: &[u8], message: &[u8]) -> Option<Secret> {
    let mac = <M as KeyInit>::new_from_slice(key).ok()?.chain_update(message);
    Some(mac.finalize().into_bytes().as_slice().into())
}

/// Decodes Base32 as people and generators write it: in any case, with any padding, and with spare
/// bits at the end.
pub(super) fn decode_base32(text: &str) -> Option<Secret> {
    let mut lenient = BASE32_NOPAD.specification();
    lenient.check_trailing_bits = false;
    let mut symbols = Zeroizing::new(text.trim_end_matches('=').to_ascii_uppercase());
    // At these lengths the last symbol completes no byte.
    if matches!(symbols.len() % 8, 1 | 3 | 6) {
        symbols.pop();
    }
    lenient.encoding().ok()?.decode(symbols.as_bytes()).ok().map(Secret::from)
}
