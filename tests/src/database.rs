//! Writes the SQLite database that pmxcfs keeps, for the imitation, which has none of its own.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rusqlite::Connection;
use rusqlite::config::DbConfig;

const DIRECTORY: u8 = 4;
const FILE: u8 = 8;

/// An open database. As with pmxcfs, its latest changes are only in the write-ahead log.
pub(crate) struct Database(Connection);

impl Database {
    pub(crate) fn open(directory: &str) -> Self {
        fs::create_dir_all(directory).unwrap();
        let path = format!("{directory}/config.db");
        let connection = Connection::open(&path).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        let columns = "inode INTEGER PRIMARY KEY, parent, version, writer, mtime, type, name, data";
        let set_up =
            format!("PRAGMA journal_mode=WAL; CREATE TABLE IF NOT EXISTS tree ({columns})");
        connection.execute_batch(&set_up).unwrap();
        Self(connection)
    }

    /// Replaces all rows with the files of a directory.
    pub(crate) fn save(&self, files: &str) {
        let top = "INSERT INTO tree VALUES (0, 0, 1, 0, 0, 8, '__version__', NULL)";
        self.0.execute_batch(&format!("BEGIN; DELETE FROM tree; {top}")).unwrap();
        self.add(0, Path::new(files));
        self.0.execute_batch("COMMIT").unwrap();
    }

    /// Closes it as a killed process does, so that the log stays.
    pub(crate) fn abandon(self) {
        self.0.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).unwrap();
    }

    fn add(&self, parent: i64, directory: &Path) {
        // The daemon may remove a file meanwhile.
        for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
            let kind = if entry.path().is_dir() { DIRECTORY } else { FILE };
            let data = fs::read(entry.path()).ok().filter(|data| !data.is_empty());
            let row = (parent, kind, entry.file_name().into_string().unwrap(), data);
            let insert = "INSERT INTO tree VALUES (NULL, ?1, 1, 0, unixepoch(), ?2, ?3, ?4)";
            self.0.execute(insert, row).unwrap();
            self.add(self.0.last_insert_rowid(), &entry.path());
        }
    }
}
