//! Three nodes inside a sandbox: real pmxcfs under corosync if `PMXCFS` names one, else the imitation.
//!
//! Each node has its own mounts, network, host name and processes, and so its own /etc, /run,
//! /dev/shm and /var/lib/pveauth. It can run any server on the standard port, and reaches the other
//! nodes by name. /tmp, /srv, /home and the system log are shared.

use std::fs::{self, File};
use std::sync::Mutex;

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::{Ipc, Pmxcfs, Ran, Server, sh, wait_until};

const NODES: usize = 3;
const BRIDGE: &str = "cluster";
/// The mount namespace is last, since it changes /proc.
const NAMESPACES: [&str; 5] = ["net", "uts", "ipc", "pid", "mnt"];

/// The nodes end when this is dropped.
pub struct Cluster {
    pub members: Vec<Member>,
}

/// One node of a [`Cluster`].
pub struct Member {
    /// `node1`, `node2` or `node3`.
    pub name: String,
    /// On the bridge that joins the nodes and the sandbox itself.
    pub address: String,
    pmxcfs: Mutex<Option<Pmxcfs>>,
    corosync: Option<Server>,
    /// The node's process 1.
    init: Pid,
    _namespaces: Server,
}

impl Cluster {
    /// Makes nodes like the sandbox's own, with the files of its /etc/pve. That must be an ordinary
    /// directory, and is no part of the cluster afterwards.
    pub fn start() -> Self {
        let is_real = Pmxcfs::is_real_one_given();
        sh(&format!(
            "ip link add name {BRIDGE} type bridge; ip address add 192.0.2.254/24 dev {BRIDGE}
             ip link set {BRIDGE} up; cp -a /etc/pve {}",
            Pmxcfs::DATA
        ))
        .ok();
        fs::write(format!("{}/corosync.conf", Pmxcfs::DATA), corosync_conf()).unwrap();
        let mut members: Vec<Member> = (1..=NODES).map(Member::boot).collect();
        for member in &mut members {
            member.corosync = is_real.then(|| member.start_corosync());
        }
        for member in &members {
            let start = || match is_real {
                true => Pmxcfs::start_under_corosync(),
                false => Pmxcfs::join(&member.name, "/etc/pve"),
            };
            *member.pmxcfs.lock().unwrap() = Some(member.run(start));
        }
        let cluster = Self { members };
        cluster.wait_for_quorum();
        if is_real {
            let data = Pmxcfs::DATA;
            cluster.members[0]
                .sh(&format!("rm {data}/corosync.conf; cp -r {data}/* /etc/pve"))
                .ok();
            cluster.wait_for_quorum();
        }
        for member in &cluster.members {
            member.sh("pveauth sync").ok();
        }
        cluster
    }

    /// Returns once each node can write, and so has all earlier writes.
    pub fn wait_for_quorum(&self) {
        self.members.iter().for_each(Member::wait_for_quorum);
    }

    /// Runs the service on each node until the result is dropped.
    #[must_use]
    pub fn serve(&self) -> Vec<Server> {
        self.members.iter().map(|member| member.run(crate::node::start_service)).collect()
    }
}

impl Member {
    fn boot(number: usize) -> Self {
        let (name, address) = (format!("node{number}"), address_of(number));
        let own = format!("/srv/{name}");
        let hosts: String = (1..=NODES).map(|n| format!("{} node{n}\n", address_of(n))).collect();
        sh(&format!(
            "mkdir -p {own} /etc/corosync /var/lib/{{pveauth,pve-cluster,corosync}}
             cp -a /etc {own}; cd {own}/etc; rm -r pve; mkdir pve; echo {name} >hostname
             printf '127.0.0.1 localhost\n{hosts}' >hosts; cp {}/corosync.conf corosync",
            Pmxcfs::DATA
        ))
        .ok();
        // The shell stays as process 1, to reap orphans.
        let namespaces = Server::start(
            "unshare --mount --net --uts --ipc --pid --fork --kill-child --mount-proc \
             bash -c 'sleep infinity; exit'",
        );
        let child_of = |parent: &str| sh(&format!("pgrep -P {parent}")).stdout.trim().to_owned();
        let mut init = String::new();
        wait_until("the node has a process", || {
            init = child_of(&namespaces.0.id().to_string());
            !init.is_empty() && !child_of(&init).is_empty()
        });
        sh(&format!(
            "ip link add name {name} type veth peer name eth0 netns {init}
             ip link set {name} master {BRIDGE} up"
        ))
        .ok();
        let init = Pid::from_raw(init.parse().unwrap());
        let (pmxcfs, corosync) = Default::default();
        let member = Self { name, address, pmxcfs, corosync, init, _namespaces: namespaces };
        member
            .sh(&format!(
                "echo {} >/proc/sys/kernel/hostname; mount --bind {own}/etc /etc
                 for dir in /run /var/lib/{{pveauth,pve-cluster,corosync}}; do
                     mount -t tmpfs -o mode=755 tmpfs $dir
                 done
                 mount -t tmpfs tmpfs /dev/shm; mkdir /run/sshd
                 ip link set lo up; ip address add {}/24 dev eth0; ip link set eth0 up",
                member.name, member.address
            ))
            .ok();
        member
    }

