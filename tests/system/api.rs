//! `pveauth api` and `pveauth guest`, against the stand-in for pveproxy.

use std::fs;

use pveauth_tests::site::{JOE_KEY, totp};
use pveauth_tests::{Node, Pmxcfs, Pveproxy, Ran, Server, Terminal, on_a_node, sh, wait_until};
use serde_json::{Value, json};

/// Has `Sys.Console` on the nodes, `PVEVMUser` on guest 100, and no second factor.
const USER: &str = "yes@pve";
/// Is an administrator.
const ADMIN: &str = "ada@pve";
const ESCAPE: &str = "\x1d";

fn with_the_api(body: impl FnOnce(&Node, &Pveproxy)) {
    on_a_node(|node| {
        node.append("user.cfg", "acl:1:/vms/100:yes@pve,joe@pve,jürgen@pve:PVEVMUser:\n");
        node.settings("api.enabled = true");
        let pveproxy = Pveproxy::start("127.0.0.1");
        let _service = node.serve();
        wait_until("the user socket listens", || fs::exists("/run/pveauth/user").unwrap());
        body(node, &pveproxy);
    });
}

/// A command line that becomes this user's, with no process in between.
fn as_user(user: &str, command: &str) -> String {
    format!("setpriv --reuid {user} --regid {user} --init-groups {command}")
}

fn pveauth(user: &str, arguments: &str) -> Ran {
    sh(&as_user(user, &format!("pveauth {arguments} </dev/null")))
}

fn json_of(user: &str, arguments: &str) -> Value {
    serde_json::from_str(&pveauth(user, &format!("{arguments} --output-format json")).ok()).unwrap()
}

/// The audit log's `api` records, each as `USER METHOD PATH STATUS`.
fn audited() -> Vec<String> {
    let log = fs::read_to_string("/var/log/pveauth/audit.jsonl").unwrap();
    let records = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let line =
        |it: Value| format!("{} {} {} {}", it["user"], it["method"], it["path"], it["status"]);
    records.filter(|it| it["event"] == "api").map(|it| line(it).replace('"', "")).collect()
}

/// A shell of this user's, on a terminal of its own.
fn shell(user: &str) -> Terminal {
    Terminal::start(&as_user(user, "env PS1='ready> ' TERM=dumb bash --norc"))
}

fn open_console(user: &str, arguments: &str) -> Terminal {
    let mut terminal = shell(user);
    terminal
        .answers("ready> ", &format!("stty rows 31 cols 97; pveauth guest console {arguments}"));
    terminal
}

/// Checks that the console has ended with this exit code, and has left the terminal usable.
#[track_caller]
fn is_back_in_the_shell(terminal: &mut Terminal, code: u8) {
    terminal.answers("ready> ", "echo \"code $?.\"; stty -a").sees(&format!("code {code}."));
    terminal.sees("\nopost ");
    terminal.sees("\nisig icanon iexten echo ");
}

#[test]
fn a_user_lists_and_starts_their_guest_and_is_refused_another() {
    with_the_api(|_, pveproxy| {
        let table = "ID   NAME  TYPE  NODE   STATUS\n100  web   VM    node1  stopped";
        assert_eq!(pveauth(USER, "guest list").ok(), table);
        assert_eq!(pveauth(USER, "guest start web").ok(), "start of guest 100 on node1\nTASK OK");
        assert_eq!(json_of("jürgen@pve", "guest list")[0]["status"], "running");
        assert_eq!(json_of(USER, "api get /nodes/node1/tasks")[0]["user"], USER);

        pveauth(USER, "guest stop 200")
            .fails_with("Permission check failed (/vms/200, VM.PowerMgmt)");
        pveauth(USER, "guest console 101").fails_with("(/vms/101, VM.Console)");
        pveauth(USER, "guest stop 999").fails_with("there is no guest 999");
        pveauth(USER, "guest stop cache").fails_with("you can see no guest named");
        pveauth(ADMIN, "guest stop cach").fails_with("did you mean");
        pveauth(ADMIN, "guest stop db")
            .fails_with("101 (on node2, stopped), 201 (on node1, stopped)");
        for action in ["start", "reboot", "shutdown", "stop"] {
            let status = json_of(ADMIN, &format!("guest {action} cache"));
            assert_eq!(status["type"], format!("vz{action}"));
        }
        assert!(
            pveproxy.log().contains("ada@pve POST /api2/json/nodes/node2/lxc/200/status/stop 200")
        );
        assert_eq!(
            audited()[..3],
            [
                "yes@pve POST /nodes/node1/qemu/100/status/start 200",
                "yes@pve POST /nodes/node2/lxc/200/status/stop 403",
                "yes@pve POST /nodes/node2/qemu/101/termproxy 403",
            ]
        );
    });
}

