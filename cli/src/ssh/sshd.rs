//! Asks the installed sshd what it makes of its settings.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::process::{Command, Stdio};

use pveauth_common::accounts::ALL_USERS_GROUP;

use crate::Result;

const PROGRAM: &str = "/usr/sbin/sshd";
pub const MAIN_FILE: &str = "/etc/ssh/sshd_config";

/// What `sshd -T` prints: a lower-case keyword and a value a line.
#[derive(PartialEq, Eq)]
pub struct Effective(String);

pub fn is_installed() -> bool {
    Path::new(PROGRAM).exists()
}

/// `sshd -t`.
pub fn test(file: &Path) -> Result<()> {
    run(file, &["-t"]).map(drop)
}

/// The settings for one user who connects from this host.
pub fn effective(file: &Path, user: &str) -> Result<Effective> {
    run(file, &["-T", "-C", &format!("user={user},host=localhost,addr=127.0.0.1")]).map(Effective)
}

/// One of our users, if NSS knows any.
pub fn some_member() -> Option<String> {
    nix::unistd::Group::from_name(ALL_USERS_GROUP).ok()??.mem.into_iter().next()
}

fn run(file: &Path, arguments: &[&str]) -> Result<String> {
    // sshd wants this even for a test, and systemd makes it only while the service runs.
    let _ = DirBuilder::new().mode(0o755).create("/run/sshd");
    let mut sshd = Command::new(PROGRAM);
    let output = sshd.arg("-f").arg(file).args(arguments).stdin(Stdio::null()).output();
    let output = output.map_err(|error| format!("{PROGRAM}: {error}"))?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(format!(
            "sshd refuses its settings: {}",
            complaint.lines().collect::<Vec<_>>().join(" ")
        )
        .into());
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

impl Effective {
    pub fn all<'a>(&'a self, keyword: &'a str) -> impl Iterator<Item = &'a str> {
        self.0.lines().filter_map(move |line| line.strip_prefix(keyword)?.strip_prefix(' '))
    }

    pub fn is_on(&self, keyword: &str) -> bool {
        self.all(keyword).any(|value| value == "yes")
    }

    pub fn asks_for_cluster_keys(&self) -> bool {
        self.all("authorizedkeyscommand").any(|command| command.contains(" ssh-key authorized "))
            && self.all("authorizedkeyscommanduser").any(|user| user == "root")
    }
}
