use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use pveauth_common::acl::{Check, PveVersion};
use pveauth_common::settings::{DirectoryCheck, Layers, SecondFactor, Settings};

use crate::{assert_says, data, user};

#[test]
fn a_file_with_every_key_of_the_first_release_is_read_in_full() {
    let settings = Settings::parse("", &data("stored/pveauth.toml")).unwrap();
    assert_eq!(settings.pve_dir.to_str(), Some("/srv/pve"));
    assert_eq!(settings.node.as_deref(), Some("node7"));
    assert_eq!(settings.pve_version, Some(PveVersion::V8));

    let accounts = &settings.accounts;
    assert_eq!(accounts.realms, Some(vec!["pve".into(), "corp".into()]));
    assert_eq!(accounts.id_range, 50_000..=59_999);
    assert_eq!(accounts.home_of(&user("joe@pve")), "/home/pve/joe/joe@pve");
    assert_eq!([&accounts.shell, &accounts.group_prefix], ["/bin/zsh", "cluster-"]);

    let login = settings.login_for("sshd");
    let require = r#"["perm", "/nodes/{node}/{service}", ["Sys.Console", "Sys.Modify"], "any", 1]"#;
    assert_eq!(login.require, Check::parse(require).unwrap());
    assert_eq!(
        (login.second_factor, login.combined, login.totp_without_quorum, login.timeout),
        (SecondFactor::Required, true, false, Duration::from_secs(5))
    );
    let mut sudo = login.clone();
    sudo.second_factor = SecondFactor::Never;
    assert_eq!(settings.login_for("SUDO"), &sudo);
}

#[test]
fn a_programs_settings_hold_for_its_login_shell_too() {
    let text = "[login.service.sudo]\ncombined = true\n\
                [login.service.su-l]\ntimeout = 3\n[login.service.su]\ncombined = true";
    let settings = Settings::parse("", text).unwrap();
    let of = |service| {
        (settings.login_for(service).combined, settings.login_for(service).timeout.as_secs())
    };
    assert_eq!(
        ["sudo-i", "su-l", "su", "sshd"].map(of),
        [(true, 10), (true, 3), (true, 10), (false, 10)]
    );
}

#[test]
fn an_empty_file_gives_the_defaults() {
    assert_eq!(Settings::parse("", "# nothing\n"), Ok(Settings::default()));
}

