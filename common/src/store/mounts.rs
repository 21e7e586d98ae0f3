//! Finds the type of file system on a device, from /proc/self/mountinfo. The file system itself is
//! not asked, since it may be frozen.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::sync::Mutex;
use std::time::Instant;

use nix::poll::PollFlags;
use pveauth_protocol::internal::wait_for;

use super::pool::locked;

/// The only path at which pmxcfs is mounted.
pub(super) const PMXCFS_MOUNT_POINT: &str = "/etc/pve";

const NETWORK_TYPES: [&str; 7] = ["nfs", "nfs4", "cifs", "smb3", "ceph", "9p", "virtiofs"];

/// A type of file system, in rising order of the precautions that it needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum FileSystem {
    Local,
    Network,
    Fuse,
    /// A FUSE mount at /etc/pve with pmxcfs's mount options.
    Pmxcfs,
}

/// The mount table. Polling the open file shows when a mount has changed, so it is read only then.
struct MountTable {
    file: File,
    devices: Vec<(u64, FileSystem)>,
}

static TABLE: Mutex<Option<MountTable>> = Mutex::new(None);

pub(super) fn file_system_of(device: u64) -> io::Result<FileSystem> {
    let mut cached = locked(&TABLE);
    let table = match cached.take() {
        Some(table) if !table.has_changed() => table,
        Some(table) => MountTable::read(table.file)?,
        None => MountTable::read(File::open("/proc/self/mountinfo")?)?,
    };
    let mounts = cached.insert(table).devices.iter().filter(|(known, _)| *known == device);
    Ok(mounts.map(|(_, kind)| *kind).max().unwrap_or(FileSystem::Local))
}

impl MountTable {
    fn read(mut file: File) -> io::Result<Self> {
        let mut lines = Vec::with_capacity(16 << 10);
        file.rewind()?;
        file.read_to_end(&mut lines)?;
        Ok(Self {
            file,
            devices: String::from_utf8_lossy(&lines).lines().filter_map(mount).collect(),
        })
    }

    fn has_changed(&self) -> bool {
        wait_for(&self.file, PollFlags::POLLPRI, Instant::now()).is_ok()
    }
}

fn mount(line: &str) -> Option<(u64, FileSystem)> {
    let (mount_fields, source_fields) = line.split_once(" - ")?;
    let (mut mount_fields, mut source_fields) =
        (mount_fields.split(' ').skip(2), source_fields.split(' '));
    let (major, minor) = mount_fields.next()?.split_once(':')?;
    let kind = match [
        mount_fields.next()?,
        mount_fields.next()?,
        source_fields.next()?,
        source_fields.next()?,
    ] {
        ["/", PMXCFS_MOUNT_POINT, "fuse", "/dev/fuse"] => FileSystem::Pmxcfs,
        [_, _, kind, _] if kind.starts_with("fuse") => FileSystem::Fuse,
        [_, _, kind, _] if NETWORK_TYPES.contains(&kind) => FileSystem::Network,
        _ => return None,
    };
    Some((libc::makedev(major.parse().ok()?, minor.parse().ok()?), kind))
}
