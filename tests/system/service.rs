//! `pveauth serve`: that it judges logins, and that no login depends on it.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Barrier};
use std::time::Duration;

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pveauth_tests::pam::{self, Pam};
use pveauth_tests::site::{JOE_KEY, password, totp};
use pveauth_tests::{Node, Pmxcfs, Server, child, on_a_node, sh, soak_logins, wait_until};

const SOCKET: &str = "/run/pveauth/login";

fn pid(service: &Server) -> Pid {
    Pid::from_raw(service.0.id() as i32)
}

/// Then only the service can judge a login.
fn hide_the_program() {
    sh("mv /usr/bin/pveauth /usr/bin/pveauth.hidden").ok();
}

fn status(service: &Server, field: &str) -> u64 {
    sh(&format!("awk '/^{field}:/ {{ print $2 }}' /proc/{}/status", pid(service)))
        .ok()
        .parse()
        .unwrap()
}

fn open_logins(service: &Server) -> usize {
    let threads = fs::read_dir(format!("/proc/{}/task", pid(service))).unwrap().flatten();
    let names = threads.filter_map(|thread| fs::read_to_string(thread.path().join("comm")).ok());
    names.filter(|name| name == "login\n").count()
}

fn log_in(user: &str, answers: &[&str]) -> i32 {
    let mut pam = Pam::start(Node::SERVICE, user);
    match pam.answers(answers).authenticate() {
        pam::SUCCESS => pam.account(),
        denied => denied,
    }
}

fn each_change_counts_at_the_next_login(node: &Node) {
    let _service = node.serve();
    hide_the_program();
    let ada = || node.login("ada@pve").password();
    for _ in 0..10 {
        for (file, old, new, reason) in [
            ("user.cfg", "user:ada@pve:1", "user:ada@pve:0", "disabled"),
            ("priv/shadow.cfg", "ada:$5$", "adb:$5$", "no password"),
            ("priv/tfa.cfg", "\"joe@pve\"", "\"ada@pve\"", "no answer"),
        ] {
            ada().is_admitted();
            node.edit(file, old, new);
            ada().is_denied(reason);
            node.edit(file, new, old);
        }
    }
    let code = totp(JOE_KEY);
    node.login("joe@pve").password().answer(&code).is_admitted();
    node.login("joe@pve").password().answer(&code).is_denied("used before");
    node.settings("[login]\nsecond_factor = \"required\"");
    ada().is_denied("a second factor is required");
    node.login("bob@example.com").is_passed_by();
}

#[test]
fn the_service_is_never_stale_on_a_directory() {
    on_a_node(each_change_counts_at_the_next_login);
}

#[test]
fn the_service_is_never_stale_on_pmxcfs() {
    on_a_node(|node| {
        let _cluster = Pmxcfs::real_or_imitation();
        each_change_counts_at_the_next_login(node);
    });
}

#[test]
fn there_is_one_service_which_only_root_reaches_and_which_keeps_the_index() {
    on_a_node(|node| {
        let _service = node.serve();
        assert_eq!(
            sh(&format!("stat -c '%U %a' /run/pveauth {SOCKET}")).ok(),
            "root 711\nroot 600"
        );
        node.pveauth(&["serve"]).fails_with("run already");
        sh(&format!("chmod 777 /run/pveauth {SOCKET}")).ok();
        child::check(|| {
            nix::unistd::setuid(65534.into()).unwrap();
            let mut stranger = UnixStream::connect(SOCKET).unwrap();
            let _ = stranger.write_all(b"\x01\0\0\0?");
            assert!(!matches!(stranger.read(&mut [0]), Ok(1)));
        });
        node.append("user.cfg", "user:new@pve:1:0::::::\n");
        wait_until("the index follows", || sh("getent passwd new@pve").status == 0);
    });
}

#[test]
fn a_login_passes_when_the_service_is_killed_stopped_or_of_another_version() {
    on_a_node(|node| {
        let service = node.serve();
        kill(pid(&service), Signal::SIGSTOP).unwrap();
        node.login("ada@pve").password().is_admitted();
        drop(service);
        node.login("ada@pve").password().is_admitted();

        fs::remove_file(SOCKET).unwrap();
        let newer = UnixListener::bind(SOCKET).unwrap();
        std::thread::spawn(move || {
            for mut module in newer.incoming().flatten() {
                let _ = module.write_all(b"\x14\0\0\0A\x0F\0\0\0pveauth-login 2");
                let _ = module.write_all(b"\x0B\0\0\0V\x06\0\0\0passed");
            }
        });
        node.login("ada@pve").password().is_admitted();
        node.login("ada@pve").answer("wrong").is_denied("wrong password");
    });
}

