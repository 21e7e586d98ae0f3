//! The keys of settings, as they are typed and shown.

use pveauth_common::problem::quoted;
use pveauth_common::settings::Layers;

use crate::Result;
use crate::output::joined;

/// The tables that a setting is in, followed by its name.
pub type Key = Vec<String>;

/// The top-level tables, in the order in which they are listed.
pub const TABLES: [&str; 6] = ["accounts", "login", "ssh", "sudo", "api", "realm"];

/// Parses a dotted key in TOML's syntax.
pub fn parse(dotted: &str) -> Option<Key> {
    let parts = toml_edit::Key::parse(dotted.trim()).ok()?;
    Some(parts.iter().map(|part| part.get().to_owned()).collect())
}

/// Parses a key from the command line.
pub fn typed(dotted: &str) -> Result<Key> {
    let fix = "write one such as login.second_factor";
    Ok(parse(dotted).ok_or_else(|| format!("{} is no key; {fix}", quoted(dotted)))?)
}

/// A key in TOML's syntax.
pub fn shown(key: &[impl AsRef<str>]) -> String {
    joined(key.iter().map(|part| toml_edit::Key::new(part.as_ref()).to_string()), ".")
}

/// The key `name` of `[login.service.SERVICE]`.
pub fn service_key(service: &str, name: &str) -> Key {
    ["login", "service", service, name].map(str::to_owned).into()
}

/// The key as the file must spell it. One that no spelling makes valid stays as typed.
pub fn meant(typed: &[String]) -> Key {
    let key = with_whole_name(typed);
    let Some((last, tables)) = key.split_last() else { return key };
    let respelt = [tables, &[last.to_ascii_lowercase().replace('-', "_")]].concat();
    let is_a_slip = Layers::check_key(&key).is_err() && Layers::check_key(&respelt).is_ok();
    if is_a_slip { respelt } else { key }
}

/// Joins the name of a realm or a service that has dots, and was typed without quotes.
fn with_whole_name(key: &[String]) -> Key {
    let (tables, name, last) = match key {
        [realm, name @ .., last] if realm == "realm" => (&key[..1], name, last),
        [login, service, name @ .., last] if login == "login" && service == "service" => {
            (&key[..2], name, last)
        }
        _ => return key.to_vec(),
    };
    if name.is_empty() { key.to_vec() } else { [tables, &[name.join("."), last.clone()]].concat() }
}

/// Whether `key` is `table`, or lies in it. Case does not count in a service's name.
pub fn is_within(key: &[String], table: &[String]) -> bool {
    let is_service = |at: usize| at == 2 && key[..2] == ["login", "service"];
    key.len() >= table.len()
        && (key.iter().zip(table).enumerate()).all(|(at, (one, other))| {
            one == other || (is_service(at) && one.eq_ignore_ascii_case(other))
        })
}

/// Whether two keys name the same setting.
pub fn is_same(one: &[String], other: &[String]) -> bool {
    one.len() == other.len() && is_within(one, other)
}
