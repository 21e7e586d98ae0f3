//! What `pveauth doctor` says of the node, in a sandbox.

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
    let all = findings(&["pam", "sshd", "sudo", "nss"]);
    assert!(
        all.iter().any(|one| words.iter().all(|word| one.contains(word))),
        "{words:?}: {all:#?}"
    );
}

/// Asserts that it finds no problem in PAM, sshd, sudo or NSS.
#[track_caller]
pub fn finds_no_problem() {
    let all = findings(&["pam", "sshd", "sudo", "nss"]);
    assert!(all.iter().all(|one| one.starts_with("note: ")), "{all:#?}");
}
