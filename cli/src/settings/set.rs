//! `pveauth settings set` and `unset`. They work on an invalid file too, and never make a valid one
//! invalid.

use pveauth_auth::directory::DirectoryClient;
use pveauth_auth::internal::{Purpose, SSH_SERVICE, SshMethods, Target};
use pveauth_auth::{Denial, Host, sudo};
use pveauth_common::accounts::UsersAndRealms;
use pveauth_common::domains::{self, Domains};
use pveauth_common::internal::{cluster_settings, is_emptied_settings_file};
use pveauth_common::problem::Problem;
use pveauth_common::settings::{CLUSTER_FILE, Layers};
use pveauth_common::text::printable;
use toml_edit::Value;

use super::key::{self, Key, service_key};
use super::repair::{self, InvalidSettings};
use super::warnings::{SettingsChecker, UnknownService};
use super::{edit, ssh_methods, value, versions};
use crate::context::{Context, OpenStore};
use crate::error::Failure;
use crate::{Result, history, names, output};

/// Runs `pveauth settings set`.
pub fn set(context: &Context, key: &str, value: &str) -> Result<()> {
    let key = key::meant(&key::typed(key)?);
    let value = value::parse(&key, value).map_err(|problem| refusal(&problem))?;
    let key = for_the_real_service(key, &value);
    versions::check_other_nodes(context, &key)?;
    let changed = change(context, |text, problem| {
        edit::set(text, &key, &value).ok_or_else(|| still_broken(text, problem))
    })?;
    output::print(&format!("{}\n", printable(&format!("{} = {value}", key::shown(&key)))))?;
    if let Some((layers, pve)) = changed {
        warn_if_the_node_differs(&layers, &key);
        warn_about_the_value(&layers, &pve, &key);
        warn_of_a_filter_that_admits_nobody(&pve, &key);
        ssh_methods::report(&pve, &key);
        if let Err(why) = warn_of_users_without_a_factor(&pve, &key) {
            output::warn(format!("it is not known who lacks a second factor: {why}"));
        }
    }
    Ok(())
}

/// To a directory, a misspelt attribute is no error: it just matches nobody.
fn warn_of_a_filter_that_admits_nobody(pve: &OpenStore, key: &[String]) -> Option<()> {
    let [_, name, last] = key else { return None };
    let text = (last == "access_filter" && pve.is_node_store)
        .then(|| pve.store.text(domains::FILE))?
        .ok()?;
    let (domains, host) = (Domains::parse(&text), Host::default());
    let realm = domains.find(name)?;
    let client = DirectoryClient::of(&pve.store, &pve.settings, &host, realm)?;
    let servers = &realm.login.as_ref().ok()?.directory.as_ref()?.servers;
    if !servers.iter().any(|server| client.filter_matches_anyone(server)) {
        let sessions = if pve.settings.end_sessions { ", and their sessions will end" } else { "" };
        output::warn(format!(
            "no user of realm {name} passes this filter now{sessions}; see 'pveauth doctor'"
        ));
    }
    Some(())
}

/// After `second_factor = "required"`: names the users whose password no longer gets them in.
fn warn_of_users_without_a_factor(pve: &OpenStore, key: &[String]) -> Result<()> {
    let services = match key {
        [_, name] if name == "second_factor" => vec![SSH_SERVICE, "login", sudo::SERVICE],
        [_, _, service, name] if name == "second_factor" => vec![service.as_str()],
        _ => return Ok(()),
    };
    let (host, mut locked_out) = (Host::default(), Vec::new());
    // As for another store, so that no directory is asked.
    let access = pve.access(&host, Purpose::Listing).with(Purpose::Listing, Target::ThisNode);
    access.assess_all(UsersAndRealms::read(&pve.settings, &pve.store)?, SSH_SERVICE, |user| {
        let is_locked_out = |service: &&str| {
            let user = user.for_service(service);
            let Some(methods) = user.allowed().is_ok().then(|| user.methods()) else {
                return false;
            };
            (methods.password.is_ok() || methods.openid.is_some())
                && methods.second_factor == Err(Denial::NoFactor)
        };
        let account = user.account().ok().filter(|_| services.iter().any(is_locked_out));
        locked_out.extend(account.map(|account| account.id.to_string()));
    })?;
    if locked_out.is_empty() {
        return Ok(());
    }
    let exception = if SshMethods::of(&pve.settings.ssh).key { ", except by SSH key" } else { "" };
    output::warn(format!(
        "this locks out {} without a second factor{exception}: {}. They can enrol one in the \
         web interface, under their own name > TFA; or run 'pveauth user tfa add USER --type totp'",
        output::counted(locked_out.len(), "user"),
        ssh_methods::first_names(&locked_out)
    ));
    Ok(())
}

/// Runs `pveauth settings unset KEY`.
pub fn unset(context: &Context, typed: &str) -> Result<()> {
    let as_typed = key::typed(typed)?;
    let key = key::meant(&as_typed);
    let mut outcome = "is taken out of";
    let changed = change(context, |text, problem| {
        if let Some(text) = edit::unset(text, &as_typed).or_else(|| edit::unset(text, &key)) {
            return Ok(versions::without_empty_table(text, &key));
        }
        if problem.is_some() {
            return Err(still_broken(text, problem));
        }
        Layers::check_key(&key).map_err(|problem| refusal(&problem))?;
        outcome = "is not in";
        Ok(text.to_owned())
    })?;
    output::print(&format!("{} {outcome} the cluster's settings.\n", printable(typed)))?;
    if let Some((layers, pve)) = changed {
        warn_if_the_node_differs(&layers, &key);
        warn_if_sshd_keeps_a_factor(&layers, &key);
        ssh_methods::report(&pve, &key);
    }
    Ok(())
}

