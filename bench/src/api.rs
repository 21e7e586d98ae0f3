//! What `pveauth api` adds to the API's own time. The API is the tests' stand-in for pveproxy.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use openssl::ssl::{Ssl, SslContext, SslMethod};
use pveauth_tests::{Pmxcfs, Pveproxy, run, sh, wait_until};

use crate::hosts::{install_pveauth, start_service};
use crate::results::{Figure, Finding, Samples, Unit};
use crate::site::Site;

const CALLS: usize = 201;

/// Prints a ticket for `$user`, with a signature that is percent-encoded.
const SIGN: &str = r#"text=PVE:$user:$(printf %08X "$(date +%s)")
    printf %s:: "$text"
    printf %s "$text" | openssl dgst -sha1 -sign /etc/pve/priv/authkey.key | base64 -w0 | sed 's/+/%2B/g'"#;

/// Times `pveauth api get /version` and the same call without pveauth, in turns.
pub fn measure(users: usize) -> Vec<Finding> {
    install_pveauth();
    let site = Site::new(users);
    site.write(Path::new("/etc/pve"), "pve");
    fs::write("/etc/pveauth.toml", "api.enabled = true").unwrap();
    let _pmxcfs = Pmxcfs::is_real_one_given().then(Pmxcfs::start_real_one);
    let _pveproxy = Pveproxy::start("127.0.0.1");
    sh("pveauth sync").ok();
    let _service = start_service();
    wait_until("the user socket listens", || Path::new("/run/pveauth/user").exists());

    // Each round has a user of its own, so that none meets the socket's rate limit.
    let names: Vec<String> =
        site.spread(CALLS, false).into_iter().map(|user| Site::name(user) + "@pve").collect();
    let tls = SslContext::builder(SslMethod::tls_client()).unwrap().build();
    let times = Samples::in_turns(2, CALLS, |contestant, round| match contestant {
        0 => through_pveauth(&names[round]),
        _ => directly(&tls, &names[round]),
    });
    let added = times[0].0.iter().zip(&times[1].0).map(|(ours, alone)| ours - alone).collect();
    let figure = |what, samples, limit| {
        Finding::Command(Figure::new(what, users, Unit::Seconds, samples, limit))
    };
    vec![
        figure("`api get /version`", times[0].0.clone(), None),
        figure("what that adds to the API's own time", added, Some(0.015)),
    ]
}

/// The seconds from the start of the command to its end.
fn through_pveauth(user: &str) -> f64 {
    let uid = sh(&format!("id -u {user}")).ok().parse().unwrap();
    let mut command = Command::new("pveauth");
    command.args(["api", "get", "/version"]).uid(uid).gid(uid);
    let start = Instant::now();
    let ran = run(&mut command);
    let seconds = start.elapsed().as_secs_f64();
    assert!(ran.ok().contains("release"), "{ran:?}");
    seconds
}

/// The seconds for the same call on a new TLS connection, by a running program that has a ticket.
fn directly(tls: &SslContext, user: &str) -> f64 {
    let ticket = sh(&format!("user={user}; {SIGN}")).ok();
    let request =
        format!("GET /api2/json/version HTTP/1.1\r\nAuthorization: PVEAuthCookie={ticket}\r\n\r\n");
    let start = Instant::now();
    let tcp = TcpStream::connect("127.0.0.1:8006").unwrap();
    tcp.set_nodelay(true).unwrap();
    let mut stream = Ssl::new(tls).unwrap().connect(tcp).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    let mut reply = [0; 1024];
    let length = stream.read(&mut reply).unwrap();
    let seconds = start.elapsed().as_secs_f64();
    assert!(String::from_utf8_lossy(&reply[..length]).contains("release"));
    seconds
}
