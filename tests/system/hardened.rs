//! `pveauth doctor` on nodes with PAM stacks and sshd settings of their own. Each finding is held to
//! what the real program does.

use std::fs;

use pveauth_tests::doctor::{apply_fix, findings, finds_no_problem, says};
use pveauth_tests::manual::{blocks, example};
use pveauth_tests::pam::{Pam, SUCCESS};
use pveauth_tests::site::{HEINZ_KEY, JOE_KEY, password, totp};
use pveauth_tests::{Node, Sshd, on_a_node, sh};

use crate::doctor::make_well;

const POLICY: &str = "/etc/ssh/sshd_config.d/pveauth-policy.conf";
const SSHD_CONFIG: &str = "/etc/ssh/sshd_config";
const OURS: &str = "auth [success=2 ignore=ignore module_unknown=ignore default=done] pam_pve.so\n";
const UNIX: &str = "auth [success=1 default=ignore] pam_unix.so\n";
const END: &str = "auth requisite pam_deny.so\nauth required pam_permit.so\n";
const AUTHFAIL: &str = "auth [default=die] pam_faillock.so authfail\n";

/// With the lines of pam_pve(8), whose backslashes `doctor` must read. Returns a way back to that.
fn set_up(node: &Node) -> impl Fn() {
    node.add_local_user("carl");
    sh("sed -i /pam_pve/d /etc/pam.d/common-account").ok();
    append("/etc/pam.d/common-account", &example("common-account"));
    for name in ["common-auth", "common-password"] {
        fs::write(format!("/etc/pam.d/{name}"), example(name)).unwrap();
    }
    make_well(node);
    assert_eq!(findings(&["pam", "sshd"]), [""; 0]);
    sh("tar cf /tmp/well -C / etc/pam.d etc/security etc/nsswitch.conf").ok();
    || drop(sh("tar xf /tmp/well -C /; rm -rf /run/faillock").ok())
}

fn append(file: &str, lines: &str) {
    fs::write(file, fs::read_to_string(file).unwrap() + lines).unwrap();
}

/// As sshd calls libpam for a password.
fn logs_in(user: &str, answer: &str) -> bool {
    Pam::try_start("sshd", user).is_some_and(|mut pam| {
        pam.answers(&[answer]).authenticate() == SUCCESS
            && pam.account() == SUCCESS
            && pam.set_credentials() == SUCCESS
    })
}

/// Who logs in: ada with her password and with another, and then the local account carl likewise.
fn outcomes() -> [bool; 4] {
    let [ada, carl] = ["ada@pve", "carl"].map(password);
    [
        logs_in("ada@pve", &ada),
        logs_in("ada@pve", "wrong"),
        logs_in("carl", &carl),
        logs_in("carl", "wrong"),
    ]
}

const SOUND: [bool; 4] = [true, false, true, false];
const NONE_OF_OURS: [bool; 4] = [false, false, true, false];
const NO_LOCAL_ONE: [bool; 4] = [true, false, false, false];
const ANY_PASSWORD: [bool; 4] = [true, true, true, false];

