//! The list of commands, and which module runs each.

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand, ValueEnum};
use pveauth_service::internal::user_socket::Request;

use crate::api::{call, completion, guest};
use crate::context::Context;
use crate::error::fail;
use crate::manage::{acl, group, id, init, passwd, pool, realm, role, user};
use crate::nodes::all_nodes;
use crate::options::example;
use crate::query::{check, explain, log, who, whoami};
use crate::user_socket::client::{self, OwnAccount};
use crate::{Result, doctor, history, output, pveum_syntax, settings, setup, ssh, sync};

/// Shows and manages which Proxmox VE users can log in to Linux
#[derive(Parser)]
#[command(name = "pveauth", version, max_term_width = 100, after_help = pveum_syntax::help())]
pub struct Cli {
    #[command(flatten)]
    pub context: Context,
    #[command(subcommand)]
    pub command: Command,
}

impl Cli {
    /// The whole command line, for clap.
    pub fn definition() -> clap::Command {
        all_nodes::add_option(Self::command())
    }
}

/// The commands of `pveauth`.
#[derive(Subcommand)]
pub enum Command {
    /// List the users who may log in, and the ACL entries that allow it
    #[command(after_help = example("who --service sudo --node node2"))]
    Who(who::Who),
    /// Show each step of a user's login, and the fix for each step that fails
    #[command(after_help = example("explain joe@pve"))]
    Explain(explain::Explain),
    /// Show this node's audit log: logins, sudo, changes, and who gained or lost access
    #[command(after_help = example("log --user joe@pve --since 7d"))]
    Log(log::Log),
    /// Show your own account: groups, second factors, keys, and the right to a shell and to sudo
    #[command(after_help = example("whoami"))]
    Whoami(whoami::Whoami),
    /// List, start and stop your VMs and containers, and open their consoles
    #[command(subcommand, after_help = example("guest console web"))]
    Guest(guest::Command),
    /// Call the Proxmox API with your own permissions, as pvesh does for root
    #[command(subcommand, after_help = example("api get /version"))]
    Api(call::Command),
    /// Evaluate a Proxmox permission check: exit 0 if allowed, 1 if not
    #[command(after_help = example(
        r#"check joe@pve '["perm", "/vms/{vmid}", ["VM.Console"]]' --param vmid=100"#
    ))]
    Check(check::CheckCommand),
    /// Check this node's set-up, and show the fix for each problem
    #[command(after_help = example("doctor"))]
    Doctor(doctor::Doctor),
    /// Manage users, their second factors (2FA, MFA) and their API tokens
    #[command(subcommand, after_help = example("user add joe@pve --groups admin"))]
    User(user::Command),
    /// Set the password of a user in realm pve
    #[command(after_help = example("passwd joe@pve"))]
    Passwd(passwd::Passwd),
    /// Manage groups
    #[command(subcommand, after_help = example("group add admin"))]
    Group(group::Command),
    /// Manage roles
    #[command(subcommand, after_help = example("role add Shell --privs Sys.Console"))]
    Role(role::Command),
    /// Manage pools
    #[command(subcommand, after_help = example("pool add dev"))]
    Pool(pool::Command),
    /// Manage realms
    #[command(subcommand, after_help = example("realm list"))]
    Realm(realm::Command),
    /// Manage permissions: grant and revoke roles on a path
    #[command(subcommand, after_help = example("acl modify /nodes --groups admin --roles Shell"))]
    Acl(acl::Command),
    /// Manage SSH keys that work on every node
    #[command(subcommand, after_help = example("ssh-key add joe@pve id_ed25519.pub"))]
    SshKey(ssh::keys::Command),
    /// Configure sshd or sudo on this node for Proxmox users
    #[command(subcommand, after_help = example("setup ssh"))]
    Setup(setup::Command),
    /// Show the settings, and change them for the whole cluster
    #[command(subcommand, after_help = example("settings set login.second_factor required"))]
    Settings(settings::Command),
    /// List and retire UIDs and GIDs
    #[command(subcommand, after_help = example("id list"))]
    Id(id::Command),
    /// Create an empty user database, on a host without Proxmox VE
    #[command(after_help = example("init"))]
    Init,
    /// Bring this node's account index up to date
    #[command(after_help = example("sync"))]
    Sync {
        /// Keep running, and apply every change within a second
        #[arg(long)]
        watch: bool,
        #[arg(long, hide = true, conflicts_with = "watch")]
        report: bool,
    },
    /// Check logins and keep the index up to date. The service pveauth-sync runs this
    #[command(after_help = example("serve"))]
    Serve,
    /// Print the completions for a shell
    #[command(after_help = example("completions bash"))]
    Completions {
        /// The shell to print them for
        shell: Shell,
    },
}

