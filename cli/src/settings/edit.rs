//! Changes the text of a settings file. Comments and other keys stay as they are.

use std::ops::Range;

use pveauth_common::internal::Lookalike;
use pveauth_common::internal::{CLUSTER_FILE_HEADER, is_emptied_settings_file};
use pveauth_common::settings::CLUSTER_FILE_VERSION;
use pveauth_common::text::printable;
use toml_edit::{DocumentMut, Item, Table, TableLike, Value};

use super::key;
use super::statements::{self, Statement, StatementKind};

/// Sets a key. `None` if the key has no line yet, and a syntax error hides where it belongs.
pub fn set(text: &str, key: &[String], value: &Value) -> Option<String> {
    let text = if is_emptied_settings_file(text) { &new_file() } else { text };
    let Ok(mut document) = text.parse::<DocumentMut>() else {
        return replace_lines(text, key, value);
    };
    let (last, tables) = key.split_last()?;
    let mut table: &mut dyn TableLike = document.as_table_mut();
    for depth in 1..=tables.len() {
        let name = spelling(table, &key[..depth]);
        if !table.get(&name).is_some_and(Item::is_table_like) {
            let mut new = Table::new();
            new.set_implicit(true);
            table.insert(&name, Item::Table(new));
        }
        table = table.get_mut(&name)?.as_table_like_mut()?;
    }
    let mut value = value.clone();
    match table.get_mut(last).and_then(Item::as_value_mut) {
        Some(old) => {
            value.decor_mut().clone_from(old.decor());
            *old = value;
        }
        None => drop(table.insert(last, Item::Value(value))),
    }
    Some(document.to_string())
}

/// The text of a cluster settings file that sets nothing.
pub fn new_file() -> String {
    format!("{CLUSTER_FILE_HEADER}\nversion = {CLUSTER_FILE_VERSION}\n")
}

/// The name that the table has for the key's last part.
fn spelling(table: &dyn TableLike, key: &[String]) -> String {
    let Some((last, tables)) = key.split_last() else { return String::new() };
    let mut names = table.iter().map(|(name, _)| name.to_owned());
    let same = names.find(|name| key::is_same(&[tables, std::slice::from_ref(name)].concat(), key));
    same.unwrap_or_else(|| last.clone())
}

/// Rewrites the key's first statement, and drops any other.
fn replace_lines(text: &str, key: &[String], value: &Value) -> Option<String> {
    let lines = lines_of(text);
    let mut own = statements::of(&lines);
    own.retain(|statement| statement.key.as_ref().is_some_and(|own| key::is_same(own, key)));
    let Statement { lines: first, kind: StatementKind::Pair(spelling), .. } = own.first()? else {
        return None;
    };
    // The indentation may be what is wrong with the line.
    let new = format!("{} = {value}\n", Lookalike::replace_all(spelling));
    Some(rewrite(&lines, &own, |at, _| if at == first.start { new.clone() } else { String::new() }))
}

/// Removes a key, or a table with all that is in it. `None` if it is not there.
pub fn unset(text: &str, key: &[String]) -> Option<String> {
    let lines = lines_of(text);
    let mut own = statements::of(&lines);
    own.retain(|statement| statement.key.as_ref().is_some_and(|own| key::is_within(own, key)));
    if !own.is_empty() {
        return Some(rewrite(&lines, &own, |_, _| String::new()));
    }
    // It may be inside braces.
    let mut document = text.parse::<DocumentMut>().ok()?;
    let mut table: &mut dyn TableLike = document.as_table_mut();
    for depth in 1..key.len() {
        let name = spelling(table, &key[..depth]);
        table = table.get_mut(&name)?.as_table_like_mut()?;
    }
    table.remove(&spelling(table, key))?;
    Some(document.to_string())
}

/// Makes a comment of the statement on a line, and returns the lines that this took, from 0.
/// A header takes its keys along, or they would count for the table above.
pub fn comment_out(text: &str, line: usize) -> Option<(String, Range<usize>)> {
    let lines = lines_of(text);
    let all = statements::of(&lines);
    let line = line.checked_sub(1)?;
    let first = all.iter().position(|statement| statement.lines.contains(&line))?;
    let below =
        all[first + 1..].iter().take_while(|statement| statement.kind != StatementKind::Header);
    let last = first + if all[first].kind == StatementKind::Header { below.count() } else { 0 };
    let as_comment = |_, line: &str| format!("# {}\n", printable(line.trim_end()));
    let changed = rewrite(&lines, &all[first..=last], as_comment);
    Some((changed, all[first].lines.start..all[last].lines.end))
}

/// The lines of a text, each with its line end.
pub fn lines_of(text: &str) -> Vec<&str> {
    text.split_inclusive('\n').collect()
}

/// The text with each line of these statements as `change` makes it.
fn rewrite(lines: &[&str], of: &[Statement], change: impl Fn(usize, &str) -> String) -> String {
    let mut changed: Vec<String> = lines.iter().map(|line| (*line).to_owned()).collect();
    for at in of.iter().flat_map(|statement| statement.lines.clone()) {
        changed[at] = change(at, lines[at]);
    }
    changed.concat()
}
