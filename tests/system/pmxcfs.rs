//! What pmxcfs does that a directory does not, and the rules by which we read and write it.

use std::fs;
use std::time::Duration;

use nix::errno::Errno;
use pveauth_common::store::Store;
use pveauth_tests::pam::{self, Pam};
use pveauth_tests::site::{JOE_KEY, oathtool, password, recovery_key, totp};
use pveauth_tests::{Ipc, Node, Pmxcfs, Server, Sshd, Transport, on_a_node, sh, wait_until};

const FILE_LIMIT: usize = 1_048_552;

fn change_password(user: &str, new: &str) -> i32 {
    Pam::start(Node::SERVICE, user).answers(&[new, new]).change_password()
}

/// Nothing but tfa.cfg then says who has a factor.
fn drop_pointers(node: &Node) {
    node.write("user.cfg", node.read("user.cfg").replace(":x:\n", "::\n"));
}

#[track_caller]
fn joe_is_asked_for_a_code(node: &Node) {
    let attempt = node.login("joe@pve").password().attempt();
    assert!(!attempt.passed_auth && attempt.prompts.concat().contains("TOTP"), "{attempt:#?}");
}

/// What the daemon shows in the middle of Proxmox's rename over a file that is open.
struct Gap {
    file: String,
    hidden: String,
}

impl Gap {
    fn at(name: &str) -> Self {
        let file = format!("/etc/pve/{name}");
        let hidden = format!("{}/.fuse_hidden0000002a00000001", file.rsplit_once('/').unwrap().0);
        sh(&format!("cp {file} {file}.tmp.77; mv {file} {hidden}")).ok();
        Self { file, hidden }
    }

    fn close(self) {
        sh(&format!("mv {0}.tmp.77 {0}; rm {1}", self.file, self.hidden)).ok();
    }
}

/// An IPC that `nobody` runs, by which Joe has no factor.
fn strangers_ipc() -> Server {
    sh("mkdir -p /tmp/stranger/node1; touch /tmp/stranger/node1/requests; chown -R nobody /tmp/stranger")
        .ok();
    let server = Server::start(
        "setpriv --reuid nobody --regid nogroup --clear-groups \
         /build/debug/fake-pmxcfs /tmp/stranger/data /tmp/stranger/node1",
    );
    wait_until("a trusting client is deceived", || {
        Ipc::connect().is_some_and(|mut ipc| ipc.read("priv/tfa.cfg").as_deref() == Ok(b"{}"))
    });
    fs::write("/tmp/stranger/node1/requests", "").unwrap();
    server
}

#[test]
fn ssh_takes_password_and_code_with_the_service_and_without() {
    on_a_node(|node| {
        let (_store, sshd) = (Pmxcfs::real_or_imitation(), Sshd::start());
        for (transport, seconds_ahead) in Transport::BY_IPC.into_iter().zip([0, 30]) {
            transport.run(node, || {
                let code = oathtool("--totp", JOE_KEY, seconds_ahead);
                let joe = || sshd.ssh("joe@pve").password();
                joe().run("true").fails_with("Permission denied");
                assert_eq!(joe().answer(&code).run("id -un").ok(), "joe@pve");
                joe().answer(&code).run("true").fails_with("Permission denied");
            });
        }
    });
}

