//! On random sites, every caller of the access decision agrees with the real login.

use std::fmt::Write;
use std::fs;

use fastrand::Rng;
use pveauth_tests::pam::{self, Pam};
use pveauth_tests::servers::Slapd;
use pveauth_tests::site::{JOE_KEY, oathtool, totp};
use pveauth_tests::{Node, Sshd, on_a_node, sh};
use serde_json::Value;

use crate::sessions::{end, leave_job, runs};

const SEED: u64 = 16;
const SITES: u32 = 9;
const USERS: u32 = 8;
const PASSWORD: &str = "ada-passphrase";
const KEY: &str =
    "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIJitNZSjZgsklQtxfv/xRQP5bdEy2e1zLQmbWdJXU5iG";

#[derive(Debug)]
struct User {
    id: String,
    job: u32,
    /// The fields ENABLE and EXPIRE.
    state: &'static str,
    role: &'static str,
    /// In place of the right hash, in realm pve.
    bad_hash: Option<&'static str>,
    /// The rest of the user's entry in tfa.cfg, if there is a TOTP key.
    totp: Option<&'static str>,
    has_key: bool,
    /// One more line of the LDAP entry, if there is an entry.
    entry: Option<&'static str>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Directory {
    Up,
    DownSinceTheLastLogin,
    NeverReached,
}

