//! Serves one [`ApiRequest`], in the root process that handles a user's connection.

use std::error::Error;
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use pveauth_auth::Denial;
use pveauth_auth::internal::Assessment;
use pveauth_common::settings::{ApiSettings, Config};
use pveauth_common::store::Store;
use serde_json::Value;

use super::call::{ApiCall, EncodedCall, Method};
use super::gateway::{ApiError, Gateway};
use super::login_session::LoginSession;
use super::messages::{ApiEvent, ApiInput, ApiRequest, CALL_TIMEOUT, PowerAction, ReplyHead, kind};
use crate::audit::{self, Event};
use crate::source::Source;
use crate::user_socket::{Confirmed, Connection, Proof, ToClient, ToHandler};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// How often the user of an open console is assessed again.
const CONSOLE_CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// The time that the handler has for each turn of a task's or a console's loop.
const TURN_TIME_LIMIT: Duration = Duration::from_secs(300);
/// The longest wait for the user's next question about a task.
const TASK_IDLE_TIMEOUT: Duration = Duration::from_secs(240);
/// The lines of a task's log in one reply.
const TASK_LOG_LINES: u32 = 5000;
/// The status in the audit log of a call that pveauth refuses.
const REFUSED: u16 = 403;
/// The same for a call that was sent and got no reply.
const NO_REPLY: u16 = 0;

/// Serves a request as the connection's caller.
pub fn serve(connection: &Connection, request: &ApiRequest) -> Result<()> {
    handle(connection, request).map_err(|error| {
        match error.downcast_ref().and_then(ApiError::fix) {
            Some(fix) => format!("{error}; an administrator must {fix}").into(),
            None => error,
        }
    })
}

fn handle(connection: &Connection, request: &ApiRequest) -> Result<()> {
    let handler = Handler { connection, gateway: Gateway::start()? };
    handler.confirm_second_factor()?;
    match *request {
        ApiRequest::Call(ref call) => handler.call(call),
        ApiRequest::Power { vmid, action } => {
            let action = match action {
                PowerAction::Start => "start",
                PowerAction::Stop => "stop",
                PowerAction::Shutdown => "shutdown",
                PowerAction::Reboot => "reboot",
            };
            handler.call(&handler.guest_call(vmid, &["status", action])?)
        }
        ApiRequest::Console { vmid, serial } => handler.console(vmid, serial),
    }
}

struct Handler<'a> {
    connection: &'a Connection,
    gateway: Gateway,
}

