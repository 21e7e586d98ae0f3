//! Runs a test again, inside a throw-away root.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use crate::{Node, Pmxcfs, run};

/// No test takes nearly this long. One that hangs must not hold up the rest.
const SECONDS_ALLOWED: usize = 900;

/// The variables that reach a test.
const PASSED_ON: [&str; 3] = ["PROFILE", "PMXCFS", "LOGINS"];

/// Tells a sandbox whether its test runs with the service.
const SERVICE_VARIABLE: &str = "WITH_SERVICE";

thread_local! {
    static WITH_SERVICE: Cell<bool> = const { Cell::new(false) };
}

fn script(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts").join(name)
}

/// `release`, or `debug` if the `PROFILE` variable says so.
pub(crate) fn profile() -> String {
    std::env::var("PROFILE").unwrap_or("release".into())
}

/// How many logins a soak test makes. The `LOGINS` variable may say.
pub fn soak_logins() -> usize {
    std::env::var("LOGINS").map_or(150, |count| count.parse().expect("LOGINS is a number"))
}

/// The path of a built file, inside a sandbox or outside.
pub fn artifact(name: &str) -> PathBuf {
    std::env::current_exe().unwrap().ancestors().nth(3).unwrap().join(profile()).join(name)
}

/// Runs the body on node1 of the sample site, with the artifacts installed and the index built.
/// /etc/pve is an ordinary directory, unless the `PMXCFS` variable names a real pmxcfs.
pub fn on_a_node(body: impl FnOnce(&Node)) {
    on_a_plain_node(|node| {
        if Pmxcfs::is_real_one_given() {
            Pmxcfs::start_real_one().leave_standing();
        }
        body(node);
    });
}

/// As [`on_a_node`], twice and each time in a fresh root: without the service, and with it.
pub fn with_and_without_the_service(body: impl Fn(&Node)) {
    both_ways(|with_service| on_a_node(|node| serving(node, with_service, &body)));
}

/// The same for [`on_a_plain_node`].
pub fn with_and_without_the_service_on_a_plain_node(body: impl Fn(&Node)) {
    both_ways(|with_service| on_a_plain_node(|node| serving(node, with_service, &body)));
}

/// Inside a sandbox, it runs only the way that the sandbox was made for.
fn both_ways(run: impl Fn(bool)) {
    let chosen = std::env::var(SERVICE_VARIABLE).map(|value| vec![value == "true"]);
    for with_service in chosen.unwrap_or(vec![false, true]) {
        WITH_SERVICE.set(with_service);
        run(with_service);
    }
}

fn serving(node: &Node, with_service: bool, body: impl Fn(&Node)) {
    println!("{SERVICE_VARIABLE}={with_service}");
    let _service = with_service.then(|| node.serve());
    body(node);
}

/// For a test that does to /etc/pve what only an ordinary directory allows.
pub fn on_a_plain_node(body: impl FnOnce(&Node)) {
    static ROOT: OnceLock<String> = OnceLock::new();
    let root = || ROOT.get_or_init(|| run(&mut Command::new(script("test-root"))).ok()).clone();
    sandboxed(root, || body(&Node::set_up()));
}

/// Runs the body in a scratch copy of the root whose path `root` gives, as it is.
/// The checkout is at /src there, and the build directory at /build.
pub fn sandboxed(root: impl FnOnce() -> String, body: impl FnOnce()) {
    if std::env::var_os("PVEAUTH_SANDBOX").is_some() {
        return body();
    }
    let program = std::env::current_exe().unwrap();
    let target = program.ancestors().nth(3).unwrap();
    let seconds = SECONDS_ALLOWED + soak_logins();
    let variable = |name: &&str| Some(format!("{name}={}", std::env::var(name).ok()?));
    let ran = run(Command::new(script("enter"))
        .env("CARGO_TARGET_DIR", target)
        .args([&root(), "timeout", "--signal=KILL", &seconds.to_string(), "env"])
        .args(PASSED_ON.iter().filter_map(variable))
        .arg(format!("{SERVICE_VARIABLE}={}", WITH_SERVICE.get()))
        .arg(Path::new("/build").join(program.strip_prefix(target).unwrap()))
        .args(["--exact", std::thread::current().name().unwrap(), "--nocapture"]));
    // Reworded, so that the inner run does not read as a second test.
    let output = ran.text().replace("test result:", "inside:").replace("\ntest ", "\n");
    assert!(ran.status == 0 && output.contains("inside: ok. 1 passed"), "{output}");
    // For `--nocapture`.
    output.lines().filter(|line| line.starts_with("counted: ")).for_each(|line| println!("{line}"));
}
