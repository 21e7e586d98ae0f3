//! A mount namespace in which one contestant has /etc to itself.

use std::fs::File;
use std::process::Command;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};

pub struct View(File);

impl View {
    /// Each pair is a file or a directory, and the path that it covers.
    pub fn new(mounts: &[(&str, &str)]) -> Self {
        in_a_thread(|| {
            unshare(CloneFlags::CLONE_NEWNS).unwrap();
            for (source, target) in mounts {
                mount(Some(*source), *target, None::<&str>, MsFlags::MS_BIND, None::<&str>)
                    .unwrap_or_else(|error| panic!("{source} on {target}: {error}"));
            }
            Self(File::open("/proc/thread-self/ns/mnt").unwrap())
        })
    }

    /// Programs that `work` starts see this view.
    pub fn inside<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        in_a_thread(|| {
            unshare(CloneFlags::CLONE_FS).unwrap();
            setns(&self.0, CloneFlags::CLONE_NEWNS).unwrap();
            work()
        })
    }

    /// The output of a command that must succeed.
    pub fn run(&self, command: &mut Command) -> String {
        self.inside(|| pveauth_tests::run(command)).ok()
    }
}

fn in_a_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join().unwrap())
}
