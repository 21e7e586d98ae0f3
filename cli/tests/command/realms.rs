//! `realm`.

use serde_json::json;

use crate::assert_says;
use crate::site::{Site, data};

const LDAP: &str = "--type ldap --server1 ldap.invalid --base_dn dc=example --user_attr uid";

#[test]
fn a_realm_comes_and_goes_with_its_password() {
    let site = Site::sample();
    let before = site.files();
    let more = "--bind_dn cn=r --password --tfa type=oath --comment 'a: b' <<<reader-secret";
    site.run(&format!("realm add new {LDAP} {more}")).ok();
    let section = "ldap: new\n\tcomment a%3A b\n\ttfa type=oath\n\tserver1 ldap.invalid\n\
                   \tbase_dn dc=example\n\tuser_attr uid\n\tbind_dn cn=r\n";
    assert_eq!(site.read("domains.cfg"), data("site/pve/domains.cfg") + section);
    assert_eq!(site.read("priv/realm/new.pw"), "reader-secret");
    let listed = json!({ "realm": "new", "type": "ldap", "comment": "a: b", "tfa": "oath" });
    assert_eq!(site.row("realm list", "new"), listed);
    site.run("realm delete new").ok();
    assert_eq!(site.files(), before);
}

#[test]
fn changing_a_realm_changes_only_those_lines() {
    let site = Site::sample();
    assert_eq!(
        site.changes("realm modify dir --verify 0 --delete server2"),
        ["-\tserver2 127.0.0.2", "-\tverify 1", "+\tverify 0"]
    );
    site.run("realm modify dir --default").ok();
    assert_eq!(site.row("realm list", "dir")["default"], 1);
    assert_eq!(site.read("domains.cfg").matches("default").count(), 1);
}

#[test]
fn a_new_password_replaces_the_one_in_the_older_place() {
    let site = Site::sample();
    site.run("realm modify otp --password fresh").ok();
    assert!(site.read("priv/realm/otp.pw") == "fresh" && !site.path("priv/ldap/otp.pw").exists());
    site.run("realm modify otp --delete password").ok();
    assert!(!site.path("priv/realm/otp.pw").exists());
}

#[test]
fn a_built_in_realm_takes_a_second_factor_without_a_file() {
    let site = Site::empty();
    site.run("realm modify pve --tfa type=oath,digits=8").ok();
    assert_eq!(site.read("domains.cfg"), "pve: pve\n\ttfa type=oath,digits=8\n");
    site.run("realm add sso --type openid --issuer-url https://idp.invalid --client-id X").ok();
    assert_eq!(site.column("realm list", "type"), ["pam", "pve", "openid"]);
}

#[test]
fn deleting_a_realm_says_whom_that_shuts_out() {
    let site = Site::sample();
    assert_says(&site.run("realm delete otp").stderr, "2 users in realm otp, who cannot log in");
    assert!(!site.path("priv/ldap/otp.pw").exists());
    assert_eq!(site.run("explain leo@otp").status, 1);
}

#[test]
fn a_refused_change_to_a_realm_changes_no_file() {
    let site = Site::sample();
    for (arguments, words) in [
        (format!("add dir {LDAP} --password other"), "exists already"),
        (format!("add 1st {LDAP}"), "is no realm name"),
        (format!("add new {LDAP} --port 99999 --password x"), "port"),
        (format!("add new {LDAP} --mode tls"), "mode"),
        (format!("add new {LDAP} --client-id x"), "has no setting 'client-id'"),
        (format!("add new {LDAP} --filter $'x\\n\\ttfa none'"), "control character"),
        ("add new --type ad --server1 dc.invalid".into(), "needs --domain"),
        ("modify dir --delete base_dn".into(), "needs --base_dn"),
        ("modify dir --delete serverr2".into(), "has no setting"),
        ("modify dir --tfa type=sms".into(), "would refuse logins"),
        ("modify dir --tfa type=oath,digits=9".into(), "6 to 8 digits"),
        ("modify dir --tfa type=oath,step=9".into(), "a step of 10 or more"),
        (format!("modify dir --tfa type=yubico,id=1,key=a2V5,url=http://{:0>99}", 0), "within 128"),
        ("modify otp --tfa ''".into(), "use --delete tfa"),
        ("modify dir --verify 0 --digest 00".into(), "has changed"),
        ("modify idp --password x".into(), "only ldap and ad"),
        ("delete pve".into(), "is built in"),
        ("delete corpp".into(), "did you mean 'corp'?"),
    ] {
        site.refuses(&format!("realm {arguments}"), words);
    }
    site.run("realm modify dir --verify 0 --digest $(sha1sum pve/domains.cfg | cut -c-40)").ok();
}

#[test]
fn doctor_notes_synced_groups_that_give_access_without_a_sync_job() {
    let site = Site::with_users(
        "user:root@pam:1:0::::::\nuser:lena@dir:1:0::::::\nuser:joe@pve:1:0::::::\n\
         group:ops-dir:lena@dir::\ngroup:vms-dir:lena@dir::\ngroup:manual:lena@dir::\n\
         group:fake-pve:joe@pve::\nacl:1:/vms:@vms-dir:PVEVMAdmin:\nacl:1:/:@fake-pve:PVESysAdmin:\n",
    );
    // A server that closes each connection, for the check `directories`.
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = server.local_addr().unwrap().port();
    std::thread::spawn(move || server.incoming().for_each(drop));
    site.run(&format!(
        "realm add dir --type ldap --server1 127.0.0.1 --port {port} --base_dn dc=a --user_attr uid"
    ))
    .ok();
    let note = || {
        let report = site.json("doctor");
        let mut rows = report.as_array().unwrap().iter().filter(|row| row["check"] == "realm-sync");
        let row = rows.next_back().unwrap();
        (row["level"] == "note").then(|| format!("{} {}", row["finding"], row["cure"]))
    };
    site.run("acl modify /nodes --groups manual --roles PVESysAdmin").ok();
    assert_eq!(note(), None);

    site.run("acl modify /nodes --groups ops-dir --roles PVESysAdmin").ok();
    let job = "realm-sync: nightly\n\tschedule 02:00\n\trealm dir\n\tscope both\n";
    for (jobs, expected) in [
        (String::new(), Some("(ops-dir), but it has no sync job")),
        (job.replace("realm dir", "realm other"), Some("pvesh create /cluster/jobs/realm-sync/")),
        (job.replace("realm-sync", "vzdump"), Some("no sync job")),
        (job.replace("\trealm", "\n\trealm"), Some("no sync job")),
        (job.replace("both", "users"), Some("nightly --schedule '02:00' --scope both")),
        (format!("{job}\tenabled 0\n"), Some("--enabled 1")),
        (format!("vzdump: backup\n\tschedule daily\n\n{job}"), None),
        (job.replace("both", "groups\n# enabled 0"), None),
    ] {
        site.write("jobs.cfg", &jobs);
        match (note(), expected) {
            (Some(note), Some(expected)) => assert!(note.contains(expected), "{jobs}: {note}"),
            (note, expected) => assert_eq!(note.as_deref(), expected, "{jobs}"),
        }
    }
}
