//! What the checks found.

use std::fmt::{Display, Write};

use pveauth_common::text::printable;
use serde_json::{Value, json};

use crate::Result;
use crate::output::{BAD, DOUBTFUL, GOOD, HEADING, counted};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Level {
    Ok,
    /// Worth knowing, but it works, and may be meant.
    Note,
    Problem,
}

struct Finding {
    level: Level,
    what: String,
    cure: String,
}

/// Those of one check.
#[derive(Default)]
pub struct Findings(Vec<Finding>);

#[derive(Default)]
pub struct Report(Vec<(&'static str, Finding)>);

impl Findings {
    pub fn problem(&mut self, what: impl Display, cure: impl Display) {
        self.add(Level::Problem, what, cure);
    }

    pub fn note(&mut self, what: impl Display, cure: impl Display) {
        self.add(Level::Note, what, cure);
    }

    /// For one of our errors, whose message ends in its cure.
    pub fn error(&mut self, error: impl Display) {
        let message = error.to_string();
        let (what, cure) =
            message.split_once("; ").unwrap_or((&message, "mend that, and run this again"));
        self.problem(what, cure);
    }

    fn add(&mut self, level: Level, what: impl Display, cure: impl Display) {
        self.0.push(Finding { level, what: what.to_string(), cure: cure.to_string() });
    }
}

impl Report {
    /// `examine` returns what to say if it finds no problem.
    pub fn check(
        &mut self,
        name: &'static str,
        examine: impl FnOnce(&mut Findings) -> Result<String>,
    ) {
        let mut found = Findings::default();
        match examine(&mut found) {
            Err(error) => found.error(error),
            Ok(_) if found.0.iter().any(|finding| finding.level == Level::Problem) => {}
            Ok(summary) => {
                found.0.insert(0, Finding { level: Level::Ok, what: summary, cure: String::new() })
            }
        }
        self.0.extend(found.0.into_iter().map(|finding| (name, finding)));
    }

    /// A check whose result the later ones need.
    pub fn need<T>(
        &mut self,
        name: &'static str,
        result: std::result::Result<T, impl Display>,
        summary: &str,
    ) -> Option<T> {
        let verdict = result.as_ref().map(|_| summary.to_owned());
        self.check(name, |_| Ok(verdict.map_err(ToString::to_string)?));
        result.ok()
    }

    pub fn is_well(&self) -> bool {
        self.problems() == 0
    }

    pub fn to_json(&self) -> Value {
        let rows = self.0.iter().map(|(check, Finding { level, what, cure })| {
            json!({ "check": check, "level": level.name(), "finding": what, "cure": cure })
        });
        rows.collect()
    }

    pub fn draw(&self) -> String {
        let mut text = String::new();
        for (check, Finding { level, what, cure }) in &self.0 {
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
            if !cure.is_empty() {
                let _ = writeln!(text, "{:22}{HEADING}cure:{HEADING:#} {}", "", printable(cure));
            }
        }
        match self.problems() {
            0 => format!("{text}\n{GOOD}All is well.{GOOD:#}\n"),
            count => format!("{text}\n{BAD}Found {}.{BAD:#}\n", counted(count, "problem")),
        }
    }

    fn problems(&self) -> usize {
        self.0.iter().filter(|(_, finding)| finding.level == Level::Problem).count()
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