#[test]
fn the_keys_and_the_list_of_guests_are_read_from_pmxcfs() {
    with_the_api(|_, _| {
        let _pmxcfs = Pmxcfs::real_or_imitation();
        assert!(pveauth(ADMIN, "guest start 200").ok().contains("on node2"));
    });
}

#[test]
fn parameters_are_written_as_for_pvesh_and_stay_text() {
    with_the_api(|_, _| {
        let config = "/nodes/node1/qemu/100/config";
        let options =
            r"--description $'a&b=c;+%41\n\e[2Jé' -onboot --cpuunits -5 --output=x --config y";
        assert_eq!(pveauth(ADMIN, &format!("api set {config} {options}")).ok(), "");
        let expected = json!({
            "description": "a&b=c;+%41\n\x1b[2Jé", "onboot": "1", "cpuunits": "-5", "output": "x", "config": "y"
        });
        assert_eq!(json_of(ADMIN, "api get nodes//node1/qemu/100/config/"), expected);
        let table = pveauth(ADMIN, &format!("api get {config}")).ok();
        assert!(table.contains("\nonboot       1") && !table.contains('\x1b'), "{table}");
        let table = pveauth(ADMIN, "api get /cluster/resources --type vm").ok();
        assert!(table.starts_with("NAME   NODE   STATUS   TYPE  VMID\ndb "), "{table}");

        // The reply takes several messages.
        let long = "x".repeat(100_000);
        pveauth(ADMIN, &format!("api set {config} --tags {long}")).ok();
        assert_eq!(json_of(ADMIN, &format!("api get {config}"))["tags"], long);

        pveauth(ADMIN, &format!("api set {config} --memory lots"))
            .fails_with("Parameter verification failed. --memory: is not a number (HTTP 400)");
        pveauth(ADMIN, &format!("api set {config} memory")).fails_with("--NAME VALUE");
        pveauth(ADMIN, "api get --type vm").fails_with("the path is missing");
        assert!(audited().iter().all(|line| line.contains(&format!("PUT {config} "))));
    });
}

#[test]
fn no_ticket_reaches_even_an_administrator() {
    with_the_api(|_, pveproxy| {
        for (call, words) in [
            ("create /access/ticket", "below /access"),
            ("create //access//users/ada@pve/token/x", "below /access"),
            ("set /access/password", "below /access"),
            ("delete /access/tfa/ada@pve/x", "below /access"),
            ("create /%61ccess/ticket", "the path has the segment"),
            ("create /nodes/../access/ticket", "the path has the segment"),
            ("create /nodes/localhost/termproxy", "a node's own shell"),
            ("create /nodes/node1/execute --commands []", "makes other calls"),
            ("create /nodes/node1/qemu/100/termproxy", "pveauth guest console"),
        ] {
            pveauth(ADMIN, &format!("api {call}")).fails_with(words);
        }
        assert_eq!(pveproxy.log(), "");
        assert_eq!(audited()[0], "ada@pve POST /access/ticket 403");

        pveauth(ADMIN, "api get /future/ticket").fails_with("withheld");
        pveauth(ADMIN, "api get /future/echo").fails_with("withheld");
    });
}

#[test]
fn the_api_needs_its_setting_a_proxmox_account_and_the_right_to_log_in() {
    with_the_api(|node, pveproxy| {
        sh("pveauth api get /version").fails_with("pvesh");
        // Proxmox has the user heinz@pam.
        node.add_local_user("heinz");
        pveauth("heinz", "api get /version").fails_with("not a Proxmox VE user's");
        pveauth("barred@pve", "api get /version").fails_with("Sys.Console");
        pveauth("dis@pve", "guest list").fails_with("disabled");
        node.settings("");
        pveauth(USER, "guest list").fails_with("must run 'pveauth settings set api.enabled true'");
        assert_eq!(pveproxy.log(), "");
    });
}

