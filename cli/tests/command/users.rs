//! `init`, `user`, `passwd` and `id`.

use std::os::unix::fs::MetadataExt;

use pveauth_auth::password::verify;
use pveauth_common::shadow::hash_of;
use serde_json::json;

use crate::assert_says;
use crate::site::{Site, data};

fn has_password(site: &Site, name: &str, password: &str) -> bool {
    let file = site.read("priv/shadow.cfg");
    hash_of(&file, name)
        .is_some_and(|hash| hash.starts_with("$5$") && verify(password.as_bytes(), hash))
}

#[test]
fn init_makes_a_store_once_and_keeps_its_secrets_private() {
    let site = Site::bare();
    site.run("user list").fails_with("run 'pveauth init'");
    site.run("init").ok();
    assert_eq!(site.column("user list", "userid"), ["root@pam"]);
    assert_eq!(site.column("realm list", "realm"), ["pam", "pve"]);
    site.run("user add joe@pve --password joe-passphrase").ok();
    for name in ["priv", "priv/shadow.cfg"] {
        assert_eq!(site.path(name).metadata().unwrap().mode() & 0o077, 0, "{name}");
    }
    site.refuses("init", "is a store already");
}

#[test]
fn changing_one_user_changes_only_that_users_line() {
    let site = Site::sample();
    let mut expected = site.files();
    site.run("usermod joe@pve -enable 0 -comment 'on leave: 100% ☃' -email joe@example.com").ok();
    let line = "user:joe@pve:0:0:Joe:Doe:joe@example.com:on leave%3A 100%25 %E2%98%83:x:";
    let file = data("site/pve/user.cfg").replace("user:joe@pve:1:0:Joe:Doe:::x:", line);
    expected.insert(site.path("user.cfg"), file);
    assert_eq!(site.files(), expected);
}

#[test]
fn a_new_user_is_listed_with_all_that_was_given() {
    let site = Site::sample();
    let options = "--firstname Bo --lastname Ek --email bo@example.com --comment hi --enable no \
                   --expire 4000000000 --groups admins,empty --password bo-passphrase";
    site.run(&format!("user add bo@pve {options}")).ok();
    let bo = json!({
        "userid": "bo@pve", "enable": 0, "expire": 4_000_000_000_u64, "firstname": "Bo",
        "lastname": "Ek", "email": "bo@example.com", "comment": "hi", "realm-type": "pve",
        "groups": "admins,empty", "tokens": [],
    });
    assert_eq!(site.row("user list --full", "bo@pve"), bo);
    assert_eq!(site.column("user list --enabled 0", "userid"), ["bo@pve", "dis@pve"]);
    assert!(has_password(&site, "bo", "bo-passphrase"));
    assert_says(&site.read("user.cfg"), "user:barred@pve:1:0::::::\nuser:bo@pve:0:");
}

#[test]
fn groups_replace_the_old_ones_unless_appended() {
    let site = Site::sample();
    for (options, groups) in [
        ("--groups admins --append", "admins,operators"),
        ("--comment none", "admins,operators"),
        ("--groups 'empty;root' --groups sudo", "empty,root,sudo"),
        ("--groups ''", ""),
    ] {
        site.run(&format!("user modify joe@pve {options}")).ok();
        assert_eq!(site.row("user list --full", "joe@pve")["groups"], groups, "{options}");
    }
}

