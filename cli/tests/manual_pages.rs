//! Holds the manual pages and the example settings to what the programs really take.

use std::collections::BTreeSet;
use std::process::Command;

use pveauth_common::settings::{Config, Layers};

const PROGRAM: &str = env!("CARGO_BIN_EXE_pveauth");
const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// Each heading of the settings page, and the start of its keys.
const TABLES: [(&str, &str); 7] = [
    ("Top level", ""),
    ("[accounts]", "accounts."),
    ("[login]", "login."),
    ("[ssh]", "ssh."),
    ("[sudo]", "sudo."),
    ("[api]", "api."),
    ("[realm.NAME]", "realm.corp."),
];

type Words = BTreeSet<String>;

fn read(file: &str) -> String {
    std::fs::read_to_string(format!("{CHECKOUT}/{file}")).unwrap()
}

/// A page's source, with plain dashes and quotes.
fn page(name: &str) -> String {
    unescaped(&read(&format!("packaging/man/{name}")))
}

fn unescaped(roff: &str) -> String {
    roff.replace("\\-", "-").replace("\\(dq", "\"")
}

fn output(program: &str, arguments: &[&str]) -> String {
    let output = Command::new(program).args(arguments).output().unwrap();
    assert!(output.status.success(), "{arguments:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn help(command: &str) -> String {
    output(PROGRAM, &command.split_whitespace().chain(["--help"]).collect::<Vec<_>>())
}

/// What stands under a `.SH` or `.SS` heading, up to the next of that level or above.
fn section<'a>(page: &'a str, heading: &str) -> &'a str {
    let (_, rest) = page.split_once(&format!("\n{heading}\n")).expect(heading);
    rest.split("\n.SH ").next().unwrap().split(&format!("\n{} ", &heading[..3])).next().unwrap()
}

/// The first word of each tagged paragraph.
fn terms(section: &str) -> Words {
    section
        .split(".TP\n")
        .skip(1)
        .map(|entry| entry.split_whitespace().nth(1).unwrap().into())
        .collect()
}

/// The word that follows each `mark`.
fn words_after(mark: &str, text: &str) -> Words {
    let word = |rest: &str| {
        rest.chars().take_while(|c| c.is_ascii_alphanumeric() || "_-=".contains(*c)).collect()
    };
    text.split(mark).skip(1).map(word).filter(|word: &String| !word.is_empty()).collect()
}

fn subcommands(command: &str) -> Vec<String> {
    let help = help(command);
    let list =
        help.split_once("Commands:").map_or("", |(_, rest)| rest.split("\n\n").next().unwrap());
    words_after("\n  ", list).into_iter().filter(|name| name != "help").collect()
}

/// Each command that has none below it, such as `user tfa add`.
fn commands_below(command: &str) -> Words {
    match &subcommands(command)[..] {
        [] => [command.trim().to_owned()].into(),
        names => {
            names.iter().flat_map(|name| commands_below(&format!("{command} {name}"))).collect()
        }
    }
}

fn config(toml: &str) -> Config {
    Layers::parse("test", toml).unwrap().config().unwrap()
}

/// The keys that the parser offers in place of a wrong one, without the top level's tables.
fn keys_of(table: &str) -> Words {
    let refusal = Layers::parse("test", &format!("{table}zzzzzzzz = 1")).unwrap_err().to_string();
    let keys = words_after(" ", refusal.split_once("this table takes").expect(&refusal).1);
    let tables: Words = TABLES.map(|(_, start)| start.split('.').next().unwrap().into()).into();
    &keys - &tables
}

#[track_caller]
fn assert_default(config: &Config) {
    let default = Config::default();
    assert_eq!((&config.settings, config.end_sessions), (&default.settings, default.end_sessions));
    assert_eq!(config.sudo_require, default.sudo_require);
    assert_eq!((&config.ssh, &config.api), (&default.ssh, &default.api));
    assert_eq!(config.store_down("sshd"), default.store_down("sshd"));
    assert_eq!(config.directory_check("sshd"), default.directory_check("sshd"));
    assert_eq!(config.cluster_log("sshd"), default.cluster_log("sshd"));
    assert!(config.realms().all(|(name, realm)| realm == default.realm(name)), "{config:?}");
}

