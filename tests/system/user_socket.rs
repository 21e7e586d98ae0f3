//! The user socket: what a Proxmox user can do without root, and what nobody can do to the service.

use std::fs::{self, File};
use std::io::{IoSlice, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::{Duration, Instant};

use nix::fcntl::{Flock, FlockArg};
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg, setsockopt, sockopt};
use nix::unistd::{Uid, seteuid, setuid};
use pveauth_common::link::{Frame, Link};
use pveauth_tests::servers::Slapd;
use pveauth_tests::site::{JOE_KEY, password, recovery_key, totp};
use pveauth_tests::{Node, Pmxcfs, Ran, Server, Sshd, Terminal, child, on_a_node, sh, wait_until};
use serde_json::{Value, json};

const SOCKET: &str = "/run/pveauth/user";
const VERSION: &[u8] = b"pveauth-user 1";
const LIST_KEYS: &[u8] = br#"{"list-keys":{"layout":{"format":"json","has_headings":true}}}"#;
const SELF_SERVICE: &str = "[ssh]\nself_service = true";

fn uid(user: &str) -> Uid {
    Uid::from_raw(sh(&format!("id -u -- '{user}'")).ok().parse().unwrap())
}

/// The start of a command line that runs as this user.
fn as_uid(uid: Uid) -> String {
    format!("setpriv --reuid {uid} --regid {uid} --clear-groups")
}

/// Runs `pveauth ARGUMENTS` as the user, with these lines on standard input.
fn answering(user: &str, arguments: &str, answers: &[&str]) -> Ran {
    fs::write("/tmp/answers", answers.iter().map(|it| format!("{it}\n")).collect::<String>())
        .unwrap();
    sh(&format!("{} pveauth {arguments} </tmp/answers", as_uid(uid(user))))
}

fn run_as(user: &str, arguments: &str) -> Ran {
    answering(user, arguments, &[])
}

fn json_as(user: &str, arguments: &str) -> Value {
    serde_json::from_str(&run_as(user, &format!("{arguments} --output-format json")).ok()).unwrap()
}

/// Makes /tmp/NAME.pub, whose comment is NAME, and returns its fingerprint.
fn make_key(name: &str) -> String {
    sh(&format!(
        "ssh-keygen -q -t ed25519 -N '' -C {name} -f /tmp/{name}; ssh-keygen -lf /tmp/{name}.pub | cut -d' ' -f2"
    ))
    .ok()
}

/// Writes the key /tmp/NAME.pub with these options to /tmp/options.pub.
fn with_options(name: &str, options: &str) -> &'static str {
    let key = fs::read_to_string(format!("/tmp/{name}.pub")).unwrap();
    fs::write("/tmp/options.pub", format!("{options} {key}")).unwrap();
    "/tmp/options.pub"
}

/// The comments of a user's cluster keys, as root sees them.
fn keys_of(node: &Node, user: &str) -> Vec<String> {
    let listed = node.pveauth(&["ssh-key", "list", user, "--output-format", "json"]).ok();
    let keys: Vec<Value> = serde_json::from_str(&listed).unwrap();
    keys.iter().map(|key| key["comment"].as_str().unwrap().into()).collect()
}

/// A connection that the kernel knows as this user's.
fn connect(uid: Uid) -> UnixStream {
    seteuid(uid).unwrap();
    let connection = UnixStream::connect(SOCKET);
    seteuid(Uid::from_raw(0)).unwrap();
    connection.inspect(|it| it.set_read_timeout(Some(Duration::from_secs(60))).unwrap()).unwrap()
}

/// All that the service sends until it closes the connection.
fn reply(mut connection: UnixStream) -> String {
    let mut bytes = Vec::new();
    let _ = connection.read_to_end(&mut bytes);
    String::from_utf8_lossy(&bytes).into()
}

fn send(connection: &UnixStream, kind: u8, fields: &[&[u8]]) {
    let link = Link::new(connection.try_clone().unwrap().into(), 1 << 20);
    let _ = link.send(&Frame::new(kind, fields), Instant::now() + Duration::from_secs(60));
}

