//! One request over the user socket, and Proxmox's replies to it.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use pveauth_common::text::printable;
use pveauth_service::internal::api::{ApiEvent, ApiInput, ApiRequest, ReplyHead};
use pveauth_service::internal::user_socket::{Client, Request, ToHandler};
use serde_json::Value;

use crate::Result;
use crate::context::is_root;
use crate::error::fail;
use crate::output::{joined, plain};
use crate::user_socket::client::{Event, next};

/// The longest silence of the service, which gives up on pveproxy sooner.
const TIMEOUT: Duration = Duration::from_secs(120);
/// How long a reply is still waited for after Ctrl-C.
const INTERRUPT_GRACE: Duration = Duration::from_secs(2);

/// An open request.
pub struct Exchange {
    client: Client,
    /// Where Ctrl-C arrives, once it is caught.
    interrupts: Option<SignalFd>,
    interrupted_at: Option<Instant>,
}

/// A successful reply.
pub struct Reply {
    /// Its field `data`.
    pub data: Value,
    /// The UPID of the task that the call has started.
    pub task: Option<String>,
}

/// Makes a request that starts no task, and returns the reply's data.
pub fn fetch(request: ApiRequest) -> Result<Value> {
    Ok(Exchange::open(request)?.reply()?.data)
}

/// Makes these signals arrive at a descriptor, in place of their usual effect.
pub fn catch_signals(signals: &[Signal]) -> Result<SignalFd> {
    let signals: SigSet = signals.iter().copied().collect();
    signals.thread_block()?;
    Ok(SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?)
}

impl Exchange {
    /// Sends a request to the service.
    pub fn open(request: ApiRequest) -> Result<Self> {
        if is_root() {
            return fail(
                "this command acts as the Proxmox user who runs it, and root is none",
                "run it without sudo, or use pvesh, qm or pct",
            );
        }
        let client = Client::open(&Request::Api(request))?;
        Ok(Self { client, interrupts: None, interrupted_at: None })
    }

    /// From now on Ctrl-C does not end the program, and shows in [`Self::is_interrupted`].
    pub fn catch_interrupts(&mut self) -> Result<()> {
        self.interrupts = Some(catch_signals(&[Signal::SIGINT])?);
        Ok(())
    }

    /// Whether the user has pressed Ctrl-C.
    pub fn is_interrupted(&self) -> bool {
        self.interrupted_at.is_some()
    }

    /// Asks a further question, and waits for its reply.
    pub fn ask(&mut self, question: ApiInput) -> Result<Value> {
        send(&self.client, question)?;
        Ok(self.reply()?.data)
    }

    /// Waits for a whole reply. One that is not a success is an error, in Proxmox's words.
    pub fn reply(&mut self) -> Result<Reply> {
        let head = self.head()?;
        self.rest_of_reply(head)
    }

    /// Waits for a console to open, and returns the connection to it.
    pub fn into_console(mut self) -> Result<Client> {
        let head = self.head()?;
        if head.status == ReplyHead::CONSOLE_OPEN {
            return Ok(self.client);
        }
        self.rest_of_reply(head)?;
        Err(unexpected())
    }

    /// Waits for this time, or until Ctrl-C or a message comes. Returns whether a message has.
    pub fn wait(&mut self, time: Duration) -> bool {
        let watched = [Some(self.client.as_fd()), self.interrupts.as_ref().map(AsFd::as_fd)];
        let mut watched: Vec<_> =
            watched.into_iter().flatten().map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let _ = poll(&mut watched, u16::try_from(time.as_millis()).unwrap_or(u16::MAX));
        let has_message = watched[0].any() == Some(true);
        if let Some(Ok(Some(_))) = self.interrupts.as_ref().map(SignalFd::read_signal) {
            self.interrupted_at.get_or_insert_with(Instant::now);
        }
        has_message
    }

    fn head(&mut self) -> Result<ReplyHead> {
        match self.event()? {
            ApiEvent::Head(head) => Ok(head),
            _ => Err(unexpected()),
        }
    }

    fn rest_of_reply(&mut self, head: ReplyHead) -> Result<Reply> {
        let mut body = Vec::new();
        while let ApiEvent::Bytes(bytes) = self.event()? {
            body.extend(bytes);
        }
        let json = serde_json::from_slice::<Value>(&body);
        if head.status != 200 {
            return Err(proxmox_error(&head, &json.unwrap_or_default()).into());
        }
        match json.as_ref().map(|json| json.get("data")) {
            Ok(Some(data)) => Ok(Reply { data: data.clone(), task: head.task }),
            _ => fail("Proxmox's reply is a file and not JSON", "download it in the web interface"),
        }
    }

    fn event(&mut self) -> Result<ApiEvent> {
        let mut last_heard = Instant::now();
        loop {
            if self.wait(Duration::from_millis(250)) {
                if let Some(event) = receive(&self.client)? {
                    return Ok(event);
                }
                last_heard = Instant::now();
            } else if self.interrupted_at.is_some_and(|at| at.elapsed() > INTERRUPT_GRACE) {
                return Err("interrupted before Proxmox answered".into());
            } else if last_heard.elapsed() > TIMEOUT {
                return Err("the service has not answered in time".into());
            }
        }
    }
}

/// Sends a message that follows the request.
pub fn send(client: &Client, input: ApiInput) -> Result<()> {
    let (tag, bytes) = input.encode();
    Ok(client.send(&ToHandler::Data(tag, bytes))?)
}

/// Takes the service's next message. Gives `None` for a prompt or a notice, which it deals with.
pub fn receive(client: &Client) -> Result<Option<ApiEvent>> {
    match next(client)? {
        Event::Data(tag, bytes) => ApiEvent::decode(tag, &bytes).map(Some).ok_or_else(unexpected),
        Event::Handled => Ok(None),
        Event::Done(_) => Err(unexpected()),
    }
}

fn unexpected() -> Box<dyn std::error::Error> {
    "the service has sent a message that this command did not expect".into()
}

/// Proxmox's message, and its message for each parameter that it has refused.
fn proxmox_error(head: &ReplyHead, body: &Value) -> String {
    // The reason phrase has only the first line.
    let message = body["message"].as_str().filter(|it| !it.trim().is_empty());
    let mut parts = vec![joined(message.unwrap_or(&head.reason).trim().lines(), " ")];
    for (name, error) in body["errors"].as_object().into_iter().flatten() {
        parts.push(format!("--{name}: {}", joined(plain(error).lines(), " ")));
    }
    let mut text = format!("{} (HTTP {})", parts.join(" "), head.status);
    if head.status == 401 {
        text += "; an administrator can find the cause with 'pveauth doctor'";
    }
    printable(&text).into_owned()
}
