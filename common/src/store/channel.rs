//! The store's end of the socket to a worker. A process keeps its idle workers for later calls.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use super::error::Failure;
use super::pool::{Pool, Turn, locked};
use super::root::Place;
use super::worker::{self, MAX_MESSAGE_BYTES, Request};
use crate::link::Link;
use crate::secret::Secret;

/// A worker process's first argument, and its name in ps.
pub const WORKER_NAME: &str = "pveauth-store";

static HAS_WORKER_PROGRAM: AtomicBool = AtomicBool::new(false);
static PROCESSES: Pool<Worker> = Pool::new(16);
static THREADS: Pool<Worker> = Pool::new(16);
/// Processes that we have hung up on, until they are seen to have ended.
static LEAVING: Mutex<Vec<Child>> = Mutex::new(Vec::new());

/// For a program that calls [`super::run_worker_process`] when it is started as [`WORKER_NAME`].
///
/// Workers are threads otherwise. A process can release its locks when its parent is killed, and
/// does not keep that from exiting when it waits for a frozen mount.
pub fn use_worker_processes() {
    HAS_WORKER_PROGRAM.store(true, Ordering::Relaxed);
}

struct Worker {
    link: Link,
    process: Option<Child>,
    has_locked: bool,
}

pub(super) struct Channel {
    turn: Turn<Worker>,
    /// After a call that broke off, the two ends are out of step: every later call fails alike.
    broken: Failure,
}

impl Channel {
    pub(super) fn to_process(deadline: Instant) -> Result<Self, Failure> {
        if HAS_WORKER_PROGRAM.load(Ordering::Relaxed) {
            Self::from(&PROCESSES, Worker::process, deadline)
        } else {
            Self::to_thread(deadline)
        }
    }

    pub(super) fn to_thread(deadline: Instant) -> Result<Self, Failure> {
        Self::from(&THREADS, Worker::thread, deadline)
    }

    fn from(
        pool: &'static Pool<Worker>,
        start: fn() -> Result<Worker, Failure>,
        deadline: Instant,
    ) -> Result<Self, Failure> {
        let mut turn = pool.turn(deadline).ok_or(Failure::TimedOut)?;
        // An idle worker has nothing to say, unless it has ended.
        turn.item.take_if(|worker| worker.link.is_readable(Instant::now()));
        if turn.item.is_none() {
            turn.item = Some(start()?);
        }
        Ok(Self { turn, broken: Failure::Down })
    }

    pub(super) fn call(
        &mut self,
        request: &Request<'_>,
        place: &Place,
        deadline: Instant,
    ) -> Result<Secret, Failure> {
        let worker = self.turn.item.as_mut().ok_or(self.broken)?;
        worker.has_locked |= matches!(request, Request::Lock(_));
        let sent = worker.link.send(&request.to_frame(place), deadline);
        match sent.and_then(|()| worker.link.receive(deadline)) {
            Ok(reply) => worker::reply_in(&reply),
            Err(errno) => {
                self.dismiss();
                self.broken = errno.into();
                Err(self.broken)
            }
        }
    }

    /// The worker releases what it still holds, and ends.
    pub(super) fn dismiss(&mut self) {
        self.turn.item = None;
    }
}

impl Worker {
    fn thread() -> Result<Self, Failure> {
        let (link, theirs) = Link::pair(MAX_MESSAGE_BYTES)?;
        std::thread::Builder::new()
            .name("store".into())
            .spawn(|| worker::work(theirs, || false))?;
        Ok(Self { link, process: None, has_locked: false })
    }

    fn process() -> Result<Self, Failure> {
        locked(&LEAVING).retain_mut(|process| matches!(process.try_wait(), Ok(None)));
        let (link, theirs) = Link::pair(MAX_MESSAGE_BYTES)?;
        // This very program, even if an upgrade has replaced its file. Ctrl-C does not reach it.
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
        // One that may hold a lock lives on, to release it when the store answers again.
        if !self.has_locked {
            let _ = process.kill();
        }
        locked(&LEAVING).push(process);
    }
}
