//! `--all-nodes` and the version check of `settings set`, on three nodes with real sshd.

use std::fs;

use pveauth_tests::{Cluster, Member, Ran, Server, on_a_plain_node, sh, wait_until};
use serde_json::Value;

const SETTINGS: &str = "/etc/pve/priv/pveauth/settings.toml";

/// Three nodes whose roots trust each other, as in a Proxmox cluster.
struct SshCluster {
    _sshds: Vec<Server>,
    cluster: Cluster,
}

impl SshCluster {
    /// node2 publishes its host key in /etc/pve. node3's is in the system's known hosts, as with
    /// older versions of Proxmox VE. Each key is known by the node's name only.
    fn start() -> Self {
        sh("mkdir -p /root/.ssh; cd /root/.ssh; ssh-keygen -q -t ed25519 -N '' -f id_ed25519
            cp id_ed25519.pub authorized_keys; mkdir -p /etc/pve/nodes/node2
            key=$(cat /etc/ssh/ssh_host_ed25519_key.pub)
            echo node2 $key >/etc/pve/nodes/node2/ssh_known_hosts
            echo node3 $key >/etc/ssh/ssh_known_hosts
            echo 'printf Welcome' >/root/.bashrc")
        .ok();
        let cluster = Cluster::start();
        let start_sshd = |node: &Member| {
            node.sh("mount -t tmpfs -o mode=755 tmpfs /var/log/pveauth; pveauth sync").ok();
            let sshd = node.start("/usr/sbin/sshd -D");
            wait_until("sshd listens", || node.sh(": </dev/tcp/127.0.0.1/22").status == 0);
            sshd
        };
        Self { _sshds: cluster.members.iter().map(start_sshd).collect(), cluster }
    }

    /// Counted from 1.
    fn node(&self, number: usize) -> &Member {
        &self.cluster.members[number - 1]
    }

    /// Runs pveauth on node1. The arguments are in shell syntax.
    fn pveauth(&self, arguments: &str) -> Ran {
        self.node(1).sh(&format!("pveauth {arguments}"))
    }

    /// The exit code and the rows.
    #[track_caller]
    fn json(&self, arguments: &str) -> (i32, Vec<Value>) {
        let ran = self.pveauth(&format!("{arguments} --all-nodes --output-format json"));
        (ran.status, serde_json::from_str(&ran.stdout).unwrap_or_else(|_| panic!("{ran:#?}")))
    }

    /// Puts a script before pveauth in one node's path. It reports this version.
    fn replace_pveauth(&self, number: usize, version: &str, script: &str) {
        let text = format!(
            "#!/bin/sh\n[ \"$1\" != --version ] || exec echo pveauth {version}\n{script}\n"
        );
        self.node(number).sh("mount -t tmpfs -o mode=755 tmpfs /usr/local/bin").ok();
        self.node(number).run(|| fs::write("/usr/local/bin/pveauth", text).unwrap());
        self.node(number).sh("chmod +x /usr/local/bin/pveauth").ok();
    }

    /// Takes pveauth out of the path that root gets by SSH.
    fn hide_pveauth(&self, number: usize) {
        sh(&format!("echo '[ $HOSTNAME != node{number} ] || PATH=/nowhere' >>/root/.bashrc")).ok();
    }
}

/// The values of a field, in the rows that have this value in another.
fn column<'a>(rows: &'a [Value], field: &str, (key, value): (&str, &str)) -> Vec<&'a str> {
    rows.iter().filter(|row| row[key] == value).map(|row| row[field].as_str().unwrap()).collect()
}

/// Each node that has an error row, with its state.
fn errors(rows: &[Value]) -> Vec<String> {
    let describe =
        |row: &Value| Some(format!("{} {}", row["node"].as_str()?, row["state"].as_str()?));
    rows.iter().filter(|row| row["error"].is_string()).filter_map(describe).collect()
}

/// Whether a line of the text starts with these words, however they are spaced.
fn has_line(text: &str, words: &str) -> bool {
    text.lines().any(|line| Vec::from_iter(line.split_whitespace()).join(" ").starts_with(words))
}