#[derive(Debug)]
struct Site {
    users: Vec<User>,
    settings: String,
    directory: Directory,
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl Site {
    fn random(rng: &mut Rng, number: u32) -> Self {
        let user = |job| User {
            id: format!("u{job}@{}", pick(rng, &["pve", "dir", "dir"])),
            job,
            state: pick(rng, &["1:0", "1:0", "1:0", "1:0", "1:4000000000", "0:0", "1:1600000000"]),
            role: pick(
                rng,
                &["ShellOnly", "Administrator", "Administrator", "Administrator", "PVEAuditor"],
            ),
            bad_hash: pick(rng, &[None, None, None, Some("x"), Some("$5$salt$cut"), Some("")]),
            totp: pick(rng, &[None, None, Some(""), Some(""), Some(r#","totp-locked":true"#)]),
            has_key: rng.bool(),
            entry: pick(
                rng,
                &[
                    Some("host: node1"),
                    Some("host: node1"),
                    Some("host: node2"),
                    Some("host: node1\nshadowExpire: 1"),
                    Some("host: node1\nnsAccountLock: TRUE"),
                    Some("host: node1\nnsAccountLock: maybe"),
                    None,
                ],
            ),
        };
        let users = (number * 100..).take(USERS as usize).map(user).collect();
        let settings = format!(
            "accounts.end_sessions = true\nlogin.second_factor = {:?}\nlogin.directory_check = {:?}\n{}\n{}\n",
            pick(rng, &["if-enrolled", "if-enrolled", "required", "never"]),
            pick(rng, &["if-reachable", "if-reachable", "required", "never"]),
            pick(rng, &["", "realm.dir.access_filter = '(host=node1)'"]),
            pick(rng, &["", "", "", "", "accounts.realms = ['pve']"]),
        );
        let all = [
            Directory::DownSinceTheLastLogin,
            Directory::Up,
            Directory::NeverReached,
            Directory::Up,
        ];
        Self { users, settings, directory: all[number as usize % all.len()] }
    }

    fn write_files(&self, node: &Node, slapd: &Slapd, hash: &str, ssh_key: &str) {
        let [mut users, mut acl, mut shadow, mut ldif] = [const { String::new() }; 4];
        let (mut factors, mut keys) = (Vec::new(), "pveauth-ssh-keys 1\n".to_owned());
        for User { id, state, role, bad_hash, totp, has_key, entry, .. } in &self.users {
            let name = id.split('@').next().unwrap();
            writeln!(users, "user:{id}:{state}::::::").unwrap();
            writeln!(acl, "acl:1:/:{id}:{role}:").unwrap();
            writeln!(shadow, "{name}:{}:", bad_hash.unwrap_or(hash)).unwrap();
            let key = format!(
                r#"{{"id":"a","description":"a","created":1,"entry":"otpauth://totp/a?secret={JOE_KEY}"}}"#
            );
            factors.extend(totp.map(|rest| format!(r#""{id}":{{"totp":[{key}]{rest}}}"#)));
            keys.extend(has_key.then(|| format!("active {id} {ssh_key}\n")));
            ldif.extend(entry.map(|line| {
                format!(
                    "dn: uid={name},ou=people,dc=example,dc=com\nchangetype: add\nobjectClass: account\n\
                     objectClass: extensibleObject\nuserPassword: {PASSWORD}\n{line}\n\n"
                )
            }));
        }
        slapd.apply(&ldif);
        node.write("user.cfg", format!("{users}role:ShellOnly:Sys.Console:\n{acl}"));
        node.write("priv/shadow.cfg", shadow);
        node.write("priv/tfa.cfg", format!(r#"{{"users":{{{}}}}}"#, factors.join(",")));
        node.write("priv/pveauth/ssh-keys", keys);
    }

    fn install(&self, node: &Node, slapd: &Slapd, hash: &str) {
        self.write_files(node, slapd, hash, KEY);
        node.settings("");
        node.sync();
        self.users.iter().for_each(|user| leave_job(&user.id, user.job));
        node.settings(&self.settings);
        node.sync();
    }
}

fn json(command: &str) -> Value {
    serde_json::from_str(&sh(&format!("pveauth {command} --output-format json")).stdout).unwrap()
}

fn row<'a>(rows: &'a Value, field: &str, name: &str) -> Option<&'a Value> {
    rows.as_array().unwrap().iter().find(|row| row[field] == name)
}

/// Compares each caller with the real login, and returns the user's code in the account phase.
fn check(node: &Node, site: &Site, user: &User, seen: &mut [[u32; 2]; 3]) -> i32 {
    let (id, context) = (&user.id, format!("{user:?} {:?}\n{}", site.directory, site.settings));
    let (who, who_sudo) = (json("who"), json("who --sudo"));
    let explained = json(&format!("explain {id}"));
    let has_keys = !sh(&format!("pveauth ssh-key authorized {id}")).stdout.is_empty();
    let gets_root = sh(&format!(
        "setpriv --reuid $(pgrep -xf 'sleep {}' | xargs ps -o uid= -p) sudo -n id -un",
        user.job
    ));
    let gets_root = gets_root.stdout == "root\n";

    let account = Pam::start("sshd", id).account();
    let by_key = account == pam::SUCCESS && user.has_key;
    let by_password = node.login(id).service("sshd").answer(PASSWORD).answer(totp(JOE_KEY));
    let by_password = by_password.attempt().code == pam::SUCCESS;
    let is_administrator = account == pam::SUCCESS && user.role == "Administrator";
    for (counts, passes) in seen.iter_mut().zip([by_key, by_password, is_administrator]) {
        counts[usize::from(passes)] += 1;
    }

    let ways = [("password", by_password), ("cluster-key", by_key)];
    let ways: Value = ways.into_iter().filter_map(|(way, works)| works.then_some(way)).collect();
    assert_eq!(explained["ways"], ways, "explain: {context}{explained:#}");
    assert_eq!(has_keys, by_key, "ssh-key authorized: {context}");
    assert_eq!(gets_root, is_administrator, "sudo: {context}");
    let sudo_step = row(&explained["steps"], "step", "sudo").unwrap();
    assert_eq!(sudo_step["state"] == "passed", is_administrator, "explain's sudo: {context}");
    // In an outage `who` goes on listing those whom only the outage keeps out.
    let is_exact = site.directory == Directory::Up || id.ends_with("@pve");
    let listed =
        row(&who, "userid", id).map_or(Value::Array(Vec::new()), |row| row["ways"].clone());
    let lists = |way: &Value| listed.as_array().unwrap().contains(way);
    assert!(
        if is_exact { listed == ways } else { ways.as_array().unwrap().iter().all(lists) },
        "who: {listed} {context}"
    );
    let is_listed = row(&who_sudo, "userid", id).is_some();
    assert!(is_listed == is_administrator || (is_listed && !is_exact), "who --sudo: {context}");
    account
}

#[test]
fn explain_who_keys_sudo_and_session_termination_agree_with_the_login() {
    on_a_node(|node| {
        let shadow = node.read("priv/shadow.cfg");
        let hash = shadow.lines().find_map(|line| line.strip_prefix("ada:")).unwrap();
        node.pam_service("sshd", "");
        // The plugin alone decides.
        fs::write("/etc/sudoers.d/local", "Defaults !authenticate, !pam_acct_mgmt\n").unwrap();
        node.pveauth(&["setup", "sudo"]).ok();
        let (mut rng, mut seen) = (Rng::with_seed(SEED), [[0; 2]; 3]);
        for number in 10..10 + SITES {
            let (site, slapd) = (Site::random(&mut rng, number), Slapd::start());
            site.install(node, &slapd, hash.trim_end_matches(':'));
            if site.directory == Directory::DownSinceTheLastLogin {
                site.users.iter().for_each(|user| _ = Pam::start("sshd", &user.id).account());
                crate::directory::story::a_minute_passes();
            }
            let _slapd = (site.directory == Directory::Up).then_some(slapd);

            let codes: Vec<i32> =
                site.users.iter().map(|user| check(node, &site, user, &mut seen)).collect();
            // An outage ends no session, and neither does a refusal that only the cache has.
            let must_end = |(user, code): &(&User, i32)| {
                let is_denied_by_proxmox =
                    user.role == "PVEAuditor" || !["1:0", "1:4000000000"].contains(&user.state);
                let is_lasting = site.directory == Directory::Up
                    || is_denied_by_proxmox
                    || *code == pam::IGNORED;
                ![pam::SUCCESS, pam::AUTHINFO_UNAVAIL].contains(code) && is_lasting
            };
            let (ending, staying): (Vec<_>, Vec<_>) =
                site.users.iter().zip(codes).partition(must_end);
            let service = node.serve();
            end(ending.iter().map(|(user, _)| user.job));
            for (user, _) in staying {
                assert!(runs(user.job), "{user:?} {:?}\n{}", site.directory, site.settings);
            }
            drop(service);
            sh("pkill -x sleep || true").ok();
        }
        assert!(
            seen.as_flattened().iter().all(|count| *count >= 5),
            "too little variety: {seen:?}"
        );
    });
}

/// Logs in by each kind of SSH method, and returns the names of those that pass.
fn ways_through_sshd(sshd: &Sshd, id: &str) -> Vec<&'static str> {
    let by = |methods| sshd.ssh(id).by(methods);
    let mut ways = Vec::new();
    let by_password = by("keyboard-interactive").answer(PASSWORD).answer(&totp(JOE_KEY));
    ways.extend((by_password.run("true").status == 0).then_some("password"));

    // Without an answer, the first prompt shows what follows the key.
    if by(Sshd::KEY_THEN_PROMPTS).run("true").status == 0 {
        return [ways, vec!["cluster-key"]].concat();
    }
    let wants_code = sshd.prompts().first().is_some_and(|prompt| prompt.contains("TOTP"));
    let (way, login) = match by(Sshd::KEY_THEN_PROMPTS) {
        login if wants_code => ("key+code", login),
        _ if !ways.is_empty() => return ways,
        login => ("key+password", login.answer(PASSWORD)),
    };
    let login = login.answer(&oathtool("--totp", JOE_KEY, 30));
    ways.extend((login.run("true").status == 0).then_some(way));
    ways
}

#[test]
fn explain_who_and_keys_agree_with_sshd_under_each_list_of_methods() {
    on_a_node(|node| {
        let shadow = node.read("priv/shadow.cfg");
        let hash = shadow.lines().find_map(|line| line.strip_prefix("ada:")).unwrap();
        let (slapd, mut sshd, mut seen) = (Slapd::start(), Sshd::start_as_configured(), Vec::new());
        let key = fs::read_to_string(format!("{}.pub", Sshd::KEY)).unwrap();
        let _service = node.serve();
        for (number, methods, second_factor) in [
            (1, "'key+code'", "never"),
            (2, "'password', 'key+code'", "required"),
            (3, "'key+code', 'key+password'", "if-enrolled"),
            (4, "'key+password'", "required"),
            (5, "'password'", "if-enrolled"),
            (6, "'key'", "required"),
        ] {
            let (no_key, locked) = (false, Some(r#","totp-locked":true"#));
            let kinds =
                [(Some(""), true), (None, true), (Some(""), no_key), (locked, true), (None, true)];
            let user = |(job, (totp, has_key))| User {
                id: format!("u{job}@pve"),
                job,
                state: "1:0",
                role: "ShellOnly",
                bad_hash: None,
                totp,
                has_key,
                entry: None,
            };
            let users: Vec<User> = (number * 100..).zip(kinds).map(user).collect();
            let settings = format!(
                "login.second_factor = '{second_factor}'\n[ssh]\nmethods = [{methods}]\nkey_only_groups = ['robots']"
            );
            let site = Site { users, settings, directory: Directory::Up };
            site.write_files(node, &slapd, hash.trim_end_matches(':'), key.trim());
            node.append("user.cfg", &format!("group:robots:{}::\n", site.users[4].id));
            node.settings(&site.settings);
            node.sync();
            sshd = sshd.set_up_again().0;

            let who = json("who");
            let explain = |user: &User| json(&format!("explain {}", user.id))["ways"].clone();
            let explained: Vec<Value> = site.users.iter().map(explain).collect();
            let real: Vec<_> = std::thread::scope(|scope| {
                let sshd = &sshd;
                let start = |user| scope.spawn(move || ways_through_sshd(sshd, user));
                let logins: Vec<_> =
                    site.users.iter().map(|user| start(user.id.as_str())).collect();
                logins.into_iter().map(|login| login.join().unwrap()).collect()
            });
            for ((user, explained), real) in site.users.iter().zip(explained).zip(real) {
                let (id, context) = (&user.id, format!("{user:?}\n{}", site.settings));
                let ways = Value::from(real.clone());
                assert_eq!(explained, ways, "explain: {context}");
                let listed = row(&who, "userid", id).map(|row| &row["ways"]);
                assert_eq!(listed, (!real.is_empty()).then_some(&ways), "who: {context}");
                let has_keys = !sh(&format!("pveauth ssh-key authorized {id}")).stdout.is_empty();
                let may_use_keys = methods.contains("key") || user.job % 100 == 4;
                assert_eq!(has_keys, user.has_key && may_use_keys, "keys: {context}");
                seen.extend(real);
            }
        }
        for way in ["password", "cluster-key", "key+code", "key+password"] {
            assert!(seen.contains(&way), "nobody has logged in by {way}");
        }
    });
}
