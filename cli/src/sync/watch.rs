//! `pveauth sync --watch`. It polls, since other nodes' writes raise no inotify event.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use pveauth_common::accounts::{LocalAccounts, ledger};
use pveauth_common::settings::{DEFAULT_PATH, Settings};
use pveauth_common::store::{Store, StoreError};
use pveauth_common::{domains, index, user_cfg};

use crate::context::{Context, require_root};
use crate::{Result, output};

/// How a sync says that it succeeded, but should be run again.
pub const WAITING: &str = "warning: new names wait for their numbers";

const INTERVAL: Duration = Duration::from_millis(500);
/// After a sync that failed, if nothing changes.
const RETRY: Duration = Duration::from_millis(800);
/// pmxcfs counts changes to these two in `.version`, and its times have whole seconds only.
const COUNTED: [&str; 2] = [user_cfg::FILE, domains::FILE];

/// Differs whenever a sync could give another index.
#[derive(PartialEq, Eq)]
struct Inputs {
    node: NodeStamps,
    cluster: Vec<Vec<u8>>,
}

type NodeStamps = [Option<(u64, u64, i64, i64)>; 4];

struct Watcher<'a> {
    context: &'a Context,
    /// With the stamps at which they were read.
    settings: Option<(NodeStamps, Settings)>,
    store: Option<Store>,
    synced: Option<Inputs>,
    retry_at: Option<Instant>,
    last_warnings: String,
}

pub fn watch(context: &Context) -> Result<ExitCode> {
    require_root()?;
    let mut watcher = Watcher {
        context,
        settings: None,
        store: None,
        synced: None,
        retry_at: None,
        last_warnings: String::new(),
    };
    loop {
        if let Err(error) = watcher.poll() {
            watcher.store = None;
            watcher.synced = None;
            watcher.warn(format!("pveauth: {error}; the last index stays\n"));
        }
        std::thread::sleep(INTERVAL);
    }
}

impl Watcher<'_> {
    fn poll(&mut self) -> Result<()> {
        let inputs = self.inputs()?;
        if self.synced.as_ref() != Some(&inputs)
            || self.retry_at.is_some_and(|at| at <= Instant::now())
        {
            self.retry_at = (!self.sync()?).then(|| Instant::now() + RETRY);
            self.synced = Some(inputs);
        }
        Ok(())
    }

    fn inputs(&mut self) -> Result<Inputs> {
        let config = self.context.config.as_deref().unwrap_or(Path::new(DEFAULT_PATH));
        let [passwd, group] = LocalAccounts::FILES.map(Path::new);
        let node = [config, passwd, group, Path::new(OsStr::from_bytes(index::PATH.to_bytes()))]
            .map(|path| {
                path.metadata()
                    .ok()
                    .map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
            });
        let settings = match self.settings.take_if(|(stamps, _)| *stamps == node) {
            Some((_, settings)) => settings,
            None => {
                self.store = None;
                self.context.settings()?
            }
        };
        let (_, settings) = self.settings.insert((node, settings));
        let store = match &mut self.store {
            Some(store) => store,
            none => none.insert(Store::open(&settings.pve_dir, settings.login.timeout)?),
        };
        store.reopen()?;
        let cluster = cluster_stamps(store);
        store.let_go()?;
        Ok(Inputs { node, cluster: cluster? })
    }

    /// Runs one sync, in a process of its own so that its memory is returned. False if it should be run again.
    fn sync(&mut self) -> Result<bool> {
        let mut command = Command::new("/proc/self/exe");
        for (option, value) in
            [("--config", &self.context.config), ("--pve-dir", &self.context.pve_dir)]
        {
            command.args(value.iter().flat_map(|value| [OsStr::new(option), value.as_os_str()]));
        }
        let output = command.arg0("pveauth").arg("sync").stdin(Stdio::null()).output()?;
        let (report, warnings) =
            (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
        let is_done = output.status.success() && !warnings.contains(WAITING);
        self.warn(warnings.into_owned());
        if self.synced.is_none() || report.contains("updated") {
            // A log that is full must not stop the syncing.
            let _ = output::print(&report);
        }
        Ok(is_done)
    }

    /// Says each thing once, not at every poll.
    fn warn(&mut self, warnings: String) {
        if warnings != self.last_warnings {
            output::aside(&warnings);
            self.last_warnings = warnings;
        }
    }
}

fn cluster_stamps(store: &Store) -> std::result::Result<Vec<Vec<u8>>, StoreError> {
    let mut stamps = Vec::new();
    if let Some(version) = store.read(".version")? {
        // Only our files' counters: the others change all day.
        let counters: serde_json::Value = serde_json::from_slice(&version).unwrap_or_default();
        stamps.extend(
            COUNTED
                .iter()
                .chain(&["starttime"])
                .map(|name| counters[name].to_string().into_bytes()),
        );
    }
    for name in COUNTED {
        stamps.push(store.stamp(name)?.unwrap_or_default().into());
    }
    for part in 1.. {
        let Some(stamp) = store.stamp(&ledger::part_name(part))? else { break };
        stamps.push(stamp.into());
    }
    Ok(stamps)
}
