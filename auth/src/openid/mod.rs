//! OpenID at a terminal: the device flow of RFC 8628, on a realm that domains.cfg describes.

mod address;
mod claims;
mod client_auth;
mod config;
mod failure;
mod flow;
mod place;
mod places;
mod prompt;
mod provider;
mod replies;

pub use config::OpenIdClient;
pub(crate) use flow::{Flow, Progress};
pub(crate) use place::Place;
pub use places::RateLimitTable;
pub(crate) use places::Source;
pub(crate) use prompt::Prompts;
pub use provider::check_provider;
pub use replies::{DeviceAuthorization, TokenReply};

#[allow(deprecated)]
pub use crate::compat::openid::*;

/// What only pveauth's other crates need. It is private, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use super::config::read_secret;
}
