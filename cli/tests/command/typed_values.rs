//! Values as people type them: what is clear is accepted, and the rest gets its cause and its fix.

use pveauth_common::settings::CLUSTER_FILE;
use serde_json::Value;

use crate::assert_says;
use crate::site::Site;

/// What a command that succeeds writes to standard error.
#[track_caller]
fn warnings(site: &Site, arguments: &str) -> String {
    let ran = site.run(arguments);
    ran.ok();
    ran.stderr
}

/// What `doctor` does not call ok.
fn findings(site: &Site) -> Vec<Value> {
    let report = site.json("doctor");
    report.as_array().unwrap().iter().filter(|row| row["level"] != "ok").cloned().collect()
}

/// Asserts that `doctor` has this one finding, and returns its fix.
#[track_caller]
fn only_finding(site: &Site, level: &str, words: &str) -> String {
    let found = findings(site);
    let [one] = &found[..] else { panic!("expected {words:?} alone: {found:#?}") };
    assert_says(one["finding"].as_str().unwrap(), words);
    assert_eq!(one["level"], level, "{one}");
    one["cure"].as_str().unwrap().into()
}

/// With realms whose servers `doctor` does not ask.
fn site_with_realms() -> Site {
    let site = Site::empty();
    let realm =
        |name| format!("openid: {name}\n\tissuer-url https://idp.invalid\n\tclient-id x\n\n");
    site.write("domains.cfg", realm("idp") + &realm("org"));
    site
}

