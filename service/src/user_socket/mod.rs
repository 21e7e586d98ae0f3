//! The user socket, on which a Proxmox user without root asks about their own account and acts as
//! themselves. docs/security.md has the threat model.
//!
//! | File | Runs as | Job |
//! |---|---|---|
//! | `listener` | root, one process | accepts connections and counts them. It reads nothing from a caller |
//! | `handler` | root, a process for each connection | identifies the caller, takes the access decision, and runs the request |
//! | `client` | the caller | connects, and sends the request |
//! | `protocol`, `request` | both ends | the messages, and what can be asked |
//!
//! The process that checks logins only binds the socket and keeps the listener running.

mod client;
mod handler;
mod listener;
mod protocol;
mod request;

pub use client::{Client, ClientError};
pub use handler::{
    Caller, Connection, Dispatch, ExitStatus, HANDLER_NAME, indexed_user, run_handler,
};
pub(crate) use listener::keep_listener_running;
pub use listener::{LISTENER_NAME, run_listener};
pub use protocol::{MAX_MESSAGE_BYTES, SOCKET, ToClient, ToHandler};
pub use pveauth_auth::internal::{Confirmed, Proof};
pub use request::*;
