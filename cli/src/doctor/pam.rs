//! Checks the PAM services of the programs that people log in with.

use std::path::Path;

use nix::unistd::User;
use pveauth_auth::internal::SSH_SERVICE;
use pveauth_common::tfa::{self, TfaCfg};

use super::pam_stack::{self, Fault};
use super::report::Findings;
use crate::context::OpenStore;
use crate::pam::config::{self, Mistake, Phase, Service};
use crate::pam::login::{AccountKind, Login};
use crate::pam::modules::{Modules, OURS, SECOND_FACTOR_ONLY, checks_our_users};
use crate::pam::stack::Rule;
use crate::pam::tables::{AccessTable, names_in_time_table};
use crate::sudo::sudoers::Sudoers;
use crate::{Result, nss, ssh, sshd_drop_in};

const ENABLE: &str = "run 'pam-auth-update', and turn on pveauth's profile";
const ARGUMENTS: [&str; 5] =
    ["debug", SECOND_FACTOR_ONLY, "try_first_pass", "use_authtok", "use_first_pass"];

const LOGIN: &[Phase] = &[Phase::Auth, Phase::Account, Phase::Session];
/// The usual PAM services, each with its phases, and the program that uses it even if it has no
/// file.
const SERVICES: [(&str, &[Phase], Option<&str>); 8] = [
    (SSH_SERVICE, LOGIN, Some("/usr/sbin/sshd")),
    ("login", LOGIN, Some("/bin/login")),
    ("su", LOGIN, Some("/bin/su")),
    ("su-l", LOGIN, None),
    ("sudo", LOGIN, Some("/usr/bin/sudo")),
    ("sudo-i", LOGIN, None),
    ("passwd", &[Phase::Password], Some("/usr/bin/passwd")),
    ("cron", &[Phase::Account], None),
];

/// Runs the check `pam`. `pve` is `None` while the store or the settings cannot be read.
pub fn examine(pve: Option<&OpenStore>, found: &mut Findings) -> Result<String> {
    let (modules, users) = (Modules::default(), our_users());
    let mut locals = pve.map(local_accounts_with_factors).unwrap_or_default();
    if locals.is_empty() {
        locals.extend(nss::user("root"));
    }
    let mut faults: Vec<(Fault, Vec<String>)> = Vec::new();
    let mut examined = Vec::new();
    for (name, phases) in services() {
        for fault in examine_service(&name, phases, &users, &locals, &modules, found) {
            match faults.iter_mut().find(|(known, _)| *known == fault) {
                Some((_, services)) if services.contains(&name) => {}
                Some((_, services)) => services.push(name.clone()),
                None => faults.push((fault, vec![name.clone()])),
            }
        }
        examined.push(name);
    }
    for (Fault { is_problem, what, fix }, services) in faults {
        let what = format!("{what} (in {})", services.join(", "));
        if is_problem { found.problem(what, fix) } else { found.note(what, fix) }
    }
    if !["sshd", "login"].into_iter().any(|service| makes_homes(service, &users, &modules)) {
        found.note(
            "nothing makes a user's home at the first login",
            "run: pam-auth-update --enable pve-mkhomedir",
        );
    }
    Ok(format!("{} use {OURS}", examined.join(", ")))
}

/// The modules of a service's session phase. A service that is not installed has none.
pub fn session_modules(service: &str) -> Vec<String> {
    let Some(Ok(service)) = config::file_of(service).map(|_| Service::read(service)) else {
        return Vec::new();
    };
    service
        .stack(Phase::Session)
        .rules()
        .into_iter()
        .filter_map(|rule| rule.module.clone())
        .collect()
}

/// The local accounts whose Proxmox user in realm `pam` has an entry in tfa.cfg. The check of the
/// files reports a tfa.cfg that cannot be read.
pub fn local_accounts_with_factors(pve: &OpenStore) -> Vec<User> {
    let Ok(text) = pve.store.text(tfa::FILE) else { return Vec::new() };
    let Ok(factors) = TfaCfg::parse(&text) else { return Vec::new() };
    factors.users().into_iter().filter_map(|id| nss::user(id.strip_suffix("@pam")?)).collect()
}

/// Our users, or an example user before the first sync.
fn our_users() -> Vec<User> {
    let users = nss::our_users();
    if users.is_empty() { vec![pam_stack::example_user("user@pve", 2_000_200_000)] } else { users }
}

/// The usual PAM services that are installed, and those that sshd and sudo are configured to use.
fn services() -> Vec<(String, &'static [Phase])> {
    let is_used = |name, program: Option<&str>| {
        config::file_of(name).is_some()
            || program.is_some_and(|program| Path::new(program).exists())
    };
    let usual = SERVICES.into_iter().filter(|(name, _, program)| is_used(name, *program));
    let mut services: Vec<_> = usual.map(|(name, phases, _)| (name.to_owned(), phases)).collect();
    let mut others = Sudoers::read().map(|sudoers| sudoers.pam_services()).unwrap_or_default();
    if let Ok(config) = ssh::config::SshdConfig::read() {
        others.extend(
            config.all("PAMServiceName").into_iter().flat_map(|line| line.arguments.clone()),
        );
    }
    for name in others {
        if !services.iter().any(|(known, _)| *known == name) {
            services.push((name, LOGIN));
        }
    }
    services
}

