//! A FUSE file system that behaves as pmxcfs does, for tests.
//!
//! Usage: fake-pmxcfs DATA CONTROL MOUNT-POINT. The files are kept in DATA, so several mounts of
//! one DATA are the nodes of a cluster. `cluster.rs` lists the switches in CONTROL.

mod cluster;
mod mount;

use fuser::{Config, MountOption, SessionACL};

fn main() -> std::io::Result<()> {
    let [data, control, mount_point] =
        [1, 2, 3].map(|at| std::env::args().nth(at).expect("DATA CONTROL MOUNT-POINT"));
    let mut config = Config::default();
    config.acl = SessionACL::All;
    config.mount_options = vec![MountOption::DefaultPermissions];
    fuser::mount(
        mount::Mount::new(cluster::Cluster::new(data.into(), control.into())),
        mount_point,
        &config,
    )
}