#[test]
fn doctor_says_what_libpam_does_with_an_auth_stack() {
    on_a_node(|node| {
        let restore = set_up(node);
        let ours = |old, new| OURS.replace(old, new);
        let unix_2 = UNIX.replace('1', "2");
        let reset = "auth [default=reset] pam_permit.so\nauth required pam_permit.so\n";
        let rows: [(String, [bool; 4], &[&str]); 18] = [
            (
                format!("{OURS}{unix_2}{AUTHFAIL}{END}"),
                NONE_OF_OURS,
                &["problem: /etc/pam.d/common-auth, line 1", "pam_deny.so at", "success=3"],
            ),
            (
                format!("{}{UNIX}{AUTHFAIL}auth required pam_permit.so\n", ours("=2", "=1")),
                NONE_OF_OURS,
                &[
                    "problem",
                    "pam_faillock.so authfail at /etc/pam.d/common-auth, line 3",
                    "success=2",
                ],
            ),
            (
                format!("{}{UNIX}{AUTHFAIL}{END}", ours("=2", "=3")),
                NO_LOCAL_ONE,
                &["problem", "line 2", "root included", "success=2"],
            ),
            (
                format!("{}{UNIX}{END}", ours("=2", "=9")),
                NONE_OF_OURS,
                &["problem", "past the end", "success=2"],
            ),
            (
                format!("{}{UNIX}{END}", ours("=2", "=3")),
                NONE_OF_OURS,
                &["problem", "no rule counts"],
            ),
            (
                format!("auth requisite pam_unix.so\n{}", ours("=2", "=ok")),
                NONE_OF_OURS,
                &["problem", "line 1: pam_unix.so denies them before"],
            ),
            (
                format!("{}{UNIX}{END}", ours(" ignore=ignore", "").replace("done", "die")),
                NO_LOCAL_ONE,
                &["problem", "root included", "ignore=ignore"],
            ),
            (
                format!("{}{UNIX}{END}", ours("ignore=ignore", "ignore=2")),
                [true, false, true, true],
                &["problem", "with any password"],
            ),
            (
                format!("{OURS}{}{END}", UNIX.replace(".so", ".so use_first_pass")),
                NO_LOCAL_ONE,
                &["problem", "line 2", "remove use_first_pass"],
            ),
            (
                format!("{}{UNIX}{END}", ours(".so", ".so use_first_pass")),
                NONE_OF_OURS,
                &["problem", "line 1", "remove use_first_pass"],
            ),
            (
                format!("{}{UNIX}{END}", ours(".so", ".so nullok")),
                NONE_OF_OURS,
                &["problem", "'nullok' is no argument"],
            ),
            (
                format!("{}{UNIX}{END}", ours("default=done", "default=2")),
                ANY_PASSWORD,
                &["problem", "takes no notice"],
            ),
            (
                format!(
                    "auth sufficient pam_succeed_if.so user ingroup pve-admins\n{OURS}{UNIX}{END}"
                ),
                ANY_PASSWORD,
                &["problem", "line 1: its success skips"],
            ),
            (
                format!(
                    "auth required pam_listfile.so\n{OURS}auth [success=1 default=1] pam_unix.so\nauth requisite pam_deny.so\n{reset}"
                ),
                [true; 4],
                &["problem", "line 5: its action 'reset'"],
            ),
            (
                format!("{OURS}{UNIX}{END}auth required pam_duo.so\n"),
                [false; 4],
                &["problem", "pam_duo.so is not installed"],
            ),
            (
                format!("{}{UNIX}{END}", ours("success", "sucess")),
                [false; 4],
                &["problem", "line 1", "is no control"],
            ),
            (
                format!("{OURS}{UNIX}{END}@include gone\n"),
                [false; 4],
                &["problem", "refuses everyone"],
            ),
            (
                format!(
                    "{}{UNIX}{END}auth required pam_nologin.so\nauth required pam_permit.so\n",
                    ours("=2", "=done")
                ),
                SOUND,
                &["note", "our users skip pam_nologin.so"],
            ),
        ];
        for (stack, expected, words) in rows {
            fs::write("/etc/pam.d/common-auth", &stack).unwrap();
            assert_eq!(outcomes(), expected, "{stack}");
            says(words);
            restore();
        }

        // A substack ends where our rule says so, and counts as one rule in a jump.
        fs::write(
            "/etc/pam.d/inner",
            format!("{}auth required pam_unix.so\n", ours("=2", "=done")),
        )
        .unwrap();
        let stack = "auth [success=1 default=ignore] pam_succeed_if.so uid >= 0\nauth substack other-way\nauth substack inner\nAUTH optional pam_permit.so\n";
        fs::write("/etc/pam.d/other-way", END).unwrap();
        fs::write("/etc/pam.d/common-auth", stack).unwrap();
        assert_eq!(outcomes(), SOUND);
        assert_eq!(findings(&["pam", "sshd"]), [""; 0]);
    });
}

