//! Proves that a `login` process is the Shell of Proxmox's web interface, and finds whose it is.
//!
//! pvedaemon forks a worker for the task, which runs termproxy. termproxy starts `login` once the
//! browser has shown the task's ticket. Only root can make this chain of processes.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use pveauth_auth::internal::run_in_web_shell;
use pveauth_auth::{Denial, Dialogue, Outcome, Phase, Request};
use pveauth_common::names::UserId;

use crate::sessions::process::Process;

const LOGIN: &str = "/bin/login";
/// The program that connects the browser to `login`. It may be a link.
pub const TERMPROXY: &str = "/usr/bin/termproxy";
const PERL: &str = "/usr/bin/perl";
const ACTIVE_TASKS: &str = "/var/log/pve/tasks/active";

/// The option with which termproxy accepts only its own task's ticket. Without it, anybody who may
/// open a Shell can connect to the one that another user has just started.
pub const TICKET_OPTION: &str = "--ticket-fd";

/// Why a process is not accepted as a user's web Shell. Its `Display` is the syslog message.
#[derive(Debug, thiserror::Error)]
enum NotProven {
    #[error("a process has ended, or its parent has")]
    Ended,
    #[error("process {0} does not run as root")]
    NotRoot(u32),
    #[error("process {0} is not {1}")]
    OtherProgram(u32, &'static str),
    #[error("termproxy accepts any user's ticket; upgrade pve-manager to 8.4.19 or 9.1.9")]
    AnyTicket,
    #[error("termproxy's parent is not the worker of a Shell task")]
    NoShellTask,
    #[error("the task belongs to another process")]
    OtherWorker,
    #[error("the task is not running according to {ACTIVE_TASKS}")]
    NotActive,
    #[error("someone other than root can write {ACTIVE_TASKS}")]
    UntrustedList,
    #[error("the task belongs to an API token or to a user in realm pam")]
    NotAProxmoxUser,
    #[error("the task belongs to another user")]
    OtherUser,
    #[error("{0} cannot be read: {1}")]
    Unreadable(String, io::Error),
}

/// Runs a phase for the process `caller`, which claims to be the named user's web Shell.
///
/// [`Phase::Claim`] is the question of the rule that fills in the name. A "no" to it denies nobody,
/// since `login` then prompts as usual.
pub(crate) fn run(
    caller: Option<u32>,
    request: &Request<'_>,
    phase: Phase,
    dialogue: &mut dyn Dialogue,
) -> Outcome {
    let proof = caller.ok_or(NotProven::Ended).and_then(|pid| prove(pid, request.name));
    let outcome = match proof {
        Ok(()) => run_in_web_shell(request, phase, dialogue),
        Err(reason) => Outcome::Denied { user: None, why: Denial::NodeState(reason.to_string()) },
    };
    match outcome {
        Outcome::Denied { user, why } if phase == Phase::Claim => {
            let whose = user.map(|user| format!(" of {user}")).unwrap_or_default();
            dialogue.warn(&format!("the web Shell{whose} asks for a name: {why}"));
            Outcome::NotOurs
        }
        outcome => outcome,
    }
}

/// Checks that the process is the `login` of a web Shell that this user has opened.
fn prove(pid: u32, name: &[u8]) -> Result<(), NotProven> {
    let login = root_process(pid, LOGIN)?;
    let termproxy = root_process(login.parent, TERMPROXY)?;
    let worker = root_process(termproxy.parent, PERL)?;

    let arguments = proc_file(termproxy.pid, "cmdline")?;
    if !arguments.split('\0').take_while(|word| *word != "--").any(|word| word == TICKET_OPTION) {
        return Err(NotProven::AnyTicket);
    }
    let title = proc_file(worker.pid, "cmdline")?;
    let task = ShellTask::from_title(&title).ok_or(NotProven::NoShellTask)?;
    if (task.pid, task.started) != (worker.pid, worker.started) {
        return Err(NotProven::OtherWorker);
    }
    check_active(task.upid)?;

    // A process that has ended gives its children another parent, and its PID to a later process.
    // So if nothing has changed, all of the above was read from these three.
    let is_unchanged = |then: &Process| {
        Process::read(then.pid)
            .is_some_and(|now| (now.started, now.parent) == (then.started, then.parent))
    };
    if ![&worker, &termproxy, &login].into_iter().all(is_unchanged) {
        return Err(NotProven::Ended);
    }

    // A token's ID, such as `joe@pve!backup`, is not a valid user ID.
    let user = UserId::parse(task.user).filter(|user| user.realm() != "pam");
    let user = user.ok_or(NotProven::NotAProxmoxUser)?;
    if user.as_str().as_bytes() == name { Ok(()) } else { Err(NotProven::OtherUser) }
}

/// Reads a process, and checks that it runs this program with no UID but root's.
fn root_process(pid: u32, program: &'static str) -> Result<Process, NotProven> {
    let process = Process::read(pid).ok_or(NotProven::Ended)?;
    if !proc_file(pid, "status")?.contains("\nUid:\t0\t0\t0\t0\n") {
        return Err(NotProven::NotRoot(pid));
    }
    let link = format!("/proc/{pid}/exe");
    let running = fs::read_link(&link).map_err(unreadable(&link))?;
    // pvedaemon keeps running while an upgrade replaces Perl.
    let running = running.to_str().map(|path| path.strip_suffix(" (deleted)").unwrap_or(path));
    let installed = fs::canonicalize(program).map_err(unreadable(program))?;
    if running.map(Path::new) != Some(&installed) {
        return Err(NotProven::OtherProgram(pid, program));
    }
    Ok(process)
}

fn proc_file(pid: u32, name: &str) -> Result<String, NotProven> {
    let path = format!("/proc/{pid}/{name}");
    fs::read_to_string(&path).map_err(unreadable(&path))
}

fn unreadable(path: &str) -> impl Fn(io::Error) -> NotProven {
    move |error| NotProven::Unreadable(path.into(), error)
}

/// Checks that Proxmox lists the task as running.
fn check_active(upid: &str) -> Result<(), NotProven> {
    let failed = unreadable(ACTIVE_TASKS);
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let mut file =
        File::options().read(true).custom_flags(flags).open(ACTIVE_TASKS).map_err(&failed)?;
    let status = file.metadata().map_err(&failed)?;
    if !status.is_file() || status.uid() != 0 || status.mode() & 0o022 != 0 {
        return Err(NotProven::UntrustedList);
    }
    let mut list = Vec::new();
    file.read_to_end(&mut list).map_err(&failed)?;
    let running = format!("{upid} 0");
    let is_listed = list.split(|byte| *byte == b'\n').any(|line| line == running.as_bytes());
    if is_listed { Ok(()) } else { Err(NotProven::NotActive) }
}

/// A task that runs a node's Shell.
struct ShellTask<'a> {
    upid: &'a str,
    pid: u32,
    /// The worker's start time, in ticks since the boot.
    started: u64,
    user: &'a str,
}

impl<'a> ShellTask<'a> {
    /// Parses a worker's title, `task UPID:NODE:PID:PSTART:TIME:vncshell::USER:`.
    fn from_title(title: &'a str) -> Option<Self> {
        let upid = title.trim_end_matches(['\0', ' ']).strip_prefix("task ")?;
        let fields: Vec<&str> = upid.split(':').collect();
        let ["UPID", _node, pid, started, _time, "vncshell", "", user, ""] = fields[..] else {
            return None;
        };
        let pid = u32::from_str_radix(pid, 16).ok()?;
        Some(Self { upid, pid, started: u64::from_str_radix(started, 16).ok()?, user })
    }
}
