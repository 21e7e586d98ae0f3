//! TCP and TLS, for directories and for HTTP.
//!
//! `socket` puts a deadline on every wait, `tls` makes the handshake, and `certificates` loads CAs
//! and client certificates and matches host names.

mod certificates;
mod socket;
mod tls;

pub(crate) use certificates::Trust;
pub(crate) use socket::{ResponseSeen, Socket, Stream};
pub(crate) use tls::{TlsClient, is_unknown_issuer};
