//! `settings`, and what `explain` and `doctor` say of the cluster's file.

use pveauth_common::settings::{CLUSTER_FILE as FILE, Config, Layers};
use serde_json::{Value, json};

use crate::assert_says;
use crate::site::{Site, data};

fn in_force(site: &Site, key: &str) -> (Value, String) {
    let row = site.row("settings list", key);
    (row["value"].clone(), row["source"].as_str().unwrap_or_default().into())
}

fn with_file(text: &str) -> Site {
    let site = Site::sample();
    site.write(FILE, text);
    site
}

#[test]
fn the_listed_defaults_are_the_real_ones() {
    let site = Site::sample();
    let rows = site.json("settings list");
    let defaults = rows.as_array().unwrap().iter();
    let defaults = defaults.filter(|row| row["source"] == "default" && !row["value"].is_null());
    let lines: Vec<String> = defaults
        .map(|row| format!("{} = {}\n", row["key"].as_str().unwrap(), row["value"]))
        .collect();
    assert!(lines.len() > 15, "{lines:?}");
    let (listed, real) = (Layers::parse("", &lines.concat()).unwrap().config(), Config::default());
    let listed = listed.unwrap();
    assert_eq!((&listed.settings, &listed.sudo_require), (&real.settings, &real.sudo_require));
    assert_eq!(listed.end_sessions, real.end_sessions);
    assert_eq!(listed.directory_check("sshd"), real.directory_check("sshd"));
    assert_eq!(listed.cluster_log("sshd"), real.cluster_log("sshd"));
    assert!(listed.realms().all(|(name, realm)| realm == real.realm(name)));
}

#[test]
fn setting_each_listed_value_writes_the_stored_sample() {
    let sample = data("stored/settings-1.toml");
    let (rows, site) = (with_file(&sample).json("settings list"), Site::sample());
    for row in rows.as_array().unwrap().iter().filter(|row| row["source"] == "cluster") {
        site.run(&format!("settings set '{}' '{}'", row["key"].as_str().unwrap(), row["value"]))
            .ok();
    }
    let config = |text: &str| Layers::default().with_cluster_text("", text).unwrap().config();
    assert_eq!(config(&site.read(FILE)), config(&sample));
    assert_says(&site.read(FILE), "\nversion = 1\n");
}

#[test]
fn a_value_comes_from_the_node_else_the_cluster_else_the_default() {
    let site = Site::sample();
    let key = "login.second_factor";
    assert_eq!(in_force(&site, key), (json!("if-enrolled"), "default".into()));
    assert_eq!(site.run("explain ada@pve").status, 0);

    site.run("settings set login.second_factor required").ok();
    assert_eq!(in_force(&site, key), (json!("required"), "cluster".into()));
    site.run("explain ada@pve").fails_with("the cluster sets login.second_factor\n");

    site.settings("[login]\nsecond_factor = 'never'");
    let row = site.row("settings list", key);
    assert_eq!((&row["line"], &row["cluster-value"]), (&json!(4), &json!("required")));
    assert_eq!(in_force(&site, key), (json!("never"), "node".into()));
    assert_says(&site.run("explain ada@pve").ok(), "(this node's own wins)");
    assert_says(&site.run("settings set login.second_factor required").stderr, "line 4 sets");

    site.settings("");
    site.run("settings unset login.second_factor").ok();
    assert_eq!(in_force(&site, key).1, "default");
    assert_says(&site.run("settings unset login.second_factor").ok(), "is not in");
}

#[test]
fn doctor_notes_where_the_node_departs_from_the_cluster() {
    let site = Site::empty();
    site.run("settings set login.timeout 3; pveauth settings set login.combined true").ok();
    site.settings("[login]\ntimeout = 4\ncombined = true");
    let report = site.run("doctor").ok();
    assert_says(&report, "line 4: this node overrides the cluster's login.timeout");
    assert!(!report.contains("combined"), "{report}");
}

