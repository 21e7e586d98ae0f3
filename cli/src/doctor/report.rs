//! What the checks found.

use std::fmt::{Display, Write};

use pveauth_common::store::StoreError;
use pveauth_common::text::printable;
use serde_json::{Value, json};

use crate::Result;
use crate::output::{BAD, DOUBTFUL, GOOD, HEADING, counted};

const AWAIT_QUORUM: &str = "restore quorum, and run this again: the cure writes to the cluster";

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
    cure: Fix,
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

/// Those of one check.
pub struct Findings {
    all: Vec<Finding>,
    lacks_quorum: bool,
}

#[derive(Default)]
pub struct Report {
    rows: Vec<(&'static str, Finding)>,
    /// The later checks then give no cure that writes to the store.
    pub lacks_quorum: bool,
}

impl Findings {
    pub fn problem(&mut self, what: impl Display, cure: impl Into<Fix>) {
        self.add(Level::Problem, what, cure);
    }

    pub fn note(&mut self, what: impl Display, cure: impl Into<Fix>) {
        self.add(Level::Note, what, cure);
    }

    /// For one of our errors, whose message ends in its cure.
    pub fn error(&mut self, error: impl Display) {
        let message = error.to_string();
        let (what, cure) =
            message.split_once("; ").unwrap_or((&message, "mend that, and run this again"));
        self.problem(what, cure);
    }

    /// For findings whose cures write to the store, which takes quorum.
    pub fn about_the_store<T>(&mut self, examine: impl FnOnce(&mut Self) -> T) -> T {
        let first = self.all.len();
        let result = examine(self);
        if self.lacks_quorum {
            self.all[first..].iter_mut().for_each(|finding| finding.cure = AWAIT_QUORUM.into());
        }
        result
    }

    fn add(&mut self, level: Level, what: impl Display, cure: impl Into<Fix>) {
        let finding = Finding { level, what: what.to_string(), cure: cure.into() };
        // Several services or connections can come to the same line.
        if !self.all.contains(&finding) {
            self.all.push(finding);
        }
    }
}

impl Report {
    /// `examine` returns what to say if it finds no problem.
    pub fn check(
        &mut self,
        name: &'static str,
        examine: impl FnOnce(&mut Findings) -> Result<String>,
    ) {
        let mut found = Findings { all: Vec::new(), lacks_quorum: self.lacks_quorum };
        match examine(&mut found) {
            Err(error) if matches!(error.downcast_ref(), Some(StoreError::Damaged(_))) => {
                found.about_the_store(|found| found.error(error));
            }
            Err(error) => found.error(error),
            Ok(_) if found.all.iter().any(|finding| finding.level == Level::Problem) => {}
            Ok(what) => {
                found.all.insert(0, Finding { level: Level::Ok, what, cure: Fix::default() })
            }
        }
        self.rows.extend(found.all.into_iter().map(|finding| (name, finding)));
    }

    /// A check whose result the later ones need.
    pub fn need<T>(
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

    pub fn is_well(&self) -> bool {
        self.problems() == 0
    }

    pub fn to_json(&self) -> Value {
        let rows = self.rows.iter().map(|(check, Finding { level, what, cure })| {
            let cure = cure.lines.iter().fold(cure.text.clone(), |text, line| text + "\n" + line);
            json!({ "check": check, "level": level.name(), "finding": what, "cure": cure })
        });
        rows.collect()
    }

    pub fn draw(&self) -> String {
        let mut text = String::new();
        for (check, Finding { level, what, cure }) in &self.rows {
            let style = match level {
                Level::Ok => GOOD,
                Level::Note => DOUBTFUL,
                Level::Problem => BAD,
            };
            let _ = writeln!(
                text,
                "{style}{:7}{style:#}  {check:11}  {}",
                level.name(),
                printable(what)
            );
            if !cure.text.is_empty() {
                let fix = printable(&cure.text);
                let _ = writeln!(text, "{:22}{HEADING}cure:{HEADING:#} {fix}", "");
            }
            for line in &cure.lines {
                let _ = writeln!(text, "{:28}{}", "", printable(line));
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
