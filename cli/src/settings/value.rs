//! Turns a value as it was typed into the TOML that its key takes. Only that TOML is written, so
//! nodes with an older release can read it.

use pveauth_common::domains::parse_boolean;
use pveauth_common::internal::Lookalike;
use pveauth_common::problem::Problem;
use pveauth_common::settings::Layers;
use pveauth_common::text::{list, number};
use toml_edit::Value;

use super::key;

const SECONDS: [(&str, u64); 8] = [
    ("s", 1),
    ("sec", 1),
    ("second", 1),
    ("seconds", 1),
    ("m", 60),
    ("min", 60),
    ("minute", 60),
    ("minutes", 60),
];
const DAYS: [(&str, u64); 6] =
    [("d", 1), ("day", 1), ("days", 1), ("w", 7), ("week", 7), ("weeks", 7)];

/// Returns the first reading that the key accepts: TOML, then plain text, then the other ways in
/// which people write booleans, durations and lists. The problem has no file or line.
pub fn parse(key: &[String], typed: &str) -> Result<Value, Problem> {
    let refusal = |what, fix| Err(Problem::new("", what, fix));
    let first = toml(typed).unwrap_or_else(|| typed.into());
    if key == ["version"] {
        return refusal("version tells the file's format, and is no setting", "set another key");
    }
    if first.is_inline_table() {
        return refusal("a table takes no value", "set each of its keys");
    }
    let Err(problem) = check(key, &first) else { return Ok(first) };

    let name = key.last().map_or("", String::as_str);
    let plain = Lookalike::replace_all(typed);
    let plain = plain.trim();
    // A client ID of digits alone is text too.
    let is_bare = !first.is_str() && !first.is_array();
    // A permission check or an LDAP filter is not a list of words, whatever commas it has.
    let words = words(plain).filter(|_| !matches!(name, "require" | "access_filter"));
    let takes_any_word = check(key, &"any".into()).is_ok();
    let readings = [
        is_bare.then(|| typed.into()),
        Some(toml(plain).unwrap_or_else(|| plain.into())),
        parse_boolean(plain).filter(|_| !plain.is_empty()).map(Value::from),
        (!takes_any_word).then(|| keyword(plain)),
        duration(name, plain),
        numbers(plain),
        words.clone(),
    ];
    if let Some(value) = readings.into_iter().flatten().find(|value| check(key, value).is_ok()) {
        return Ok(value);
    }
    // If the key takes a list of words, the mistake is in one of them.
    match words.filter(|_| !first.is_array()).and_then(|words| check(key, &words).err()) {
        Some(in_a_word) => Err(in_a_word),
        None => Err(problem),
    }
}

/// Validates the key and its value alone, whatever else is in the file.
fn check(key: &[String], value: &Value) -> Result<(), Problem> {
    let alone = format!("{} = {value}", key::shown(key));
    Layers::default().with_cluster_text("", &alone).map(drop)
}

fn toml(text: &str) -> Option<Value> {
    let mut value = text.trim().parse::<Value>().ok()?;
    value.decor_mut().clear();
    Some(value)
}

/// Reads a keyword such as `Required` or `if_enrolled`.
fn keyword(text: &str) -> Value {
    text.to_ascii_lowercase().replace(['_', ' '], "-").into()
}

/// Reads a duration such as `30s`, `2 min`, `7d` or `07`.
fn duration(key: &str, text: &str) -> Option<Value> {
    let units: &[(&str, u64)] = match key {
        "timeout" => &SECONDS,
        "offline_days" => &DAYS,
        _ => return None,
    };
    let amount = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let factor = match &text[amount.len()..] {
        "" => 1,
        unit => units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit))?.1,
    };
    match number(amount.trim_end()) {
        Some(whole) => Some(i64::try_from(whole.checked_mul(factor)?).ok()?.into()),
        None => toml(amount).filter(|fraction| fraction.is_float() && factor == 1),
    }
}

/// Reads a range such as `20000-59999` or `20000,59999`.
fn numbers(text: &str) -> Option<Value> {
    let text = without_brackets(text).replace("..", ",").replace('-', ",");
    let numbers: Option<Vec<i64>> = list(&text).map(|item| number(item)?.try_into().ok()).collect();
    numbers.filter(|numbers| !numbers.is_empty()).map(Value::from_iter)
}

/// `pve,corp`, as the other commands take a list, or `[pve, corp]` after the shell has taken the
/// quotes. An empty variable in a script must not mean an empty list, nor `all` a list of one name.
fn words(text: &str) -> Option<Value> {
    let words: Vec<&str> =
        list(without_brackets(text)).map(|word| word.trim_matches(['"', '\''])).collect();
    let is_vague = parse_boolean(text).is_some()
        || ["all", "any", "none", "default"].iter().any(|word| word.eq_ignore_ascii_case(text));
    (!words.is_empty() && !is_vague).then(|| words.into_iter().collect())
}

fn without_brackets(text: &str) -> &str {
    text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text)
}
