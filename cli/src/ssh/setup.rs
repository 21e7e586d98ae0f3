//! `pveauth setup ssh`.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use clap::Subcommand;
use pveauth_common::accounts::{ALL_USERS_GROUP, exported_realms};
use pveauth_common::domains::{self, Domains};
use pveauth_common::index::{self, MappedIndex};
use pveauth_common::names::{is_exportable, is_realm_name};

use super::config::{Directive, MAIN_FILE, PROMPTS, SshdConfig};
use super::connection::Connection;
use super::methods::MethodPolicy;
use super::prompts::{self, PromptRule};
use super::sshd::{self, EffectiveSettings};
use crate::context::{Context, require_root};
use crate::options::example;
use crate::sshd_drop_in::{self, DropIn, PATH as DROP_IN, is_edited};
use crate::{Result, output};

/// sshd reads only the names that end in `.conf`.
const CANDIDATE: &str = "/etc/ssh/sshd_config.d/pveauth.conf.new";
const TRIAL: &str = "/etc/ssh/sshd_config.d/pveauth.conf.trial";
const KEPT: &str = "/etc/ssh/sshd_config.d/pveauth.conf.removed";

/// How many other users are named in the drop-in, and for how many of them it is tried.
const MAX_OTHERS_NAMED: usize = 200;
const MAX_OTHERS_TRIED: usize = 10;

/// What the drop-in must leave as it is.
struct Invariants {
    /// Users who are not ours, with their settings.
    other_users: Vec<(Connection, EffectiveSettings)>,
    /// Connections of our users on which sshd accepts no password without a key.
    without_passwords: Vec<Connection>,
    /// Further connections, for which sshd must accept its settings.
    others_to_try: Vec<Connection>,
}

/// The subcommand `setup ssh`.
#[derive(Subcommand)]
pub enum Command {
    /// Let sshd use the cluster's SSH keys, ask for second factors, and offer the methods of ssh.methods
    #[command(after_help = example("setup ssh"))]
    Ssh {
        /// Remove those settings again
        #[arg(long)]
        undo: bool,
    },
}

impl Command {
    /// Runs the command.
    pub fn run(self, context: &Context) -> Result<()> {
        require_root()?;
        match self {
            Self::Ssh { undo: false } => set_up(context),
            Self::Ssh { undo: true } => undo(),
        }
    }
}

fn set_up(context: &Context) -> Result<()> {
    let (config, old) = check_preconditions()?;
    let (realms, policy) = (realms(context), method_policy(context)?);
    let mut revealing_realms = Vec::new();
    for realm in &realms {
        let unknown = Connection::of_unknown_user(realm, &config);
        if policy.is_some() || !sshd::effective_by(&config.text, &unknown)?.is_on(PROMPTS) {
            revealing_realms.push(realm.as_str());
        }
    }
    let (prompts, others) = (prompts::rules(&config), other_users_in(&revealing_realms));
    let methods = policy.as_ref().map(|policy| policy.rules(&config));
    let drop_in = DropIn {
        config: &config,
        methods: methods.as_deref(),
        keys_command: &keys_command(context)?,
        prompts: &prompts,
        prompts_for_unknown_users: &prompts::rules_for_unknown_users(&config),
        realms: &realms,
        revealing_realms: &revealing_realms,
        others: &others,
    };
    let content = drop_in.text();
    if old.as_ref() == Some(&content) {
        warn_of_the_policy(&prompts, policy.as_ref())?;
        return output::print(&format!("{DROP_IN} is up to date.\n"));
    }
    let mut invariants = Invariants::of(&config, &others)?;
    if policy.is_some() {
        invariants.others_to_try = Connection::samples(&config);
        let unknown = realms.first().map(|realm| Connection::of_unknown_user(realm, &config));
        invariants.others_to_try.extend(unknown);
    }
    let had_opened_passwords = old.is_some() && invariants.opened(Path::new(MAIN_FILE))?.is_some();
    install(&content, old.as_deref(), &invariants)
        .map_err(|why| format!("{why}; nothing is changed"))?;
    if had_opened_passwords {
        output::warn(
            "the earlier drop-in let our users log in by password where sshd's own settings do not. That ends now",
        );
    }
    warn_of_the_policy(&prompts, policy.as_ref())?;
    output::print(&format!("Wrote {DROP_IN}. Root's settings are as they were. {}\n", reload()))
}

/// What the settings demand. While they cannot be read, a drop-in that follows them is not replaced.
fn method_policy(context: &Context) -> Result<Option<MethodPolicy>> {
    match context.open() {
        Ok(pve) => Ok(MethodPolicy::of(&pve.settings)),
        Err(why) if sshd_drop_in::has_method_rules(None) => {
            output::warn(format!(
                "the cluster's ssh.methods is unknown, so run this again later: {why}"
            ));
            let own = context.node_layer().and_then(|layers| layers.config());
            Ok(own.ok().as_ref().and_then(MethodPolicy::of))
        }
        Err(why) => Err(format!("nothing is changed, since ssh.methods is unknown: {why}").into()),
    }
}

