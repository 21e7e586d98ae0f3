//! Sets every contestant up with the same site, each as on a host of its own.

use std::fs;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

use pveauth_tests::{Pmxcfs, Server, Syslog, run, sh, wait_until};

use crate::accounts::Accounts;
use crate::site::Site;
use crate::view::View;

pub const OURS: &str = "pveauth";
pub const LOCAL_USER: &str = "heinz";

pub struct Host {
    pub name: &'static str,
    /// As nsswitch.conf spells it.
    pub module: &'static str,
    pub view: View,
}

pub struct Hosts {
    pub site: Site,
    pub accounts: Accounts,
    pub pve: Host,
    /// The same node, where no service answers.
    pub pve_alone: Host,
    /// The same people, in an LDAP realm.
    pub pve_with_ldap: Host,
    pub sssd: Host,
    pub files: Host,
    pub db: Host,
    pub cache: Host,
    pub nslcd: Host,
    /// Has the system's own accounts only.
    pub bare: Host,
    _services: [Server; 2],
    pub pmxcfs: Option<Pmxcfs>,
}

/// Installs the release build, without the sample site.
pub fn install_pveauth() {
    // Without ldconfig, which the package runs, glibc would search a dozen directories for our module.
    sh("/src/scripts/set-up-node; ldconfig
        rm -r /etc/pve; mkdir -p /bench /etc/pve /var/lib/pveauth /run/pveauth")
    .ok();
}

impl Hosts {
    pub fn set_up(users: usize) -> Self {
        install_pveauth();
        Syslog::start();
        let site = Site::new(users);
        sh(&format!("useradd -p '{}' {LOCAL_USER}", site.hash)).ok();
        site.write(Path::new("/etc/pve"), "pve");
        site.write(Path::new("/bench/dir"), "dir");
        let pmxcfs = Pmxcfs::is_real_one_given().then(Pmxcfs::start_real_one);
        sh("mkdir -m 700 /bench/dir.run /bench/alone.run; mkdir /bench/dir.state").ok();
        let pve = ours(&[]);
        let pve_alone = ours(&[("/bench/alone.run", "/run/pveauth")]);
        let pve_with_ldap = ours(&[
            ("/bench/dir", "/etc/pve"),
            ("/bench/dir.state", "/var/lib/pveauth"),
            ("/bench/dir.run", "/run/pveauth"),
        ]);
        let accounts = Accounts::of(&site, Path::new("/etc/pve"));
        accounts.write(&site, Path::new("/bench/accounts"));
        sh("cd /bench; for file in passwd group shadow; do cat /etc/$file accounts/$file >$file; done
            /src/bench/peers/start >/bench/log 2>&1 || { cat /bench/log; exit 1; }")
        .ok();
        let with_accounts = [
            ("/bench/passwd", "/etc/passwd"),
            ("/bench/group", "/etc/group"),
            ("/bench/shadow", "/etc/shadow"),
        ];
        let hosts = Self {
            _services: [&pve, &pve_with_ldap].map(|host| host.view.inside(start_service)),
            pmxcfs,
            pve,
            pve_alone,
            pve_with_ldap,
            sssd: host("SSSD", "sss", &[]),
            files: host("files", "files", &with_accounts),
            db: host("libnss-db", "db", &[]),
            cache: host("libnss-cache", "cache", &[]),
            nslcd: host("nslcd", "ldap", &[]),
            bare: host("bare", "files", &[]),
            site,
            accounts,
        };
        for host in [&hosts.sssd, &hosts.nslcd] {
            let mut getent = Command::new("getent");
            getent.args(["passwd", &hosts.accounts.users[0].name]);
            wait_until(&format!("{} answers", host.name), || {
                host.view.inside(|| run(&mut getent)).status == 0
            });
        }
        hosts
    }
}

pub fn start_service() -> Server {
    let service = Command::new("pveauth").arg("serve").stdout(Stdio::null()).spawn().unwrap();
    wait_until("the service listens", || UnixStream::connect("/run/pveauth/login").is_ok());
    Server(service)
}

fn ours(mounts: &[(&str, &str)]) -> Host {
    let host = host(OURS, "pve", mounts);
    host.view.run(Command::new("pveauth").arg("sync"));
    host
}

fn host(name: &'static str, module: &'static str, mounts: &[(&str, &str)]) -> Host {
    let modules = if module == "files" { module.into() } else { format!("files {module}") };
    Host { name, module, view: view_with_modules(&modules, mounts) }
}

/// A view whose nsswitch.conf has these modules for users and groups.
pub fn view_with_modules(modules: &str, mounts: &[(&str, &str)]) -> View {
    let nsswitch = format!("/bench/nsswitch.{}", modules.replace(' ', "-"));
    fs::write(
        &nsswitch,
        format!("passwd: {modules}\ngroup: {modules}\nshadow: files\nhosts: files\n"),
    )
    .unwrap();
    View::new(&[mounts, &[(&nsswitch, "/etc/nsswitch.conf")]].concat())
}