#[test]
fn each_pam_fix_works_as_printed_and_keeps_root_in() {
    on_a_node(|node| {
        let restore = set_up(node);
        node.set_local_password("root");
        fs::write("/etc/security/users", "root\ncarl\n").unwrap();
        fs::write("/etc/security/groups", "pveusers\n").unwrap();
        let account = fs::read_to_string("/etc/pam.d/common-account").unwrap();
        let first = |rule: &str| ("account", format!("account {rule}\n{account}"));
        let listfile = |arguments| first(&format!("required pam_listfile.so {arguments}"));
        let auth = |stack: String| ("auth", stack);
        let unix = "auth sufficient pam_unix.so nodelay\n";
        for ((phase, stack), words) in [
            (first("sufficient pam_unix.so"), "its success skips pam_pve.so"),
            (first("required pam_localuser.so"), "by pam_localuser.so, none of our users"),
            (first("requisite pam_succeed_if.so uid < 60000"), "by pam_succeed_if.so, none"),
            (listfile("item=user sense=allow file=/etc/security/users"), "by pam_listfile.so"),
            (listfile("item=group sense=deny file=/etc/security/groups"), "by pam_listfile.so"),
            (auth(format!("{}{unix}", OURS.replace("=2", "=1"))), "no rule counts"),
            (auth(format!("auth optional pam_pve.so\n{UNIX}{END}")), "the stack goes on to"),
            (
                auth(format!("auth [success=2 default=die] pam_pve.so\n{UNIX}{END}")),
                "root included",
            ),
            (
                auth(format!("auth sufficient pam_succeed_if.so uid > 60000\n{OURS}{UNIX}{END}")),
                "its success skips pam_pve.so",
            ),
        ] {
            let outcomes = || {
                let passes = |user| logs_in(user, &password(user));
                let barred = Pam::start("sshd", "barred@pve").account() == SUCCESS;
                [passes("root"), passes("ada@pve"), barred, logs_in("ada@pve", "")]
            };
            fs::write(format!("/etc/pam.d/common-{phase}"), &stack).unwrap();
            assert_ne!(outcomes(), [true, true, false, false], "{stack}");
            assert!(!findings(&["pam"]).concat().contains("pam_nologin"), "{stack}");
            apply_fix(&["problem", words]);
            assert_eq!(outcomes(), [true, true, false, false], "{stack}");
            restore();
        }

        for (arguments, passes) in [
            ("item=group sense=allow file=/etc/security/groups", true),
            ("item=user sense=deny file=/etc/security/users", true),
            ("item=user sense=allow file=/etc/missing onerr=succeed", true),
            ("item=user sense=deny file=/etc/missing", false),
            ("item=shell sense=allow file=/etc/security/users", false),
        ] {
            fs::write("/etc/pam.d/common-account", listfile(arguments).1).unwrap();
            assert_eq!(logs_in("ada@pve", &password("ada@pve")), passes, "{arguments}");
            assert_eq!(findings(&["pam"]).concat().contains("by pam_listfile.so"), !passes);
        }

        fs::write("/etc/pam.d/common-account", first("required pam_shells.so").1).unwrap();
        sh("sed -i /bash/d /etc/shells").ok();
        assert!(!logs_in("ada@pve", &password("ada@pve")));
        says(&["problem", "by pam_shells.so, none of our users"]);
    });
}

/// Follows "Local accounts" in the manual, for root.
fn ask_root_for_a_second_factor(node: &Node) {
    node.set_local_password("root");
    node.edit("priv/tfa.cfg", "\"heinz@pam\"", "\"root@pam\"");
    let recipe = blocks("second-factors.md", "Local accounts");
    fs::write(POLICY, format!("PermitRootLogin yes\n{}", recipe[0])).unwrap();
    let (stack, include) =
        (fs::read_to_string("/etc/pam.d/sshd").unwrap(), "@include common-auth\n");
    fs::write("/etc/pam.d/sshd", stack.replace(include, &format!("{include}{}", recipe[1])))
        .unwrap();
}

#[test]
fn doctor_finds_a_rule_that_skips_roots_second_factor() {
    on_a_node(|node| {
        ask_root_for_a_second_factor(node);
        let restore = set_up(node);
        let root_passes = |code: &str| {
            Pam::start("sshd", "root").answers(&[&password("root"), code]).authenticate() == SUCCESS
        };
        let words = ["problem: /etc/pam.d/common-auth", "so root is not asked for a second factor"];
        let with_faillock = example("authfail").replace("required", "sufficient");
        for stack in [
            format!("auth sufficient pam_unix.so\n{OURS}{UNIX}{END}"),
            format!("{OURS}auth [success=3 default=ignore] pam_unix.so\n{END}"),
            format!("{OURS}{UNIX}{}", END.replace("required", "sufficient")),
            with_faillock,
        ] {
            restore();
            // With a rule after ours, so that a jump over ours lands somewhere.
            append("/etc/pam.d/sshd", "auth optional pam_permit.so\n");
            fs::write("/etc/pam.d/common-auth", &stack).unwrap();
            assert!(root_passes("000000"), "{stack}");
            apply_fix(&words);
            assert!(!root_passes("000000"), "{stack}");
            assert!(logs_in("carl", &password("carl")), "{stack}");
            assert!(!findings(&["pam"]).concat().contains(words[1]), "{stack}");
        }

        assert!(root_passes(&totp(HEINZ_KEY)));

        // An exemption may be meant.
        sh("sed -i '/second_factor_only/i auth [success=1 default=ignore] pam_succeed_if.so uid = 0' \
            /etc/pam.d/sshd")
        .ok();
        says(&["note: /etc/pam.d/sshd, line", "pam_succeed_if.so skips", words[1]]);
    });
}

