//! node1 of the sample site, inside a sandbox.

use std::fs;
use std::os::unix::net::UnixStream;
use std::process::Command;

use crate::sandbox::profile;
use crate::{Login, Ran, Server, Syslog, run, sh, wait_until};

pub struct Node {
    pub log: Syslog,
}

impl Node {
    /// The PAM service in which our module stands alone, so that its own answer shows.
    pub const SERVICE: &str = "pve-only";

    pub(crate) fn set_up() -> Self {
        sh(&format!("/src/scripts/set-up-node {}", profile())).ok();
        let node = Self { log: Syslog::start() };
        node.pam_service(Self::SERVICE, "");
        node.sync();
        node
    }

    /// Makes a service of our module alone, with these arguments. Its PAM_IGNORE shows as
    /// [`crate::pam::IGNORED`].
    pub fn pam_service(&self, service: &str, arguments: &str) {
        let marks = ["auth", "cred", "acct", "prechauthtok", "chauthtok"]
            .map(|call| format!("{call}=authtok_lock_busy"))
            .join(" ");
        let lines = ["auth", "account", "password"].map(|phase| {
            format!("{phase} [success=done ignore=ignore default=die] pam_pve.so {arguments}\n{phase} required pam_debug.so {marks}\n")
        });
        fs::write(format!("/etc/pam.d/{service}"), lines.concat()).unwrap();
    }

    /// Runs the service until the result is dropped. Without it, each login starts the command.
    #[must_use]
    pub fn serve(&self) -> Server {
        start_service()
    }

    pub fn login(&self, user: &str) -> Login {
        Login::new(self.log.clone(), user)
    }

    pub fn pveauth(&self, arguments: &[&str]) -> Ran {
        run(Command::new("pveauth").args(arguments))
    }

    /// Returns the warnings.
    #[track_caller]
    pub fn sync(&self) -> String {
        let ran = self.pveauth(&["sync"]);
        ran.ok();
        ran.stderr
    }

    pub fn settings(&self, toml: &str) {
        fs::write("/etc/pveauth.toml", toml).unwrap();
    }

    /// A file below /etc/pve.
    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(format!("/etc/pve/{name}")).unwrap()
    }

    /// Replaces a file below /etc/pve at once, as Proxmox does.
    #[track_caller]
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let (path, temporary) = (format!("/etc/pve/{name}"), format!("/etc/pve/{name}.tmp"));
        fs::write(&temporary, content).unwrap();
        if let Ok(old) = fs::metadata(&path) {
            fs::set_permissions(&temporary, old.permissions()).unwrap();
        }
        fs::rename(temporary, path).unwrap();
    }

    #[track_caller]
    pub fn append(&self, name: &str, lines: &str) {
        self.write(name, self.read(name) + lines);
    }

    /// Replaces the first `old`, which must be there.
    #[track_caller]
    pub fn edit(&self, name: &str, old: &str, new: &str) {
        let content = self.read(name);
        assert!(content.contains(old), "{name} has no {old:?}");
        self.write(name, content.replacen(old, new, 1));
    }

    /// Adds an account to /etc/passwd, whose password is `NAME-passphrase`.
    pub fn add_local_user(&self, name: &str) {
        sh(&format!("useradd --badname -m -s /bin/bash '{name}'")).ok();
        self.set_local_password(name);
    }

    pub fn set_local_password(&self, name: &str) {
        sh(&format!("echo '{name}:{}' | chpasswd -c SHA256", crate::site::password(name))).ok();
    }
}

pub(crate) fn start_service() -> Server {
    let service = Server::start("pveauth serve >&2");
    wait_until("the service listens", || UnixStream::connect("/run/pveauth/login").is_ok());
    service
}