#[test]
fn each_mistake_is_named_with_its_line() {
    for (table, line, complaint) in [
        ("", "pve_dri = '/x'", "unknown key `pve_dri`"),
        ("", "pve_dir = 'etc/pve'", "starts with '/'"),
        ("", "node = '../x'", "is not valid"),
        ("", "pve_version = 7", "write 8 or 9"),
        ("", "node = node1", "text in quotes"),
        ("", "pve_dir = /etc/pve", "text in quotes"),
        ("[login]", "second_factor = if-enrolled", "text in quotes"),
        ("[login]", "combined = True", "write true, false"),
        ("", "[acounts]", "unknown key `acounts`"),
        ("[accounts]", "realms = ['pam']", "realm pam holds local accounts"),
        ("[accounts]", "realms = 'pve'", "write a list of names, such as"),
        ("[accounts]", "id_range = [0, 5000]", "from 1000 to 4294967294"),
        ("[accounts]", "id_range = [6000, 5000]", "write [FIRST, LAST]"),
        ("[accounts]", "id_range = [5000, 4294967295]", "write [FIRST, LAST]"),
        ("[accounts]", "home = '/home/{usr}'", "{user}, {name} or {realm}"),
        ("[accounts]", "shell = '/bin/sh:0'", "has no ':'"),
        ("[accounts]", "group_prefix = 'a,b'", "use letters"),
        ("[login]", "second_factor = 'optional'", "if-enrolled"),
        ("[login]", "combined = 1", "write true or false"),
        ("[login]", "timeout = '5'", "without quotes, as in timeout = 5"),
        ("[login]", "directory_check = true", r#"write "if-reachable", "required" or "never""#),
        ("[login]", "cluster_log = 'no'", "write true or false"),
        ("[accounts]", "end_sessions = 1", "write true or false"),
        ("[sudo]", "require = 'Sys.Modify'", "write a list, such as"),
        ("[realm.corp]", "offline_days = 1.5", "as in offline_days = 7"),
        ("[realm.corp]", "ssh_key_attribute = 'a)(b'", "an LDAP attribute's name"),
        ("[realm.corp]", "client_secret_file = 'secret'", "starts with '/'"),
        ("", "[realm.example.com]", r#"[realm."example.com"]"#),
        ("[login]", "timeout = 0", "from 0.1 to 3600"),
        ("[login]", "timeout = nan", "from 0.1 to 3600"),
        ("[login]", "require = ['and']", "at least one check"),
        ("[login]", "require = ['perm', '/', []]", "at least one"),
        ("[login]", "require = ['perm', '/', ['Sys.Consol']]", "did you mean 'Sys.Console'"),
        (
            "[login]",
            "require = ['perm', '/vms/{vmid}', ['VM.Audit']]",
            "a login has no parameter {vmid}",
        ),
        ("[login.service.sudo]", "secondfactor = 'never'", "unknown key"),
        ("[login.service.sudo]", "[login.service.sudo.service.su]", "cannot contain services"),
        ("[login.service.SUDO]", "[login.service.sudo]", "set twice"),
    ] {
        let problem = Settings::parse("x.toml", &format!("\n{table}\n{line}\n")).expect_err(line);
        assert_says(&problem, "x.toml, line 3: ");
        assert_says(&problem, complaint);
    }
}

#[test]
fn a_named_file_must_exist_and_be_writable_by_its_owner_alone() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("pveauth.toml");
    let load = || Settings::load(Some(&path));
    assert_says(load().unwrap_err(), "No such file");
    assert_says(Settings::load(Some(dir.path())).unwrap_err(), "not a regular file");
    fs::write(&path, "node = 'n'").unwrap();
    for mode in [0o664, 0o646] {
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        assert_says(load().unwrap_err(), "someone other than root can write it; run: chown");
    }
    fs::set_permissions(&path, Permissions::from_mode(0o644)).unwrap();
    assert_eq!(load().unwrap().node.as_deref(), Some("n"));
}

#[test]
fn no_error_for_any_value_of_any_key_shows_a_rust_type() {
    let sample = Layers::default().with_cluster_text("", &data("stored/settings-1.toml")).unwrap();
    let own = Layers::parse("", &data("stored/pveauth.toml")).unwrap();
    let values = [
        "'x'",
        "''",
        "5",
        "-1",
        "1.5",
        "1e999",
        "inf",
        "99999999999999999999999",
        "0x",
        "true",
        "[]",
        "[1]",
        "[[]]",
        "['a', 1]",
        "{}",
        "{ a = 1 }",
        "2026-01-01",
        "25:00:00",
        "x",
        "",
        "'",
        "[",
        r#""\x""#,
        "1_",
        "01",
    ];
    let jargon = "u8 u16 u32 u64 usize i32 i64 f32 f64 bool str String Vec Option struct enum \
                  variant sequence map tuple PathBuf";
    let mut refusals = 0;
    for setting in sample.cluster.settings.iter().chain(&own.node.settings) {
        for value in values {
            let line = format!("'{}' = {value}", setting.key.join("'.'"));
            let Err(problem) = Settings::parse("", &line) else { continue };
            let message = problem.to_string();
            let mut words = message.split(|c: char| !c.is_alphanumeric());
            assert!(!words.any(|word| jargon.split(' ').any(|bad| bad == word)), "{message}");
            assert_eq!(problem.line, Some(1), "{line}");
            refusals += 1;
        }
    }
    assert!(refusals > 700, "{refusals}");
}

#[test]
fn a_stored_cluster_file_with_every_key_is_read_in_full() {
    let layers = Layers::default().with_cluster_text("", &data("stored/settings-1.toml")).unwrap();
    let config = layers.config().unwrap();
    let accounts = &config.accounts;
    assert_eq!(accounts.realms, Some(vec!["pve".into(), "example.com".into(), "idp".into()]));
    assert_eq!((&accounts.id_range, config.end_sessions), (&(50_000..=59_999), true));
    assert_eq!(
        [&accounts.home, &accounts.shell, &accounts.group_prefix],
        ["/home/{realm}/{name}", "/bin/zsh", "cluster-"]
    );
    let login = &config.login;
    assert_eq!(login.require, Check::parse(r#"["perm", "/", ["Sys.Console"]]"#).unwrap());
    assert_eq!(
        (login.second_factor, login.combined, login.totp_without_quorum, login.timeout),
        (SecondFactor::Required, true, false, Duration::from_millis(2500))
    );
    assert_eq!(config.login_for("sudo").second_factor, SecondFactor::Never);
    assert_eq!(config.directory_check("sudo"), DirectoryCheck::Required);
    assert_eq!(["sshd", "sudo"].map(|service| config.cluster_log(service)), [false, true]);
    assert_eq!(config.sudo_require, Check::parse(r#"["perm", "/", ["Sys.Modify"]]"#).unwrap());
    let (directory, openid) = (config.realm("example.com"), config.realm("idp"));
    assert_eq!(directory.ssh_key_attribute.as_deref(), Some("sshPublicKey"));
    assert_eq!((directory.offline_days, openid.device_login), (7, true));
    assert_eq!(openid.client_id.as_deref(), Some("terminal"));
    assert_eq!(openid.client_secret_file, Some("/etc/pve/priv/terminal.secret".into()));
}

#[test]
fn a_nodes_file_overrides_the_clusters_key_by_key() {
    let cluster = "[login]\ntimeout = 3\ncombined = true\n[login.service.sudo]\ntimeout = 4";
    let node = "[login]\ntimeout = 5\n[login.service.SUDO]\ncombined = false";
    let layers = Layers::parse("", node).unwrap().with_cluster_text("", cluster).unwrap();
    let config = layers.config().unwrap();
    let of =
        |service| (config.login_for(service).timeout.as_secs(), config.login_for(service).combined);
    assert_eq!(["sshd", "sudo"].map(of), [(5, true), (4, false)]);
}

#[test]
fn the_clusters_file_takes_no_key_of_a_nodes_own_and_no_other_version() {
    for (line, complaint) in [
        ("pve_dir = '/tmp'", "pve_dir can only be set for one node"),
        ("node = 'node2'", "node can only be set for one node"),
        ("pve_version = 8", "pve_version can only be set for one node"),
        ("version = 2", "a newer pveauth wrote it"),
        ("version = '1'", "write version = 1"),
    ] {
        let problem = Layers::default().with_cluster_text("x", &format!("\n{line}")).unwrap_err();
        assert_says(&problem, "x, line 2: ");
        assert_says(&problem, complaint);
    }
}