#[test]
fn the_commands_page_has_each_command_with_its_options_and_no_others() {
    let page =
        unescaped(&output(&format!("{CHECKOUT}/packaging/write-command-manual"), &[PROGRAM]));
    let commands = commands_below("");
    assert!(commands.contains("user tfa add"), "{commands:?}");
    assert_eq!(page.matches("\n.SS ").count(), commands.len());

    let common = words_after("--", section(&page, ".SH OPTIONS"));
    let listed = |command: &str| {
        let help = help(command);
        let entries =
            help.lines().filter(|line| line.starts_with("  -") || line.starts_with("      --"));
        entries
            .flat_map(|line| words_after("--", line.trim().split("  ").next().unwrap()))
            .collect::<Words>()
    };
    assert_eq!(common, listed(""));
    for command in commands {
        let entries = section(&page, &format!(".SS \"{command}\"")).split(".TP\n").skip(1);
        let described: Words =
            entries.flat_map(|entry| words_after("--", entry.lines().next().unwrap())).collect();
        assert_eq!(described, &listed(&command) - &common, "{command}");
    }
}

#[test]
fn the_pages_and_the_packages_messages_name_only_commands_that_exist() {
    let pages = ["pveauth.1.in", "pam_pve.8", "libnss_pve.8", "pveauth.toml.5"].map(page).concat();
    let mut named = &words_after(".B pveauth ", &pages) | &words_after("\"pveauth ", &pages);
    named.extend(words_after(" pveauth ", &read("packaging/debian/pveauth.postinst")));
    assert!(
        named.contains("doctor") && named.is_subset(&subcommands("").into_iter().collect()),
        "{named:?}"
    );
}

#[test]
fn the_modules_page_has_exactly_its_arguments_and_return_values() {
    let page = page("pam_pve.8");
    let arguments = words_after("b\"", &read("pam_pve/src/arguments.rs"));
    assert_eq!(terms(section(&page, ".SH OPTIONS")), arguments);
    let source = read("pam_pve/src/lib.rs") + &read("pam_pve/src/transaction.rs");
    assert_eq!(terms(section(&page, ".SH RETURN VALUES")), words_after("PamResultCode::", &source));
}

#[test]
fn the_settings_page_has_exactly_the_keys_of_each_table() {
    let page = page("pveauth.toml.5");
    for (heading, table) in TABLES {
        assert_eq!(terms(section(&page, &format!(".SS {heading}"))), keys_of(table));
    }
}

#[test]
fn the_defaults_in_the_settings_page_are_the_real_ones() {
    let page = page("pveauth.toml.5");
    let mut stated = Vec::new();
    for (heading, table) in TABLES {
        for entry in section(&page, &format!(".SS {heading}")).split(".TP\n.B ").skip(1) {
            let key = entry.lines().next().unwrap();
            let value =
                entry.lines().find_map(|line| line.strip_prefix("Default: ")?.strip_suffix('.'));
            // The others are given in words.
            if let Some(value) =
                value.filter(|value| value.starts_with('[') || !value.contains(' '))
            {
                stated.push(format!("{table}{key} = {value}"));
            }
        }
    }
    assert!(stated.len() >= 16, "{stated:?}");
    assert_default(&config(&stated.join("\n")));
}

#[test]
fn the_example_settings_change_nothing_and_show_every_key_with_its_default() {
    let example = read("packaging/pveauth.toml");
    assert_eq!(config(&example), Config::default());

    let mut enabled = example.replace("\n# ", "\n## ").replace("\n#", "\n");
    config(&enabled);
    // These have no default that could be written down.
    for key in
        ["node ", "pve_version ", "realms ", "ssh_key_attribute ", "access_filter ", "client_"]
    {
        enabled = enabled.replace(&format!("\n{key}"), "\n#");
    }
    let mut shown = config(&enabled);
    shown.settings.services.clear();
    assert_default(&shown);

    let keys: Words = TABLES.iter().flat_map(|(_, table)| keys_of(table)).collect();
    assert_eq!(words_after("\n#", &example), &keys - &["service".to_owned()].into());
}

#[test]
fn the_manual_has_every_key_and_every_command() {
    let (settings, commands) = (read("docs/settings.md"), read("docs/commands.md"));
    for key in TABLES.iter().flat_map(|(_, table)| keys_of(table)).filter(|key| key != "service") {
        assert!(settings.contains(&format!("`{key}`")), "{key}");
    }
    let named = words_after("`", &commands);
    assert!(subcommands("").iter().all(|command| named.contains(command)), "{named:?}");
}