#[test]
fn no_login_sync_or_command_opens_a_file_that_anyone_may_replace() {
    on_a_node(|node| {
        sh("ssh-keygen -q -t ed25519 -N '' -f /tmp/key").ok();
        let store = Pmxcfs::start();
        store.record_requests();
        for (number, transport) in [Transport::OtherNetwork, Transport::OneShot, Transport::Service]
            .into_iter()
            .enumerate()
        {
            transport.run(node, || {
                let joe = || node.login("joe@pve").password();
                if number > 0 {
                    joe()
                        .answer(oathtool("--totp", JOE_KEY, 30 * (number as i64 - 1)))
                        .is_admitted();
                }
                joe().answer(recovery_key("joe@pve", 1 + number)).is_admitted();
                node.login("lena@dir").password().attempt();
                assert_eq!(change_password("ada@pve", "new-passphrase"), pam::SUCCESS);
                sh(&format!("echo 'user:new{number}@pve:1:0::::::' >>{}/user.cfg", Pmxcfs::DATA))
                    .ok();
                if transport != Transport::Service {
                    node.sync();
                }
                wait_until("the new name resolves", || {
                    sh(&format!("getent passwd new{number}@pve")).status == 0
                });
            });
        }
        sh("runuser -u ada@pve -- su joe@pve -c true <<<joe-passphrase").fails_with("TOTP");
        sh("pveauth user add tim@pve --groups operators; pveauth acl modify / --users tim@pve --roles PVEAuditor
            pveauth ssh-key add tim@pve /tmp/key.pub; pveauth ssh-key list; pveauth ssh-key authorized tim@pve
            pveauth settings set login.timeout 30; pveauth settings list
            pveauth user list; pveauth realm list; pveauth who; pveauth explain ada@pve
            pveauth user tfa unlock lock@pve; pveauth user delete tim@pve")
        .ok();
        node.pveauth(&["doctor"]);

        let requests = store.requests();
        let opened: Vec<_> = requests.iter().filter(|line| line.starts_with("open ")).collect();
        assert!(opened.is_empty(), "{opened:?}");
        assert!(requests.iter().any(|line| line.starts_with("rename priv/tfa.cfg")));
    });
}

#[test]
fn an_ipc_that_root_does_not_hold_is_asked_nothing() {
    on_a_node(|node| {
        let mut store = Pmxcfs::real_or_imitation();
        drop_pointers(node);
        sh("mkdir -p /tmp/stranger/data; cd /etc/pve; cp -r user.cfg domains.cfg priv /tmp/stranger/data
            printf '{}' >/tmp/stranger/data/priv/tfa.cfg")
        .ok();
        let was_asked = || fs::read_to_string("/tmp/stranger/node1/requests").unwrap();
        Transport::OtherNetwork.run(node, || {
            let _stranger = strangers_ipc();
            joe_is_asked_for_a_code(node);
            assert_eq!(was_asked(), "");
        });
        for transport in Transport::BY_IPC {
            transport.run(node, || {
                joe_is_asked_for_a_code(node);
                store.kill();
                let stranger = strangers_ipc();
                node.login("joe@pve").password().is_denied("is down");
                node.pveauth(&["sync"]).fails_with("is down");
                store.stop();
                node.login("joe@pve").password().is_denied("is down");
                assert_eq!(was_asked(), "");
                drop(stranger);
                store.restart();
                joe_is_asked_for_a_code(node);
            });
        }
    });
}

#[test]
fn a_store_that_is_not_the_mount_is_never_answered_from_the_ipc() {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        let fill = |dir: &str| {
            sh(&format!(
                "mkdir -p {dir}; cd /etc/pve; cp -r domains.cfg priv {dir}
                 sed 's/^user:ada@pve:1/user:ada@pve:0/; 1i user:apart@pve:1:0::::::' user.cfg >{dir}/user.cfg"
            ))
            .ok();
        };
        let is_read_itself = |dir: &str| {
            let users = node.pveauth(&["--pve-dir", dir, "user", "list"]).ok();
            assert!(users.contains("apart@pve"), "{dir}: {users}");
            node.settings(&format!("pve_dir = '{dir}'\nnode = 'node1'"));
            for transport in Transport::BY_IPC {
                transport.run(node, || node.login("ada@pve").password().is_denied("disabled"));
            }
        };
        for dir in ["/srv/plain", "/etc/pve/below", "/srv/other-data"] {
            fill(dir);
        }
        is_read_itself("/srv/plain");
        is_read_itself("/etc/pve/below");

        sh("mkdir -p /srv/other /tmp/node2").ok();
        let _other = Server::start(
            "unshare --net /build/debug/fake-pmxcfs /srv/other-data /tmp/node2 /srv/other",
        );
        wait_until("it is mounted", || fs::exists("/srv/other/.version").unwrap());
        is_read_itself("/srv/other");

        sh("mount --bind /srv/plain /etc/pve").ok();
        is_read_itself("/etc/pve");
    });
}

