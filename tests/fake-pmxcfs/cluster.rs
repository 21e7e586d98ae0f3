//! pmxcfs's rules, by path.

use std::collections::HashMap;
use std::fs::{self, OpenOptions};
use std::io::{Error, Result};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::FileType;

use crate::control::Control;
use crate::generated::{self, Counters};

pub const WWW_DATA: u32 = 33;

const FILE_LIMIT: u64 = 1 << 20;
const LOCK_EXPIRY: Duration = Duration::from_secs(120);
/// A round trip through the cluster.
const GAP: Duration = Duration::from_micros(400);
const LINK: &str = "local";

pub struct Cluster {
    data: PathBuf,
    pub control: Control,
    counters: Mutex<Counters>,
    /// A generated file is made when its status is asked for, and reads give what was made last.
    generated: Mutex<HashMap<PathBuf, Vec<u8>>>,
}

pub struct Status {
    pub kind: FileType,
    pub mode: u16,
    pub size: u64,
    pub modified: SystemTime,
}

pub fn refuse<T>(errno: i32) -> Result<T> {
    Err(Error::from_raw_os_error(errno))
}

impl Cluster {
    pub fn new(data: PathBuf, control: PathBuf) -> Self {
        let counters = Mutex::new(Counters::new(&data));
        Self { data, control: Control(control), counters, generated: Mutex::default() }
    }

    /// The path in the data directory, once any hang for this request is over.
    fn reach(&self, operation: &str, path: &Path) -> PathBuf {
        self.control.admit(&format!("{operation} {}", path.display()));
        self.data.join(path)
    }

    fn reach_to_change(&self, operation: &str, path: &Path) -> Result<PathBuf> {
        let reached = self.reach(operation, path);
        match self.has_quorum() {
            false => refuse(libc::EACCES),
            true if self.control.is_on("busy") => refuse(libc::EBUSY),
            true => Ok(reached),
        }
    }

    fn has_quorum(&self) -> bool {
        !self.control.is_on("no-quorum")
    }

    fn record_missing(&self, path: &Path) {
        self.control.record(&format!("missing {}", path.display()));
    }

    pub fn version(&self) -> Vec<u8> {
        self.counters.lock().unwrap().version(&self.data)
    }

    pub fn members(&self) -> Vec<u8> {
        generated::members(&self.control.node(), &self.data, self.has_quorum())
    }

    pub fn link_target(&self) -> String {
        format!("nodes/{}", self.control.node())
    }

    pub fn status(&self, path: &Path) -> Result<Status> {
        let reached = self.reach("stat", path);
        let made_up = |kind, mode, size| Status { kind, mode, size, modified: UNIX_EPOCH };
        let generate = |content: Vec<u8>| {
            let size = content.len() as u64;
            self.generated.lock().unwrap().insert(path.to_owned(), content);
            made_up(FileType::RegularFile, 0o440, size)
        };
        match path.to_str() {
            Some(".version") => return Ok(generate(self.version())),
            Some(".members") => return Ok(generate(self.members())),
            Some(LINK) => return Ok(made_up(FileType::Symlink, 0o755, 0)),
            _ => {}
        }
        let file = fs::metadata(reached).inspect_err(|_| self.record_missing(path))?;
        let (kind, mode) = match (file.is_dir(), path.starts_with("priv")) {
            (true, true) => (FileType::Directory, 0o700),
            (true, false) => (FileType::Directory, 0o755),
            (false, true) => (FileType::RegularFile, 0o600),
            (false, false) => (FileType::RegularFile, 0o640),
        };
        let mode = if self.has_quorum() { mode } else { mode & 0o555 };
        let modified = UNIX_EPOCH + Duration::from_secs(file.mtime().unsigned_abs());
        Ok(Status { kind, mode, size: file.len(), modified })
    }

    pub fn list(&self, path: &Path) -> Result<Vec<(PathBuf, FileType)>> {
        let mut entries = Vec::new();
        for entry in fs::read_dir(self.reach("list", path))? {
            let entry = entry?;
            entries.push((
                path.join(entry.file_name()),
                FileType::from_std(entry.file_type()?).unwrap(),
            ));
        }
        if path == Path::new("") {
            entries.extend(generated::NAMES.map(|name| (name.into(), FileType::RegularFile)));
            entries.push((LINK.into(), FileType::Symlink));
        }
        Ok(entries)
    }

    pub fn open(&self, path: &Path) -> Result<()> {
        let reached = self.reach("open", path);
        if self.generated.lock().unwrap().contains_key(path) {
            return Ok(());
        }
        fs::metadata(reached).map(drop).inspect_err(|_| self.record_missing(path))
    }

    /// A piece of whichever file has the path now. Past the start, the request is `read-on`.
    pub fn read(&self, path: &Path, offset: usize, size: usize) -> Result<Vec<u8>> {
        let reached = self.reach(if offset == 0 { "read" } else { "read-on" }, path);
        let generated = self.generated.lock().unwrap().get(path).cloned();
        let content = generated.map_or_else(|| fs::read(reached), Ok)?;
        let rest = content.get(offset..).unwrap_or_default();
        Ok(rest[..rest.len().min(size)].to_vec())
    }

    pub fn whole_file(&self, path: &Path) -> Result<Vec<u8>> {
        fs::read(self.reach("read", path)).inspect_err(|_| self.record_missing(path))
    }

    /// Passes the time for which a file that was moved aside has no successor.
    pub fn gap(&self, path: &Path) {
        self.reach("gap", path);
        std::thread::sleep(GAP);
    }

    pub fn create(&self, path: &Path) -> Result<()> {
        let reached = self.reach_to_change("create", path)?;
        // Even an empty file takes a row of the database.
        if self.control.is_on("full") {
            return refuse(libc::ENOSPC);
        }
        fs::File::create_new(reached).map(drop)
    }

    /// A write past the limit fails, and leaves what was written before it.
    pub fn write(&self, path: &Path, offset: u64, bytes: &[u8]) -> Result<()> {
        let file = OpenOptions::new().write(true).open(self.reach_to_change("write", path)?)?;
        match offset + bytes.len() as u64 {
            _ if self.control.is_on("full") => refuse(libc::ENOSPC),
            end if end > FILE_LIMIT => refuse(libc::EFBIG),
            _ => file.write_all_at(bytes, offset),
        }
    }

    pub fn truncate(&self, path: &Path, length: u64) -> Result<()> {
        OpenOptions::new()
            .write(true)
            .open(self.reach_to_change("truncate", path)?)?
            .set_len(length)
    }

    /// Setting a lock's time to 0 asks for the lock, which is dropped if it has expired.
    pub fn set_time(&self, path: &Path, is_zero: bool) -> Result<()> {
        let reached = self.reach_to_change("utime", path)?;
        if !(is_zero && path.starts_with("priv/lock")) {
            return Ok(());
        }
        if fs::metadata(&reached)?.modified()?.elapsed().is_ok_and(|age| age > LOCK_EXPIRY) {
            fs::remove_dir(reached)?;
        }
        refuse(libc::EACCES)
    }

    pub fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        fs::rename(self.reach_to_change("rename", from)?, self.data.join(to))
    }

    pub fn remove_file(&self, path: &Path) -> Result<()> {
        fs::remove_file(self.reach_to_change("unlink", path)?)
    }

    pub fn make_dir(&self, path: &Path) -> Result<()> {
        fs::create_dir(self.reach_to_change("mkdir", path)?)
    }

    pub fn remove_dir(&self, path: &Path) -> Result<()> {
        fs::remove_dir(self.reach_to_change("rmdir", path)?)
    }
}
