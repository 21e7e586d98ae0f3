//! A login's questions, messages and log lines, carried by libpam.

use pam::constants::{PAM_ERROR_MSG, PAM_PROMPT_ECHO_OFF, PAM_TEXT_INFO, PamMessageStyle};
use pam::conv::Conv;
use pam::items::AuthTok;
use pam::module::PamHandle;
use pveauth_protocol::{Caller, PasswordKind, Secret, printable};

use crate::libpam::{self, Token};
use crate::sudo_prompt;

pub struct Conversation<'a> {
    pub handle: &'a mut PamHandle,
    pub silent: bool,
}

impl Conversation<'_> {
    /// Sends it even if the caller asked for silence.
    pub fn send(&self, style: PamMessageStyle, text: &str) -> Option<Secret> {
        let answer = self.handle.get_item::<Conv<'_>>().ok()??.send(style, text).ok()??;
        Some(answer.as_bytes().into())
    }
}

impl Caller for Conversation<'_> {
    fn password(&mut self, which: PasswordKind) -> Option<Secret> {
        match which {
            PasswordKind::Login | PasswordKind::New => libpam::token(self.handle, Token::Current),
            PasswordKind::Old => libpam::token(self.handle, Token::Old),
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
