//! A file as lines that can be changed one by one, while every other byte stays.

use crate::secret::Secret;
use crate::text::BYTE_ORDER_MARK;

/// A file split into lines, with its byte-order mark and line ends kept.
pub(crate) struct Lines {
    pub all: Vec<FileLine>,
    has_byte_order_mark: bool,
    newline: &'static [u8],
}

/// One line of a [`Lines`].
#[derive(Clone)]
pub(crate) struct FileLine {
    pub body: Vec<u8>,
    /// The white space at the end, with the newline if there is one.
    end: Vec<u8>,
}

impl Lines {
    pub fn new(file: &[u8]) -> Self {
        let content = file.strip_prefix(BYTE_ORDER_MARK);
        let all: Vec<FileLine> = (content.unwrap_or(file).split_inclusive(|byte| *byte == b'\n'))
            .map(|line| {
                let (body, end) = line.split_at(line.trim_ascii_end().len());
                FileLine { body: body.to_vec(), end: end.to_vec() }
            })
            .collect();
        let is_dos = all.first().is_some_and(|line| line.end.ends_with(b"\r\n"));
        Self {
            all,
            has_byte_order_mark: content.is_some(),
            newline: if is_dos { b"\r\n" } else { b"\n" },
        }
    }

    /// Inserts a line, with the same line end as the file's first line.
    pub fn insert(&mut self, at: usize, body: &str) {
        self.all.insert(at, FileLine { body: body.into(), end: self.newline.to_vec() });
    }

    pub fn to_bytes(&self) -> Secret {
        let mut file = if self.has_byte_order_mark { BYTE_ORDER_MARK.to_vec() } else { Vec::new() };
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
