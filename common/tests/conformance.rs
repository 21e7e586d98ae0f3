//! Our answers against those recorded from Proxmox's own code.

use pveauth_common::acl::{AclPath, Check, IndexedUserCfg, Params, PveVersion, built_in_roles};
use pveauth_common::names::{Subject, UserId};
use pveauth_common::user_cfg::UserCfg;
use serde_json::Value;

fn data(name: &str) -> String {
    std::fs::read_to_string(format!("{}/../tests/data/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn or_dash(privileges: impl ToString) -> String {
    Some(privileges.to_string()).filter(|names| !names.is_empty()).unwrap_or("-".into())
}

#[test]
fn all_1080_permission_answers_agree() {
    let answers = data("acl/permissions.tsv");
    let rows: Vec<Vec<&str>> =
        answers.lines().skip(1).map(|row| row.split('\t').collect()).collect();
    assert_eq!(rows.len(), 1080);
    for row in rows {
        let text = data(&format!("acl/{}", row[0]));
        let (who, path) = (Subject::parse(row[1]).unwrap(), AclPath::parse(row[2]).unwrap());
        let roster = IndexedUserCfg::new(UserCfg::parse(&text, PveVersion::V9));
        let whole = roster.cfg().permissions(&who, &path);
        assert_eq!(roster.permissions(&who, &path), whole, "{row:?}");
        assert_eq!(or_dash(whole.held), row[3], "{row:?}");
        if let Some(user) = UserId::parse(row[1]) {
            let as_a_login_reads = UserCfg::parse_for(&text, PveVersion::V9, &user);
            assert_eq!(as_a_login_reads.permissions(&who, &path), whole, "{row:?}");
        }
    }
}

#[test]
fn all_287_check_answers_agree() {
    let answers = data("acl/checks.jsonl");
    assert_eq!(answers.lines().count(), 287);
    for line in answers.lines() {
        let row: Value = serde_json::from_str(line).unwrap();
        let cfg = UserCfg::parse(
            &data(&format!("acl/{}", row["file"].as_str().unwrap())),
            PveVersion::V9,
        );
        let caller = Subject::parse(row["user"].as_str().unwrap()).unwrap();
        let params: Params = serde_json::from_value(row["params"].clone()).unwrap();
        let check = Check::from_json(&row["check"]).unwrap();
        assert_eq!(check.allows(&cfg, &caller, &params), row["allowed"], "{line}");
        assert_eq!(
            IndexedUserCfg::new(cfg).allows(&check, &caller, &params),
            row["allowed"],
            "{line}"
        );
    }
}

#[test]
fn both_role_tables_agree() {
    for (version, file) in [(PveVersion::V8, "roles-pve8.tsv"), (PveVersion::V9, "roles-pve9.tsv")]
    {
        let ours: Vec<String> = built_in_roles(version)
            .map(|(name, set)| format!("{name}\t{}", or_dash(set)))
            .collect();
        assert_eq!(ours, data(file).lines().collect::<Vec<_>>());
    }
}