/// The exported realms. Before the first sync they come from the store, and while that is down
/// there is only `pve`.
fn realms(context: &Context) -> Vec<String> {
    let from_the_store = || -> Result<Vec<String>> {
        let pve = context.open()?;
        let domains = Domains::parse(&pve.store.text(domains::FILE)?);
        let realms = exported_realms(&pve.settings.accounts, &domains).into_iter();
        Ok(realms.map(|realm| realm.name).filter(|name| is_realm_name(name)).collect())
    };
    sshd_drop_in::exported_realms().or_else(|| from_the_store().ok()).unwrap_or(vec!["pve".into()])
}

/// Some of the users whose names end in one of these realms and who are not ours, as far as NSS lists them.
fn other_users_in(realms: &[&str]) -> Vec<String> {
    let listing = std::process::Command::new("timeout").args(["10", "getent", "passwd"]).output();
    let listing = listing.map(|output| output.stdout).unwrap_or_default();
    let ours = MappedIndex::open(index::PATH).ok();
    let is_ours = |name: &str| {
        ours.as_ref()
            .is_some_and(|ours| matches!(ours.index().by_name(name.as_bytes()), Ok(Some(_))))
    };
    let is_in_a_realm =
        |name: &str| name.rsplit_once('@').is_some_and(|(_, realm)| realms.contains(&realm));
    let listing = String::from_utf8_lossy(&listing);
    let names = listing.lines().filter_map(|line| line.split(':').next());
    let others = names.filter(|name| is_in_a_realm(name) && is_exportable(name) && !is_ours(name));
    others.take(MAX_OTHERS_NAMED).map(str::to_owned).collect()
}

/// Returns the administrator's settings, and the drop-in as it is.
fn check_preconditions() -> Result<(SshdConfig, Option<String>)> {
    if !sshd::is_installed() {
        return Err("sshd is not installed; install openssh-server".into());
    }
    let config = SshdConfig::read()?;
    let for_root = sshd::effective(Path::new(MAIN_FILE), &Connection::of("root", &config))
        .map_err(|why| format!("{why}; correct that first"))?;
    if !for_root.is_on("UsePAM") {
        return Err(format!("sshd does not use PAM; set 'UsePAM yes' in {MAIN_FILE}").into());
    }
    if !config.reads_our_drop_in {
        let fix = "add 'Include /etc/ssh/sshd_config.d/*.conf' at its top, outside any Match block";
        return Err(format!("{MAIN_FILE} reads no drop-ins; {fix}").into());
    }
    let old = read(DROP_IN)?;
    if old.as_deref().is_some_and(is_edited) {
        return Err(format!(
            "{DROP_IN} has settings that pveauth did not write; move them to another file"
        )
        .into());
    }
    Ok((config, old))
}

fn keys_command(context: &Context) -> Result<String> {
    let program = std::env::current_exe()?;
    for path in program.ancestors() {
        let file = path.metadata()?;
        if file.uid() != 0 || file.mode() & 0o022 != 0 {
            let fix = "install pveauth, and run the installed one";
            return Err(format!(
                "sshd runs no program in {}, which others than root can write; {fix}",
                path.display()
            )
            .into());
        }
    }
    let mut command = word(&program)?;
    for (option, path) in [("--config", &context.config), ("--pve-dir", &context.pve_dir)] {
        if let Some(path) = path {
            command += &format!(" {option} {}", word(path)?);
        }
    }
    Ok(command + " ssh-key authorized -- %u")
}

/// A full path that needs no quoting for sshd.
fn word(path: &Path) -> Result<String> {
    let path: PathBuf = std::path::absolute(path)?;
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._-+@".contains(c);
    let plain = path.to_str().filter(|text| text.chars().all(is_plain));
    Ok(plain
        .ok_or_else(|| {
            format!("{}: for sshd, use a path of letters, digits and '/._-+@'", path.display())
        })?
        .into())
}

/// Installs the new drop-in. After an error the drop-in is `old` again.
fn install(content: &str, old: Option<&str>, invariants: &Invariants) -> Result<()> {
    let try_out = || -> Result<()> {
        write(CANDIDATE, content)?;
        write(TRIAL, &format!("Include {CANDIDATE}\n{}", SshdConfig::read()?.text))?;
        invariants.check(Path::new(TRIAL))?;
        Ok(fs::rename(CANDIDATE, DROP_IN)?)
    };
    let tried = try_out();
    for temporary in [CANDIDATE, TRIAL] {
        let _ = fs::remove_file(temporary);
    }
    tried?;
    // Checked again as sshd really reads it, since the order of its files matters.
    let checked = invariants.check(Path::new(MAIN_FILE));
    if checked.is_err() {
        old.map_or_else(|| fs::remove_file(DROP_IN), |old| write(DROP_IN, old))?;
    }
    checked
}