#[test]
fn doctor_says_whether_faillock_locks_our_users() {
    on_a_node(|node| {
        let restore = set_up(node);
        let recipe = example("authfail");
        let never_gets_there = recipe.replace("default=bad", "default=done");
        let preauth_in_vain = recipe
            .replace("preauth", "preauth local_users_only")
            .replace("authfail", "authfail local_users_only");
        let unchecked =
            format!("{}{UNIX}{AUTHFAIL}auth required pam_permit.so\n", OURS.replace("done", "bad"));
        for (stack, words) in [
            (never_gets_there, "does not count our users' failures, since a denial"),
            (preauth_in_vain, "since local_users_only is set"),
            (unchecked, "the right password still logs in"),
        ] {
            fs::write("/etc/pam.d/common-auth", &stack).unwrap();
            assert_eq!([(); 3].map(|()| logs_in("ada@pve", "wrong")), [false; 3]);
            assert!(logs_in("ada@pve", &password("ada@pve")), "{stack}");
            says(&["note: /etc/pam.d/common-auth, line", words, "pam_pve(8)"]);
            restore();
        }
    });
}

#[test]
fn doctor_finds_the_names_that_pams_tables_never_match_and_gives_one_that_does() {
    on_a_node(|node| {
        let restore = set_up(node);
        let ada_logs_in = || logs_in("ada@pve", &password("ada@pve"));
        let by_the_manual = |table: &str| {
            let manual = fs::read_to_string("/src/docs/ssh.md").unwrap();
            let row = manual.split_once(&format!("| {table} | `")).unwrap().1;
            row.split('`').next().unwrap().replace("joe", "ada")
        };
        for (module, table, line) in [
            ("access", "access.conf", "-:NAME:ALL\n"),
            ("time", "time.conf", "*;*;NAME;!Al0000-2400\n"),
        ] {
            let (file, name) = (format!("/etc/security/{table}"), by_the_manual(table));
            fs::write(&file, line.replace("NAME", "ada@pve")).unwrap();
            finds_no_problem();
            append("/etc/pam.d/sshd", &format!("account required pam_{module}.so\n"));
            assert!(ada_logs_in());
            says(&[
                &format!("problem: {file}, line 1: ada@pve never matches"),
                &format!("write {name}"),
            ]);
            fs::write(&file, line.replace("NAME", &name)).unwrap();
            assert!(!ada_logs_in() && logs_in("temp@pve", &password("temp@pve")));
            finds_no_problem();
            restore();
        }

        // login has pam_group.
        let joins_adm = |name: &str| {
            fs::write("/etc/security/group.conf", format!("*;*;{name};Al0000-2400;adm\n")).unwrap();
            sh("sed -i '1i auth optional pam_group.so' /etc/pam.d/su; su ada@pve -c 'id -Gn' </dev/null").ok().contains(" adm")
        };
        assert!(!joins_adm("ada@pve"));
        says(&["problem: /etc/security/group.conf, line 1", &by_the_manual("group.conf")]);
        assert!(joins_adm(&by_the_manual("group.conf")));
        restore();

        append(
            "/etc/pam.d/sshd",
            "account required pam_access.so fieldsep=| accessfile=/etc/security/own\n",
        );
        for (table, passes, words) in [
            ("+|root carl|ALL\n-|ALL|ALL\n", false, "by pam_access.so, none of our users passes"),
            ("-|ALL EXCEPT root ada@pve|ALL\n", false, "own, line 1: ada@pve never matches"),
            ("-|(ada@pve)|ALL", true, "skips a line that has no line end"),
            ("-|ALL EXCEPT root (pve-admins)|ALL\n", true, ""),
            ("+|pveusers|LOCAL\n-|ALL|ALL\n", true, ""),
        ] {
            fs::write("/etc/security/own", table).unwrap();
            assert_eq!(ada_logs_in(), passes, "{table}");
            if words.is_empty() { finds_no_problem() } else { says(&["problem", words]) }
        }
    });
}

