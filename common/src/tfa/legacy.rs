//! The forms that older versions of Proxmox wrote: tfa.cfg as lines, and keys in user.cfg.

use std::collections::BTreeMap;

use data_encoding::{BASE64, BASE64_NOPAD, HEXLOWER_PERMISSIVE};
use serde_json::Value;

use super::entry::{Factors, TfaEntry, TotpFactor};
use super::realm::RealmTfa;
use super::totp::{Totp, TotpAlgorithm, decode_base32};
use super::{FILE, RESTORE_FIX};
use crate::names::UserId;
use crate::problem::Problem;
use crate::secret::Secret;
use crate::text::{list, records};

/// A line of the legacy tfa.cfg: `ID:TYPE:BASE64`.
pub(super) struct LegacyLine<'a> {
    number: usize,
    kind: &'a str,
    data: &'a str,
}

/// Parses the legacy file. One bad line is an error for the whole file, since it is unknown whose
/// factor it held.
pub(super) fn lines(text: &str) -> Result<BTreeMap<&str, LegacyLine<'_>>, Problem> {
    let mut lines = BTreeMap::new();
    for (number, line) in records(text) {
        match line.splitn(4, ':').map(str::trim_ascii).collect::<Vec<_>>()[..] {
            [id, kind, data] | [id, kind, data, ""] if UserId::parse(id).is_some() => {
                lines.insert(id, LegacyLine { number, kind, data })
            }
            _ => {
                return Err(
                    Problem::new(FILE, "neither JSON nor ID:TYPE:BASE64", RESTORE_FIX).at(number)
                );
            }
        };
    }
    if lines.is_empty() {
        return Err(Problem::new(
            FILE,
            "it holds only comments",
            "empty it, or restore it from a backup",
        ));
    }
    Ok(lines)
}

/// The file without a user's line. Gives `None` if the file would then start with a brace, which
/// makes it JSON, or with a byte-order mark.
pub(super) fn without_user(text: &str, id: &UserId) -> Option<Secret> {
    let is_another = |line: &&str| line.split(':').next().map(str::trim_ascii) != Some(id.as_str());
    let mut rest = String::with_capacity(text.len());
    rest.extend(text.split_inclusive('\n').filter(is_another));
    let is_empty = records(&rest).next().is_none();
    let changes_form = rest.trim_ascii_start().starts_with(['{', '\u{FEFF}']);
    let rest = Secret::from(rest);
    (!changes_form).then(|| if is_empty { Secret::default() } else { rest })
}

impl LegacyLine<'_> {
    pub(super) fn factors(&self) -> Result<Factors, Problem> {
        let fix = "delete that line and enrol the factor again";
        self.decode()
            .ok_or_else(|| Problem::new(FILE, "the factor's data is damaged", fix).at(self.number))
    }

    fn decode(&self) -> Option<Factors> {
        let encoded = self.data.as_bytes();
        let json =
            Secret::from(BASE64.decode(encoded).or_else(|_| BASE64_NOPAD.decode(encoded)).ok()?);
        let data = TfaEntry(serde_json::from_slice(&json).ok()?);
        let setting = |name: &str, default: u64| match data
            .0
            .get("config")
            .and_then(|config| config.get(name))
        {
            None | Some(Value::Null) => Some(default),
            Some(Value::String(text)) => text.parse().ok(),
            Some(number) => number.as_u64(),
        };
        let keys = || data.0.get("keys")?.as_str();
        let mut factors = Factors::default();
        match self.kind {
            "oath" => add_oath_keys(
                &mut factors,
                keys()?,
                setting("digits", 6)?.try_into().ok()?,
                setting("step", 30)?,
            )?,
            "yubico" => factors.yubico.extend(list(keys()?).map(str::to_owned)),
            other => factors.unsupported.push(other.to_owned()),
        }
        (!factors.is_empty()).then_some(factors)
    }
}

/// Adds the keys in the KEYS field of user.cfg. Gives `None` if one is not valid.
pub(super) fn add_user_cfg_keys(
    factors: &mut Factors,
    field: &[u8],
    realm: &RealmTfa,
) -> Option<()> {
    let keys = std::str::from_utf8(field).ok()?;
    match realm {
        RealmTfa::Oath { digits, step } => add_oath_keys(factors, keys, *digits, *step),
        RealmTfa::Yubico(_) => {
            factors.yubico.extend(list(keys).map(str::to_owned));
            Some(())
        }
    }
}

fn add_oath_keys(factors: &mut Factors, keys: &str, digits: u32, step: u64) -> Option<()> {
    for key in list(keys) {
        let totp = Totp::new(oath_key(key)?, TotpAlgorithm::Sha1, digits, step)?;
        factors.totp.push(TotpFactor { totp, last_count: 0, position: None });
    }
    Some(())
}

fn oath_key(key: &str) -> Option<Secret> {
    let hex = |digits: &str| HEXLOWER_PERMISSIVE.decode(digits.as_bytes()).ok().map(Secret::from);
    match (key.strip_prefix("v2-0x"), key.strip_prefix("v2-"), key.len()) {
        (Some(digits), _, _) => hex(digits),
        (None, Some(base32), _) => decode_base32(base32),
        (None, None, 16) => decode_base32(key),
        (None, None, 40) => hex(key),
        _ => None,
    }
}