#[test]
fn a_ticket_goes_only_to_a_server_with_the_nodes_certificate() {
    with_the_api(|node, pveproxy| {
        let api_check = || {
            let report = node.pveauth(&["doctor"]).stdout;
            report.lines().find(|line| line.contains("  api  ")).unwrap().to_owned()
        };
        assert!(api_check().starts_with("ok") && pveproxy.log().contains("root@pam GET"));
        let (shown, log) = (node.read("nodes/node1/pve-ssl.pem"), pveproxy.log());
        let other =
            sh("openssl req -x509 -newkey ed25519 -nodes -keyout /dev/null -subj /CN=node1").ok();
        node.write("nodes/node1/pve-ssl.pem", &other);
        node.write("nodes/node1/pveproxy-ssl.pem", format!("{other}\n{shown}"));
        pveauth(USER, "api get /version").fails_with("lacks this node's certificate");
        assert!(api_check().starts_with("problem"));
        assert_eq!(pveproxy.log(), log);
        node.write("nodes/node1/pveproxy-ssl.pem", format!("{shown}{other}\n"));
        pveauth(USER, "api get /version").ok();

        // The keys are read for each call, and the stand-in does check both signatures.
        node.write("priv/authkey.key", sh("openssl genrsa 2048").ok());
        pveauth(USER, "api get /version").fails_with("invalid ticket (HTTP 401)");
        assert!(api_check().contains("refuses pveauth's ticket"));
        node.write("authkey.pub", sh("openssl rsa -pubout -in /etc/pve/priv/authkey.key").ok());
        pveauth(USER, "api get /version").ok();
        node.write("priv/authkey.key", "damaged");
        pveauth(USER, "api get /version").fails_with("unavailable");
        assert!(api_check().contains("authkey.key"));
    });
}

#[test]
fn a_custom_certificate_counts_only_for_a_server_that_runs_as_pveproxy_does() {
    with_the_api(|node, _| {
        let certificate =
            sh("openssl req -x509 -newkey ed25519 -nodes -keyout /tmp/key -subj /CN=x \
             | tee /tmp/certificate; chmod 644 /tmp/key /tmp/certificate");
        node.write("nodes/node1/pveproxy-ssl.pem", certificate.ok());
        // This server answers a GET with a status page, which is not JSON.
        for (host, user, words) in [
            ("127.0.0.2", USER, "does not run as www-data, so nothing was sent"),
            ("127.0.0.3", "www-data", "not JSON"),
        ] {
            fs::write("/etc/default/pveproxy", format!("LISTEN_IP={host}\n")).unwrap();
            let options = format!("-accept {host}:8006 -cert /tmp/certificate -key /tmp/key");
            let _server =
                Server::start(&as_user(user, &format!("openssl s_server -quiet -www {options}")));
            wait_until("it listens", || std::net::TcpStream::connect((host, 8006)).is_ok());
            pveauth(ADMIN, "api get /version").fails_with(words);
        }
    });
}

#[test]
fn listen_ip_is_followed_and_a_missing_pveproxy_is_named() {
    with_the_api(|_, _| {
        fs::write("/etc/default/pveproxy", "LISTEN_IP=\"127.0.0.2\"\n").unwrap();
        // The node's own address serves when the first one refuses.
        pveauth(USER, "api get /version").ok();
        fs::write("/etc/hosts", "127.0.0.3 node1\n").unwrap();
        pveauth(USER, "api get /version").fails_with("pveproxy does not answer (127.0.0.2:8006");
        let _moved = Pveproxy::start("127.0.0.2");
        pveauth(USER, "api get /version").ok();
    });
}