impl Handler<'_> {
    /// Takes the access decision again, and runs a step if the caller may use the API.
    fn with_access<T>(
        &self,
        step: impl FnOnce(&Assessment<'_>) -> std::result::Result<T, ApiError>,
    ) -> Result<T> {
        let result = self.connection.with_access(|user| {
            enabled(user.access.config)?;
            // Such a user may be root@pam, and a local account has never given Proxmox's factors.
            if self.connection.caller().id.realm() == "pam" {
                return Err(ApiError::PamRealm);
            }
            step(user)
        })?;
        result.map_err(|error| match error {
            // As a denial, its details reach the journal and not the user.
            ApiError::Store(error) => Denial::from(error).into(),
            other => other.into(),
        })
    }

    fn confirm_second_factor(&self) -> Result<()> {
        let policy = enabled(&Source::default().open()?.0)?.second_factor;
        let caller = self.connection.caller();
        let session = LoginSession::of(caller.pid, caller.uid);
        if session.as_ref().is_some_and(LoginSession::is_confirmed) {
            return Ok(());
        }
        let confirmed = match self.connection.confirm(Proof::SecondFactor(policy)) {
            Err(Denial::NoAnswer) => return Err(ApiError::NoCode.into()),
            other => other?,
        };
        if let (Confirmed::By(_), Some(session)) = (confirmed, session) {
            // Without the record, the user is only asked again.
            let _ = session.confirm();
        }
        Ok(())
    }

    /// A `POST` to a path below a guest. Proxmox lists a guest only for users with `VM.Audit`, so
    /// its node and its type come from pmxcfs.
    fn guest_call(&self, vmid: u32, below: &[&str]) -> Result<ApiCall> {
        let (node, kind) = self.with_access(|user| locate(user.access.store, vmid))?;
        let id = vmid.to_string();
        Ok(ApiCall::new(Method::Post, &[&["nodes", &node, &kind, &id], below].concat()))
    }

    fn call(&self, call: &ApiCall) -> Result<()> {
        let permitted = call.permit().inspect_err(|_| self.audit(call, REFUSED))?;
        let head = self.send(kind::CALL, call, &permitted)?;
        let task = head.task.clone();
        self.relay_reply(head)?;
        task.map_or(Ok(()), |upid| self.answer_about_task(&upid))
    }

    /// Sends a call, and waits for the start of its reply.
    fn send(&self, kind: u8, call: &ApiCall, encoded: &EncodedCall) -> Result<ReplyHead> {
        let id = &self.connection.caller().id;
        self.with_access(|user| self.gateway.send(kind, user.access.store, id, encoded))?;
        let head = self.gateway.head();
        self.audit(call, head.as_ref().map_or(NO_REPLY, |head| head.status));
        Ok(head?)
    }

    fn audit(&self, call: &ApiCall, status: u16) {
        if call.method.is_write() {
            let (method, path) = (call.method.as_str(), &call.logged_path());
            // A failure has gone to syslog.
            let _ = audit::record(
                Some(&self.connection.caller().id),
                &Event::Api { method, path, status },
            );
        }
    }

    fn relay_reply(&self, head: ReplyHead) -> Result<()> {
        self.relay(ApiEvent::Head(head))?;
        while let Some(bytes) = self.gateway.piece()? {
            self.relay(ApiEvent::Bytes(bytes))?;
        }
        self.relay(ApiEvent::End)
    }

    fn relay(&self, event: ApiEvent) -> Result<()> {
        let (tag, bytes) = event.encode();
        Ok(self.connection.send(&ToClient::Data(tag, bytes))?)
    }

    /// The user's next message, or `None` if the user has hung up.
    fn input(&self, timeout: Duration) -> Result<Option<ApiInput>> {
        match self.connection.receive(Instant::now() + timeout) {
            Ok(ToHandler::Data(tag, bytes)) => {
                Ok(Some(ApiInput::decode(tag, &bytes).ok_or(ApiError::UnexpectedMessage)?))
            }
            Ok(_) => Err(ApiError::UnexpectedMessage.into()),
            Err(error)
                if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) =>
            {
                Ok(None)
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Answers questions about the one task that the request has started. They need no new second
    /// factor, since a task may take hours.
    fn answer_about_task(&self, upid: &str) -> Result<()> {
        let node = upid.split(':').nth(1).unwrap_or_default();
        let about = |part| ApiCall::new(Method::Get, &["nodes", node, "tasks", upid, part]);
        loop {
            self.connection.set_time_limit(TURN_TIME_LIMIT);
            let call = match self.input(TASK_IDLE_TIMEOUT)? {
                None => return Ok(()),
                Some(ApiInput::TaskStatus) => about("status"),
                Some(ApiInput::TaskLog(start)) => {
                    about("log").with("start", start).with("limit", TASK_LOG_LINES)
                }
                Some(_) => return Err(ApiError::UnexpectedMessage.into()),
            };
            self.relay_reply(self.send(kind::CALL, &call, &call.permit()?)?)?;
        }
    }

    fn console(&self, vmid: u32, serial: Option<u8>) -> Result<()> {
        let mut call = self.guest_call(vmid, &["termproxy"])?;
        if let Some(number) = serial {
            call = call.with("serial", format!("serial{number}"));
        }
        let head = self.send(kind::CONSOLE, &call, &call.encode()?)?;
        if head.status != ReplyHead::CONSOLE_OPEN {
            return self.relay_reply(head);
        }
        self.relay(ApiEvent::Head(head))?;
        // Each direction has a thread, so that neither waits for the other.
        std::thread::scope(|scope| {
            let output = std::thread::Builder::new().spawn_scoped(scope, || self.relay_output())?;
            let input = self.relay_input(vmid, || output.is_finished());
            let has_ended = output.is_finished();
            self.gateway.hang_up();
            match output.join() {
                Ok(result) if has_ended => Ok(result?),
                _ => input,
            }
        })
    }

    /// Passes the console's output on, until the console ends or the user stops reading.
    fn relay_output(&self) -> std::result::Result<(), ApiError> {
        loop {
            while !self.gateway.has_output_within(CALL_TIMEOUT) {}
            let event = self.gateway.piece()?.map_or(ApiEvent::End, ApiEvent::Bytes);
            let is_last = event == ApiEvent::End;
            if self.relay(event).is_err() || is_last {
                return Ok(());
            }
        }
    }

    /// Passes the user's input on while the user keeps the right to the console. Proxmox itself
    /// never closes one that is open.
    fn relay_input(&self, vmid: u32, has_ended: impl Fn() -> bool) -> Result<()> {
        let mut checked = Instant::now();
        while !has_ended() {
            let mut socket = [PollFd::new(self.connection.as_fd(), PollFlags::POLLIN)];
            let has_input = poll(&mut socket, 250_u8).is_ok_and(|ready| ready > 0);
            if checked.elapsed() >= CONSOLE_CHECK_INTERVAL {
                self.connection.set_time_limit(TURN_TIME_LIMIT);
                self.with_access(|user| {
                    user.may_use_console(vmid).then_some(()).ok_or(ApiError::ConsoleRevoked(vmid))
                })?;
                checked = Instant::now();
            }
            if has_input {
                match self.input(CONSOLE_CHECK_INTERVAL)? {
                    None => break,
                    Some(input @ (ApiInput::Keys(_) | ApiInput::Resize(..))) => {
                        self.gateway.send_input(input)?;
                    }
                    Some(_) => return Err(ApiError::UnexpectedMessage.into()),
                }
            }
        }
        Ok(())
    }
}

/// The API's settings, unless it is turned off.
fn enabled(config: &Config) -> std::result::Result<&ApiSettings, ApiError> {
    config.api.enabled.then_some(&config.api).ok_or(ApiError::Disabled)
}

/// A guest's node, and its type as the API spells it.
fn locate(store: &Store, vmid: u32) -> std::result::Result<(String, String), ApiError> {
    let list: Value = serde_json::from_str(&store.text(".vmlist")?).unwrap_or_default();
    let field = |name: &str| Some(list["ids"][vmid.to_string()][name].as_str()?.to_owned());
    field("node").zip(field("type")).ok_or(ApiError::NoSuchGuest(vmid))
}
