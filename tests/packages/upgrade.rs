//! From the packages of each release, as scripts/package-release builds them.

use std::fs;

use pveauth_tests::site::{JOE_KEY, password, totp};
use pveauth_tests::{Node, Sshd, doctor, manual, sh};

use crate::machine::{ALL, APT, DEBS, apt, copy_site, login_path, ssh_with_password};
use crate::systemd::Systemd;

on_each_debian!("clean":
    an_upgrade_from_the_release_locks_nobody_out_at_any_step,
    the_releases_pam_module_alone_can_be_upgraded_alone,
    one_dpkg_call_installs_and_upgrades_in_any_order_and_the_command_is_never_missing,
    an_upgrade_by_dpkg_that_is_given_up_leaves_no_diversion,
    an_upgrade_repairs_our_auth_rule_and_keeps_what_was_added_to_it,
    an_upgrade_names_the_rules_that_it_leaves_as_they_are,
);

const RELEASED: &str = "/build/release-0.1.0";
const RELEASES: [&str; 2] = [RELEASED, "/build/release-0.2.0"];
const DPKG: &str = "DEBIAN_FRONTEND=noninteractive dpkg --force-unsafe-io";

/// Logs in by password and by a cluster key, and notes how that went.
const PROBE: &str = r#"#!/bin/bash
export SSH_ASKPASS=/srv/password SSH_ASKPASS_REQUIRE=force
for way in password publickey; do
    name=$(ssh -n -o StrictHostKeyChecking=no -o LogLevel=error -o PreferredAuthentications=$way \
        -i /srv/key ada@pve@127.0.0.1 id -un 2>&1)
    echo "$name by $way at $1" >>/srv/probed
done
"#;

/// The new packages, with the probe before each is unpacked and before each is configured.
fn probing_debs(probe: &str) -> &'static str {
    fs::write("/srv/probe", probe).unwrap();
    fs::write("/srv/password", format!("#!/bin/sh\necho {}\n", password("ada@pve"))).unwrap();
    sh(&format!(
        r#"chmod +x /srv/probe /srv/password; mkdir /srv/probing; cd /srv/probing
        for deb in {DEBS}; do
            name=$(dpkg-deb -f $deb Package)
            dpkg-deb -R $deb $name
            for script in $name/DEBIAN/{{preinst,postinst}}; do
                [ -e $script ] || echo '#!/bin/sh' >$script
                sed -i "1a /srv/probe $script" $script
                chmod 755 $script
            done
            dpkg-deb -Znone -b $name $name.deb
        done"#
    ))
    .ok();
    "/srv/probing/*.deb"
}

fn an_upgrade_from_the_release_locks_nobody_out_at_any_step(node: &Node) {
    copy_site("/etc/pve");
    let (new, systemd) = (probing_debs(PROBE), Systemd::boot());
    systemd
        .sh(&format!(
            "{APT} install {RELEASED}/*.deb; pveauth setup ssh; systemctl start ssh
             ssh-keygen -q -t ed25519 -N '' -f /srv/key; pveauth ssh-key add ada@pve /srv/key.pub"
        ))
        .ok();
    let state = || {
        let login_path = login_path()
            .lines()
            .filter(|line| {
                !line.ends_with("  pam.d/common-auth") && !line.ends_with("  nsswitch.conf")
            })
            .collect::<String>();
        (
            sh("getent passwd; getent group; getent protocols; grep -v ^protocols: /etc/nsswitch.conf").ok(),
            login_path,
            auth_rules().replace("done", "die"),
            node.read("priv/pveauth/ids"),
        )
    };
    let before = state();
    // This sshd has loaded the old module, and uses it after the upgrade.
    let mut joe = ssh_with_password("joe@pve");
    joe.sees("recovery key: ");

    let shown = systemd.sh(&format!("{APT} install {new}")).ok();
    assert!(shown.contains("3 upgraded") && !shown.contains("can now log in"), "{shown}");
    let probed = fs::read_to_string("/srv/probed").unwrap();
    assert_eq!(
        probed.lines().filter(|line| line.starts_with("ada@pve by")).count(),
        12,
        "{probed}"
    );
    sh("grep -qs 'pam_pve.so.* (deleted)' /proc/[0-9]*/maps").ok();
    let code = totp(JOE_KEY);
    joe.answers("", &code).answers("$ ", "echo \"<$(id -un)>\"").sees("<joe@pve>");

    assert_eq!(state(), before);
    sh("grep '^protocols: *pve db files$' /etc/nsswitch.conf").ok();
    assert_eq!(sh("dpkg -S /usr/bin/pveauth; dpkg --audit").ok(), "libpam-pve: /usr/bin/pveauth");
    systemd.waits_until("test -S /run/pveauth/login");
    systemd.sh("pgrep -xf '/usr/bin/pveauth serve'; ! pgrep -f 'sync --watc[h]$'").ok();
    // What the old module has spent stays spent.
    ssh_with_password("joe@pve").answers("recovery key: ", &code).sees("has been used");

    systemd.sh(&format!("{APT} purge {ALL}; test ! -e /var/lib/pveauth")).ok();
}

