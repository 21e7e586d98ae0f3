//! SSH public keys: as a line that sshd takes, and in the files in which people have them.

mod line;
mod pem;
mod saved;
mod saved_text;

pub use line::SshKey;
pub use saved::{KeyFileError, keys_in};

#[doc(hidden)]
pub use crate::compat::public_key::*;
