//! One step of a login as `explain` reports it, and how it is drawn.

use std::fmt::{Display, Write};

use pveauth_common::text::printable;
use serde_json::{Value, json};

use super::acl_trace::AclTrace;
use crate::output::{BAD, FAINT, GOOD, HEADING};

/// The result of a step.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StepState {
    Passed,
    Failed,
    /// It plays no part in this user's login.
    Unused,
}

/// One step of a login, with its result and its fixes.
pub struct Step {
    pub name: &'static str,
    pub state: StepState,
    detail: String,
    /// Commands that fix a failure.
    pub fixes: Vec<String>,
    pub traces: Vec<AclTrace>,
}

impl Step {
    /// A step without fixes.
    pub fn new(name: &'static str, state: StepState, detail: impl Display) -> Self {
        Self { name, state, detail: detail.to_string(), fixes: Vec::new(), traces: Vec::new() }
    }

    /// The step as JSON.
    pub fn to_json(&self) -> Value {
        let mut step = json!({
            "step": self.name, "state": self.state_name(), "detail": self.detail, "cure": self.fixes,
        });
        if !self.traces.is_empty() {
            step["walks"] = self.traces.iter().map(AclTrace::to_json).collect();
        }
        step
    }

    /// The step as lines of text.
    pub fn draw(&self) -> String {
        let style = match self.state {
            StepState::Passed => GOOD,
            StepState::Failed => BAD,
            StepState::Unused => FAINT,
        };
        let (state, name, detail) = (self.state_name(), self.name, printable(&self.detail));
        let mut text = format!("{style}{state}{style:#}  {name:13}  {detail}\n");
        let fixes =
            self.fixes.iter().map(|fix| format!("{HEADING}run:{HEADING:#} {}", printable(fix)));
        for line in self.traces.iter().flat_map(AclTrace::draw).chain(fixes) {
            let _ = writeln!(text, "{:23}{line}", "");
        }
        text
    }

    fn state_name(&self) -> &'static str {
        match self.state {
            StepState::Passed => "passed",
            StepState::Failed => "failed",
            StepState::Unused => "unused",
        }
    }
}
