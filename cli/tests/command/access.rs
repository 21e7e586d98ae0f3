//! `group`, `role`, `pool` and `acl`, and the ways in which pveum lets them be typed.

use serde_json::json;

use crate::assert_says;
use crate::site::Site;

#[test]
fn the_older_spellings_write_what_proxmox_would() {
    let site = Site::empty();
    let ran = site.sh(r#"pveauth groupadd admin -comment "System Administrators"
        pveauth useradd joe@pve -comment "Just a test" -group admin
        pveauth usermod joe@pve -enable 0
        pveauth roleadd PVE_Power-only -privs "VM.PowerMgmt VM.Console"
        pveauth aclmod /access/realm/pve -user joe@pve -role PVEUserAdmin
        pveauth aclmod /pool/dev-pool/ -group admin -role PVEAdmin"#);
    ran.ok();
    assert_says(&ran.stderr, "reserves role names that start with 'PVE'");
    assert_eq!(
        site.read("user.cfg"),
        "user:joe@pve:0:0::::Just a test::\nuser:root@pam:1:0::::::\n\
         group:admin:joe@pve:System Administrators:\nrole:PVE_Power-only:VM.Console,VM.PowerMgmt:\n\
         acl:1:/access/realm/pve:joe@pve:PVEUserAdmin:\nacl:1:/pool/dev-pool:@admin:PVEAdmin:\n"
    );
    site.sh("pveauth groupmod admin -comment none
         pveauth rolemod PVE_Power-only -privs VM.Audit
         pveauth acldel /access/realm/pve -user joe@pve -role PVEUserAdmin
         pveauth roledel PVE_Power-only
         pveauth groupdel admin
         pveauth userdel joe@pve")
        .ok();
    assert_eq!(site.read("user.cfg"), "user:root@pam:1:0::::::\n\n\n\n\n");
}

#[test]
fn an_option_takes_one_dash_or_two_any_clear_prefix_and_any_place() {
    for arguments in [
        "user add joe@pve --comment=-x --enable=0",
        "user add -co -x -en 0 joe@pve",
        "useradd --enable off joe@pve -COMMENT -x",
        "us a -comment=-x -enable 0 -- joe@pve",
    ] {
        assert_eq!(Site::empty().changes(arguments), ["+user:joe@pve:0:0::::-x::"], "{arguments}");
    }
    let site = Site::empty();
    assert_eq!(site.changes("useradd -enable -rf@pve"), ["+user:-rf@pve:1:0::::::"]);
    site.refuses("useradd joe@pve -e 0", "write --email or --enable or --expire");
    site.refuses("useradd joe@pve --coment x", "'--comment'");
    site.refuses("useradd joe@pve --comment", "a value is required");
    assert_says(&site.run("help useradd").ok(), "Usage: pveauth user add");
}

#[test]
fn a_group_comes_and_goes_with_its_entries() {
    let site = Site::sample();
    assert_eq!(site.changes("group add night --comment 'a: b'"), ["+group:night::a%3A b:"]);
    site.run("group modify admins --comment 'On call'").ok();
    let admins = json!({ "groupid": "admins", "comment": "On call", "users": "ada@pve" });
    assert_eq!(site.row("group list", "admins"), admins);
    assert_eq!(
        site.changes("group delete admins"),
        ["-group:admins:ada@pve:On call:", "-acl:1:/:@admins:Administrator:"]
    );
}

#[test]
fn a_roles_privileges_are_replaced_unless_appended() {
    let site = Site::sample();
    for (options, privileges) in [
        ("--privs VM.Audit --append", "Sys.Console,VM.Audit"),
        ("--privs 'Sys.Audit,Pool.Audit'", "Pool.Audit,Sys.Audit"),
    ] {
        site.run(&format!("role modify ShellOnly {options}")).ok();
        let role = json!({ "roleid": "ShellOnly", "privs": privileges, "special": 0 });
        assert_eq!(site.row("role list", "ShellOnly"), role);
    }
    assert_eq!(
        site.changes("role delete ShellOnly"),
        ["-role:ShellOnly:Pool.Audit,Sys.Audit:", "-acl:1:/nodes:@operators:ShellOnly:"]
    );
}

#[test]
fn a_new_group_or_role_revives_no_old_entry() {
    let site = Site::sample();
    site.append("user.cfg", "acl:1:/:@gone:Administrator:\nacl:1:/:joe@pve:Gone:\n");
    assert_eq!(site.changes("group add gone"), ["-acl:1:/:@gone:Administrator:", "+group:gone:::"]);
    assert_eq!(site.changes("role add Gone"), ["-acl:1:/:joe@pve:Gone:", "+role:Gone::"]);
}

#[test]
fn pools_nest_and_hold_guests_and_storages() {
    let site = Site::sample();
    site.sh("pveauth pool add dev/web --comment Web
         pveauth pool modify dev/web --vms 101,102 --storage nfs --allow-move
         pveauth acl modify /pool/dev/web --users joe@pve --roles PVEVMUser")
        .ok();
    assert_says(&site.read("user.cfg"), ":100:local:\npool:dev/web:Web:101,102:nfs:\n");
    assert_eq!(site.column("pool list", "poolid"), ["dev", "dev/web"]);
    assert_eq!(
        site.json("pool list --poolid dev/web --type storage")[0]["members"],
        json!([{ "id": "storage/nfs", "type": "storage", "storage": "nfs" }])
    );
    site.run(r#"check joe@pve '["perm", "/vms/102", ["VM.Console"]]'"#).ok();

    site.refuses("pool delete dev", "holds pool dev/web");
    site.run("pool modify dev/web --vms 101,102 --storage nfs --delete").ok();
    assert_eq!(
        site.changes("pool delete dev/web"),
        ["-pool:dev/web:Web:::", "-acl:1:/pool/dev/web:joe@pve:PVEVMUser:"]
    );
}

#[test]
fn a_pool_takes_only_what_the_cluster_has() {
    let site = Site::sample();
    site.write(".vmlist", r#"{"version": 1, "ids": {"200": {"node": "node2", "type": "lxc"}}}"#);
    site.write("storage.cfg", "dir: backup\n\tpath /srv\n");
    site.refuses("pool modify dev --vms 200,201", "the cluster has no guest 201");
    site.refuses("pool modify dev --storage bakup", "there is no storage");
    site.run("pool modify dev --vms 200 --storage backup").ok();
    assert_eq!(
        site.json("pool list --poolid dev --type lxc")[0]["members"],
        json!([{ "id": "lxc/200", "type": "lxc", "vmid": 200, "node": "node2" }])
    );
}

#[test]
fn one_role_is_taken_from_one_subject_of_a_shared_line() {
    let site = Site::sample();
    site.append("user.cfg", "acl:1:/vms:joe@pve,@empty,gone@pve:PVEAuditor,PVEVMUser:\n");
    assert_eq!(
        site.changes("acl delete /vms --users joe@pve --roles PVEVMUser")[1..],
        ["+acl:1:/vms:@empty,gone@pve:PVEAuditor,PVEVMUser:", "+acl:1:/vms:joe@pve:PVEAuditor:"]
    );
    site.run("acl delete /vms --users gone@pve --roles PVEAuditor,PVEVMUser").ok();
    assert!(!site.read("user.cfg").contains("gone@pve"));
    let again = site.run("acl delete /vms --users joe@pve --roles PVEVMUser");
    assert_says(&again.stderr, "no entry gave joe@pve the role PVEVMUser on /vms");
}

#[test]
fn an_entry_is_given_once_and_its_propagation_can_change() {
    let site = Site::sample();
    let give = "acl modify /vms --tokens 'ada@pve!backup' --roles PVEAuditor";
    let entry = |flag| format!("acl:{flag}:/vms:ada@pve!backup:PVEAuditor:");
    assert_eq!(site.changes(give), [format!("+{}", entry(1))]);
    assert_eq!(site.changes(give), [""; 0]);
    assert_eq!(
        site.changes(&format!("{give} --propagate 0")),
        [format!("-{}", entry(1)), format!("+{}", entry(0))]
    );
    let listed = json!({
        "path": "/vms", "roleid": "PVEAuditor", "type": "token", "ugid": "ada@pve!backup", "propagate": 0,
    });
    assert_eq!(site.row("acl list", "/vms"), listed);
    assert_says(&site.run("aclmod /node -user joe@pve -role NoAccess").stderr, "has no /node,");
}

#[test]
fn a_refused_change_to_access_changes_no_file() {
    let site = Site::sample();
    site.append("user.cfg", "user:x,ada@pve:1:0::::::\n");
    for (arguments, words) in [
        ("group add admins", "exists already"),
        ("group add 'a b'", "is no group name"),
        ("group modify admin --comment x", "did you mean 'admins'?"),
        ("group delete nothing", "see 'pveauth group list'"),
        ("role add ShellOnly", "exists already"),
        ("role add New --privs VM.Audit,VM.Consol", "did you mean 'VM.Console'?"),
        ("role add New --privs VM.Monitor", "no privilege in this version"),
        ("role modify Administrator --privs VM.Audit", "is built in"),
        ("role delete NoAccess", "is built in"),
        ("pool add dev", "exists already"),
        ("pool add ops/web", "there is no pool 'ops'"),
        ("pool add a/b/c/d", "nested at most 3 deep"),
        ("pool modify dev --comment x --vms 7", "write 100 to 999999999"),
        ("pool modify dev --vms 555 --delete", "is not in pool dev"),
        ("pool delete dev", "is not empty"),
        ("acl modify / --users joe@pve --roles PVEAuditor,PVEAdmn", "did you mean 'PVEAdmin'?"),
        ("acl modify / --users joe@pve,nobody@pve --roles PVEAdmin", "there is no user"),
        ("acl modify / --tokens 'joe@pve!ci' --roles PVEAdmin", "there is no token"),
        ("acl modify / --roles PVEAdmin", "--users"),
        ("acl modify / --users '' --roles PVEAdmin", "name at least one"),
        ("acl modify '' --users joe@pve --roles PVEAdmin", "write a path"),
        ("acl modify '/a:b' --users joe@pve --roles PVEAdmin", "write a path"),
        ("user modify 'x,ada@pve' --groups empty", "cannot be written to a list"),
    ] {
        site.refuses(arguments, words);
    }
}

/// A fifth of the 15,000 paths that must fit in 256 MB, in a fifth of that.
#[test]
fn roots_permissions_on_thousands_of_paths_take_little_memory() {
    let entry = |vm| format!("acl:1:/vms/{vm}:@all:PVEVMUser:\n");
    let site =
        Site::with_users(&format!("group:all:::\n{}", (100..3100).map(entry).collect::<String>()));
    for format in ["text", "json-pretty"] {
        let command = format!("pveauth user permissions root@pam --output-format {format}");
        assert_eq!(
            site.sh(&format!("ulimit -d 52000; {command} | grep -c VM.Console")).ok(),
            "3008"
        );
    }
}
