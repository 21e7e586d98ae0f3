//! SSH public keys, as lines of an authorized_keys file.

mod import;

use ssh_key::{Algorithm, HashAlg, PublicKey};

use crate::text::is_control;

pub use import::{KeyFileError, keys_in};

#[doc(hidden)]
pub use crate::compat::public_key::*;

/// sshd's own limits.
const MAX_LINE_BYTES: usize = 16 << 10;
const MIN_RSA_BYTES: usize = 1024 / 8;

const NO_KEY: &str = "this is no public key; give a line of a .pub or an authorized_keys file";

#[derive(Clone, PartialEq, Eq)]
pub struct SshKey {
    /// Such as `from="10.0.0.0/8",no-pty`. They are sshd's to judge.
    pub options: String,
    pub kind: String,
    data: String,
    pub comment: String,
    pub fingerprint: String,
}

impl SshKey {
    /// The error never quotes the line, which may be a secret.
    pub fn parse(line: &str) -> Result<Self, &'static str> {
        let line = line.trim_ascii().replace('\t', " ");
        if line.len() > MAX_LINE_BYTES {
            return Err("the line is longer than 16 KiB; check that this is the right file");
        }
        if line.contains(is_control) {
            return Err("the line has a control character; remove it");
        }
        let (options, rest) = split_options(&line);
        let (kind, rest) = first_word(rest);
        let (data, comment) = first_word(rest);
        if kind.contains("-cert-") {
            return Err("this is a certificate; give its CA's key, with cert-authority before it");
        }
        let key = PublicKey::from_openssh(&format!("{kind} {data}")).map_err(|_| NO_KEY)?;
        let modulus = key.key_data().rsa().map(|rsa| rsa.n.as_positive_bytes().unwrap_or_default());
        match key.algorithm() {
            Algorithm::Other(_) => Err(NO_KEY),
            kind if kind == Algorithm::Dsa || modulus.is_some_and(|n| n.len() < MIN_RSA_BYTES) => {
                Err("sshd refuses a key this weak; make one with 'ssh-keygen -t ed25519'")
            }
            _ => Ok(Self {
                options: options.into(),
                kind: kind.into(),
                data: data.into(),
                comment: comment.into(),
                fingerprint: key.fingerprint(HashAlg::Sha256).to_string(),
            }),
        }
    }

    pub fn line(&self) -> String {
        format!("{} {} {} {}", self.options, self.kind, self.data, self.comment).trim_ascii().into()
    }
}

fn first_word(text: &str) -> (&str, &str) {
    text.split_once(' ').map_or((text, ""), |(word, rest)| (word, rest.trim_ascii_start()))
}

fn starts_with_a_type(text: &str) -> bool {
    ["ssh-", "ecdsa-", "sk-"].iter().any(|start| text.starts_with(start))
}

/// The options end at the first space outside quotes.
fn split_options(line: &str) -> (&str, &str) {
    if starts_with_a_type(line) {
        return ("", line);
    }
    let (mut is_quoted, mut previous) = (false, ' ');
    for (at, c) in line.char_indices() {
        match c {
            '"' if previous != '\\' => is_quoted = !is_quoted,
            ' ' if !is_quoted => return (&line[..at], line[at..].trim_ascii_start()),
            _ => {}
        }
        previous = c;
    }
    (line, "")
}
