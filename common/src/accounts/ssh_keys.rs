//! priv/pveauth/ssh-keys: a header, then `active|set-aside USER KEY` a line.

#[doc(hidden)]
pub use crate::compat::ssh_keys::*;
use crate::names::UserId;
use crate::problem::Problem;
use crate::public_key::SshKey;
use crate::store::{Store, StoreError};

pub const FILE: &str = "priv/pveauth/ssh-keys";

const HEADER: &str = "pveauth-ssh-keys 1";
const ACTIVE: &str = "active";
const SET_ASIDE: &str = "set-aside";

#[derive(Default)]
pub struct KeyFile {
    /// Those below the header.
    lines: Vec<Line>,
    is_changed: bool,
}

enum Line {
    Entry(StoredKey),
    /// A comment or a damaged line, which is kept as it is.
    Other(String, Option<Problem>),
}

pub struct StoredKey {
    pub is_active: bool,
    pub user: UserId,
    /// Judged only when it is used, so that a damaged key is still set aside with its user.
    key: String,
    line: usize,
}

impl StoredKey {
    /// A line of an authorized_keys file, unless it is damaged.
    pub fn key_line(&self) -> &str {
        &self.key
    }

    pub fn key(&self) -> Result<SshKey, &'static str> {
        SshKey::parse(&self.key)
    }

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
    pub fn read(store: &Store) -> Result<Self, StoreError> {
        Self::parse(&store.text(FILE)?).map_err(|problem| store.damaged(problem))
    }

    pub fn parse(text: &str) -> Result<Self, Problem> {
        let mut lines =
            (1..).zip(text.lines()).skip_while(|(_, line)| line.trim_ascii().is_empty());
        let refusal = |what: &str, cure: &str, line| Err(Problem::new(FILE, what, cure).at(line));
        match lines.next() {
            None => {}
            Some((_, header)) if header.split_ascii_whitespace().eq(HEADER.split(' ')) => {}
            Some((line, header)) if header.starts_with("pveauth-ssh-keys ") => {
                return refusal("a newer pveauth wrote it", "upgrade pveauth on this node", line);
            }
            Some((line, _)) => {
                let cure = "mend it, or restore it from a backup";
                return refusal(&format!("it does not start with '{HEADER}'"), cure, line);
            }
        }
        Ok(Self { lines: lines.map(Line::parse).collect(), is_changed: false })
    }

    pub fn entries(&self) -> impl Iterator<Item = &StoredKey> {
        self.lines.iter().filter_map(|line| match line {
            Line::Entry(entry) => Some(entry),
            Line::Other(..) => None,
        })
    }

    /// The lines that are skipped, with the file's full path.
    pub fn skipped_lines(&self, store: &Store) -> Vec<Problem> {
        let problems = self.problems(|line| SshKey::parse(line).is_ok());
        problems.into_iter().map(|problem| store.locate(problem)).collect()
    }

    /// The lines that are skipped, if `is_key` judges the keys.
    pub fn problems(&self, is_key: impl Fn(&str) -> bool) -> Vec<Problem> {
        let problems = self.lines.iter().filter_map(|line| match line {
            Line::Entry(entry) if is_key(&entry.key) => None,
            Line::Entry(entry) => Some(skipped("the key is damaged").at(entry.line)),
            Line::Other(_, problem) => problem.clone(),
        });
        problems.collect()
    }

    /// Control characters become spaces, so that the key stays in its line.
    pub fn add(&mut self, user: &UserId, key_line: &str) {
        let line = self.lines.len() + 2;
        self.lines.push(Line::Entry(StoredKey {
            is_active: true,
            user: user.clone(),
            key: key_line.replace(char::is_control, " "),
            line,
        }));
        self.is_changed = true;
    }

    /// Returns how many there were.
    pub fn remove(&mut self, unwanted: impl Fn(&StoredKey) -> bool) -> usize {
        let before = self.lines.len();
        self.lines.retain(|line| !matches!(line, Line::Entry(entry) if unwanted(entry)));
        self.is_changed |= self.lines.len() < before;
        before - self.lines.len()
    }

    /// Returns how many changed.
    pub fn set_active(&mut self, is_active: bool, chosen: impl Fn(&StoredKey) -> bool) -> usize {
        let mut count = 0;
        for line in &mut self.lines {
            match line {
                Line::Entry(entry) if entry.is_active != is_active && chosen(entry) => {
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
            Line::Entry(entry) => {
                format!("{} {} {}\n", entry.state(), entry.user.as_str(), entry.key)
            }
            Line::Other(text, _) => format!("{text}\n"),
        }));
        self.is_changed.then_some(text)
    }
}

impl Line {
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
