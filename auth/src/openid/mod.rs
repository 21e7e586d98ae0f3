//! OpenID logins at a terminal, by the device flow of RFC 8628.
//!
//! | File | Job |
//! |---|---|
//! | `flow` | one sign-in: its prompts, and polling until the user has approved |
//! | `rate_limit` | limits how many sign-ins unauthenticated clients can start |
//! | `claims` | verifies the tokens, and finds the user name in them |
//! | `provider` | the HTTP requests: discovery, device code, token, keys and userinfo |
//! | `client_auth` | how the client's secret is sent |
//! | `failure` | why a request failed, and whether to repeat it |
//! | `replies` | parses the replies of the device and token endpoints |
//! | `config` | the realm's settings, and which URLs are allowed |

mod claims;
mod client_auth;
mod config;
mod failure;
mod flow;
mod provider;
mod rate_limit;
mod replies;

pub use config::OpenIdClient;
pub(crate) use flow::{DeviceFlow, FlowProgress, SignInPrompts};
pub use provider::check_provider;
pub use rate_limit::RateLimitTable;
pub(crate) use rate_limit::{Origin, RateLimitSlot};
pub use replies::{DeviceAuthorization, TokenReply};

#[allow(deprecated)]
pub use crate::compat::openid::*;

/// What only pveauth's other crates need. It is private, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use super::config::read_secret;
}
