//! A Debian machine on which the packages are not installed yet.

use std::path::Path;
use std::process::Command;
use std::sync::Mutex;

use pveauth_tests::site::password;
use pveauth_tests::{Node, Ran, Server, Syslog, Terminal, run, sandboxed, sh, wait_until};

pub const DEBS: &str = "/build/debian/*.deb";
pub const ALL: &str = "pveauth libnss-pve libpam-pve";
/// Where the manual puts an administrator's own sshd settings.
pub const POLICY: &str = "/etc/ssh/sshd_config.d/pveauth-policy.conf";
pub const APT: &str = "env DEBIAN_FRONTEND=noninteractive apt-get -qy -o Dpkg::Use-Pty=0";

pub fn on(suite: &str, kind: &str, body: impl FnOnce(&Node)) {
    // Or two tests would make the same root at once.
    static MAKING_A_ROOT: Mutex<()> = Mutex::new(());
    let root = || {
        let _alone = MAKING_A_ROOT.lock();
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/package-root");
        run(Command::new(script).args([suite, kind])).ok()
    };
    sandboxed(root, || body(&Node { log: Syslog::start() }));
}

pub fn apt(arguments: &str) -> Ran {
    sh(&format!("{APT} {arguments} 2>&1"))
}

/// Returns what the administrator sees.
#[track_caller]
pub fn install() -> String {
    apt(&format!("install --reinstall {DEBS}")).ok()
}

/// Puts the sample site in /etc/pve first.
#[track_caller]
pub fn install_on_a_node() -> String {
    copy_site("/etc/pve");
    install()
}

pub fn copy_site(to: &str) {
    sh(&format!("/src/scripts/copy-site {to}")).ok();
}

/// Serves a directory through FUSE, as pmxcfs does.
pub fn mount_etc_pve(from: &str) -> Server {
    sh("mkdir -p /etc/pve").ok();
    let daemon =
        Server::start(&format!("bindfs -f -o attr_timeout=0,entry_timeout=0 {from} /etc/pve"));
    wait_until("/etc/pve is mounted", || Path::new("/etc/pve/user.cfg").exists());
    daemon
}

/// The same packages with a higher version, as a pattern for the shell.
pub fn newer_debs() -> &'static str {
    sh(&format!(
        r#"mkdir /srv/newer; cd /srv/newer
        for deb in {DEBS}; do
            name=$(dpkg-deb -f $deb Package) version=$(dpkg-deb -f $deb Version)
            dpkg-deb -R $deb $name
            sed -i -e "s/^Version: .*/&+1/" -e "s/(= $version)/(= $version+1)/g" $name/DEBIAN/control
            dpkg-deb -Znone -b $name $name.deb
        done"#
    ))
    .ok();
    "/srv/newer/*.deb"
}

/// The names, modes and bytes of everything that a login reads in /etc.
pub fn login_path() -> String {
    sh("cd /etc; find pam.d nsswitch.conf ssh security sudoers.d passwd group shadow -printf '%p %m %u %g %l\n' \
        -type f -exec sha256sum {} ';' | sort")
    .ok()
}

#[track_caller]
pub fn logs_in_on_a_terminal(user: &str, password: &str) {
    let mut terminal = Terminal::start(&format!("login {user}"));
    terminal.answers("Password: ", password);
    terminal.answers(if user == "root" { "# " } else { "$ " }, "echo \"<$(id -un)>\"");
    terminal.sees(&format!("<{user}>"));
}

/// On a terminal, and up to the typing of the right password.
#[track_caller]
pub fn ssh_with_password(user: &str) -> Terminal {
    let mut terminal =
        Terminal::start(&format!("ssh -o StrictHostKeyChecking=no -t {user}@127.0.0.1"));
    terminal.answers("assword: ", &password(user));
    terminal
}

/// `old` is asked of everyone but root.
#[track_caller]
pub fn runs_passwd(user: &str, old: Option<&str>, new: &str) {
    let mut terminal = Terminal::start(&format!("runuser -u {user} -- passwd"));
    if let Some(old) = old {
        terminal.answers("Current password: ", old);
    }
    terminal.answers("New password: ", new).answers("Retype new password: ", new);
    terminal.sees("updated successfully");
}
