//! The store's end of the socket to a worker. A process keeps its idle workers for later calls.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use super::error::CallError;
use super::pool::{Lease, LeasePool, locked};
use super::root::StoreLocation;
use super::worker::{self, MAX_MESSAGE_BYTES, WorkerRequest};
use crate::link::Link;
use crate::secret::Secret;

/// The `argv[0]` of a worker process, and its name in ps.
pub const WORKER_NAME: &str = "pveauth-store";

static HAS_WORKER_PROGRAM: AtomicBool = AtomicBool::new(false);
static PROCESSES: LeasePool<Worker> = LeasePool::new(16);
static THREADS: LeasePool<Worker> = LeasePool::new(16);
/// The worker processes that were told to exit, until they are reaped.
static EXITING: Mutex<Vec<Child>> = Mutex::new(Vec::new());

/// Makes workers processes instead of threads. The program must call [`super::run_worker_process`]
/// when it is started as [`WORKER_NAME`].
///
/// A process can release its locks when its parent is killed, and does not keep its parent from
/// exiting while it waits for a frozen mount.
pub fn use_worker_processes() {
    HAS_WORKER_PROGRAM.store(true, Ordering::Relaxed);
}

struct Worker {
    link: Link,
    process: Option<Child>,
    has_locked: bool,
}

/// The exclusive use of one worker.
pub(super) struct Channel {
    lease: Lease<Worker>,
    /// The error of a call that failed midway. Every later call fails with it too, since a late
    /// reply could be mistaken for its own.
    broken: CallError,
}

impl Channel {
    pub(super) fn to_process(deadline: Instant) -> Result<Self, CallError> {
        if HAS_WORKER_PROGRAM.load(Ordering::Relaxed) {
            Self::from(&PROCESSES, Worker::process, deadline)
        } else {
            Self::to_thread(deadline)
        }
    }

    pub(super) fn to_thread(deadline: Instant) -> Result<Self, CallError> {
        Self::from(&THREADS, Worker::thread, deadline)
    }

    fn from(
        pool: &'static LeasePool<Worker>,
        start: fn() -> Result<Worker, CallError>,
        deadline: Instant,
    ) -> Result<Self, CallError> {
        let mut lease = pool.lease(deadline).ok_or(CallError::TimedOut)?;
        // An idle worker sends nothing, so a readable socket means that it has exited.
        lease.item.take_if(|worker| worker.link.is_readable(Instant::now()));
        if lease.item.is_none() {
            lease.item = Some(start()?);
        }
        Ok(Self { lease, broken: CallError::Down })
    }

    pub(super) fn call(
        &mut self,
        request: &WorkerRequest<'_>,
        location: &StoreLocation,
        deadline: Instant,
    ) -> Result<Secret, CallError> {
        let worker = self.lease.item.as_mut().ok_or(self.broken)?;
        worker.has_locked |= matches!(request, WorkerRequest::Lock(_));
        let sent = worker.link.send(&request.to_frame(location), deadline);
        match sent.and_then(|()| worker.link.receive(deadline)) {
            Ok(reply) => worker::decode_reply(&reply),
            Err(errno) => {
                self.close();
                self.broken = errno.into();
                Err(self.broken)
            }
        }
    }

    /// Closes the connection. The worker then releases what it still holds, and exits.
    pub(super) fn close(&mut self) {
        self.lease.item = None;
    }
}

impl Worker {
    fn thread() -> Result<Self, CallError> {
        let (link, theirs) = Link::pair(MAX_MESSAGE_BYTES)?;
        std::thread::Builder::new()
            .name("store".into())
            .spawn(|| worker::work(theirs, || false))?;
        Ok(Self { link, process: None, has_locked: false })
    }

    fn process() -> Result<Self, CallError> {
        locked(&EXITING).retain_mut(|process| matches!(process.try_wait(), Ok(None)));
        let (link, theirs) = Link::pair(MAX_MESSAGE_BYTES)?;
        // /proc/self/exe is this program, even if an upgrade has replaced its file. The process
        // group keeps Ctrl-C from reaching the worker.
        let started = Command::new("/proc/self/exe")
            .arg0(WORKER_NAME)
            .env_clear()
            .process_group(0)
            .stdin(theirs)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn();
        match started {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Self::thread(),
            process => Ok(Self { link, process: Some(process?), has_locked: false }),
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.link.hang_up();
        let Some(mut process) = self.process.take() else { return };
        // A worker that may hold a lock is not killed, so that it can release the lock when the
        // store answers again.
        if !self.has_locked {
            let _ = process.kill();
        }
        locked(&EXITING).push(process);
    }
}
