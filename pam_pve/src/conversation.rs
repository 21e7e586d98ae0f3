//! A login's questions, messages and log lines, carried by libpam.

use pam::constants::{PAM_PROMPT_ECHO_OFF, PAM_TEXT_INFO, PamMessageStyle};
use pam::conv::Conv;
use pam::items::AuthTok;
use pam::module::PamHandle;
use pveauth_auth::{Dialogue, Password};
use pveauth_common::secret::Secret;
use pveauth_common::text::printable;

use crate::libpam::{self, Token};

pub struct Conversation<'a> {
    pub handle: &'a mut PamHandle,
    pub silent: bool,
    pub debug: bool,
}

impl Conversation<'_> {
    pub fn show(&self, style: PamMessageStyle, message: &str) {
        if !self.silent {
            self.send(style, message);
        }
    }

    fn send(&self, style: PamMessageStyle, text: &str) -> Option<Secret> {
        let answer =
            self.handle.get_item::<Conv<'_>>().ok()??.send(style, &printable(text)).ok()??;
        Some(answer.as_bytes().into())
    }
}

impl Dialogue for Conversation<'_> {
    fn password(&mut self, which: Password) -> Option<Secret> {
        match which {
            Password::Login | Password::New => libpam::token(self.handle, Token::Current),
            Password::Old => libpam::token(self.handle, Token::Old),
            Password::Earlier => {
                Some(self.handle.get_item::<AuthTok<'_>>().ok()??.as_bytes().into())
            }
        }
    }

    fn ask(&mut self, prompt: &str) -> Option<Secret> {
        self.send(PAM_PROMPT_ECHO_OFF, prompt)
    }

    fn tell(&mut self, message: &str) {
        self.show(PAM_TEXT_INFO, message);
    }

    fn warn(&mut self, message: &str) {
        libpam::log(self.handle, libc::LOG_WARNING, message);
    }

    fn debug(&mut self, message: &str) {
        if self.debug {
            libpam::log(self.handle, libc::LOG_DEBUG, message);
        }
    }
}
