//! One login through libpam, told as a story: `node.login(JOE).password().answer(code).is_admitted()`.

use crate::pam::{self, Pam};
use crate::{Node, Syslog, site};

#[derive(Clone)]
#[must_use]
pub struct Login {
    log: Syslog,
    user: String,
    service: String,
    answers: Vec<String>,
}

#[derive(Debug)]
pub struct Attempt {
    /// That of the first phase that did not pass.
    pub code: i32,
    pub passed_auth: bool,
    pub prompts: Vec<String>,
    /// What the user was told.
    pub messages: String,
    /// What was logged meanwhile.
    pub log: String,
}

impl Login {
    pub(crate) fn new(log: Syslog, user: &str) -> Self {
        Self { log, user: user.into(), service: Node::SERVICE.into(), answers: Vec::new() }
    }

    pub fn service(self, service: &str) -> Self {
        Self { service: service.into(), ..self }
    }

    /// Answers the next prompt with the user's right password.
    pub fn password(self) -> Self {
        let password = site::password(&self.user);
        self.answer(password)
    }

    pub fn answer(mut self, answer: impl Into<String>) -> Self {
        self.answers.push(answer.into());
        self
    }

    /// auth, and if that passes, account.
    pub fn attempt(self) -> Attempt {
        let first_line = self.log.since(0).len();
        let mut pam = Pam::start(&self.service, &self.user);
        let auth = pam
            .answers(&self.answers.iter().map(String::as_str).collect::<Vec<_>>())
            .authenticate();
        let code = if auth == pam::SUCCESS { pam.account() } else { auth };
        assert_eq!(pam.user(), self.user, "PAM_USER was rewritten");
        let script = pam.script();
        assert!(!script.echoed, "a secret would show on the screen");
        Attempt {
            code,
            passed_auth: auth == pam::SUCCESS,
            prompts: script.prompts.clone(),
            messages: script.messages.join("\n"),
            log: self.log.since(first_line).join("\n"),
        }
    }

    /// Also asserts that each answer was asked for.
    #[track_caller]
    pub fn is_admitted(self) -> Attempt {
        let (user, answers) = (self.user.clone(), self.answers.len());
        let attempt = self.attempt();
        assert!(
            attempt.code == pam::SUCCESS && attempt.prompts.len() == answers,
            "{user}: {attempt:#?}"
        );
        attempt
    }

    /// Asserts a denial whose log line has these words.
    #[track_caller]
    pub fn is_denied(self, reason: &str) -> Attempt {
        let user = self.user.clone();
        let attempt = self.attempt();
        let denied = ![pam::SUCCESS, pam::IGNORED].contains(&attempt.code);
        assert!(
            denied && attempt.log.contains(reason),
            "{user}: expected {reason:?}: {attempt:#?}"
        );
        attempt
    }

    /// Asserts PAM_IGNORE in every phase, with no prompt and no message.
    #[track_caller]
    pub fn is_passed_by(self) {
        let mut pam = Pam::start(&self.service, &self.user);
        let codes = [pam.authenticate(), pam.account(), pam.change_password()];
        let script = pam.script();
        assert_eq!(codes, [pam::IGNORED; 3], "{}: {script:?}\n{}", self.user, self.log.text());
        assert!(
            script.prompts.is_empty() && script.messages.is_empty(),
            "{}: {script:?}",
            self.user
        );
    }
}

impl Attempt {
    #[track_caller]
    pub fn tells(&self, words: &str) -> &Self {
        assert!(self.messages.contains(words), "expected the message {words:?}: {self:#?}");
        self
    }
}
