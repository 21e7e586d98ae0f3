//! The records of used TOTP codes and recovery keys. docs/formats.md has their formats.
//!
//! | Record | Where | Made |
//! |---|---|---|
//! | [`UsedCode`] | /etc/pve/priv/pveauth/used-codes | by each login, as an exclusive create |
//! | [`UsedSteps`] | /etc/pve/priv/pveauth/totp-used | by the writer, if tfa.cfg cannot hold the step |
//! | [`UsedSteps`] | /var/lib/pveauth/totp-used | by a login, if the cluster cannot be written |
//! | [`UsedCode`] | /var/lib/pveauth/used-codes | by the same login, for the writer to deliver |

use std::collections::BTreeMap;
use std::fmt::Write;
use std::time::Duration;
use std::{fmt, io};

use data_encoding::HEXLOWER;
use pveauth_common::names::UserId;
use pveauth_common::problem::Problem;
use pveauth_common::state_dir::StateDir;
use pveauth_common::store::{Store, StoreError};
use pveauth_common::text::records;
use pveauth_common::tfa::Totp;
use sha2::{Digest, Sha256};

use crate::{Denial, Host};

/// The directory of the cluster's records, below `pve_dir`.
pub const DIRECTORY: &str = "priv/pveauth/used-codes";

const VERSION: &str = "1";
const USER_HASH_BYTES: usize = 8;
const FINGERPRINT_BYTES: usize = 12;

/// How many steps after its own a login looks for a used one: two that this node's clock allows,
/// and four for a node whose clock is ahead. Past that, only `last-count` refuses the earlier code.
const LATER_STEPS: u64 = 6;

/// How long a record outlives its code, in seconds, for a node whose clock is behind.
const CLOCK_MARGIN: u64 = 120;

const STEPS_HEADER: &str = "pveauth-totp-used 1";

/// A line outlives its code by this much, in case a clock is set back.
const KEPT_SECONDS: u64 = 86_400;

/// The directory in the node's state directory in which records wait for the cluster. They have the
/// names that they will have there.
const QUEUE_DIRECTORY: &str = "used-codes";

/// The record of one use of a TOTP code or a recovery key: an empty file, whose name holds these
/// fields. The records of one key sort by time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct UsedCode {
    /// See [`user_hash_of`].
    pub(super) user_hash: String,
    pub(super) fingerprint: String,
    pub(super) kind: UsedCodeKind,
}

/// What was used, and when.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum UsedCodeKind {
    Totp { period: u64, step: u64 },
    Recovery { used_at: u64 },
}

/// A short hash of a user ID, since the ID itself can be too long for a file name.
pub(super) fn user_hash_of(user: &str) -> String {
    HEXLOWER.encode(&Sha256::digest(user)[..USER_HASH_BYTES])
}

impl UsedCode {
    /// Parses a record's file name. Returns `None` for any other name, such as a later version's.
    pub fn parse(name: &str) -> Option<Self> {
        let fields: Vec<&str> = name.split('-').collect();
        let [VERSION, user_hash, fingerprint, ref rest @ ..] = fields[..] else { return None };
        // Proxmox cannot load a last-count that does not fit a signed number.
        let number = |field: &str| field.parse::<u64>().ok().filter(|n| i64::try_from(*n).is_ok());
        let kind = match *rest {
            ["totp", period, step] => {
                let period = period.parse().ok().filter(|period| *period > 0)?;
                UsedCodeKind::Totp { period, step: number(step)? }
            }
            ["recovery", used_at] => UsedCodeKind::Recovery { used_at: number(used_at)? },
            _ => return None,
        };
        let is_hex = |field: &str, bytes: usize| {
            HEXLOWER.decode(field.as_bytes()).is_ok_and(|decoded| decoded.len() == bytes)
        };
        let is_valid = is_hex(user_hash, USER_HASH_BYTES) && is_hex(fingerprint, FINGERPRINT_BYTES);
        let code = Self { user_hash: user_hash.into(), fingerprint: fingerprint.into(), kind };
        // A code must have only one name, so `+1` and `01` are rejected.
        (is_valid && code.to_string() == name).then_some(code)
    }

