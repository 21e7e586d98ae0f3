//! Holds the imitation to what pmxcfs does. With `PMXCFS=PATH` the real one takes the same tests.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::unistd::{Gid, Uid, setgid, setuid};
use pveauth_tests::{Cluster, Ipc, Pmxcfs, child, on_a_node, on_a_plain_node, sh, wait_until};
use serde_json::{Value, json};

const WWW_DATA: u32 = 33;

fn json(reply: Result<Vec<u8>, Errno>) -> Value {
    serde_json::from_slice(&reply.unwrap()).unwrap()
}

#[test]
fn the_mount_has_its_look_its_modes_and_its_locks() {
    on_a_node(|_| {
        let mut store = Pmxcfs::real_or_imitation();
        assert_eq!(sh("findmnt -rno FSTYPE,SOURCE /etc/pve").ok(), "fuse /dev/fuse");
        assert_eq!(
            sh("cd /etc/pve; stat -c '%a %U:%G' . user.cfg priv priv/tfa.cfg .version").ok(),
            ["755", "640", "700", "600", "440"]
                .map(|mode| format!("{mode} root:www-data"))
                .join("\n")
        );
        assert_eq!(sh("readlink /etc/pve/local").ok(), "nodes/node1");
        sh("chmod 644 /etc/pve/user.cfg").fails_with("not permitted");
        sh("cd /etc/pve; ln user.cfg other || ln -s user.cfg other").fails_with("failed to create");

        sh("mkdir -p /etc/pve/priv/lock/file-user_cfg").ok();
        sh("mkdir /etc/pve/priv/lock/file-user_cfg").fails_with("File exists");
        sh("touch -d @0 /etc/pve/priv/lock/file-user_cfg").fails_with("Permission denied");
        sh("rmdir /etc/pve/priv/lock/file-user_cfg").ok();

        store.kill();
        sh("cat /etc/pve/user.cfg").fails_with("not connected");
        assert!(Ipc::connect().is_none());
    });
}

#[test]
fn the_ipc_gives_whole_files_up_to_its_limit() {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        let mut ipc = Ipc::connect().unwrap();
        for name in ["user.cfg", "priv/tfa.cfg"] {
            assert_eq!(ipc.read(name).unwrap(), node.read(name).as_bytes());
        }
        for name in ["none", "priv/none/none", "user.cfg/none", ".version", ".members", "local"] {
            assert_eq!(ipc.read(name), Err(Errno::ENOENT), "{name}");
        }
        assert_eq!(ipc.read("priv"), Err(Errno::ENOENT));
        assert_eq!(json(ipc.ask(2, b""))["nodename"], "node1");
        assert_eq!(ipc.ask(1, b"?"), Err(Errno::EINVAL));
        assert_eq!(ipc.ask(99, b""), Err(Errno::ECHRNG));

        for size in [0, 1_048_552] {
            node.write("large", vec![b'#'; size]);
            assert_eq!(ipc.read("large").map(|file| file.len()), Ok(size));
        }
        node.write("large", vec![b'#'; 1_048_553]);
        assert_eq!(ipc.read("large").map(|file| file.len()), Err(Errno::ENOBUFS));
        sh("head -c 1048577 /dev/zero >/etc/pve/large").fails_with("too large");
        assert_eq!(node.read("large").len(), 1 << 20);
    });
}

#[test]
fn only_user_0_with_group_0_gets_at_priv() {
    on_a_node(|_| {
        let _store = Pmxcfs::real_or_imitation();
        for (user, group) in [(0, WWW_DATA), (WWW_DATA, WWW_DATA), (0, 1000), (1000, 0)] {
            child::check(|| {
                setgid(Gid::from_raw(group)).unwrap();
                setuid(Uid::from_raw(user)).unwrap();
                let ipc = Ipc::connect();
                assert_eq!(ipc.is_some(), group == WWW_DATA, "{user}:{group}");
                let Some(mut ipc) = ipc else { return };
                assert!(ipc.read("user.cfg").is_ok());
                assert_eq!(ipc.read("priv/tfa.cfg"), Err(Errno::EPERM));
                assert_eq!(ipc.ask(7, b"\x06\x02\x02u\0t\0m\0\0"), Err(Errno::EPERM));
            });
        }
    });
}

