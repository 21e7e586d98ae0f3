//! The cluster's SSH keys, in priv/pveauth/ssh-keys: a header, then `active|set-aside USER KEY` on
//! each line.

#[doc(hidden)]
pub use crate::compat::ssh_keys::*;
use crate::names::UserId;
use crate::problem::Problem;
use crate::public_key::SshKey;
use crate::store::{Store, StoreError};

/// The file's path in the store.
pub const FILE: &str = "priv/pveauth/ssh-keys";

const HEADER: &str = "pveauth-ssh-keys 1";
const ACTIVE: &str = "active";
const SET_ASIDE: &str = "set-aside";

/// The parsed file of the cluster's SSH keys. Comments and damaged lines are kept.
#[derive(Default)]
pub struct KeyFile {
    /// The lines below the header.
    lines: Vec<KeyFileLine>,
    is_changed: bool,
}

enum KeyFileLine {
    Entry(StoredKey),
    /// A comment or a damaged line, which is kept as it is.
    Other(String, Option<Problem>),
}

/// One user's key in the file.
pub struct StoredKey {
    /// Whether the key can be used. It cannot while it is set aside.
    pub is_active: bool,
    /// The key's owner.
    pub user: UserId,
    /// The key. It is parsed only when it is used, so that a damaged key is still set aside with
    /// its user.
    key: String,
    line: usize,
}

impl StoredKey {
    /// The key as it is stored: a line of an authorized_keys file, unless it is damaged.
    pub fn key_line(&self) -> &str {
        &self.key
    }

    /// The parsed key, or what is wrong with it.
    pub fn key(&self) -> Result<SshKey, &'static str> {
        SshKey::parse(&self.key)
    }

    /// The state as the file spells it: `active` or `set-aside`.
    pub fn state(&self) -> &'static str {
        if self.is_active { ACTIVE } else { SET_ASIDE }
    }
}

fn skipped(what: &str) -> Problem {
    Problem::new(
        FILE,
        format!("{what}, so the line is skipped"),
        "remove it, and add the key again",
    )
}

impl KeyFile {
    /// Reads the file from the store. A missing file has no keys.
    pub fn read(store: &Store) -> Result<Self, StoreError> {
        Self::parse(&store.text(FILE)?).map_err(|problem| store.damaged(problem))
    }

    /// Parses the file. Only a wrong header is an error; a damaged line is skipped.
    pub fn parse(text: &str) -> Result<Self, Problem> {
        let mut lines =
            (1..).zip(text.lines()).skip_while(|(_, line)| line.trim_ascii().is_empty());
        let error = |what: &str, fix: &str, line| Err(Problem::new(FILE, what, fix).at(line));
        match lines.next() {
            None => {}
            Some((_, header)) if header.split_ascii_whitespace().eq(HEADER.split(' ')) => {}
            Some((line, header)) if header.starts_with("pveauth-ssh-keys ") => {
                return error("a newer pveauth wrote it", "upgrade pveauth on this node", line);
            }
            Some((line, _)) => {
                let fix = "repair it, or restore it from a backup";
                return error(&format!("it does not start with '{HEADER}'"), fix, line);
            }
        }
        Ok(Self { lines: lines.map(KeyFileLine::parse).collect(), is_changed: false })
    }

    /// The keys, in the file's order.
    pub fn entries(&self) -> impl Iterator<Item = &StoredKey> {
        self.lines.iter().filter_map(|line| match line {
            KeyFileLine::Entry(entry) => Some(entry),
            KeyFileLine::Other(..) => None,
        })
    }

    /// The lines that are skipped, with the file's full path.
    pub fn skipped_lines(&self, store: &Store) -> Vec<Problem> {
        let problems = self.problems(|line| SshKey::parse(line).is_ok());
        problems.into_iter().map(|problem| store.locate(problem)).collect()
    }

    /// The lines that are skipped, given that `is_key` says which keys are valid.
    pub fn problems(&self, is_key: impl Fn(&str) -> bool) -> Vec<Problem> {
        let problems = self.lines.iter().filter_map(|line| match line {
            KeyFileLine::Entry(entry) if is_key(&entry.key) => None,
            KeyFileLine::Entry(entry) => Some(skipped("the key is damaged").at(entry.line)),
            KeyFileLine::Other(_, problem) => problem.clone(),
        });
        problems.collect()
    }

    /// Adds an active key. Control characters become spaces, so that the key stays on its line.
    pub fn add(&mut self, user: &UserId, key_line: &str) {
        let line = self.lines.len() + 2;
        self.lines.push(KeyFileLine::Entry(StoredKey {
            is_active: true,
            user: user.clone(),
            key: key_line.replace(char::is_control, " "),
            line,
        }));
        self.is_changed = true;
    }

    /// Removes the keys that match, and returns how many there were.
    pub fn remove(&mut self, unwanted: impl Fn(&StoredKey) -> bool) -> usize {
        let before = self.lines.len();
        self.lines.retain(|line| !matches!(line, KeyFileLine::Entry(entry) if unwanted(entry)));
        self.is_changed |= self.lines.len() < before;
        before - self.lines.len()
    }

    /// Activates or sets aside the keys that match, and returns how many changed.
    pub fn set_active(&mut self, is_active: bool, chosen: impl Fn(&StoredKey) -> bool) -> usize {
        let mut count = 0;
        for line in &mut self.lines {
            match line {
                KeyFileLine::Entry(entry) if entry.is_active != is_active && chosen(entry) => {
                    entry.is_active = is_active;
                    count += 1;
                }
                _ => {}
            }
        }
        self.is_changed |= count > 0;
        count
    }

    /// The file's new content, if anything has changed.
    pub fn changed_text(&self) -> Option<String> {
        let mut text = format!("{HEADER}\n");
        text.extend(self.lines.iter().map(|line| match line {
            KeyFileLine::Entry(entry) => {
                format!("{} {} {}\n", entry.state(), entry.user.as_str(), entry.key)
            }
            KeyFileLine::Other(text, _) => format!("{text}\n"),
        }));
        self.is_changed.then_some(text)
    }
}

impl KeyFileLine {
    fn parse((line, text): (usize, &str)) -> Self {
        fn first_word(text: &str) -> Option<(&str, &str)> {
            text.trim_ascii().split_once([' ', '\t'])
        }
        let entry = || {
            let (state, rest) =
                first_word(text).filter(|(state, _)| [ACTIVE, SET_ASIDE].contains(state))?;
            let (user, key) = first_word(rest)?;
            Some(StoredKey {
                is_active: state == ACTIVE,
                user: UserId::parse(user)?,
                key: key.into(),
                line,
            })
        };
        entry().map(Self::Entry).unwrap_or_else(|| {
            let is_comment = matches!(text.trim_ascii().bytes().next(), None | Some(b'#'));
            Self::Other(
                text.into(),
                (!is_comment).then(|| skipped("it is not STATE USER KEY").at(line)),
            )
        })
    }
}
