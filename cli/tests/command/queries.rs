//! `who`, `explain`, `check` and `user permissions`.

use pveauth_tests::site::users;
use serde_json::{Value, json};

use crate::assert_says;
use crate::site::Site;

fn step(site: &Site, user: &str, name: &str) -> Value {
    let answer = site.json(&format!("explain '{user}'"));
    answer["steps"].as_array().unwrap().iter().find(|step| step["step"] == name).unwrap().clone()
}

/// Runs every command that `explain` suggests.
fn repair(site: &Site, user: &str) -> Vec<String> {
    let answer = site.json(&format!("explain '{user}'"));
    let fixes = answer["steps"].as_array().unwrap().iter();
    let fixes = fixes.flat_map(|step| step["cure"].as_array().unwrap());
    let fixes: Vec<String> = fixes.map(|fix| fix.as_str().unwrap().to_owned()).collect();
    fixes.iter().for_each(|fix| drop(site.sh(&format!("{fix} <<<a-passphrase")).ok()));
    fixes
}

#[test]
fn who_and_explain_admit_the_active_users_with_a_console_and_a_login_method() {
    let site = Site::sample();
    let no_accounts = ["-rf@pve", "a$(id)@pve", "heinz@pam", "root@pam"];
    let no_way_in = ["nokey@otp", "nopw@pve", "sso@idp", "wes@pve"];
    let (listed, permitted) = (site.column("who", "userid"), site.column("who --all", "userid"));
    for (user, facts) in users().as_object().unwrap() {
        let is_permitted = facts["active"] == true
            && facts["console_on_node1"] == true
            && !no_accounts.contains(&user.as_str());
        let may_log_in = is_permitted && !no_way_in.contains(&user.as_str());
        assert_eq!((permitted.contains(user), listed.contains(user)), (is_permitted, may_log_in));
        assert_eq!(site.run(&format!("explain '{user}'")).status, i32::from(!may_log_in), "{user}");
    }
    let remarks = site.run("who").stderr;
    assert_says(&remarks, "Left out: 4 permitted users");
    assert_says(&remarks, "Left out: 2 users that cannot be exported to Linux");
}

#[test]
fn who_shows_realm_factors_keys_and_the_entry_that_admits() {
    let site = Site::sample();
    site.ssh_key("laptop");
    site.run("ssh-key add joe@pve laptop.pub").ok();
    let entry = json!({
        "path": "/nodes", "roleid": "ShellOnly", "type": "group", "ugid": "operators", "propagate": 1,
    });
    let joe = json!({
        "userid": "joe@pve", "realm": "pve", "ways": ["password", "cluster-key"],
        "factors": ["totp", "recovery"], "mfa": 0, "expire": 0, "ssh-keys": 1, "acl": [entry],
    });
    assert_eq!(site.row("who", "joe@pve"), joe);
    assert_eq!(site.row("who --service login", "joe@pve")["ways"], json!(["password"]));
    assert_says(&site.run("who").ok(), "Administrator for @admins on /\n");
}

#[test]
fn who_shows_the_expiry_and_whether_every_login_needs_a_second_factor() {
    let site = Site::sample();
    assert_eq!(site.row("who", "temp@pve")["expire"], 4_000_000_000_u64);
    assert_says(&site.run("who").ok(), "2096-10-02T07:06:40Z");
    let needs_it = || ["ada@pve", "joe@pve"].map(|user| site.row("who", user)["mfa"] == 1);
    assert_eq!(needs_it(), [false, true]);
    site.ssh_key("laptop");
    site.run("ssh-key add joe@pve laptop.pub").ok();
    assert_eq!(needs_it(), [false, false]);
    site.settings("ssh.methods = [\"password\", \"key+code\"]");
    assert_eq!(needs_it(), [false, true]);
}

#[test]
fn a_damaged_key_is_no_way_in() {
    let site = Site::sample();
    site.write("priv/pveauth/ssh-keys", "pveauth-ssh-keys 1\nactive sso@idp ssh-ed25519 AAAA\n");
    assert_eq!(site.row("who", "sso@idp"), Value::Null);
    assert_eq!(site.run("explain sso@idp").status, 1);
}

#[test]
fn who_follows_the_node_and_the_services_own_settings() {
    let site = Site::sample();
    let on_node2 = site.column("who --node node2", "userid");
    assert!(["other@pve", "barred@pve"].iter().all(|user| on_node2.contains(&user.to_string())));
    site.settings(
        "[login.service.sudo]\nrequire = [\"perm\", \"/\", [\"Sys.Modify\"]]\n\
         [login.service.login]\nsecond_factor = \"required\"",
    );
    assert_eq!(site.column("who --service sudo", "userid"), ["ada@pve"]);
    assert_eq!(
        site.column("who --service LOGIN", "userid"),
        ["joe@pve", "kim@pve", "leo@otp", "lock@pve", "una@pve", "yuki@keys"]
    );
    site.refuses("who --service proxmox-ve-auth", "does not handle");
}

#[test]
fn nobody_is_listed_by_password_while_the_factors_cannot_be_read() {
    let site = Site::sample();
    site.write("priv/tfa.cfg", "{\"users\": {");
    assert_eq!(site.json("who"), json!([]));
    assert_says(&site.run("who").stderr, "priv/tfa.cfg, line 1: the JSON ends too early");
    site.run("explain ada@pve").fails_with("the JSON ends too early");
}

