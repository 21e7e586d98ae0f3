//! The findings of `doctor`, and how they are printed.

use std::error::Error;
use std::fmt::{Display, Write};

use pveauth_common::store::StoreError;
use pveauth_common::text::printable;
use serde_json::{Value, json};

use crate::Result;
use crate::error::Failure;
use crate::output::{BAD, GOOD, HEADING, WARNING, counted, plain};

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

    /// Adds a note as the whole result of a check.
    pub fn note(&mut self, name: &'static str, what: String, fix: impl Into<Fix>) {
        self.rows.push((name, Finding { level: Level::Note, what, fix: fix.into() }));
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
        self.rows.iter().map(|(check, finding)| finding.to_json(check)).collect()
    }

    /// The findings as text, followed by a summary.
    pub fn draw(&self) -> String {
        let text: String =
            self.rows.iter().map(|(check, finding)| finding.draw("", check)).collect();
        text + &summary(self.problems())
    }

    fn problems(&self) -> usize {
        self.rows.iter().filter(|(_, finding)| finding.level == Level::Problem).count()
    }
}

/// An error as a row of `doctor`'s JSON.
pub fn problem_as_json(check: &str, failure: &Failure) -> Value {
    Finding { level: Level::Problem, what: failure.summary.clone(), fix: (&failure.fix).into() }
        .to_json(check)
}

/// Rows of `doctor`'s JSON that also have a `node`, as text, followed by a summary.
pub fn draw_for_nodes(rows: &[Value]) -> String {
    let width = rows.iter().map(|row| plain(&row["node"]).len()).max().unwrap_or_default();
    let (mut text, mut problems) = (String::new(), 0);
    for row in rows {
        let finding = Finding::from_json(row);
        problems += usize::from(finding.level == Level::Problem);
        text += &finding.draw(&format!("{:width$}  ", plain(&row["node"])), &plain(&row["check"]));
    }
    text + &summary(problems)
}

fn summary(problems: usize) -> String {
    match problems {
        0 => format!("\n{GOOD}All is well.{GOOD:#}\n"),
        count => format!("\n{BAD}Found {}.{BAD:#}\n", counted(count, "problem")),
    }
}

impl Finding {
    fn to_json(&self, check: &str) -> Value {
        let fix =
            self.fix.lines.iter().fold(self.fix.text.clone(), |text, line| text + "\n" + line);
        json!({ "check": check, "level": self.level.name(), "finding": self.what, "cure": fix })
    }

    /// A level that this version does not know counts as a problem.
    fn from_json(row: &Value) -> Self {
        let level = [Level::Ok, Level::Note].into_iter().find(|level| row["level"] == level.name());
        let mut lines = row["cure"].as_str().unwrap_or_default().lines().map(str::to_owned);
        let fix = Fix { text: lines.next().unwrap_or_default(), lines: lines.collect() };
        Self { level: level.unwrap_or(Level::Problem), what: plain(&row["finding"]), fix }
    }

    /// `start` is put before the level.
    fn draw(&self, start: &str, check: &str) -> String {
        let style = match self.level {
            Level::Ok => GOOD,
            Level::Note => WARNING,
            Level::Problem => BAD,
        };
        let (level, check, what) = (self.level.name(), printable(check), printable(&self.what));
        let mut text = format!("{start}{style}{level:7}{style:#}  {check:11}  {what}\n");
        let indent = " ".repeat(start.len() + 22);
        if !self.fix.text.is_empty() {
            let _ =
                writeln!(text, "{indent}{HEADING}fix:{HEADING:#} {}", printable(&self.fix.text));
        }
        for line in &self.fix.lines {
            let _ = writeln!(text, "{indent}     {}", printable(line));
        }
        text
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
