//! termproxy's protocol, in front of a made-up guest that knows a few commands.

use std::io::{self, Write};
use std::sync::Mutex;

use data_encoding::BASE64;
use pveauth_common::secret::Secret;
use serde_json::{Value, json};
use tungstenite::protocol::{Role, WebSocketConfig};
use tungstenite::{Message, WebSocket};

use crate::api::{self, Guest};
use crate::credentials::User;
use crate::{Failure, Request, Stream, log};

/// From RFC 6455.
const WEBSOCKET_GUID: &str = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
const PORT: &str = "5900";

/// The consoles that wait for their WebSocket.
static OFFERED: Mutex<Vec<Console>> = Mutex::new(Vec::new());

pub struct Console {
    user: String,
    ticket: String,
    guest: Guest,
    is_running: bool,
    /// Rows and columns.
    size: (String, String),
    line: Vec<u8>,
}

/// The reply to `termproxy`.
pub fn offer(user: &User, guest: Guest, is_running: bool) -> Value {
    // It has the characters that a query must escape.
    let ticket = format!("PVEVNC:0::+/{}", BASE64.encode(&Secret::random(16).unwrap()));
    let (user, size) = (user.id.as_str().to_owned(), ("0".into(), "0".into()));
    let reply = json!({ "user": user, "ticket": ticket, "port": PORT });
    OFFERED.lock().unwrap().push(Console {
        user,
        ticket,
        guest,
        is_running,
        size,
        line: Vec::new(),
    });
    reply
}

/// The console that a request for `vncwebsocket` has the ticket of.
pub fn claim(user: &User, request: &Request) -> Result<Console, Failure> {
    let guest = api::guest(user, request, "VM.Console")?;
    assert_eq!(request.path.last().unwrap(), "vncwebsocket");
    assert_eq!(request.header("sec-websocket-version"), "13");
    assert_eq!(request.header("sec-websocket-protocol"), "binary");
    let mut offered = OFFERED.lock().unwrap();
    let position = offered.iter().position(|it| {
        (it.user.as_str(), it.guest.vmid) == (user.id.as_str(), guest.vmid)
            && [request.parameter("vncticket"), request.parameter("port")]
                == [Some(&*it.ticket), Some(PORT)]
    });
    Ok(offered.remove(position.ok_or(Failure::new(401, "invalid console ticket"))?))
}

impl Console {
    pub fn run(mut self, mut stream: Stream, request: &Request) -> io::Result<()> {
        let key = format!("{}{WEBSOCKET_GUID}", request.header("sec-websocket-key"));
        let accept = BASE64.encode(&openssl::sha::sha1(key.as_bytes()));
        let head =
            format!("HTTP/1.1 101 Switching Protocols\r\nSec-WebSocket-Accept: {accept}\r\n\r\n");
        stream.write_all(head.as_bytes())?;
        let config = WebSocketConfig::default().max_message_size(Some(128 << 10));
        let mut socket = WebSocket::from_raw_socket(stream, Role::Server, Some(config));
        let _ = self.talk(&mut socket);
        log(&format!("console of {} closed", self.guest.vmid));
        Ok(())
    }

    fn talk(&mut self, socket: &mut WebSocket<Stream>) -> Option<()> {
        let login = socket.read().ok()?.into_data();
        assert_eq!(login, format!("{}:{}\n", self.user, self.ticket));
        if !self.is_running {
            return socket.send(Message::binary("OKThe guest is not running.\r\n")).ok();
        }
        let mut output = format!("OK{}", self.prompt()).into_bytes();
        loop {
            for piece in output.chunks(4096) {
                socket.send(Message::binary(piece.to_vec())).ok()?;
            }
            let message = socket.read().ok()?.into_data();
            let text = |bytes: &[u8]| String::from_utf8(bytes.into()).unwrap();
            output = Vec::new();
            match message.splitn(3, |byte| *byte == b':').collect::<Vec<_>>()[..] {
                [b"0", length, keys] if text(length) == keys.len().to_string() => {
                    keys.iter().try_for_each(|key| self.press(*key, &mut output))?;
                }
                [b"1", columns, [rows @ .., b':']] => self.size = (text(rows), text(columns)),
                [b"2"] => log(&format!("console of {} kept alive", self.guest.vmid)),
                _ => panic!("not termproxy's protocol: {message:?}"),
            }
        }
    }

    fn prompt(&self) -> String {
        format!("root@{}:~# ", self.guest.name)
    }

    /// Takes one key. Gives `None` once the guest's shell has exited.
    fn press(&mut self, key: u8, output: &mut Vec<u8>) -> Option<()> {
        if !matches!(key, b'\r' | b'\n') {
            // A control key is shown as a terminal shows it.
            let shown = if key.is_ascii_control() { vec![b'^', key ^ 64] } else { vec![key] };
            output.extend(&shown);
            self.line.extend(shown);
            return Some(());
        }
        let line = String::from_utf8_lossy(&std::mem::take(&mut self.line)).into_owned();
        let answer = match line.split_whitespace().collect::<Vec<_>>()[..] {
            [] => String::new(),
            ["exit"] => return None,
            ["hostname"] => format!("{}\r\n", self.guest.name),
            ["stty", "size"] => format!("{} {}\r\n", self.size.0, self.size.1),
            _ => "This made-up guest knows only hostname, stty size and exit.\r\n".into(),
        };
        output.extend(format!("\r\n{answer}{}", self.prompt()).bytes());
        Some(())
    }
}