#[test]
fn a_counter_moves_with_each_change_to_one_of_proxmoxs_files() {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        let mut ipc = Ipc::connect().unwrap();
        let names = ["user.cfg", "domains.cfg", "priv/shadow.cfg", "priv/tfa.cfg"];
        for name in names.repeat(3) {
            let before = json(ipc.ask(1, b""));
            node.append(name, "");
            let after = json(ipc.ask(1, b""));
            let moved = names.map(|name| after[name].as_u64() > before[name].as_u64());
            assert_eq!(moved, names.map(|other| other == name));
            assert!(after["starttime"].is_u64() && after["starttime"] == before["starttime"]);
        }
        let before = json(ipc.ask(1, b""));
        node.write("priv/pveauth/ours", "");
        assert_eq!(json(ipc.ask(1, b"")), before);
        fs::remove_file("/etc/pve/priv/tfa.cfg").unwrap();
        let after = json(ipc.ask(1, b""));
        assert!(after["priv/tfa.cfg"].as_u64() > before["priv/tfa.cfg"].as_u64());
        wait_until("the file shows the same", || {
            serde_json::from_str(&node.read(".version")).is_ok_and(|file: Value| file == after)
        });
    });
}

#[test]
fn the_cluster_log_takes_a_line_that_ends_in_a_second_nul() {
    on_a_node(|_| {
        let store = Pmxcfs::real_or_imitation();
        let mut ipc = Ipc::connect().unwrap();
        let line = b"\x06\x08\x04joe@pve\0tag\0came in\0";
        assert_eq!(ipc.ask_with_trailer(7, line, b"?"), Err(Errno::EINVAL));
        ipc.ask_with_trailer(7, line, b"\0").unwrap();
        ipc.ask_with_trailer(7, b"\x04\x08\x02ada@pve\0t\0left\0", b"\0").unwrap();
        assert_eq!(store.cluster_log(), ["<6> joe@pve tag: came in", "<4> ada@pve t: left"]);
    });
}

#[test]
fn a_rename_over_an_open_file_hides_it_and_leaves_a_gap() {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        let hidden = || sh("ls -A /etc/pve").ok().matches(".fuse_hidden").count();
        node.write("file", "old");
        let mut held = File::open("/etc/pve/file").unwrap();
        node.write("file", "new");
        let mut content = String::new();
        held.read_to_string(&mut content).unwrap();
        assert_eq!((&*content, hidden()), ("old", 1));
        drop(held);
        wait_until("the hidden file goes", || hidden() == 0);

        let _writer = child::repeat(|| {
            let _held = File::open("/etc/pve/file").unwrap();
            node.write("file", "new");
        });
        let mut ipc = Ipc::connect().unwrap();
        wait_until("the name is missing", || {
            (0..200).any(|_| ipc.read("file") == Err(Errno::ENOENT))
        });
    });
}

/// It takes two nodes, so only the imitation takes this one.
#[test]
fn reads_go_by_path_and_so_splice_another_nodes_rename() {
    on_a_node(|node| {
        let _stores = (Pmxcfs::start(), Pmxcfs::join("node2", "/srv/node2"));
        node.write("file", "old old");
        let (file, mut content) = (File::open("/etc/pve/file").unwrap(), [0; 7]);
        file.read_exact_at(&mut content[..4], 0).unwrap();
        sh("cd /srv/node2; printf 'new new' >file.tmp; mv file.tmp file").ok();
        file.read_exact_at(&mut content[4..], 4).unwrap();
        assert_eq!(&content, b"old new");
    });
}

#[test]
fn among_three_nodes_one_create_wins_and_a_node_that_is_cut_off_only_reads() {
    on_a_plain_node(|_| {
        let cluster = Cluster::start();
        let [first, _, third] = &cluster.members[..] else { unreachable!() };
        for round in 0..10 {
            let name = format!("priv/claim{round}");
            let mut results = child::race(6, |racer| {
                cluster.members[racer % 3].enter();
                let created = File::create_new(format!("/etc/pve/{name}"));
                created.err().map_or(0, |error| error.raw_os_error().unwrap())
            });
            results.sort_unstable();
            assert_eq!(results, [[0].as_slice(), &[Errno::EEXIST as i32; 5]].concat());
            assert_eq!(third.read(&name), "");
        }
        wait_until("all addresses are known", || {
            first.view_of_the_cluster()["nodelist"]["node3"]
                == json!({"id": 3, "online": 1, "ip": third.address})
        });
        assert_eq!(
            first.view_of_the_cluster()["cluster"],
            json!({"name": "test", "version": 1, "nodes": 3, "quorate": 1})
        );

        third.set_connected(false);
        third.wait_until_without_quorum();
        wait_until("the others are gone", || {
            third.view_of_the_cluster()["nodelist"]["node1"]["online"] == 0
        });
        let modes = "cd /etc/pve; stat --cached=never -c %a user.cfg priv priv/tfa.cfg | xargs";
        assert_eq!(third.sh(modes).ok(), "440 500 400");
        third.sh("touch /etc/pve/priv/new").fails_with("Permission denied");
        third.sh("mkdir /etc/pve/priv/claim0").fails_with("File exists");
        assert_eq!(third.read("priv/claim0"), "");
    });
}