#[test]
fn a_node_that_the_cluster_lacks_gets_a_warning_and_still_an_answer() {
    let site =
        Site::with_users("user:root@pam:1:0::::::\nacl:1:/nodes/backup:root@pam:NoAccess:\n");
    let about = |node: &str| warnings(&site, &format!("who --node {node}"));
    assert_eq!(about("node1") + &about("backup"), "");
    assert_says(&about("bakup"), "the cluster has no node 'bakup'; did you mean 'backup'?");

    site.write(".members", r#"{"nodename": "node1", "version": 0}"#);
    assert_says(&about("backup"), "no node 'backup'; it has node1\n");
    site.write("corosync.conf", "nodelist {\n  node {\n    name: berlin\n  }\n}\n");
    assert_eq!(about("berlin"), "");

    site.write(".members", r#"{"nodename": "node1", "nodelist": {"node1": {}, "paris": {}}}"#);
    assert_eq!(about("paris"), "");
    for typed in ["Paris", "pairs", "paris.example.com"] {
        assert_says(&about(typed), "did you mean 'paris'?");
    }
    let explained = site.run("explain root@pam --node pairs");
    assert_eq!(explained.stderr.matches("no node 'pairs'").count(), 1, "{explained:#?}");
}

#[test]
fn a_clear_value_is_written_as_the_toml_that_every_release_reads() {
    let site = Site::sample();
    for (typed, written) in [
        ("accounts.end_sessions 1", "end_sessions = true"),
        ("accounts.end_sessions Off", "end_sessions = false"),
        ("accounts.end-sessions yes", "end_sessions = true"),
        ("accounts.realms pve,idp", r#"realms = ["pve", "idp"]"#),
        ("accounts.realms 'idp; pve'", r#"realms = ["idp", "pve"]"#),
        ("accounts.realms pve", r#"realms = ["pve"]"#),
        (r#"accounts.realms ["pve","dir"]"#, r#"realms = ["pve", "dir"]"#),
        ("accounts.realms '[“pve”,\u{a0}“otp”]'", r#"realms = ["pve", "otp"]"#),
        ("accounts.id_range 20000-59999", "id_range = [20000, 59999]"),
        ("accounts.id_range '20000, 49999'", "id_range = [20000, 49999]"),
        ("accounts.shell “/bin/sh”", r#"shell = "/bin/sh""#),
        ("login.second_factor If_Enrolled", r#"second_factor = "if-enrolled""#),
        ("login.directory_check 'never\u{200b}'", r#"directory_check = "never""#),
        ("login.timeout 30s", "timeout = 30"),
        ("login.timeout '2 min'", "timeout = 120"),
        ("login.timeout 0.5s", "timeout = 0.5"),
        ("realm.dir.offline_days 2w", "offline_days = 14"),
        ("realm.dir.offline_days 07", "offline_days = 7"),
        ("realm.idp.client_id 1", r#"client_id = "1""#),
        ("realm.idp.client_id a,b", r#"client_id = "a,b""#),
    ] {
        assert_eq!(warnings(&site, &format!("settings set {typed}")), "", "{typed}");
        assert_says(&site.read(CLUSTER_FILE), &format!("\n{written}\n"));
    }
    for (typed, words) in [
        ("accounts.end_sessions 2", "write true or false"),
        ("accounts.end_sessions ''", "write true or false"),
        ("accounts.realms ''", "write a list"),
        ("accounts.realms all", "write a list"),
        ("accounts.realms pve,pam", "realm pam holds local accounts"),
        ("accounts.id_range 59999-20000", "write [FIRST, LAST]"),
        ("accounts.group_prefix 'My Team'", "use letters"),
        ("login.second_factor yes", r#""required""#),
        ("login.require Sys.Console", r#"such as ["perm""#),
        ("login.timeout 500ms", "number of seconds"),
        ("login.timeout 2,5", "number of seconds"),
        ("realm.dir.offline_days 12h", "whole number of days"),
    ] {
        site.refuses(&format!("settings set {typed}"), words);
    }
}

#[test]
fn a_doubtful_setting_is_kept_with_a_warning_from_the_command_and_from_doctor() {
    for (key, value, level, words) in [
        ("accounts.home", "/home/%u", "problem", "%u is not filled in, so users share the home"),
        ("accounts.home", "/home/$USER", "problem", "$USER is not filled in"),
        ("accounts.home", "/home/%d/{name}", "problem", "%d is not filled in"),
        ("accounts.home", "/home/{realm}/", "problem", "without {user} or {name}, users share"),
        ("accounts.home", "/home/{user}\u{a0}", "problem", "holds a no-break space (U+00A0)"),
        ("accounts.shell", "/bin/no-such-sh", "problem", "is not installed on this node"),
        ("accounts.shell", "/bin/sh -l", "problem", "takes no arguments"),
        ("accounts.shell", "/etc/passwd", "problem", "is not a program"),
        ("accounts.realms", "[]", "note", "no Proxmox user is an account"),
        ("login.service.ssh.combined", "true", "problem", "is called sshd, not 'ssh', so combined"),
        ("login.service.sduo.timeout", "3", "problem", "is called sudo, not 'sduo'"),
        ("login.service.common-auth.timeout", "3", "problem", "no program runs as that service"),
        ("login.service.proxmox-ve-auth.timeout", "3", "problem", "Proxmox's own service"),
        ("login.service.elsewhere.timeout", "3", "note", "this node has no PAM service"),
        (
            "sudo.require",
            r#"["or",["perm","/node/{node}",["Sys.Modify"]]]"#,
            "note",
            "has no /node,",
        ),
        ("realm.idp.offline_days", "3", "problem", "no effect, since idp has type openid"),
        ("realm.idp.client_id", "abc ", "problem", "starts or ends with a space"),
        ("realm.idp.client_secret_file", "/no/such", "problem", "/no/such: the client_secret_file"),
    ] {
        let site = site_with_realms();
        assert_says(&warnings(&site, &format!("settings set {key} '{value}'")), words);
        assert_eq!(site.row("settings list", key)["source"], "cluster");
        if let Some(command) = only_finding(&site, level, words).strip_prefix("run: ") {
            assert_eq!(site.sh(command).stderr, "", "{command}");
            assert_eq!(findings(&site), [Value::Null; 0], "{command}");
        }
    }
    let site = site_with_realms();
    assert_says(&warnings(&site, "settings set accounts.realms pve,orgg"), "did you mean 'org'?");
    for sound in
        ["accounts.home /nonexistent", "accounts.home '/home/{name}'", "accounts.realms pve,org"]
    {
        assert_eq!(warnings(&site, &format!("settings set {sound}")), "");
    }
    site.append("user.cfg", "user:kim@org:1:0::::::\nuser:kim@pve:1:0::::::\n");
    let fix = only_finding(&site, "problem", "kim@org and kim@pve share the home /home/kim");
    assert_eq!(fix, "run: pveauth settings set accounts.home '/home/{user}'");

    site.run("settings set accounts.shell /bin/no-such-sh").ok();
    site.settings("[accounts]\nshell = '/bin/sh'\nhome = '/srv/%U'");
    let problems: Vec<_> =
        findings(&site).into_iter().filter(|row| row["level"] == "problem").collect();
    assert_eq!(problems.len(), 1, "only the values in force are tried on this node: {problems:#?}");
    assert_says(problems[0]["finding"].as_str().unwrap(), "pveauth.toml, line 5: %U");
    assert_eq!(problems[0]["cure"], r#"write "/srv/{user}" there"#);
}

#[test]
fn a_second_factor_that_is_required_for_ssh_is_required_for_sshd_and_nothing_else_carries_over() {
    let site = Site::sample();
    let admits_without_a_factor = || site.run("explain ada@pve").status == 0;
    let ran = site.run("settings set login.service.SSH.second_factor required");
    assert_eq!(ran.ok(), r#"login.service.sshd.second_factor = "required""#);
    assert_says(&ran.stderr, "so this is set for sshd");
    assert_says(
        &warnings(&site, "settings set login.service.ssh.second_factor never"),
        "of its own",
    );
    assert_says(&warnings(&site, "settings unset login.service.ssh"), "is still set");
    assert!(!admits_without_a_factor());

    let anyone = r#"["perm", "/", ["Sys.Audit"]]"#;
    for (stored, admits) in [
        ("[login.service.ssh]\nsecond_factor = 'required'".into(), false),
        ("login.service.ssh.second_factor = 'required'\nlogin.service.sshd.timeout = 3".into(), false),
        ("login.service.ssh.second_factor = 'required'\nlogin.service.sshd.second_factor = 'never'".into(), true),
        ("[login]\nsecond_factor = 'required'\nservice.ssh.second_factor = 'never'".into(), false),
        (format!("[login.service.ssh]\nrequire = {anyone}"), true),
    ] {
        site.write(CLUSTER_FILE, &stored);
        assert_eq!(admits_without_a_factor(), admits, "{stored}");
    }
    assert_eq!(site.run("explain joe@pve").status, 0, "the check for ssh would refuse joe");

    let site = Site::empty();
    site.write(CLUSTER_FILE, "[login.service.ssh]\nsecond_factor = 'required'\n");
    let fix = only_finding(&site, "problem", "nodes before pveauth 0.3 do not require a second");
    // The other nodes still need the cluster's key.
    site.settings("login.service.sshd.second_factor = 'required'");
    assert_eq!(only_finding(&site, "problem", "is called sshd"), fix);
    site.settings("");
    site.sh(fix.strip_prefix("run: ").unwrap()).ok();
    assert_eq!(site.row("settings list", "login.service.sshd.second_factor")["value"], "required");
    assert!(findings(&site).is_empty());
}

#[test]
fn a_pasted_character_is_named_wherever_it_causes_an_error() {
    let site = Site::empty();
    let no_break_space = "a no-break space (U+00A0)";
    for (line, words) in [
        ("timeout\u{a0}= 5".as_bytes(), no_break_space),
        ("timeout =\u{a0}5".as_bytes(), no_break_space),
        ("\u{a0}\u{a0}timeout = 5".as_bytes(), no_break_space),
        ("\u{a0}".as_bytes(), no_break_space),
        (b"timeout =\xA05", no_break_space),
        ("second_factor = 'never\u{a0}'".as_bytes(), no_break_space),
        ("second_factor = “never”".as_bytes(), "a typographic quote (U+201C); type \" in its"),
        ("second_factor = \"never”".as_bytes(), "a typographic quote (U+201D)"),
        ("second_factor = 'if–enrolled'".as_bytes(), "a typographic dash (U+2013)"),
        ("time\u{200b}out = 5".as_bytes(), "a zero-width space (U+200B); delete it"),
        ("\u{feff}timeout = 5".as_bytes(), "a byte-order mark"),
        ("timeout ＝ 5".as_bytes(), "a full-width character (U+FF1D); type = in its place"),
        (b"```toml", "a Markdown code fence; delete it"),
        ("timeout = five # “slow”\u{a0}link".as_bytes(), "the value is not understood"),
    ] {
        site.write(CLUSTER_FILE, [b"[login]\n", line, b"\n"].concat());
        let ran = site.run("settings list");
        ran.fails_with("settings.toml, line 2: ");
        ran.fails_with(words);
    }
    site.write(CLUSTER_FILE, "[login]\n\u{a0}timeout\u{a0}=\u{a0}5\n");
    assert_eq!(warnings(&site, "settings set login.timeout 5"), "");

    site.refuses("user add joe@pve –enable 0", "the command line has a typographic dash");
    site.refuses("user delete 'root@pam\u{a0}'", no_break_space);
    site.write("domains.cfg", "pve: pve\n\ttfa\u{a0}type=oath\n");
    site.run("doctor").fails_with(no_break_space);
}

#[test]
fn expire_takes_dates_and_warns_of_numbers_that_were_not_meant_as_seconds() {
    let site = Site::with_users("user:joe@pve:1:0::::::\n");
    let expire = |typed: &str| {
        let ran = site.sh(&format!("TZ=Asia/Tokyo pveauth user modify joe@pve --expire '{typed}'"));
        ran.ok();
        (site.row("user list", "joe@pve")["expire"].as_u64().unwrap(), ran.stderr)
    };
    // From `date -u -d 2140-01-31 +%s`.
    let midnight = 5_367_254_400;
    for (typed, seconds) in [
        ("2140-01-31", midnight),
        ("2140/01/31", midnight),
        ("2140-01-31 18:30", midnight + 66_600),
        ("2140-01-31T00:00:05Z", midnight + 5),
        ("2140-01-31T00:00-01:00", midnight + 3600),
        ("2140-01-31 00:00:00 +0100", midnight - 3600),
        ("2140-01-31 01:00 UTC", midnight + 3600),
        ("5367254400", midnight),
        ("Never", 0),
        ("0", 0),
    ] {
        assert_eq!(expire(typed), (seconds, String::new()), "{typed}");
    }
    for (typed, seconds, words) in [
        ("2020-01-01", 1_577_836_800, "2020-01-01T00:00:00Z is in the past"),
        ("30", 30, "is in the past, so the account has expired"),
        ("5367254400000", midnight * 1000, "looks like milliseconds"),
        ("204001311830", 204_001_311_830, "write --expire 2040-01-31T18:30:00Z"),
        ("20400131", 20_400_131, "which is 1970-08-25T02:42:11Z; write --expire 2040-01-31\n"),
    ] {
        let (stored, warning) = expire(typed);
        assert_eq!(stored, seconds);
        assert_says(&warning, words);
    }
    let fix = only_finding(&site, "note", "of joe@pve: 20400131 looks like a date");
    site.sh(fix.split_once("run: ").unwrap().1).ok();
    site.append("user.cfg", "token:joe@pve!ci:20400131:1::\n");
    let fix = only_finding(&site, "note", "of joe@pve!ci: 20400131 looks like a date");
    assert_says(&fix, "pveum user token modify joe@pve ci --expire 2211580800");

    for typed in
        ["01/02/2040", "31.01.2040", "2040-02-30", "2040-01", "2040-01-31T00:00[Asia/Tokyo]", ""]
    {
        site.refuses(&format!("user modify joe@pve --expire '{typed}'"), "a date as 2040-01-31");
    }
    site.refuses("user modify joe@pve --expire 1970-01-01", "after the start of 1970");
}

#[test]
fn a_command_that_only_pveum_has_points_there() {
    let site = Site::sample();
    for (typed, words) in [
        ("user token add joe@pve ci --expire 2040-01-31", "user token add"),
        ("u to mod joe@pve ci", "user token modify"),
        ("user token delete joe@pve ci", "user token delete"),
        ("user token remove joe@pve ci", "user token remove"),
        ("help user token add", "user token add"),
        ("realm sync dir --dry-run", "realm sync"),
        ("ticket joe@pve --password hunter2", "ticket"),
    ] {
        let ran = site.run(typed);
        ran.fails_with(&format!("run 'pveum {words}'"));
        assert!(ran.status == 2 && !ran.text().contains("hunter2"), "{ran:#?}");
    }
    site.refuses("group sync", "unrecognized subcommand");
}

#[test]
fn a_secret_file_that_others_can_read_gets_a_warning() {
    let site = site_with_realms();
    let set =
        format!("settings set realm.idp.client_secret_file {}", site.path("../key").display());
    site.write("../key", "hunter2\n");
    assert_eq!(warnings(&site, &set), "");
    site.sh("chmod 644 key").ok();
    assert_says(&warnings(&site, &set), "key: it can be read by others than root; run 'chmod go= ");
    only_finding(&site, "problem", "key: it can be read by others than root");
    for (content, words) in
        [("hunter2\u{200b}", "a zero-width space"), ("'hunter2'", "has quotes"), ("\n", "is empty")]
    {
        site.write("../key", content);
        let warning = warnings(&site, &set);
        assert!(warning.contains(words) && !warning.contains("hunter2"), "{warning}");
    }

    let site = Site::empty();
    site.write("priv/shadow.cfg", "");
    site.sh("chmod 755 . pve pve/priv; chmod 644 pve/priv/shadow.cfg").ok();
    let fix = only_finding(&site, "problem", "priv/shadow.cfg: it can be read by others than root");
    site.sh(fix.strip_prefix("run: ").unwrap()).ok();
    assert!(findings(&site).is_empty());

    let site = Site::sample();
    site.sh("touch key; chmod 644 key").ok();
    assert_says(&warnings(&site, "realm modify dir --certkey $PWD/key"), "can be read by others");
}

#[test]
fn an_acl_path_that_names_nothing_gets_a_warning() {
    let site = Site::sample();
    site.write(".members", r#"{"nodename": "node1", "nodelist": {"node1": {}, "paris": {}}}"#);
    site.run("pool add lab; pveauth pool add lab/web").ok();
    let grant =
        |path| warnings(&site, &format!("acl modify {path} --users joe@pve --roles NoAccess"));
    for path in ["/", "/nodes", "/nodes/paris", "/vms/100", "/pool/lab/web", "/access/realm/pve"] {
        assert_eq!(grant(path), "", "{path}");
    }
    for (path, words) in [
        ("/nodes/pairs", "did you mean 'paris'?"),
        ("/vms/web", "a guest's path has its VM ID"),
        ("/pool/lab/wbe", "did you mean 'lab/web'?"),
        ("/access/groups/admin", "did you mean 'admins'?"),
        ("/access/realm/corpp", "did you mean 'corp'?"),
    ] {
        assert_says(&grant(path), words);
    }
}

#[test]
fn a_realms_values_are_stored_as_proxmox_reads_them() {
    let site = Site::sample();
    assert_eq!(
        site.changes("realm modify idp --audiences 'api, 1234@project' --acr-values 'a b' -au 0"),
        [
            "-\tautocreate 1",
            "+\tautocreate 0",
            "+\taudiences api,1234@project",
            "+\tacr-values a,b"
        ]
    );
    site.refuses("realm modify idp --audiences '\"api\"'", "would ignore these --audiences");
    site.refuses("realm modify dir --audiences api", "has no setting 'audiences'");
    site.run(
        "realm add new --type AD --domain x --server1 dc.invalid --mode LDAPS --sslversion TLSv1.3",
    )
    .ok();
    assert_says(&site.read("domains.cfg"), "\tmode ldaps\n\tsslversion tlsv1_3\n");
    for (arguments, words) in [
        ("idp --issuer-url https://idp.invalid/.well-known/openid-configuration", "not the issuer"),
        ("idp --issuer-url idp.invalid", "starts with https://"),
        ("idp --client-key 'hunter2\u{200b}'", "--client-key: the value has a zero-width space"),
        ("idp --client-key $(printf 'hunter2%0300d' 0)", "more than 256 characters"),
        ("dir --password < <(echo hunter2 | iconv -t UTF-16)", "as UTF-16 does"),
        ("dir --capath ca.pem", "starts with '/'"),
        ("dir --capath /no/such/ca.pem", "this node has no such file"),
    ] {
        let warning = warnings(&site, &format!("realm modify {arguments}"));
        assert!(warning.contains(words) && !warning.contains("hunter2"), "{warning}");
    }
}

#[test]
fn requiring_a_second_factor_names_the_users_whom_it_locks_out() {
    let site = Site::sample();
    let warning = site.run("settings set login.second_factor required").stderr;
    assert!(warning.contains("ada@pve") && warning.contains("web interface"), "{warning}");
    for unaffected in ["joe@pve", "dis@pve", "barred@pve", "nopw@pve", "sso@idp"] {
        assert!(!warning.contains(unaffected), "{warning}");
    }
    assert_eq!(site.run("settings set login.service.sudo.second_factor never").stderr, "");
    assert!(site.run("who --service ssh").stderr.contains("did you mean sshd?"));
}

#[test]
fn a_hash_that_no_password_can_match_is_no_login_method() {
    let site = Site::sample();
    let whole = site.read("priv/shadow.cfg");
    let hash =
        whole.lines().find_map(|line| line.strip_prefix("ada:")).unwrap().trim_end_matches(':');
    for bad in
        ["x", "*", "!", &format!("!{hash}"), &hash[..hash.len() - 1], "$9$a$b", "$1$salt$", "ab"]
    {
        site.write("priv/shadow.cfg", whole.replace(hash, bad));
        site.run("explain ada@pve").fails_with("no password is set");
        assert!(!site.run("who").ok().contains("ada@pve"), "{bad}");
    }
    for good in ["$1$salt$qJH7.N4xYta3aEG/dfqo/0", "abJnggxhB/yWI"] {
        site.write("priv/shadow.cfg", whole.replace(hash, good));
        site.run("explain ada@pve").ok();
    }
}
