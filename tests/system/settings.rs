//! The cluster's settings, at real logins.

use pveauth_tests::{Pmxcfs, on_a_node, sh, wait_until};

const FILE: &str = "priv/pveauth/settings.toml";

#[test]
fn a_change_on_another_node_counts_at_the_next_login_unless_this_node_overrides_it() {
    on_a_node(|node| {
        let _cluster = Pmxcfs::start();
        let _other = Pmxcfs::join("node2", "/mnt/node2");
        let on_node2 =
            |change: &str| sh(&format!("pveauth --pve-dir /mnt/node2 settings {change}")).ok();
        for has_service in [false, true] {
            let _service = has_service.then(|| node.serve());
            node.login("ada@pve").password().is_admitted();
            on_node2("set login.second_factor required");
            node.login("ada@pve").password().is_denied("a second factor is required");
            node.settings("login.second_factor = 'if-enrolled'");
            node.login("ada@pve").password().is_admitted();
            node.settings("");
            on_node2("unset login.second_factor");
        }

        let shell = || sh("getent passwd ada@pve | cut -d: -f7").ok();
        sh("pveauth settings set accounts.shell /bin/dash").ok();
        assert_eq!(shell(), "/bin/dash");
        let _service = node.serve();
        on_node2("set accounts.shell /bin/sh");
        wait_until("the index follows", || shell() == "/bin/sh");
    });
}

#[test]
fn a_broken_cluster_file_denies_our_users_alone_until_the_command_repairs_it() {
    on_a_node(|node| {
        let _cluster = Pmxcfs::real_or_imitation();
        node.set_local_password("root");
        node.add_local_user("carl");
        sh("pveauth settings set login.timeout 20; pveauth setup sudo").ok();
        let sound = node.read(FILE);
        for (has_service, broken) in [(false, "\"20\""), (true, "twenty")] {
            let _service = has_service.then(|| node.serve());
            node.write(FILE, sound.replace("20", broken));
            let place = format!("/etc/pve/{FILE}, line 5: ");
            node.login("ada@pve").password().is_denied(&place);
            assert_ne!(sh("sudo -l -U ada@pve /bin/true").status, 0);
            sh("pveauth sync").fails_with(&place);
            sh("getent passwd ada@pve").ok();
            for local in ["root", "carl"] {
                node.login(local).is_passed_by();
                node.login(local).service("login").password().is_admitted();
            }
            node.login("bob@example.com").is_passed_by();

            sh("pveauth settings set login.timeout 20").ok();
            assert_eq!(node.read(FILE), sound);
            node.login("ada@pve").password().is_admitted();
            sh("sudo -l -U ada@pve /bin/true").ok();
        }
    });
}

#[test]
fn without_quorum_the_settings_count_and_cannot_be_changed() {
    on_a_node(|node| {
        let cluster = Pmxcfs::start();
        sh("pveauth settings set login.second_factor required").ok();
        cluster.set_quorum(false);
        sh("pveauth settings unset login.second_factor").fails_with("without quorum");
        sh("pveauth settings list | grep 'login.second_factor  *cluster'").ok();
        node.login("ada@pve").password().is_denied("a second factor is required");
        sh("runuser -u ada@pve -- pveauth settings list").fails_with("needs root");
    });
}

#[test]
fn a_factor_required_for_ssh_binds_sshd_and_a_secret_on_pmxcfs_belongs_below_priv() {
    on_a_node(|node| {
        let _cluster = Pmxcfs::real_or_imitation();
        node.settings("[login.service.ssh]\nsecond_factor = 'required'");
        node.login("ada@pve").service("sshd").password().is_denied("a second factor is required");
        node.login("ada@pve").password().is_admitted();

        let warning_for = |file: &str| {
            node.write(file, "secret\n");
            sh(&format!("pveauth settings set realm.idp.client_secret_file /etc/pve/{file}")).stderr
        };
        assert_eq!(warning_for("priv/idp.secret"), "");
        assert!(warning_for("idp.secret").contains("can be read by the group www-data"));
    });
}

#[test]
fn an_emptied_cluster_file_denies_and_is_reported() {
    on_a_node(|node| {
        const FILE: &str = "priv/pveauth/settings.toml";
        node.pveauth(&["settings", "set", "login.second_factor", "required"]).ok();
        let whole = node.read(FILE);
        for cut in ["", "\n", &whole[..20], &whole[..whole.find("version").unwrap()]] {
            node.write(FILE, cut);
            node.login("ada@pve").password().is_denied("settings.toml: it is empty or cut short");
            node.pveauth(&["doctor"]).fails_with("it is empty or cut short");
        }
        let ran = node.pveauth(&["settings", "set", "login.combined", "false"]);
        assert!(ran.status == 0 && ran.stderr.contains("set again whatever it held"), "{ran:?}");

        // Taking out the last key of a file that was written by hand does not empty it.
        node.write(FILE, "login.second_factor = 'required'\n");
        node.pveauth(&["settings", "unset", "login.second_factor"]).ok();
        node.login("ada@pve").password().is_admitted();
    });
}
