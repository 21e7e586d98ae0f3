//! `pveauth setup ssh`, and logins by the cluster's SSH keys.

use std::fs;

use pveauth_tests::{Node, Pmxcfs, Ran, Server, Sshd, on_a_node, sh, wait_until};

const DROP_IN: &str = "/etc/ssh/sshd_config.d/pveauth.conf";

/// An sshd that is set up, and that has these users' key in the cluster.
fn sshd_with_keys_of(node: &Node, users: &[&str]) -> Sshd {
    node.pveauth(&["setup", "ssh"]).ok();
    let sshd = Sshd::start_as_configured();
    for user in users {
        node.pveauth(&["ssh-key", "add", user, &format!("{}.pub", Sshd::KEY)]).ok();
    }
    sshd
}

fn by_key(sshd: &Sshd, user: &str) -> Ran {
    sshd.ssh(user).by("publickey").run("id -un")
}

fn settings_for(user: &str) -> String {
    sh(&format!("sshd -T -C user={user},host=localhost,addr=127.0.0.1")).ok()
}

fn sshds_files() -> String {
    sh("find /etc/ssh -type f -exec sha256sum {} + | sort").ok()
}

#[test]
fn a_cluster_key_admits_its_user_only_while_the_account_does() {
    on_a_node(|node| {
        let sshd = sshd_with_keys_of(node, &["sso@idp", "jürgen@pve", "barred@pve", "ada@pve"]);
        for user in ["sso@idp", "jürgen@pve", "ada@pve"] {
            assert_eq!(by_key(&sshd, user).ok(), user);
        }
        node.edit("user.cfg", "user:sso@idp:1", "user:sso@idp:0");
        node.pveauth(&["ssh-key", "remove", "ada@pve", "--all"]).ok();
        for user in ["sso@idp", "ada@pve", "barred@pve", "joe@pve", "root"] {
            by_key(&sshd, user).fails_with("Permission denied");
        }
    });
}

#[test]
fn sshd_obeys_a_keys_options() {
    on_a_node(|node| {
        let sshd = sshd_with_keys_of(node, &[]);
        let add = |options: &str| {
            sh(&format!("sed 's/^/{options} /' {}.pub | pveauth ssh-key add sso@idp -", Sshd::KEY))
                .ok()
        };
        add("command=\"echo forced\"");
        assert_eq!(by_key(&sshd, "sso@idp").ok(), "forced");
        add("from=\"192.0.2.1\"");
        by_key(&sshd, "sso@idp").fails_with("Permission denied");
    });
}

#[test]
fn a_local_name_is_answered_without_a_look_at_the_cluster() {
    on_a_node(|node| {
        node.add_local_user("bob@pve");
        for (name, looks) in [("root", false), ("bob@pve", false), ("joe@pve", true)] {
            let ran = sh(&format!("strace -fo /tmp/calls pveauth ssh-key authorized {name}"));
            assert_eq!((ran.status, ran.text().as_str()), (0, ""));
            assert_eq!(
                fs::read_to_string("/tmp/calls").unwrap().contains("/etc/pve"),
                looks,
                "{name}"
            );
        }
    });
}

#[test]
fn a_new_user_does_not_inherit_the_keys_of_one_who_was_deleted_in_proxmox() {
    on_a_node(|node| {
        let sshd = sshd_with_keys_of(node, &["sso@idp", "ada@pve"]);
        let _watcher = Server::start("pveauth sync --watch");
        let line = "user:sso@idp:1:0::::::\n";
        node.edit("user.cfg", line, "future:a kind of line that we do not know\n");
        wait_until("the key is set aside", || {
            node.read("priv/pveauth/ssh-keys").contains("set-aside")
        });
        node.append("user.cfg", line);
        wait_until("the new user resolves", || sh("id sso@idp").status == 0);
        by_key(&sshd, "sso@idp").fails_with("Permission denied");
        by_key(&sshd, "ada@pve").ok();

        node.pveauth(&["ssh-key", "restore", "sso@idp"]).ok();
        by_key(&sshd, "sso@idp").ok();
    });
}