/// A shell for which there are completions.
#[derive(Clone, Copy, ValueEnum)]
pub enum Shell {
    Bash,
    Zsh,
    Fish,
}

impl Command {
    /// The request for a Proxmox user without root, if the service offers this command.
    fn request(&self, own: &OwnAccount) -> Result<Option<Request>> {
        match self {
            Self::Whoami(whoami) => Ok(Some(whoami.request(own))),
            Self::Explain(explain) => explain.request(own).map(Some),
            Self::Log(log) => log.request(),
            Self::User(command) => command.request(own),
            Self::SshKey(command) => command.request(own),
            _ => Ok(None),
        }
    }

    /// Runs the command, and returns its exit code.
    pub fn run(self, context: &Context) -> Result<ExitCode> {
        let request = OwnAccount::of(context).map(|own| self.request(&own)).transpose()?;
        if let Some(request) = request.flatten() {
            return client::run(&request);
        }
        let verdict = |yes: bool| if yes { ExitCode::SUCCESS } else { ExitCode::FAILURE };
        match self {
            Self::Explain(explain) => return explain.run(context).map(verdict),
            Self::Check(question) => return question.run(context).map(verdict),
            Self::Doctor(doctor) => return doctor.run(context).map(verdict),
            Self::Sync { watch: true, .. } => return sync::watch(context),
            Self::Sync { report: true, .. } => return sync::report(context),
            Self::Sync { .. } => return sync::run(context),
            Self::Api(_) | Self::Guest(_) if !context.is_node_store() => fail(
                "the API is called through this node's service",
                "leave out --config and --pve-dir",
            ),
            Self::Api(command) => return command.run(),
            Self::Guest(command) => return command.run(),
            Self::Serve => return sync::serve(context),
            Self::Who(who) => who.run(context),
            Self::Log(log) => log.run(),
            Self::Whoami(_) => Err(whoami::NOT_A_PROXMOX_USER.into()),
            Self::User(command) => command.run(context),
            Self::Passwd(passwd) => passwd.run(context),
            Self::Group(command) => command.run(context),
            Self::Role(command) => command.run(context),
            Self::Pool(command) => command.run(context),
            Self::Realm(command) => command.run(context),
            Self::Acl(command) => command.run(context),
            Self::SshKey(command) => command.run(context),
            Self::Setup(command) => history::record_set_up(context, || command.run(context)),
            Self::Settings(command) => command.run(context),
            Self::Id(command) => command.run(context),
            Self::Init => init::run(context),
            Self::Completions { shell } => print_completions(shell),
        }
        .map(|()| ExitCode::SUCCESS)
    }
}

fn print_completions(shell: Shell) -> Result<()> {
    let shell = match shell {
        Shell::Bash => clap_complete::Shell::Bash,
        Shell::Zsh => clap_complete::Shell::Zsh,
        Shell::Fish => clap_complete::Shell::Fish,
    };
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::definition(), "pveauth", &mut script);
    output::print(&completion::with_guest_names(shell, &String::from_utf8(script)?))
}
