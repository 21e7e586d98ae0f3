//! FFI: starts an engine. It inherits nothing from the calling program that a user could have set.

use std::ffi::{CStr, c_int};
use std::os::fd::{AsRawFd, OwnedFd};
use std::ptr;

use libc::{RLIM_INFINITY, rlim_t};
use nix::NixPath;
use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, SigmaskHow, Signal, sigaction};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{
    ForkResult, Gid, Uid, fork, geteuid, seteuid, setgroups, setresgid, setresuid, setsid,
};
use pveauth_protocol::ENGINE_NAME;

const LIMITS: [(Resource, rlim_t); 8] = [
    (Resource::RLIMIT_AS, RLIM_INFINITY),
    (Resource::RLIMIT_CORE, 0),
    (Resource::RLIMIT_CPU, RLIM_INFINITY),
    (Resource::RLIMIT_DATA, RLIM_INFINITY),
    (Resource::RLIMIT_FSIZE, RLIM_INFINITY),
    (Resource::RLIMIT_NOFILE, 1024),
    (Resource::RLIMIT_NPROC, RLIM_INFINITY),
    (Resource::RLIMIT_STACK, 8 << 20),
];

/// Starts the engine with the socket as its standard input. It is a grandchild, so that the calling
/// program neither waits for it nor gets a SIGCHLD.
pub fn engine(program: &str, socket: OwnedFd) -> Result<(), Errno> {
    // The C strings are on the stack, since an allocation would show as a leak in the child that
    // only forks.
    program
        .with_nix_path(|program| ENGINE_NAME.with_nix_path(|name| start(program, name, socket)))??
}

fn start(program: &CStr, name: &CStr, socket: OwnedFd) -> Result<(), Errno> {
    let _guard = SignalGuard::begin()?;
    // SAFETY: both children make only system calls, and leave by exec or _exit.
    let child = unsafe {
        match fork()? {
            ForkResult::Parent { child } => child,
            ForkResult::Child => libc::_exit(match detach().and_then(|()| fork()) {
                Ok(ForkResult::Parent { .. }) => 0,
                Ok(ForkResult::Child) => execute(program, name, socket.as_raw_fd()),
                Err(errno) => errno as c_int,
            }),
        }
    };
    match waitpid(child, None) {
        Ok(WaitStatus::Exited(_, errno @ 1..)) => Err(Errno::from_raw(errno)),
        // Whatever else went wrong shows as a socket that is closed.
        _ => Ok(()),
    }
}

/// A guard that keeps the calling program's signal handlers from running in a child, or reaping
/// one.
struct SignalGuard {
    mask: SigSet,
    on_child: SigAction,
}

impl SignalGuard {
    fn begin() -> Result<Self, Errno> {
        let default = SigAction::new(SigHandler::SigDfl, SaFlags::empty(), SigSet::empty());
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        // SAFETY: the default action runs no code. pam_unix does the same around its helper.
        let on_child = unsafe { sigaction(Signal::SIGCHLD, &default) }.unwrap_or(default);
        Ok(Self { mask, on_child })
    }
}

impl Drop for SignalGuard {
    fn drop(&mut self) {
        let default = SigAction::new(SigHandler::SigDfl, SaFlags::empty(), SigSet::empty());
        // SAFETY: setting the default again drops our child's signal. Then the caller's action returns.
        unsafe {
            let _ = sigaction(Signal::SIGCHLD, &default);
            let _ = sigaction(Signal::SIGCHLD, &self.on_child);
        }
        let _ = self.mask.thread_set_mask();
    }
}

/// Detaches this process, so that neither the terminal nor the calling user can signal it, and
/// resets its limits and IDs.
fn detach() -> Result<(), Errno> {
    // sudo asks its group plugin as the user whom the caller named, with root in another of its IDs.
    let _ = seteuid(Uid::from_raw(0));
    setsid()?;
    for (resource, limit) in LIMITS {
        // Root in a container may not raise a hard limit.
        if setrlimit(resource, limit, limit).is_err() {
            let (_, hard) = getrlimit(resource)?;
            setrlimit(resource, limit.min(hard), hard)?;
        }
    }
    // Without root, the engine can still say whether a name is ours, and why it denies the login.
    if geteuid().is_root() {
        let (user, group) = (Uid::from_raw(0), Gid::from_raw(0));
        let _ = setgroups(&[]);
        setresgid(group, group, group)?;
        setresuid(user, user, user)?;
    }
    Ok(())
}

/// Resets the rest of the process's state and runs the program. Returns only if that fails.
fn execute(program: &CStr, name: &CStr, socket: c_int) -> c_int {
    let (arguments, environment) = ([name.as_ptr(), ptr::null()], [ptr::null()]);
    // SAFETY: this process is ours alone. Each pointer is to a C string, to a list that ends in
    // null, or to a struct of plain numbers.
    unsafe {
        if libc::dup2(socket, 0) != 0 || libc::fcntl(0, libc::F_SETFD, 0) != 0 {
            return 1;
        }
        if libc::syscall(libc::SYS_close_range, 1, c_int::MAX, 0) != 0 {
            (1..1024).for_each(|descriptor| _ = libc::close(descriptor));
        }
        libc::dup(libc::open(c"/dev/null".as_ptr(), libc::O_RDWR));
        libc::chdir(c"/".as_ptr());
        libc::umask(0o022);
        libc::sched_setscheduler(0, libc::SCHED_OTHER, &std::mem::zeroed());
        libc::setpriority(libc::PRIO_PROCESS, 0, 0);
        (1..=libc::SIGRTMAX()).for_each(|signal| _ = libc::signal(signal, libc::SIG_DFL));
        let _ = SigSet::empty().thread_set_mask();
        libc::execve(program.as_ptr(), arguments.as_ptr(), environment.as_ptr())
    }
}
