//! Reads the two settings files, and opens the store that they name.
//!
//! The node's file says where the store is, and the store holds the cluster's file. So every
//! program starts with `Layers::of_node(path)?.open()`, or with the two steps of that.

use std::fs::OpenOptions;
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::keys::{check_key, resolve};
use super::layer::Layer;
use super::model::{Config, Settings};
use crate::problem::Problem;
use crate::state_dir::is_trusted;
use crate::store::{Store, StoreError};
use crate::text::{MAX_FILE_BYTES, Text, records};

/// The path of the node's settings file.
pub const DEFAULT_PATH: &str = "/etc/pveauth.toml";

/// The path of the cluster's settings file in the store.
pub const CLUSTER_FILE: &str = "priv/pveauth/settings.toml";
/// The value of the cluster file's key `version`. A file without the key has this version.
pub const CLUSTER_FILE_VERSION: i64 = 1;

/// The first line of a cluster file that `pveauth settings` has made.
pub const CLUSTER_FILE_HEADER: &str =
    "# pveauth's settings for the whole cluster. Change them with 'pveauth settings'.";
/// The keys that the cluster's file cannot set: they say where the store is, and which node this
/// is.
const NODE_ONLY_KEYS: [&str; 3] = ["pve_dir", "node", "pve_version"];

/// The two settings files. The node's overrides the cluster's. Each has been checked.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Layers {
    /// The cluster's file, which is empty until [`Self::with_cluster`] has read it.
    pub cluster: Layer,
    /// The node's file.
    pub node: Layer,
    /// The value of `--pve-dir`, which overrides the `pve_dir` setting.
    pve_dir: Option<PathBuf>,
}

impl Layers {
    /// Reads the node's file: the named one, or the default. Only the default may be missing, since
    /// a mistyped path must not silently drop a policy.
    pub fn of_node(path: Option<&Path>) -> Result<Self, Problem> {
        let file = path.unwrap_or(Path::new(DEFAULT_PATH));
        let name = file.to_string_lossy();
        let is_absent = || matches!(file.symlink_metadata(), Err(error) if error.kind() == io::ErrorKind::NotFound);
        if path.is_none() && is_absent() {
            return Self::parse(&name, "");
        }
        Self::parse(&name, &read(file)?)
    }

    /// Parses the text of a node's file. `name` is its path, for messages.
    pub fn parse(name: &str, text: &str) -> Result<Self, Problem> {
        let node = Layer::parse(name, text)?;
        resolve(&[&node])?;
        Ok(Self { node, ..Self::default() })
    }

    /// Reads the cluster's file from the store, and adds it below the node's.
    pub fn with_cluster(self, store: &Store) -> Result<Self, StoreError> {
        let text = cluster_settings(store)?;
        self.with_cluster_text(&store.dir().join(CLUSTER_FILE).to_string_lossy(), &text)
            .map_err(StoreError::Damaged)
    }

    /// Does the same as [`Self::with_cluster`], with the file's text given.
    pub fn with_cluster_text(self, name: &str, text: &str) -> Result<Self, Problem> {
        let mut cluster = Layer::parse(name, text)?;
        for setting in &cluster.settings {
            let [key] = &setting.key[..] else { continue };
            let (what, fix) = match key.as_str() {
                "version" if setting.value.as_i64() > Some(CLUSTER_FILE_VERSION) => (
                    "a newer pveauth wrote it".to_owned(),
                    "upgrade pveauth on this node".to_owned(),
                ),
                "version" if setting.value != CLUSTER_FILE_VERSION => (
                    "the value of version is not valid".to_owned(),
                    format!("write version = {CLUSTER_FILE_VERSION}"),
                ),
                key if NODE_ONLY_KEYS.contains(&key) => (
                    format!("{key} can only be set for one node"),
                    format!("set it in {DEFAULT_PATH}"),
                ),
                _ => continue,
            };
            return Err(Problem::new(name, what, fix).at(setting.line));
        }
        cluster.settings.retain(|setting| setting.key != ["version"]);
        resolve(&[&cluster])?;
        Ok(Self { cluster, ..self })
    }

    /// Fails for a key or a table that no file may have. The problem names no file.
    pub fn check_key(key: &[String]) -> Result<(), Problem> {
        check_key(key)
    }

    /// The settings in force.
    pub fn config(&self) -> Result<Config, Problem> {
        let mut config = resolve(&[&self.cluster, &self.node])?;
        if let Some(dir) = &self.pve_dir {
            config.settings.pve_dir.clone_from(dir);
        }
        Ok(config)
    }
}