#[test]
fn each_node_answers_for_itself_in_one_table() {
    on_a_plain_node(|_| {
        let nodes = SshCluster::start();
        let all = ["node1", "node2", "node3"];

        let (status, who) = nodes.json("who");
        assert_eq!((status, errors(&who)), (0, vec![]));
        assert_eq!(column(&who, "node", ("userid", "ada@pve")), all);
        assert_eq!(column(&who, "node", ("userid", "barred@pve")), ["node2", "node3"]);
        assert_eq!(column(&who, "node", ("userid", "other@pve")), ["node2"]);
        let sudo = nodes.pveauth("who --sudo -all-n");
        assert!(has_line(&sudo.ok(), "NODE USERID") && has_line(&sudo.stdout, "node3 ada@pve pve"));
        assert!(!sudo.text().contains("joe@pve") && !sudo.text().contains("Welcome"), "{sudo:#?}");
        assert!(has_line(&sudo.stderr, "node1, node2, node3: None of this applies"), "{sudo:#?}");

        nodes.node(3).sh("printf '[login]\ntimeout = 5\n' >/etc/pveauth.toml").ok();
        let (_, settings) = nodes.json("settings list");
        let sources = column(&settings, "source", ("key", "login.timeout"));
        assert_eq!(sources, ["default", "default", "node"]);
        let table = nodes.pveauth("settings list --all-nodes --noheader").ok();
        assert!(
            has_line(&table, "node3 login.timeout node 5") && !table.contains("NODE"),
            "{table}"
        );

        let drop_in = "test -e /etc/ssh/sshd_config.d/pveauth.conf";
        let has_drop_in = || [1, 2, 3].map(|number| nodes.node(number).sh(drop_in).status == 0);
        nodes.node(2).sh("sed -i 's/^UsePAM yes/UsePAM no/' /etc/ssh/sshd_config").ok();
        let (status, setup) = nodes.json("setup ssh");
        assert_eq!((status, errors(&setup)), (1, vec!["node2 failed".into()]));
        assert!(column(&setup, "error", ("node", "node2"))[0].contains("sshd does not use PAM"));
        assert!(column(&setup, "result", ("node", "node3"))[0].starts_with("Wrote /etc/ssh/"));
        assert_eq!(has_drop_in(), [true, false, true]);

        let doctor = nodes.pveauth("doctor --all-nodes");
        assert_eq!(doctor.status, 1);
        for line in
            ["node2 problem sshd sshd does not use PAM", "fix: set 'UsePAM yes'", "node3 ok sshd"]
        {
            assert!(has_line(&doctor.stdout, line), "{line}: {doctor:#?}");
        }

        let undone = nodes.pveauth("setup ssh --undo --all-nodes").ok();
        assert!(has_line(&undone, "node3 Removed") && has_line(&undone, "node2 There is no"));
        assert_eq!(has_drop_in(), [false; 3]);

        let (status, log) = nodes.json("log --event change --since 1h");
        assert_eq!(status, 0);

        let remote = ["setup ssh (for root on node1)", "setup ssh --undo (for root on node1)"];
        assert_eq!(column(&log, "action", ("node", "node1")), ["setup ssh", "setup ssh --undo"]);
        assert_eq!(column(&log, "action", ("node", "node3")), remote);
        assert!(log.is_sorted_by_key(|record| record["time"].as_u64()));
        assert!(has_line(&nodes.pveauth("log --all-nodes").ok(), "NODE TIME EVENT"));
        let text = "--actor=\"'; touch /tmp/ran; \\$(touch /tmp/ran) \\\\\"";
        assert_eq!(nodes.json(&format!("log {text}")), (0, vec![]));
        assert!(!std::path::Path::new("/tmp/ran").exists());
        let (_, access) = nodes.json("who --sudo --at now");
        assert_eq!(column(&access, "node", ("userid", "ada@pve")), all);
    });
}

