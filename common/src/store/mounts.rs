//! What kind of file system a device holds. The file system is not asked, since it may be frozen.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::sync::Mutex;
use std::time::Instant;

use nix::poll::PollFlags;
use pveauth_protocol::internal::wait_for;

use super::pool::locked;

/// pmxcfs is always mounted here.
pub(super) const PMXCFS_MOUNT_POINT: &str = "/etc/pve";

const NETWORK_TYPES: [&str; 7] = ["nfs", "nfs4", "cifs", "smb3", "ceph", "9p", "virtiofs"];

/// In rising order of the care that they take.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum FileSystem {
    Local,
    Network,
    Fuse,
    /// Mounted as pmxcfs is, and where it is.
    Pmxcfs,
}

/// The open table says when a mount has changed, so it is read only then.
struct Table {
    file: File,
    devices: Vec<(u64, FileSystem)>,
}

static TABLE: Mutex<Option<Table>> = Mutex::new(None);

pub(super) fn file_system_of(device: u64) -> io::Result<FileSystem> {
    let mut kept = locked(&TABLE);
    let table = match kept.take() {
        Some(table) if !table.has_changed() => table,
        Some(table) => Table::read(table.file)?,
        None => Table::read(File::open("/proc/self/mountinfo")?)?,
    };
    let mounts = kept.insert(table).devices.iter().filter(|(known, _)| *known == device);
    Ok(mounts.map(|(_, kind)| *kind).max().unwrap_or(FileSystem::Local))
}

impl Table {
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
    let (place, origin) = line.split_once(" - ")?;
    let (mut place, mut origin) = (place.split(' ').skip(2), origin.split(' '));
    let (major, minor) = place.next()?.split_once(':')?;
    let kind = match [place.next()?, place.next()?, origin.next()?, origin.next()?] {
        ["/", PMXCFS_MOUNT_POINT, "fuse", "/dev/fuse"] => FileSystem::Pmxcfs,
        [_, _, kind, _] if kind.starts_with("fuse") => FileSystem::Fuse,
        [_, _, kind, _] if NETWORK_TYPES.contains(&kind) => FileSystem::Network,
        _ => return None,
    };
    Some((libc::makedev(major.parse().ok()?, minor.parse().ok()?), kind))
}
