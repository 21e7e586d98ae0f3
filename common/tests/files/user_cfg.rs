use std::collections::HashMap;

use proptest::prelude::*;
use proptest::sample::select;
use pveauth_common::acl::{AclPath, Check, IndexedUserCfg, Params, PveVersion};
use pveauth_common::names::{Subject, UserId};
use pveauth_common::text::{decode_free_text, encode_free_text};
use pveauth_common::user_cfg::UserCfg;

use crate::{assert_says, seeded, user};

/// Each name is a part of another, to trip a search that forgets where names end.
pub const USERS: [&str; 4] = ["jo@pve", "jo@pve2", "mojo@pve", "@jo@pve"];
pub const PATHS: [&str; 6] = ["/", "/nodes", "/nodes/a", "/pool/p", "/pool/p/q", "/vms/1"];

fn parse(text: &str) -> UserCfg {
    UserCfg::parse(text, PveVersion::V9)
}

#[test]
fn flags_follow_perl_and_a_later_line_replaces_an_earlier() {
    for (flag, enabled) in [("", false), ("0", false), (" 0 ", false), ("no", true), ("00", true)] {
        let cfg = parse(&format!("user:joe@pve:1:5:Joe:::::\nuser:joe@pve:{flag}::::::"));
        let joe = &cfg.users["joe@pve"];
        assert_eq!((joe.enabled, joe.expire, joe.first_name.as_str()), (enabled, 0, ""), "{flag}");
    }
}

#[test]
fn a_user_id_has_proxmoxs_form() {
    let longest = format!("{}@pve", "ü".repeat(60));
    for valid in ["a@bc", "a$(id)@pve", "-rf@pve", "ann@example.com@pve", &longest] {
        assert!(UserId::parse(valid).is_some(), "{valid}");
    }
    let too_long = format!("x{longest}");
    for invalid in ["joe", "@pve", "joe@p", "joe@1x", "j e@pve", "../x@pve", "j:e@pve", &too_long] {
        assert_eq!(UserId::parse(invalid), None, "{invalid}");
    }
    assert_eq!(user("ann@example.com@pve").name(), "ann@example.com");
}

#[test]
fn a_bad_line_is_skipped_with_its_number_and_a_fix() {
    for (line, complaint) in [
        (
            "user:joe:1:0::::::",
            "'joe' is not a valid user ID, so the line is skipped; write NAME@REALM",
        ),
        ("user:joe@pve:1:-1::::::", "'-1' is not a valid expiry time"),
        ("token:joe@pve!ci:0:1::", "'joe@pve!ci' has no user above it"),
        ("group:two words:::", "'two words' is not a valid group name"),
        ("pool:a/b/c/d::::", "'a/b/c/d' is not a valid pool name"),
        ("role:NoAccess:Sys.Console:", "'NoAccess' is a built-in role"),
        ("acl:1:/:ada@pve:Later:", "'Later' is not a role that is defined above"),
        ("acl:1:/a b:ada@pve:PVEAdmin:", "'/a b' is not a valid path"),
        ("acl:1:/:ada@pve!none:PVEAdmin:", "'ada@pve!none' is not a token that is defined above"),
        ("hunter2", "unknown kind of line"),
    ] {
        let around =
            |line: &str| format!("user:ada@pve:1:0::::::\n\n{line}\nrole:Later:Sys.Audit:");
        let mut cfg = parse(&around(line));
        assert_says(cfg.problems.remove(0), &format!("user.cfg, line 3: {complaint}"));
        assert_eq!(cfg, parse(&around("")), "{line}");
    }
}

