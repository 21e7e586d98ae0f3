//! Reads an entry's attributes: whether the account is disabled, when it expires, and its SSH keys.
//!
//! A lock-out after wrong passwords is ignored. Otherwise someone who guesses passwords could block
//! a user's logins by SSH key.

use chrono::{DateTime, NaiveDate};
use pveauth_common::public_key::SshKey;

use super::cache::EntryState;
use super::session::LdapEntry;

/// The attribute with Active Directory's account flags. Every user has it.
pub(super) const AD_FLAGS: &str = "userAccountControl";
/// The attribute with Active Directory's expiry time. The global catalog lacks it.
pub(super) const AD_EXPIRY: &str = "accountExpires";

/// Attributes that show a change of the entry. If a server has any of them, at least one changes
/// with the password.
pub(super) const VERSION_ATTRIBUTES: [&str; 5] =
    ["entryCSN", "modifyTimestamp", "pwdChangedTime", "pwdLastSet", "krbLastPwdChange"];

/// What one attribute value says about the account.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Restriction {
    None,
    Disabled,
    /// The account is valid from this Unix time.
    From(u64),
    /// The account expires at this Unix time.
    Until(u64),
}

/// A parser for one attribute. It returns `None` for a value that it does not understand.
type ValueParser = fn(&str) -> Option<Restriction>;

/// Each attribute that can disable an account or limit its validity.
const ATTRIBUTES: [(&str, ValueParser); 18] = [
    (AD_FLAGS, |flags| Some(disabled_if(flags.parse::<i64>().ok()? & 2 != 0))),
    (AD_EXPIRY, windows_time),
    // FreeIPA and 389 Directory Server. To Kerberos, the time 0 means never.
    ("nsAccountLock", disabled_if_true),
    ("krbPrincipalExpiration", |time| match generalized_time(time)? {
        0 => Some(Restriction::None),
        end => Some(until(end)),
    }),
    // OpenLDAP.
    ("pwdAccountLockedTime", |time| Some(disabled_if(time.starts_with("000001010000")))),
    ("pwdStartTime", |time| generalized_time(time).map(from)),
    ("pwdEndTime", |time| generalized_time(time).map(until)),
    ("shadowExpire", shadow_days),
    // authentik.
    ("ak-active", |active| Some(disabled_if(!boolean(active)?))),
    // GLAuth and mail systems; Oracle's and ForgeRock's directories.
    ("accountStatus", status_keyword),
    ("inetUserStatus", status_keyword),
    // eDirectory.
    ("loginDisabled", disabled_if_true),
    ("loginActivationTime", |time| generalized_time(time).map(from)),
    ("loginExpirationTime", |time| generalized_time(time).map(until)),
    // kanidm.
    ("account_valid_from", |time| rfc_3339_time(time).map(from)),
    ("account_expire", |time| rfc_3339_time(time).map(until)),
    // OpenDJ.
    ("ds-pwp-account-disabled", disabled_if_true),
    ("ds-pwp-account-expiration-time", |time| generalized_time(time).map(until)),
];

/// The attributes that hold the account status. Most are operational, which a server sends only
/// when asked by name.
pub(super) fn status_attributes() -> impl Iterator<Item = &'static str> {
    ATTRIBUTES.iter().map(|(name, _)| *name)
}

/// What all of an entry's values say together.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Validity {
    pub standing: EntryState,
    /// The Unix time before which the account is not valid, or 0.
    pub valid_from: u64,
    /// An attribute with a value that is not understood.
    pub invalid_attribute: Option<&'static str>,
}

/// Combines an entry's status attributes. The strictest value wins.
pub(super) fn validity(entry: &LdapEntry) -> Validity {
    let mut all = Validity { standing: EntryState::Active, valid_from: 0, invalid_attribute: None };
    for (name, read) in ATTRIBUTES {
        for value in entry.values_of(name) {
            match (read(value.trim()), all.standing) {
                (None, _) => all.invalid_attribute = Some(name),
                (Some(Restriction::Disabled), _) => all.standing = EntryState::Disabled,
                (Some(Restriction::From(start)), _) => all.valid_from = all.valid_from.max(start),
                (Some(Restriction::Until(end)), EntryState::Active) => {
                    all.standing = EntryState::ActiveUntil(end);
                }
                (Some(Restriction::Until(end)), EntryState::ActiveUntil(other)) => {
                    all.standing = EntryState::ActiveUntil(end.min(other));
                }
                (Some(Restriction::None | Restriction::Until(_)), _) => {}
            }
        }
    }
    all
}

fn disabled_if(is_disabled: bool) -> Restriction {
    if is_disabled { Restriction::Disabled } else { Restriction::None }
}

fn disabled_if_true(value: &str) -> Option<Restriction> {
    boolean(value).map(disabled_if)
}

fn from(unix_time: i64) -> Restriction {
    Restriction::From(unix_time.try_into().unwrap_or(0))
}

fn until(unix_time: i64) -> Restriction {
    Restriction::Until(unix_time.try_into().unwrap_or(0))
}

fn boolean(value: &str) -> Option<bool> {
    value.to_ascii_lowercase().parse().ok()
}

