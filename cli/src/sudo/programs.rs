//! Asks the installed sudo and its tools.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use crate::Result;
use crate::error::{Failure, fail};

const SUDO: &str = "/usr/bin/sudo";
const VISUDO: &str = "/usr/sbin/visudo";
const CVTSUDOERS: &str = "/usr/bin/cvtsudoers";
/// The file that sudo reads first.
pub const MAIN_FILE: &str = "/etc/sudoers";

/// Whether sudo is installed.
pub fn is_installed() -> bool {
    Path::new(SUDO).exists()
}

/// `visudo -c`, on these lines followed by all that sudo reads now. Without `-f` it would also
/// refuse a file of mode 0644, which sudo takes.
pub fn check(first: &str) -> Result<()> {
    let output = run(VISUDO, &["-c", "-f", "-"], &format!("{first}@include {MAIN_FILE}\n"))?;
    if output.status.success() {
        return Ok(());
    }
    Err(format!("visudo refuses sudo's rules: {}", first_complaint(&output)).into())
}

/// Every setting and rule in sudo's order, with aliases spelt out. Not as JSON, which Debian 12's
/// cvtsudoers gets wrong for a rule with `CWD=`.
pub fn flattened_rules() -> Result<String> {
    let output = run(CVTSUDOERS, &["-c", "/dev/null", "-e", "-f", "sudoers", MAIN_FILE], "")?;
    if !output.status.success() {
        return Err(format!("sudo's rules cannot be read: {}", first_complaint(&output)).into());
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Fails unless sudo, started as it is for anyone, loads this group plugin.
pub fn check_loads(module: &str) -> Result<()> {
    let output = run(SUDO, &["-V"], "")?;
    let complaints = String::from_utf8_lossy(&output.stderr);
    if let Some(complaint) = complaints.lines().find(|line| line.contains(module)) {
        return fail(complaint, "install the libpam-pve that belongs to pveauth");
    }
    let settings = String::from_utf8_lossy(&output.stdout);
    if !settings.lines().any(|line| line.ends_with(&format!("group support: {module}"))) {
        let fix = "see that 'files' is in the sudoers line of /etc/nsswitch.conf, and that no \
                    other line sets group_plugin";
        return fail(format!("sudo does not use {module} as its group plugin"), fix);
    }
    Ok(())
}

/// Whether the rules let this user run an ordinary command as root. Nothing is run. The answer is
/// only meaningful if [`listing_for`] gives one.
pub fn has_rule_for(user: &str) -> Result<bool> {
    Ok(run(SUDO, &["-n", "-l", "-U", user, "--", "/bin/true"], "")?.status.success())
}

/// For each rule that lets this user run any command: whether it has `NOPASSWD` or `PASSWD`.
pub fn rules_for_all_commands(user: &str) -> Vec<Option<bool>> {
    let listing = run(SUDO, &["-n", "-ll", "-U", user], "").map(|output| output.stdout);
    let listing = String::from_utf8_lossy(listing.as_deref().unwrap_or_default());
    let rules =
        listing.split("\nSudoers entry:").skip(1).filter_map(|it| it.split_once("Commands:"));
    let for_all = rules.filter(|(_, commands)| commands.lines().any(|it| it.trim() == "ALL"));
    let tag = |options: &str| {
        let mut words = options.split([',', ' ', '\n']);
        words
            .find(|word| word.trim_start_matches('!') == "authenticate")
            .map(|it| it.starts_with('!'))
    };
    for_all.map(|(options, _)| tag(options)).collect()
}

/// What `sudo -l` reports about a user.
pub struct Listing {
    /// The host name that sudo compares its host lists with.
    pub host: String,
    /// Whether any rule is for the user.
    pub has_rules: bool,
    /// The `Defaults` that apply, without those for a target user or a command.
    pub defaults: String,
}

/// Asks sudo about a user. `None` if sudo refuses to answer root, as it does with `!root_sudo`, and
/// with `requiretty` when there is no terminal. That says nothing about the user.
pub fn listing_for(user: &str) -> Result<Option<Listing>> {
    let output = run(SUDO, &["-n", "-l", "-U", user], "")?;
    let text = String::from_utf8_lossy(&output.stdout);
    let host_after = |words| {
        let host = text.split_once(words)?.1.lines().next()?;
        Some(host.trim_end_matches([':', '.']).to_owned())
    };
    let host_with_rules = host_after(" may run the following commands on ");
    let has_rules = host_with_rules.is_some();
    let Some(host) = host_with_rules.or_else(|| host_after(" is not allowed to run sudo on "))
    else {
        return Ok(None);
    };
    let section =
        text.split("\n\n").find(|section| section.starts_with("Matching Defaults entries"));
    let defaults = section.unwrap_or_default().lines().skip(1).collect::<Vec<_>>().join(" ");
    Ok(Some(Listing { host, has_rules, defaults }))
}

/// The files that sudo reads, in order.
pub fn files() -> Vec<String> {
    let output =
        run(VISUDO, &["-c", "-f", MAIN_FILE], "").map(|output| output.stdout).unwrap_or_default();
    let listing = String::from_utf8_lossy(&output);
    listing.lines().filter_map(|line| line.strip_suffix(": parsed OK")).map(str::to_owned).collect()
}

fn first_complaint(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).lines().next().unwrap_or_default().to_owned()
}

fn run(program: &str, arguments: &[&str], input: &str) -> Result<Output> {
    let named = |error| Failure::new(format!("{program}: {error}"), "install the package sudo");
    let mut child = Command::new(program)
        .args(arguments)
        .env_clear()
        // For messages in English. Debian 13's `sudo -V` also crashes without any variable.
        .env("LC_ALL", "C")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .map_err(named)?;
    // One that exits without reading says why.
    let _ = child.stdin.take().map(|mut stdin| stdin.write_all(input.as_bytes()));
    Ok(child.wait_with_output().map_err(named)?)
}
