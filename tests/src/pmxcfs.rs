//! Runs fake-pmxcfs or a real pmxcfs, and switches faults on and off.

use std::fs::{self, File};
use std::sync::Mutex;

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::database::Database;
use crate::ipc::Ipc;
use crate::shell::{Server, sh, wait_until};

const MOUNT_POINT: &str = "/etc/pve";
/// Where scripts/stage-pmxcfs puts the program that `PMXCFS` names, with its libraries.
const REAL: &str = "/build/real-pmxcfs";
/// What pmxcfs makes up, and so cannot be copied.
const MADE_UP: &str = "--exclude='./.*' --exclude=./{local,qemu-server,lxc,openvz}";
const DATABASE: &str = "/var/lib/pve-cluster";

/// The real one that a node was set up on, until a test takes it over.
static STANDING: Mutex<Option<Pmxcfs>> = Mutex::new(None);

/// One node's view of the cluster.
pub struct Pmxcfs {
    daemon: Option<Server>,
    /// The imitation's directory of switches. The real one has none.
    control: Option<String>,
    mount_point: String,
    /// Whether the real one is a node of a cluster, rather than in local mode.
    has_corosync: bool,
    /// The imitation's database, after [`Self::keep_a_database`].
    database: Option<Mutex<Database>>,
    keeps_a_database: bool,
}

impl Pmxcfs {
    /// The imitation's files. A change here is another node's.
    pub const DATA: &str = "/srv/cluster";

    /// Moves /etc/pve's files into the imitation, and mounts that there, as node1.
    pub fn start() -> Self {
        Self::leave_for_a_directory();
        sh(&format!("mv {MOUNT_POINT} {}", Self::DATA)).ok();
        Self::join("node1", MOUNT_POINT)
    }

    /// The real one if `PMXCFS` names one, and else the imitation. It can be frozen, killed, stopped
    /// and restarted, but has no [`Self::DATA`], no other nodes and none of the other faults.
    pub fn real_or_imitation() -> Self {
        let real = STANDING.lock().unwrap().take();
        real.unwrap_or_else(if Self::is_real_one_given() {
            Self::start_real_one
        } else {
            Self::start
        })
    }

    /// Another node of the imitation. Its IPC is in a network of its own: see [`Self::enter`].
    pub fn join(node: &str, mount_point: &str) -> Self {
        let control = format!("/run/fake-pmxcfs/{node}");
        sh(&format!("mkdir -p {control} {mount_point}")).ok();
        Self::launch(Some(control), mount_point, false)
    }

    /// The real one, on a node whose corosync runs.
    pub(crate) fn start_under_corosync() -> Self {
        Self::launch(None, MOUNT_POINT, true)
    }

    fn launch(control: Option<String>, mount_point: &str, has_corosync: bool) -> Self {
        let mut new = Self {
            daemon: None,
            control,
            mount_point: mount_point.into(),
            has_corosync,
            database: None,
            keeps_a_database: false,
        };
        new.restart();
        new
    }

    pub fn is_real_one_given() -> bool {
        std::env::var_os("PMXCFS").is_some_and(|path| !path.is_empty())
    }

    /// Moves /etc/pve's files into the real one that scripts/stage-pmxcfs has brought, in local mode.
    pub fn start_real_one() -> Self {
        sh(&format!("mv {MOUNT_POINT} /srv/site; mkdir {MOUNT_POINT}; rm -rf {DATABASE}")).ok();
        let real = Self::launch(None, MOUNT_POINT, false);
        sh(&format!("cp -r /srv/site/* {MOUNT_POINT}; rm -r /srv/site")).ok();
        real
    }

    /// Keeps it running until the test ends, or takes it over.
    pub(crate) fn leave_standing(self) {
        *STANDING.lock().unwrap() = Some(self);
    }

    /// Makes /etc/pve an ordinary directory with the same files, if it is on the real one.
    fn leave_for_a_directory() {
        let Some(mut real) = STANDING.lock().unwrap().take() else { return };
        sh(&format!("tar -C {MOUNT_POINT} {MADE_UP} -cf /srv/site.tar .")).ok();
        real.stop();
        sh(&format!("tar -C {MOUNT_POINT} -xf /srv/site.tar; rm /srv/site.tar")).ok();
    }

    /// Like the real one, it refuses to start over a file.
    pub fn restart(&mut self) {
        self.kill();
        let mount_point = self.mount_point.clone();
        sh(&format!("umount --lazy --no-canonicalize {mount_point} || true")).ok();
        assert_eq!(sh(&format!("ls -A {mount_point}")).ok(), "");
        let hosts = fs::read_to_string("/etc/hosts").unwrap();
        let command = if let Some(control) = &self.control {
            sh(&format!("rm -f {control}/*")).ok();
            let network = if mount_point == MOUNT_POINT { "" } else { "unshare --net" };
            format!("{network} /build/debug/fake-pmxcfs {} {control} {mount_point}", Self::DATA)
        } else {
            // It starts only if the node's name has an address outside loopback, which it never uses.
            fs::write("/etc/hosts", format!("192.0.2.1 node1\n{hosts}")).unwrap();
            let mode = if self.has_corosync { "" } else { "--local" };
            format!(
                "env LD_LIBRARY_PATH={REAL} {REAL}/pmxcfs --foreground {mode} 2>>/var/log/pmxcfs"
            )
        };
        self.daemon = Some(Server::start(&command));
        wait_until("pmxcfs is mounted", || {
            let ended = self.daemon.as_mut().unwrap().0.try_wait().unwrap();
            assert!(ended.is_none(), "pmxcfs ended: {:?}", fs::read_to_string("/var/log/pmxcfs"));
            fs::exists(format!("{mount_point}/.version")).unwrap_or(false)
        });
        fs::write("/etc/hosts", hosts).unwrap();
        if self.keeps_a_database {
            self.keep_a_database();
        }
    }