    pub(super) fn totp(user: &UserId, key: &Totp, step: u64) -> Option<Self> {
        let kind = UsedCodeKind::Totp { period: key.period(), step };
        Some(Self {
            user_hash: user_hash_of(user.as_str()),
            fingerprint: key.fingerprint(user)?,
            kind,
        })
    }

    pub(super) fn recovery(user: &UserId, fingerprint: String, now: u64) -> Self {
        let kind = UsedCodeKind::Recovery { used_at: now };
        Self { user_hash: user_hash_of(user.as_str()), fingerprint, kind }
    }

    /// The cluster's records, sorted.
    pub(super) fn all_in(store: &Store) -> Result<Vec<Self>, StoreError> {
        let names = store.list(DIRECTORY)?;
        let mut codes: Vec<Self> = names.iter().filter_map(|name| Self::parse(name)).collect();
        codes.sort_unstable();
        Ok(codes)
    }

    /// The record's file, below `pve_dir`.
    pub fn path(&self) -> String {
        format!("{DIRECTORY}/{self}")
    }

    /// The records of the same key's next codes, in order. Once one of them exists, this code is
    /// refused.
    pub(super) fn later_steps(&self) -> Vec<Self> {
        let UsedCodeKind::Totp { period, step } = self.kind else { return Vec::new() };
        let later = |step| Self { kind: UsedCodeKind::Totp { period, step }, ..self.clone() };
        (1..=LATER_STEPS).map(|ahead| later(step.saturating_add(ahead))).collect()
    }

    /// The same use, as a line of [`UsedSteps`].
    pub(super) fn as_key_use(&self) -> KeyUse {
        let began = match self.kind {
            UsedCodeKind::Totp { period, step } => step.saturating_mul(period),
            UsedCodeKind::Recovery { .. } => u64::MAX,
        };
        KeyUse { fingerprint: self.fingerprint.clone(), began }
    }

    /// The earliest Unix time at which a login can have made this record.
    pub(super) fn valid_from(&self) -> u64 {
        match self.kind {
            UsedCodeKind::Totp { period, step } => step.saturating_sub(1).saturating_mul(period),
            UsedCodeKind::Recovery { used_at } => used_at,
        }
    }

    /// The seconds for which the record is needed, from [`Self::valid_from`].
    pub(super) fn lifetime(&self) -> u64 {
        match self.kind {
            UsedCodeKind::Totp { period, .. } => {
                period.saturating_mul(3).saturating_add(CLOCK_MARGIN)
            }
            UsedCodeKind::Recovery { .. } => CLOCK_MARGIN,
        }
    }

    pub(super) fn has_expired_at(&self, time: u64) -> bool {
        self.valid_from().saturating_add(self.lifetime()) <= time
    }

    pub(super) fn is_totp(&self) -> bool {
        matches!(self.kind, UsedCodeKind::Totp { .. })
    }
}

impl fmt::Display for UsedCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{VERSION}-{}-{}-", self.user_hash, self.fingerprint)?;
        match self.kind {
            UsedCodeKind::Totp { period, step } => write!(f, "totp-{period}-{step}"),
            UsedCodeKind::Recovery { used_at } => write!(f, "recovery-{used_at}"),
        }
    }
}

/// A file of used steps. For each key's fingerprint, it has the Unix time at which the last used
/// step began.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UsedSteps(BTreeMap<String, u64>);

/// One use of one key.
pub(super) struct KeyUse {
    pub fingerprint: String,
    /// The Unix time at which the step began. A recovery key has the highest time, so that it never
    /// works again.
    pub began: u64,
}

impl UsedSteps {
    /// The cluster's file, below `pve_dir`.
    pub const CLUSTER_FILE: &str = "priv/pveauth/totp-used";
    /// The node's file, in its state directory.
    const NODE_FILE: &str = "totp-used";

