//! FUSE's calls, translated to paths. As in pmxcfs, an open file is only its path, the kernel may
//! cache for a second, owners and modes are fixed, and there are no links.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{
    BsdFileFlags, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyEmpty, ReplyEntry, ReplyWrite, Request, TimeOrNow, WriteFlags,
};

use crate::cluster::Cluster;

const CACHED_FOR: &Duration = &Duration::from_secs(1);
const WWW_DATA: u32 = 33;

pub struct Mount {
    cluster: Cluster,
    inodes: Mutex<Inodes>,
}

#[derive(Default)]
struct Inodes {
    /// Inode 1 is the first.
    paths: Vec<PathBuf>,
    numbers: HashMap<PathBuf, u64>,
}

/// Sends the error, or else lets `$answer` send the reply.
macro_rules! respond {
    ($reply:ident, $result:expr, |$value:pat_param| $answer:expr) => {
        match $result {
            Ok($value) => $answer,
            Err(error) => $reply.error(io::Error::into(error)),
        }
    };
}

impl Mount {
    pub fn new(cluster: Cluster) -> Self {
        let mount = Self { cluster, inodes: Mutex::default() };
        mount.inode(Path::new(""));
        mount
    }

    fn inode(&self, path: &Path) -> INodeNo {
        let Inodes { paths, numbers } = &mut *self.inodes.lock().unwrap();
        INodeNo(*numbers.entry(path.to_owned()).or_insert_with(|| {
            paths.push(path.to_owned());
            paths.len() as u64
        }))
    }

    fn path(&self, inode: INodeNo) -> PathBuf {
        self.inodes.lock().unwrap().paths[inode.0 as usize - 1].clone()
    }

    fn attributes(&self, path: &Path) -> io::Result<FileAttr> {
        let status = self.cluster.status(path)?;
        let perm = match (status.is_dir, path.starts_with("priv")) {
            (true, true) => 0o700,
            (true, false) => 0o755,
            (false, true) => 0o600,
            (false, false) => 0o640,
        };
        Ok(FileAttr {
            ino: self.inode(path),
            size: status.size,
            blocks: status.size.div_ceil(512),
            atime: status.modified,
            mtime: status.modified,
            ctime: status.modified,
            crtime: status.modified,
            kind: if status.is_dir { FileType::Directory } else { FileType::RegularFile },
            perm,
            nlink: 1,
            uid: 0,
            gid: WWW_DATA,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        })
    }
}

impl Filesystem for Mount {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        respond!(reply, self.attributes(&self.path(parent).join(name)), |found| reply.entry(
            CACHED_FOR,
            &found,
            Generation(0)
        ));
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        respond!(reply, self.attributes(&self.path(inode)), |found| reply.attr(CACHED_FOR, &found));
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let path = self.path(inode);
        let changed = self.attributes(&path).and_then(|now| match (mode, size) {
            (Some(mode), _) if mode & 0o777 != u32::from(now.perm) => {
                Err(io::Error::from_raw_os_error(libc::EPERM))
            }
            (_, Some(size)) => self.cluster.truncate(&path, size),
            _ => {
                self.cluster.set_time(&path, modified == Some(TimeOrNow::SpecificTime(UNIX_EPOCH)))
            }
        });
        respond!(reply, changed.and_then(|()| self.attributes(&path)), |found| reply
            .attr(CACHED_FOR, &found));
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let path = self.path(parent).join(name);
        let made = self.cluster.make_dir(&path).and_then(|()| self.attributes(&path));
        respond!(reply, made, |made| reply.entry(CACHED_FOR, &made, Generation(0)));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        respond!(reply, self.cluster.remove_file(&self.path(parent).join(name)), |()| reply.ok());
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let path = self.path(parent).join(name);
        let removed = self
            .cluster
            .remove_dir(&path)
            .map(|()| self.inodes.lock().unwrap().numbers.remove(&path));
        respond!(reply, removed, |_| reply.ok());
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        _: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (from, to) = (self.path(parent).join(name), self.path(new_parent).join(new_name));
        let INodeNo(moved) = self.inode(&from);
        respond!(reply, self.cluster.rename(&from, &to), |()| {
            let Inodes { paths, numbers } = &mut *self.inodes.lock().unwrap();
            numbers.remove(&from);
            numbers.insert(to.clone(), moved);
            paths[moved as usize - 1] = to;
            reply.ok();
        });
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        respond!(reply, self.cluster.read(&self.path(inode)), |content| {
            let rest = content.get(offset as usize..).unwrap_or_default();
            reply.data(&rest[..rest.len().min(size as usize)]);
        });
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        respond!(reply, self.cluster.write(&self.path(inode), offset, bytes), |()| reply
            .written(bytes.len() as u32));
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        respond!(reply, self.cluster.list(&self.path(inode)), |paths| {
            let mut entries = paths
                .iter()
                .zip(1..)
                .skip(offset as usize)
                .filter_map(|(path, next)| Some((path, next, self.attributes(path).ok()?)));
            entries.any(|(path, next, found)| {
                reply.add(found.ino, next, found.kind, path.file_name().unwrap())
            });
            reply.ok();
        });
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let path = self.path(parent).join(name);
        let made = self.cluster.create(&path).and_then(|()| self.attributes(&path));
        respond!(reply, made, |made| reply.created(
            CACHED_FOR,
            &made,
            Generation(0),
            FileHandle(0),
            FopenFlags::empty()
        ));
    }
}
