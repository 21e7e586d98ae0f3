//! The answers recorded from Proxmox's own code, through the command.

use std::collections::BTreeMap;

use pveauth_tests::run;
use serde_json::Value;

use crate::site::{Site, data};

fn sites() -> BTreeMap<String, Site> {
    let names = (0..24).map(|number| format!("{number:02}.cfg"));
    names.map(|name| (name.clone(), Site::with_users(&data(&format!("acl/{name}"))))).collect()
}

fn or_dash(privileges: &str) -> &str {
    if privileges.is_empty() { "-" } else { privileges }
}

#[test]
fn all_1080_permission_answers_agree() {
    let (sites, answers) = (sites(), data("acl/permissions.tsv"));
    let rows: Vec<Vec<&str>> =
        answers.lines().skip(1).map(|row| row.split('\t').collect()).collect();
    assert_eq!(rows.len(), 1080);
    for row in rows {
        let arguments = ["user", "permissions", row[1], "--path", row[2], "--output-format=json"];
        let answer = run(sites[row[0]].command().args(arguments)).ok();
        let answer: BTreeMap<String, BTreeMap<String, u8>> = serde_json::from_str(&answer).unwrap();
        let held: Vec<&str> = answer[row[2]].keys().map(String::as_str).collect();
        assert_eq!(or_dash(&held.join(",")), row[3], "{row:?}");
    }
}

#[test]
fn all_287_check_answers_agree() {
    let (sites, answers) = (sites(), data("acl/checks.jsonl"));
    assert_eq!(answers.lines().count(), 287);
    for line in answers.lines() {
        let row: Value = serde_json::from_str(line).unwrap();
        let mut command = sites[row["file"].as_str().unwrap()].command();
        command.args(["check", row["user"].as_str().unwrap(), &row["check"].to_string()]);
        for (key, value) in row["params"].as_object().unwrap() {
            command.args(["--param", &format!("{key}={}", value.as_str().unwrap())]);
        }
        assert_eq!(run(&mut command).status, i32::from(row["allowed"] == false), "{line}");
    }
}

#[test]
fn both_role_tables_agree() {
    let site = Site::empty();
    for version in [8, 9] {
        site.write("../pveauth.toml", format!("pve_version = {version}"));
        let (names, privileges) =
            (site.column("role list", "roleid"), site.column("role list", "privs"));
        let rows = names.iter().zip(&privileges);
        let ours: String = rows.map(|(name, set)| format!("{name}\t{}\n", or_dash(set))).collect();
        assert_eq!(ours, data(&format!("roles-pve{version}.tsv")));
    }
}
