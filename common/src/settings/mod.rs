//! /etc/pveauth.toml.

mod file;

use std::collections::BTreeMap;
use std::fs::OpenOptions;
use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

use crate::acl::{Check, PveVersion};
use crate::names::UserId;
use crate::problem::Problem;
use crate::text::{MAX_FILE_BYTES, Text};

pub const DEFAULT_PATH: &str = "/etc/pveauth.toml";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub pve_dir: PathBuf,
    /// See [`crate::node::name`].
    pub node: Option<String>,
    /// See [`crate::node::pve_version`].
    pub pve_version: Option<PveVersion>,
    pub accounts: Accounts,
    pub login: Login,
    /// With `login`'s value for each key that a service does not set.
    pub services: BTreeMap<String, Login>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Accounts {
    /// `None` is every realm but `pam`.
    pub realms: Option<Vec<String>>,
    pub id_range: RangeInclusive<u32>,
    pub home: String,
    pub shell: String,
    pub group_prefix: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Login {
    pub require: Check,
    pub second_factor: SecondFactor,
    pub combined: bool,
    pub totp_without_quorum: bool,
    pub timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SecondFactor {
    IfEnrolled,
    Required,
    Never,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            pve_dir: "/etc/pve".into(),
            node: None,
            pve_version: None,
            accounts: Accounts {
                realms: None,
                id_range: 2_000_200_000..=2_147_352_575,
                home: "/home/{user}".into(),
                shell: "/bin/bash".into(),
                group_prefix: "pve-".into(),
            },
            login: Login {
                require: Check::node_console(),
                second_factor: SecondFactor::IfEnrolled,
                combined: false,
                totp_without_quorum: true,
                timeout: Duration::from_secs(10),
            },
            services: BTreeMap::new(),
        }
    }
}

impl Settings {
    /// Reads the named file, or the default one. Only the default one may be missing: a mistyped
    /// path must not drop a policy in silence.
    pub fn load(path: Option<&Path>) -> Result<Self, Problem> {
        let file = path.unwrap_or(Path::new(DEFAULT_PATH));
        let name = file.to_string_lossy();
        let unreadable = |error: io::Error| {
            Problem::new(&name, error.to_string(), "check the path and the file's mode")
        };
        let opened = match OpenOptions::new()
            .read(true)
            .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY)
            .open(file)
        {
            Err(error)
                if error.kind() == io::ErrorKind::NotFound
                    && path.is_none()
                    && !file.is_symlink() =>
            {
                return Ok(Self::default());
            }
            other => other.map_err(unreadable)?,
        };
        let metadata = opened.metadata().map_err(unreadable)?;
        if !metadata.is_file() {
            return Err(Problem::new(&name, "it is not a regular file", "replace it with one"));
        }
        if !crate::state_dir::is_trusted(metadata.uid(), metadata.mode()) {
            let cure = format!("run: chown root {name} && chmod go-w {name}");
            return Err(Problem::new(&name, "someone other than root can write it", cure));
        }
        if metadata.len() > MAX_FILE_BYTES as u64 {
            return Err(Problem::new(
                &name,
                "it is larger than 32 MiB",
                "check that this is the right file",
            ));
        }
        let mut bytes = Vec::new();
        opened.take(MAX_FILE_BYTES as u64).read_to_end(&mut bytes).map_err(unreadable)?;
        Self::parse(&name, &Text::decode(&name, bytes.into())?)
    }

    /// `name` is the file's, for messages.
    pub fn parse(name: &str, text: &str) -> Result<Self, Problem> {
        file::parse(name, text)
    }

    /// The policy for one PAM service. libpam lower-cases service names, so case does not count.
    pub fn login_for(&self, service: &str) -> &Login {
        self.services.get(&service.to_ascii_lowercase()).unwrap_or(&self.login)
    }
}

impl Accounts {
    pub fn home_of(&self, user: &UserId) -> String {
        let mut parts = self.home.split('{');
        let mut home = String::with_capacity(self.home.len() + user.as_str().len());
        home.extend(parts.next());
        for part in parts {
            home.extend(match part.split_once('}') {
                Some(("user", rest)) => [user.as_str(), rest],
                Some(("name", rest)) => [user.name(), rest],
                Some(("realm", rest)) => [user.realm(), rest],
                _ => ["{", part],
            });
        }
        home
    }
}
