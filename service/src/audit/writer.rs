//! Appends records to the audit log.
//!
//! The service, login engines and commands all write at once, without a lock: each opens the file
//! anew, and appends whole lines in one call. So logrotate need not tell anybody of a rotation.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt, fchown};
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use nix::unistd::{Group, gethostname};
use pveauth_common::clock;
use pveauth_common::names::UserId;
use pveauth_common::settings::Settings;

use super::record::{Event, format_record};

/// The directory of the log and its rotated files.
pub const DIR: &str = "/var/log/pveauth";
/// The name of the current file in [`DIR`].
pub const FILE: &str = "audit.jsonl";
/// The group that may read the log.
pub const GROUP: &str = "adm";

/// Appends a record. If that fails, as on a full disk, the record goes to syslog instead.
///
/// It may wait for the disk, so a login calls it only after its verdict.
pub fn record(user: Option<&UserId>, event: &Event<'_>) -> io::Result<()> {
    let line = format_record(clock::now(), &node_name(), user.map(UserId::as_str), event);
    append(&line).inspect_err(|error| send_to_syslog(error, &line))
}

/// Appends whole lines to this node's log. An error names the file.
pub(super) fn append(lines: &str) -> io::Result<()> {
    append_in(Path::new(DIR), lines)
        .map_err(|error| io::Error::new(error.kind(), format!("{DIR}/{FILE}: {error}")))
}

fn append_in(dir: &Path, lines: &str) -> io::Result<()> {
    let mut file = open(dir, FILE)?;
    let status = file.metadata()?;
    if !status.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    // A full disk or a crash may have torn the last line, which must not swallow this one.
    let mut last = [b'\n'];
    if let Some(end) = status.len().checked_sub(1) {
        file.read_at(&mut last, end)?;
    }
    if last == *b"\n" {
        file.write_all(lines.as_bytes())
    } else {
        file.write_all(format!("\n{lines}").as_bytes())
    }
}

/// Opens a file of the log's directory. What is missing is made, for root and [`GROUP`] alone.
pub(super) fn open(dir: &Path, name: &str) -> io::Result<File> {
    let path = dir.join(name);
    let mut options = OpenOptions::new();
    options.read(true).append(true).mode(0o600);
    options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY);
    match options.open(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        opened => return opened,
    }
    match DirBuilder::new().mode(0o700).create(dir) {
        Ok(()) => share_with_group(&File::open(dir)?, 0o750),
        Err(error) if fs::metadata(dir).is_err() => return Err(error),
        Err(_) => {}
    }
    let file = options.create(true).open(path)?;
    share_with_group(&file, 0o640);
    Ok(file)
}

/// If this fails, only root can read the log, which is better than a lost record.
fn share_with_group(file: &File, mode: u32) {
    let Ok(Some(group)) = Group::from_name(GROUP) else { return };
    let _ = fchown(file, None, Some(group.gid.as_raw()))
        .and_then(|()| file.set_permissions(Permissions::from_mode(mode)));
}

/// The `node` setting, or else the host name up to its first dot, as pmxcfs names a node. The store
/// is not asked, since it may be down.
pub(super) fn node_name() -> String {
    Settings::load(None).ok().and_then(|settings| settings.node).unwrap_or_else(|| {
        let host = gethostname().unwrap_or_default();
        host.to_string_lossy().split('.').next().unwrap_or_default().to_owned()
    })
}

fn send_to_syslog(error: &io::Error, line: &str) {
    let priority = libc::LOG_AUTHPRIV | libc::LOG_ERR;
    let message =
        format!("<{priority}>pveauth: not in the audit log: {error}: {}", line.trim_end());
    let _ = UnixDatagram::unbound().and_then(|socket| {
        socket.set_nonblocking(true)?;
        socket.send_to(message.as_bytes(), "/dev/log")
    });
}

#[cfg(test)]
mod tests {
    #![allow(clippy::unwrap_used)]

    use super::*;

    #[test]
    fn a_torn_line_does_not_swallow_the_next() {
        let dir = tempfile::tempdir().unwrap();
        ["{\"time\":1", "second\n", "third\n"]
            .iter()
            .for_each(|lines| append_in(dir.path(), lines).unwrap());
        let text = fs::read_to_string(dir.path().join(FILE)).unwrap();
        assert_eq!(text, "{\"time\":1\nsecond\nthird\n");
    }

    #[test]
    fn writers_do_not_mix_their_lines() {
        let parent = tempfile::tempdir().unwrap();
        let dir = &parent.path().join("log");
        std::thread::scope(|scope| {
            for letter in ["a", "b", "c", "d"] {
                let line = letter.repeat(3000) + "\n";
                scope.spawn(move || (0..100).for_each(|_| append_in(dir, &line).unwrap()));
            }
        });
        let text = fs::read_to_string(dir.join(FILE)).unwrap();
        let is_whole = |line: &&str| line.get(..1).is_some_and(|it| *line == it.repeat(3000));
        assert_eq!(text.lines().filter(is_whole).count(), 400);
    }

    #[test]
    fn a_link_or_a_pipe_is_not_written_to() {
        let dir = tempfile::tempdir().unwrap();
        let (log, other) = (dir.path().join(FILE), dir.path().join("other"));
        std::os::unix::fs::symlink(&other, &log).unwrap();
        assert!(append_in(dir.path(), "line\n").is_err() && !other.exists());
        fs::remove_file(&log).unwrap();
        nix::unistd::mkfifo(&log, nix::sys::stat::Mode::S_IRWXU).unwrap();
        assert!(append_in(dir.path(), "line\n").is_err());
    }
}