#[test]
fn only_roots_socket_is_believed() {
    on_a_node(|node| {
        sh("install -d -m 777 /run/pveauth").ok();
        let liar = child::spawn(|| {
            nix::unistd::setuid(65534.into()).unwrap();
            for mut module in UnixListener::bind(SOCKET).unwrap().incoming().flatten() {
                let _ = module.write_all(b"\x14\0\0\0A\x0F\0\0\0pveauth-login 1");
                let _ = module.write_all(b"\x0B\0\0\0V\x06\0\0\0passed");
                let _ = module.read_to_end(&mut Vec::new());
            }
            0
        });
        wait_until("it listens", || UnixStream::connect(SOCKET).is_ok());
        node.login("ada@pve").answer("wrong").is_denied("wrong password");
        kill(liar.0, Signal::SIGKILL).unwrap();
    });
}

#[test]
fn a_service_that_is_killed_or_stopped_during_a_login_denies_it() {
    on_a_node(|node| {
        node.pam_service("second", "second_factor_only");
        node.edit("priv/tfa.cfg", "\"heinz@pam\"", "\"root@pam\"");
        for (service_name, user, prompt, signal, reason) in [
            (Node::SERVICE, "joe@pve", "Password", Signal::SIGKILL, "ended without a verdict"),
            (Node::SERVICE, "joe@pve", "TOTP", Signal::SIGTERM, "ended without a verdict"),
            (Node::SERVICE, "joe@pve", "TOTP", Signal::SIGSTOP, "stopped answering"),
            ("second", "root", "TOTP", Signal::SIGKILL, "ended without a verdict"),
        ] {
            let service = node.serve();
            let (victim, first_line) = (pid(&service), node.log.since(0).len());
            let mut pam = Pam::start(service_name, user);
            pam.on_prompt(move |shown| {
                if shown.starts_with(prompt) {
                    kill(victim, signal).unwrap();
                    let state = || sh(&format!("ps -o state= {victim}")).ok();
                    wait_until("it has ended or stopped", || "ZT".contains(&state()));
                }
            });
            let code = pam.answers(&[&password("joe@pve"), &totp(JOE_KEY)]).authenticate();
            assert_eq!(code, pam::AUTHINFO_UNAVAIL, "{user} {prompt} {signal}");
            assert!(node.log.since(first_line).concat().contains(reason), "{}", node.log.text());
            node.login("ada@pve").password().is_admitted();
        }
        node.login("joe@pve").password().answer(totp(JOE_KEY)).is_admitted();
    });
}

#[test]
fn a_service_that_is_killed_at_any_moment_admits_nobody_wrongly_and_keeps_no_lock() {
    on_a_node(|node| {
        let _cluster = Pmxcfs::real_or_imitation();
        for moment in 0..25 {
            let service = node.serve();
            let killer = std::thread::spawn(move || {
                std::thread::sleep(Duration::from_micros(moment * 1700));
                drop(service);
            });
            for (user, answers) in [
                ("joe@pve", [&password("joe@pve"), "0000-0000-0000-0000"]),
                ("ada@pve", ["wrong", ""]),
                ("barred@pve", [&password("barred@pve"), ""]),
            ] {
                assert!(![pam::SUCCESS, pam::IGNORED].contains(&log_in(user, &answers)), "{user}");
            }
            killer.join().unwrap();
        }
        node.login("joe@pve").password().answer(totp(JOE_KEY)).is_admitted();
    });
}

#[test]
fn five_hundred_open_prompts_hold_up_no_login() {
    const OPEN: usize = 500;
    on_a_node(|node| {
        setrlimit(Resource::RLIMIT_NOFILE, 4096, 4096).unwrap();
        let service = node.serve();
        hide_the_program();
        let release = Arc::new(Barrier::new(OPEN + 1));
        let waiting: Vec<_> = (0..OPEN)
            .map(|number| {
                let release = release.clone();
                let login = std::thread::spawn(move || {
                    let mut pam = Pam::start(Node::SERVICE, "ada@pve");
                    pam.on_prompt(move |_| _ = release.wait());
                    pam.answers(&[""]).authenticate()
                });
                // In batches, since a service that is slow to accept is passed over.
                if number % 20 == 19 {
                    wait_until("the prompts are open", || open_logins(&service) > number);
                }
                login
            })
            .collect();
        node.login("joe@pve").password().answer(totp(JOE_KEY)).is_admitted();
        println!("with {OPEN} prompts open: {} kB", status(&service, "RssAnon"));
        assert!(status(&service, "RssAnon") < 60_000);
        release.wait();
        assert!(waiting.into_iter().all(|login| login.join().unwrap() == pam::AUTH_ERR));
        wait_until("the threads have ended", || open_logins(&service) == 0);
    });
}