    /// Gives the imitation a config.db as the real one has. It is brought up to date by this call,
    /// and whenever the daemon ends or freezes.
    pub fn keep_a_database(&mut self) {
        self.keeps_a_database = self.control.is_some();
        if self.keeps_a_database && self.database.is_none() {
            self.database = Some(Database::open(DATABASE).into());
        }
        self.save_database();
    }

    fn save_database(&self) {
        self.database.iter().for_each(|database| database.lock().unwrap().save(Self::DATA));
    }

    /// Gives this thread and its children the node's network, and its mount at /etc/pve.
    pub fn enter(&self) {
        let network = File::open(format!("/proc/{}/ns/net", self.pid())).unwrap();
        setns(network, CloneFlags::CLONE_NEWNET).unwrap();
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        if self.mount_point != MOUNT_POINT {
            sh(&format!("mount --bind {} {MOUNT_POINT}", self.mount_point)).ok();
        }
    }

    /// The mount stays, and gives ENOTCONN.
    pub fn kill(&mut self) {
        self.daemon = None;
        self.save_database();
        if let Some(database) = self.database.take() {
            database.into_inner().unwrap().abandon();
        }
    }

    /// The directory is empty again.
    pub fn stop(&mut self) {
        self.kill();
        // The real one unmounts by itself when it is asked to end.
        sh(&format!("umount --lazy --no-canonicalize {} || true", self.mount_point)).ok();
    }

    /// As [`Self::stop`], but the daemon is asked to end, as in an upgrade.
    pub fn terminate(&mut self) {
        kill(self.pid(), Signal::SIGTERM).unwrap();
        let daemon = &mut self.daemon.as_mut().unwrap().0;
        wait_until("pmxcfs has ended", || daemon.try_wait().unwrap().is_some());
        self.save_database();
        self.database = None;
        self.stop();
    }

    /// Stops the daemon from taking any request.
    pub fn freeze(&self) {
        kill(self.pid(), Signal::SIGSTOP).unwrap();
        self.save_database();
    }

    /// The daemon takes the request that starts with these words, and never answers. Whoever waits
    /// for that answer on the mount cannot even be killed. `read NAME` holds for the IPC too.
    pub fn hang_at(&self, request: &str) {
        self.switch("hanging", false);
        fs::write(self.control_file("hang"), request).unwrap();
    }

    pub fn is_hanging(&self) -> bool {
        fs::exists(self.control_file("hanging")).unwrap()
    }

    pub fn wait_until_it_hangs(&self) {
        wait_until("pmxcfs hangs", || self.is_hanging());
    }

    /// Ends a freeze or a hang.
    pub fn thaw(&self) {
        if self.control.is_some() {
            self.switch("hang", false);
        }
        kill(self.pid(), Signal::SIGCONT).unwrap();
    }

    pub fn set_quorum(&self, quorate: bool) {
        self.switch("no-quorum", !quorate);
    }

    /// As when corosync has gone, and pmxcfs does not know yet that it has no quorum.
    pub fn set_busy(&self, busy: bool) {
        self.switch("busy", busy);
    }

    pub fn set_full(&self, full: bool) {
        self.switch("full", full);
    }

    /// Starts [`Self::requests`] afresh.
    pub fn record_requests(&self) {
        fs::write(self.control_file("requests"), "").unwrap();
    }

    /// Such as `open user.cfg`, `ipc 6`, or `missing user.cfg` after a request that found none.
    pub fn requests(&self) -> Vec<String> {
        fs::read_to_string(self.control_file("requests")).unwrap().lines().map(Into::into).collect()
    }

    /// What was logged by IPC since the daemon started, oldest first: `<PRIORITY> USER TAG: MESSAGE`.
    pub fn cluster_log(&self) -> Vec<String> {
        // At most this many entries, three unused numbers, and the empty name that means any user.
        let request = [&100_000_u32.to_ne_bytes()[..], &[0; 13]].concat();
        let log = Ipc::connect().expect("the IPC is up").ask(8, &request).unwrap();
        let log: Value = serde_json::from_slice(&log).unwrap();
        let line = |entry: &Value| {
            let [user, tag, message] =
                ["user", "tag", "msg"].map(|key| entry[key].as_str().unwrap());
            format!("<{}> {user} {tag}: {message}", entry["pri"])
        };
        let entries = log["data"].as_array().unwrap().iter().rev();
        // The real one announces itself.
        entries.filter(|entry| entry["msg"] != "starting cluster log").map(line).collect()
    }

    fn control_file(&self, name: &str) -> String {
        format!("{}/{name}", self.control.as_ref().expect("only the imitation can do this"))
    }

    fn switch(&self, name: &str, on: bool) {
        sh(&format!("{} {}", if on { "touch" } else { "rm -f" }, self.control_file(name))).ok();
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.daemon.as_ref().unwrap().0.id() as i32)
    }
}
