//! A program on a pseudo-terminal, as a person would use it.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Child, Command};

use nix::fcntl::{FcntlArg, OFlag, fcntl};

use crate::wait_until;

pub struct Terminal {
    program: Child,
    keyboard_and_screen: File,
    /// What has been shown since the last thing that was waited for.
    unread: String,
}

impl Terminal {
    /// `command` is one simple command, in shell syntax.
    pub fn start(command: &str) -> Self {
        let pty = nix::pty::openpty(None, None).unwrap();
        fcntl(&pty.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
        let end = || pty.slave.try_clone().unwrap();
        let mut setsid = Command::new("setsid");
        setsid
            .args(["--ctty", "--wait", "bash", "-c", &format!("exec {command}")])
            .stdin(end())
            .stdout(end())
            .stderr(end());
        Self {
            program: setsid.spawn().unwrap(),
            keyboard_and_screen: pty.master.into(),
            unread: String::new(),
        }
    }

    /// Waits for these words, and returns what was shown up to their end.
    #[track_caller]
    pub fn sees(&mut self, words: &str) -> String {
        wait_until(&format!("the terminal shows {words:?}"), || {
            let has_ended = self.program.try_wait().unwrap().is_some();
            let mut shown = Vec::new();
            let _ = self.keyboard_and_screen.read_to_end(&mut shown);
            print!("{}", String::from_utf8_lossy(&shown));
            self.unread.push_str(&String::from_utf8_lossy(&shown));
            assert!(
                !has_ended || self.unread.contains(words),
                "ended without {words:?}: {:?}",
                self.unread
            );
            self.unread.contains(words)
        });
        self.unread.drain(..self.unread.find(words).unwrap() + words.len()).collect()
    }

    /// Waits for a prompt, and types a line.
    #[track_caller]
    pub fn answers(&mut self, prompt: &str, line: &str) -> &mut Self {
        self.sees(prompt);
        self.types(&format!("{line}\n"))
    }

    /// Types these keys, and no newline.
    pub fn types(&mut self, keys: &str) -> &mut Self {
        self.keyboard_and_screen.write_all(keys.as_bytes()).unwrap();
        self
    }

    #[track_caller]
    pub fn exit_code(&mut self) -> Option<i32> {
        wait_until("the program ends", || self.program.try_wait().unwrap().is_some());
        self.program.wait().unwrap().code()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.program.kill();
        let _ = self.program.wait();
    }
}