#[test]
fn doctor_finds_keys_for_a_realm_that_is_none_or_has_another_type() {
    let site = Site::empty();
    site.run("settings set realm.example.com.offline_days 3").ok();
    site.settings("[realm.pve]\ndevice_login = true");
    site.run("doctor").fails_with("line 4: device_login has no effect, since pve has type pve");
    site.settings("");
    let finding = site.row("doctor", "problem");
    assert_says(finding["finding"].as_str().unwrap(), "there is no realm example.com");
    site.sh(finding["cure"].as_str().unwrap().trim_start_matches("run: ")).ok();
    site.run("doctor").ok();
}

#[test]
fn a_value_is_toml_or_else_text_and_a_name_may_have_dots() {
    let site = Site::sample();
    for (typed, key, value) in [
        ("login.timeout 2.5", "login.timeout", json!(2.5)),
        ("login.combined true", "login.combined", json!(true)),
        ("accounts.home '/home/{user}'", "accounts.home", json!("/home/{user}")),
        ("accounts.shell '\"/bin/sh\"'", "accounts.shell", json!("/bin/sh")),
        ("accounts.group_prefix ''", "accounts.group_prefix", json!("")),
        ("accounts.realms \"['pve']\"", "accounts.realms", json!(["pve"])),
        ("realm.idp.client_id 2814749767", "realm.idp.client_id", json!("2814749767")),
        ("realm.idp.client_id 'a\" # [b]'", "realm.idp.client_id", json!("a\" # [b]")),
        ("realm.example.com.offline_days 7", "realm.\"example.com\".offline_days", json!(7)),
        ("login.service.su.timeout 1", "login.service.su.timeout", json!(1)),
        ("login.service.SU.timeout 2", "login.service.su.timeout", json!(2)),
    ] {
        site.run(&format!("settings set {typed}")).ok();
        assert_eq!(in_force(&site, key), (value, "cluster".into()), "{typed}");
    }
    site.run("settings unset realm.example.com.offline_days").ok();
    site.run("settings unset login.service.SU").ok();
    assert!(!site.read(FILE).contains("offline_days") && !site.read(FILE).contains("service"));
    assert_says(&site.run("settings set realm.dri.offline_days 1").stderr, "no realm 'dri'");
}

#[test]
fn a_wrong_change_is_refused_and_changes_nothing() {
    let site = with_file("[login]\ntimeout = 3\n");
    for (arguments, words) in [
        ("set login.timout 5", "did you mean `timeout`"),
        ("unset login.timout", "did you mean `timeout`"),
        ("set login.timeout '\"5\"'", "without quotes, as in timeout = 5"),
        ("set login.timeout $'5\\ncombined = true'", "as in timeout = 5"),
        ("set login.timeout.x 5", "is not valid"),
        ("set login.second_factor optional", "\"if-enrolled\", \"required\" or \"never\""),
        ("set sudo.require '[\"and\"]'", "at least one check"),
        ("set login 5", "it is a table"),
        ("set login '{ timeout = 5 }'", "set each of its keys"),
        ("set pve_dir /tmp", "can only be set for one node"),
        ("set version 2", "is no setting"),
        ("set 'a b' 1", "is no key"),
        ("unset --line 2", "are valid"),
        ("unset --line two", "write the number of a line"),
    ] {
        site.refuses(&format!("settings {arguments}"), words);
    }
    site.write(FILE, "version = 2\n[login]\nlater = 1\n");
    for arguments in ["set login.timeout 5", "unset login.later", "unset version", "unset --line 1"]
    {
        site.refuses(&format!("settings {arguments}"), "upgrade pveauth on this node");
    }
}

#[test]
fn a_change_keeps_comments_and_each_way_of_writing_a_table() {
    for (before, arguments, after) in [
        (
            "# Why\n[login]\n# Slow link\ntimeout = 3 # seconds\n",
            "set login.timeout 4",
            "# Why\n[login]\n# Slow link\ntimeout = 4 # seconds\n",
        ),
        ("[login]\n# Kept\ntimeout = 3\n", "unset login.timeout", "[login]\n# Kept\n"),
        (
            "login.timeout = 3\n",
            "set login.combined true",
            "login.timeout = 3\nlogin.combined = true\n",
        ),
        (
            "login = { timeout = 3, combined = true }\n",
            "unset login.timeout",
            "login = { combined = true }\n",
        ),
        (
            "[sudo]\nrequire = [\"or\",\n  [\"perm\", \"/\",\n  [\"Sys.Modify\"]\n]]\n[login]\ntimeout = 3\n",
            "unset sudo.require",
            "[sudo]\n[login]\ntimeout = 3\n",
        ),
    ] {
        let site = with_file(before);
        site.run(&format!("settings {arguments}")).ok();
        assert_eq!(site.read(FILE), after);
    }
    let site = with_file("\u{feff}login = { timeout = 3 }\r\n");
    site.run("settings set login.service.su.combined true").ok();
    assert_eq!(in_force(&site, "login.service.su.combined").0, true);
    assert_eq!(in_force(&site, "login.timeout").0, 3);
}