#[test]
fn on_another_mount_the_files_are_read_and_doctor_warns() {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        let warns = || {
            let findings = node.pveauth(&["doctor"]).text();
            findings.lines().any(|line| line.starts_with("note") && line.contains("IPC is out"))
        };
        assert!(!warns());
        Transport::WithoutIpc.run(node, || {
            let joe = node.login("joe@pve").password().answer(totp(JOE_KEY));
            joe.clone().is_admitted();
            joe.is_denied("used before");
            node.append("user.cfg", "user:new@pve:1:0::::::\n");
            sh("pveauth sync; getent passwd new@pve").ok();
            assert!(warns());
        });
    });
}

#[test]
fn without_the_ipc_no_file_is_opened_and_the_reason_is_given() {
    on_a_node(|node| {
        sh("mount -t tmpfs -o size=24m small /dev/shm").ok();
        let store = Pmxcfs::real_or_imitation();
        let is_imitated = !Pmxcfs::is_real_one_given();
        if is_imitated {
            store.record_requests();
        }
        let ada = || node.login("ada@pve").password();
        assert!(node.pveauth(&["doctor"]).text().contains("MiB free, and each client"));
        let fill = || sh("cat /dev/zero >>/dev/shm/filler").fails_with("No space");
        let no_client = || sh("ls /dev/shm").ok().is_empty();

        // It fills up during a prompt, for which the engine has given up its connection.
        let mut pam = Pam::start(Node::SERVICE, "ada@pve");
        pam.on_prompt(move |_| {
            wait_until("pmxcfs has freed the buffers", no_client);
            fill();
        });
        assert_eq!(pam.answers(&[&password("ada@pve")]).authenticate(), pam::AUTHINFO_UNAVAIL);
        assert!(node.log.text().contains("/dev/shm is full"), "{}", node.log.text());
        ada().is_denied("/dev/shm is full, so pmxcfs takes no new connection");
        node.pveauth(&["doctor"]).fails_with("/dev/shm is full");
        node.pveauth(&["sync"]).fails_with("/dev/shm is full");

        // Any user can fill it, and so must not get past root's second factor in su.
        sh("sed -i '/@include common-auth/a auth [success=ok ignore=ignore default=die] pam_pve.so second_factor_only' /etc/pam.d/su").ok();
        node.set_local_password("root");
        let su = "setpriv --reuid=65534 su root -c true <<<root-passphrase";
        sh(su).fails_with("unavailable");
        sh("rm /dev/shm/filler").ok();
        sh(su).ok();

        Transport::Service.run(node, || {
            ada().is_admitted();
            fill();
            ada().is_admitted();
            sh("rm /dev/shm/filler").ok();
        });
        let walled_in = "unshare --net setpriv --bounding-set=-sys_admin pveauth";
        sh(&format!("{walled_in} user list")).fails_with("its IPC socket @pve2 is out of reach");
        let _service = Server::start(&format!("{walled_in} serve 2>/tmp/service.log"));
        wait_until("it says why", || sh("grep 'out of reach.*index' /tmp/service.log").status == 0);
        ada().is_admitted();
        if is_imitated {
            assert!(!store.requests().iter().any(|line| line.starts_with("open ")));
        }
    });
}

#[test]
fn a_gap_that_ends_is_waited_out() {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        drop_pointers(node);
        for transport in Transport::ALL {
            transport.run(node, || {
                for name in ["priv/tfa.cfg", "priv/shadow.cfg", "user.cfg", "domains.cfg"] {
                    let gap = Gap::at(name);
                    std::thread::scope(|scope| {
                        scope.spawn(|| joe_is_asked_for_a_code(node));
                        // Leo's realm asks for a code, but is known only from domains.cfg.
                        scope.spawn(|| sh("pveauth sync; getent passwd leo@otp").ok());
                        std::thread::sleep(Duration::from_millis(400));
                        gap.close();
                    });
                }
            });
        }
    });
}

#[test]
fn a_gap_that_lasts_denies_and_loses_nothing() {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        drop_pointers(node);
        node.settings("[login]\ntimeout = 2");
        let gap = Gap::at("priv/tfa.cfg");
        for transport in Transport::ALL {
            transport.run(node, || node.login("joe@pve").password().is_denied("has not ended"));
        }
        gap.close();

        let gap = Gap::at("priv/shadow.cfg");
        assert_ne!(change_password("ada@pve", "new-passphrase"), pam::SUCCESS);
        assert!(!fs::exists(&gap.file).unwrap());
        gap.close();

        let _gap = Gap::at("user.cfg");
        node.pveauth(&["sync"]).fails_with("has not ended");
        sh("getent passwd joe@pve").ok();
    });
}

