//! A realm's `tfa` value: the second factor that all its users must have.

use std::collections::BTreeMap;

use data_encoding::{BASE64, BASE64_NOPAD};

use super::totp::Totp;
use crate::secret::Secret;

const YUBICO_URL: &str = "https://api2.yubico.com/wsapi/2.0/verify";

/// The second factor that a realm requires of all its users.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RealmTfa {
    /// TOTP. Its parameters apply to keys in user.cfg, which have none of their own.
    Oath {
        /// The number of digits in a code.
        digits: u32,
        /// The seconds in a time step.
        step: u64,
    },
    /// Yubico OTP.
    Yubico(YubicoService),
}

/// The validation server for a realm's YubiKeys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct YubicoService {
    /// The API client ID.
    pub id: String,
    /// The API key, which signs requests and replies.
    pub key: Secret,
    /// The server's URL.
    pub url: String,
}

impl RealmTfa {
    /// Parses the value of a realm's `tfa` option. Gives `None` if it is not valid.
    pub fn parse(value: &str) -> Option<Self> {
        let mut parts = BTreeMap::new();
        for part in value.split(',').map(str::trim_ascii).filter(|part| !part.is_empty()) {
            let (key, value) = part.split_once('=')?;
            let known = matches!(key, "type" | "digits" | "step" | "id" | "key" | "url");
            if !known || value.is_empty() || parts.insert(key, value).is_some() {
                return None;
            }
        }
        match *parts.get("type")? {
            "oath" => {
                let digits = parts.get("digits").map_or(Some(6), |digits| digits.parse().ok())?;
                let step = parts.get("step").map_or(Some(30), |step| step.parse().ok())?;
                (Totp::DIGITS.contains(&digits) && step > 0).then_some(Self::Oath { digits, step })
            }
            "yubico" => {
                let key = parts.get("key")?.as_bytes();
                let key = BASE64.decode(key).or_else(|_| BASE64_NOPAD.decode(key)).ok()?;
                let url = *parts.get("url").unwrap_or(&YUBICO_URL);
                let service = YubicoService {
                    id: (*parts.get("id")?).into(),
                    key: key.into(),
                    url: url.into(),
                };
                (url.starts_with("https://") || url.starts_with("http://"))
                    .then_some(Self::Yubico(service))
            }
            _ => None,
        }
    }

    /// The type, as domains.cfg spells it.
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::Oath { .. } => "oath",
            Self::Yubico(_) => "yubico",
        }
    }
}
