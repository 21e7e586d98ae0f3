//! Reads pmxcfs's own SQLite database, which holds this node's last state while pmxcfs is down.
//!
//! The database is opened read-only, for one query at a time. SQLite's write-ahead log (WAL) lets
//! such a reader work beside pmxcfs without delaying it.

use std::ffi::OsString;
use std::fs::Metadata;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::error::{CallError, MISSING};
use super::root::ReadOp;
use crate::secret::Secret;
use crate::state_dir::is_trusted;

/// The path of pmxcfs's database.
pub const DATABASE: &str = "/var/lib/pve-cluster/config.db";

/// The inode of the top directory. Its own row holds the database's version.
const TOP: i64 = 0;
const DIRECTORY: u8 = 4;
const FILE: u8 = 8;

/// The longest wait for a pmxcfs that is recovering its log.
const BUSY_LIMIT: Duration = Duration::from_secs(10);

const DAMAGED: CallError = CallError::Database("it is damaged");

/// Runs one query on the database at `path`.
pub(super) fn run(
    path: &Path,
    query: ReadOp,
    name: &str,
    deadline: Instant,
) -> Result<Secret, CallError> {
    let before = trusted_status(path)?;
    let has_log = has_write_ahead_log(path)?;
    let result = open(path, has_log, deadline).and_then(|tree| tree.run(query, name));
    // Without a log SQLite takes no lock, so it would not notice a pmxcfs that has started since.
    let version = |status: &Metadata| (status.ino(), status.ctime(), status.ctime_nsec());
    if !has_log && version(&trusted_status(path)?) != version(&before) {
        return Err(CallError::ChangedWhileRead);
    }
    result
}

fn trusted_status(path: &Path) -> Result<Metadata, CallError> {
    match path.metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Err(CallError::Database("it is missing"))
        }
        Err(_) => Err(CallError::Database("it cannot be opened")),
        Ok(status) if !status.is_file() => Err(CallError::Database("it is not a regular file")),
        Ok(status) if !is_trusted(status.uid(), status.mode()) => {
            Err(CallError::Database("someone other than root can write it"))
        }
        Ok(status) => Ok(status),
    }
}

/// Whether the latest changes may be in the log. pmxcfs removes that when it stops cleanly.
fn has_write_ahead_log(path: &Path) -> Result<bool, CallError> {
    let mut log = OsString::from(path);
    log.push("-wal");
    match Path::new(&log).metadata() {
        Ok(status) => Ok(status.len() > 0),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        Err(_) => Err(CallError::Database("its write-ahead log cannot be opened")),
    }
}

fn open(path: &Path, has_log: bool, deadline: Instant) -> Result<Tree, CallError> {
    // Otherwise even a read-only connection creates the log, and writes to the log's index.
    let option = if has_log { "readonly_shm=1" } else { "immutable=1" };
    let path = percent_encode(path.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC);
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY
        | OpenFlags::SQLITE_OPEN_URI
        | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(format!("file:{path}?{option}"), flags)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.busy_timeout(deadline.saturating_duration_since(Instant::now()).min(BUSY_LIMIT))?;
    // One transaction, so that a path is followed within one state.
    connection.execute_batch("BEGIN")?;
    Ok(Tree(connection))
}

/// The table `tree`, which has a row for each file and directory.
struct Tree(Connection);

#[derive(Clone, Copy)]
struct Entry {
    inode: i64,
    kind: u8,
}

impl Tree {
    fn run(&self, query: ReadOp, name: &str) -> Result<Secret, CallError> {
        match query {
            ReadOp::Check => self.check().map(|()| Secret::default()),
            ReadOp::Read => self.read(self.find(name)?),
            ReadOp::List => self.list(self.find(name)?),
            ReadOp::Stamp => self.number("version", self.find(name)?),
            ReadOp::Modified => self.number("mtime", self.find(name)?),
            // pmxcfs stores no links.
            ReadOp::LinkTarget => Err(MISSING),
        }
    }

    /// Checks the whole database, since a lost row would look like a user without a second factor.
    fn check(&self) -> Result<(), CallError> {
        let result: String = self.0.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        if result != "ok" {
            return Err(DAMAGED);
        }
        // pmxcfs itself refuses to start with an entry that has no directory.
        let lost = "SELECT count(*) FROM tree WHERE parent != 0 \
                    AND parent NOT IN (SELECT inode FROM tree WHERE type = 4)";
        if self.0.query_row(lost, [], |row| row.get::<_, i64>(0))? > 0 {
            return Err(DAMAGED);
        }
        match self.find("user.cfg") {
            Err(MISSING) => Err(CallError::Database("it has no user.cfg")),
            other => other.map(drop),
        }
    }

    fn find(&self, path: &str) -> Result<Entry, CallError> {
        let mut children = self.0.prepare(
            "SELECT inode, type FROM tree WHERE parent = ?1 AND name = ?2 AND inode != 0",
        )?;
        let mut entry = Entry { inode: TOP, kind: DIRECTORY };
        for name in path.split('/').filter(|name| !matches!(*name, "" | ".")) {
            let rows = children.query_map((entry.inode, name), |row| {
                Ok(Entry { inode: row.get(0)?, kind: row.get(1)? })
            })?;
            entry = match rows.collect::<Result<Vec<_>, _>>()?[..] {
                [] => return Err(MISSING),
                [only] => only,
                _ => return Err(DAMAGED),
            };
        }
        Ok(entry)
    }

    fn read(&self, file: Entry) -> Result<Secret, CallError> {
        if file.kind != FILE {
            return Err(CallError::NotAFile);
        }
        let select = "SELECT data FROM tree WHERE inode = ?1";
        Ok(self.0.query_row(select, [file.inode], |row| {
            Ok(row.get_ref(0)?.as_bytes_or_null()?.unwrap_or_default().into())
        })?)
    }

    fn list(&self, directory: Entry) -> Result<Secret, CallError> {
        let mut select =
            self.0.prepare("SELECT name FROM tree WHERE parent = ?1 AND inode != 0")?;
        let (mut rows, mut names) = (select.query([directory.inode])?, Vec::new());
        while let Some(row) = rows.next()? {
            names.extend_from_slice(row.get_ref(0)?.as_bytes().map_err(|_| DAMAGED)?);
            names.push(0);
        }
        Ok(names.into())
    }

    fn number(&self, column: &'static str, entry: Entry) -> Result<Secret, CallError> {
        let select = format!("SELECT {column} FROM tree WHERE inode = ?1");
        let number: i64 = self.0.query_row(&select, [entry.inode], |row| row.get(0))?;
        Ok(number.to_ne_bytes().as_slice().into())
    }
}

impl From<rusqlite::Error> for CallError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::CannotOpen | ErrorCode::PermissionDenied) => {
                Self::Database("it cannot be opened, or config.db-shm is missing")
            }
            Some(ErrorCode::SystemIoFailure) => Self::Database("the disk gave an I/O error"),
            Some(
                ErrorCode::DatabaseBusy
                | ErrorCode::FileLockingProtocolFailed
                | ErrorCode::ReadOnly,
            ) => Self::Database("pmxcfs stopped in the middle of a write to it"),
            _ => DAMAGED,
        }
    }
}
