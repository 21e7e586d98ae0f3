//! `pveauth doctor` on a node.

use std::os::unix::net::UnixStream;

use pveauth_tests::servers::{Slapd, certificate};
use pveauth_tests::{Node, Pmxcfs, Server, Transport, on_a_node, on_a_plain_node, sh, wait_until};
use serde_json::Value;

/// Leaves the sample site nothing to find fault with, and no realm that has a server.
pub fn make_well(node: &Node) {
    node.settings("[accounts]\nrealms = [\"pve\"]");
    sh("pveauth userdel -rf@pve; pveauth userdel 'a$(id)@pve'; pveauth setup ssh; pveauth doctor")
        .ok();
}

/// Asserts a finding of this level that has these words, and a cure.
#[track_caller]
pub fn finds(level: &str, words: &str) {
    let ran = sh("pveauth doctor --output-format json");
    let report: Value = serde_json::from_str(&ran.stdout).unwrap();
    let is_it = |row: &Value| {
        row["level"] == level
            && row["cure"] != ""
            && row["finding"].as_str().unwrap().contains(words)
    };
    assert!(report.as_array().unwrap().iter().any(is_it), "expected {words:?}: {report:#}");
    assert!(level != "problem" || ran.status == 1);
}

#[test]
fn each_fault_in_a_nodes_wiring_is_found() {
    on_a_plain_node(|node| {
        make_well(node);
        let wiring = "etc/nsswitch.conf etc/group etc/pam.d etc/ssh etc/pve var/lib/pveauth";
        let modules = "usr/lib/*/libnss_pve.so.2 usr/lib/*/security/pam_pve.so";
        sh(&format!("cd /; tar cf /tmp/well {wiring} {modules}")).ok();
        for (spoil, words) in [
            ("sed -i '/^group/s/ pve//' nsswitch.conf", "group does not use pve"),
            ("sed -i 's/files pve/pve files/' nsswitch.conf", "pve comes before the local files"),
            ("rm /usr/lib/*/libnss_pve.so.2", "glibc does not get"),
            ("rm /usr/lib/*/security/pam_pve.so", "pam_pve.so is not installed"),
            ("sed -i /pam_pve/d pam.d/common-account", "account stack of sshd has no pam_pve.so"),
            ("sed -i '/pam_pve/s/\\[.*\\]/optional/' pam.d/common-account", "takes no notice"),
            ("sed -i '1i account sufficient pam_unix.so' pam.d/sshd", "sshd, line 1: its success"),
            ("pveauth setup ssh --undo", "keyboard-interactive is off"),
            ("sed -i 's/^UsePAM yes/UsePAM no/' ssh/sshd_config", "does not use PAM"),
            ("echo 'AllowUsers root joe@pve' >>ssh/sshd_config", "allows none of our users"),
            ("echo 'DenyUsers joe@pve' >>ssh/sshd_config", "does not keep that user out"),
            ("echo Nonsense >>ssh/sshd_config", "sshd refuses its settings"),
            ("chmod g+w /usr/bin/pveauth", "someone other than root can replace it"),
            ("rm /var/lib/pveauth/index", "index is missing"),
            ("sed -i s/:Joe:/:Joey:/ pve/user.cfg", "out of date: it was built at 20"),
            ("echo user:new@pve:1:0:::::: >>pve/user.cfg", "it lacks 1 name"),
            ("echo local:x:$(id -u joe@pve): >>group", "joe@pve is not exported"),
            ("su joe@pve -c true; pveauth userdel joe@pve", "/home/joe@pve was left"),
        ] {
            sh(&format!("cd /etc; {spoil}")).ok();
            finds("problem", words);
            sh("rm -rf /home/joe@pve; tar xf /tmp/well -C /; chmod 755 /usr/bin/pveauth; pveauth doctor").ok();
        }
    });
}

#[test]
fn a_lost_quorum_and_a_stopped_cluster_are_found() {
    on_a_node(|node| {
        make_well(node);
        let mut cluster = Pmxcfs::start();
        node.pveauth(&["doctor"]).ok();
        cluster.set_quorum(false);
        finds("problem", "no quorum");
        cluster.stop();
        finds("problem", "/etc/pve is down");
    });
}

