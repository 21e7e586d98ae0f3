//! One sign-in's place, in a table that all of the node's logins share through a file.

use std::io;
use std::path::Path;
use std::time::Duration;

use data_encoding::HEXLOWER;
use pveauth_common::protocol::RUN_DIR;
use pveauth_common::secret::Secret;
use pveauth_common::state_dir::StateDir;

use super::places::{RateLimitTable, Source};
use crate::{Denial, Host};

/// Dropping it ends the sign-in.
pub(crate) struct Place<'a> {
    table: Table,
    host: &'a Host,
    source: Source,
    id: String,
}

struct Table {
    dir: StateDir,
    file: String,
    timeout: Duration,
}

impl<'a> Place<'a> {
    pub fn take(
        host: &'a Host,
        realm: &str,
        source: Source,
        timeout: Duration,
    ) -> Result<Self, Denial> {
        let run = StateDir::create(Path::new(RUN_DIR), 0o700)?;
        let table =
            Table { dir: run.child("openid", 0o700)?, file: format!("{realm}.json"), timeout };
        let id = HEXLOWER.encode(&Secret::random(8)?);
        if !table.change(|places| places.take(&id, &source, host.now()))? {
            return Err(Denial::TooManySignIns);
        }
        Ok(Self { table, host, source, id })
    }

    pub fn check_kept(&self) -> Result<(), Denial> {
        match self.table.read()?.holds(&self.id) {
            true => Ok(()),
            false => Err(Denial::SignIn("has expired, and made room for another")),
        }
    }

    pub fn succeed(self) -> Result<(), Denial> {
        Ok(self.table.change(|places| places.succeed(&self.id, &self.source, self.host.now()))?)
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        // A place that stays open can be taken over all the same.
        let _ = self.table.change(|places| places.close(&self.id));
    }
}

impl Table {
    /// The table admits nobody, so one that cannot be parsed starts afresh.
    fn read(&self) -> io::Result<RateLimitTable> {
        Ok(self
            .dir
            .read(&self.file)?
            .and_then(|bytes| RateLimitTable::parse(&bytes))
            .unwrap_or_default())
    }

    fn change<T>(&self, change: impl FnOnce(&mut RateLimitTable) -> T) -> io::Result<T> {
        let _alone = self.dir.lock("lock", self.timeout)?;
        let before = self.read()?;
        let mut places = before.clone();
        let result = change(&mut places);
        if places != before {
            self.dir.replace(&self.file, &places.to_bytes(), 0o600)?;
        }
        Ok(result)
    }
}
