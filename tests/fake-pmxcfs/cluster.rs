//! pmxcfs's rules, by path.
//!
//! Files in the control directory switch faults on: `no-quorum`, `full`, and `hang`, which holds
//! `OPERATION PATH-PREFIX`. A request that matches makes `hanging`, and waits until `hang` is gone.

use std::fs::{self, OpenOptions};
use std::io::{Error, Result};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

const FILE_LIMIT: u64 = 1 << 20;
const LOCK_EXPIRY: Duration = Duration::from_secs(120);

pub struct Cluster {
    data: PathBuf,
    control: PathBuf,
    started: SystemTime,
}

pub struct Status {
    pub is_dir: bool,
    pub size: u64,
    pub modified: SystemTime,
}

fn refuse<T>(errno: i32) -> Result<T> {
    Err(Error::from_raw_os_error(errno))
}

impl Cluster {
    pub fn new(data: PathBuf, control: PathBuf) -> Self {
        Self { data, control, started: SystemTime::now() }
    }

    /// The path in the data directory, once any hang for this request is over.
    fn reach(&self, operation: &str, path: &Path) -> PathBuf {
        let request = format!("{operation} {}", path.display());
        while fs::read_to_string(self.control.join("hang"))
            .is_ok_and(|hang| !hang.is_empty() && request.starts_with(&hang))
        {
            let _ = fs::write(self.control.join("hanging"), "");
            std::thread::sleep(Duration::from_millis(5));
        }
        self.data.join(path)
    }

    fn reach_to_change(&self, operation: &str, path: &Path) -> Result<PathBuf> {
        let reached = self.reach(operation, path);
        if self.control.join("no-quorum").exists() { refuse(libc::EACCES) } else { Ok(reached) }
    }

    fn generated(&self, path: &Path) -> Option<Vec<u8>> {
        let counter =
            |name: &str| fs::metadata(self.data.join(name)).map_or(0, |file| file.ctime_nsec());
        let started = self.started.duration_since(UNIX_EPOCH).ok()?.as_secs();
        let json = match path.to_str()? {
            ".version" => {
                serde_json::json!({"starttime": started, "user.cfg": counter("user.cfg"), "domains.cfg": counter("domains.cfg")})
            }
            ".members" => {
                serde_json::json!({"nodename": self.control.file_name()?.to_str()?, "version": 0})
            }
            _ => return None,
        };
        Some(json.to_string().into_bytes())
    }

    pub fn status(&self, path: &Path) -> Result<Status> {
        let reached = self.reach("stat", path);
        if let Some(content) = self.generated(path) {
            return Ok(Status { is_dir: false, size: content.len() as u64, modified: UNIX_EPOCH });
        }
        let file = fs::metadata(reached)?;
        Ok(Status {
            is_dir: file.is_dir(),
            size: file.len(),
            modified: UNIX_EPOCH + Duration::from_secs(file.mtime().unsigned_abs()),
        })
    }

    pub fn list(&self, path: &Path) -> Result<Vec<PathBuf>> {
        fs::read_dir(self.reach("list", path))?
            .map(|entry| Ok(path.join(entry?.file_name())))
            .collect()
    }

    pub fn read(&self, path: &Path) -> Result<Vec<u8>> {
        let reached = self.reach("read", path);
        self.generated(path).map_or_else(|| fs::read(reached), Ok)
    }

    pub fn create(&self, path: &Path) -> Result<()> {
        fs::File::create_new(self.reach_to_change("create", path)?).map(drop)
    }

    /// A write past the limit fails, and leaves what was written before it.
    pub fn write(&self, path: &Path, offset: u64, bytes: &[u8]) -> Result<()> {
        let file = OpenOptions::new().write(true).open(self.reach_to_change("write", path)?)?;
        match offset + bytes.len() as u64 {
            _ if self.control.join("full").exists() => refuse(libc::ENOSPC),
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
