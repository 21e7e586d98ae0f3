//! The login protocol, from both ends. An input is all that the other end sends.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use pveauth_auth::Host;
use pveauth_common::link::{Frame, Link};
use pveauth_common::protocol::{
    self, Caller, LoginRequest, MAX_MESSAGE_BYTES, PasswordKind, Phase, Task, ToEngine, ToModule,
    Verdict,
};
use pveauth_common::secret::Secret;

/// A socket from which `input` can be read, and its other end.
fn preloaded(input: &[u8]) -> Option<(UnixStream, UnixStream)> {
    let (ours, mut theirs) = UnixStream::pair().unwrap();
    theirs.write_all(input.get(..input.len().min(64 << 10))?).unwrap();
    theirs.shutdown(Shutdown::Write).unwrap();
    Some((ours, theirs))
}

/// The frames at the start of `bytes`, as they arrive over a socket.
pub(crate) fn frames(bytes: &[u8], max_bytes: usize) -> impl Iterator<Item = Frame> {
    let link = preloaded(bytes).map(|(socket, _)| Link::new(socket.into(), max_bytes));
    std::iter::from_fn(move || link.as_ref()?.receive(Instant::now()).ok())
}

fn messages<T>(bytes: &[u8], read: fn(&Frame) -> Option<T>) -> Vec<T> {
    frames(bytes, MAX_MESSAGE_BYTES).map_while(|frame| read(&frame)).collect()
}

struct ScriptedCaller(usize);

impl Caller for ScriptedCaller {
    fn password(&mut self, _: PasswordKind) -> Option<Secret> {
        self.ask("")
    }

    fn ask(&mut self, _: &str) -> Option<Secret> {
        // Nobody reads the answers, so they must not fill the socket.
        self.0 += 1;
        assert!(self.0 <= 64);
        Some("answer".into())
    }

    fn tell(&mut self, _: &str) {}

    fn log(&mut self, priority: u8, _: &str) {
        assert!(priority < 8);
    }
}

/// The module takes only a verdict that follows an acceptance, with no invalid message before it.
pub fn module(input: &[u8]) -> Option<()> {
    let sent = messages(input, ToModule::from_frame);
    if sent.len() > 64 {
        return None;
    }
    let (socket, _engine) = preloaded(input)?;
    let link = Link::new(socket.into(), MAX_MESSAGE_BYTES);
    let request = LoginRequest::new(Task::Pam(Phase::Authenticate), b"joe@pve", "sshd");
    protocol::open(&link, &request, Duration::from_secs(1)).ok()?;
    let verdict = ToModule::Verdict(protocol::relay(&link, &mut ScriptedCaller(0)).ok()?);
    assert_eq!(sent[0], ToModule::Accepted);
    assert_eq!(sent.iter().find(|message| matches!(message, ToModule::Verdict(_))), Some(&verdict));
    Some(())
}

/// The engine terminates, sends only what a module understands, and lets nobody in without a store.
pub fn engine(input: &[u8]) -> Option<()> {
    let request = match messages(input, ToEngine::from_frame).into_iter().next() {
        // A path from the fuzzer would have it read this machine's files.
        Some(ToEngine::Open(LoginRequest { config: Some(_), .. })) => return None,
        Some(ToEngine::Open(request)) => Some(request),
        _ => None,
    };
    let (socket, mut module) = preloaded(input)?;
    let host = Host { index: c"/nonexistent".into(), is_privileged: false, ..Host::default() };
    pveauth_service::serve_connection(socket.into(), host);
    let mut sent_bytes = Vec::new();
    let _ = module.read_to_end(&mut sent_bytes);
    let replies = messages(&sent_bytes, ToModule::from_frame);
    let Some(request) = request else {
        assert!(replies.iter().all(|reply| *reply == ToModule::Declined));
        return None;
    };
    assert_eq!(replies.first(), Some(&ToModule::Accepted));
    if request.task != Task::Pam(Phase::Claim) {
        assert!(!replies.contains(&ToModule::Verdict(Verdict::Passed)));
    }
    Some(())
}
