//! What the person reads. All of it is in the prompt, since sshd may hold back other messages.

use pveauth_common::text::printable;

use super::replies::DeviceAuthorization;
use crate::{Denial, Dialogue, qr_code};

/// A larger QR code would not fit 80 columns.
const MAX_QR_LINES: usize = 40;

pub(crate) struct Prompts {
    pub first: String,
    pub again: String,
    unavailable: String,
    rate_limited: String,
}

impl Prompts {
    pub fn new(
        invitation: &DeviceAuthorization,
        user: &str,
        node: &str,
        dialogue: &dyn Dialogue,
    ) -> Self {
        let DeviceAuthorization { user_code, address, complete_address, .. } = invitation;
        let user: String = user.chars().take(100).collect();
        let text = format!(
            "To sign in as {} on {}, open\n  {address}\nand enter the code {user_code}\n\
             Press Enter once you have approved: ",
            printable(&user),
            printable(node),
        );
        let mut lines = Vec::new();
        if is_at_a_local_terminal(dialogue) {
            let picture = qr_code::lines(complete_address.as_ref().unwrap_or(address));
            lines = picture.filter(|lines| lines.len() <= MAX_QR_LINES).unwrap_or_default();
        }
        let again = format!("Not approved yet. {text}");
        let retry =
            |news| format!("{news} If you have approved, wait and press Enter again.\n{text}");
        let unavailable = retry("The OpenID provider is unavailable.");
        let rate_limited = retry("The OpenID provider's rate limit is reached.");
        lines.push(text);
        Self { first: lines.join("\n"), again, unavailable, rate_limited }
    }

    /// The prompt after a temporary failure. Its cause goes to the log now, since the person may
    /// give up at the prompt.
    pub fn after_failure(&self, why: &Denial, dialogue: &mut dyn Dialogue) -> &String {
        dialogue.warn(&format!("{why}; the sign-in stays open"));
        match why {
            Denial::ProviderRateLimit(_) => &self.rate_limited,
            _ => &self.unavailable,
        }
    }
}

/// An SSH client may show a prompt in a window, or in a font in which a QR code falls apart.
fn is_at_a_local_terminal(dialogue: &dyn Dialogue) -> bool {
    let is_device =
        |name: &str| ["/dev/", "tty", "pts/"].iter().any(|start| name.starts_with(start));
    dialogue.remote_host().is_none_or(str::is_empty) && dialogue.terminal().is_some_and(is_device)
}
