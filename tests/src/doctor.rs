//! What `pveauth doctor` says of the node, in a sandbox.

use std::fs;

use serde_json::Value;

use crate::sh;

/// The problems and notes of these checks, each as `LEVEL: FINDING; FIX`.
pub fn findings(checks: &[&str]) -> Vec<String> {
    let report: Value =
        serde_json::from_str(&sh("pveauth doctor --output-format json").stdout).unwrap();
    let rows = report.as_array().unwrap().iter();
    let text = |row: &Value, field: &str| row[field].as_str().unwrap().to_owned();
    rows.filter(|row| row["level"] != "ok" && checks.contains(&text(row, "check").as_str()))
        .map(|row| {
            format!("{}: {}; {}", text(row, "level"), text(row, "finding"), text(row, "cure"))
        })
        .collect()
}

/// Asserts a finding about PAM, sshd, sudo or NSS that has all these words.
#[track_caller]
pub fn says(words: &[&str]) {
    finding_with(words);
}

#[track_caller]
fn finding_with(words: &[&str]) -> String {
    let all = findings(&["pam", "sshd", "sudo", "nss"]);
    let finding = all.iter().find(|one| words.iter().all(|word| one.contains(word)));
    finding.unwrap_or_else(|| panic!("{words:?}: {all:#?}")).clone()
}

/// Applies the fix of the finding that has all these words, exactly as it is printed. The fix must
/// add lines to a file, or change the control of a PAM rule.
#[track_caller]
pub fn apply_fix(words: &[&str]) {
    let finding = finding_with(words);
    let (text, new_lines) = finding.split_once('\n').unwrap_or((&finding, ""));
    let (problem, fix) = text.split_once("; ").unwrap();
    let new_control = fix.split_once("'[").map(|(_, rest)| rest.split_once("]'").unwrap().0);
    let mut location =
        if new_control.is_some() { problem } else { fix }.split([' ', ',', ':', ';']);
    let file = location.find(|word| word.starts_with("/etc/")).expect(text);
    let number = location.nth(2).and_then(|number| number.parse::<usize>().ok());

    let content = fs::read_to_string(file).unwrap_or_default();
    let mut lines: Vec<String> = content.lines().map(str::to_owned).collect();
    let position = number.map_or(lines.len(), |number| number - 1);
    if let Some(control) = new_control {
        while lines[position].ends_with('\\') {
            lines[position] = lines[position].replace('\\', "") + &lines.remove(position + 1);
        }
        let line = &lines[position];
        let (phase, module) = (line.split_whitespace().next().unwrap(), line.find("pam_").unwrap());
        lines[position] = format!("{phase} [{control}] {}", &line[module..]);
    } else {
        assert!(!new_lines.is_empty(), "{finding}");
        lines.insert(position, new_lines.into());
    }
    fs::write(file, lines.join("\n") + "\n").unwrap();
    if fix.contains("pveauth setup ssh") {
        sh("pveauth setup ssh").ok();
    }
}

/// Asserts that it finds no problem in PAM, sshd, sudo or NSS.
#[track_caller]
pub fn finds_no_problem() {
    let all = findings(&["pam", "sshd", "sudo", "nss"]);
    assert!(all.iter().all(|one| one.starts_with("note: ")), "{all:#?}");
}
