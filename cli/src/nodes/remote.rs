//! Runs pveauth on several nodes at once, through the root SSH that a cluster has.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::fs::File;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::memfd::{MFdFlags, memfd_create};
use pveauth_service::internal::audit::Actor;

use super::{ClusterNode, SshTarget};
use crate::Result;
use crate::error::Failure;
use crate::output::joined;

const SSH: &str = "/usr/bin/ssh";
/// How long the nodes have to connect and to finish.
pub const TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// The most that a node may print.
pub const MAX_OUTPUT_BYTES: u64 = 32 << 20;
/// The line that ends whatever root's shell prints when it starts.
const MARKER: &str = "pveauth-output-follows";
/// A shell's exit code for a command that it cannot find.
const NOT_FOUND: i32 = 127;
/// ssh's exit code for an error of its own.
const SSH_FAILED: i32 = 255;

/// The environment variable that tells another node who has started the command, and where. That
/// node sees only root's login.
pub const CALLER_VARIABLE: &str = "PVEAUTH_CALLER";

/// A version of pveauth: major, minor and patch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub [u32; 3]);

impl Version {
    /// The version of this program.
    pub fn current() -> Self {
        Self::parse(env!("CARGO_PKG_VERSION")).unwrap_or(Self([0; 3]))
    }

    /// Ignores a suffix such as `-rc1`.
    fn parse(text: &str) -> Option<Self> {
        let mut numbers = text.split(['.', '-', '+']).map(|part| part.parse().ok());
        Some(Self([numbers.next()??, numbers.next()??, numbers.next()??]))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [major, minor, patch] = self.0;
        write!(f, "{major}.{minor}.{patch}")
    }
}

/// What pveauth did on one node.
pub struct Reply {
    /// The version that the node has.
    pub version: Version,
    /// The exit code.
    pub status: i32,
    /// The command's standard output.
    pub stdout: String,
    /// The standard error of the command, of root's shell and of ssh.
    pub stderr: String,
}

/// Why a node gave no [`Reply`].
pub enum NoReply {
    /// ssh could not log in, or lost the connection. It holds ssh's message.
    Unreachable(String),
    /// The node did not finish within [`TIMEOUT`].
    TimedOut,
    /// The node printed more than [`MAX_OUTPUT_BYTES`].
    TooLarge,
    /// Root's shell does not find pveauth.
    NotInstalled,
    /// pveauth did not start. It holds what was printed instead.
    NotStarted(String),
}

impl NoReply {
    /// What is wrong with this node, and the fix.
    pub fn failure(&self, node: &str) -> Failure {
        match self {
            Self::Unreachable(why) => Failure::new(
                format!("is down, or root's SSH cannot reach it ({why})"),
                format!("see 'pvecm status', and try 'ssh {node}'"),
            ),
            Self::TimedOut => Failure::new(
                format!("did not finish within {} seconds", TIMEOUT.as_secs()),
                "run the command on that node",
            ),
            Self::TooLarge => Failure::new(
                format!("printed more than {} MiB", MAX_OUTPUT_BYTES >> 20),
                "ask for less, or run the command on that node",
            ),
            Self::NotInstalled => Failure::new("has no pveauth", "install it there"),
            Self::NotStarted(why) => Failure::new(
                format!("did not start pveauth ({why})"),
                "run 'pveauth --version' on that node",
            ),
        }
    }
}

