//! Shows the engine's prompts and messages, and writes its log lines, through libpam.

use pam::constants::{PAM_ERROR_MSG, PAM_PROMPT_ECHO_OFF, PAM_TEXT_INFO, PamMessageStyle};
use pam::conv::Conv;
use pam::items::AuthTok;
use pam::module::PamHandle;
use pveauth_protocol::{Caller, PasswordKind, Secret, printable};

use crate::libpam::{self, AuthToken};
use crate::sudo_prompt;

/// The PAM conversation of one call.
pub struct PamConversation<'a> {
    /// The PAM handle.
    pub handle: &'a mut PamHandle,
    /// Whether the caller passed `PAM_SILENT`.
    pub silent: bool,
}

impl PamConversation<'_> {
    /// Sends a message or a prompt, even with `PAM_SILENT`, and returns the answer.
    pub fn send(&self, style: PamMessageStyle, text: &str) -> Option<Secret> {
        let answer = self.handle.get_item::<Conv<'_>>().ok()??.send(style, text).ok()??;
        Some(answer.as_bytes().into())
    }
}

impl Caller for PamConversation<'_> {
    fn password(&mut self, which: PasswordKind) -> Option<Secret> {
        match which {
            PasswordKind::Login | PasswordKind::New => {
                libpam::token(self.handle, AuthToken::Current)
            }
            PasswordKind::Old => libpam::token(self.handle, AuthToken::Old),
            PasswordKind::Earlier => {
                Some(self.handle.get_item::<AuthTok<'_>>().ok()??.as_bytes().into())
            }
        }
    }

    fn ask(&mut self, prompt: &str) -> Option<Secret> {
        let prompt = prompt.split('\n').map(printable).collect::<Vec<_>>().join("\n");
        if sudo_prompt::may_be_replaced() {
            // Under `sudo -S`, PAM_TEXT_INFO would go into the command's standard output.
            self.send(PAM_ERROR_MSG, prompt.trim_end());
        }
        self.send(PAM_PROMPT_ECHO_OFF, &prompt)
    }

    fn tell(&mut self, message: &str) {
        if !self.silent {
            self.send(PAM_TEXT_INFO, &printable(message));
        }
    }

    fn log(&mut self, priority: u8, line: &str) {
        libpam::log(self.handle, priority.into(), line);
    }
}
