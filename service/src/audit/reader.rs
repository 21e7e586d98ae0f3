//! Reads the audit log with its rotated files, oldest first, one line at a time.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;
use pveauth_common::text::printable;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::record::{Record, SNAPSHOT};
use super::writer::{DIR, FILE};

/// A longer line is skipped. A snapshot of 100,000 users takes about a tenth of it.
const MAX_LINE_BYTES: u64 = 16 << 20;
const BUFFER_BYTES: usize = 128 << 10;

/// The records that are wanted. The default is all but the snapshots.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    /// Only those that concern this user.
    pub user: Option<String>,
    /// Only this person's changes.
    pub actor: Option<String>,
    /// Only these events, unless it is empty.
    pub events: Vec<String>,
    /// Only from this Unix time on.
    pub since: Option<u64>,
    /// Only up to and including this Unix time.
    pub until: Option<u64>,
}

impl Filter {
    fn matches(&self, record: &Record<'_>) -> bool {
        let is_same = |wanted: &Option<String>, found: Option<&str>| {
            wanted.as_deref().is_none_or(|wanted| found == Some(wanted))
        };
        let is_wanted_event = match &self.events[..] {
            [] => record.event() != SNAPSHOT,
            events => events.iter().any(|event| event == record.event()),
        };
        is_wanted_event
            && is_same(&self.user, record.user())
            && is_same(&self.actor, record.actor())
            && self.since.is_none_or(|since| record.time >= since)
            && self.until.is_none_or(|until| record.time <= until)
    }
}

/// A file's place in the log. An older file sorts first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Rotation {
    /// `audit.jsonl.2`, as our logrotate file names them.
    Numbered(Reverse<u32>),
    /// `audit.jsonl-20400131`, with logrotate's `dateext`.
    Dated(String),
    Current,
}

impl Rotation {
    fn of(name: &str) -> Option<Self> {
        let suffix = name.strip_prefix(FILE)?;
        let is_date = |date: &str| date.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-');
        match suffix.strip_suffix(".gz").unwrap_or(suffix).split_at_checked(1) {
            None => Some(Self::Current),
            Some((".", number)) => Some(Self::Numbered(Reverse(number.parse().ok()?))),
            Some(("-", date)) if is_date(date) => Some(Self::Dated(date.into())),
            Some(_) => None,
        }
    }
}

/// One pass over the log. It holds one line in memory.
pub struct Reader {
    /// The files that are still to be read, newest first. All are open, so that a rotation during
    /// the pass changes nothing.
    files: Vec<(PathBuf, File)>,
    source: Box<dyn BufRead>,
    path: PathBuf,
    line: Vec<u8>,
    line_number: u64,
    skipped_lines: u64,
    /// Where the first skipped line is.
    first_skipped: Option<(PathBuf, u64)>,
    unread_files: Vec<String>,
}

impl Reader {
    /// Opens this node's log. A missing log is empty.
    pub fn open() -> io::Result<Self> {
        Self::open_in(Path::new(DIR), usize::MAX)
    }

