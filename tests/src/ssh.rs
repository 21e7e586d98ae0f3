//! A real sshd, and a client that answers its prompts from a list.

use std::fs;
use std::process::Command;

use crate::{Ran, Server, run, sh, wait_for_port};

const ASKPASS: &str = r#"#!/bin/sh
printf '%s\n' "$1" >>"$PROMPTS"
[ -s "$ANSWERS" ] && head -n 1 "$ANSWERS" && sed -i 1d "$ANSWERS"
"#;

pub struct Sshd(pub Server);

#[must_use]
pub struct Ssh {
    user: String,
    methods: &'static str,
    answers: String,
    from: &'static str,
}

impl Sshd {
    /// The client's key is at this path, and its public half at the same with `.pub`.
    pub const KEY: &str = "/tmp/client-key";
    /// The methods of a client that has a key, and answers prompts.
    pub const KEY_THEN_PROMPTS: &str = "publickey,keyboard-interactive";

    /// With keyboard-interactive turned on for our users.
    pub fn start() -> Self {
        let drop_in = "Match Group pveusers\n    KbdInteractiveAuthentication yes\n";
        fs::write("/etc/ssh/sshd_config.d/test.conf", drop_in).unwrap();
        Self::start_as_configured()
    }

    pub fn start_as_configured() -> Self {
        fs::write("/tmp/askpass", ASKPASS).unwrap();
        sh(&format!("chmod +x /tmp/askpass; mkdir -p /run/sshd; [ -e {0} ] || ssh-keygen -q -t ed25519 -N '' -f {0}", Self::KEY)).ok();
        // Newer versions turn an address away after a few failed logins.
        let patient = sh("/usr/sbin/sshd -t -o PerSourcePenalties=no").status == 0;
        let server = Server::start(&format!(
            "/usr/sbin/sshd -D {}",
            if patient { "-o PerSourcePenalties=no" } else { "" }
        ));
        wait_for_port("127.0.0.1:22");
        Self(server)
    }

    /// By keyboard-interactive, unless told otherwise.
    pub fn ssh(&self, user: &str) -> Ssh {
        Ssh {
            user: user.into(),
            methods: "keyboard-interactive",
            answers: String::new(),
            from: "127.0.0.1",
        }
    }

    /// Stops this sshd, runs `pveauth setup ssh`, and starts another. Returns the warnings too.
    pub fn set_up_again(self) -> (Self, String) {
        drop(self);
        let setup = sh("pveauth setup ssh");
        setup.ok();
        (Self::start_as_configured(), setup.stderr)
    }

    /// Adds the client's key to the cluster's keys of these users.
    pub fn add_cluster_key(&self, users: &[&str]) {
        for user in users {
            sh(&format!("pveauth ssh-key add '{user}' {}.pub", Self::KEY)).ok();
        }
    }

    /// The methods that sshd offers a client that has proved nothing.
    pub fn offered_to(&self, user: &str) -> Vec<String> {
        let refusal = self.ssh(user).by("none").run("true").stderr;
        let (_, list) = refusal.split_once("Permission denied (").expect(&refusal);
        list.split(')').next().unwrap().split(',').map(str::to_owned).collect()
    }

    /// Puts the client's key into the user's ~/.ssh/authorized_keys.
    pub fn authorize_key(&self, user: &str) {
        sh(&format!(
            "IFS=: read -r _ _ uid gid _ home _ < <(getent passwd '{user}')
             install -d -m 700 -o $uid -g $gid $home $home/.ssh
             install -m 600 -o $uid -g $gid {}.pub $home/.ssh/authorized_keys",
            Self::KEY
        ))
        .ok();
    }

    /// The prompts of this thread's last login.
    pub fn prompts(&self) -> Vec<String> {
        fs::read_to_string(file_of_this_thread("prompts"))
            .unwrap()
            .lines()
            .map(str::to_owned)
            .collect()
    }
}

/// Each thread has its own, so that several clients can run at once.
fn file_of_this_thread(name: &str) -> String {
    format!("/tmp/ssh-{name}-{:?}", std::thread::current().id())
}

impl Ssh {
    /// As ssh's `PreferredAuthentications`.
    pub fn by(self, methods: &'static str) -> Self {
        Self { methods, ..self }
    }

    /// From this address, in 127.0.0.0/8.
    pub fn from(self, address: &'static str) -> Self {
        Self { from: address, ..self }
    }

    /// Answers the next prompt with the user's right password.
    pub fn password(self) -> Self {
        let password = crate::site::password(&self.user);
        self.answer(&password)
    }

    pub fn answer(self, answer: &str) -> Self {
        Self { answers: format!("{}{answer}\n", self.answers), ..self }
    }

    pub fn run(self, command: &str) -> Ran {
        let [answers, prompts] = ["answers", "prompts"].map(file_of_this_thread);
        fs::write(&answers, &self.answers).unwrap();
        fs::write(&prompts, "").unwrap();
        let options = [
            "StrictHostKeyChecking=no",
            "NumberOfPasswordPrompts=1",
            "KexAlgorithms=curve25519-sha256",
        ];
        run(Command::new("ssh")
            .envs([("SSH_ASKPASS", "/tmp/askpass"), ("SSH_ASKPASS_REQUIRE", "force")])
            .envs([("ANSWERS", answers), ("PROMPTS", prompts)])
            .args(options.map(|option| format!("-o{option}")))
            .arg(format!("-oPreferredAuthentications={}", self.methods))
            .args(["-b", self.from, "-i", Sshd::KEY, &format!("{}@127.0.0.1", self.user), command]))
    }
}
