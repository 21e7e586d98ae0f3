//! Runs programs.

use std::net::TcpStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

#[derive(Debug)]
pub struct Ran {
    /// 128 plus the signal, if one ended it.
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    /// Asserts success, and gives standard output without its last newline.
    #[track_caller]
    pub fn ok(&self) -> String {
        assert_eq!(self.status, 0, "{self:#?}");
        self.stdout.trim_end().to_owned()
    }

    /// Asserts failure, with these words somewhere in the output.
    #[track_caller]
    pub fn fails_with(&self, words: &str) {
        assert!(
            self.status != 0 && self.text().contains(words),
            "expected a failure with {words:?}: {self:#?}"
        );
    }

    /// Both outputs.
    pub fn text(&self) -> String {
        format!("{}{}", self.stdout, self.stderr)
    }
}

pub fn run(command: &mut Command) -> Ran {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    Ran {
        status: output.status.code().or(output.status.signal().map(|signal| 128 + signal)).unwrap(),
        stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
        stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
    }
}

/// Runs a bash script that stops at its first error. Only a sandbox may: tests' scripts change /etc.
pub fn sh(script: &str) -> Ran {
    assert!(std::env::var_os("PVEAUTH_SANDBOX").is_some(), "not in a sandbox");
    run(Command::new("bash").args(["-euo", "pipefail", "-c", script]))
}

/// The limit is generous: it ends a test that has failed, and measures nothing.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn wait_for_port(address: &str) {
    wait_until(&format!("{address} listens"), || TcpStream::connect(address).is_ok());
}

/// A program that runs until this is dropped.
pub struct Server(pub Child);

impl Server {
    /// `command` is one simple command, in shell syntax.
    pub fn start(command: &str) -> Self {
        Self(
            Command::new("bash")
                .args(["-c", &format!("exec {command}")])
                .stdin(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