#[test]
fn doctor_follows_the_other_phases_and_glibc() {
    on_a_node(|node| {
        let restore = set_up(node);
        let barred_passes = || Pam::start("sshd", "barred@pve").account() == SUCCESS;
        for (edit, is_open) in [
            ("1i account sufficient pam_localuser.so", false),
            ("1i account sufficient pam_access.so", true),
            (
                "1i account [success=ok default=5] pam_succeed_if.so uid < 1000\n$a account required pam_permit.so",
                true,
            ),
            ("s/default=die/acct_expired=die default=1/", true),
        ] {
            sh(&format!("sed -i '{edit}' /etc/pam.d/common-account; echo 'account optional pam_permit.so' >>/etc/pam.d/common-account")).ok();
            assert_eq!(barred_passes(), is_open, "{edit}");
            if is_open {
                says(&["problem: /etc/pam.d/common-account, line"])
            } else {
                finds_no_problem()
            }
            restore();
        }

        sh("sed -i 's/^password .success=2 default=ignore./password requisite/' /etc/pam.d/common-password").ok();
        assert_ne!(sh("echo ada@pve:quite-another-one | chpasswd").status, 0);
        says(&["problem", "none of our users passes the password stack"]);
        restore();

        sh("sed -i 's/module_unknown=ignore//' /etc/pam.d/common-auth").ok();
        says(&["note", "cannot be loaded, this rule denies root too"]);
        restore();

        sh("sed -i '/^passwd/s/files/& [NOTFOUND=return]/' /etc/nsswitch.conf; ! getent passwd ada@pve").ok();
        says(&["problem", "glibc stops before pve"]);
        restore();

        let page = fs::read_to_string("/src/packaging/man/pam_pve.8").unwrap();
        let options = page.split_once(".SH OPTIONS").unwrap().1.split(".SH").next().unwrap();
        let options: Vec<_> =
            options.split(".TP\n.B ").skip(1).map(|entry| entry.lines().next().unwrap()).collect();
        assert!(options.contains(&"debug"));
        append(
            "/etc/pam.d/common-account",
            &format!(
                "account optional pam_pve.so config=/etc/pveauth.toml {}\n",
                options.join(" ")
            ),
        );
        finds_no_problem();
    });
}

#[test]
fn doctor_says_where_sshd_cannot_ask_for_a_code() {
    on_a_node(|node| {
        make_well(node);
        let joe_logs_in = || {
            let sshd = Sshd::start_as_configured();
            sshd.authorize_key("joe@pve");
            let joe =
                sshd.ssh("joe@pve").by("publickey,keyboard-interactive,password").from("127.0.2.1");
            joe.password().answer(&totp(JOE_KEY)).run("true").status == 0
        };
        let with_password = "AuthenticationMethods publickey,password\n";
        for (policy, words) in [
            (with_password.to_owned(), "line 1: under 'AuthenticationMethods publickey,password'"),
            (
                format!("Match Address 127.0.2.0/24 Group pve-operators\n{with_password}"),
                "line 2: under",
            ),
            (format!("Match User joe@pve\n{with_password}"), "line 2: under"),
            (
                "Match Group pveusers\nPubkeyAuthentication no\nKbdInteractiveAuthentication no\n"
                    .into(),
                "line 3: keyboard-interactive is off",
            ),
            (
                "Match Group pveusers\nAuthenticationMethods hostbased,publickey\n".into(),
                "line 2: under 'AuthenticationMethods hostbased,publickey' sshd has no method left",
            ),
        ] {
            fs::write(POLICY, &policy).unwrap();
            node.pveauth(&["setup", "ssh"]).ok();
            assert!(!joe_logs_in(), "{policy}");
            says(&["problem: /etc/ssh/sshd_config.d/pveauth-policy.conf", words]);
        }

        fs::write(POLICY, with_password).unwrap();
        node.settings("accounts.realms = ['pve']\nlogin.service.sshd.combined = true");
        finds_no_problem();
        node.settings("accounts.realms = ['pve']");
        let chain = format!("AuthenticationMethods {}\n", Sshd::KEY_THEN_PROMPTS);
        fs::write(POLICY, format!("Match Group pveusers\n{chain}")).unwrap();
        says(&["note", "AuthenticationMethods shows an unauthenticated client"]);
        append(POLICY, &format!("Match User *@pve\n{chain}"));
        assert_eq!(findings(&["sshd"]), [""; 0]);
        assert!(joe_logs_in());
    });
}

