//! The processes of this node and their control groups, as /proc shows them.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::signal::Signal;
use nix::sys::stat::Mode;

use crate::ffi;

/// The login UID and the audit session ID of a process that comes from no login.
const UNSET: u32 = u32::MAX;

/// One process, at the time that it was read.
#[derive(Clone, Debug)]
pub(crate) struct Process {
    pub pid: u32,
    /// The start time in ticks since the boot. With `pid` it identifies a process uniquely.
    pub started: u64,
    pub parent: u32,
    /// The name that the process has chosen, of at most 15 bytes.
    pub name: String,
    /// The real UID. A daemon may take on a user's effective UID for a while.
    pub uid: u32,
    /// The login UID that pam_loginuid set. sudo, su and nohup leave it as it is.
    pub login_uid: Option<u32>,
    /// The audit session ID of that login.
    pub login: Option<u32>,
    /// The device number of the controlling terminal.
    pub terminal: Option<u64>,
    pub cgroup: CgroupClass,
}

/// An open /proc/PID. All that is read or sent through it concerns one process.
struct ProcDir(File);

/// The PIDs for each effective UID and each login UID. It reads much less than [`all`].
pub(super) fn by_user() -> io::Result<BTreeMap<u32, Vec<u32>>> {
    let mut pids: BTreeMap<u32, Vec<u32>> = BTreeMap::new();
    for (pid, handle) in proc_dirs()? {
        for uid in [handle.owner(), handle.audit_number("loginuid")].into_iter().flatten() {
            pids.entry(uid).or_default().push(pid);
        }
    }
    Ok(pids)
}

/// All processes, except those that have ended or cannot be read.
pub(super) fn all() -> io::Result<Vec<Process>> {
    let own_cgroups = own_cgroups()?;
    Ok(proc_dirs()?.filter_map(|(pid, handle)| handle.describe(pid, &own_cgroups)).collect())
}

impl Process {
    /// Reads one process. Returns `None` if it has ended or cannot be read.
    pub fn read(pid: u32) -> Option<Self> {
        ProcDir::open(pid)?.describe(pid, &own_cgroups().ok()?)
    }

