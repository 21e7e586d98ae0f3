//! Runs fake-pmxcfs, and switches its faults on and off.

use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{Server, sh, wait_until};

/// One node's view of the cluster.
pub struct Pmxcfs {
    daemon: Option<Server>,
    control: String,
    mount_point: String,
}

impl Pmxcfs {
    /// The cluster's files. A change here is another node's.
    pub const DATA: &str = "/srv/cluster";

    /// Moves /etc/pve's files into the cluster, and mounts that there, as node1.
    pub fn start() -> Self {
        sh(&format!("mv /etc/pve {}", Self::DATA)).ok();
        Self::join("node1", "/etc/pve")
    }

    pub fn join(node: &str, mount_point: &str) -> Self {
        let mut joined = Self {
            daemon: None,
            control: format!("/run/fake-pmxcfs/{node}"),
            mount_point: mount_point.into(),
        };
        sh(&format!("mkdir -p {} {mount_point}", joined.control)).ok();
        joined.restart();
        joined
    }

    /// Like the real one, it refuses to start over a file.
    pub fn restart(&mut self) {
        let Self { control, mount_point, .. } = self;
        self.daemon = None;
        assert_eq!(sh(&format!("umount --lazy --no-canonicalize {mount_point} || true; rm -f {control}/*; ls -A {mount_point}")).ok(), "");
        self.daemon = Some(Server::start(&format!(
            "/build/debug/fake-pmxcfs {} {control} {mount_point}",
            Self::DATA
        )));
        wait_until("pmxcfs is mounted", || {
            fs::exists(format!("{mount_point}/.version")).unwrap_or(false)
        });
    }

    /// The mount stays, and gives ENOTCONN.
    pub fn kill(&mut self) {
        self.daemon = None;
    }

    /// The directory is empty again.
    pub fn stop(&mut self) {
        self.kill();
        sh(&format!("umount --lazy --no-canonicalize {}", self.mount_point)).ok();
    }

    /// Stops the daemon from taking any request.
    pub fn freeze(&self) {
        self.signal(Signal::SIGSTOP);
    }

    /// The daemon takes the request that starts with these words, and never answers. Whoever waits
    /// for that answer cannot even be killed.
    pub fn hang_at(&self, request: &str) {
        self.switch("hanging", false);
        fs::write(format!("{}/hang", self.control), request).unwrap();
    }

    pub fn wait_until_it_hangs(&self) {
        wait_until("pmxcfs hangs", || fs::exists(format!("{}/hanging", self.control)).unwrap());
    }

    /// Ends a freeze or a hang.
    pub fn thaw(&self) {
        self.switch("hang", false);
        self.signal(Signal::SIGCONT);
    }

    pub fn set_quorum(&self, quorate: bool) {
        self.switch("no-quorum", !quorate);
    }

    pub fn set_full(&self, full: bool) {
        self.switch("full", full);
    }

    fn switch(&self, name: &str, on: bool) {
        sh(&format!("{} {}/{name}", if on { "touch" } else { "rm -f" }, self.control)).ok();
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.daemon.as_ref().unwrap().0.id() as i32), signal).unwrap();
    }
}