/// Whether the user logs in from 127.0.0.1 by these methods, with the password and then this code.
fn logs_in_by_ssh(user: &str, methods: &'static str, code: &str) -> bool {
    let sshd = Sshd::start_as_configured();
    sshd.authorize_key(user);
    sshd.ssh(user).by(methods).password().answer(code).run("true").status == 0
}

#[test]
fn each_sshd_fix_works_as_printed_and_keeps_root_in() {
    on_a_node(|node| {
        make_well(node);
        node.set_local_password("root");
        append(SSHD_CONFIG, "PermitRootLogin yes\n");
        let debians = fs::read_to_string(SSHD_CONFIG).unwrap();
        let configure = |file: &str, lines: &str| {
            fs::write(SSHD_CONFIG, &debians).unwrap();
            fs::write(POLICY, "").unwrap();
            append(file, lines);
            node.pveauth(&["setup", "ssh"]).ok();
        };
        let root_logs_in = || logs_in_by_ssh("root", "publickey,keyboard-interactive,password", "");
        let local_block = "Match Address 127.0.0.0/8\n";
        let with_password = format!("{local_block}AuthenticationMethods publickey,password\n");
        let no_code = "sshd cannot ask for a code";
        for (file, lines, words) in [
            (SSHD_CONFIG, &with_password[..], no_code),
            (POLICY, &with_password, no_code),
            (POLICY, "AuthenticationMethods publickey,password\n", no_code),
            (POLICY, &format!("{with_password}KbdInteractiveAuthentication no\n"), no_code),
            (SSHD_CONFIG, "AllowUsers root\n", "allows none of our users"),
        ] {
            configure(file, lines);
            apply_fix(&["problem", words, "\nMatch Group pveusers"]);
            finds_no_problem();
            assert!(root_logs_in(), "{lines}");
            assert!(logs_in_by_ssh("ada@pve", "publickey,keyboard-interactive", ""), "{lines}");
        }
        configure(POLICY, "Match Group pveusers\nAuthenticationMethods publickey\n");
        apply_fix(&["note", "shows an unauthenticated client", "\nMatch User *@pve"]);
        assert_eq!(findings(&["sshd"]), [""; 0]);
        configure(
            POLICY,
            "Match all\nAuthorizedKeysCommand /bin/true\nAuthorizedKeysCommandUser bin\n",
        );
        apply_fix(&["problem", "does not ask for the cluster's SSH keys"]);
        assert_eq!(findings(&["sshd"]), [""; 0]);

        // Keyboard-interactive is on only for our users, so this block leaves root nothing.
        let with_prompts = with_password.replace("password", "keyboard-interactive");
        let keys_only = "PermitRootLogin prohibit-password\n";
        for (lines, words) in [
            (with_prompts.clone(), ["problem", "no method left for root"]),
            (format!("{with_prompts}{keys_only}"), ["problem", "no method left for root"]),
            (format!("{with_password}{keys_only}"), ["note", "so root cannot log in"]),
        ] {
            configure(SSHD_CONFIG, &lines);
            assert!(!root_logs_in(), "{lines}");
            apply_fix(&words);
            assert!(root_logs_in(), "{lines}");
        }
    });
}

#[test]
fn doctor_lets_sshd_ask_root_for_a_code_after_a_key() {
    on_a_node(|node| {
        make_well(node);
        ask_root_for_a_second_factor(node);
        let root_logs_in =
            |code: &str| logs_in_by_ssh("root", "publickey,keyboard-interactive,password", code);
        let words = ["problem", "publickey,password' sshd cannot ask root", "\nMatch User root"];
        let recipe = fs::read_to_string(POLICY).unwrap();
        let with_password = "AuthenticationMethods publickey,password\n";
        for policy in [
            format!("{with_password}{recipe}"),
            format!("{recipe}Match Address 127.0.0.0/8\n{with_password}"),
        ] {
            fs::write(POLICY, &policy).unwrap();
            assert!(!root_logs_in(&totp(HEINZ_KEY)), "{policy}");
            apply_fix(&words);
            assert!(!findings(&["sshd"]).concat().contains("root"), "{policy}");
        }
        assert!(root_logs_in(&totp(HEINZ_KEY)));
    });
}
