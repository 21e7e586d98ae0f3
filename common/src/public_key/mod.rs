//! SSH public keys, as lines of an authorized_keys file.

mod import;

use ssh_key::{Algorithm, HashAlg, PublicKey};

use crate::text::is_control;

pub use import::{KeyFileError, keys_in};

#[doc(hidden)]
pub use crate::compat::public_key::*;

/// The longest line that sshd reads. The shortest RSA modulus, below, is sshd's limit too.
const MAX_LINE_BYTES: usize = 16 << 10;
const MIN_RSA_BYTES: usize = 1024 / 8;

const NOT_A_KEY: &str =
    "this is not a public key; give a line of a .pub or an authorized_keys file";

/// An SSH public key that sshd accepts, with its options and its comment.
#[derive(Clone, PartialEq, Eq)]
pub struct SshKey {
    /// The options, such as `from="10.0.0.0/8",no-pty`. They are left to sshd to check.
    pub options: String,
    /// The key type, such as `ssh-ed25519`.
    pub kind: String,
    data: String,
    /// The comment, which may be empty.
    pub comment: String,
    /// The SHA-256 fingerprint, as `ssh-keygen -l` prints it.
    pub fingerprint: String,
}

impl SshKey {
    /// Parses a line of an authorized_keys file. The error never quotes the line, which may be a
    /// secret.
    pub fn parse(line: &str) -> Result<Self, &'static str> {
        Self::parse_if_key(line)?.ok_or(NOT_A_KEY)
    }

    /// Gives `None` for a line that does not hold a key, such as the start of a wrapped one.
    fn parse_if_key(line: &str) -> Result<Option<Self>, &'static str> {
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
        let Ok(key) = PublicKey::from_openssh(&format!("{kind} {data}")) else { return Ok(None) };
        let modulus = key.key_data().rsa().map(|rsa| rsa.n.as_positive_bytes().unwrap_or_default());
        match key.algorithm() {
            Algorithm::Other(_) => Ok(None),
            kind if kind == Algorithm::Dsa || modulus.is_some_and(|n| n.len() < MIN_RSA_BYTES) => {
                Err("sshd refuses a key this weak; make one with 'ssh-keygen -t ed25519'")
            }
            _ => Ok(Some(Self {
                options: options.into(),
                kind: kind.into(),
                data: data.into(),
                comment: comment.into(),
                fingerprint: key.fingerprint(HashAlg::Sha256).to_string(),
            })),
        }
    }

    /// The key as a line of an authorized_keys file.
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

/// Splits a line into its options and the rest. The options end at the first space outside quotes.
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
