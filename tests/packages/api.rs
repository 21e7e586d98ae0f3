//! The Proxmox API for users, within the limits of the service's unit.

use pveauth_tests::{Node, Pveproxy, sh};

use crate::machine::install_on_a_node;
use crate::systemd::Systemd;

on_each_debian!("crowded": a_user_starts_a_guest_and_opens_its_console_under_the_unit,);

fn a_user_starts_a_guest_and_opens_its_console_under_the_unit(node: &Node) {
    install_on_a_node();
    node.append("user.cfg", "acl:1:/vms/100:yes@pve:PVEVMUser:\n");
    sh("pveauth settings set api.enabled true").ok();
    let _pveproxy = Pveproxy::start("127.0.0.1");
    let systemd = Systemd::boot();
    systemd.waits_until("test -S /run/pveauth/user; getent passwd yes@pve");
    let guest = "setpriv --reuid yes@pve --regid yes@pve --clear-groups pveauth guest";
    assert!(systemd.sh(&format!("{guest} start web")).ok().ends_with("TASK OK"));
    assert!(systemd.sh(&format!("echo hostname | {guest} console web")).ok().contains("\nweb\r"));
    // The service may end a worker that is no longer root.
    systemd.waits_until("! pgrep -x pveauth-api");
}