    fn start_corosync(&self) -> Server {
        let corosync = self.start("corosync -f 2>>/var/log/corosync.log");
        wait_until("corosync answers", || self.sh("corosync-cmapctl totem").status == 0);
        corosync
    }

    /// Moves this thread to the node, for good. It can start processes there, but no threads.
    pub fn enter(&self) {
        let open = |kind| File::open(format!("/proc/{}/ns/{kind}", self.init)).unwrap();
        unshare(CloneFlags::CLONE_FS).unwrap();
        for namespace in NAMESPACES.map(open) {
            setns(namespace, CloneFlags::empty()).unwrap();
        }
    }

    /// Runs `body` on the node. The logins, commands and files of a [`crate::Node`] are this one's there.
    pub fn run<T: Send>(&self, body: impl FnOnce() -> T + Send) -> T {
        let thread = std::thread::Builder::new().name(self.name.clone());
        std::thread::scope(|scope| {
            let running = thread.spawn_scoped(scope, || {
                self.enter();
                body()
            });
            running.unwrap().join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// [`sh`] on the node.
    pub fn sh(&self, script: &str) -> Ran {
        self.run(|| sh(script))
    }

    /// [`Server::start`] on the node.
    pub fn start(&self, command: &str) -> Server {
        self.run(|| Server::start(command))
    }

    /// Lets `action` stop, kill or restart the node's pmxcfs.
    pub fn with_pmxcfs(&self, action: impl FnOnce(&mut Pmxcfs) + Send) {
        self.run(|| action(self.pmxcfs.lock().unwrap().as_mut().unwrap()));
    }

    /// A file below /etc/pve, read by the IPC as Proxmox reads it.
    pub fn read(&self, name: &str) -> String {
        String::from_utf8(self.run(|| Ipc::connect().unwrap().read(name)).unwrap()).unwrap()
    }

    /// `.members`, as the node sees it.
    pub fn view_of_the_cluster(&self) -> Value {
        serde_json::from_slice(&self.run(|| Ipc::connect().unwrap().ask(2, b"")).unwrap()).unwrap()
    }

    /// Cuts the node off from the others, or joins it again. Under corosync, each side takes some
    /// seconds to notice. The imitation's node goes on seeing what the others write.
    pub fn set_connected(&self, is_connected: bool) {
        let change = if is_connected { format!("master {BRIDGE}") } else { "nomaster".into() };
        sh(&format!("ip link set {} {change}", self.name)).ok();
        if self.corosync.is_none() {
            self.with_pmxcfs(|pmxcfs| pmxcfs.set_quorum(is_connected));
        }
    }

    /// Ends all the node's processes at once, as a power cut does.
    pub fn power_off(&self) {
        kill(self.init, Signal::SIGKILL).unwrap();
    }

    /// Returns once the node can write, and so has all earlier writes.
    pub fn wait_for_quorum(&self) {
        let write = format!("cd /etc/pve; touch {0}-writes; rm {0}-writes", self.name);
        wait_until("the node has quorum", || self.sh(&write).status == 0);
    }

    /// Returns once the node knows that it has none.
    pub fn wait_until_without_quorum(&self) {
        wait_until("quorum is lost", || self.view_of_the_cluster()["cluster"]["quorate"] == 0);
    }
}

fn address_of(number: usize) -> String {
    format!("192.0.2.{number}")
}

/// As Proxmox writes it, but without real-time priority, and with a token for a loaded machine.
fn corosync_conf() -> String {
    let node = |number| {
        let address = address_of(number);
        format!("node {{\nname: node{number}\nnodeid: {number}\nring0_addr: {address}\n}}\n")
    };
    format!(
        "totem {{\nversion: 2\nconfig_version: 1\ncluster_name: test\ntoken: 5000\n}}\n\
         system {{\nsched_rr: no\nmove_to_root_cgroup: no\n}}\n\
         logging {{\nto_stderr: yes\nto_syslog: no\n}}\n\
         quorum {{\nprovider: corosync_votequorum\n}}\n\
         nodelist {{\n{}}}\n",
        (1..=NODES).map(node).collect::<String>()
    )
}
