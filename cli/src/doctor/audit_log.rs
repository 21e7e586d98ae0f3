//! Checks that the audit log can be written, is rotated, and is closed to other users.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::sys::statvfs::{FsFlags, statvfs};
use pveauth_common::clock;
use pveauth_common::state_dir::is_trusted;
use pveauth_service::internal::audit::{DIR, FILE, Record};

use super::report::Findings;
use crate::Result;

/// logrotate starts a new file each day. After this many seconds it plainly does not.
const MAX_FILE_AGE: u64 = 35 * 86_400;

/// Runs the check `audit-log`.
pub fn examine(found: &mut Findings) -> Result<String> {
    let path = Path::new(DIR).join(FILE);
    let (dir, file) = match (fs::metadata(DIR), fs::symlink_metadata(&path)) {
        (Ok(dir), Ok(file)) => (dir, file),
        (Err(error), _) | (_, Err(error)) if error.kind() == ErrorKind::NotFound => {
            return Ok(format!("the next login or sync starts {DIR}/{FILE}"));
        }
        (Err(error), _) | (_, Err(error)) => return Err(format!("{DIR}: {error}").into()),
    };
    if !file.is_file() {
        let what = format!("nothing is recorded, since {DIR}/{FILE} is not a regular file");
        found.problem(what, "move it away");
        return Ok(String::new());
    }
    let is_open_to_all = dir.mode() & 0o001 != 0 && file.mode() & 0o004 != 0;
    if is_open_to_all || [&dir, &file].iter().any(|it| !is_trusted(it.uid(), it.mode())) {
        found.problem(
            "others than root can write the audit log, or everybody can read it",
            format!("run: chown -R root:adm {DIR} && chmod -R u=rwX,g=rX,o= {DIR}"),
        );
    }
    let disk = statvfs(DIR)?;
    if disk.blocks() > 0 && disk.blocks_free() == 0 || disk.flags().contains(FsFlags::ST_RDONLY) {
        let what = format!("nothing is recorded, since the disk of {DIR} is full or read-only");
        found.problem(what, "make room there; until then, the records go to the journal");
    }
    if first_time(&path).is_some_and(|first| clock::now().saturating_sub(first) > MAX_FILE_AGE) {
        found.note(
            "the audit log has not been rotated for over a month",
            "install logrotate, and see whether 'logrotate --debug /etc/logrotate.d/pveauth' passes",
        );
    }
    Ok(format!("is written to {DIR}/{FILE}"))
}

/// The time of the first record, if one is near the file's start.
fn first_time(path: &Path) -> Option<u64> {
    let lines = BufReader::new(File::open(path).ok()?.take(4 << 20)).split(b'\n');
    lines.map_while(|line| line.ok()).find_map(|line| Some(Record::parse(&line)?.time))
}