    /// Parses a file's text. `file` is its name, for the error.
    pub fn parse(file: &str, text: &str) -> Result<Self, Problem> {
        let damaged = |line: usize| {
            let fix = "upgrade pveauth on this node, or wait five minutes and delete the file";
            Problem::new(file, "it is damaged, or a newer pveauth wrote it", fix).at(line)
        };
        let mut lines = records(text);
        if let Some((number, _)) = lines.next().filter(|(_, header)| *header != STEPS_HEADER) {
            return Err(damaged(number));
        }
        let entry = |line: &str| {
            line.split_once(' ').and_then(|(key, time)| Some((key.to_owned(), time.parse().ok()?)))
        };
        lines
            .map(|(number, line)| entry(line).ok_or_else(|| damaged(number)))
            .collect::<Result<_, _>>()
            .map(Self)
    }

    pub(super) fn of_cluster(store: &Store) -> Result<Self, StoreError> {
        Self::parse(Self::CLUSTER_FILE, &store.text(Self::CLUSTER_FILE)?)
            .map_err(|problem| store.damaged(problem))
    }

    pub(super) fn of_node(host: &Host) -> Result<Self, Denial> {
        let path = host.state_dir.join(Self::NODE_FILE);
        if !path.try_exists()? {
            return Ok(Self::default());
        }
        let content = StateDir::create(&host.state_dir, 0o755)?.read(Self::NODE_FILE)?;
        Self::parse(&path.to_string_lossy(), &String::from_utf8_lossy(&content.unwrap_or_default()))
            .map_err(Denial::Misconfigured)
    }

    /// Adds uses to the node's file. The lock here keeps different users' writes apart; one user's
    /// logins are ordered by the counter file's lock.
    pub(super) fn record_on_node(
        host: &Host,
        uses: &[KeyUse],
        timeout: Duration,
    ) -> Result<(), Denial> {
        let dir = StateDir::create(&host.state_dir, 0o755)?;
        let _lock = dir.lock("totp-used.lock", timeout)?;
        let content = Self::of_node(host)?.text_with(uses, host.now());
        Ok(dir.replace(Self::NODE_FILE, content.as_bytes(), 0o600)?)
    }

    pub(super) fn covers_any(&self, uses: &[KeyUse]) -> bool {
        uses.iter().any(|one| self.0.get(&one.fingerprint).is_some_and(|last| *last >= one.began))
    }

    pub(super) fn text_with(mut self, uses: &[KeyUse], now: u64) -> String {
        self.0.retain(|_, last| last.saturating_add(KEPT_SECONDS) > now);
        self.0.extend(uses.iter().map(|one| (one.fingerprint.clone(), one.began)));
        self.0.iter().fold(format!("{STEPS_HEADER}\n"), |mut text, (fingerprint, began)| {
            let _ = writeln!(text, "{fingerprint} {began}");
            text
        })
    }
}

/// Queues records that could not be created in the cluster.
pub(super) fn queue_on_node(host: &Host, codes: &[UsedCode]) -> io::Result<()> {
    let directory = queue_directory(host)?;
    // Locking a file creates it.
    codes.iter().try_for_each(|code| directory.lock(&code.to_string(), Duration::ZERO).map(drop))
}

/// Moves the queued records to the cluster, except those of TOTP codes that have expired meanwhile.
pub(super) fn deliver_queued(host: &Host, store: &Store) -> Result<(), Denial> {
    let files = host.state_dir.join(QUEUE_DIRECTORY).read_dir().into_iter().flatten().flatten();
    let names = files.filter_map(|file| file.file_name().into_string().ok());
    let mut codes: Vec<UsedCode> = names.filter_map(|name| UsedCode::parse(&name)).collect();
    let is_needed = |code: &UsedCode| !code.is_totp() || !code.has_expired_at(host.now());
    // The expired ones first, so that they go during a long outage too.
    codes.sort_by_key(is_needed);
    for code in codes {
        if is_needed(&code) {
            store.create_exclusively(&code.path())?;
        }
        queue_directory(host)?.remove(&code.to_string())?;
    }
    Ok(())
}

fn queue_directory(host: &Host) -> io::Result<StateDir> {
    StateDir::create(&host.state_dir, 0o755)?.child(QUEUE_DIRECTORY, 0o700)
}