#[test]
fn a_file_that_is_gone_is_believed_missing_despite_a_stale_leftover() {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        drop_pointers(node);
        for transport in Transport::ALL {
            transport.run(node, || {
                joe_is_asked_for_a_code(node);
                sh("mv /etc/pve/priv/tfa.cfg /etc/pve/priv/kept").ok();
                node.login("joe@pve").password().is_admitted();
                for leftover in ["tfa.cfg.tmp.77", ".fuse_hidden0000002a00000001"] {
                    sh(&format!("touch /etc/pve/priv/{leftover}")).ok();
                    node.login("joe@pve").password().is_admitted();
                    sh(&format!("rm /etc/pve/priv/{leftover}")).ok();
                }
                sh("mv /etc/pve/priv/kept /etc/pve/priv/tfa.cfg").ok();
            });
        }
    });
}

#[test]
fn we_write_no_file_that_proxmox_cannot_load() {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        let (original, new_line) =
            (node.read("priv/shadow.cfg"), "nopw:$5$12345678$:\n".len() + 43);
        let pad_to = |size: usize| {
            let padding = "#".repeat(size - original.len() - 1);
            node.write("priv/shadow.cfg", format!("{original}{padding}\n"));
        };
        let proxmox_loads =
            || Ipc::connect().unwrap().read("priv/shadow.cfg").map(|file| file.len());
        for transport in Transport::ALL {
            pad_to(FILE_LIMIT - new_line + 1);
            let change =
                || transport.run(node, || change_password("nopw@pve", &password("nopw@pve")));
            assert_eq!(change(), pam::AUTHTOK_ERR);
            assert_eq!(proxmox_loads(), Ok(FILE_LIMIT - new_line + 1));

            pad_to(FILE_LIMIT - new_line);
            assert_eq!(change(), pam::SUCCESS);
            assert_eq!(proxmox_loads(), Ok(FILE_LIMIT));
            transport.run(node, || node.login("nopw@pve").password().is_admitted());
        }
        assert!(node.log.text().contains("1,048,552"));

        pad_to(FILE_LIMIT + 1);
        assert_eq!(proxmox_loads(), Err(Errno::ENOBUFS));
        Transport::Service.run(node, || {
            node.login("ada@pve").password().is_denied("Proxmox cannot load it");
            node.write("priv/shadow.cfg", &original);
            node.login("ada@pve").password().is_admitted();
        });
    });
}

#[test]
fn a_file_is_written_in_one_call() {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        let line = |number| format!("role:Role{number:05}:Sys.Audit,Sys.Console,VM.Audit:\n");
        node.append("user.cfg", &(0..15_000).map(line).collect::<String>());
        sh("strace -ff -y -o /tmp/calls -e trace=write,writev,pwrite64,pwritev pveauth group add large")
            .ok();
        let writes = sh("cat /tmp/calls.* | grep -F '</etc/pve/user.cfg.tmp'").ok();
        let size = node.read("user.cfg").len();
        assert!(writes.lines().count() == 1 && writes.ends_with(&format!("= {size}")), "{writes}");
    });
}

/// pmxcfs looks for a NUL past the size that a request gives, where older requests may still lie.
#[test]
fn a_line_reaches_the_cluster_log_on_a_connection_that_has_been_used_for_long() {
    on_a_node(|_| {
        let pmxcfs = Pmxcfs::real_or_imitation();
        let store = Store::open("/etc/pve".as_ref(), Duration::from_secs(60)).unwrap();
        let long_name = format!("{}/", "x".repeat(99)).repeat(30) + "x";
        (0..400).for_each(|_| assert!(store.read(&long_name).unwrap().is_none()));
        let messages = (1..=8).map(|length| "m".repeat(length));
        messages.clone().for_each(|message| store.log_to_cluster(6, "joe@pve", &message).unwrap());
        let lines = messages.map(|message| format!("<6> joe@pve pveauth: {message}"));
        assert_eq!(pmxcfs.cluster_log(), lines.collect::<Vec<_>>());
    });
}