/// Returns the faults that other services may have too, from a file that they share.
fn examine_service(
    name: &str,
    phases: &[Phase],
    users: &[User],
    locals: &[User],
    modules: &Modules,
    found: &mut Findings,
) -> Vec<Fault> {
    let service = match Service::read(name) {
        Ok(service) => service,
        Err(Mistake { location, what, fix }) => {
            return vec![Fault::problem(
                format!("{location}: {what}, so libpam refuses everyone, root too"),
                fix,
            )];
        }
    };
    let mistake = |Mistake { location, what, fix }: &Mistake| {
        Fault::problem(format!("{location}: {what}"), fix)
    };
    let mut faults: Vec<_> = service.mistakes.iter().map(mistake).collect();
    for &phase in phases {
        let rules = service.stack(phase).rules();
        let ours: Vec<&Rule> =
            rules.iter().copied().filter(|rule| checks_our_users(rule)).collect();
        if ours.is_empty() && phase != Phase::Session {
            found.problem(format!("the {phase} stack of {name} has no {OURS}"), ENABLE);
        } else if ours.iter().any(|rule| !modules.is_installed(rule)) {
            found.problem(format!("{OURS} is not installed"), "install it beside pam_unix.so");
        } else if service.mistakes.is_empty() {
            faults.extend(pam_stack::examine(&service, phase, users, modules));
            if phase == Phase::Auth {
                let skips = |user| pam_stack::skips_second_factor(&service, user, modules);
                faults.extend(locals.iter().filter_map(skips));
            }
        }
        faults.extend(ours.into_iter().flat_map(examine_arguments));
        faults.extend(rules.into_iter().flat_map(examine_tables));
    }
    faults
}

fn examine_arguments(rule: &Rule) -> impl Iterator<Item = Fault> {
    rule.arguments.iter().filter_map(|argument| {
        let (what, fix) = match argument.strip_prefix("config=").map(Path::new) {
            None if ARGUMENTS.contains(&argument.as_str()) => return None,
            None => ("is no argument of ours", "remove that argument: see pam_pve(8)"),
            Some(file) if file.is_absolute() && file.is_file() => return None,
            Some(_) => ("names no file by its full path", "correct the path"),
        };
        Some(Fault::problem(
            format!("{}: '{argument}' {what}, so {OURS} denies all our users", rule.location),
            fix,
        ))
    })
}

/// Finds lines in /etc/security that are meant for one of our users, and never match.
fn examine_tables(rule: &Rule) -> Vec<Fault> {
    let realms = sshd_drop_in::exported_realms().unwrap_or_default();
    let is_ours = |name: &str| {
        let in_a_realm =
            |(user, realm): (&str, &str)| !user.is_empty() && realms.iter().any(|own| own == realm);
        name.rsplit_once('@').is_some_and(in_a_realm)
    };
    let module = rule.name();
    let mut faults = Vec::new();
    for (location, name) in names_in_time_table(rule).into_iter().filter(|(_, name)| is_ours(name))
    {
        // Only one '*' is allowed in a name.
        let form = match name.split_once('@') {
            _ if module == "pam_group.so" => format!("%{name}"),
            Some((start, _)) if !name.contains('*') => {
                format!("{start}*{}", name.rsplit('@').next().unwrap_or_default())
            }
            _ => name.replace('@', ""),
        };
        faults.push(Fault::problem(
            format!("{location}: {name} never matches, since {module} ends a name at its @"),
            format!("write {form}"),
        ));
    }
    let table = Some(rule).filter(|_| module == "pam_access.so").and_then(AccessTable::read);
    for line in table.into_iter().flat_map(|table| table.lines) {
        if line.is_skipped {
            let what = format!("{}: {module} skips a line that has no line end", line.location);
            faults.push(Fault::problem(what, "add one"));
        }
        for name in line.users.iter().filter(|name| is_ours(name)) {
            faults.push(Fault::problem(
                format!(
                    "{}: {name} never matches, since {module} takes what follows an @ for a host",
                    line.location
                ),
                format!("write ({name}), which is the user's own group"),
            ));
        }
    }
    faults
}

fn makes_homes(service: &str, users: &[User], modules: &Modules) -> bool {
    let Ok(service) = Service::read(service) else { return true };
    users.iter().take(1).any(|user| {
        let login = Login::valid(&service, Phase::Session, user, AccountKind::Ours);
        let runs = login.predict(modules).runs(login.stack());
        runs.iter().flat_map(|run| &run.steps).any(|step| step.rule.name().contains("mkhomedir"))
    })
}
