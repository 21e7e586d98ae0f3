//! Runs a sync after every change. It polls, since other nodes' writes raise no inotify event.

use std::error::Error;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use pveauth_auth::Host;
use pveauth_auth::second_factor::has_pending_lock_outs;
use pveauth_common::accounts::{LocalAccounts, ledger};
use pveauth_common::secret::Secret;
use pveauth_common::settings::{CLUSTER_FILE, DEFAULT_PATH, Layers};
use pveauth_common::store::{Store, StoreError};
use pveauth_common::{domains, index, tfa, user_cfg};

use crate::audit::Recording;
use crate::journal::{self, WarningLog};
use crate::source::Source;
use crate::sync::SyncReport;

/// The polling interval. It leaves a sync just enough time to finish within a second of a change.
const INTERVAL: Duration = Duration::from_millis(700);

static IS_IPC_OUT_OF_REACH: AtomicBool = AtomicBool::new(false);

/// Whether the last poll found that pmxcfs runs, but could not reach it, as under `PrivateNetwork=`.
pub(crate) fn is_ipc_out_of_reach() -> bool {
    IS_IPC_OUT_OF_REACH.load(Ordering::Relaxed)
}

/// The stamps of everything that a sync depends on. They differ whenever it could have work to do.
#[derive(PartialEq, Eq)]
struct SyncInputs {
    node: NodeStamps,
    cluster: Vec<Option<Secret>>,
    can_deliver_lock_outs: bool,
}

type NodeStamps = [Option<(u64, u64, i64, i64)>; 5];

#[derive(Default)]
struct Watcher {
    source: Source,
    /// The node's settings, with the stamps at which they were read.
    node_layer: Option<(NodeStamps, Layers)>,
    synced: Option<SyncInputs>,
    /// The stamp of tfa.cfg. A sync does not depend on it, but the same request polls it.
    tfa_stamp: Option<Secret>,
    /// Whether the last sync left work to do. The next poll then runs one even if nothing has
    /// changed.
    is_unfinished: bool,
    /// It is `None` unless the source is this node's own.
    recording: Option<Recording>,
    warnings: WarningLog,
}

/// Runs a sync after every change, for ever. `after_sync` is called after each. If the store is
/// down or frozen, the last index stays.
pub fn watch(source: Source, after_sync: impl FnMut()) -> ! {
    watch_with_tfa_cfg(source, after_sync, || ())
}

/// As [`watch`]. `on_tfa_change` runs whenever tfa.cfg has changed.
pub(crate) fn watch_with_tfa_cfg(
    source: Source,
    mut after_sync: impl FnMut(),
    on_tfa_change: impl Fn(),
) -> ! {
    let recording = (source.config.is_none() && source.pve_dir.is_none()).then(Recording::default);
    let mut watcher = Watcher { source, recording, ..Watcher::default() };
    loop {
        let polled = watcher.poll(&on_tfa_change);
        if let Some(recording) = &mut watcher.recording {
            recording.after_poll(polled.is_ok());
        }
        match polled {
            Ok(true) => after_sync(),
            Ok(false) => {}
            Err(error) => {
                watcher.synced = None;
                let line = format!("pveauth: {error}; the last index stays");
                watcher.warnings.replace_with(vec![line]);
            }
        }
        std::thread::sleep(INTERVAL);
    }
}

impl Watcher {
    /// Polls once, and returns whether it ran a sync.
    fn poll(&mut self, on_tfa_change: impl Fn()) -> Result<bool, Box<dyn Error>> {
        let polled = self.inputs();
        let is_out_of_reach = polled.as_ref().is_err_and(StoreError::is_ipc_out_of_reach);
        IS_IPC_OUT_OF_REACH.store(is_out_of_reach, Ordering::Relaxed);
        let (inputs, tfa_stamp) = polled?;
        if tfa_stamp != self.tfa_stamp {
            self.tfa_stamp = tfa_stamp;
            on_tfa_change();
        }
        let is_due =
            self.is_unfinished || self.recording.as_ref().is_some_and(Recording::needs_sync);
        if self.synced.as_ref() == Some(&inputs) && !is_due {
            return Ok(false);
        }
        let report = self.sync()?;
        self.is_unfinished = report.waits_for_quorum || report.error.is_some();
        if let Some(recording) = &mut self.recording {
            recording.after_sync(report.next_expiry);
        }
        self.log_report(report);
        self.synced = Some(inputs);
        Ok(true)
    }

    /// Reads the current inputs, and tfa.cfg's stamp.
    fn inputs(&mut self) -> Result<(SyncInputs, Option<Secret>), StoreError> {
        let node = node_stamps(&self.source);
        let layer = match self.node_layer.take_if(|(stamps, _)| *stamps == node) {
            Some((_, layer)) => layer,
            None => self.source.node_layer()?,
        };
        let store = self.node_layer.insert((node, layer)).1.open_store()?;
        let can_deliver_lock_outs =
            has_pending_lock_outs(&Host::default()) && store.has_quorum()?;
        let mut cluster =
            store.stamps(&[user_cfg::FILE, domains::FILE, CLUSTER_FILE, tfa::FILE])?;
        let tfa_stamp = cluster.pop().flatten();
        cluster.extend(ledger_stamps(&store)?);
        Ok((SyncInputs { node, cluster, can_deliver_lock_outs }, tfa_stamp))
    }

    /// Runs a sync in a process of its own, so that its memory is returned to the system.
    fn sync(&self) -> Result<SyncReport, Box<dyn Error>> {
        let Source { config, pve_dir } = &self.source;
        let mut command = Command::new("/proc/self/exe");
        for (option, value) in [("--config", config), ("--pve-dir", pve_dir)] {
            command.args(value.iter().flat_map(|value| [OsStr::new(option), value.as_os_str()]));
        }
        command.arg0("pveauth").args(["sync", "--report"]);
        let output = command.stdin(Stdio::null()).stderr(Stdio::inherit()).output()?;
        serde_json::from_slice(&output.stdout)
            .map_err(|_| format!("a sync ended without a result ({})", output.status).into())
    }

    fn log_report(&mut self, report: SyncReport) {
        let warnings = report.warnings.iter().map(|warning| format!("warning: {warning}"));
        let error = report.error.map(|error| format!("pveauth: {error}"));
        self.warnings.replace_with(warnings.chain(error).collect());
        if let Some(summary) = report.summary.filter(|_| self.synced.is_none() || report.changed) {
            journal::info(&summary);
        }
    }
}

fn node_stamps(source: &Source) -> NodeStamps {
    let config = source.config.as_deref().unwrap_or(Path::new(DEFAULT_PATH));
    let [passwd, group] = LocalAccounts::FILES.map(Path::new);
    let index = Path::new(OsStr::from_bytes(index::PATH.to_bytes()));
    [config, passwd, group, index, Path::new("/etc/nsswitch.conf")].map(|path| {
        let file = path.metadata().ok()?;
        Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
    })
}

fn ledger_stamps(store: &Store) -> Result<Vec<Option<Secret>>, StoreError> {
    let mut stamps = Vec::new();
    for part in 1.. {
        let Some(stamp) = store.stamps(&[&ledger::part_name(part)])?.pop().flatten() else { break };
        stamps.push(Some(stamp));
    }
    Ok(stamps)
}