#[test]
fn who_lists_ten_thousand_users_in_a_thousand_groups() {
    let mut cfg: String = (0..10_000).map(|n| format!("user:u{n}@pve:1:0::::::\n")).collect();
    for group in 0..1000 {
        let members: String = (0..10).map(|n| format!("u{}@pve,", group * 10 + n)).collect();
        cfg += &format!("group:g{group}:{members}::\n");
    }
    cfg.extend((0..500).map(|group| format!("acl:1:/nodes:@g{}:PVESysAdmin:\n", group * 2)));
    let site = Site::with_users(&cfg);
    let rows = site.json("who --all");
    assert_eq!(rows.as_array().unwrap().len(), 5000);
    assert_eq!(site.row("who --all", "u9985@pve")["acl"][0]["ugid"], "g998");
}

#[test]
fn explain_draws_what_replaced_what() {
    let ran = Site::sample().run("explain barred@pve");
    let walk = [
        "failed  permission     it takes Sys.Console on /nodes/node1",
        "/                   no entry",
        "└─ /nodes           ShellOnly for @operators: replaced at /nodes/node1",
        "   └─ /nodes/node1  NoAccess for barred@pve: counts",
        "run: pveauth acl delete /nodes/node1 --users barred@pve --roles NoAccess",
    ];
    ran.fails_with(&walk.join(&format!("\n{:23}", "")));
}

#[test]
fn explain_tells_each_reason_for_which_an_entry_does_not_count() {
    let site = Site::with_users(
        "user:joe@pve:1:0::::::\ngroup:ops:joe@pve::\nacl:0:/:joe@pve:Administrator:\n\
         acl:1:/nodes:joe@pve:PVEAdmin:\nacl:1:/nodes/node1:@ops:Administrator:\n\
         acl:1:/nodes/node1:joe@pve:NoAccess,PVESysAdmin:\n",
    );
    let walk = &step(&site, "joe@pve", "permission")["walks"][0];
    let effects = walk["entries"].as_array().unwrap().iter().map(|entry| &entry["effect"]);
    assert_eq!(
        effects.collect::<Vec<_>>(),
        ["not-propagated", "replaced", "counts", "cancelled", "outranked"]
    );
}

#[test]
fn the_commands_that_explain_suggests_let_the_user_in() {
    let site = Site::sample();
    site.append("user.cfg", "user:all@pve:0:1::::::\nacl:1:/nodes/node1:all@pve:NoAccess:\n");
    for (user, commands) in [
        ("barred@pve", 1),
        ("dis@pve", 1),
        ("old@pve", 1),
        ("nopw@pve", 1),
        ("vm@pve", 1),
        ("other@pve", 1),
        ("all@pve", 4),
    ] {
        assert_eq!(repair(&site, user).len(), commands, "{user}");
        site.run(&format!("explain {user}")).ok();
    }
    assert_eq!(repair(&site, "lock@pve"), ["pveauth user tfa unlock lock@pve"]);
    assert_eq!(step(&site, "lock@pve", "second-factor")["detail"], "totp or recovery");
}

#[test]
fn explain_knows_slips_other_cases_and_local_accounts() {
    let site = Site::sample();
    site.run("explain joe").fails_with("did you mean 'joe@pve'?");
    site.run("explain root").fails_with("pveauth does not handle root.");
    site.run("explain new@pve").fails_with("run: pveauth user add new@pve");
    site.run("explain wes@pve").fails_with("run: pveauth user tfa add wes@pve --type totp");
    site.run("explain sso@idp").fails_with("run: pveauth ssh-key add sso@idp");
    assert_says(&site.run("explain pat.lee@corp").ok(), "Pat.Lee@corp is in user.cfg");

    site.append("user.cfg", "user:PAT.LEE@corp:1:0::::::\n");
    assert_eq!(site.run("explain Pat.Lee@corp").status, 1);
    assert_eq!(site.row("who --all", "Pat.Lee@corp"), Value::Null);
}

#[test]
fn permissions_say_which_privileges_propagate() {
    let site = Site::with_users(
        "user:joe@pve:1:0::::::\ntoken:joe@pve!ci:0:1::\npool:dev::100::\nrole:Look:VM.Audit:\n\
         role:Use:VM.Console:\nacl:0:/vms:joe@pve:Look:\nacl:1:/pool/dev:joe@pve,joe@pve!ci:Use:\n",
    );
    let pool = json!({ "/pool/dev": { "VM.Console": 1 }, "/vms/100": { "VM.Console": 0 } });
    assert_eq!(site.json("user permissions 'joe@pve!ci'"), pool);
    assert_eq!(site.json("user token permissions joe@pve ci"), pool);
    assert_eq!(site.json("user permissions joe@pve")["/vms"], json!({ "VM.Audit": 0 }));
    assert_eq!(site.json("user permissions joe@pve -path /vms/7/"), json!({ "/vms/7": {} }));
    site.refuses("user permissions 'joe@pve!cd'", "there is no token");
    site.refuses("user permissions joe@pve --path ''", "write a path");
}

#[test]
fn check_keeps_a_wrong_call_apart_from_a_no() {
    let site = Site::sample();
    let console = r#"'["perm", "/nodes/{node}", ["Sys.Console"]]'"#;
    for (arguments, status) in [
        (format!("joe@pve {console} --param node=node1"), 0),
        (format!("barred@pve {console} --param node=node1"), 1),
        (format!("nobody@pve {console} --param node=node1"), 1),
        (format!("joe {console}"), 2),
        (format!("joe@pve {console} --param node"), 2),
        ("joe@pve '[\"perm\"'".into(), 2),
        ("joe@pve '[\"maybe\"]'".into(), 2),
        ("joe@pve".into(), 2),
    ] {
        assert_eq!(site.run(&format!("check {arguments}")).status, status, "{arguments}");
    }
    assert_eq!(Site::bare().run(&format!("check joe@pve {console}")).status, 2);
}