fn the_releases_pam_module_alone_can_be_upgraded_alone(node: &Node) {
    copy_site("/etc/pve");
    apt(&format!("install {RELEASED}/libpam-pve_*.deb")).ok();
    let shown = apt("install /build/debian/libpam-pve_*.deb").ok();
    assert!(shown.contains("1 upgraded, 0 newly installed"), "{shown}");
    assert!(node.login("ada@pve").service("sshd").password().attempt().passed_auth);
}

fn one_dpkg_call_installs_and_upgrades_in_any_order_and_the_command_is_never_missing(node: &Node) {
    copy_site("/etc/pve");
    probing_debs(
        "#!/bin/sh\n/usr/bin/pveauth ssh-key authorized ada@pve >>/srv/probed 2>&1 || true\n",
    );
    // Packed again without compression, since each is unpacked six times.
    sh(&format!(
        "for deb in {}/*.deb {}/*.deb; do
             dpkg-deb -R $deb /srv/tree; mkdir -p /srv${{deb%/*}}; dpkg-deb -Znone -b /srv/tree /srv$deb; rm -r /srv/tree
         done",
        RELEASES[0], RELEASES[1]
    ))
    .ok();
    node.write(
        "priv/keys",
        include_str!("../data/stored/ssh-keys-1").replace("joe@pve", "ada@pve"),
    );
    sh("mkdir -m 700 /etc/pve/priv/pveauth; mv /etc/pve/priv/keys /etc/pve/priv/pveauth/ssh-keys")
        .ok();
    let (pam, nss, main) = ("libpam-pve", "libnss-pve", "pveauth");
    let orders = [
        [pam, nss, main],
        [pam, main, nss],
        [nss, pam, main],
        [nss, main, pam],
        [main, pam, nss],
        [main, nss, pam],
    ];
    for release in [None, Some(RELEASES[0]), Some(RELEASES[1])] {
        for order in orders {
            let keys = release.map(|release| {
                sh(&format!(
                    "{DPKG} -i /srv{release}/libpam*; {DPKG} -i /srv{release}/{{libnss,pveauth}}*"
                ))
                .ok();
                node.pveauth(&["ssh-key", "authorized", "ada@pve"]).ok() + "\n"
            });
            let debs = order.map(|name| format!("/srv/probing/{name}.deb")).join(" ");
            sh(&format!("rm -f /srv/probed; {DPKG} -i {debs}")).ok();
            if let Some(keys) = keys {
                assert!(keys.contains("ssh-"));
                assert_eq!(
                    fs::read_to_string("/srv/probed").unwrap(),
                    keys.repeat(6),
                    "{release:?} {order:?}"
                );
            }
            let state = sh(
                "dpkg --audit; dpkg --verify libpam-pve | grep /usr/bin || true; dpkg -S /usr/bin/pveauth; ls /usr/bin/pveauth*",
            );
            assert_eq!(
                state.ok(),
                "libpam-pve: /usr/bin/pveauth\n/usr/bin/pveauth",
                "{release:?} {order:?}"
            );
            node.login("ada@pve").service("sshd").password().is_admitted();
            sh(&format!("getent passwd ada@pve; {DPKG} --purge {ALL}; test ! -e /usr/bin/pveauth"))
                .ok();
        }
    }
}

fn an_upgrade_by_dpkg_that_is_given_up_leaves_no_diversion(_: &Node) {
    copy_site("/etc/pve");
    let start = format!(
        "{DPKG} -i {RELEASED}/*.deb >&2; {DPKG} --unpack /build/debian/pveauth_*.deb >&2; pveauth who >&2"
    );
    let left = "dpkg-divert --list '*pveauth*'; find /usr/bin -name 'pveauth*'";
    assert_eq!(
        sh(&format!("{start}; {DPKG} -i {RELEASED}/pveauth_*.deb >&2; {left}")).ok(),
        "/usr/bin/pveauth"
    );
    assert_eq!(sh(&format!("{start}; {DPKG} --remove pveauth >&2; {left}")).ok(), "");
}

/// As many graphical clients do.
fn gets_in_after_a_failed_password() -> bool {
    let sshd = Sshd::start_as_configured();
    sshd.ssh("ada@pve")
        .by("password,keyboard-interactive")
        .answer("wrong")
        .password()
        .run("true")
        .status
        == 0
}

fn auth_rules() -> String {
    sh("grep -v '^#' /etc/pam.d/common-auth").ok()
}

fn an_upgrade_repairs_our_auth_rule_and_keeps_what_was_added_to_it(_: &Node) {
    copy_site("/etc/pve");
    // An argument, and then an edit after which pam-auth-update leaves the file alone.
    let edits = [
        "s|pam_pve.so.*|pam_pve.so config=/etc/own.toml|",
        "/pam_pve.so/i auth required pam_nologin.so",
    ];
    for (release, edit) in RELEASES.into_iter().zip(edits) {
        apt(&format!("install {release}/*.deb")).ok();
        sh(&format!(
            "pveauth setup ssh; touch /etc/own.toml; sed -i '{edit}' /etc/pam.d/common-auth"
        ))
        .ok();
        let before = auth_rules();
        assert!(!gets_in_after_a_failed_password());
        let shown = apt(&format!("install {DEBS}")).ok();
        assert!(!shown.contains("is denied by"), "{shown}");
        assert_eq!(auth_rules(), before.replace("default=die", "default=done"));
        assert!(gets_in_after_a_failed_password());
        doctor::finds_no_problem();
        assert!(sh("pveauth setup ssh").ok().starts_with("Wrote"));

        sh("sed -i /pam_nologin/d /etc/pam.d/common-auth").ok();
        apt(&format!("purge {ALL}")).ok();
    }
}

fn an_upgrade_names_the_rules_that_it_leaves_as_they_are(node: &Node) {
    copy_site("/etc/pve");
    apt(&format!("install {}/*.deb", RELEASES[1])).ok();
    sh("pveauth setup ssh").ok();
    let stack = "auth required pam_deny.so\n@include common-auth\nauth [default=\\\n reset] pam_permit.so\nauth required pam_permit.so\n";
    fs::write("/etc/pam.d/odd", stack).unwrap();
    let before = auth_rules();
    assert!(apt(&format!("install {DEBS}")).ok().contains("keeps default=die"));
    assert_eq!(auth_rules(), before);
    sh("DEBIAN_FRONTEND=noninteractive pam-auth-update --force").ok();
    assert!(
        sh("dpkg-reconfigure -f noninteractive libpam-pve 2>&1").ok().contains("keeps default=die")
    );
    assert_eq!(auth_rules(), before);
    node.login("ada@pve").service("odd").answer("wrong").is_denied("wrong password");

    // As the manual page of each release had it.
    let by_hand = manual::example("common-auth").replace("default=done", "default=die");
    fs::write("/etc/pam.d/common-auth", &by_hand).unwrap();
    let shown = sh("rm /etc/pam.d/odd; dpkg-reconfigure -f noninteractive libpam-pve 2>&1").ok();
    assert!(shown.contains("is denied by:\n    /etc/pam.d/common-auth, line 2\n"), "{shown}");
    assert_eq!(fs::read_to_string("/etc/pam.d/common-auth").unwrap(), by_hand);
    assert!(!gets_in_after_a_failed_password());
    doctor::says(&[
        "problem: /etc/pam.d/common-auth, line 2",
        "change default=die to default=done",
    ]);
    sh("sed -i s/default=die/default=done/ /etc/pam.d/common-auth").ok();
    assert!(gets_in_after_a_failed_password());
    doctor::finds_no_problem();
}