/// Runs `pveauth ARGUMENTS` on each node, in parallel. The results are in the order of the nodes.
pub fn run(
    nodes: &[ClusterNode],
    arguments: &[OsString],
) -> Result<Vec<std::result::Result<Reply, NoReply>>> {
    let deadline = Instant::now() + TIMEOUT;
    let here = nodes.iter().find(|node| node.ssh.is_none()).map_or("", |node| &node.name);
    let caller = format!("{CALLER_VARIABLE}={} on {here}", Actor::of_this_process().name());
    let remote = shell_command(&[&[caller.into(), "pveauth".into()], arguments].concat());
    let calls: Vec<_> = nodes.iter().map(|node| Call::start(node, arguments, &remote)).collect();
    let mut calls = calls.into_iter().collect::<Result<Vec<_>>>()?;
    // Each is polled in each turn, so that none can print without a limit.
    while calls.iter_mut().filter_map(|call| call.is_running().then_some(())).count() > 0
        && Instant::now() < deadline
    {
        std::thread::sleep(POLL_INTERVAL);
    }
    Ok(calls.into_iter().map(Call::finish).collect::<io::Result<_>>()?)
}

/// One running command. It writes to files in memory, since a process that it leaves behind, such
/// as ssh's `ControlPersist` master, would keep a pipe open.
struct Call {
    child: Child,
    is_remote: bool,
    stdout: File,
    stderr: File,
}

impl Call {
    fn start(node: &ClusterNode, arguments: &[OsString], remote: &OsStr) -> Result<Self> {
        let mut command = match &node.ssh {
            Some(target) => ssh_command(&node.name, target, remote),
            None => {
                let mut command = Command::new(std::env::current_exe()?);
                command.args(arguments).env_remove("CLICOLOR_FORCE");
                command
            }
        };
        let buffer = || memfd_create("output", MFdFlags::MFD_CLOEXEC).map(File::from);
        let (stdout, stderr) = (buffer()?, buffer()?);
        command.stdin(Stdio::null()).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
        let child = command.spawn().map_err(|error| {
            let package = if node.ssh.is_some() { "openssh-client" } else { "libpam-pve" };
            let program = command.get_program().to_string_lossy();
            Failure::new(format!("{program}: {error}"), format!("install {package}"))
        })?;
        Ok(Self { child, is_remote: node.ssh.is_some(), stdout, stderr })
    }

    fn is_running(&mut self) -> bool {
        if self.is_too_large() {
            let _ = self.child.kill();
        }
        matches!(self.child.try_wait(), Ok(None))
    }

    fn is_too_large(&self) -> bool {
        let size = |file: &File| file.metadata().map_or(0, |file| file.len());
        size(&self.stdout) + size(&self.stderr) > MAX_OUTPUT_BYTES
    }

    fn finish(mut self) -> io::Result<std::result::Result<Reply, NoReply>> {
        let Some(status) = self.child.try_wait()? else {
            // Only ssh is ended. The command goes on, so that no `setup` is cut off halfway.
            if self.is_remote {
                self.child.kill()?;
            }
            return Ok(Err(NoReply::TimedOut));
        };
        if self.is_too_large() {
            return Ok(Err(NoReply::TooLarge));
        }
        let (stdout, stderr) = (text_of(&self.stdout)?, text_of(&self.stderr)?);
        let status = status.code().unwrap_or(SSH_FAILED);
        Ok(match self.is_remote {
            true => remote_reply(status, &stdout, stderr),
            false => Ok(Reply { version: Version::current(), status, stdout, stderr }),
        })
    }
}

