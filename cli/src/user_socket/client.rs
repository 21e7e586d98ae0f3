//! Sends a user's command to the service, and passes output and prompts along. It runs without root.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use nix::unistd::{User, geteuid};
use pveauth_auth::internal::home_has_authorized_keys;
use pveauth_common::names::UserId;
use pveauth_common::problem::quoted;
use pveauth_common::text::printable;
use pveauth_service::internal::user_socket::{
    Client, ClientError, Request, ToClient, ToHandler, indexed_user,
};

use crate::context::{Context, is_root};
use crate::error::fail;
use crate::{Result, output, prompt};

/// The account of a Proxmox user who runs the command without root.
pub struct OwnAccount {
    id: UserId,
}

impl OwnAccount {
    /// The caller's account. It is `None` for root, for a local account, and with another store.
    pub fn of(context: &Context) -> Option<Self> {
        let uses_the_socket = !is_root() && context.is_node_store();
        uses_the_socket.then(|| indexed_user(geteuid().as_raw()))?.map(|id| Self { id })
    }

    /// Fails if another user was named. This only gives a clear message: a request names no user.
    pub fn check_is(&self, typed: Option<&str>) -> Result<()> {
        match typed.filter(|typed| *typed != self.id.as_str()) {
            None => Ok(()),
            Some(other) => fail(
                format!("without root this works only for your own account, {}", self.id),
                format!("for {}, run it with sudo", quoted(other)),
            ),
        }
    }

    /// Whether ~/.ssh/authorized_keys has a key. The service does not look into a user's home.
    pub fn has_authorized_keys_file(&self) -> bool {
        let home: Option<PathBuf> = User::from_uid(geteuid()).ok().flatten().map(|user| user.dir);
        home.is_some_and(|home| home_has_authorized_keys(&home, Some(geteuid().as_raw())))
    }
}

/// What one message from the service has brought.
pub enum Event {
    /// A tag and bytes, whose meaning the request defines.
    Data(u8, Vec<u8>),
    /// The end of the request.
    Done(ExitCode),
    /// Output or a prompt, which needs nothing more.
    Handled,
}

/// Runs a request from start to end.
pub fn run(request: &Request) -> Result<ExitCode> {
    let client = Client::open(request)?;
    loop {
        match next(&client)? {
            Event::Done(status) => return Ok(status),
            Event::Data(..) => return Err(ClientError::Garbled.into()),
            Event::Handled => {}
        }
    }
}

/// Receives one message. It prints output and answers a prompt; a refusal is the error.
pub fn next(client: &Client) -> Result<Event> {
    match client.receive(Instant::now() + Client::MAX_SILENCE)? {
        ToClient::Output(text) => output::print(&String::from_utf8_lossy(&text))?,
        ToClient::Remark(text) => text.lines().for_each(output::notice),
        ToClient::Prompt(text) => {
            // An OpenID prompt has a link and a QR code, which a pipe's user needs too.
            let (above, question) = text.rsplit_once('\n').unwrap_or(("", &text));
            above.lines().for_each(output::notice);
            let answer = prompt::line(&printable(question))?;
            // If the prompt has timed out, the next message says so.
            let _ = client.send(&ToHandler::Answer(answer));
        }
        ToClient::Data(tag, bytes) => return Ok(Event::Data(tag, bytes)),
        ToClient::Done(status) => return Ok(Event::Done(status.into())),
        ToClient::Failed(message) => return Err(message.into()),
        ToClient::Accepted | ToClient::Busy(_) => return Err(ClientError::Garbled.into()),
    }
    Ok(Event::Handled)
}