/// The reply to a request that no client has checked.
fn raw_request(user: &str, request: &Value) -> String {
    let connection = connect(uid(user));
    send(&connection, b'o', &[VERSION, request.to_string().as_bytes()]);
    reply(connection)
}

fn handlers() -> usize {
    sh("pgrep -x pveauth-user || true").ok().lines().count()
}

fn listener_of(service: &Server) -> String {
    let find = || sh(&format!("pgrep -x pveauth-users -P {}", service.0.id()));
    wait_until("the listener runs", || find().status == 0);
    find().ok()
}

#[test]
fn whoami_shows_the_callers_account() {
    on_a_node(|node| {
        let _service = node.serve();
        let fingerprint = make_key("laptop");
        node.pveauth(&["ssh-key", "add", "joe@pve", "/tmp/laptop.pub"]).ok();
        let joe = json_as("joe@pve", "whoami");
        let fields = ["userid", "uid", "lastname", "groups", "expire", "node", "shell", "sudo"];
        assert_eq!(
            json!(fields.map(|field| &joe[field])),
            json!(["joe@pve", uid("joe@pve").as_raw(), "Doe", ["operators"], 0, "node1", 1, 0])
        );
        assert_eq!(joe["keys"][0]["fingerprint"], fingerprint);
        assert_eq!(joe["tfa"], json_as("joe@pve", "user tfa list"));
        assert_eq!(json_as("ada@pve", "whoami")["sudo"], 1);
        assert_eq!(json_as("temp@pve", "whoami")["expire"], 4_000_000_000_u64);
        assert_eq!(json_as("jürgen@pve", "whoami")["userid"], "jürgen@pve");

        let text = run_as("joe@pve", "whoami").ok();
        for line in ["user            joe@pve", "expires         never", "sudo            no"] {
            assert!(text.lines().any(|shown| shown == line), "{text}");
        }
        assert!(text.contains(&fingerprint) && text.contains("totp") && !text.contains(JOE_KEY));
        node.pveauth(&["whoami"]).fails_with("pveauth explain USER");
    });
}

#[test]
fn a_user_gets_the_answers_that_root_gets_about_them_and_about_nobody_else() {
    on_a_node(|node| {
        let _cluster = Pmxcfs::real_or_imitation();
        let _service = node.serve();
        for (user, key) in [("joe@pve", "joes"), ("ada@pve", "adas")] {
            make_key(key);
            node.pveauth(&["ssh-key", "add", user, &format!("/tmp/{key}.pub")]).ok();
        }
        for command in [
            "explain",
            "explain --service sudo --output-format json",
            "explain --node node2",
            "user permissions",
            "user permissions --path /nodes/node1 --output-format yaml",
            "user tfa list --noheader",
            "ssh-key list --output-format json-pretty",
        ] {
            let for_root = sh(&format!("pveauth {command} joe@pve")).ok();
            assert_eq!(run_as("joe@pve", command).ok(), for_root);
            assert_eq!(run_as("joe@pve", &format!("{command} joe@pve")).ok(), for_root);
            run_as("joe@pve", &format!("{command} ada@pve"))
                .fails_with("only for your own account");
        }
        assert!(run_as("joe@pve", "explain --service sudo").ok().ends_with("give no root."));
        for command in ["who", "user list", "user tfa delete joe@pve", "ssh-key restore joe@pve"] {
            run_as("joe@pve", command).fails_with("needs root");
        }
        for command in ["explain", "ssh-key add /tmp/joes.pub", "ssh-key remove joes"] {
            assert_eq!(sh(&format!("pveauth {command}")).status, 2, "root must name a user");
        }
        node.append("user.cfg", "acl:1:/nodes/node2:joe@pve:NoAccess:\nnonsense:ada@pve:\n");
        let denied = run_as("joe@pve", "explain --node node2");
        assert_eq!((denied.status, denied.stderr.as_str()), (1, ""));
    });
}