#[test]
fn a_code_lasts_15_minutes_in_one_login_session() {
    with_the_api(|node, pveproxy| {
        let (call, prompt) = ("pveauth api get /version", "TOTP code or recovery key: ");
        pveauth("joe@pve", "guest list").fails_with("a second factor is needed");
        assert!(!node.pveauth(&["log"]).ok().contains("denied"));
        let mut first = shell("joe@pve");
        first.answers("ready> ", call).answers(prompt, "000000").sees("Authentication failed");
        assert_eq!(pveproxy.log(), "");
        first.answers("ready> ", call).answers(prompt, &totp(JOE_KEY)).sees("stand-in");
        assert!(!first.answers("ready> ", call).sees("stand-in").contains(prompt));
        shell("joe@pve").answers("ready> ", call).sees(prompt);

        let record = sh("echo /run/pveauth/api-sessions/*").ok();
        let number = |script: &str| sh(script).ok().parse::<u64>().unwrap();
        let now = number("cut -d. -f1 /proc/uptime");
        let expiry = number(&format!("cut -d' ' -f2 {record}"));
        assert!((now + 600..=now + 900).contains(&expiry), "{now} {expiry}");
        fs::write(&record, format!("1 {now}\n")).unwrap();
        first.answers("ready> ", call).sees(prompt);

        node.settings("[api]\nenabled = true\nsecond_factor = 'required'");
        pveauth(USER, "guest list").fails_with("A second factor is required");
        node.settings("[api]\nenabled = true\nsecond_factor = 'never'");
        pveauth("joe@pve", "guest list").ok();
    });
}

#[test]
fn an_audit_session_counts_as_one_login_in_all_of_its_terminals() {
    with_the_api(|_, _| {
        let call = format!("setsid --wait {}", as_user("joe@pve", "pveauth api get /version"));
        let log_in = "printf %s $(id -u joe@pve) >/proc/self/loginuid";
        sh(&format!("{log_in}; {call} <<<{}; {call} </dev/null", totp(JOE_KEY))).ok();
        assert_ne!(sh(&format!("{log_in}; {call} </dev/null")).status, 0);
    });
}

#[test]
fn a_command_ends_as_its_task_does_and_ctrl_c_leaves_the_task_running() {
    with_the_api(|node, _| {
        let failed = pveauth(USER, "guest reboot 100");
        failed.fails_with("the task has failed: guest 100 is not running");
        assert!(failed.status == 1 && failed.stdout.contains("TASK ERROR"), "{failed:?}");
        let json =
            pveauth(USER, "api create /nodes/node1/qemu/100/status/stop --output-format json");
        assert_eq!(serde_json::from_str::<Value>(&json.ok()).unwrap()["exitstatus"], "OK");
        assert!(json.stderr.contains("TASK OK"));
        assert!(pveauth("jürgen@pve", "guest stop 100").ok().ends_with("TASK OK"));

        fs::write(Pveproxy::HOLD_TASKS, "").unwrap();
        assert!(pveauth(USER, "guest start 100 --nowait").ok().starts_with("UPID:node1:"));
        let mut terminal = shell(USER);
        terminal.answers("ready> ", "pveauth guest stop web").sees("stop of guest 100");
        terminal.types("\x03").sees("The task is still running. To stop it:");
        terminal.sees("pveauth ");
        let stop = terminal.sees("\r");
        terminal.answers("ready> ", "echo \"code $?.\"").sees("code 130.");
        pveauth(USER, stop.trim()).ok();

        terminal.answers("ready> ", "pveauth guest start web").sees("start of guest 100");
        fs::remove_file(Pveproxy::HOLD_TASKS).unwrap();
        assert_eq!(terminal.sees("TASK OK"), " on node1\r\nTASK OK");

        fs::write(Pveproxy::HOLD_TASKS, "").unwrap();
        terminal.answers("ready> ", "pveauth guest stop web").sees("stop of guest 100");
        node.edit("user.cfg", "user:yes@pve:1", "user:yes@pve:0");
        terminal.sees("disabled");
        terminal.sees("The task may still be running");
    });
}