#[test]
fn a_path_that_is_too_deep_is_skipped_and_grants_nothing() {
    let passes = |cfg: &UserCfg, path: &str| {
        let check = Check::parse(r#"["perm", "{path}", ["Sys.Console"]]"#).unwrap();
        let params = Params::from([("path".into(), path.into())]);
        check.allows(cfg, &Subject::User(user("jo@pve")), &params)
    };
    for depth in [64, 65, 200_000] {
        let path = "/a".repeat(depth);
        let cfg = parse(&format!("acl:1:/:jo@pve:Administrator:\nacl:1:{path}:jo@pve:NoAccess:"));
        assert!(passes(&cfg, &"/a".repeat(63)));
        assert!(!passes(&cfg, &path) && !passes(&cfg, &format!("{path}/below")), "{depth}");
        assert_eq!(cfg.problems.len(), usize::from(depth > 64));
        for problem in &cfg.problems {
            assert_eq!(problem.line, Some(2));
            assert_says(problem, "is more than 64 levels deep, so the line is skipped");
        }
    }
}

#[test]
fn the_indexed_cfg_finds_a_name_in_any_case_in_its_own_realm() {
    let names = ["Pat@corp", "PAT@corp", "pat@CORP", "Änne@x@corp"];
    let indexed =
        IndexedUserCfg::new(parse(&names.map(|id| format!("user:{id}:1:0::::::\n")).concat()));
    let found = |typed| indexed.users_in_any_case(typed).to_vec();
    assert_eq!(found("pat@corp"), ["PAT@corp", "Pat@corp"].map(user));
    assert_eq!(found("Pat@CORP"), [user("pat@CORP")]);
    assert_eq!(found("änne@X@corp"), [user("Änne@x@corp")]);
    assert!(found("Pat@Corp").is_empty() && found("Pat").is_empty());
}

pub fn any_line() -> impl Strategy<Value = String> {
    let names =
        || proptest::sample::subsequence(USERS.to_vec(), 0..4).prop_map(|all| all.join(","));
    let groups = select(vec!["", "@g", "@h;@g"]);
    let role = select(vec!["NoAccess", "PVEAuditor", "PVESysAdmin", "Own"]);
    prop_oneof![
        (select(USERS.to_vec()), 0..2, select(USERS.to_vec()))
            .prop_map(|(id, enabled, other)| format!("user:{id}:{enabled}:0:::{other}:::")),
        (select(vec!["g", "h"]), names()).prop_map(|(name, all)| format!("group:{name}:{all}::")),
        select(vec!["pool:p::1::", "pool:p/q::1::", "role:Own:VM.Audit:"]).prop_map(String::from),
        (0..2, select(PATHS.to_vec()), names(), groups, role).prop_map(
            |(down, path, users, groups, role)| format!(
                "acl:{down}:{path}:{users} {groups}:{role}:"
            )
        ),
    ]
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn parsing_for_one_user_agrees_with_parsing_the_whole_file(lines in prop::collection::vec(any_line(), 0..30)) {
        let text = lines.join("\n");
        let whole = parse(&text);
        for id in USERS.map(user) {
            let own = UserCfg::parse_for(&text, PveVersion::V9, &id);
            prop_assert_eq!(own.users.get(&id), whole.users.get(&id));
            let who = Subject::User(id);
            for path in PATHS.map(|path| AclPath::parse(path).unwrap()) {
                prop_assert_eq!(own.permissions(&who, &path), whole.permissions(&who, &path));
            }
        }
    }

    #[test]
    fn the_indexed_cfg_answers_as_the_plain_one_does(lines in prop::collection::vec(any_line(), 0..30)) {
        let indexed = IndexedUserCfg::new(parse(&lines.join("\n")));
        for id in USERS.map(user) {
            prop_assert!(indexed.cfg().groups_of(&id).eq(indexed.groups_of(&id)));
            let who = Subject::User(id);
            for path in PATHS.map(|path| AclPath::parse(path).unwrap()) {
                prop_assert_eq!(indexed.walk(&who, &path), indexed.cfg().walk(&who, &path));
            }
        }
    }

    #[test]
    fn users_who_share_a_key_have_the_same_permissions(lines in prop::collection::vec(any_line(), 0..12)) {
        let indexed = IndexedUserCfg::new(parse(&lines.join("\n")));
        let mut seen = HashMap::new();
        for id in USERS.map(user).into_iter().chain([user("root@pam"), user("unlisted@pve")]) {
            let Some(key) = indexed.permissions_key(&id) else { continue };
            let who = Subject::User(id);
            let held = PATHS.map(|path| indexed.permissions(&who, &AclPath::parse(path).unwrap()));
            prop_assert_eq!(*seen.entry(key).or_insert(held), held, "{:?}", who);
        }
        prop_assert!(!seen.is_empty());
    }

    #[test]
    fn any_free_text_stays_one_field_and_comes_back(text in any::<String>()) {
        let field = encode_free_text(&text);
        prop_assert!(!field.contains([':', '\n', '\r']));
        prop_assert_eq!(decode_free_text(&field), text);
    }
}