#[test]
fn a_long_answer_arrives_whole() {
    on_a_node(|node| {
        let _service = node.serve();
        let entry = |vm| format!("acl:1:/vms/{vm}:joe@pve:Administrator:\n");
        node.append("user.cfg", &(1000..1400).map(entry).collect::<String>());
        let for_root = sh("pveauth user permissions joe@pve").ok();
        assert!(for_root.len() > 512 << 10);
        assert!(run_as("joe@pve", "user permissions").ok() == for_root);
    });
}

#[test]
fn every_request_takes_the_access_decision_again() {
    on_a_node(|node| {
        let _service = node.serve();
        let whoami = format!("{} pveauth whoami", as_uid(uid("joe@pve")));
        for (old, new, refusal) in [
            ("user:joe@pve:1:0", "user:joe@pve:0:0", "is disabled"),
            ("user:joe@pve:1:0", "user:joe@pve:1:5", "has expired"),
            ("node1:barred@pve:", "node1:joe@pve:", "Sys.Console"),
        ] {
            sh(&whoami).ok();
            node.edit("user.cfg", old, new);
            sh(&whoami).fails_with(refusal);
            node.edit("user.cfg", new, old);
        }
        run_as("vm@pve", "whoami").fails_with("Sys.Console");
        node.settings(
            "[login.service.pveauth]\nrequire = [\"perm\", \"/vms/100\", [\"VM.Audit\"]]",
        );
        run_as("vm@pve", "whoami").ok();

        node.settings("a-secret-of-root = 1");
        let refused = sh(&whoami);
        refused.fails_with("unavailable on this node");
        assert!(!refused.text().contains("a-secret-of-root"));

        node.settings("");
        Pmxcfs::real_or_imitation().stop();
        sh(&whoami).fails_with("pmxcfs is down on this node");
    });
}

#[test]
fn only_the_present_holder_of_one_of_our_uids_is_served() {
    on_a_node(|node| {
        let service = node.serve();
        let ask = |uid| {
            let connection = connect(uid);
            send(&connection, b'o', &[VERSION, LIST_KEYS]);
            reply(connection)
        };
        let (joe, ada) = (uid("joe@pve"), uid("ada@pve"));
        assert!(ask(joe).contains("[]") && ask(ada).contains("[]"));
        node.add_local_user("heinz");
        let group = sh("getent group pve-admins | cut -d: -f3").ok().parse().unwrap();
        for stranger in [uid("root"), uid("heinz"), uid("nobody"), Uid::from_raw(group)] {
            assert!(ask(stranger).contains("not a Proxmox VE user's"));
        }
        run_as("heinz", "ssh-key list").fails_with("needs root");

        // From here on the index is out of date.
        sh(&format!("kill -STOP {}", service.0.id())).ok();
        sh(&format!("echo 'local:x:{ada}:{ada}::/:/bin/sh' >>/etc/passwd")).ok();
        assert!(ask(ada).contains("not a Proxmox VE user's"));
        node.pveauth(&["--pve-dir", "/etc/pve", "id", "retire", "joe@pve"]).ok();
        assert_eq!(uid("joe@pve"), joe);
        assert!(ask(joe).contains("does not exist any more"));
    });
}