#[test]
fn each_kind_of_broken_file_denies_names_its_line_and_is_repaired_by_the_suggested_command() {
    for (broken, line) in [
        ("timeout = \"5\"", 3),
        ("timout = 5", 3),
        ("timeout = five", 3),
        ("timeout = ", 3),
        ("timeout = 1\ntimeout = 2", 4),
        ("require = [\"perm\", \"/\",\n  [\"Sys.Console\"]", 5),
        ("this is no TOML", 3),
        ("\"a b\" = 1", 3),
        ("[login.service.su\nsecond_factor = \"never\"", 3),
        ("login.service.su]\nsecond_factor = \"never\"", 3),
        ("[realm.example.com]\noffline_days = 1", 3),
        ("[login]\nsecond_factor = \"never\"", 3),
    ] {
        let text = format!("[login]\ncombined = true\n{broken}\n[accounts]\nshell = '/bin/sh'\n");
        // Without realms, so that `doctor` has no server to ask.
        let site = Site::empty();
        site.write(FILE, text);
        let place = format!("{FILE}, line {line}: ");
        for command in ["settings list", "who", "explain joe@pve", "doctor"] {
            site.run(command).fails_with(&place);
        }
        let answer = site.json("explain joe@pve");
        assert_eq!(
            (&answer["allowed"], &answer["steps"][0]["step"]),
            (&json!(0), &json!("settings"))
        );
        let fix = answer["steps"][0]["cure"][0].as_str().unwrap();
        site.run("doctor").fails_with(fix);
        site.sh(fix).ok();
        let kept = ["login.combined", "accounts.shell", "login.second_factor"];
        let kept = kept.map(|key| in_force(&site, key).0);
        assert_eq!(kept, [json!(true), json!("/bin/sh"), json!("if-enrolled")], "{broken}");
    }
}

#[test]
fn set_repairs_one_mistake_after_another_and_drops_none_unasked() {
    let site = with_file("[login]\ntimeout = five\nsecond_factor = required\ncombined = 1\n");
    site.refuses("settings set accounts.shell /bin/sh", "line 2");
    site.refuses("settings set login.timeout never", "as in timeout = 5");
    site.refuses("settings unset --line 9", "sets nothing");
    assert_says(&site.run("settings set login.timeout 5").stderr, "still denied");
    assert_says(&site.run("settings set login.second_factor required").stderr, "line 4");
    assert_eq!(site.run("settings set login.combined true").stderr, "");
    assert_eq!(
        site.read(FILE),
        "[login]\ntimeout = 5\nsecond_factor = \"required\"\ncombined = true\n"
    );
}

#[test]
fn changes_made_at_once_are_all_kept() {
    let site = Site::sample();
    site.sh("for n in {1..6}; do pveauth settings set login.service.s$n.timeout $n & done; wait")
        .ok();
    assert_eq!(site.read(FILE).matches("timeout = ").count(), 6);
}

#[test]
fn a_prefix_means_what_it_meant_before_these_commands() {
    let site = Site::sample();
    assert_says(&site.run("set --help").ok(), "Usage: pveauth setup");
    assert_says(&site.run("set s --help").ok(), "Usage: pveauth setup ssh");
    assert_eq!(site.json("who -s login"), site.json("who --service login"));
}

#[test]
fn a_wrong_number_is_refused_in_plain_words() {
    for time in ["soon", "-1", "99999999999999999999"] {
        Site::sample()
            .refuses(&format!("user modify joe@pve --expire={time}"), "seconds since 1970");
    }
}
