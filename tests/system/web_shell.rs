//! The web interface's Shell, through the real /bin/login below a stand-in for Proxmox's processes.

use std::fs;

use pveauth_tests::site::{JOE_KEY, password, totp};
use pveauth_tests::{
    Node, Terminal, doctor, on_a_node, sh, wait_until, with_and_without_the_service,
};
use serde_json::Value;

const LOGIN: &str = "/etc/pam.d/login";
const NAME_PROMPT: &str = "node1 login: ";

fn set_up(node: &Node) {
    node.write(
        "datacenter.cfg",
        "keyboard: de\nwebauthn: rp=node1,origin=https://node1,id=node1\n",
    );
    node.pveauth(&["setup", "web-shell"]).ok();
}

fn json(command: &str) -> Value {
    serde_json::from_str(&sh(&format!("pveauth {command} --output-format json")).ok()).unwrap()
}

/// Opens the Shell as this user. `variables` spoil a part of the stand-in.
fn open_with(variables: &str, user: &str) -> Terminal {
    Terminal::start(&format!("env {variables} /src/scripts/open-web-shell '{user}'"))
}

fn open(user: &str) -> Terminal {
    open_with("", user)
}

/// Asserts a shell of this user. No prompt is answered, so it fails if there is one.
#[track_caller]
fn has_a_shell(terminal: &mut Terminal, user: &str) {
    let prompt = if user == "root" { "# " } else { "$ " };
    terminal.answers(prompt, "echo \"<$(id -un)>\"").sees(&format!("<{user}>"));
}

/// Asserts that the name prompt is all that is shown, and that the log gives this reason.
#[track_caller]
fn gets_the_prompt(node: &Node, variables: &str, user: &str, reason: &str) {
    let first = node.log.since(0).len();
    assert_eq!(open_with(variables, user).sees(NAME_PROMPT).trim_start(), NAME_PROMPT);
    let log = node.log.since(first).join("\n");
    assert!(log.contains(reason), "{variables} {user}: {log}");
}

#[track_caller]
fn logs_in(terminal: &mut Terminal, user: &str) {
    terminal.answers(NAME_PROMPT, user).answers("Password: ", &password(user));
    has_a_shell(terminal, user);
}

#[test]
fn it_opens_without_a_prompt_from_the_set_up_to_its_undo() {
    with_and_without_the_service(|node| {
        logs_in(&mut open("ada@pve"), "ada@pve");
        set_up(node);
        // With TOTP, with WebAuthn alone, of OpenID, and with a second @ in the name.
        for user in ["joe@pve", "wes@pve", "sso@idp", "ann@example.com@pve"] {
            has_a_shell(&mut open(user), user);
        }
        assert!(node.log.text().contains("accepted joe@pve: web Shell"));
        node.pveauth(&["setup", "web-shell", "--undo"]).ok();
        logs_in(&mut open("ada@pve"), "ada@pve");
    });
}

#[test]
fn the_audit_log_names_the_method() {
    with_and_without_the_service(|node| {
        set_up(node);
        open("ada@pve!backup").sees(NAME_PROMPT);
        has_a_shell(&mut open("joe@pve"), "joe@pve");
        let records = || json("log --event login,denied").as_array().unwrap().clone();
        wait_until("the login is recorded", || !records().is_empty());
        let [record] = &records()[..] else { panic!("{:?}", records()) };
        let fields = ["event", "user", "service", "method"].map(|name| record[name].clone());
        assert_eq!(fields, ["login", "joe@pve", "login", "web Shell"]);
    });
}

