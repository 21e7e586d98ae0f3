//! A file as lines that can be changed one by one, while every other byte stays.

use crate::secret::Secret;
use crate::text::BYTE_ORDER_MARK;

pub(crate) struct Lines {
    pub all: Vec<Line>,
    has_mark: bool,
    newline: &'static [u8],
}

#[derive(Clone)]
pub(crate) struct Line {
    pub body: Vec<u8>,
    /// White space at the end, with the newline if there is one.
    end: Vec<u8>,
}

impl Lines {
    pub fn new(file: &[u8]) -> Self {
        let content = file.strip_prefix(BYTE_ORDER_MARK);
        let all: Vec<Line> = (content.unwrap_or(file).split_inclusive(|byte| *byte == b'\n'))
            .map(|line| {
                let (body, end) = line.split_at(line.trim_ascii_end().len());
                Line { body: body.to_vec(), end: end.to_vec() }
            })
            .collect();
        let is_dos = all.first().is_some_and(|line| line.end.ends_with(b"\r\n"));
        Self { all, has_mark: content.is_some(), newline: if is_dos { b"\r\n" } else { b"\n" } }
    }

    /// The new line ends as the file's first line does.
    pub fn insert(&mut self, at: usize, body: &str) {
        self.all.insert(at, Line { body: body.into(), end: self.newline.to_vec() });
    }

    pub fn to_bytes(&self) -> Secret {
        let mut file = if self.has_mark { BYTE_ORDER_MARK.to_vec() } else { Vec::new() };
        for (index, line) in self.all.iter().enumerate() {
            file.extend_from_slice(&line.body);
            file.extend_from_slice(&line.end);
            if !line.end.ends_with(b"\n") && index + 1 < self.all.len() {
                file.extend_from_slice(self.newline);
            }
        }
        file.into()
    }
}
