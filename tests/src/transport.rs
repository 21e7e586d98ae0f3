//! The transports by which a login reaches pmxcfs.

use nix::sched::{CloneFlags, unshare};

use crate::{Node, sh};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    OneShot,
    Service,
    /// One-shot, from another network namespace, as in a unit with `PrivateNetwork=`.
    OtherNetwork,
    /// One-shot, where the store is a FUSE mount that is not known to be pmxcfs. Its files are opened.
    WithoutIpc,
}

impl Transport {
    pub const BY_IPC: [Self; 2] = [Self::OneShot, Self::Service];
    pub const ALL: [Self; 3] = [Self::OneShot, Self::Service, Self::WithoutIpc];

    /// The logins that `body` makes use this transport.
    pub fn run<T: Send>(self, node: &Node, body: impl FnOnce() -> T + Send) -> T {
        let _service = (self == Self::Service).then(|| node.serve());
        // A thread may have namespaces of its own, and its name shows in a panic.
        let thread = std::thread::Builder::new().name(format!("{self:?}"));
        std::thread::scope(|scope| {
            let running = thread.spawn_scoped(scope, || {
                match self {
                    Self::OneShot | Self::Service => {}
                    Self::OtherNetwork => unshare(CloneFlags::CLONE_NEWNET).unwrap(),
                    Self::WithoutIpc => move_the_mount(),
                }
                body()
            });
            running.unwrap().join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}

/// For this thread, /etc is a copy in which `pve` is a link to the mount.
fn move_the_mount() {
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    sh("mkdir -p /srv/moved; mount --no-canonicalize --move /etc/pve /srv/moved
        copy=$(mktemp -d); cp -aT /etc $copy; rmdir $copy/pve; ln -s /srv/moved $copy/pve
        mount --bind $copy /etc")
    .ok();
}
