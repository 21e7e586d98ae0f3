//! TCP and TLS, for directories and for HTTP.

mod authorities;
mod identity;
mod ldap_names;
mod socket;
mod tls;

pub(crate) use authorities::Trust;
pub(crate) use socket::{Heard, Socket, Stream};
pub(crate) use tls::{TlsClient, is_unknown_issuer};