/// Sites use these attributes for states of their own too, such as `nopop`, which stop no login.
fn status_keyword(value: &str) -> Option<Restriction> {
    let disabling = ["inactive", "disabled", "deleted", "suspended", "noaccess"];
    Some(disabled_if(disabling.iter().any(|word| value.eq_ignore_ascii_case(word))))
}

/// Parses a time in tenths of a microsecond since 1601.
fn windows_time(value: &str) -> Option<Restriction> {
    const SECONDS_BEFORE_1970: i64 = 11_644_473_600;
    Some(match value.parse().ok()? {
        ..=0 | i64::MAX => Restriction::None,
        ticks => until(ticks / 10_000_000 - SECONDS_BEFORE_1970),
    })
}

/// Parses a time in days since 1970, as in /etc/shadow.
fn shadow_days(value: &str) -> Option<Restriction> {
    let days: i64 = value.parse().ok()?;
    Some(if days < 0 { Restriction::None } else { until(days.saturating_mul(86_400)) })
}

fn rfc_3339_time(value: &str) -> Option<i64> {
    DateTime::parse_from_rfc3339(value).ok().map(|time| time.timestamp())
}

/// RFC 4517, 3.3.13: `YYYYMMDDHH[MM[SS]][.FRACTION]`, then `Z` or an offset.
fn generalized_time(value: &str) -> Option<i64> {
    let (local, zone) = value.split_at(value.find(['Z', '+', '-'])?);
    let digits = local.split(['.', ',']).next().filter(|digits| digits.len() >= 10)?;
    let pair = |text: &str, at: usize| match text.get(at..) {
        None | Some("") => Some(0),
        Some(rest) => rest.get(..2)?.parse::<u32>().ok(),
    };
    let day = NaiveDate::from_ymd_opt(
        digits.get(..4)?.parse().ok()?,
        pair(digits, 4)?,
        pair(digits, 6)?,
    )?;
    let time = day.and_hms_opt(pair(digits, 8)?, pair(digits, 10)?, pair(digits, 12)?.min(59))?;
    let offset = i64::from(pair(zone, 1)? * 3600 + pair(zone, 3)? * 60);
    Some(time.and_utc().timestamp() - if zone.starts_with('-') { -offset } else { offset })
}

/// The keys in one value of `ssh_key_attribute`, with `None` for each line that holds anything else.
///
/// The value is untrusted text. A key with options is not used at all, since dropping an option
/// such as `from=` would let the key do more.
pub(super) fn ssh_keys(value: &str) -> Vec<Option<SshKey>> {
    let lines = value.split(['\n', '\r']).map(str::trim_ascii);
    let mut keys: Vec<_> = lines.filter(|line| !line.is_empty()).flat_map(keys_on_a_line).collect();
    if keys.is_empty() {
        keys.push(None);
    }
    keys
}

/// A web form may have joined several keys with spaces or commas.
fn keys_on_a_line(line: &str) -> Vec<Option<SshKey>> {
    const SEPARATORS: [char; 4] = [' ', '\t', ',', ';'];
    /// sshd accepts no longer line.
    const MAX_BYTES: usize = 16 << 10;
    if line.len() > MAX_BYTES {
        return vec![None];
    }
    let starts_a_key = |at: &usize| {
        let mut words = without_tag(&line[*at..]).split(SEPARATORS);
        let (kind, data) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        kind.contains('-') && data.starts_with("AAAA")
    };
    let later = line.match_indices(SEPARATORS).map(|(at, _)| at + 1).filter(starts_a_key);
    let mut parts = Vec::new();
    let mut start = 0;
    for end in later.chain([line.len()]) {
        parts.push(without_tag(line[start..end].trim_matches(SEPARATORS)));
        start = end;
    }
    parts.retain(|part| !part.is_empty());
    let key = |part: &str| SshKey::parse(part).ok().filter(|key| key.options.is_empty());
    let is_bare = |at: usize| {
        at == 0 || key(parts[at - 1]).is_some_and(|before| !may_end_in_options(&before.comment))
    };
    let usable = (0..parts.len()).filter(|at| is_bare(*at)).filter_map(|at| key(parts[at]));
    let mut keys: Vec<_> = usable.map(Some).collect();
    keys.extend((keys.len() < parts.len().max(1)).then_some(None));
    keys
}

/// Removes `SSHKey:`, which by convention marks a key in `altSecurityIdentities`.
fn without_tag(text: &str) -> &str {
    match text.split_once(':') {
        Some((tag, rest)) if tag.trim_end().eq_ignore_ascii_case("SSHKey") => rest.trim_start(),
        _ => text,
    }
}

/// Whether what looks like the end of one key's comment could be the next key's options.
fn may_end_in_options(comment: &str) -> bool {
    let last = comment.rsplit([' ', ',']).next().unwrap_or_default().to_ascii_lowercase();
    let is_flag = ["restrict", "pty", "user-rc", "cert-authority"].contains(&last.as_str())
        || last.starts_with("no-")
        || last.ends_with("-forwarding")
        || last.ends_with("-required");
    is_flag || comment.contains(['=', '"'])
}