#[test]
fn a_node_that_cannot_answer_gets_a_row_that_says_why() {
    on_a_plain_node(|_| {
        let nodes = SshCluster::start();
        let who = |expected: &[&str]| {
            let (status, rows) = nodes.json("who");
            assert_eq!(
                (status, errors(&rows)),
                (1, Vec::from_iter(expected.iter().map(|&it| it.into())))
            );
            assert!(column(&rows, "node", ("userid", "ada@pve")).contains(&"node1"));
            rows
        };

        nodes.replace_pveauth(2, "0.2.0", "exec /usr/bin/pveauth \"$@\"");
        nodes.hide_pveauth(3);
        let rows = who(&["node2 outdated", "node3 not-installed"]);
        assert_eq!(column(&rows, "node", ("userid", "other@pve")), ["node2"]);
        let table = nodes.pveauth("who --all-nodes").stdout;
        assert!(has_line(&table, "node2 has the older pveauth 0.2.0; upgrade it"), "{table}");
        assert!(has_line(&table, "node3 has no pveauth"), "{table}");

        let version = env!("CARGO_PKG_VERSION");
        nodes.replace_pveauth(2, version, "printf 'not \\033[2J JSON'");
        nodes.node(1).sh("rm /etc/ssh/ssh_known_hosts").ok();
        let rows = who(&["node2 failed", "node3 unreachable"]);
        assert!(column(&rows, "error", ("node", "node3"))[0].contains("Host key verification"));
        let table = nodes.pveauth("who --all-nodes").stdout;
        assert!(table.contains("JSON") && !table.contains('\x1b'), "{table}");

        nodes.replace_pveauth(2, version, "exec yes");
        nodes.node(3).power_off();
        let rows = who(&["node2 failed", "node3 unreachable"]);
        assert!(column(&rows, "error", ("node", "node2"))[0].contains("more than 32 MiB"));

        nodes.replace_pveauth(2, version, "exec sleep infinity");
        let (_, doctor) = nodes.json("doctor");
        assert_eq!(column(&doctor, "level", ("check", "node")), ["problem", "problem"]);
        assert_eq!(column(&doctor, "state", ("node", "node2")), ["timeout"]);
    });
}

#[test]
fn a_newer_setting_is_refused_while_a_node_is_too_old() {
    on_a_plain_node(|_| {
        let nodes = SshCluster::start();
        let set = nodes.pveauth("settings set ssh.self_service true");
        assert_eq!((set.status, set.stderr.as_str()), (0, ""));
        nodes.pveauth("settings unset ssh.self_service").ok();
        let before = nodes.node(1).sh(&format!("cat {SETTINGS}")).ok();
        assert!(!before.contains("ssh"), "{before}");

        nodes.replace_pveauth(2, "0.2.0", "exit 2");
        nodes.replace_pveauth(3, "0.1.0", "exit 2");
        for setting in ["login.service.sudo.store_down admins", "realm.dir.access_filter '(a=b)'"] {
            nodes.pveauth(&format!("settings set {setting}")).fails_with(
                "needs pveauth 0.3.0, but node2 has 0.2.0 and would deny all Proxmox users, and \
                 node3 has 0.1.0 and would ignore it",
            );
        }
        assert_eq!(nodes.node(1).sh(&format!("cat {SETTINGS}")).ok(), before);
        nodes.pveauth("settings set login.combined true").ok();

        nodes.hide_pveauth(2);
        nodes.node(3).sh("kill $(cat /run/sshd.pid)").ok();
        let set = nodes.pveauth("settings set api.enabled false");
        assert_eq!(set.ok(), "api.enabled = false");
        assert!(has_line(&set.stderr, "warning: node3 is down") && !set.stderr.contains("node2"));
    });
}

#[test]
fn a_single_node_needs_no_ssh_and_only_root_may_ask() {
    on_a_plain_node(|node| {
        sh("rm /usr/bin/ssh").ok();
        assert!(has_line(&node.pveauth(&["who", "--all-nodes"]).ok(), "node1 ada@pve"));
        assert!(has_line(&node.pveauth(&["who", "--all-nodes", "0"]).ok(), "ada@pve"));
        node.pveauth(&["settings", "set", "api.enabled", "false"]).ok();
        sh("runuser -u nobody -- pveauth doctor --all-nodes").fails_with("this needs root");
        for wrong in [
            "who --all-nodes --node n2",
            "--pve-dir /etc/pve doctor --all-nodes",
            "setup ssh --output-format json",
        ] {
            assert_eq!(sh(&format!("pveauth {wrong}")).status, 2, "{wrong}");
        }
    });
}