/// Runs `pveauth settings unset --line`.
pub fn unset_line(context: &Context, line: usize) -> Result<()> {
    let mut taken = String::new();
    change(context, |text, problem| {
        // Or a second run, or another node's change meanwhile, would remove a valid line.
        if problem.is_none() {
            return Err("the cluster's settings are valid; name the key to take out".into());
        }
        let (changed, lines) = edit::comment_out(text, line)
            .ok_or_else(|| format!("line {line} sets nothing; see 'pveauth settings list'"))?;
        let lines = &edit::lines_of(text)[lines];
        taken = lines.iter().map(|line| format!("  {}\n", printable(line.trim_end()))).collect();
        Ok(changed)
    })?;
    output::print(&format!("Made a comment of:\n{taken}"))
}

/// A required second factor for the service `ssh` is written for `sshd`, where nodes of every
/// release enforce it. Any other key stays as typed, as it does when the settings are read.
fn for_the_real_service(mut key: Key, value: &Value) -> Key {
    let is_for_ssh = key::is_same(&key, &service_key("ssh", "second_factor"));
    if is_for_ssh && value.as_str() == Some("required") && UnknownService::of("ssh").is_some() {
        output::warn("the PAM service is called sshd, not 'ssh', so this is set for sshd");
        key = service_key("sshd", "second_factor");
    }
    key
}

fn refusal(problem: &Problem) -> Box<dyn std::error::Error> {
    Failure::new(&problem.what, problem.fix()).into()
}

fn still_broken(text: &str, problem: Option<&Problem>) -> Box<dyn std::error::Error> {
    let why =
        problem.map(|problem| InvalidSettings::of(text, problem.clone()).into_error().to_string());
    format!("nothing is changed: {}", why.as_deref().unwrap_or("the key does not fit there")).into()
}

/// `edit` gets the file and what is wrong with it. Returns the settings, if they are valid now.
fn change(
    context: &Context,
    edit: impl FnOnce(&str, Option<&Problem>) -> Result<String>,
) -> Result<Option<(Layers, OpenStore)>> {
    let (own, store) = context.open_store()?;
    let path = repair::path(&store);
    let validate = |text: &str| own.clone().with_cluster_text(&path, text);
    let lock = store.lock(CLUSTER_FILE)?;
    let old = store.text(CLUSTER_FILE)?;
    let was_emptied = cluster_settings(&store).err();
    let problem = validate(&old).err();
    if repair::is_newer(&old) {
        return Err(still_broken(&old, problem.as_ref()));
    }
    let mut new = edit(&old, problem.as_ref())?;
    if new != *old && is_emptied_settings_file(&new) {
        new = edit::new_file();
    }
    let validated = validate(&new);
    if let (None, Err(problem)) = (&problem, &validated) {
        return Err(refusal(problem));
    }
    match was_emptied {
        Some(error) if new == *old => return Err(error.into()),
        Some(_) => {
            output::warn(format!("{path} was empty or cut short; set again whatever it held"))
        }
        None => {}
    }
    if new != *old {
        store.check_fits(CLUSTER_FILE, new.len())?;
        lock.replace(CLUSTER_FILE, new.as_bytes())?;
    }
    drop(lock);
    if new != *old {
        history::record(&store);
    }
    match validated {
        Ok(layers) => {
            let pve = context.apply_settings(&layers, store)?;
            pve.refresh_index();
            Ok(Some((layers, pve)))
        }
        Err(problem) => {
            let rest = InvalidSettings::of(&new, problem).into_error();
            output::warn(format!("Proxmox's users are still denied: {rest}"));
            Ok(None)
        }
    }
}

fn warn_if_the_node_differs(layers: &Layers, key: &[String]) {
    let mut own = layers.node.settings.iter();
    if let Some(own) = own.find(|own| !own.value.is_object() && key::is_within(&own.key, key)) {
        let (file, line, key) = (&layers.node.file, own.line, key::shown(&own.key));
        output::warn(format!("on this node {file}, line {line} sets {key}, and that wins"));
    }
}

/// Gives the warnings that `doctor` would give about the new value.
fn warn_about_the_value(layers: &Layers, pve: &OpenStore, key: &[String]) {
    let mut stored = layers.cluster.settings.iter();
    let Some(setting) = stored.find(|setting| key::is_same(&setting.key, key)) else { return };
    let realms = match key {
        [table, realm, _] if table == "realm" => vec![realm.as_str()],
        _ if key == ["accounts", "realms"] => setting
            .value
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|name| name.as_str())
            .collect(),
        _ => Vec::new(),
    };
    if let Ok(text) = pve.store.text(domains::FILE) {
        let known = Domains::parse(&text).realms;
        if let Some(error) =
            realms.iter().find_map(|name| names::existing("realm", &known, name).err())
        {
            return output::warn(error);
        }
    }
    if let Some(warning) = SettingsChecker::new(layers, &pve.store).review(&layers.cluster, setting)
    {
        output::warn(format!("{}; {}", warning.what, warning.fix.in_the_cluster(setting)));
    }
}

/// Warns that `sshd` still requires a factor. `set` may have put there what was typed for `ssh`.
fn warn_if_sshd_keeps_a_factor(layers: &Layers, key: &[String]) {
    let for_sshd = service_key("sshd", "second_factor");
    let is_set =
        layers.cluster.settings.iter().any(|setting| key::is_same(&setting.key, &for_sshd));
    if is_set && key.len() >= 3 && key::is_within(&service_key("ssh", "second_factor"), key) {
        output::warn(format!(
            "the PAM service is called sshd, and {} is still set",
            key::shown(&for_sshd)
        ));
    }
}