#[cfg(test)]
mod tests {
    use super::EntryState::{Active, ActiveUntil, Disabled};
    use super::*;

    const NEW_YEAR_2020: u64 = 1_577_836_800;

    fn read(values: &[(&str, &str)]) -> Validity {
        let values = values.iter().map(|(name, value)| (name.to_string(), value.to_string()));
        validity(&LdapEntry { dn: String::new(), values: values.collect() })
    }

    #[test]
    fn each_directorys_attributes_are_read() {
        let until_2020 = ActiveUntil(NEW_YEAR_2020);
        for (name, value, standing) in [
            ("userAccountControl", "66048", Active),
            ("useraccountcontrol", "514", Disabled),
            ("userAccountControl", "528", Active),
            ("accountExpires", "0", Active),
            ("accountExpires", "9223372036854775807", Active),
            ("accountExpires", "132223104000000000", until_2020),
            ("accountExpires", "1", ActiveUntil(0)),
            ("nsAccountLock", "TRUE", Disabled),
            ("nsaccountlock", "false", Active),
            ("krbPrincipalExpiration", "20200101000000Z", until_2020),
            ("krbPrincipalExpiration", "2020010100Z", until_2020),
            ("krbPrincipalExpiration", "19700101000000Z", Active),
            ("krbPrincipalExpiration", "19700101000001Z", ActiveUntil(1)),
            ("pwdEndTime", "20200101013000.5+0130", until_2020),
            ("pwdEndTime", "201912311900-05", until_2020),
            ("pwdAccountLockedTime", "000001010000Z", Disabled),
            ("pwdAccountLockedTime", "20200101000000Z", Active),
            ("shadowExpire", "-1", Active),
            ("shadowExpire", "0", ActiveUntil(0)),
            ("shadowExpire", "18262", until_2020),
            ("ak-active", "FALSE", Disabled),
            ("ak-active", "true", Active),
            ("accountStatus", "inactive", Disabled),
            ("accountStatus", "active", Active),
            ("inetUserStatus", "Inactive", Disabled),
            ("loginDisabled", "TRUE", Disabled),
            ("loginDisabled", "FALSE", Active),
            ("loginExpirationTime", "20200101000000Z", until_2020),
            ("account_expire", "2020-01-01T00:00:00Z", until_2020),
            ("account_expire", "2020-01-01T01:00:00.123456789+01:00", until_2020),
            ("account_expire", "1970-01-01T00:00:00Z", ActiveUntil(0)),
            ("ds-pwp-account-disabled", "true", Disabled),
            ("ds-pwp-account-expiration-time", "20200101000000Z", until_2020),
        ] {
            let expected = Validity { standing, valid_from: 0, invalid_attribute: None };
            assert_eq!(read(&[(name, value)]), expected, "{name}: {value}");
        }
        for start in [
            ("pwdStartTime", "20200101000000Z"),
            ("loginActivationTime", "20200101000000Z"),
            ("account_valid_from", "2020-01-01T00:00:00Z"),
        ] {
            let expected =
                Validity { standing: Active, valid_from: NEW_YEAR_2020, invalid_attribute: None };
            assert_eq!(read(&[start]), expected, "{start:?}");
        }
    }

    #[test]
    fn the_strictest_value_counts_and_an_odd_one_is_reported() {
        let odd = ("pwdEndTime", "2020é101000000Z");
        assert_eq!(read(&[odd]).invalid_attribute, Some("pwdEndTime"));
        assert_eq!(
            read(&[odd, ("nsAccountLock", "true"), ("shadowExpire", "1")]).standing,
            Disabled
        );
        let ends = [("shadowExpire", "2"), ("shadowExpire", "1"), ("accountExpires", "0")];
        assert_eq!(read(&ends).standing, ActiveUntil(86_400));
    }

    #[test]
    fn each_key_in_a_value_is_read_unless_it_may_have_options() {
        let a = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIJitNZSjZgsklQtxfv/xRQP5bdEy2e1zLQmbWdJXU5iG";
        let b = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIBm/RAlphM3+hUG6wWfcO5bIUIaqMLa2ywxcOK1wMWbh";
        let lines = |value: String| -> Vec<String> {
            ssh_keys(&value).iter().flatten().map(SshKey::line).collect()
        };
        for between in ["\n", "\r\n\r\n", " ", ",", "; ", "\nSSHKey: ", " SSHKey:"] {
            assert_eq!(lines(format!("{a}{between}{b}\n")), [a, b], "{between:?}");
            let with_comment = format!("{a} my laptop");
            assert_eq!(lines(format!("{with_comment}{between}{b}")), [&with_comment, b]);
        }
        for options in ["restrict", "no-pty,cert-authority", "from=\"a, b\"", "command=\"x y\""] {
            assert_eq!(lines(format!("{options} {a}\n{b}")), [b], "{options}");
            let joined = lines(format!("{a} me {options} {b}"));
            assert!(joined.len() == 1 && !joined[0].contains(b), "{joined:?}");
        }
        assert_eq!(lines(format!("# {a}")), [""; 0]);
    }
}
