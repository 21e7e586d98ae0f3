//! A guest's console: termproxy's protocol, inside pveproxy's WebSocket.

use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use data_encoding::BASE64;
use nix::poll::{PollFd, PollFlags, poll};
use pveauth_common::link::Link;
use pveauth_common::secret::Secret;
use serde_json::Value;
use tungstenite::protocol::{Role, WebSocketConfig};
use tungstenite::{Message, WebSocket};

use super::https::{HttpRequest, Pveproxy, TlsStream, read_reply};
use super::{send, send_bytes, send_reply, unexpected};
use crate::api::call::escape;
use crate::api::messages::{ApiEvent, ApiInput, CALL_TIMEOUT, ReplyHead};

/// termproxy closes a silent connection after some minutes.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(5);
const MAX_MESSAGE_BYTES: usize = 1 << 20;
/// The most keys in one message to termproxy, whose buffer is small.
const KEYS_PER_MESSAGE: usize = 1024;

/// Opens the console that the reply to `request`, a guest's `termproxy`, offers. It returns when
/// either side has closed it.
pub(super) fn run(
    link: &Link,
    pveproxy: &Pveproxy<'_>,
    request: &HttpRequest<'_>,
    reply: &[u8],
) -> io::Result<()> {
    let offer = Offer::parse(reply).ok_or(io::Error::other("Proxmox has offered no console"))?;
    let guest = request.target.strip_suffix("termproxy").ok_or_else(unexpected)?;
    let target =
        format!("{guest}vncwebsocket?port={}&vncticket={}", offer.port, escape(&offer.ticket));
    let headers = format!(
        "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
         Sec-WebSocket-Protocol: binary\r\nSec-WebSocket-Key: {}\r\n",
        BASE64.encode(&Secret::random(16)?)
    );
    let mut stream = pveproxy.connect_again()?;
    request.get(&target).write(&mut stream, &headers)?;
    let reply = read_reply(&mut stream)?;
    if reply.status != ReplyHead::CONSOLE_OPEN {
        return send_reply(link, request, reply);
    }

    let limit = Some(MAX_MESSAGE_BYTES);
    let config = WebSocketConfig::default().max_message_size(limit).max_frame_size(limit);
    let socket = WebSocket::from_partially_read(stream, reply.body, Role::Client, Some(config));
    let mut console = Console { link, socket };
    let first_output = console.log_in(&offer)?;
    send(
        link,
        ApiEvent::Head(ReplyHead { status: reply.status, reason: reply.reason, task: None }),
    )?;
    send_bytes(link, &first_output)?;
    console.relay()?;
    send(link, ApiEvent::End)
}

/// The reply to `termproxy`.
struct Offer {
    user: String,
    ticket: String,
    port: u16,
}

impl Offer {
    fn parse(reply: &[u8]) -> Option<Self> {
        let reply: Value = serde_json::from_slice(reply).ok()?;
        let data = &reply["data"];
        Some(Self {
            user: data["user"].as_str()?.into(),
            ticket: data["ticket"].as_str()?.into(),
            // Perl sends it as a number or as a string.
            port: data["port"].to_string().trim_matches('"').parse().ok()?,
        })
    }
}

struct Console<'a> {
    link: &'a Link,
    socket: WebSocket<TlsStream>,
}

impl Console<'_> {
    /// Gives termproxy its ticket, and returns the output that follows its `OK`.
    fn log_in(&mut self, Offer { user, ticket, .. }: &Offer) -> io::Result<Vec<u8>> {
        self.write(format!("{user}:{ticket}\n").into());
        let mut output = Vec::new();
        while output.len() < 2 {
            match self.socket.read() {
                Ok(message) => output.extend(output_in(&message)),
                Err(_) => break,
            }
        }
        let rest = output.strip_prefix(b"OK").map(Vec::from);
        rest.ok_or(io::Error::other("termproxy has refused the console; see the guest's task log"))
    }

    /// Passes output and input on, until the console closes.
    fn relay(&mut self) -> io::Result<()> {
        let mut kept_alive = Instant::now();
        loop {
            // One message in each turn, so that endless output cannot hold up a Ctrl-C.
            self.socket.get_ref().get_ref().set_nonblocking(true)?;
            let received = self.socket.read();
            self.socket.get_ref().get_ref().set_nonblocking(false)?;
            match received {
                Ok(Message::Close(_)) => return Ok(()),
                Ok(message) => send_bytes(self.link, output_in(&message))?,
                Err(tungstenite::Error::Io(error)) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.wait();
                }
                // pveproxy ends a console by dropping the connection.
                Err(_) => return Ok(()),
            }
            if self.link.is_readable(Instant::now()) {
                self.pass_input_on()?;
            }
            if kept_alive.elapsed() >= KEEP_ALIVE_INTERVAL {
                self.write(b"2".into());
                kept_alive = Instant::now();
            }
        }
    }

    /// Waits for either side, for a second at most.
    fn wait(&self) {
        let sockets = [self.link.as_fd(), self.socket.get_ref().get_ref().as_fd()];
        let _ = poll(&mut sockets.map(|socket| PollFd::new(socket, PollFlags::POLLIN)), 1000_u16);
    }

    fn pass_input_on(&mut self) -> io::Result<()> {
        let frame = self.link.receive(Instant::now() + CALL_TIMEOUT)?;
        match frame.parts().and_then(|(tag, fields)| ApiInput::decode(tag, fields.first()?)) {
            Some(ApiInput::Keys(keys)) => keys.chunks(KEYS_PER_MESSAGE).for_each(|keys| {
                self.write([format!("0:{}:", keys.len()).as_bytes(), keys].concat());
            }),
            Some(ApiInput::Resize(columns, rows)) => {
                self.write(format!("1:{columns}:{rows}:").into())
            }
            _ => return Err(unexpected()),
        }
        Ok(())
    }

    /// Sends one unfragmented message. If the connection has ended, the next read tells.
    fn write(&mut self, bytes: Vec<u8>) {
        let _ = self.socket.send(Message::binary(bytes));
    }
}

fn output_in(message: &Message) -> &[u8] {
    match message {
        Message::Binary(bytes) => bytes,
        Message::Text(text) => text.as_bytes(),
        _ => &[],
    }
}
