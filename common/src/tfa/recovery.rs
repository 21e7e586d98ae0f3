//! Recovery keys: ten for each user, each valid for one login.

use std::io;

use data_encoding::HEXLOWER;
use hmac::Hmac;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::totp::sign;
use crate::secret::Secret;

/// A user's set of recovery keys, as keyed hashes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recovery {
    secret: Secret,
    /// The hash of each key, or `None` where the key was used.
    digests: Vec<Option<Secret>>,
}

impl Recovery {
    /// The length of `xxxx-xxxx-xxxx-xxxx`.
    pub const KEY_LENGTH: usize = 19;

    pub(super) fn from_json(value: &Value) -> Option<Self> {
        let digest = |entry: &Value| match entry {
            Value::Null => Some(None),
            other => other.as_str().map(|hex| Some(hex.to_ascii_lowercase().into())),
        };
        Some(Self {
            secret: value.get("secret")?.as_str()?.into(),
            digests: value.get("entries")?.as_array()?.iter().map(digest).collect::<Option<_>>()?,
        })
    }

    /// A new set: the value of a user's `recovery` field, and the keys to show once.
    pub fn generate(now: u64) -> io::Result<(Value, Vec<Zeroizing<String>>)> {
        let random_hex = |bytes: usize| {
            Secret::random(bytes).map(|random| Zeroizing::new(HEXLOWER.encode(&random)))
        };
        let secret = random_hex(8)?;
        let (mut keys, mut entries) = (Vec::new(), Vec::new());
        for _ in 0..10 {
            let hex = random_hex(8)?;
            let key = Zeroizing::new([&hex[..4], &hex[4..8], &hex[8..12], &hex[12..]].join("-"));
            entries.push(
                digest(secret.as_bytes(), key.as_bytes()).ok_or(io::ErrorKind::InvalidInput)?,
            );
            keys.push(key);
        }
        Ok((json!({ "secret": *secret, "entries": entries, "created": now }), keys))
    }

    /// Whether an answer has the form of a recovery key, `xxxx-xxxx-xxxx-xxxx`.
    pub fn looks_like_key(answer: &[u8]) -> bool {
        answer.len() == Self::KEY_LENGTH
            && answer.iter().enumerate().all(|(at, byte)| {
                if at % 5 == 4 { *byte == b'-' } else { byte.is_ascii_hexdigit() }
            })
    }

    /// The number of keys that are left.
    pub fn unused(&self) -> usize {
        self.digests.iter().flatten().count()
    }

    /// An identifier for an unused key that does not reveal the key.
    pub fn fingerprint(&self, position: usize) -> Option<String> {
        let mut name = digest(&self.secret, self.digests.get(position)?.as_ref()?)?;
        name.truncate(24);
        Some(name)
    }

    /// The position of the unused key that has this [`Self::fingerprint`].
    pub(super) fn position_of_fingerprint(&self, fingerprint: &str) -> Option<usize> {
        (0..self.digests.len()).find(|at| self.fingerprint(*at).as_deref() == Some(fingerprint))
    }

    /// The position of this key, if it is one of the unused ones.
    pub fn position_of(&self, key: &[u8]) -> Option<usize> {
        let given = digest(&self.secret, &Secret::from(key.to_ascii_lowercase()))?;
        self.digests.iter().position(|stored| {
            stored.as_ref().is_some_and(|stored| stored.matches(given.as_bytes()))
        })
    }
}

fn digest(secret: &[u8], key: &[u8]) -> Option<String> {
    sign::<Hmac<sha2::Sha256>>(secret, key).map(|digest| HEXLOWER.encode(&digest))
}
