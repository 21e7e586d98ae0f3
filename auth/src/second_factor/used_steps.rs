//! Used TOTP steps that tfa.cfg cannot hold: the cluster's for keys in the older forms, and a
//! node's for the time without quorum.

use std::collections::BTreeMap;
use std::fmt::Write;

use pveauth_common::problem::Problem;
use pveauth_common::text::records;

const HEADER: &str = "pveauth-totp-used 1";

/// A line outlives its code by this much, in case a clock is set back.
const KEPT_SECONDS: u64 = 86_400;

/// By each key's fingerprint, the Unix time at which its last used step began.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UsedSteps(BTreeMap<String, u64>);

impl UsedSteps {
    /// Below `pve_dir`.
    pub const CLUSTER_FILE: &str = "priv/pveauth/totp-used";
    /// In the node's state directory.
    pub const NODE_FILE: &str = "totp-used";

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

    pub(super) fn covers(&self, fingerprint: &str, began: u64) -> bool {
        self.0.get(fingerprint).is_some_and(|last| *last >= began)
    }

    pub(super) fn record(&mut self, fingerprint: &str, began: u64, now: u64) {
        self.0.retain(|_, last| last.saturating_add(KEPT_SECONDS) > now);
        self.0.insert(fingerprint.to_owned(), began);
    }

    pub(super) fn to_text(&self) -> String {
        self.0.iter().fold(format!("{HEADER}\n"), |mut text, (fingerprint, began)| {
            let _ = writeln!(text, "{fingerprint} {began}");
            text
        })
    }
}