fn text_of(file: &File) -> io::Result<String> {
    let mut bytes = vec![0; file.metadata()?.len() as usize];
    file.read_exact_at(&mut bytes, 0)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// The call of ssh, with the options by which Proxmox's own tools reach a node.
fn ssh_command(name: &str, target: &SshTarget, remote: &OsStr) -> Command {
    let mut options = vec![
        "BatchMode=yes".to_owned(),
        format!("HostKeyAlias={name}"),
        // Shorter than our own limit, so that ssh says why a node that is down does not answer.
        format!("ConnectTimeout={}", TIMEOUT.as_secs() - 1),
        "LogLevel=ERROR".into(),
    ];
    if let Some(file) = &target.known_hosts {
        options.push(format!("UserKnownHostsFile=\"{}\"", file.display()).replace('%', "%%"));
        options.push("GlobalKnownHostsFile=none".into());
    }
    let mut command = Command::new(SSH);
    command.args(["-T", "-a", "-x", "-l", "root"]);
    command.args(options.iter().flat_map(|option| ["-o", option]));
    command.args(["--", &target.address]).arg(remote);
    command
}

/// The text for root's shell, which prints the version and then runs `env ARGUMENTS`. Each argument
/// is quoted so that sh, bash, zsh and fish all take it as it is.
fn shell_command(arguments: &[OsString]) -> OsString {
    let mut text = format!("echo; echo {MARKER}; pveauth --version && exec env").into_bytes();
    for argument in arguments {
        text.extend(b" '");
        for &byte in argument.as_bytes() {
            match byte {
                // To fish, a backslash is special even inside single quotes.
                b'\'' | b'\\' => text.extend([b'\'', b'\\', byte, b'\'']),
                _ => text.push(byte),
            }
        }
        text.push(b'\'');
    }
    OsString::from_vec(text)
}

/// Takes apart what [`shell_command`] has printed.
fn remote_reply(status: i32, stdout: &str, stderr: String) -> std::result::Result<Reply, NoReply> {
    if status == SSH_FAILED {
        let reason = stderr.lines().map(str::trim).rfind(|line| !line.is_empty());
        return Err(NoReply::Unreachable(reason.unwrap_or("the connection has ended").into()));
    }
    let output = stdout.split_once(&format!("\n{MARKER}\n")).map(|(_, output)| output);
    if status == NOT_FOUND && output == Some("") && !stderr.contains("shared libraries") {
        return Err(NoReply::NotInstalled);
    }
    let started = output.and_then(|output| {
        let (first_line, rest) = output.split_once('\n')?;
        Some((Version::parse(first_line.strip_prefix("pveauth ")?)?, rest))
    });
    match started {
        Some((version, stdout)) => Ok(Reply { version, status, stdout: stdout.into(), stderr }),
        None => Err(NoReply::NotStarted(excerpt(&format!("{stderr}{}", output.unwrap_or(stdout))))),
    }
}

/// The start of a program's output, as one line.
pub fn excerpt(output: &str) -> String {
    const MAX_CHARACTERS: usize = 500;
    match joined(output.split_whitespace().take(MAX_CHARACTERS), " ") {
        line if line.is_empty() => "it printed nothing".into(),
        line => line.chars().take(MAX_CHARACTERS).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_of_an_argument_passes_through_a_shell_unchanged() {
        let texts = ["", "a b", "$(id)", "`id`", "'", "\\", "\\'; id #", "*", "~", "-n", "a\nb"];
        let mut arguments: Vec<OsString> = texts.map(Into::into).into();
        arguments.push(OsString::from_vec((1..=255).collect()));
        let command = shell_command(&arguments).into_vec();
        let start = end_of(&command, b"exec env");
        let script = OsString::from_vec([b"printf '%s\\0'", &command[start..]].concat());
        let expected = arguments.iter().map(|argument| [argument.as_bytes(), b"\0"].concat());
        let expected = expected.collect::<Vec<_>>().concat();
        for shell in ["sh", "bash"] {
            let output = Command::new(shell).arg("-c").arg(&script).output().unwrap();
            assert_eq!(output.stdout, expected, "{shell}");
        }
    }

    fn end_of(text: &[u8], part: &[u8]) -> usize {
        text.windows(part.len()).position(|window| window == part).unwrap() + part.len()
    }

    #[test]
    fn versions_are_compared_as_numbers() {
        let parse = |text| Version::parse(text).unwrap();
        assert!(parse("0.10.0") > parse("0.3.0") && parse("0.3.0-rc1") > parse("0.2.9"));
        assert_eq!(Version::parse("0.3"), None);
        assert_eq!(Version::current().to_string(), env!("CARGO_PKG_VERSION"));
    }
}