    /// Sends a signal, unless the process has since ended or changed its control group, as a
    /// starting VM does.
    pub fn signal(&self, signal: Signal) -> io::Result<()> {
        let Some(handle) = ProcDir::open(self.pid) else { return Ok(()) };
        let now = handle.describe(self.pid, &own_cgroups()?);
        if now.is_none_or(|now| (now.started, now.cgroup) != (self.started, self.cgroup)) {
            return Ok(());
        }
        match ffi::send_signal(handle.0.as_fd(), signal) {
            Ok(()) | Err(Errno::ESRCH) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Whether this very process still runs.
    pub fn is_running(&self) -> bool {
        Self::read(self.pid).is_some_and(|now| now.started == self.started)
    }
}

fn own_cgroups() -> io::Result<String> {
    fs::read_to_string("/proc/self/cgroup")
}

fn proc_dirs() -> io::Result<impl Iterator<Item = (u32, ProcDir)>> {
    let pids =
        fs::read_dir("/proc")?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    Ok(pids.filter_map(|pid| Some((pid, ProcDir::open(pid)?))))
}

impl ProcDir {
    fn open(pid: u32) -> Option<Self> {
        File::open(format!("/proc/{pid}")).ok().map(Self)
    }

    fn read(&self, name: &str) -> Option<String> {
        let file = openat(&self.0, name, OFlag::O_RDONLY | OFlag::O_CLOEXEC, Mode::empty()).ok()?;
        let mut bytes = Vec::with_capacity(4096);
        // Through `take`, which does not ask for a size that /proc does not know.
        File::from(file).take(u64::MAX).read_to_end(&mut bytes).ok()?;
        Some(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// The effective user, even of a process that hides its files there.
    fn owner(&self) -> Option<u32> {
        self.0.metadata().ok().map(|directory| directory.uid())
    }

    fn uid(&self) -> Option<u32> {
        // The kernel escapes a newline in the name above this line.
        self.read("status")?.split_once("\nUid:")?.1.split_ascii_whitespace().next()?.parse().ok()
    }

    fn audit_number(&self, name: &str) -> Option<u32> {
        self.read(name)?.trim().parse().ok().filter(|number| *number != UNSET)
    }

    fn describe(&self, pid: u32, own_cgroups: &str) -> Option<Process> {
        let stat = self.read("stat")?;
        // The name may hold anything, brackets too.
        let (name, rest) = stat.split_once('(')?.1.rsplit_once(')')?;
        let fields: Vec<&str> = rest.split_ascii_whitespace().collect();
        // The fields are numbered as in proc(5).
        let field = |number: usize| fields.get(number - 3).copied();
        // A process whose first thread has ended shows as a zombie, while the others run.
        if matches!(field(3)?, "Z" | "X") && field(20)? == "1" {
            return None;
        }
        let terminal = field(7)?.parse::<i32>().ok()? as u32;
        Some(Process {
            pid,
            started: field(22)?.parse().ok()?,
            parent: field(4)?.parse().ok()?,
            name: name.to_owned(),
            uid: self.uid()?,
            login_uid: self.audit_number("loginuid"),
            login: self.audit_number("sessionid"),
            terminal: (terminal != 0).then_some(terminal.into()),
            cgroup: CgroupClass::of(&self.read("cgroup")?, own_cgroups),
        })
    }
}

/// The kind of control group that a process is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CgroupClass {
    /// logind's slice for sessions, with its user's UID. Also any group on a machine that does not
    /// sort its processes into groups.
    Sessions(Option<u32>),
    /// A system service. Without logind, sessions stay in that of sshd, getty, cron or pvedaemon.
    Service,
    /// A VM (qemu.slice), a container (lxc, lxc.monitor), a scope, or anything unknown.
    Other,
}

impl CgroupClass {
    /// Classifies a process. Both arguments are the text of a /proc/PID/cgroup: that process's, and
    /// our own.
    pub fn of(cgroups: &str, own_cgroups: &str) -> Self {
        let Some(path) = path_in(cgroups) else { return Self::Other };
        let is_slice = |name: &&str| name.ends_with(".slice");
        match path.split('/').skip(1).collect::<Vec<_>>()[..] {
            [""] => Self::Sessions(None),
            ["user.slice", slice, ..] => Self::Sessions(user_of(slice)),
            ["system.slice", ref slices @ .., unit]
                if unit.ends_with(".service") && slices.iter().all(is_slice) =>
            {
                Self::Service
            }
            _ if path_in(own_cgroups) == Some(path) => Self::Sessions(None),
            _ => Self::Other,
        }
    }
}

fn user_of(slice: &str) -> Option<u32> {
    slice.strip_prefix("user-")?.strip_suffix(".slice")?.parse().ok()
}

/// The group's path in the unified hierarchy, or in systemd's own where the unified one is unused.
fn path_in(cgroups: &str) -> Option<&str> {
    let path_for = |wanted: &str| {
        cgroups.lines().find_map(|line| {
            let (hierarchy, path) = line.split_once(':')?.1.split_once(':')?;
            (hierarchy == wanted).then_some(path)
        })
    };
    let unified = path_for("");
    unified.filter(|path| *path != "/").or(path_for("name=systemd")).or(unified)
}

#[cfg(test)]
mod tests {
    use super::CgroupClass::{self, Other, Service, Sessions};

    const OWN: &str = "0::/system.slice/pveauth-sync.service\n";

    #[test]
    fn guests_and_scopes_are_not_sessions() {
        for (path, cgroup) in [
            ("/", Sessions(None)),
            ("/user.slice/user-2000200001.slice/session-4.scope", Sessions(Some(2_000_200_001))),
            ("/user.slice/user-0.slice/user@0.service/qemu.slice/100.scope", Sessions(Some(0))),
            ("/system.slice/ssh.service", Service),
            ("/system.slice/system-getty.slice/getty@tty1.service", Service),
            ("/system.slice/run-r5.scope", Other),
            ("/system.slice/docker-5.scope/system.slice/ssh.service", Other),
            ("/qemu.slice/100.scope", Other),
            ("/lxc.monitor/101", Other),
            ("/lxc/101/ns/user.slice/user-2000200001.slice/session-4.scope", Other),
            ("/machine.slice/libpod-5.scope", Other),
            ("/../user.slice/user-0.slice", Other),
            ("/init.scope", Other),
        ] {
            assert_eq!(CgroupClass::of(&format!("0::{path}\n"), OWN), cgroup, "{path}");
            let legacy = format!("4:memory:/\n1:name=systemd:{path}\n0::/\n");
            assert_eq!(CgroupClass::of(&legacy, OWN), cgroup, "{path}");
        }
        assert_eq!(CgroupClass::of("", OWN), Other);
        assert_eq!(CgroupClass::of("0::/box\n", "0::/box\n"), Sessions(None));
    }
}