impl Invariants {
    fn of(config: &SshdConfig, others: &[String]) -> Result<Self> {
        let mut invariants = Self {
            other_users: Vec::new(),
            without_passwords: Vec::new(),
            others_to_try: Vec::new(),
        };
        for user in
            ["root"].into_iter().chain(others.iter().take(MAX_OTHERS_TRIED).map(String::as_str))
        {
            let connection = Connection::of(user, config);
            let settings = sshd::effective_by(&config.text, &connection)?;
            invariants.other_users.push((connection, settings));
        }
        for sample in Connection::samples(config) {
            if !sshd::effective_by(&config.text, &sample)?.takes_a_password_alone() {
                invariants.without_passwords.push(sample);
            }
        }
        Ok(invariants)
    }

    fn check(&self, file: &Path) -> Result<()> {
        sshd::test(file)?;
        for (connection, before) in &self.other_users {
            if sshd::effective(file, connection)? != *before {
                let user = &connection.user;
                let fix = format!("see that {user} is not in {ALL_USERS_GROUP}");
                return Err(format!("{user}'s settings would change; {fix}").into());
            }
        }
        for connection in &self.others_to_try {
            sshd::effective(file, connection)?;
        }
        self.opened(file)?.map_or(Ok(()), |connection| {
            let fix = format!("set '{PROMPTS} no' in the Match block that turns passwords off");
            Err(format!("sshd would start to take passwords for {connection}; {fix}").into())
        })
    }

    /// A connection on which these settings take a password, and the administrator's own do not.
    fn opened(&self, file: &Path) -> Result<Option<&Connection>> {
        for connection in &self.without_passwords {
            if sshd::effective(file, connection)?.takes_a_password_alone() {
                return Ok(Some(connection));
            }
        }
        Ok(None)
    }
}

/// Warns where the administrator's settings override the drop-in, and where it overrides them.
fn warn_of_the_policy(prompts: &[PromptRule<'_>], policy: Option<&MethodPolicy>) -> Result<()> {
    // Read again, since the sample connections follow the drop-in's blocks too.
    let config = &SshdConfig::read()?;
    let findings = match policy {
        Some(policy) => policy.conflicts(config)?.into_iter().map(|it| (it.what, it.fix)).collect(),
        None => prompts::refusals(prompts),
    };
    for (what, fix) in findings {
        output::warn(format!("{what}; {fix}"));
    }
    let Some(sample) = Connection::samples(config).into_iter().next() else { return Ok(()) };
    if !sshd::effective(Path::new(MAIN_FILE), &sample)?.asks_for_cluster_keys() {
        let line = sshd::source(config, "AuthorizedKeysCommand", &sample)?;
        let block = line.map_or("an earlier Match block".into(), |line| line.location());
        output::warn(format!(
            "{block} overrides {DROP_IN} for {}, so cluster keys do not work; 'pveauth doctor' prints the fix",
            sample.user
        ));
        return Ok(());
    }
    let ours = |keyword| {
        config.all(keyword).into_iter().filter(|line| line.criteria_for_our_users().is_some())
    };
    let is_none = |line: &Directive| line.arguments == ["none"];
    for line in
        ours("AuthorizedKeysCommand").filter(|line| !is_none(line) || line.criteria.is_some())
    {
        output::warn(format!(
            "{}: sshd takes one AuthorizedKeysCommand, so for our users {DROP_IN} replaces this \
             one, unless it is in a Match block that sshd reads earlier",
            line.location()
        ));
    }
    let has_certificates = ours("TrustedUserCAKeys").any(|line| !is_none(line));
    if let Some(line) = ours("AuthorizedKeysFile").find(|line| has_certificates && is_none(line)) {
        output::warn(format!(
            "{}: sshd took only certificates, and now takes keys from 'pveauth ssh-key' too; to \
             refuse those, limit PubkeyAcceptedAlgorithms to certificates",
            line.location()
        ));
    }
    Ok(())
}

fn undo() -> Result<()> {
    let Some(content) = read(DROP_IN)? else {
        return output::print(&format!("There is no {DROP_IN}.\n"));
    };
    if is_edited(&content) {
        fs::rename(DROP_IN, KEPT)?;
        output::warn(format!("it had settings that pveauth did not write, and is kept as {KEPT}"));
    } else {
        fs::remove_file(DROP_IN)?;
    }
    output::print(&format!("Removed {DROP_IN}. {}\n", reload()))
}

/// Reloads sshd if its settings are valid, since it would exit otherwise. Returns what happened.
fn reload() -> &'static str {
    let has_reloaded = Path::new("/run/systemd/system").exists()
        && sshd::test(Path::new(MAIN_FILE)).is_ok()
        && std::process::Command::new("systemctl")
            .args(["try-reload-or-restart", "ssh.service"])
            .status()
            .is_ok_and(|status| status.success());
    if has_reloaded { "sshd has reloaded." } else { "Reload sshd to apply this." }
}

fn read(path: &str) -> Result<Option<String>> {
    match fs::read(path) {
        Ok(bytes) => Ok(Some(String::from_utf8_lossy(&bytes).into_owned())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(format!("{path}: {error}").into()),
    }
}

fn write(path: &str, content: &str) -> io::Result<()> {
    let written = Path::new(path).parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| {
        let mut file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(0o644).open(path)?;
        file.write_all(content.as_bytes())?;
        file.sync_all()
    });
    written.map_err(|error| io::Error::new(error.kind(), format!("{path}: {error}")))
}