#[test]
fn keys_outlast_a_cut_user_cfg_and_are_set_aside_though_the_index_cannot_be_built() {
    on_a_node(|node| {
        node.write("priv/pveauth/ssh-keys", include_str!("../data/stored/ssh-keys-1"));
        let (keys, users) = (node.read("priv/pveauth/ssh-keys"), node.read("user.cfg"));
        for damaged in ["", &users[..30], &users[..users.find("user:joe").unwrap()]] {
            node.write("user.cfg", damaged);
            assert!(node.sync().contains("no deleted user's SSH keys are set aside"));
            assert_eq!(node.read("priv/pveauth/ssh-keys"), keys);
        }
        node.write("user.cfg", users.replace("user:joe@pve", "user:joey@pve"));
        node.edit("priv/pveauth/ids", "\n", "\nnonsense\n");
        node.pveauth(&["sync"]).fails_with("set aside 1 SSH key of joe@pve");
        assert_eq!(node.read("priv/pveauth/ssh-keys"), keys.replace("active joe", "set-aside joe"));
    });
}

#[test]
fn setup_changes_our_users_settings_alone_and_undo_leaves_no_trace() {
    on_a_node(|node| {
        node.add_local_user("heinz");
        // Only a global setting may name a port, and a drop-in may follow ours.
        fs::write("/etc/ssh/sshd_config.d/zz.conf", "Port 2222\nMaxAuthTries 3\n").unwrap();
        sh("echo 'MaxSessions 4' >>/etc/ssh/sshd_config").ok();
        let (files, before) = (sshds_files(), ["root", "heinz", "joe@pve"].map(settings_for));
        node.pveauth(&["setup", "ssh"]).ok();
        let [root, heinz, joe] = ["root", "heinz", "joe@pve"].map(settings_for);
        assert!([root, heinz] == before[..2] && joe.contains("maxauthtries 3\nmaxsessions 4"));
        assert_eq!(
            joe.lines().filter(|line| !before[2].contains(line)).collect::<Vec<_>>(),
            [
                "kbdinteractiveauthentication yes",
                "authorizedkeyscommand /usr/bin/pveauth ssh-key authorized -- %u",
                "authorizedkeyscommanduser root"
            ]
        );
        assert!(node.pveauth(&["setup", "ssh"]).ok().contains("is up to date"));
        sh("pveauth setup ssh --undo; pveauth setup ssh --undo").ok();
        assert_eq!(sshds_files(), files);
    });
}

#[test]
fn root_gets_in_by_key_while_the_cluster_is_frozen() {
    on_a_node(|node| {
        let sshd = sshd_with_keys_of(node, &[]);
        sshd.authorize_key("root");
        let cluster = Pmxcfs::start();
        node.settings("[login]\ntimeout = 3600");
        cluster.freeze();
        assert_eq!(by_key(&sshd, "root").ok(), "root");
        cluster.thaw();
    });
}

#[test]
fn setup_changes_nothing_where_it_could_do_harm() {
    on_a_node(|_| {
        sh("cp -a /etc/ssh /tmp/ssh; cp /etc/group /tmp/group").ok();
        for (spoil, words) in [
            ("echo 'Nonsense yes' >>/etc/ssh/sshd_config", "sshd refuses its settings"),
            ("sed -i 's/^UsePAM yes/UsePAM no/' /etc/ssh/sshd_config", "set 'UsePAM yes'"),
            ("sed -i /^Include/d /etc/ssh/sshd_config", "reads no drop-ins"),
            (&format!("echo 'Banner none' >{DROP_IN}"), "that pveauth did not write"),
            ("echo pveusers:x:1500:root >>/etc/group", "root's settings would change"),
            ("chmod g+w /usr/bin/pveauth", "others than root can write"),
        ] {
            sh(spoil).ok();
            let before = sshds_files();
            sh("pveauth setup ssh").fails_with(words);
            assert_eq!(sshds_files(), before, "{spoil}");
            sh("rm -r /etc/ssh; cp -a /tmp/ssh /etc/ssh; cp /tmp/group /etc/group").ok();
        }
    });
}

#[test]
fn undo_keeps_a_drop_in_that_somebody_added_to() {
    on_a_node(|_| {
        sh(&format!("pveauth setup ssh; echo 'Banner none' >>{DROP_IN}; pveauth setup ssh --undo"))
            .ok();
        sh(&format!("grep Banner {DROP_IN}.removed; test ! -e {DROP_IN}")).ok();
    });
}