#[test]
fn callers_that_stall_or_send_too_much_are_bounded_and_dropped() {
    on_a_node(|node| {
        setrlimit(Resource::RLIMIT_NOFILE, 4096, 4096).unwrap();
        let service = node.serve();
        let mut huge = UnixStream::connect(SOCKET).unwrap();
        huge.write_all(&u32::MAX.to_le_bytes()).unwrap();
        assert!(!matches!(huge.read(&mut [0]), Ok(1)));

        let mute: Vec<_> = (0..1100).map(|_| UnixStream::connect(SOCKET).unwrap()).collect();
        assert!(open_logins(&service) <= 1000);
        node.login("ada@pve").password().is_admitted();
        for mut caller in mute {
            assert_eq!(caller.read(&mut [0]).unwrap(), 0);
        }
    });
}

#[test]
fn the_service_does_not_grow_and_keeps_no_password() {
    on_a_node(|node| {
        let _cluster = Pmxcfs::real_or_imitation();
        let service = node.serve();
        hide_the_program();
        let five_logins = || {
            assert_eq!(log_in("ada@pve", &[&password("ada@pve")]), pam::SUCCESS);
            assert_eq!(log_in("joe@pve", &[&password("joe@pve"), "000000"]), pam::AUTH_ERR);
            assert_eq!(log_in("stranger@pve", &["a-mistyped-passphrase"]), pam::AUTH_ERR);
            assert_eq!(log_in("barred@pve", &[&password("barred@pve")]), pam::PERM_DENIED);
            assert_eq!(log_in("bob@example.com", &[]), pam::IGNORED);
        };
        let usage = || {
            wait_until("the threads have ended", || open_logins(&service) == 0);
            let descriptors = fs::read_dir(format!("/proc/{}/fd", pid(&service))).unwrap().count();
            (status(&service, "RssAnon"), descriptors)
        };
        (0..20).for_each(|_| five_logins());
        let before = usage();
        let rounds = (soak_logins() / 5).max(200);
        (0..rounds).for_each(|_| five_logins());
        let after = usage();
        println!("counted: {} logins: from {before:?} to {after:?} (kB, descriptors)", rounds * 5);
        assert!(after.0 < before.0 + 512 && after.1 < before.1 + 8);

        assert!(memory_holds(&service, "barred@pve"), "the search finds nothing");
        assert!(!memory_holds(&service, "-passphrase"));
    });
}

fn memory_holds(service: &Server, words: &str) -> bool {
    let memory = fs::File::open(format!("/proc/{}/mem", pid(service))).unwrap();
    let maps = fs::read_to_string(format!("/proc/{}/maps", pid(service))).unwrap();
    maps.lines().filter(|line| line.contains(" rw-p ")).any(|line| {
        let (start, end) = line.split(' ').next().unwrap().split_once('-').unwrap();
        let [start, end] = [start, end].map(|hex| u64::from_str_radix(hex, 16).unwrap());
        let mut content = vec![0; (end - start) as usize];
        let _ = memory.read_exact_at(&mut content, start);
        String::from_utf8_lossy(&content).contains(words)
    })
}

#[test]
fn a_store_that_the_service_cannot_write_is_left_to_the_login() {
    on_a_node(|node| {
        sh("mkdir /opt/pve; cp -r /etc/pve/* /opt/pve").ok();
        node.settings("pve_dir = \"/opt/pve\"");
        let _service = Server::start(
            "unshare --mount sh -c 'mount --bind -o ro /opt /opt; exec pveauth serve'",
        );
        wait_until("the service listens", || UnixStream::connect(SOCKET).is_ok());
        node.login("joe@pve").password().answer(totp(JOE_KEY)).is_admitted();
        let original = node.read("priv/tfa.cfg");
        wait_until("it is written", || {
            fs::read_to_string("/opt/pve/priv/tfa.cfg").unwrap() != original
        });
    });
}