#[test]
fn root_opens_no_file_that_a_user_names_or_links_to() {
    on_a_node(|node| {
        let _service = node.serve();
        node.settings(SELF_SERVICE);
        make_key("roots");
        sh("chmod 600 /tmp/roots.pub
            install -d -o yes@pve /home/yes@pve /home/yes@pve/.ssh
            ln -s /tmp/roots.pub /home/yes@pve/.ssh/authorized_keys")
        .ok();
        let yes = password("yes@pve");
        answering("yes@pve", "ssh-key add /tmp/roots.pub", &[&yes]).fails_with("Permission denied");
        let ways = || ["whoami", "explain"].map(|it| json_as("yes@pve", it)["ways"].to_string());
        assert_eq!(ways(), [r#"["password"]"#; 2]);
        sh("chmod 644 /tmp/roots.pub").ok();
        assert_eq!(ways(), [r#"["password","authorized_keys"]"#; 2]);

        node.pveauth(&["ssh-key", "add", "yes@pve", "/tmp/roots.pub"]).ok();
        let named =
            json!({ "remove-keys": { "named": { "name": "/tmp/roots.pub", "fingerprints": [] } } });
        assert!(raw_request("yes@pve", &named).contains("no such key"));
        let explain = json!({ "explain": {
            "service": "../shadow", "node": null, "has_authorized_keys_file": false,
            "layout": { "format": "text", "has_headings": true },
        } });
        assert!(raw_request("yes@pve", &explain).contains("use letters"));
    });
}

#[test]
fn without_the_service_the_error_names_the_fix() {
    on_a_node(|node| {
        let whoami = || run_as("joe@pve", "whoami");
        whoami().fails_with("systemctl restart pveauth-sync");
        // As a login leaves it, or the service of version 0.2.
        sh("install -d -m 700 /run/pveauth").ok();
        whoami().fails_with("systemctl restart pveauth-sync");
        let service = node.serve();
        whoami().ok();

        sh(&format!("kill -KILL {}", listener_of(&service))).ok();
        node.login("ada@pve").password().is_admitted();
        whoami().ok();

        let listener = listener_of(&service);
        drop(service);
        wait_until("the listener has ended too", || {
            fs::read_link(format!("/proc/{listener}/exe")).is_err()
        });
        whoami().fails_with("systemctl restart pveauth-sync");
    });
}

#[test]
fn the_client_talks_only_to_root() {
    on_a_node(|_| {
        sh("install -d -m 777 /run/pveauth").ok();
        let (nobody, joe) = (uid("nobody"), as_uid(uid("joe@pve")));
        let stand_in = child::spawn(|| {
            setuid(nobody).unwrap();
            let (mut client, _) = UnixListener::bind(SOCKET).unwrap().accept().unwrap();
            client.read_to_end(&mut Vec::new()).unwrap() as i32
        });
        wait_until("it listens", || sh(&format!("chmod 666 {SOCKET}")).status == 0);
        sh(&format!("{joe} pveauth whoami")).fails_with("does not belong to root");
        assert_eq!(stand_in.wait(), 0, "the client has sent something");
    });
}

#[test]
fn users_reach_nothing_else_in_the_run_directory() {
    on_a_node(|node| {
        let _cluster = Pmxcfs::real_or_imitation();
        node.settings(SELF_SERVICE);
        sh("install -d -m 700 /run/pveauth").ok();
        let _service = Server::start("bash -c 'umask 0; exec pveauth serve >&2'");
        wait_until("it listens", || UnixStream::connect("/run/pveauth/login").is_ok());
        let sshd = Sshd::start();
        sshd.ssh("joe@pve").password().answer(&totp(JOE_KEY)).run("pveauth whoami").ok();
        sshd.ssh("ada@pve").answer("wrong").run("true").fails_with("Permission denied");
        answering("ada@pve", &format!("ssh-key add {}.pub", Sshd::KEY), &[&password("ada@pve")])
            .ok();
        let open = sh("find /run/pveauth -maxdepth 1 -perm /077 -printf '%p %m\\n'").ok();
        assert_eq!(open, "/run/pveauth 711\n/run/pveauth/user 666");
    });
}

#[test]
fn garbage_is_refused_and_harms_nothing() {
    on_a_node(|node| {
        let service = node.serve();
        let (listener, joe) = (listener_of(&service), uid("joe@pve"));
        let for_ada =
            br#"{"list-keys":{"userid":"ada@pve","layout":{"format":"json","has_headings":true}}}"#;
        let nested = "[".repeat(100_000);
        let too_long = vec![b' '; 300 << 10];
        for (kind, fields) in [
            (b'o', &[&b"pveauth-user 2"[..], LIST_KEYS][..]),
            (b'o', &[VERSION, for_ada]),
            (b'o', &[VERSION, br#""serve""#]),
            (b'o', &[VERSION, nested.as_bytes()]),
            (b'o', &[VERSION, &[LIST_KEYS, &too_long].concat()]),
            (b'o', &[VERSION, LIST_KEYS, b"ada@pve"]),
            (b'a', &[b"an answer"]),
        ] {
            let connection = connect(joe);
            send(&connection, kind, fields);
            assert!(reply(connection).contains("does not understand"));
        }
        let mut random = fastrand::Rng::with_seed(21);
        for length in 0..20 {
            let mut connection = connect(joe);
            let bytes: Vec<u8> =
                (0..length * length).map(|_| random.u8(..) >> random.u8(..8)).collect();
            let _ = connection.write_all(&bytes);
            let _ = connection.shutdown(std::net::Shutdown::Write);
            assert!(reply(connection).contains("does not understand"));
        }
        run_as("joe@pve", "whoami").ok();
        assert_eq!(listener_of(&service), listener);
    });
}

#[test]
fn one_users_flood_stops_neither_a_login_nor_another_user() {
    on_a_node(|node| {
        let service = node.serve();
        node.settings(SELF_SERVICE);
        setrlimit(Resource::RLIMIT_NOFILE, 4096, 4096).unwrap();
        let (joe, nobody) = (uid("joe@pve"), uid("nobody"));
        make_key("new");
        let add = json!({ "add-keys": { "lines": [fs::read_to_string("/tmp/new.pub").unwrap()] } });
        // Each waits at the password prompt, for longer than an idle connection may.
        let waiting: Vec<UnixStream> = (0..16).map(|_| connect(joe)).collect();
        waiting.iter().for_each(|it| send(it, b'o', &[VERSION, add.to_string().as_bytes()]));
        let refused: Vec<_> = (0..1000).map(|turn| connect([joe, nobody][turn % 2])).collect();

        node.login("ada@pve").password().is_admitted();
        run_as("ada@pve", "whoami").ok();
        run_as("joe@pve", "whoami").fails_with("16 pveauth commands running");
        for (turn, connection) in refused.into_iter().enumerate() {
            assert!(reply(connection).contains(["16 pveauth commands", "not a Proxmox"][turn % 2]));
        }
        assert_eq!(handlers(), 16);
        let count = |what| sh(&format!("ls /proc/{}/{what} | wc -l", service.0.id())).ok();
        assert!(["fd", "task"].iter().all(|what| count(what).parse::<u32>().unwrap() < 16));

        drop(waiting);
        wait_until("the handlers have ended", || handlers() == 0);
        run_as("joe@pve", "whoami").ok();
    });
}

#[test]
fn a_caller_who_stalls_is_disconnected() {
    on_a_node(|node| {
        let _service = node.serve();
        let [silent, mut halfway, mut dripping] = [(); 3].map(|()| connect(uid("joe@pve")));
        halfway.write_all(b"\x40\0\0\0o").unwrap();
        dripping.write_all(b"\xff\xff\0\0").unwrap();
        wait_until("a steady drip is cut off", || dripping.write_all(b" ").is_err());
        for connection in [silent, halfway, dripping] {
            assert!(reply(connection).contains("did not arrive in time"));
        }
    });
}

#[test]
fn a_descriptor_that_is_slow_to_close_does_not_hold_up_the_listener() {
    on_a_node(|node| {
        let service = node.serve();
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut lingering = TcpStream::connect(server.local_addr().unwrap()).unwrap();
        lingering.set_nonblocking(true).unwrap();
        while lingering.write(&[0; 64 << 10]).is_ok() {}
        setsockopt(&lingering, sockopt::Linger, &libc::linger { l_onoff: 1, l_linger: 600 })
            .unwrap();

        // The listener must find the descriptor queued, and hold the last reference to it.
        let listener = listener_of(&service);
        sh(&format!("kill -STOP {listener}")).ok();
        let connection = connect(uid("nobody"));
        let descriptors = [lingering.as_raw_fd()];
        let (data, rights) = ([IoSlice::new(b"?")], [ControlMessage::ScmRights(&descriptors)]);
        sendmsg::<()>(connection.as_raw_fd(), &data, &rights, MsgFlags::empty(), None).unwrap();
        drop(lingering);
        sh(&format!("kill -CONT {listener}")).ok();
        run_as("joe@pve", "whoami").ok();
    });
}

#[test]
fn a_users_answers_are_checked_one_at_a_time() {
    on_a_node(|node| {
        let _service = node.serve();
        node.settings(SELF_SERVICE);
        make_key("new");
        let yes = uid("yes@pve");
        let add = format!("{} pveauth ssh-key add /tmp/new.pub", as_uid(yes));
        sh("install -d -m 700 /run/pveauth/attempts").ok();
        let path = format!("/run/pveauth/attempts/{yes}");
        let another_attempt =
            Flock::lock(File::create(&path).unwrap(), FlockArg::LockExclusive).unwrap();
        let mut terminal = Terminal::start(&add);
        terminal.answers("Password: ", &password("yes@pve"));
        let is_waiting = format!("ls -l /proc/$(pgrep -x pveauth-user)/fd | grep {path}");
        wait_until("the handler waits for its turn", || sh(&is_waiting).status == 0);
        assert!(keys_of(node, "yes@pve").is_empty());
        drop(another_attempt);
        assert_eq!(terminal.exit_code(), Some(0));
    });
}

#[test]
fn a_directorys_user_gives_the_directorys_password() {
    on_a_node(|node| {
        let (_slapd, _service) = (Slapd::start(), node.serve());
        node.settings(SELF_SERVICE);
        make_key("new");
        let add = |answer: &str| answering("lena@dir", "ssh-key add /tmp/new.pub", &[answer]);
        add("").fails_with("Authentication failed");
        let piped = format!("cat /tmp/new.pub | {} pveauth ssh-key add -", as_uid(uid("lena@dir")));
        sh(&format!("setsid bash -c '{piped}'")).fails_with("save the key in a file");
        Terminal::start(&format!("bash -c '{piped}'"))
            .answers("Password: ", "wrong")
            .sees("Authentication failed");
        add(&password("lena@dir")).ok();
        assert_eq!(json_as("lena@dir", "whoami")["ways"], json!(["password", "cluster-key"]));
    });
}

#[test]
fn a_user_adds_and_removes_a_key_after_the_password_and_a_code() {
    on_a_node(|node| {
        let _cluster = Pmxcfs::real_or_imitation();
        let _service = node.serve();
        node.pveauth(&["setup", "ssh"]).ok();
        let sshd = Sshd::start_as_configured();
        let by_key = || sshd.ssh("joe@pve").by("publickey").run("id -un");
        let (add, joe) = (format!("ssh-key add {}.pub", Sshd::KEY), password("joe@pve"));
        run_as("joe@pve", &add).fails_with("settings set ssh.self_service true");
        node.pveauth(&["settings", "set", "ssh.self_service", "true"]).ok();

        let code = totp(JOE_KEY);
        let mut terminal = Terminal::start(&format!("{} pveauth {add}", as_uid(uid("joe@pve"))));
        let shown = terminal.answers("Password: ", &joe).sees("recovery key: ");
        assert!(!shown.contains(&joe));
        assert_eq!(terminal.types(&format!("{code}\n")).exit_code(), Some(0));
        assert_eq!(by_key().ok(), "joe@pve");
        node.login("joe@pve").password().answer(&code).is_denied("used before");

        let remove = format!("ssh-key remove joe@pve {}.pub", Sshd::KEY);
        answering("joe@pve", &remove, &[&joe, &code]).fails_with("has been used");
        answering("joe@pve", &remove, &[&joe, &recovery_key("joe@pve", 1)]).ok();
        by_key().fails_with("Permission denied");
    });
}

#[test]
fn no_key_is_added_without_the_whole_proof() {
    on_a_node(|node| {
        let _service = node.serve();
        make_key("new");
        let add = |user, answers: &[&str]| answering(user, "ssh-key add /tmp/new.pub", answers);
        node.settings(&format!("{SELF_SERVICE}\n[login]\nsecond_factor = \"never\""));
        add("joe@pve", &["wrong", &totp(JOE_KEY)]).fails_with("Authentication failed");
        add("joe@pve", &[&password("joe@pve")]).fails_with("Run this at a terminal");
        node.settings(&format!(
            "{SELF_SERVICE}\n[login.service.sshd]\nsecond_factor = \"required\""
        ));
        add("ada@pve", &[&password("ada@pve")]).fails_with("second factor is required");
        answering("ada@pve", "ssh-key add joe@pve /tmp/new.pub", &[])
            .fails_with("only for your own");

        // What changes while the prompt is open applies.
        let changes: [&dyn Fn(); 2] = [&|| node.settings(""), &|| {
            node.edit("user.cfg", "node1:barred@pve:", "node1:yes@pve:")
        }];
        for (change, refusal) in changes.into_iter().zip(["cannot change their own", "Sys.Console"])
        {
            node.settings(SELF_SERVICE);
            let command = format!("{} pveauth ssh-key add /tmp/new.pub", as_uid(uid("yes@pve")));
            let mut terminal = Terminal::start(&command);
            terminal.sees("Password: ");
            change();
            terminal.types(&format!("{}\n", password("yes@pve"))).sees(refusal);
        }
        assert_eq!(node.pveauth(&["ssh-key", "list", "--output-format", "json"]).ok(), "[]");
    });
}

#[test]
fn no_key_is_added_for_a_user_who_is_disabled_while_the_file_is_locked() {
    on_a_node(|node| {
        let _service = node.serve();
        node.settings(SELF_SERVICE);
        make_key("new");
        let lock = "/etc/pve/priv/lock/file-priv_pveauth_ssh-keys";
        fs::create_dir_all(lock).unwrap();
        let command = format!("{} pveauth ssh-key add /tmp/new.pub", as_uid(uid("yes@pve")));
        let mut terminal = Terminal::start(&command);
        terminal.answers("Password: ", &password("yes@pve"));
        // The wait for the lock cannot be seen. A slower handler is refused by its earlier check.
        std::thread::sleep(Duration::from_secs(2));
        node.edit("user.cfg", "user:yes@pve:1", "user:yes@pve:0");
        fs::remove_dir(lock).unwrap();
        terminal.sees("is disabled");
        assert_eq!(node.pveauth(&["ssh-key", "list", "--output-format", "json"]).ok(), "[]");
    });
}

#[test]
fn wrong_codes_count_toward_the_same_lock_out_as_a_logins() {
    on_a_node(|node| {
        let _service = node.serve();
        node.settings(SELF_SERVICE);
        make_key("new");
        let add = |code: &str| {
            answering("joe@pve", "ssh-key add /tmp/new.pub", &[&password("joe@pve"), code])
        };
        for _ in 0..7 {
            node.login("joe@pve").password().answer("000000").is_denied("wrong second factor");
        }
        assert_ne!(add("000000").status, 0);
        node.login("joe@pve").password().answer(totp(JOE_KEY)).is_denied("TOTP is locked");
        add(&totp(JOE_KEY)).fails_with("TOTP is locked");
        assert!(keys_of(node, "joe@pve").is_empty());
        assert!(run_as("joe@pve", "log --event lock-out").ok().contains("pveauth: TOTP locked"));
    });
}

#[test]
fn a_user_cannot_loosen_a_key_or_touch_anothers() {
    on_a_node(|node| {
        let _service = node.serve();
        node.settings(SELF_SERVICE);
        let yes = |arguments: &str| answering("yes@pve", arguments, &[&password("yes@pve")]);
        let [_, own, adas] = ["backup", "own", "adas"].map(make_key);
        node.pveauth(&["ssh-key", "add", "yes@pve", with_options("backup", "restrict")]).ok();
        node.pveauth(&["ssh-key", "add", "ada@pve", "/tmp/adas.pub"]).ok();
        yes("ssh-key add /tmp/own.pub").ok();
        let before = node.read("priv/pveauth/ssh-keys");

        yes("ssh-key add /tmp/backup.pub").fails_with("has options");
        yes(&format!("ssh-key add {}", with_options("backup", "restrict,pty")))
            .fails_with("has options");
        yes("ssh-key remove backup").fails_with("has options");
        yes("ssh-key remove --all").fails_with("has options");
        yes(&format!("ssh-key remove {adas}")).fails_with("no such key");
        for option in ["cert-authority", "from=\"::1\",No-Touch-Required", "environment=\"A=b\""] {
            yes(&format!("ssh-key add {}", with_options("own", option)))
                .fails_with("cannot set the option");
        }
        let key = fs::read_to_string("/tmp/own.pub").unwrap();
        let two_lines = json!({ "add-keys": { "lines": [format!("{key}active ada@pve {key}")] } });
        assert!(raw_request("yes@pve", &two_lines).contains("control character"));
        assert_eq!(node.read("priv/pveauth/ssh-keys"), before);

        yes(&format!("ssh-key remove {own}")).ok();
        let shared = yes(&format!("ssh-key add {}", with_options("adas", "no-pty")));
        assert!(
            shared.stderr.contains("only an administrator")
                && shared.stderr.contains("another account")
        );
        assert!(!shared.text().contains("ada@pve"));
        assert_eq!(keys_of(node, "yes@pve"), ["backup", "adas"]);
        assert_eq!(keys_of(node, "ada@pve"), ["adas"]);
    });
}

#[test]
fn users_cannot_fill_the_clusters_key_file() {
    on_a_node(|node| {
        let _service = node.serve();
        node.settings(SELF_SERVICE);
        let add =
            |user, file: &str| answering(user, &format!("ssh-key add {file}"), &[&password(user)]);
        for number in 0..17 {
            make_key(&format!("key{number:02}"));
        }
        sh("cd /tmp; cat key0?.pub key1[0-5].pub >sixteen
            for key in key00 key01; do printf '%s%09000d\\n' \"$(cat $key.pub)\" 0; done >long")
        .ok();
        add("yes@pve", "/tmp/sixteen").ok();
        add("yes@pve", "/tmp/key16.pub").fails_with("you can have 16 keys");
        add("ada@pve", "/tmp/long").fails_with("16 KiB in all");
        node.append("priv/pveauth/ssh-keys", &format!("#{}\n", "x".repeat(800 << 10)));
        add("ada@pve", "/tmp/key16.pub").fails_with("nearly full");
        node.pveauth(&["ssh-key", "add", "ada@pve", "/tmp/key16.pub"]).ok();
    });
}

#[test]
fn the_log_shows_a_user_their_own_records_and_with_sys_syslog_all() {
    on_a_node(|node| {
        let _service = node.serve();
        node.settings(SELF_SERVICE);
        let fingerprint = make_key("new");
        node.login("joe@pve").answer("wrong").is_denied("wrong password");
        answering("yes@pve", "ssh-key add /tmp/new.pub", &["wrong"]).fails_with("failed");
        answering("yes@pve", "ssh-key add /tmp/new.pub", &[&password("yes@pve")]).ok();
        let records = |user, options: &str, fields: &[&str]| {
            let all = json_as(user, &format!("log {options}"));
            let pick =
                |record: &Value| json!(fields.iter().map(|it| &record[it]).collect::<Vec<_>>());
            all.as_array().unwrap().iter().map(pick).collect::<Vec<_>>()
        };
        assert_eq!(
            records("yes@pve", "--event change", &["user", "actor", "action"]),
            [json!(["yes@pve", "yes@pve", format!("ssh-key add yes@pve (added {fingerprint})")])]
        );
        let (joes, own) = (json!(["joe@pve", Node::SERVICE]), json!(["yes@pve", "pveauth"]));
        let denials = |user| records(user, "--event denied", &["user", "service"]);
        assert_eq!(denials("yes@pve"), std::slice::from_ref(&own));
        assert!(records("yes@pve", "", &["user"]).iter().all(|it| *it == json!(["yes@pve"])));
        assert!(records("yes@pve", "--event snapshot", &[]).is_empty());
        run_as("yes@pve", "log --user joe@pve").fails_with("Sys.Syslog on /nodes/node1");

        node.append("user.cfg", "acl:1:/nodes/node2:yes@pve:PVESysAdmin:\n");
        assert_eq!(denials("yes@pve"), std::slice::from_ref(&own));
        node.append("user.cfg", "acl:1:/nodes/node1:yes@pve:PVESysAdmin:\n");
        assert_eq!(denials("yes@pve"), [joes, own]);
    });
}
