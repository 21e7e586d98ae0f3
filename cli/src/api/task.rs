//! Follows a task: shows its log, waits for it, and ends as it did.

use std::process::ExitCode;
use std::time::Duration;

use clap::Args;
use pveauth_common::text::printable;
use pveauth_service::internal::api::{ApiInput, ApiRequest};
use serde_json::Value;

use super::exchange::{Exchange, Reply};
use crate::Result;
use crate::output::{self, Format, plain, shell_word};

/// The first pause between two questions about a task. It doubles up to the second.
const PAUSES: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(1));
/// The exit code of a program that Ctrl-C has ended.
const INTERRUPTED: u8 = 130;

/// The options of each command that may start a task.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct TaskOptions {
    /// If a task starts, print its UPID and do not wait for it
    #[arg(long)]
    nowait: bool,
    #[command(flatten)]
    format: Format,
}

impl TaskOptions {
    /// Makes a request that changes something. `print` shows a reply that is not a task.
    pub fn run(
        &self,
        request: ApiRequest,
        print: fn(&Format, &Value) -> Result<()>,
    ) -> Result<ExitCode> {
        let mut exchange = Exchange::open(request)?;
        exchange.catch_interrupts()?;
        match exchange.reply() {
            Ok(Reply { task: Some(upid), .. }) if !self.nowait => {
                Task { exchange, upid, format: &self.format, lines_shown: 0 }.follow()
            }
            Ok(Reply { data, task }) => {
                print(&self.format, &task.map_or(data, Value::from)).map(|()| ExitCode::SUCCESS)
            }
            Err(error) if exchange.is_interrupted() => {
                output::notice(format!(
                    "pveauth: {error}; 'pveauth api get /cluster/tasks' shows if a task has started"
                ));
                Ok(INTERRUPTED.into())
            }
            Err(error) => Err(error),
        }
    }
}

struct Task<'a> {
    exchange: Exchange,
    upid: String,
    format: &'a Format,
    lines_shown: u32,
}

impl Task<'_> {
    fn follow(mut self) -> Result<ExitCode> {
        let node = self.upid.split(':').nth(1).unwrap_or_default();
        let path = format!("/nodes/{node}/tasks/{}", self.upid);
        let status = match self.wait_for_end() {
            Ok(Some(status)) => status,
            Ok(None) => {
                output::notice("pveauth: interrupted. The task is still running. To stop it:");
                output::notice(format!("  pveauth api delete {}", shell_word(&path)));
                return Ok(INTERRUPTED.into());
            }
            Err(error) => {
                output::notice(format!("pveauth: {error}"));
                output::notice("The task may still be running. To see:");
                output::notice(format!("  pveauth api get {}", shell_word(&(path + "/status"))));
                return Ok(if self.exchange.is_interrupted() { INTERRUPTED } else { 1 }.into());
            }
        };
        if self.exchange.is_interrupted() {
            output::notice("pveauth: interrupted, but the task has already ended");
        }
        self.format.print_with(&status, |_| String::new())?;
        match plain(&status["exitstatus"]) {
            result if result == "OK" || result.starts_with("WARNINGS: ") => Ok(ExitCode::SUCCESS),
            result => Err(format!("the task has failed: {result}").into()),
        }
    }

    /// Returns the task's last status, or `None` if it still runs after Ctrl-C.
    fn wait_for_end(&mut self) -> Result<Option<Value>> {
        let mut pause = PAUSES.0;
        loop {
            // The status comes first, so that the log is complete if the task has ended.
            let status = self.exchange.ask(ApiInput::TaskStatus)?;
            let has_ended = status["status"] != "running";
            if !has_ended && self.exchange.is_interrupted() {
                return Ok(None);
            }
            while self.show_new_lines()? && has_ended {}
            if has_ended {
                return Ok(Some(status));
            }
            if !self.exchange.is_interrupted() {
                self.exchange.wait(pause);
            }
            pause = (pause * 2).min(PAUSES.1);
        }
    }

    /// Shows the next lines of the log, and returns whether there were any.
    fn show_new_lines(&mut self) -> Result<bool> {
        let log = self.exchange.ask(ApiInput::TaskLog(self.lines_shown))?;
        let lines: Vec<String> =
            log.as_array().into_iter().flatten().map(|line| plain(&line["t"])).collect();
        // That is Proxmox's placeholder for an empty log.
        if lines.is_empty() || (self.lines_shown == 0 && lines == ["no content"]) {
            return Ok(false);
        }
        self.lines_shown += u32::try_from(lines.len())?;
        let text: String = lines.iter().map(|line| format!("{}\n", printable(line))).collect();
        if self.format.is_text() {
            output::print(&text)?;
        } else {
            output::print_stderr(&text);
        }
        Ok(true)
    }
}
