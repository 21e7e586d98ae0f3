//! The apt repository that scripts/make-repo builds, used as docs/install.md says.

use pveauth_tests::manual::blocks;
use pveauth_tests::site::{JOE_KEY, totp};
use pveauth_tests::{Node, Ran, Sshd, doctor, sh};

use crate::machine::{apt, copy_site, login_path, ssh_with_password};

on_each_debian!("clean":
    a_node_without_a_compiler_installs_from_it_and_purges,
    an_open_session_survives_an_upgrade_from_each_release,
    apt_refuses_a_changed_package_or_index,
);

/// Makes ours the only repository, since the sandbox has no network.
fn copy_repository() {
    copy_site("/etc/pve");
    sh("cp -r /build/repo /srv/pveauth; rm -f /etc/apt/sources.list /etc/apt/sources.list.d/*
        echo 'APT::Get::Assume-Yes \"true\";' >/etc/apt/apt.conf.d/yes")
    .ok();
}

fn run_recipe(recipe: &str) -> Ran {
    sh(&format!("export DEBIAN_FRONTEND=noninteractive; exec 2>&1\n{recipe}"))
}

/// Without its last step, since `doctor` would report that no systemd has started the service.
fn install_recipe() -> String {
    blocks("install.md", "Install on each node")[0].replace("pveauth doctor", "")
}

/// The recipe's lines up to and including `apt-get update`.
fn add_source() -> Ran {
    run_recipe(install_recipe().split("apt-get install").next().unwrap())
}

fn a_node_without_a_compiler_installs_from_it_and_purges(_: &Node) {
    copy_repository();
    assert_eq!(sh("command -v cc gcc rustc cargo || true").ok(), "");
    let before = login_path();
    let shown = run_recipe(&install_recipe()).ok();
    assert!(shown.contains("can now log in") && !shown.contains("\nW: "), "{shown}");

    let _sshd = Sshd::start_as_configured();
    doctor::finds_no_problem();
    ssh_with_password("joe@pve")
        .answers("recovery key: ", &totp(JOE_KEY))
        .answers("$ ", "echo \"<$(id -un)>\"")
        .sees("<joe@pve>");

    run_recipe(&blocks("install.md", "Removing")[0]).ok();
    assert_eq!(login_path(), before);
}

fn an_open_session_survives_an_upgrade_from_each_release(_: &Node) {
    copy_repository();
    add_source().ok();
    let recipe = blocks("install.md", "Upgrading")[0].replace("pveauth doctor", "");
    for (release, upgrade) in
        [("0.1.0", "apt-get upgrade"), ("0.2.0", "apt-get upgrade"), ("0.2.0", &recipe)]
    {
        apt(&format!("install /build/release-{release}/*.deb")).ok();
        sh("pveauth setup ssh").ok();
        let _sshd = Sshd::start_as_configured();
        let mut session = ssh_with_password("ada@pve");
        session.sees("$ ");
        let uid = sh("id -u ada@pve").ok();

        let shown = run_recipe(upgrade).ok();
        assert!(shown.contains("3 upgraded"), "{shown}");
        assert!(sh("pveauth --version").ok().ends_with(env!("CARGO_PKG_VERSION")));
        session.answers("", "echo \"<$(id -u) $(id -un)>\"").sees(&format!("<{uid} ada@pve>"));
        ssh_with_password("ada@pve").answers("$ ", "echo \"<$(id -un)>\"").sees("<ada@pve>");
        doctor::finds_no_problem();
        run_recipe(&blocks("install.md", "Removing")[0]).ok();
    }
}

fn apt_refuses_a_changed_package_or_index(_: &Node) {
    copy_repository();
    sh("sed -i 's/^Label: .*/Label: other/' /srv/pveauth/dists/stable/InRelease").ok();
    let refused = add_source();
    assert!(refused.status != 0 && refused.text().contains("is not signed"), "{refused:#?}");

    sh("cp /build/repo/dists/stable/InRelease /srv/pveauth/dists/stable
        for deb in /srv/pveauth/pool/main/p/pveauth/libpam*; do
            printf changed | dd of=$deb bs=1 seek=5000 conv=notrunc status=none
        done")
    .ok();
    add_source().ok();
    let refused = apt("install pveauth");
    assert!(refused.status != 0 && refused.text().contains("Hash Sum mismatch"), "{refused:#?}");
}
