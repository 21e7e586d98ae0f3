//! Used TOTP steps that tfa.cfg cannot hold: the cluster's for keys in the older forms, and a
//! node's for the time without quorum.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::time::Duration;

use pveauth_common::problem::Problem;
use pveauth_common::state_dir::StateDir;
use pveauth_common::store::{Store, StoreError};
use pveauth_common::text::records;

use crate::{Denial, Host};

const HEADER: &str = "pveauth-totp-used 1";

/// A line outlives its code by this much, in case a clock is set back.
const KEPT_SECONDS: u64 = 86_400;

/// By each key's fingerprint, the Unix time at which its last used step began.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UsedSteps(BTreeMap<String, u64>);

/// One use of one key.
pub(super) struct Use {
    pub fingerprint: String,
    /// The highest time for a recovery key, which never counts again.
    pub began: u64,
}

impl UsedSteps {
    /// Below `pve_dir`.
    pub const CLUSTER_FILE: &str = "priv/pveauth/totp-used";
    /// In the node's state directory.
    const NODE_FILE: &str = "totp-used";

    pub fn parse(file: &str, text: &str) -> Result<Self, Problem> {
        let damaged = |line: usize| {
            let cure = "upgrade pveauth on this node, or wait five minutes and delete the file";
            Problem::new(file, "it is damaged, or a newer pveauth wrote it", cure).at(line)
        };
        let mut lines = records(text);
        if let Some((number, _)) = lines.next().filter(|(_, header)| *header != HEADER) {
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

    /// The lock here is against other users' writes. One user's logins wait for each other's counters.
    pub(super) fn record_on_node(
        host: &Host,
        uses: &[Use],
        timeout: Duration,
    ) -> Result<(), Denial> {
        let dir = StateDir::create(&host.state_dir, 0o755)?;
        let _alone = dir.lock("totp-used.lock", timeout)?;
        let content = Self::of_node(host)?.text_with(uses, host.now());
        Ok(dir.replace(Self::NODE_FILE, content.as_bytes(), 0o600)?)
    }

    pub(super) fn covers_any(&self, uses: &[Use]) -> bool {
        uses.iter().any(|one| self.0.get(&one.fingerprint).is_some_and(|last| *last >= one.began))
    }

    pub(super) fn text_with(mut self, uses: &[Use], now: u64) -> String {
        self.0.retain(|_, last| last.saturating_add(KEPT_SECONDS) > now);
        self.0.extend(uses.iter().map(|one| (one.fingerprint.clone(), one.began)));
        self.0.iter().fold(format!("{HEADER}\n"), |mut text, (fingerprint, began)| {
            let _ = writeln!(text, "{fingerprint} {began}");
            text
        })
    }
}
