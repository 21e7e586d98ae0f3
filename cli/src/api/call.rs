//! `pveauth api`: one call, written as for pvesh.

use std::collections::BTreeSet;
use std::process::ExitCode;

use clap::{Args, Subcommand};
use pveauth_common::text::printable;
use pveauth_service::internal::api::{ApiCall, ApiRequest, Method};
use serde_json::{Value, json};

use super::exchange::fetch;
use super::task::TaskOptions;
use crate::Result;
use crate::error::fail;
use crate::options::example;
use crate::output::{Column, Format, Table, plain};

/// The subcommands of `pveauth api`.
#[derive(Subcommand)]
pub enum Command {
    /// Read from the API (GET)
    #[command(after_help = example("api get /cluster/resources --type vm"))]
    Get {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        format: Format,
    },
    /// Create something, or start an action (POST)
    #[command(after_help = example("api create /nodes/node1/qemu/100/snapshot --snapname before"))]
    Create(Write),
    /// Change something (PUT)
    #[command(after_help = example("api set /nodes/node1/qemu/100/config --memory 4096"))]
    Set(Write),
    /// Delete something (DELETE)
    #[command(after_help = example("api delete /nodes/node1/qemu/100/snapshot/before"))]
    Delete(Write),
}

/// The arguments of a call that changes something.
#[derive(Args)]
pub struct Write {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    task: TaskOptions,
}

/// The path and the parameters of a call.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct Target {
    /// The path, such as /nodes/node1/status
    path: String,
    /// The call's parameters, each as --NAME VALUE. Without a value, it is 1
    // `pveum_syntax` knows this argument by its name, and passes each as `--NAME=VALUE`.
    #[arg(value_name = "PARAMETER")]
    api_parameters: Vec<String>,
}

impl Command {
    /// Makes the call, and prints its result.
    pub fn run(self) -> Result<ExitCode> {
        let (method, Write { target, task }) = match self {
            Self::Get { target, format } => {
                let data = fetch(target.request(Method::Get)?)?;
                return print(&format, &data).map(|()| ExitCode::SUCCESS);
            }
            Self::Create(write) => (Method::Post, write),
            Self::Set(write) => (Method::Put, write),
            Self::Delete(write) => (Method::Delete, write),
        };
        task.run(target.request(method)?, print)
    }
}

impl Target {
    fn request(&self, method: Method) -> Result<ApiRequest> {
        if self.path.starts_with('-') {
            return fail("the path is missing", "write it before the parameters");
        }
        if self.path.contains('?') {
            return fail("the path has a query", "write each parameter as --NAME VALUE");
        }
        let path = self.path.strip_prefix("/api2/json/").unwrap_or(&self.path);
        let segments: Vec<&str> = path.split('/').filter(|it| !it.is_empty()).collect();
        let mut call = ApiCall::new(method, &segments);
        for word in &self.api_parameters {
            let Some(parameter) = word.strip_prefix("--") else {
                // The word is not repeated, since it may be the rest of a password.
                return fail(
                    "a word after the path is not a parameter",
                    "write each as --NAME VALUE, and quote a value that has spaces",
                );
            };
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, "1"));
            call = call.with(name, value);
        }
        Ok(ApiRequest::Call(call))
    }
}

/// Prints a reply's data. As text, a list of objects is a table, and an object has a row for each
/// field.
pub fn print(format: &Format, data: &Value) -> Result<()> {
    format.print_with(data, |data| match data {
        Value::Null => String::new(),
        Value::Array(rows) if rows.is_empty() => String::new(),
        Value::Array(rows) if rows.iter().all(Value::is_object) => {
            let fields = rows.iter().filter_map(Value::as_object).flat_map(|row| row.keys());
            let column = |name: &String| Column::Plain(name.clone().leak());
            let columns: Vec<_> = fields.collect::<BTreeSet<_>>().into_iter().map(column).collect();
            format.table(&Table::of(rows, &columns))
        }
        Value::Array(items) => items.iter().map(lines).collect(),
        Value::Object(fields) => {
            let mut rows: Vec<Value> =
                fields.iter().map(|(key, value)| json!({ "key": key, "value": value })).collect();
            rows.sort_by_key(|row| plain(&row["key"]));
            format.table(&Table::of(&rows, &[Column::Plain("key"), Column::Plain("value")]))
        }
        single => lines(single),
    })
}

fn lines(value: &Value) -> String {
    plain(value).lines().map(|line| format!("{}\n", printable(line))).collect()
}
