//! Runs the stand-in for pveproxy.

use std::fs;

use crate::{Server, wait_for_port};

/// The stand-in, which runs until this is dropped. Its guests are VM 100 `web` and CT 201 `db` on
/// node1, and VM 101 `db` and CT 200 `cache` on node2.
pub struct Pveproxy(pub Server);

impl Pveproxy {
    /// While this file exists, no task ends.
    pub const HOLD_TASKS: &str = "/run/hold-tasks";

    /// Starts it on this address, and makes the node's keys and certificate if there are none.
    pub fn start(address: &str) -> Self {
        // It is of the same build as this program, which may not be that of the artifacts.
        let beside_us = std::env::current_exe()
            .unwrap()
            .ancestors()
            .map(|dir| dir.join("fake-pveproxy"))
            .find(|it| it.is_file());
        let server = Server::start(&format!("{} {address}", beside_us.unwrap().display()));
        wait_for_port(&format!("{address}:8006"));
        Self(server)
    }

    /// Each request so far, as `USER METHOD TARGET STATUS`, and the events of consoles.
    pub fn log(&self) -> String {
        fs::read_to_string("/var/log/pveproxy/access.log").unwrap()
    }
}
