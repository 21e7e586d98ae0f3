//! This version beside the last release: on another node of the cluster, and at the other end of the
//! login socket.

use std::os::unix::net::UnixStream;

use pveauth_tests::site::{JOE_KEY, oathtool, password};
use pveauth_tests::{Node, Ran, Server, sh, wait_until};

use crate::machine::install_on_a_node;

on_each_debian!("clean":
    an_old_and_a_new_node_share_uids_keys_settings_and_used_codes,
    a_module_and_a_service_of_different_versions_check_a_login,
);

const OLD_PROGRAM: &str = "mount --bind /srv/old/usr/bin/pveauth /usr/bin/pveauth";
const OLD_MODULE: &str =
    "mount --bind /srv/old/usr/lib/*/security/pam_pve.so /usr/lib/*/security/pam_pve.so";
const OWN_STATE: &str =
    "mount --bind /srv/old/state /var/lib/pveauth; mount --bind /srv/old/run /run";

fn install_beside_the_release() {
    install_on_a_node();
    sh("mkdir -p /srv/old/{state,run,usr/lib}; ln -s usr/lib /srv/old/lib
        for deb in /build/release-0.2.0/*.deb; do
            dpkg-deb --fsys-tarfile $deb | tar -x --keep-directory-symlink -C /srv/old
        done")
    .ok();
}

/// Runs a command with these mounts, which nothing else sees.
fn with_mounts(mounts: &[&str], command: &str) -> Ran {
    sh(&format!("unshare --mount bash -e <<'END'\n{}\n{command}\nEND", mounts.join("\n")))
}

fn on_the_old_node(command: &str) -> Ran {
    with_mounts(&[OLD_PROGRAM, OLD_MODULE, OWN_STATE], command)
}

/// A login as joe, with the code that is this many seconds away.
fn login(seconds: i64) -> String {
    let (password, code) = (password("joe@pve"), oathtool("--totp", JOE_KEY, seconds));
    format!("printf '%s\\n' {password} {code} | runuser -u nobody -- su joe@pve -c true")
}

fn an_old_and_a_new_node_share_uids_keys_settings_and_used_codes(node: &Node) {
    install_beside_the_release();
    assert_eq!(on_the_old_node("pveauth --version").ok(), "pveauth 0.2.0");
    on_the_old_node("pveauth user add from-old@pve").ok();
    sh("pveauth user add from-new@pve; pveauth settings set login.second_factor required
        ssh-keygen -qf /tmp/key -t ed25519 -N ''; pveauth ssh-key add joe@pve /tmp/key.pub")
    .ok();
    let state = "pveauth sync >/dev/null; id -u from-old@pve from-new@pve
        pveauth ssh-key authorized joe@pve; pveauth settings list | grep -c required";
    assert_eq!(on_the_old_node(state).ok(), sh(state).ok());

    let (first, second, before) = (login(0), login(30), node.read("priv/tfa.cfg"));
    sh(&first).ok();
    wait_until("tfa.cfg has the used code", || node.read("priv/tfa.cfg") != before);
    on_the_old_node(&first).fails_with("has been used");
    on_the_old_node(&second).ok();
    sh(&second).fails_with("has been used");
}

fn a_module_and_a_service_of_different_versions_check_a_login(_: &Node) {
    install_beside_the_release();
    // Without a program to start, only the service can have checked the login.
    let no_program = "mount --bind /dev/null /usr/bin/pveauth";
    for (service, module, seconds) in [("/srv/old", "", 0), ("", OLD_MODULE, 30)] {
        let _service = Server::start(&format!("{service}/usr/bin/pveauth serve >&2"));
        wait_until("the service listens", || UnixStream::connect("/run/pveauth/login").is_ok());
        let login = login(seconds);
        with_mounts(&[module, no_program], &login).ok();
        with_mounts(&[module, no_program], &login).fails_with("has been used");
    }
}
