//! The pveauth command.

mod context;
mod sync;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use context::Context;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Shows and manages which Proxmox VE users can log in to Linux.
#[derive(Parser)]
#[command(version)]
struct Cli {
    /// The settings file [default: /etc/pveauth.toml]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The directory with user.cfg, in place of the pve_dir setting
    #[arg(long, global = true, value_name = "DIR")]
    pve_dir: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Bring this node's account index up to date
    Sync {
        /// Keep running, and follow every change within a second
        #[arg(long)]
        watch: bool,
    },
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let context = Context { config: cli.config, pve_dir: cli.pve_dir };
    let result = match cli.command {
        Command::Sync { watch: false } => sync::run(&context),
        Command::Sync { watch: true } => sync::watch(&context),
    };
    result.unwrap_or_else(|error| {
        eprintln!("pveauth: {error}");
        ExitCode::FAILURE
    })
}