#[test]
fn a_console_follows_the_terminal_and_restores_it() {
    with_the_api(|_, pveproxy| {
        pveauth(USER, "guest start web").ok();
        let mut terminal = open_console(USER, "web");
        terminal.sees("Press Ctrl-] to close it.");
        terminal.answers("web:~# ", "stty size").sees("31 97");
        let client = sh(&format!("pgrep -xu {USER} pveauth")).ok();
        sh(&format!("stty -F /proc/{client}/fd/0 rows 40 cols 120")).ok();
        terminal.answers("web:~# ", "stty size").sees("40 120");
        terminal.types("\x03").sees("^C");
        wait_until("a keep-alive arrives", || pveproxy.log().contains("kept alive"));

        // The worker has no privilege, and neither the caller nor its own user can look into it.
        let worker = format!("/proc/{}", sh("pgrep -x pveauth-api").ok());
        let status = fs::read_to_string(format!("{worker}/status")).unwrap();
        for line in
            ["Uid:\t65534\t65534\t65534\t65534", "Groups:\t \n", "CapPrm:\t0000000000000000"]
        {
            assert!(status.contains(line), "{status}");
        }
        for user in [USER, "nobody"] {
            sh(&format!("runuser -u {user} -- cat {worker}/maps")).fails_with("Permission denied");
        }
        let sockets = |process: &str| sh(&format!("readlink {process}/fd/* | grep socket:")).ok();
        let (held, handlers) = (sockets(&worker), sockets("/proc/$(pgrep -nx pveauth-user)"));
        assert!(held.lines().all(|socket| !handlers.contains(socket)), "{held} {handlers}");

        terminal.types(ESCAPE).sees("The console is closed.");
        is_back_in_the_shell(&mut terminal, 0);
        wait_until("the console closes", || pveproxy.log().contains("console of 100 closed"));

        let mut terminal = open_console(USER, "100 --escape ^O");
        terminal.sees("web:~# ");
        terminal.types(ESCAPE).answers("^]", "").answers("web:~# ", "exit");
        is_back_in_the_shell(&mut terminal, 0);

        let mut terminal = open_console(USER, "100");
        terminal.sees("web:~# ");
        sh(&format!("kill $(pgrep -xu {USER} pveauth)")).ok();
        is_back_in_the_shell(&mut terminal, 143);
    });
}

#[test]
fn a_console_takes_a_long_pipe_and_needs_only_vm_console() {
    with_the_api(|node, _| {
        node.append("user.cfg", "role:Screen:VM.Console:\nacl:1:/vms/200:yes@pve:Screen:\n");
        pveauth(ADMIN, "guest console 200").fails_with("guest 200 is not running");
        let words = pveauth(ADMIN, "guest list --completions").ok();
        assert!(words.contains("cache") && !words.contains("db"), "{words}");
        pveauth(ADMIN, "guest start 200").ok();
        let console = as_user(USER, "pveauth guest console 200");
        let output = sh(&format!("seq 50000 | sed s/.*/hostname/ | {console}")).ok();
        assert_eq!(output.matches("\r\ncache\r\n").count(), 50_000);
        assert!(!output.contains("PVE"));
    });
}

#[test]
fn a_console_closes_when_its_user_loses_access() {
    with_the_api(|node, pveproxy| {
        pveauth(USER, "guest start 100").ok();
        let users = node.read("user.cfg");
        let changes: [(&dyn Fn(), &str); 3] = [
            (&|| node.edit("user.cfg", "user:yes@pve:1", "user:yes@pve:0"), "is disabled"),
            (&|| node.edit("user.cfg", ":PVEVMUser:", ":PVEAuditor:"), "no longer have VM.Console"),
            (&|| node.settings(""), "not enabled"),
        ];
        for (closed, (change, words)) in (1..).zip(changes) {
            let mut terminal = open_console(USER, "100");
            terminal.sees("web:~# ");
            change();
            terminal.sees(words);
            is_back_in_the_shell(&mut terminal, 1);
            wait_until("it closes", || pveproxy.log().matches(" closed").count() == closed);
            node.write("user.cfg", &users);
        }
    });
}

#[test]
fn guests_names_complete_in_bash_zsh_and_fish() {
    with_the_api(|_, _| {
        sh("mkdir -m 755 /tmp/functions; pveauth completions zsh >/tmp/functions/_pveauth").ok();
        let script = "pveauth completions fish | source; complete -C \"pveauth guest start c\"";
        let fish = as_user(ADMIN, &format!("env HOME=/tmp/fish fish -c '{script}'"));
        assert_eq!(sh(&fish).ok(), "cache");

        for (shell, start_up) in [
            ("bash --norc", "source <(pveauth completions bash)"),
            ("zsh -f", "fpath+=/tmp/functions; autoload compinit; compinit -u -D"),
        ] {
            let command = as_user(ADMIN, &format!("env PS1='ready> ' TERM=vt100 {shell}"));
            let mut terminal = Terminal::start(&command);
            terminal.answers("ready> ", start_up);
            terminal.answers("ready> ", "pveauth gue\tstop ca\t").sees("stop of guest 200");
        }
    });
}
