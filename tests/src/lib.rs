//! What the system tests share. Each test runs alone in a throw-away Debian root, as root, with
//! its own mounts, network and processes, so it may change anything and use any port.

#[allow(unsafe_code)]
pub mod child;
mod cluster;
mod database;
pub mod doctor;
mod fake;
#[allow(unsafe_code)]
mod ipc;
mod login;
pub mod manual;
#[cfg(feature = "system")]
pub mod mock_provider;
mod node;
#[allow(unsafe_code)]
pub mod nss;
#[allow(unsafe_code)]
pub mod pam;
mod pmxcfs;
mod pveproxy;
mod sandbox;
pub mod servers;
mod shell;
pub mod site;
mod ssh;
mod syslog;
mod terminal;
mod transport;
mod usage;

pub use cluster::{Cluster, Member};
pub use fake::Fake;
pub use ipc::Ipc;
pub use login::{Attempt, Login};
pub use node::Node;
pub use pmxcfs::Pmxcfs;
pub use pveproxy::Pveproxy;
pub use sandbox::{
    artifact, on_a_node, on_a_plain_node, sandboxed, soak_logins, with_and_without_the_service,
    with_and_without_the_service_on_a_plain_node,
};
pub use shell::{Ran, Server, run, sh, wait_for_port, wait_until};
pub use ssh::{Ssh, Sshd};
pub use syslog::Syslog;
pub use terminal::Terminal;
pub use transport::Transport;
pub use usage::Usage;
