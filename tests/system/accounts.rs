//! Proxmox's users and groups as programs see them, through glibc.

use pveauth_tests::{on_a_node, sh};

fn unprivileged(command: &str) -> String {
    sh(&format!("runuser -u nobody -- {command}")).ok()
}

fn is_unknown(database: &str, key: &str) -> bool {
    sh(&format!("getent {database} -- '{key}'")).status == 2
}

#[test]
fn getent_id_and_ls_know_joe_for_an_unprivileged_user() {
    on_a_node(|_| {
        // The first 8 bytes of the name's SHA-256, modulo the size of the default range.
        let digest = sh("printf joe@pve | sha256sum | cut -c1-16").ok();
        let id = 2_000_200_000 + u64::from_str_radix(&digest, 16).unwrap() % 147_152_576;
        let line = format!("joe@pve:*:{id}:{id}:Joe Doe:/home/joe@pve:/bin/bash");
        assert_eq!(unprivileged("getent passwd joe@pve"), line);
        assert_eq!(unprivileged(&format!("getent passwd {id}")), line);
        assert_eq!(unprivileged(&format!("getent group {id}")), format!("joe@pve:*:{id}:"));
        assert_eq!(unprivileged("id -Gn joe@pve"), "joe@pve pveusers pve-operators");
        assert!(unprivileged("getent group pve-admins").ends_with(":ada@pve"));
        sh("install -o joe@pve -g pve-admins /dev/null /tmp/file").ok();
        assert!(unprivileged("ls -l /tmp/file").contains(" joe@pve pve-admins "));
        sh("runuser -u nobody -- cat /etc/pve/user.cfg").fails_with("Permission denied");
    });
}

#[test]
fn enumeration_gives_each_exported_name_once() {
    on_a_node(|_| {
        let names = |database: &str| {
            unprivileged(&format!("getent -s pve {database} | cut -d: -f1 | LC_ALL=C sort"))
        };
        let site = pveauth_tests::site::users();
        let mut expected: Vec<&str> =
            site.as_object().unwrap().keys().map(String::as_str).collect();
        expected
            .retain(|name| !name.ends_with("@pam") && !["-rf@pve", "a$(id)@pve"].contains(name));
        expected.sort_unstable();
        assert_eq!(names("passwd"), expected.join("\n"));
        assert!(
            unprivileged("getent group pveusers").ends_with(&format!(":{}", expected.join(",")))
        );
        expected.extend([
            "pve-admins",
            "pve-empty",
            "pve-operators",
            "pve-root",
            "pve-sudo",
            "pveusers",
        ]);
        expected.sort_unstable();
        assert_eq!(names("group"), expected.join("\n"));
        assert!(is_unknown("passwd", "pve-admins") && is_unknown("passwd", "heinz@pam"));
    });
}

#[test]
fn a_newline_or_colon_in_a_full_name_leaves_one_well_formed_line() {
    on_a_node(|node| {
        assert!(
            unprivileged("getent passwd odd@pve")
                .ends_with(":LineBreak ColonComma:/home/odd@pve:/bin/bash")
        );
        node.append(
            "user.cfg",
            &format!("user:esc@pve:1:0:%1B[2J%00%E2%80%AE:{}::::\n", "%C3%A4".repeat(3000)),
        );
        node.sync();
        let line = unprivileged("getent passwd esc@pve");
        assert!(
            line.contains(":[2J ää") && line.len() < 400 && line.split(':').count() == 7,
            "{line}"
        );
    });
}

#[test]
fn disabled_and_expired_users_keep_their_files_and_lose_their_shell() {
    on_a_node(|node| {
        let shell = |user: &str| unprivileged(&format!("getent passwd {user} | cut -d: -f7"));
        assert_eq!(
            [shell("dis@pve"), shell("old@pve"), shell("temp@pve")],
            ["/usr/sbin/nologin", "/usr/sbin/nologin", "/bin/bash"]
        );
        node.edit("user.cfg", "4000000000", &sh("date -d '2 seconds' +%s").ok());
        node.sync();
        pveauth_tests::wait_until("temp expires, with no sync", || {
            shell("temp@pve") == "/usr/sbin/nologin"
        });
    });
}

#[test]
fn any_case_finds_a_name_only_in_a_realm_that_says_so() {
    on_a_node(|node| {
        node.append(
            "user.cfg",
            "user:Änne@corp:1:0::::::\nuser:twin@corp:1:0::::::\nuser:TWIN@corp:1:0::::::\n",
        );
        node.sync();
        for (typed, stored) in [
            ("pat.lee@corp", "Pat.Lee@corp"),
            ("PAT.LEE@corp", "Pat.Lee@corp"),
            ("änne@corp", "Änne@corp"),
        ] {
            assert_eq!(unprivileged(&format!("getent passwd {typed} | cut -d: -f1")), stored);
        }
        assert!(is_unknown("passwd", "Joe@pve") && is_unknown("passwd", "Twin@corp"));
        for other_realm in ["Pat.Lee@CORP", "pat.lee@Corp"] {
            assert!(is_unknown("passwd", other_realm) && is_unknown("group", other_realm));
        }
        assert_ne!(unprivileged("id -u twin@corp"), unprivileged("id -u TWIN@corp"));

        sh("echo 'pat.lee@corp:x:1500:100::/:/bin/sh' >>/etc/passwd").ok();
        node.sync();
        assert_eq!(unprivileged("id -Gn pat.lee@corp"), "users");
        assert_eq!(unprivileged("id -Gn Pat.Lee@corp"), "Pat.Lee@corp pveusers pve-operators");
    });
}

#[test]
fn unsafe_names_and_local_names_and_ids_are_reported_and_not_exported() {
    on_a_node(|node| {
        let adas_id = sh("id -u ada@pve").ok();
        sh(&format!("echo 'kim@pve:x:1500:1500::/:/bin/sh' >>/etc/passwd; echo 'pve-admins:x:{adas_id}:' >>/etc/group")).ok();
        let warnings = node.sync();
        for name in ["-rf@pve", "a$(id)@pve", "kim@pve", "pve-admins", "ada@pve"] {
            assert!(warnings.contains(&format!("{name} is not exported")), "{warnings}");
            assert!(is_unknown("-s pve group", name), "{name}");
        }
        assert_eq!(sh("id -Gn kim@pve || true").ok(), "1500");
    });
}

#[test]
fn the_accounts_settings_shape_the_entries() {
    on_a_node(|node| {
        let gid = unprivileged("getent group pve-admins | cut -d: -f3");
        node.settings("[accounts]\nrealms = [\"pve\"]\nhome = \"/srv/{realm}/{name}\"\nshell = \"/bin/sh\"\ngroup_prefix = \"px.\"");
        node.sync();
        assert!(
            unprivileged("getent passwd ann@example.com@pve")
                .ends_with("::/srv/pve/ann@example.com:/bin/sh")
        );
        assert_eq!(unprivileged("getent group px.admins | cut -d: -f3"), gid);
        assert!(is_unknown("passwd", "lena@dir"));
    });
}

#[test]
fn the_index_is_world_readable_whatever_the_umask_and_holds_nothing_private() {
    on_a_node(|_| {
        sh("rm -r /var/lib/pveauth; umask 077; pveauth sync").ok();
        assert_eq!(sh("stat -c %a /var/lib/pveauth /var/lib/pveauth/index").ok(), "755\n644");
        sh("grep -q 'Joe Doe' /var/lib/pveauth/index").ok();
        assert_eq!(sh("grep -e ada@example.com -e 'on call' -e JBSWY3DP -e '[$]5[$]' /var/lib/pveauth/index").status, 1);
    });
}
