//! The worker's reads.

use std::ffi::CStr;

use nix::fcntl::{AtFlags, OFlag, openat};
use nix::sys::stat::{Mode, fstat, fstatat};

use super::sieve::Sieve;
use super::{CHUNK, Exchange, MAX_PATH, Root};
use crate::store::process::{read_link, true_size};
use crate::store::protocol::Failure;
use crate::text::MAX_FILE_BYTES;

/// Sends a file, and fails unless exactly as many bytes came as it holds, before and after.
pub(super) fn read(
    root: &Root,
    path: &CStr,
    sieve: Option<&Sieve<'_>>,
    exchange: &mut Exchange<'_>,
) -> Result<(), Failure> {
    let file = openat(
        &root.dir,
        path,
        OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOCTTY,
        Mode::empty(),
    )?;
    let mode = fstat(&file)?.st_mode;
    if mode & libc::S_IFMT != libc::S_IFREG {
        return Err(Failure::NotAFile);
    }
    if mode & libc::S_IWOTH != 0 {
        return Err(Failure::WorldWritable);
    }
    let size = true_size(&file)?;
    let unread = usize::try_from(size).ok().filter(|size| *size <= MAX_FILE_BYTES);
    let mut unread = unread.ok_or(Failure::TooLarge)?;
    exchange.announce(unread)?;
    let mut chunk = [0; CHUNK];
    loop {
        let length = nix::unistd::read(&file, &mut chunk)?;
        unread = unread.checked_sub(length).ok_or(Failure::Cut)?;
        match (&mut chunk[..length], sieve) {
            ([], _) if unread == 0 && true_size(&file)? == size => return Ok(()),
            ([], _) => return Err(Failure::Cut),
            (piece, Some(sieve)) => exchange.give(sieve.sift(piece))?,
            (piece, None) => exchange.give(piece)?,
        }
    }
}

pub(super) fn stamp(root: &Root, path: &CStr, exchange: &mut Exchange<'_>) -> Result<(), Failure> {
    let status = fstatat(&root.dir, path, AtFlags::empty())?;
    exchange.announce(5 * size_of::<i128>())?;
    let numbers: [i128; 5] = [
        status.st_ino.into(),
        status.st_size.into(),
        status.st_mtime.into(),
        status.st_ctime.into(),
        status.st_ctime_nsec.into(),
    ];
    exchange.give(numbers.map(i128::to_ne_bytes).as_flattened())
}

pub(super) fn link_target(
    root: &Root,
    path: &CStr,
    exchange: &mut Exchange<'_>,
) -> Result<(), Failure> {
    exchange.reply(read_link(&root.dir, path, &mut [0; MAX_PATH])?)
}
