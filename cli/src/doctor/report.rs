//! The findings of `doctor`, and how they are printed.

use std::error::Error;
use std::fmt::{Display, Write};

use pveauth_common::store::StoreError;
use pveauth_common::text::printable;
use serde_json::{Value, json};

use crate::Result;
use crate::error::Failure;
use crate::output::{BAD, GOOD, HEADING, WARNING, counted};

const AWAIT_QUORUM: &str = "restore quorum, and run this again: the fix writes to the cluster";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Level {
    Ok,
    /// Worth knowing, but it works, and may be meant.
    Note,
    Problem,
}

#[derive(PartialEq, Eq)]
struct Finding {
    level: Level,
    what: String,
    fix: Fix,
}

/// What to do about a finding.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Fix {
    /// The instruction.
    pub text: String,
    /// Lines for a configuration file, which are printed below the instruction.
    pub lines: Vec<String>,
}

impl<T: Display> From<T> for Fix {
    fn from(text: T) -> Self {
        Self { text: text.to_string(), lines: Vec::new() }
    }
}

/// The findings of one check.
pub struct Findings {
    all: Vec<Finding>,
    lacks_quorum: bool,
}

/// The findings of all checks.
#[derive(Default)]
pub struct Report {
    rows: Vec<(&'static str, Finding)>,
    /// The later checks then give no cure that writes to the store.
    pub lacks_quorum: bool,
}

impl Findings {
    /// Adds a finding that makes `doctor` fail.
    pub fn problem(&mut self, what: impl Display, fix: impl Into<Fix>) {
        self.add(Level::Problem, what, fix);
    }

    /// Adds a finding that is worth knowing, but works and may be meant.
    pub fn note(&mut self, what: impl Display, fix: impl Into<Fix>) {
        self.add(Level::Note, what, fix);
    }

    /// Adds an error as a problem, with the fix that its type holds.
    pub fn error(&mut self, error: impl Into<Box<dyn Error>>) {
        let Failure { summary, fix } = Failure::of(&*error.into());
        self.problem(summary, fix);
    }

    /// Runs checks whose fixes write to the store. Without quorum, their fix is to restore it
    /// first.
    pub fn needing_quorum<T>(&mut self, examine: impl FnOnce(&mut Self) -> T) -> T {
        let first = self.all.len();
        let result = examine(self);
        if self.lacks_quorum {
            self.all[first..].iter_mut().for_each(|finding| finding.fix = AWAIT_QUORUM.into());
        }
        result
    }

    fn add(&mut self, level: Level, what: impl Display, fix: impl Into<Fix>) {
        let finding = Finding { level, what: what.to_string(), fix: fix.into() };
        // Several services or connections can come to the same line.
        if !self.all.contains(&finding) {
            self.all.push(finding);
        }
    }
}

impl Report {
    /// Runs one check. `examine` returns the text to show if it finds no problem.
    pub fn check(
        &mut self,
        name: &'static str,
        examine: impl FnOnce(&mut Findings) -> Result<String>,
    ) {
        let mut found = Findings { all: Vec::new(), lacks_quorum: self.lacks_quorum };
        match examine(&mut found) {
            Err(error) if matches!(error.downcast_ref(), Some(StoreError::Damaged(_))) => {
                found.needing_quorum(|found| found.error(error));
            }
            Err(error) => found.error(error),
            Ok(_) if found.all.iter().any(|finding| finding.level == Level::Problem) => {}
            Ok(what) => {
                found.all.insert(0, Finding { level: Level::Ok, what, fix: Fix::default() })
            }
        }
        self.rows.extend(found.all.into_iter().map(|finding| (name, finding)));
    }

    /// Runs a check whose result the later checks need.
    pub fn require<T>(
        &mut self,
        name: &'static str,
        summary: &str,
        obtain: impl FnOnce(&mut Findings) -> Result<T>,
    ) -> Option<T> {
        let mut result = None;
        self.check(name, |found| {
            result = Some(obtain(found)?);
            Ok(summary.into())
        });
        result
    }

    /// Whether no check has found a problem.
    pub fn is_ok(&self) -> bool {
        self.problems() == 0
    }

    /// The findings as a JSON list.
    pub fn to_json(&self) -> Value {
        let rows = self.rows.iter().map(|(check, Finding { level, what, fix })| {
            let fix = fix.lines.iter().fold(fix.text.clone(), |text, line| text + "\n" + line);
            json!({ "check": check, "level": level.name(), "finding": what, "cure": fix })
        });
        rows.collect()
    }

    /// The findings as text, followed by a summary.
    pub fn draw(&self) -> String {
        let mut text = String::new();
        for (check, Finding { level, what, fix }) in &self.rows {
            let style = match level {
                Level::Ok => GOOD,
                Level::Note => WARNING,
                Level::Problem => BAD,
            };
            let _ = writeln!(
                text,
                "{style}{:7}{style:#}  {check:11}  {}",
                level.name(),
                printable(what)
            );
            if !fix.text.is_empty() {
                let fix = printable(&fix.text);
                let _ = writeln!(text, "{:22}{HEADING}fix:{HEADING:#} {fix}", "");
            }
            for line in &fix.lines {
                let _ = writeln!(text, "{:27}{}", "", printable(line));
            }
        }
        match self.problems() {
            0 => format!("{text}\n{GOOD}All is well.{GOOD:#}\n"),
            count => format!("{text}\n{BAD}Found {}.{BAD:#}\n", counted(count, "problem")),
        }
    }

    fn problems(&self) -> usize {
        self.rows.iter().filter(|(_, finding)| finding.level == Level::Problem).count()
    }
}

impl Level {
    fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Note => "note",
            Self::Problem => "problem",
        }
    }
}
