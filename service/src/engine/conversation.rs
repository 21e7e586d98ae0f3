//! A login's questions, messages and log lines, carried to the module.

use pveauth_auth::{Denial, Dialogue, Password};
use pveauth_common::names::UserId;
use pveauth_common::protocol::{LoginRequest, ToModule};
use pveauth_common::secret::Secret;

use super::cluster_log::{self, Entry};
use super::line::Line;

pub(super) struct Conversation<'a> {
    line: &'a Line,
    opening: &'a LoginRequest,
    pub lock_out: Option<Entry>,
}

impl<'a> Conversation<'a> {
    pub(super) fn new(line: &'a Line, opening: &'a LoginRequest) -> Self {
        Self { line, opening, lock_out: None }
    }
}

impl Dialogue for Conversation<'_> {
    fn password(&mut self, which: Password) -> Option<Secret> {
        self.line.ask(&ToModule::Password(which))
    }

    fn ask(&mut self, prompt: &str) -> Option<Secret> {
        self.line.ask(&ToModule::Ask(prompt.into()))
    }

    fn tell(&mut self, message: &str) {
        self.line.send(&ToModule::Tell(message.into()));
    }

    fn warn(&mut self, message: &str) {
        self.line.send(&ToModule::Log(libc::LOG_WARNING as u8, message.into()));
    }

    fn debug(&mut self, message: &str) {
        if self.opening.debug {
            self.line.send(&ToModule::Log(libc::LOG_DEBUG as u8, message.into()));
        }
    }

    fn locked_out(&mut self, user: &UserId, lock_out: &Denial) {
        self.warn(&format!("{user}: {lock_out}"));
        self.lock_out = Some(cluster_log::lock_out(user, lock_out, self.opening));
    }

    fn remote_host(&self) -> Option<&str> {
        Some(self.opening.remote_host.as_str()).filter(|host| !host.is_empty())
    }

    fn terminal(&self) -> Option<&str> {
        Some(self.opening.terminal.as_str()).filter(|terminal| !terminal.is_empty())
    }
}
