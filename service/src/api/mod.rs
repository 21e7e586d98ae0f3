//! Calls the Proxmox API as the user at the other end of the user socket.
//!
//! Three processes take part. The user's command sends an [`ApiRequest`]. The root process that
//! handles the connection checks it, and signs a ticket. A worker without root speaks TLS, HTTP and
//! WebSocket to pveproxy. The ticket goes to the worker only, and only after pveproxy has shown
//! this node's certificate.
//!
//! | File | Runs as | Job |
//! |---|---|---|
//! | `handler` | root | serves one request: the checks, the call, its task or its console |
//! | `login_session` | root | remembers a second factor for one login session |
//! | `gateway` | root | starts the worker, pins the certificate, and hands over the ticket |
//! | `ticket` | root | signs the ticket and the CSRF token |
//! | `call` | root | which calls are refused, and how the others are encoded |
//! | `messages` | all | what the three processes send each other |
//! | `worker` | nobody | TLS, HTTP and the console's WebSocket |

mod call;
mod gateway;
mod handler;
mod login_session;
mod messages;
mod ticket;
mod worker;

pub use call::{ApiCall, EncodedCall, Method, Refusal};
pub use gateway::{ApiError, probe};
pub use handler::serve;
pub use messages::{ApiEvent, ApiInput, ApiRequest, PIECE_BYTES, PowerAction, ReplyHead};
pub use worker::{WORKER_NAME, run_worker};