/// Gives joe@pve something in every file, next to a user whose name ends in his.
fn site_with_all_of_joe() -> Site {
    let site = Site::sample();
    site.append("user.cfg", "token:joe@pve!ci:0:1::\nacl:1:/vms:joe@pve!ci,ada@pve:PVEAuditor:\n");
    site.write("priv/token.cfg", "ada@pve!backup 1111\njoe@pve!ci 2222\n");
    site.ssh_key("laptop");
    site.sh("pveauth user add mojoe@pve --groups operators --password mojoe-passphrase
         pveauth acl modify / --users joe@pve,mojoe@pve --roles PVEAuditor
         for user in joe mojoe; do pveauth ssh-key add $user@pve laptop.pub; done")
        .ok();
    site
}

#[test]
fn deleting_a_user_removes_all_of_that_user_and_nothing_else() {
    let site = site_with_all_of_joe();
    let count = |name: &str| site.files().into_values().collect::<String>().matches(name).count();
    let others = ["mojoe", "ada", "kim"].map(count);
    site.run("userdel joe@pve").ok();
    assert_eq!(["mojoe", "ada", "kim"].map(count), others);
    assert_eq!(count("joe"), count("mojoe"));
    assert_eq!(site.read("priv/token.cfg"), "ada@pve!backup 1111\n");
}

#[test]
fn a_new_user_inherits_nothing_from_an_earlier_one_of_that_name() {
    let site = site_with_all_of_joe();
    site.write("user.cfg", site.read("user.cfg").replace("user:joe@pve:1:0:Joe:Doe:::x:\n", ""));
    let ran = site.run("user add joe@pve");
    ran.ok();
    assert_says(&ran.stderr, "SSH keys; a password; token secrets; second factors; memberships");
    assert_eq!(site.json("user permissions joe@pve"), json!({}));
    assert_eq!(site.json("user tfa list joe@pve"), json!([]));
    assert_eq!(site.json("user token list joe@pve"), json!([]));
    assert_eq!(site.column("ssh-key list joe@pve", "state"), ["set-aside"]);
    assert!(!has_password(&site, "joe", "joe-passphrase"));
}

#[test]
fn a_refused_change_to_a_user_changes_no_file() {
    let site = Site::sample();
    site.append("user.cfg", "user:bad@pve:1:soon::::::\n");
    for (arguments, words) in [
        ("user add joe@pve", "exists already"),
        ("user add pat.lee@corp", "Pat.Lee@corp exists already"),
        ("user add bad@pve", "user.cfg, line 49: bad@pve has a line here"),
        ("user add joe", "write NAME@REALM"),
        ("user add 'a:b@pve'", "write NAME@REALM"),
        ("user add 'x,ada@pve'", "cannot hold ','"),
        ("user add bo@pvee", "did you mean 'pve'?"),
        ("user add bo@pve --password bo-passphrase --groups admins,admns", "mean 'admins'?"),
        ("user add bo@pve --password short", "8 to 64"),
        ("user add bo@dir --password bo-passphrase", "only realm pve"),
        ("user add bo@pve --email 'a@b:1:0'", "write NAME@DOMAIN"),
        ("user add bo@pve --expire -1", "invalid value"),
        ("user add bo@pve --keys x", "has no factors in tfa.cfg"),
        ("user modify joe@pve --enable 0 --groups nothing", "there is no group"),
        ("user modify joe@pve --enable=maybe", "write 1 or 0"),
        ("user modify joe@pve --keys ''", "has factors in tfa.cfg"),
        ("user modify leo@otp --keys 'not a key'", "not valid for tfa type oath"),
        ("user modify jeo@pve --enable 0", "did you mean 'joe@pve'?"),
        ("user modify bad@pve --expire 0", "user.cfg has lines that are skipped"),
        ("user delete root@pam", "cannot be deleted"),
        ("user delete nobody@pve", "there is no user"),
        ("passwd joe@pve <<<short", "8 to 64"),
        ("passwd joe@pve </dev/null", "nothing was entered"),
        ("passwd joe@pve </dev/zero", "longer than 512 bytes"),
        ("passwd heinz@pam <<<a-passphrase", "run 'passwd heinz'"),
        ("passwd lena@dir <<<a-passphrase", "on the server of realm dir"),
        ("id retire nobody@pve", "has no UID or GID"),
    ] {
        site.refuses(arguments, words);
    }
    site.write("priv/tfa.cfg", "{");
    site.refuses("user delete ada@pve", "priv/tfa.cfg, line 1");
}

#[test]
fn passwd_reads_one_line_from_a_pipe() {
    let site = Site::sample();
    let changes = site.changes(r"passwd joe@pve < <(printf ' two words \r\nmore\n')");
    assert!(changes.len() == 2 && changes.iter().all(|line| line[1..].starts_with("joe:$5$")));
    assert!(has_password(&site, "joe", " two words "));
}

#[test]
fn passwd_asks_twice_on_a_terminal_and_shows_nothing() {
    let site = Site::sample();
    for (again, status, password) in
        [("other-passphrase", 1, "joe-passphrase"), ("new-passphrase", 0, "new-passphrase")]
    {
        let mut terminal = site.on_a_terminal("", "passwd joe@pve");
        terminal.answers("New password: ", "new-passphrase");
        assert_eq!(terminal.sees("Retype").trim(), "Retype");
        terminal.answers("password: ", again);
        assert_eq!(terminal.exit_code(), Some(status));
        assert!(has_password(&site, "joe", password));
    }
}

#[test]
fn tokens_are_listed() {
    let token = json!([{ "tokenid": "backup", "expire": 0, "privsep": 1, "comment": "nightly" }]);
    assert_eq!(Site::sample().json("user token list ada@pve"), token);
}

#[test]
fn a_retired_uid_stays_listed_beside_the_fresh_one() {
    let site = Site::sample();
    site.write("priv/pveauth/ids", data("stored/ids-1"));
    let joes = |state: &str| {
        let rows = site.json("id list").as_array().unwrap().clone().into_iter();
        let own = rows.filter(|row| row["name"] == "joe@pve" && row["state"] == state);
        own.map(|row| row["id"].as_u64().unwrap()).collect::<Vec<_>>()
    };
    let old = joes("current")[0];
    site.run("id retire joe@pve").ok();
    let fresh = joes("current");
    assert!(joes("retired").contains(&old) && fresh.len() == 1 && fresh[0] != old);

    site.run("user delete joe@pve").ok();
    assert_eq!(joes("deleted"), fresh);
    let warning = site.run("user add joe@pve").stderr;
    assert_says(&warning, &format!("gets the UID {}, which replaced a retired one", fresh[0]));
    assert_says(&warning, "run 'pveauth id retire joe@pve'");
}

#[test]
fn a_new_user_with_a_deleted_users_name_is_said_to_own_its_files() {
    let site = Site::sample();
    site.write("priv/pveauth/ids", "pveauth-ids 1\n2000000123 joe@pve\n");
    site.run("user delete joe@pve").ok();
    let warning = site.run("user add joe@pve").stderr;
    assert_says(&warning, "an earlier joe@pve had the UID 2000000123, and the new one owns its");
    assert_says(&warning, "run 'pveauth id retire joe@pve'");
}
