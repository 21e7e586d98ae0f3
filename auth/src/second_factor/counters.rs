//! Proxmox's own counts of a user's wrong factors on this node, shared with its web interface.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use nix::fcntl::Flock;
use pveauth_common::names::UserId;
use pveauth_common::state_dir::StateDir;
use serde_json::{Map, Value};

use crate::{Denial, Host};

const DIRECTORY: &str = "tfa-challenges";

/// Wrong answers in a row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Failures {
    pub totp: u64,
    pub any: u64,
}

impl Failures {
    pub fn lock_totp(self) -> bool {
        self.totp >= 8
    }

    pub fn lock_all(self) -> bool {
        self.any >= 100
    }

    /// The lock that these counts put on a TOTP code, or on another kind of answer.
    pub(super) fn lock_out(self, is_totp: bool) -> Option<Denial> {
        let totp = (is_totp && self.lock_totp()).then_some(Denial::TotpLocked);
        self.lock_all().then_some(Denial::FactorsLocked).or(totp)
    }

    pub(super) fn plus_one(self, is_totp: bool) -> Self {
        Self { totp: self.totp.saturating_add(is_totp.into()), any: self.any.saturating_add(1) }
    }
}

/// A user's file, locked until this is dropped.
pub(super) struct Counters {
    file: Flock<File>,
    /// Proxmox keeps open WebAuthn challenges here too.
    fields: Map<String, Value>,
    length: usize,
}

impl Counters {
    pub(super) fn lock(host: &Host, user: &UserId, timeout: Duration) -> io::Result<Self> {
        let dir = StateDir::create(&host.run_dir, 0o700)?.child(DIRECTORY, 0o700)?;
        let file = dir.lock(user.as_str(), timeout)?;
        let mut content = Vec::new();
        (&*file).take(1 << 20).read_to_end(&mut content)?;
        // Proxmox, too, starts afresh when it cannot read the file.
        let fields = serde_json::from_slice(&content).unwrap_or_default();
        let mut counters = Self { file, fields, length: content.len() };
        // Proxmox's unlock fails on an empty file.
        if content.is_empty() {
            counters.set(Failures::default()).inspect_err(|_| drop(dir.remove(user.as_str())))?;
        }
        Ok(counters)
    }

    pub(super) fn get(&self) -> Failures {
        let count = |field: &str| self.fields.get(field).and_then(Value::as_u64).unwrap_or(0);
        Failures { totp: count("totp_failures"), any: count("tfa_failures") }
    }

    /// Writes in place, since Proxmox locks the file itself and would not see a new one.
    pub(super) fn set(&mut self, failures: Failures) -> io::Result<()> {
        for (field, count) in [("totp_failures", failures.totp), ("tfa_failures", failures.any)] {
            self.fields.insert(field.into(), count.min(u32::MAX.into()).into());
        }
        self.overwrite(serde_json::to_vec(&self.fields)?).map_err(|error| {
            let what =
                format!("the count of wrong codes in {DIRECTORY} cannot be written: {error}");
            io::Error::new(error.kind(), what)
        })
    }

    /// The file is whole JSON at every moment, since a broken one would count from 0 again.
    fn overwrite(&mut self, mut content: Vec<u8>) -> io::Result<()> {
        let length = content.len();
        // Spaces at the end come first, to show that a size limit will not cut the real write.
        let spaces = vec![b' '; length.saturating_sub(self.length).max(1)];
        self.file.write_all_at(&spaces, self.length as u64)?;
        content.resize(length.max(self.length), b' ');
        self.file.write_all_at(&content, 0)?;
        self.length = length;
        self.file.set_len(length as u64)
    }
}

fn lock_existing(host: &Host, user: &UserId, timeout: Duration) -> io::Result<Option<Counters>> {
    let exists = host.run_dir.join(DIRECTORY).join(user.as_str()).try_exists()?;
    exists.then(|| Counters::lock(host, user, timeout)).transpose()
}

/// A user's counts on this node.
pub fn failures(host: &Host, user: &UserId, timeout: Duration) -> io::Result<Failures> {
    Ok(lock_existing(host, user, timeout)?.map(|counters| counters.get()).unwrap_or_default())
}

/// Fills the empty files that version 0.1 left, on which Proxmox's unlock fails.
pub fn repair_empty_counters(host: &Host) {
    for file in host.run_dir.join(DIRECTORY).read_dir().into_iter().flatten().flatten() {
        let is_empty = file.metadata().is_ok_and(|status| status.len() == 0);
        if let Some(user) = file.file_name().to_str().and_then(UserId::parse).filter(|_| is_empty) {
            let _ = Counters::lock(host, &user, Duration::ZERO);
        }
    }
}

pub(super) fn reset(host: &Host, user: &UserId, timeout: Duration) -> io::Result<()> {
    lock_existing(host, user, timeout)?
        .map_or(Ok(()), |mut counters| counters.set(Failures::default()))
}