    /// Opens the current file in this directory, and at most so many rotated ones.
    pub(super) fn open_in(dir: &Path, rotated: usize) -> io::Result<Self> {
        let mut reader = Self::of(io::empty());
        let mut paths = BTreeMap::new();
        let entries = match dir.read_dir() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(reader),
            entries => entries.map_err(|error| with_path(dir, &error))?,
        };
        for entry in entries {
            let entry = entry.map_err(|error| with_path(dir, &error))?;
            let (name, path) = (entry.file_name().to_string_lossy().into_owned(), entry.path());
            match Rotation::of(&name) {
                // While logrotate compresses a file, only the plain one is whole.
                Some(rotation) if is_compressed(&path) => _ = paths.entry(rotation).or_insert(path),
                Some(rotation) => _ = paths.insert(rotation, path),
                None if name.starts_with(FILE) => reader.unread_files.push(format!(
                    "{} is not read: it is not named as a plain or gzip file of logrotate's",
                    path.display()
                )),
                None => {}
            }
        }
        let current = paths.remove(&Rotation::Current);
        for path in current.into_iter().chain(paths.into_values().rev().take(rotated)) {
            match File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path) {
                Ok(file) => reader.files.push((path, file)),
                // logrotate is at work.
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    reader.unread_files.push(format!("{} has just gone; try again", path.display()))
                }
                Err(error) => return Err(with_path(&path, &error)),
            }
        }
        Ok(reader)
    }

    /// Reads lines from any source, as if it were the whole log.
    pub fn of(source: impl BufRead + 'static) -> Self {
        Self {
            files: Vec::new(),
            source: Box::new(source),
            path: FILE.into(),
            line: Vec::new(),
            line_number: 0,
            skipped_lines: 0,
            first_skipped: None,
            unread_files: Vec::new(),
        }
    }

    /// The records that match, each with all its fields, oldest first.
    pub fn records(&mut self, filter: &Filter) -> impl Iterator<Item = Value> {
        // The log holds names in this form.
        let escaped = |name: &Option<String>| name.as_deref().map(|name| printable(name).into());
        let filter =
            Filter { user: escaped(&filter.user), actor: escaped(&filter.actor), ..filter.clone() };
        std::iter::from_fn(move || {
            while self.next_line() {
                let fields = match Record::parse(&self.line) {
                    Some(record) if !filter.matches(&record) => continue,
                    record => record.and_then(|record| record.fields::<Map<_, _>>()),
                };
                match fields {
                    Some(fields) => return Some(fields.into()),
                    None => self.skip_line(),
                }
            }
            None
        })
    }

    /// Visits each record. One for which `visit` gives `None` counts as skipped.
    pub(super) fn visit(&mut self, mut visit: impl FnMut(&Record<'_>) -> Option<()>) {
        while self.next_line() {
            if Record::parse(&self.line).and_then(|record| visit(&record)).is_none() {
                self.skip_line();
            }
        }
    }

    /// What could not be read so far, as lines for the administrator.
    pub fn warnings(&self) -> Vec<String> {
        let skipped = self.first_skipped.iter().map(|(path, number)| {
            let lines = match self.skipped_lines {
                1 => "1 line that is".into(),
                count => format!("{count} lines that are"),
            };
            let first = format!("{}, line {number}", path.display());
            format!("skipped {lines} torn, foreign or from a later release; the first is {first}")
        });
        skipped.chain(self.unread_files.iter().cloned()).collect()
    }

    fn skip_line(&mut self) {
        self.skipped_lines += 1;
        self.first_skipped.get_or_insert_with(|| (self.path.clone(), self.line_number));
    }

    /// Moves on to the next line that is not blank. Returns false at the end of the last file.
    fn next_line(&mut self) -> bool {
        loop {
            match self.read_line() {
                Ok(true) if self.line.trim_ascii().is_empty() => continue,
                Ok(true) => return true,
                Ok(false) => {}
                Err(error) => self.unread_files.push(format!(
                    "{} cannot be read after line {}: {error}",
                    self.path.display(),
                    self.line_number
                )),
            }
            let Some((path, file)) = self.files.pop() else {
                self.source = Box::new(io::empty());
                return false;
            };
            let content: Box<dyn Read> = if is_compressed(&path) {
                Box::new(MultiGzDecoder::new(file))
            } else {
                Box::new(file)
            };
            self.source = Box::new(BufReader::with_capacity(BUFFER_BYTES, content));
            (self.path, self.line_number) = (path, 0);
        }
    }

    fn read_line(&mut self) -> io::Result<bool> {
        self.line.clear();
        let length = (&mut self.source).take(MAX_LINE_BYTES).read_until(b'\n', &mut self.line)?;
        if length as u64 == MAX_LINE_BYTES && !self.line.ends_with(b"\n") {
            // What was read of it is then skipped as a torn line.
            self.source.skip_until(b'\n')?;
        }
        self.line_number += u64::from(length > 0);
        Ok(length > 0)
    }
}

fn is_compressed(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "gz")
}

fn with_path(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

#[cfg(test)]
mod tests {
    #![allow(clippy::unwrap_used)]

    use std::fs;
    use std::io::Write;

    use flate2::write::GzEncoder;

    use super::*;
    use crate::audit::{Event, format_record};

    fn line(time: u64) -> String {
        format_record(time, "node1", Some("joe@pve"), &Event::SessionEnded { reason: "gone" })
    }

    fn compressed(text: &str) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(text.as_bytes()).unwrap();
        encoder.finish().unwrap()
    }

    /// The times of all records, and the warnings.
    fn read(files: &[(&str, Vec<u8>)]) -> (Vec<u64>, String) {
        let dir = tempfile::tempdir().unwrap();
        for (suffix, content) in files {
            fs::write(dir.path().join(format!("{FILE}{suffix}")), content).unwrap();
        }
        let mut reader = Reader::open_in(dir.path(), usize::MAX).unwrap();
        let times =
            reader.records(&Filter::default()).map(|it| it["time"].as_u64().unwrap()).collect();
        (times, reader.warnings().join("\n"))
    }

    #[test]
    fn rotated_files_are_read_oldest_first_and_once() {
        let files = [
            (".10.gz", compressed(&line(1))),
            (".9.gz", [compressed(&line(2)), compressed(&line(3))].concat()),
            (".2", line(4).into()),
            (".2.gz", compressed(&line(4))[..20].into()),
            ("-20400131.gz", compressed(&line(5))),
            ("-20400201", line(6).into()),
            ("", line(7).into()),
        ];
        assert_eq!(read(&files), ((1..=7).collect(), String::new()));
    }

    #[test]
    fn torn_foreign_and_later_lines_are_skipped_and_counted() {
        let bad = [
            line(9)[..30].to_owned(),
            "\0\0\0".into(),
            "[9,\"node1\",\"login\",null,null,1]".into(),
            "{\"time\":9,\"event\":\"login\"}".into(),
            line(9).replace("\"version\":1", "\"version\":2"),
            "x".repeat(MAX_LINE_BYTES as usize + 5),
        ];
        let text = format!("{}\n{}\n{}", line(1), bad.join("\n"), line(2).trim_end());
        let (times, warnings) = read(&[("", text.into())]);
        assert_eq!(times, [1, 2]);
        assert!(warnings.starts_with("skipped 6 lines") && warnings.ends_with("jsonl, line 3"));
    }

    #[test]
    fn a_damaged_or_unknown_file_is_named_and_hides_no_other() {
        let files = [
            (".3.xz", vec![0]),
            (".2.gz", compressed(&line(1))[..20].into()),
            ("", line(2).into()),
        ];
        let (times, warnings) = read(&files);
        assert_eq!(times, [2]);
        assert!(warnings.contains(".3.xz is not read"), "{warnings}");
        assert!(warnings.contains(".2.gz cannot be read after line 0"), "{warnings}");
    }
}
