//! `pveauth sync`, once and as a service.

use pveauth_tests::nss::{MISS, Module};
use pveauth_tests::{Server, on_a_node, on_a_plain_node, sh, wait_until};

fn resolves(user: &str) -> bool {
    sh(&format!("getent passwd {user}")).status == 0
}

#[test]
fn two_nodes_give_every_name_the_same_uid_though_names_collide() {
    on_a_node(|node| {
        node.settings("[accounts]\nid_range = [5000, 5039]");
        sh("rm -r /etc/pve/priv/pveauth /var/lib/pveauth/*; mkdir /tmp/node1 /tmp/node2").ok();
        let on = |name: &str| {
            let script = "pveauth sync >&2; getent -s pve group | cut -d: -f1,3";
            sh(&format!(
                "unshare --mount bash -ec 'mount --bind /tmp/{name} /var/lib/pveauth; {script}'"
            ))
            .ok()
        };
        on("node1");
        node.append("user.cfg", "user:zed@pve:1:0::::::\n");
        on("node2");
        node.append("user.cfg", "user:abe@pve:1:0::::::\n");
        let numbers = on("node1");
        assert_eq!(numbers, on("node2"));
        let ids: std::collections::BTreeSet<u32> =
            numbers.lines().map(|line| line[line.len() - 4..].parse().unwrap()).collect();
        assert!(
            numbers.lines().count() == 34
                && ids.len() == 34
                && ids.iter().all(|id| (5000..5040).contains(id)),
            "{numbers}"
        );
    });
}

#[test]
fn the_watcher_follows_users_settings_and_local_accounts_and_repairs_the_index() {
    on_a_node(|node| {
        let _watcher = Server::start("pveauth sync --watch");
        let module = Module::load();
        node.append("user.cfg", "user:new@pve:1:0::::::\n");
        wait_until("a new user resolves", || module.user("new@pve").is_ok());
        node.edit("user.cfg", "user:new@pve:1", "user:new@pve:0");
        wait_until("he is disabled", || module.user("new@pve").unwrap().ends_with("nologin"));
        node.settings("[accounts]\nshell = \"/bin/dash\"");
        wait_until("the shell changes", || module.user("joe@pve").unwrap().ends_with("/bin/dash"));
        sh("echo 'new@pve:x:1500:' >>/etc/group").ok();
        wait_until("a local name wins", || module.user("new@pve") == MISS);
        sh("rm /var/lib/pveauth/index").ok();
        wait_until("the index is back", || resolves("joe@pve"));
    });
}

#[test]
fn the_last_index_stays_while_the_store_or_the_settings_are_broken() {
    on_a_plain_node(|node| {
        let _watcher = Server::start("pveauth sync --watch >/tmp/watch.log 2>&1");
        let complains = |words: &str| {
            node.pveauth(&["sync"]).fails_with(words);
            wait_until(words, || sh("cat /tmp/watch.log").ok().contains(words));
            assert!(resolves("joe@pve"));
        };
        sh("mv /etc/pve /tmp/pve; mkdir /etc/pve").ok();
        complains("/etc/pve is down");
        assert_eq!(sh("ls -A /etc/pve").ok(), "");
        node.settings("\n[accounts]\nshel = \"/bin/sh\"");
        sh("mv -T /tmp/pve /etc/pve").ok();
        complains("/etc/pveauth.toml, line 3: unknown key `shel`");
        let ledger = node.read("priv/pveauth/ids");
        node.write("priv/pveauth/ids", ledger.replacen("\n", "\nnonsense\n", 1));
        node.settings("");
        complains("/etc/pve/priv/pveauth/ids, line 2");

        node.write("priv/pveauth/ids", ledger);
        node.append("user.cfg", "user:new@pve:1:0::::::\n");
        wait_until("the watcher recovers", || resolves("new@pve"));
    });
}

#[test]
fn a_sync_flushes_nscd() {
    on_a_node(|node| {
        sh("mkdir -p /run/nscd").ok();
        let _nscd = Server::start("nscd --foreground");
        wait_until("nscd listens", || sh("nscd -i passwd").status == 0);
        assert!(!resolves("new@pve") && resolves("joe@pve"));
        assert!(
            !sh("strace -e trace=%file getent passwd joe@pve 2>&1").ok().contains("pveauth/index"),
            "nscd is not in the way"
        );
        node.append("user.cfg", "user:new@pve:1:0::::::\n");
        node.edit("user.cfg", ":Joe:", ":Joseph:");
        node.sync();
        assert!(resolves("new@pve") && sh("getent passwd joe@pve").ok().contains("Joseph"));
    });
}

#[test]
fn skipped_lines_are_reported_with_file_and_line() {
    on_a_node(|node| {
        node.write(
            "user.cfg",
            "user:ok@pve:1:0::::::\nuser:bad@pve:1:soon::::::\nuser:lost@gone:1:0::::::\n",
        );
        let warnings = node.sync();
        assert!(
            warnings.contains("/etc/pve/user.cfg, line 2: 'soon' is not a valid expiry time"),
            "{warnings}"
        );
        assert!(
            warnings.contains("lost@gone is not exported: domains.cfg has no such realm"),
            "{warnings}"
        );
        assert!(resolves("ok@pve") && !resolves("bad@pve"));
        sh("runuser -u nobody -- pveauth sync").fails_with("root");
    });
}
