//! Help, tables, colour, pipes, control characters and secrets.

use std::process::{Command, Stdio};

use pveauth_tests::run;
use pveauth_tests::site::{JOE_KEY, LEO_KEY};

use crate::assert_says;
use crate::site::{PROGRAM, Site, data};

/// Each command that lists, but for `doctor`, which would ask the sample site's servers.
const LISTS: [&str; 15] = [
    "who --all",
    "who --sudo",
    "settings list",
    "explain joe@pve",
    "user list --full",
    "user permissions joe@pve",
    "user tfa list",
    "user token list ada@pve",
    "group list",
    "role list",
    "pool list",
    "realm list",
    "acl list",
    "id list",
    "ssh-key list",
];

const FORMATS: [&str; 4] = ["text", "json", "json-pretty", "yaml"];

fn everything_listed(site: &Site) -> String {
    let each = FORMATS.iter().flat_map(|format| LISTS.map(|list| (list, format)));
    let ran = each.map(|(list, format)| site.run(&format!("{list} --output-format {format}")));
    ran.map(|ran| ran.ok() + &ran.stderr).collect()
}

/// The words and the help of a command, and of all below it.
fn helps(words: &[&str]) -> Vec<(String, String)> {
    let help = run(Command::new(PROGRAM).args(words).arg("--help")).ok();
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed.take_while(|line| !line.is_empty()).filter(|line| !line.starts_with("   "));
    let names = names.filter_map(|line| line.split_whitespace().next());
    let below =
        names.filter(|name| *name != "help").flat_map(|name| helps(&[words, &[name]].concat()));
    below.chain([(words.join(" "), help.clone())]).collect()
}

#[test]
fn each_commands_help_has_an_example_that_is_a_right_call() {
    let helps = helps(&[]);
    assert!(helps.len() > 50, "{}", helps.len());
    for (words, help) in helps {
        let example = help.split_once("Example:\n  pveauth ").unwrap().1.replace('\n', " ");
        assert!(example.starts_with(&words), "{words}: {example}");
        // These would change this machine, and take no argument that could be wrong.
        if !["sync", "serve", "setup ssh", "setup sudo"].contains(&example.as_str()) {
            let ran = Site::bare().run(&example);
            let is_parsed = ["pve is down", "leave out --config", "--config or --pve-dir"]
                .iter()
                .any(|it| ran.text().contains(it));
            assert!(ran.status == 0 || is_parsed, "{example}: {ran:#?}");
        }
    }
}

#[test]
fn completions_know_the_commands_and_options() {
    let site = Site::bare();
    for shell in ["zsh", "fish"] {
        assert_says(&site.run(&format!("completions {shell}")).ok(), "output-format");
    }
    let complete = "source <(pveauth completions bash); set +eu
         COMP_WORDS=(pveauth user add --gr) COMP_CWORD=3; _pveauth pveauth --gr add; echo $COMPREPLY
         COMP_WORDS=(pveauth ssh-key au) COMP_CWORD=2; _pveauth pveauth au ssh-key; echo $COMPREPLY";
    assert_eq!(site.sh(complete).ok(), "--groups\nauthorized");
}

#[test]
fn columns_line_up_whatever_the_script() {
    let site = Site::with_users("group:a::%E6%97%A5%E6%9C%AC:\ngroup:longer-name:x@pve:J%C3%B6:\n");
    let rows = "a            日本     -\nlonger-name  Jö       x@pve";
    assert_eq!(site.run("group list").ok(), format!("GROUPID      COMMENT  USERS\n{rows}"));
    assert_eq!(site.run("group list --noheader").ok().lines().count(), 2);
    assert_eq!(
        site.run("pool add p --comment 'a: b'; pveauth pool list --output-format yaml").ok(),
        "---\n-\n  \"poolid\": \"p\"\n  \"comment\": \"a: b\""
    );
}