#[test]
fn who_and_explain_know_the_method_once_it_is_set_up() {
    on_a_node(|node| {
        let methods = |user: &str| {
            let rows = json("who --service login");
            let row = rows.as_array().unwrap().iter().find(|row| row["userid"] == user);
            row.map(|row| format!("{} {}", row["ways"], row["mfa"]))
        };

        let explain = |user| node.pveauth(&["explain", user, "--service", "login"]);
        assert_eq!((methods("wes@pve"), methods("sso@idp")), (None, None));
        explain("wes@pve").fails_with("does not let");
        assert!(!node.pveauth(&["who"]).stderr.contains("--service login"));

        set_up(node);
        assert_eq!(methods("wes@pve").unwrap(), r#"["web-shell"] 1"#);
        assert_eq!(methods("sso@idp").unwrap(), r#"["web-shell"] 0"#);
        assert_eq!(methods("joe@pve").unwrap(), r#"["password","web-shell"] 1"#);
        assert_eq!((methods("barred@pve"), methods("dis@pve")), (None, None));
        assert!(node.pveauth(&["who"]).stderr.contains("--service login"));
        assert!(explain("wes@pve").ok().contains("opens without a prompt"));
        node.pveauth(&["explain", "wes@pve"]).fails_with("does not let");

        node.settings("[login]\nsecond_factor = 'required'");
        assert_eq!(methods("sso@idp"), None);
        explain("ada@pve").fails_with("does not let");
    });
}

#[test]
fn it_opens_after_an_upgrade_has_replaced_perl() {
    on_a_node(|node| {
        set_up(node);
        let upgrade = "BEFORE_LOGIN='cp /usr/bin/perl /usr/bin/new; mv /usr/bin/new /usr/bin/perl'";
        has_a_shell(&mut open_with(upgrade, "joe@pve"), "joe@pve");
    });
}

#[test]
fn any_flaw_in_the_chain_gives_the_usual_prompt() {
    on_a_node(|node| {
        set_up(node);
        sh("cp /usr/bin/perl /tmp/perl; cp /usr/bin/perl /tmp/termproxy").ok();
        let list = "/var/log/pve/tasks/active";
        let with_list = |command: &str| format!("BEFORE_LOGIN='{command}'").replace("LIST", list);
        for (variables, reason) in [
            ("WORKER_UID=1000".into(), "does not run as root"),
            ("TERMPROXY_UID=1000".into(), "does not run as root"),
            ("WORKER=/tmp/perl".into(), "is not /usr/bin/perl"),
            ("TERMPROXY=/tmp/termproxy".into(), "is not /usr/bin/termproxy"),
            ("TICKET_OPTION=--perm".into(), "upgrade pve-manager"),
            ("TASK_TYPE=vncproxy".into(), "not the worker of a Shell task"),
            ("PID_ERROR=1".into(), "belongs to another process"),
            // An earlier task's worker had the same PID.
            ("START_ERROR=-1".into(), "belongs to another process"),
            ("TASK_STATE='1 6B2E3D8F OK'".into(), "is not running"),
            (with_list("sed -i s/joe@pve/ada@pve/ LIST"), "is not running"),
            (with_list("rm LIST"), "cannot be read"),
            (with_list("mv LIST /tmp/list; ln -s /tmp/list LIST"), "cannot be read"),
            (with_list("chmod g+w LIST"), "other than root can write"),
            (with_list("chown www-data LIST"), "other than root can write"),
        ] {
            gets_the_prompt(node, &variables, "joe@pve", reason);
            sh(&format!("rm -f {list}")).ok();
        }
        has_a_shell(&mut open("joe@pve"), "joe@pve");

        // The prompt is the usual one: it takes any name, and asks for the code too.
        let mut terminal = open_with("PID_ERROR=1", "joe@pve");
        terminal.answers(NAME_PROMPT, "joe@pve").answers("Password: ", &password("joe@pve"));
        has_a_shell(terminal.answers("recovery key: ", &totp(JOE_KEY)), "joe@pve");
    });
}

#[test]
fn only_the_shells_own_login_is_accepted() {
    on_a_node(|node| {
        set_up(node);
        node.set_local_password("root");
        let run =
            |command| Terminal::start(&format!("/src/scripts/open-web-shell ada@pve {command}"));
        sh("cp /bin/login /tmp/login").ok();
        run("/tmp/login").sees(NAME_PROMPT);
        assert!(node.log.text().contains("is not /bin/login"));
        run("/bin/login ada@pve").sees("Password: ");

        // Root starts login inside ada's Shell, both as a child and in the shell's place.
        fs::write("/etc/sudoers.d/ada", "ada@pve ALL=(ALL) NOPASSWD: ALL\n").unwrap();
        for command in ["login", "exec login"] {
            let mut terminal = open("ada@pve");
            terminal.answers("$ ", "exec sudo -i").answers("# ", command);
            terminal.answers(NAME_PROMPT, "ada@pve").sees("Password: ");
        }
    });
}

#[test]
fn tokens_pam_users_and_inactive_users_get_the_usual_prompt() {
    on_a_node(|node| {
        set_up(node);
        node.add_local_user("heinz");
        for user in ["ada@pve!backup", "heinz@pam", "root@pam", "root", "heinz"] {
            gets_the_prompt(node, "", user, "API token or to a user in realm pam");
        }
        gets_the_prompt(node, "", "dis@pve", "is disabled");
        gets_the_prompt(node, "", "old@pve", "has expired");
        gets_the_prompt(node, "", "a$(id)@pve", "not exported");
        gets_the_prompt(node, "", "nobody@pve", "no such user");
        // The realm ignores case, and the task of Pat.Lee@corp would spell the name that way.
        gets_the_prompt(node, "", "pat.lee@corp", "no such user");
        logs_in(&mut open("heinz@pam"), "heinz");

        // Names that are not ours.
        sh("echo yes@pve:x:1500:1500::/:/bin/sh >>/etc/passwd").ok();
        gets_the_prompt(node, "", "yes@pve", "");
        node.settings("[accounts]\nrealms = ['pve']");
        node.sync();
        gets_the_prompt(node, "", "sso@idp", "");
        node.settings("no_such_key = 1");
        gets_the_prompt(node, "", "joe@pve", "no_such_key");
    });
}

#[test]
fn the_account_phase_and_the_other_rules_apply() {
    on_a_node(|node| {
        set_up(node);
        let mut barred = open("barred@pve");
        barred.sees("it takes Sys.Console on /nodes/node1");
        assert_ne!(barred.exit_code(), Some(0));

        fs::write("/etc/nologin", "Closed today\n").unwrap();
        let mut terminal = open("ada@pve");
        terminal.sees("Closed today");
        terminal.sees("Login incorrect");
        fs::remove_file("/etc/nologin").unwrap();
        logs_in(&mut terminal, "ada@pve");
    });
}

#[test]
fn a_second_factor_that_proxmox_has_not_checked_is_not_skipped() {
    on_a_node(|node| {
        set_up(node);
        node.settings("[login]\nsecond_factor = 'required'");
        has_a_shell(&mut open("wes@pve"), "wes@pve");
        gets_the_prompt(node, "", "ada@pve", "a second factor is required");
        gets_the_prompt(node, "", "sso@idp", "a second factor is required");

        // The OpenID user takes over joe's factors.
        node.edit("priv/tfa.cfg", "\"joe@pve\"", "\"sso@idp\"");
        node.edit("user.cfg", "user:sso@idp:1:0::::::", "user:sso@idp:1:0:::::x:");
        let mut terminal = open("sso@idp");
        terminal.answers("recovery key: ", "wrong").sees("Login incorrect");
        terminal.sees(NAME_PROMPT);
        has_a_shell(open("sso@idp").answers("recovery key: ", &totp(JOE_KEY)), "sso@idp");
    });
}

#[test]
fn webauthn_counts_only_while_proxmox_is_set_up_to_ask_for_it() {
    on_a_node(|node| {
        set_up(node);
        for options in ["", "#webauthn: id=node1\nwebauthn:\n", "u2f: appid=https://node1\n"] {
            node.write("datacenter.cfg", options);
            gets_the_prompt(node, "", "wes@pve", "cannot be used in a terminal");
            node.pveauth(&["explain", "wes@pve", "--service", "login"]).fails_with("does not let");
        }
        has_a_shell(&mut open("joe@pve"), "joe@pve");
    });
}

#[test]
fn the_console_does_not_depend_on_the_rule() {
    on_a_node(|node| {
        set_up(node);
        node.set_local_password("root");
        // A broken program, which records whether it was started.
        sh("printf '#!/bin/sh\ntouch /tmp/started\n' >/usr/bin/pveauth").ok();
        logs_in(&mut Terminal::start("login"), "root");
        assert!(!fs::exists("/tmp/started").unwrap());
        logs_in(&mut open("joe@pve"), "root");
        assert!(fs::exists("/tmp/started").unwrap());

        // Only this rule is left of pveauth.
        sh("rm /usr/bin/pveauth /usr/lib/*/security/pam_pve.so
            sed -i /pam_pve/d /etc/pam.d/common-*")
        .ok();
        logs_in(&mut Terminal::start("login"), "root");
        let mut terminal = Terminal::start("login root");
        terminal.answers("Password: ", "wrong").sees("Login incorrect");
        assert!(!node.log.text().contains("pam_pve.so"), "{}", node.log.text());
    });
}

#[test]
fn the_set_up_changes_only_its_own_lines() {
    on_a_node(|node| {
        sh(&format!("printf '# caf\\xe9' >>{LOGIN}; chmod 640 {LOGIN}")).ok();
        let before = fs::read(LOGIN).unwrap();
        let run = |arguments: &str| sh(&format!("pveauth setup web-shell {arguments}"));
        assert!(run("--undo").ok().contains("has no rule"));
        assert!(run("").text().contains("termproxy is missing"));
        assert!(run("").ok().contains("up to date"));
        assert_eq!(sh(&format!("stat -c %a {LOGIN}")).ok(), "640");
        node.settings("no_such_key = 1");
        run("--undo").ok();
        assert_eq!(fs::read(LOGIN).unwrap(), before);
        sh("runuser -u nobody -- pveauth setup web-shell").fails_with("needs root");

        // Without the rule, this jump would skip another one.
        run("").ok();
        sh(&format!("sed -i '1i auth [success=1 default=ignore] pam_rootok.so' {LOGIN}")).ok();
        run("--undo").fails_with("counts this rule");
        fs::write(LOGIN, &before).unwrap();

        sh("sed -i /pam_pve/d /etc/pam.d/common-account").ok();
        run("").fails_with("the account stack of login does not run pam_pve.so");
        assert_eq!(fs::read(LOGIN).unwrap(), before);
    });
}

#[test]
fn doctor_finds_a_changed_rule_and_the_set_up_repairs_it() {
    on_a_node(|node| {
        let (usual, findings) = (doctor::findings(&["pam"]), || doctor::findings(&["web-shell"]));
        assert_eq!(findings(), [""; 0]);
        set_up(node);
        has_a_shell(&mut open("joe@pve"), "joe@pve");
        assert_eq!((findings(), doctor::findings(&["pam"])), (vec![], usual));

        for (change, finding) in [
            (r"sed -i 's/^-auth \[default=ignore\]/auth required/' login", "the control is not"),
            ("sed -i '1i auth requisite pam_nologin.so' login", "pam_nologin.so comes before"),
            (
                "touch /etc/other.toml; sed -i '/pam_pve/s|$| config=/etc/other.toml|' common-auth",
                "config= differs",
            ),
        ] {
            sh(&format!("cd /etc/pam.d; {change}")).ok();
            let found = findings().concat();
            assert!(found.starts_with("problem: ") && found.contains(finding), "{found}");
            assert!(found.ends_with("run: pveauth setup web-shell"), "{found}");
            set_up(node);
            assert_eq!(findings(), [""; 0]);
            has_a_shell(&mut open("joe@pve"), "joe@pve");
        }

        sh("cp /usr/bin/perl /tmp/old; mv /tmp/old /usr/bin/termproxy").ok();
        assert!(findings().concat().contains("upgrade pve-manager"));
        // The added rule does not count as the one that checks our users.
        sh("sed -i /pam_pve/d /etc/pam.d/common-auth").ok();
        doctor::says(&["the auth stack of login has no pam_pve.so"]);
    });
}
