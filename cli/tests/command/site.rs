//! A store and its settings in a temporary directory, and the means to run the command on them.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use pveauth_tests::{Ran, Terminal, run};
use serde_json::Value;
use tempfile::TempDir;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_pveauth");

pub struct Site(TempDir);

pub fn data_path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/data").join(name)
}

pub fn data(name: &str) -> String {
    fs::read_to_string(data_path(name)).unwrap()
}

impl Site {
    /// The store's directory does not exist yet.
    pub fn bare() -> Self {
        let site = Self(TempDir::new().unwrap());
        site.settings("");
        site
    }

    pub fn with_users(user_cfg: &str) -> Self {
        let site = Self::bare();
        site.write("user.cfg", user_cfg);
        site
    }

    pub fn empty() -> Self {
        Self::with_users("user:root@pam:1:0::::::\n")
    }

    pub fn sample() -> Self {
        let site = Self::bare();
        run(Command::new("cp").arg("-r").arg(data_path("site/pve")).arg(site.0.path())).ok();
        site
    }

    /// These come after the lines that make it node1 of a version 9 cluster.
    pub fn settings(&self, toml: &str) {
        self.write("../pveauth.toml", format!("node = \"node1\"\npve_version = 9\n{toml}"));
    }

    /// Of a file in the store. Scripts run in the directory above, `..`.
    pub fn path(&self, name: &str) -> PathBuf {
        match name.strip_prefix("../") {
            Some(outside) => self.0.path().join(outside),
            None => self.0.path().join("pve").join(name),
        }
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        fs::set_permissions(path, Permissions::from_mode(0o600)).unwrap();
    }

    pub fn append(&self, name: &str, lines: &str) {
        self.write(name, self.read(name) + lines);
    }

    /// Every file in the store with its content, and every lock that is held.
    pub fn files(&self) -> BTreeMap<PathBuf, String> {
        let (mut files, mut directories) = (BTreeMap::new(), vec![self.path("")]);
        while let Some(directory) = directories.pop() {
            for path in directory.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
                if path.is_dir() && !directory.ends_with("priv/lock") {
                    directories.push(path);
                } else {
                    let content = fs::read(&path).unwrap_or_default();
                    files.insert(path, String::from_utf8_lossy(&content).into_owned());
                }
            }
        }
        files
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(PROGRAM);
        command.current_dir(self.0.path()).args(["--config", "pveauth.toml", "--pve-dir", "pve"]);
        command.env_remove("CLICOLOR_FORCE");
        command
    }

    /// A bash script, in which `pveauth` works on this site.
    pub fn sh(&self, script: &str) -> Ran {
        let function = r#"pveauth() { "$0" --config pveauth.toml --pve-dir pve "$@"; }"#;
        run(Command::new("bash").current_dir(self.0.path()).env_remove("CLICOLOR_FORCE").args([
            "-euo",
            "pipefail",
            "-c",
            &format!("{function}\n{script}"),
            PROGRAM,
        ]))
    }

    /// The arguments are in shell syntax.
    pub fn run(&self, arguments: &str) -> Ran {
        self.sh(&format!("pveauth {arguments}"))
    }

    pub fn on_a_terminal(&self, environment: &str, arguments: &str) -> Terminal {
        Terminal::start(&format!(
            "env -i -C '{}' TERM=xterm {environment} '{PROGRAM}' --config pveauth.toml --pve-dir pve {arguments}",
            self.0.path().display()
        ))
    }

    /// Whatever the exit code.
    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        let ran = self.run(&format!("{arguments} --output-format json"));
        serde_json::from_str(&ran.stdout).unwrap_or_else(|_| panic!("{arguments}: {ran:#?}"))
    }

    /// One field of each row of a list.
    #[track_caller]
    pub fn column(&self, arguments: &str, field: &str) -> Vec<String> {
        let rows = self.json(arguments);
        rows.as_array().unwrap().iter().map(|row| row[field].as_str().unwrap().into()).collect()
    }

    /// The row of a list that has this text in some field.
    #[track_caller]
    pub fn row(&self, arguments: &str, key: &str) -> Value {
        let rows = self.json(arguments);
        let has_key = |row: &&Value| row.as_object().unwrap().values().any(|value| value == key);
        rows.as_array().unwrap().iter().find(has_key).cloned().unwrap_or_default()
    }

    /// Asserts a failure with these words, which changes no file and leaves no lock.
    #[track_caller]
    pub fn refuses(&self, arguments: &str, words: &str) {
        let before = self.files();
        let ran = self.run(arguments);
        ran.fails_with(words);
        assert!([1, 2].contains(&ran.status), "{arguments}: {ran:#?}");
        assert!(self.files() == before, "{arguments} changed a file");
    }

    /// Runs a command that succeeds, and returns the lines that it took (`-`) and added (`+`).
    #[track_caller]
    pub fn changes(&self, arguments: &str) -> Vec<String> {
        let lines = || {
            let files = self.files().into_values().collect::<Vec<_>>();
            files.iter().flat_map(|file| file.split('\n')).map(str::to_owned).collect::<Vec<_>>()
        };
        let before = lines();
        self.run(arguments).ok();
        let after = lines();
        let only = |sign: char, one: &[String], other: &[String]| -> Vec<String> {
            let own = one.iter().filter(|line| !line.is_empty() && !other.contains(line));
            own.map(|line| format!("{sign}{line}")).collect()
        };
        [only('-', &before, &after), only('+', &after, &before)].concat()
    }

    /// Makes NAME and NAME.pub beside the store, and returns the public key's line.
    pub fn ssh_key(&self, name: &str) -> String {
        self.sh(&format!("ssh-keygen -q -t ed25519 -N '' -C {name} -f {name}; cat {name}.pub")).ok()
    }
}