#[test]
fn colour_is_for_a_terminal_without_no_color() {
    let site = Site::sample();
    let shown = |environment| site.on_a_terminal(environment, "explain joe@pve").sees("may log in");
    assert!(shown("").contains("\x1b[32mpassed"));
    assert!(!shown("NO_COLOR=1").contains('\x1b'));
    assert!(!site.run("explain joe@pve").ok().contains('\x1b'));
}

#[test]
fn control_characters_never_reach_the_terminal() {
    let site = Site::sample();
    let text = "\x1b]0;x\x07\u{9b}2J\u{202e}\x7f";
    site.sh(&format!(
        "pveauth user modify joe@pve --firstname '{text}'; pveauth group add g --comment '{text}'
         pveauth pool add p --comment '{text}'; pveauth realm modify dir --comment '{text}'
         pveauth user tfa add yuki@keys --type yubico --description '{text}' <<<ccccccdddddd"
    ))
    .ok();
    site.append("user.cfg", &format!("user:{text}@pve:1:0:::{text}:::\ngroup:{text}:::\n"));
    assert_eq!(site.row("user list", "joe@pve")["firstname"], text);
    site.settings("[accounts]\nrealms = [\"pve\"]");

    // Forced colour lets through whatever a terminal would get.
    let mut calls: Vec<Vec<String>> = Vec::new();
    for list in LISTS.iter().chain(&["doctor"]) {
        let words = |format| format!("{list} --output-format={format}");
        calls.extend(FORMATS.map(|format| words(format).split(' ').map(String::from).collect()));
    }
    for start in ["explain", "user delete", "group add", "who --node", "who --output-format", "--"]
    {
        for typed in [format!("{text}@dir"), format!("--{text}")] {
            calls.push(start.split(' ').map(String::from).chain([typed]).collect());
        }
    }
    for call in calls {
        let shown = run(site.command().env("CLICOLOR_FORCE", "1").args(&call)).text();
        let is_raw =
            shown.contains("\x1b]") || shown.contains(['\x07', '\u{9b}', '\u{202e}', '\x7f']);
        assert!(!shown.is_empty() && !is_raw, "{call:?}: {shown:?}");
    }
}

#[test]
fn no_secret_is_listed() {
    let site = Site::sample();
    site.write("priv/token.cfg", "ada@pve!backup token-secret\n");
    site.run("realm modify idp --client-key client-secret").ok();
    let listed = everything_listed(&site);
    let bind_password = data("site/pve/priv/realm/dir.pw");
    let from_tfa_cfg = [JOE_KEY, "otpauth", "bf2aedde849977b7", "912596182ee917ea"];
    let others = [LEO_KEY, "$5$", "MDEyMzQ1Njc4", "token-secret", "client-secret", &bind_password];
    let stored: String = site.files().into_values().collect();
    for secret in from_tfa_cfg.iter().chain(&others) {
        assert!(stored.contains(secret) && !listed.contains(secret), "{secret}");
    }
    for arguments in ["user add a@pve --pasword=hunter2", "realm modify dir --tfa key=hunter2"] {
        let ran = site.run(arguments);
        assert!(ran.status != 0 && !ran.text().contains("hunter2"), "{ran:#?}");
    }
}

#[test]
fn a_reader_that_has_gone_is_no_error() {
    let site = Site::sample();
    site.append("user.cfg", "a line to warn of\n");
    for (arguments, status) in [
        ("who", 0),
        ("completions zsh", 0),
        ("--help", 0),
        ("explain dis@pve", 1),
        ("userdel x", 1),
    ] {
        let (_, closed) = nix::unistd::pipe().unwrap();
        let mut command = site.command();
        command.args(arguments.split(' ')).stdout(closed.try_clone().unwrap());
        assert_eq!(command.stderr(Stdio::from(closed)).status().unwrap().code(), Some(status));
    }
    site.run("who >/dev/full").fails_with("cannot write the output");
}
