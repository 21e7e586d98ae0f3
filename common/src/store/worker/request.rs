//! What the store asks of a worker, and how the worker replies.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use nix::errno::Errno;

use crate::link::Frame;
use crate::secret::Secret;
use crate::store::failure::Failure;
use crate::store::root::{Place, Query};
use crate::text::MAX_FILE_BYTES;

/// A file, and room for paths.
pub const MAX_MESSAGE_BYTES: usize = MAX_FILE_BYTES + (16 << 10);

const QUERIES: [Query; 6] =
    [Query::Check, Query::Read, Query::Stamp, Query::LinkTarget, Query::List, Query::Modified];

/// The names are below the store's directory.
pub(in crate::store) enum Request<'a> {
    /// The directory's device and inode.
    Identify,
    Query(Query, &'a str),
    /// One try, which fails with EEXIST if another holds the lock.
    Lock(&'a str),
    Unlock(&'a str),
    /// Writes a file's next content beside it.
    Stage(&'a str, &'a [u8]),
    /// Renames that into place.
    Commit(&'a str),
    Remove(&'a str),
    /// An exclusive create of an empty file, which takes no lock.
    Create(&'a str),
    /// A removal that takes no lock.
    Discard(&'a str),
}

impl<'a> Request<'a> {
    pub(in crate::store) fn to_frame(&self, place: &Place) -> Frame {
        let (kind, name, content): (u8, &str, &[u8]) = match *self {
            Self::Identify => (b'i', "", b""),
            Self::Query(query, name) => (query as u8, name, b""),
            Self::Lock(name) => (b'l', name, b""),
            Self::Unlock(name) => (b'u', name, b""),
            Self::Stage(name, content) => (b's', name, content),
            Self::Commit(name) => (b'm', name, b""),
            Self::Create(name) => (b'c', name, b""),
            Self::Discard(name) => (b'd', name, b""),
            Self::Remove(name) => (b'r', name, b""),
        };
        let (dir, device) = (place.dir.as_os_str().as_bytes(), place.device.to_ne_bytes());
        Frame::new(kind, &[dir, &device, &[place.is_fuse.into()], name.as_bytes(), content])
    }

    pub(super) fn from_frame(frame: &'a Frame) -> Option<(Self, Place)> {
        let (kind, fields) = frame.parts()?;
        let [dir, device, is_fuse, name, content] = fields[..] else { return None };
        let name = std::str::from_utf8(name).ok()?;
        let request = match kind {
            b'i' => Self::Identify,
            b'l' => Self::Lock(name),
            b'u' => Self::Unlock(name),
            b's' => Self::Stage(name, content),
            b'm' => Self::Commit(name),
            b'c' => Self::Create(name),
            b'd' => Self::Discard(name),
            b'r' => Self::Remove(name),
            _ => Self::Query(QUERIES.into_iter().find(|query| *query as u8 == kind)?, name),
        };
        let device = u64::from_ne_bytes(device.try_into().ok()?);
        Some((
            request,
            Place { dir: OsStr::from_bytes(dir).into(), device, is_fuse: is_fuse == [1] },
        ))
    }
}

pub(super) fn frame_of_reply(reply: &Result<Secret, Failure>) -> Frame {
    match reply {
        Ok(content) => Frame::new(b'+', &[content]),
        Err(failure) => Frame::new(b'-', &[&failure.number().to_ne_bytes()]),
    }
}

pub(in crate::store) fn reply_in(frame: &Frame) -> Result<Secret, Failure> {
    let (kind, fields) = frame.parts().ok_or(Errno::EBADMSG)?;
    match (kind, &fields[..]) {
        (b'+', [content]) => Ok((*content).into()),
        (b'-', [[a, b, c, d]]) => Err(Failure::numbered(i32::from_ne_bytes([*a, *b, *c, *d]))),
        _ => Err(Errno::EBADMSG.into()),
    }
}