#[doc(hidden)]
impl Layers {
    /// Overrides the `pve_dir` setting, if a directory is given.
    #[must_use]
    pub fn with_pve_dir(self, pve_dir: Option<&Path>) -> Self {
        Self { pve_dir: pve_dir.map(Into::into), ..self }
    }

    /// Opens the store that the node's file names, and reads the settings in force.
    pub fn open(self) -> Result<(Config, Store), StoreError> {
        let store = self.open_store()?;
        Ok((self.config_with_cluster(&store)?, store))
    }

    /// The first step of [`Self::open`]. It works whatever state the cluster's settings are in.
    pub fn open_store(&self) -> Result<Store, StoreError> {
        self.config().map_err(StoreError::Damaged)?.open_store()
    }

    /// The second step of [`Self::open`]: the node's settings, over those of the cluster.
    pub fn config_with_cluster(self, store: &Store) -> Result<Config, StoreError> {
        self.with_cluster(store)?.config().map_err(StoreError::Damaged)
    }
}

#[doc(hidden)]
impl Settings {
    /// Opens the store at `pve_dir`, with `login.timeout` as the timeout of each call.
    pub fn open_store(&self) -> Result<Store, StoreError> {
        self.open_store_with_timeout(self.login.timeout)
    }

    /// Opens the store at `pve_dir` with another timeout, such as that of one PAM service.
    pub fn open_store_with_timeout(&self, timeout: Duration) -> Result<Store, StoreError> {
        Store::open(&self.pve_dir, timeout)
    }
}

impl Settings {
    /// Reads only the node's file, as [`Layers::of_node`] does.
    pub fn load(path: Option<&Path>) -> Result<Self, Problem> {
        Ok(Layers::of_node(path)?.config()?.settings)
    }

    /// Parses the text of a node's file. `name` is its path, for messages.
    pub fn parse(name: &str, text: &str) -> Result<Self, Problem> {
        Ok(Layers::parse(name, text)?.config()?.settings)
    }
}

/// The text of the cluster's settings, which is empty if there is no such file.
///
/// A file that has been emptied is an error, since the defaults are weaker than most settings.
pub fn cluster_settings(store: &Store) -> Result<Text, StoreError> {
    let Some(bytes) = store.read(CLUSTER_FILE)? else { return Ok(Text::default()) };
    let text = Text::decode(CLUSTER_FILE, bytes).map_err(|problem| store.damaged(problem))?;
    if is_emptied_settings_file(&text) {
        let fix = "restore it from a backup, or delete it to use the defaults";
        return Err(store.damaged(Problem::new(CLUSTER_FILE, "it is empty or cut short", fix)));
    }
    Ok(text)
}

/// Whether a settings file that exists is blank, or stops before the version below our header.
pub fn is_emptied_settings_file(text: &str) -> bool {
    let is_only_our_header = text.starts_with(CLUSTER_FILE_HEADER) && records(text).count() == 0;
    CLUSTER_FILE_HEADER.starts_with(text.trim()) || is_only_our_header
}

fn read(file: &Path) -> Result<Text, Problem> {
    let name = file.to_string_lossy();
    let unreadable = |error: io::Error| {
        Problem::new(&name, error.to_string(), "check the path and the file's mode")
    };
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
    let opened =
        OpenOptions::new().read(true).custom_flags(flags).open(file).map_err(unreadable)?;
    let metadata = opened.metadata().map_err(unreadable)?;
    if !metadata.is_file() {
        return Err(Problem::new(&name, "it is not a regular file", "replace it with one"));
    }
    if !is_trusted(metadata.uid(), metadata.mode()) {
        let fix = format!("run: chown root {name} && chmod go-w {name}");
        return Err(Problem::new(&name, "someone other than root can write it", fix));
    }
    if metadata.len() > MAX_FILE_BYTES as u64 {
        let fix = "check that this is the right file";
        return Err(Problem::new(&name, "it is larger than 32 MiB", fix));
    }
    let mut bytes = Vec::new();
    opened.take(MAX_FILE_BYTES as u64).read_to_end(&mut bytes).map_err(unreadable)?;
    Text::decode(&name, bytes.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_settings_file_is_emptied_until_it_reaches_its_version() {
        for text in ["", " \n", "# pveauth's set", &format!("{CLUSTER_FILE_HEADER}\n")] {
            assert!(is_emptied_settings_file(text), "{text:?}");
        }
        for text in ["# login.combined = true\n", &format!("{CLUSTER_FILE_HEADER}\nversion = 1")] {
            assert!(!is_emptied_settings_file(text), "{text:?}");
        }
    }
}
