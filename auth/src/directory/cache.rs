//! This node's cache of directories' users: files that only root reads, named after the user.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use pveauth_common::names::UserId;
use pveauth_common::state_dir::StateDir;

use super::formats::CacheRecord;
use crate::Host;

const DIRECTORY: &str = "directory";
const LOCK: &str = "lock";

/// The lock is held for one small write.
const LOCK_TIMEOUT: Duration = Duration::from_secs(5);

/// Something that has just happened. It is an empty file's time, and need not survive a crash.
#[derive(Clone, Copy)]
pub(super) enum Mark {
    /// Active Directory accepted the user's password.
    Bound,
    /// A login timed out on the directory, and no server sent anything.
    Silence,
    /// The same, but a server had begun to answer.
    Stall,
}

impl Mark {
    fn ending(self) -> &'static str {
        match self {
            Self::Bound => "bound",
            Self::Silence => "silence",
            Self::Stall => "stall",
        }
    }

    fn seconds(self) -> u64 {
        match self {
            Self::Bound => 60,
            // Long enough for the three or more questions of one login by key.
            Self::Silence | Self::Stall => 15,
        }
    }
}

/// A time in the future is not recent: the clock has been set back, by who knows how much.
pub(super) fn is_within(seconds: u64, then: u64, now: u64) -> bool {
    now.checked_sub(then).is_some_and(|age| age < seconds)
}

/// Of one user.
pub(super) struct UserCache<'a> {
    pub host: &'a Host,
    pub user: &'a UserId,
}

impl UserCache<'_> {
    /// Every user of whom something is remembered.
    pub(super) fn users(host: &Host) -> io::Result<Vec<UserId>> {
        let files = match host.state_dir.join(DIRECTORY).read_dir() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            files => files?,
        };
        let mut users = Vec::new();
        for file in files {
            let name = file?.file_name();
            let user = name.to_str().and_then(|name| name.rsplit_once('.'));
            users.extend(user.and_then(|(user, _)| UserId::parse(user)));
        }
        users.sort();
        users.dedup();
        Ok(users)
    }

    pub(super) fn read<T: CacheRecord>(&self) -> io::Result<Option<T>> {
        if !self.has(T::ENDING)? {
            return Ok(None);
        }
        let damaged = || {
            let cure = "it is damaged, or a newer pveauth wrote it; delete it";
            io::Error::other(format!("{}: {cure}", self.path(T::ENDING).display()))
        };
        let content = self.open()?.read(&self.name(T::ENDING))?;
        content.map(|content| T::parse(&content).ok_or_else(damaged)).transpose()
    }

    pub(super) fn write<T: CacheRecord>(&self, record: &T) -> io::Result<()> {
        let dir = self.open()?;
        let _alone = dir.lock(LOCK, LOCK_TIMEOUT)?;
        dir.replace(&self.name(T::ENDING), record.to_text()?.as_bytes(), 0o600)
    }

    /// Changes a record, if there is one, with no other writer in between. Returns it as changed.
    pub(super) fn change<T: CacheRecord>(
        &self,
        change: impl FnOnce(&mut T),
    ) -> io::Result<Option<T>> {
        let dir = self.open()?;
        let _alone = dir.lock(LOCK, LOCK_TIMEOUT)?;
        let Some(mut record) = self.read::<T>()? else { return Ok(None) };
        change(&mut record);
        dir.replace(&self.name(T::ENDING), record.to_text()?.as_bytes(), 0o600)?;
        Ok(Some(record))
    }

    pub(super) fn forget<T: CacheRecord>(&self) -> io::Result<()> {
        if !self.has(T::ENDING)? {
            return Ok(());
        }
        let dir = self.open()?;
        // Or a change that is under way would bring it back.
        let _alone = dir.lock(LOCK, LOCK_TIMEOUT)?;
        dir.remove(&self.name(T::ENDING))
    }

    pub(super) fn is_marked(&self, mark: Mark) -> bool {
        let marked_at = || {
            self.has(mark.ending()).ok().filter(|has| *has)?;
            let file = self.open().ok()?.open(&self.name(mark.ending())).ok()??;
            file.metadata().ok()?.modified().ok()?.duration_since(UNIX_EPOCH).ok()
        };
        marked_at().is_some_and(|then| is_within(mark.seconds(), then.as_secs(), self.host.now()))
    }

    pub(super) fn mark(&self, mark: Mark) -> io::Result<()> {
        let file = self.open()?.lock(&self.name(mark.ending()), LOCK_TIMEOUT)?;
        file.set_modified(UNIX_EPOCH + Duration::from_secs(self.host.now()))
    }

    pub(super) fn unmark(&self, marks: &[Mark]) -> io::Result<()> {
        for ending in marks.iter().map(|mark| mark.ending()) {
            if self.has(ending)? {
                self.open()?.remove(&self.name(ending))?;
            }
        }
        Ok(())
    }

    /// Most files are not there, and asking so costs least and creates nothing.
    fn has(&self, ending: &str) -> io::Result<bool> {
        match self.path(ending).symlink_metadata() {
            Ok(_) => Ok(true),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            Err(error) => {
                Err(io::Error::other(format!("{}: {error}", self.path(ending).display())))
            }
        }
    }

    fn open(&self) -> io::Result<StateDir> {
        StateDir::create(&self.host.state_dir, 0o755)?.child(DIRECTORY, 0o700)
    }

    fn name(&self, ending: &str) -> String {
        format!("{}.{ending}", self.user.as_str())
    }

    fn path(&self, ending: &str) -> PathBuf {
        self.host.state_dir.join(DIRECTORY).join(self.name(ending))
    }
}