#[test]
fn without_quorum_each_fix_can_be_carried_out_or_waits() {
    on_a_node(|node| {
        sh("pveauth settings set realm.gone.offline_days 1; pveauth setup sudo").ok();
        node.settings("[accounts]\nrealms = [\"pve\", \"otp\"]\nend_sessions = true");
        let _directory = Slapd::start();
        node.edit(
            "user.cfg",
            "user:joe@pve:1:0:Joe:Doe:::x:\n",
            "user:new@pve:1:0::::::\nbad:line\n",
        );
        node.write("priv/pveauth/ssh-keys", include_str!("../data/stored/ssh-keys-1"));
        sh("echo local:x:$(id -u kim@pve): >>/etc/group").ok();
        let cluster = Pmxcfs::start();
        let fixes = || {
            let report: Value =
                serde_json::from_str(&sh("pveauth doctor --output-format json").stdout).unwrap();
            let fixes = report.as_array().unwrap().iter().map(|row| row["cure"].as_str().unwrap());
            fixes.filter(|fix| !fix.is_empty()).map(str::to_owned).collect::<Vec<_>>()
        };
        let writes = [
            "settings unset",
            "tfa delete",
            "ssh-key remove",
            "id retire",
            "realm modify",
            "shadow.cfg",
            "pveauth sync",
            "use letters",
        ];
        let with_quorum = fixes().join("\n");
        cluster.set_quorum(false);
        let without = fixes();
        for words in writes {
            assert!(with_quorum.contains(words), "{words}: {with_quorum}");
            assert!(!without.join("\n").contains(words), "{words}: {without:#?}");
        }
        let commands: Vec<&str> = without.iter().filter_map(|c| c.strip_prefix("run: ")).collect();
        assert!(commands.contains(&"pveauth setup ssh"), "{commands:?}");
        commands.iter().for_each(|command| drop(sh(command).ok()));

        // A missing index is the node's own affair.
        sh("rm /var/lib/pveauth/index").ok();
        assert!(fixes().join("\n").contains("run 'pveauth sync'"));
        sh("pveauth sync").fails_with("new names wait");
        sh("getent passwd ada@pve").ok();

        sh(&format!("echo junk >>{}/priv/pveauth/settings.toml", Pmxcfs::DATA)).ok();
        finds("problem", "settings.toml, line");
        assert!(!fixes().join("\n").contains("settings unset"));
    });
}

#[test]
fn a_service_that_is_gone_stopped_or_walled_in_is_found() {
    on_a_node(|node| {
        make_well(node);
        finds("note", "nothing listens on /run/pveauth/login");
        let service = node.serve();
        assert!(sh("pveauth doctor").ok().contains("answers on /run/pveauth/login"));
        assert!(!sh("pveauth doctor").ok().contains("users get no answer"));
        for fault in ["chmod 700 /run/pveauth", "chmod 711 /run/pveauth; rm /run/pveauth/user"] {
            sh(fault).ok();
            finds("note", "users get no answer on /run/pveauth/user");
        }
        sh(&format!("kill -STOP {}", service.0.id())).ok();
        finds("problem", "does not answer");
        drop(service);
        finds("note", "nothing listens");

        let _walled_in = Server::start("unshare --net pveauth serve");
        wait_until("it listens", || UnixStream::connect("/run/pveauth/login").is_ok());
        finds("note", "a network of its own");
    });
}

#[test]
fn an_ipc_that_is_out_of_reach_is_found_and_explain_knows_what_the_cluster_log_gets() {
    on_a_plain_node(|node| {
        make_well(node);
        let step = |command: &str| sh(&format!("{command} | grep cluster-log")).ok();
        assert!(step("pveauth explain ada@pve").contains("only pmxcfs has one"));
        let _cluster = Pmxcfs::real_or_imitation();
        assert!(!sh("pveauth doctor").ok().contains("out of reach"));
        assert!(step("pveauth doctor").contains("gets logins"));
        assert!(step("pveauth explain ada@pve").starts_with("passed"));
        assert!(step("pveauth explain ada@pve --service cron").starts_with("unused"));

        let walled_in = Transport::WithoutIpc.run(node, || sh("pveauth doctor").text());
        for words in ["its IPC is out of reach", "no login reaches the log"] {
            assert!(walled_in.contains(words), "{walled_in}");
        }
        let explained = Transport::WithoutIpc.run(node, || step("pveauth explain ada@pve"));
        assert!(explained.contains("out of reach"));
        assert!(step("unshare --net pveauth explain ada@pve").starts_with("passed"));

        sh("pveauth settings set login.cluster_log false").ok();
        assert!(step("pveauth doctor").contains("turned off"));
        assert!(step("pveauth explain ada@pve").contains("setting is off"));
    });
}

#[test]
fn each_directory_server_and_its_certificate_is_tried() {
    on_a_node(|node| {
        make_well(node);
        node.settings("[accounts]\nrealms = [\"pve\", \"dir\", \"otp\"]");
        node.sync();
        let _first = Slapd::start();
        finds("problem", "127.0.0.2");
        finds("note", "the certificate of 127.0.0.1 expires in");
        finds("note", "realm otp sends passwords in the clear");

        certificate("expired", "ca", "IP:127.0.0.2", -2);
        let expired = Slapd::start_with("127.0.0.2", "expired", "");
        finds("problem", "expired");
        drop(expired);
        let _second = Slapd::start_with("127.0.0.2", "server", "");
        assert!(node.pveauth(&["doctor"]).ok().contains("3 servers answered"));
    });
}

#[test]
fn no_validation_server_is_asked() {
    on_a_node(|node| {
        make_well(node);
        node.pveauth(&[
            "realm",
            "modify",
            "pve",
            "--tfa",
            "type=yubico,id=1,key=AAAA,url=http://127.0.0.1:8000/",
        ])
        .ok();
        let calls = sh("strace -f -e trace=connect pveauth doctor 2>&1").ok();
        assert!(calls.contains("connect(") && !calls.contains("htons(8000)"), "{calls}");
    });
}
