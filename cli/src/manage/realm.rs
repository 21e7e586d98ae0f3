//! `pveauth realm`.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use data_encoding::HEXLOWER;
use pveauth_auth::directory::RealmServers;
use pveauth_common::accounts::UsersAndRealms;
use pveauth_common::domains::{
    self, DomainsEditor, Realm, RealmKind, RealmTfa, bind_password_files, parse_boolean,
};
use pveauth_common::names::is_realm_name;
use pveauth_common::problem::quoted;
use pveauth_common::secret::Secret;
use pveauth_common::text::{Text, decode_free_text, encode_free_text};
use serde_json::json;
use sha1::{Digest, Sha1};

use super::realm_options::{self, RealmOptions, has_key, required_keys};
use crate::change::Change;
use crate::context::{Context, OpenStore};
use crate::options::{Boolean, example, items};
use crate::output::Column::Plain;
use crate::output::{Format, counted, without_empty};
use crate::{Result, names, prompt};

/// The subcommands of `pveauth realm`.
#[derive(Subcommand)]
pub enum Command {
    /// Add a realm
    #[command(after_help = example(
        "realm add corp --type ad --domain corp.example.com --server1 dc1 --mode ldaps"
    ))]
    Add {
        /// The type of the realm
        #[arg(long, value_parser = PossibleValuesParser::new(["ldap", "ad", "openid"])
            .try_map(|name| RealmKind::parse(&name).ok_or("no type of realm")), ignore_case = true)]
        r#type: RealmKind,
        #[command(flatten)]
        settings: RealmArgs,
    },
    /// Change a realm's settings
    #[command(after_help = example("realm modify corp --verify 1 --delete server2"))]
    Modify {
        #[command(flatten)]
        settings: RealmArgs,
        /// Settings to remove
        #[arg(long, value_name = "LIST")]
        delete: Vec<String>,
        /// Fail unless domains.cfg has this SHA-1 digest
        #[arg(long, value_name = "SHA1")]
        digest: Option<String>,
    },
    /// Delete a realm. Its users stay, and cannot log in
    #[command(after_help = example("realm delete corp"))]
    Delete {
        /// The realm's name
        realm: String,
    },
    /// List the realms
    #[command(after_help = example("realm list --output-format json"))]
    List(Format),
}

/// The arguments that `realm add` and `realm modify` share.
#[derive(Args)]
pub struct RealmArgs {
    /// The realm's name
    realm: String,
    #[command(flatten)]
    options: RealmOptions,
    /// The password of bind_dn. Without a value it is asked for
    #[arg(long, value_name = "PASSWORD")]
    password: Option<Option<String>>,
    /// Fail unless a server answers with these settings
    #[arg(long, boolean())]
    check_connection: Option<bool>,
}

/// Whether a realm is added or modified.
enum Operation {
    Add(RealmKind),
    Modify { delete: Vec<String>, digest: Option<String> },
}

impl Command {
    /// Runs the command.
    pub fn run(self, context: &Context) -> Result<()> {
        let pve = &context.open()?;
        match self {
            Self::Add { r#type, settings } => settings.store(pve, &Operation::Add(r#type)),
            Self::Modify { settings, delete, digest } => {
                settings.store(pve, &Operation::Modify { delete, digest })
            }
            Self::Delete { realm } => delete(pve, &realm),
            Self::List(format) => list(pve, &format),
        }
    }
}

impl RealmArgs {
    fn store(&self, pve: &OpenStore, operation: &Operation) -> Result<()> {
        // A dry run first, so that no lock is held over the prompt or the connection.
        let (_, realm) = self.edit(pve, operation)?;
        let password = self.bind_password(&realm)?;
        if self.check_connection == Some(true) {
            check_connection(pve, &realm, password.as_ref())?;
        }
        let mut change = Change::begin(pve, &[domains::FILE])?;
        let (editor, _) = self.edit(pve, operation)?;
        let [current, older] = bind_password_files(&self.realm);
        let drops_password = match operation {
            Operation::Add(_) => true,
            Operation::Modify { delete, .. } => items(delete).any(|key| key == "password"),
        };
        if drops_password || password.is_some() {
            change.remove(&older);
        }
        match password {
            Some(password) => drop(change.write(&current, password)?),
            None if drops_password => change.remove(&current),
            None => {}
        }
        change.write(domains::FILE, editor.to_bytes())?;
        for (key, value) in &self.options.0 {
            if let Some(warning) = realm_options::warning(key, value.trim(), &pve.store) {
                change.warn(format!("--{key}: {warning}"));
            }
        }
        if let Operation::Add(_) = operation {
            warn_of_users(&mut change, &self.realm, "can log in through it now")?;
        }
        change.commit()
    }

    /// domains.cfg as it would be, and the realm in it.
    fn edit(&self, pve: &OpenStore, operation: &Operation) -> Result<(DomainsEditor, Realm)> {
        let name = &self.realm;
        let (bytes, mut editor) = read(pve)?;
        let before = editor.domains().realms;
        let kind = match operation {
            Operation::Add(_) if !is_realm_name(name) => {
                let rule = "start with a letter, and add letters, digits or '._-'";
                return Err(format!("{} is no realm name; {rule}", quoted(name)).into());
            }
            Operation::Add(kind) => names::check_free("realm", &before, name).map(|()| *kind)?,
            Operation::Modify { digest: Some(digest), .. }
                if *digest != HEXLOWER.encode(&Sha1::digest(&*bytes)) =>
            {
                return Err("domains.cfg has changed since that digest; look at it again".into());
            }
            Operation::Modify { delete, .. } => {
                let realm = names::existing("realm", &before, name)?;
                // A section of its own would hide the stray line that is meant for this realm.
                if let (0, Err(problem)) = (realm.section.line, &realm.login) {
                    return Err(pve.store.damaged(problem.clone()).into());
                }
                for key in items(delete).filter(|key| *key != "password") {
                    if !realm.section.settings.contains_key(key) {
                        check_key(realm.kind, key)?;
                    }
                    editor.unset(name, key);
                }
                realm.kind
            }
        };
        editor.add_section(kind, name);
        for (key, value) in &self.options.0 {
            check_key(kind, key)?;
            if (*key, value.as_str()) == ("default", "1") {
                let others = before.keys().filter(|other| *other != name);
                others.for_each(|other| editor.unset(other, key));
            }
            match (*key, value.trim()) {
                ("tfa", "") => return Err("to require no second factor, use --delete tfa".into()),
                ("tfa", value) => editor.set(name, key, within_proxmoxs_limits(value)?)?,
                (_, "") => editor.unset(name, key),
                ("comment", text) => editor.set(name, key, &encode_free_text(text))?,
                (_, value) => editor.set(name, key, &realm_options::stored_form(key, value)?)?,
            }
        }
        let realm = names::existing("realm", &editor.domains().realms, name)?.clone();
        check_complete(&realm)?;
        Ok((editor, realm))
    }

    fn bind_password(&self, realm: &Realm) -> Result<Option<Secret>> {
        let Some(value) = &self.password else { return Ok(None) };
        check_key(realm.kind, "bind_dn").map_err(|_| "only ldap and ad realms have a password")?;
        let password = prompt::given_password(value.as_deref())?;
        if password.is_empty() || password.iter().any(|byte| matches!(byte, b'\n' | b'\r')) {
            return Err("the password must be one line, and not empty".into());
        }
        Ok(Some(password))
    }
}

fn read(pve: &OpenStore) -> Result<(Secret, DomainsEditor)> {
    let bytes = pve.store.read(domains::FILE)?.unwrap_or_default();
    Text::decode(domains::FILE, bytes.clone()).map_err(|problem| pve.store.damaged(problem))?;
    let editor = DomainsEditor::new(&bytes);
    Ok((bytes, editor))
}

fn check_key(kind: RealmKind, key: &str) -> Result<()> {
    if !has_key(kind, key) {
        return Err(
            format!("a realm of type {} has no setting {}", kind.as_str(), quoted(key)).into()
        );
    }
    Ok(())
}

/// Proxmox drops any other `tfa` value, and its web interface then asks for no factor.
fn within_proxmoxs_limits(tfa: &str) -> Result<&str> {
    match RealmTfa::parse(tfa) {
        Some(RealmTfa::Oath { digits, step }) if digits > 8 || step < 10 => {
            Err("Proxmox VE would ignore this --tfa; use 6 to 8 digits, and a step of 10 or more"
                .into())
        }
        _ if tfa.len() > 128 => {
            Err("Proxmox VE would ignore this --tfa; keep it within 128 characters".into())
        }
        _ => Ok(tfa),
    }
}

fn check_complete(realm: &Realm) -> Result<()> {
    let kind = realm.kind;
    if let Some(key) = required_keys(kind).iter().find(|key| realm.section.value(key).is_none()) {
        return Err(format!("a realm of type {} needs --{key}", kind.as_str()).into());
    }
    let Some(error) = realm.login_error() else { return Ok(()) };
    Err(format!("{}, so {} would refuse logins; {}", error.cause, error.subject, error.fix).into())
}

fn check_connection(pve: &OpenStore, realm: &Realm, password: Option<&Secret>) -> Result<()> {
    let directory = realm.login.as_ref().ok().and_then(|login| login.directory.as_ref());
    let directory = directory.ok_or("only ldap and ad realms have a connection to check")?;
    let timeout = pve.settings.login.timeout;
    let client = RealmServers { store: &pve.store, realm: &realm.name, directory, timeout };
    let mut failures = Vec::new();
    for server in &directory.servers {
        match client.probe_with(server, password) {
            Ok(_) => return Ok(()),
            Err(why) => failures.push(why.to_string()),
        }
    }
    Err(failures.join("; ").into())
}

fn delete(pve: &OpenStore, name: &str) -> Result<()> {
    let mut change = Change::begin(pve, &[domains::FILE])?;
    let (_, mut editor) = read(pve)?;
    names::existing("realm", &editor.domains().realms, name)?;
    if matches!(name, "pam" | "pve") {
        return Err(format!("realm {name} is built in, and cannot be deleted").into());
    }
    change.located(editor.remove_section(name))?;
    // As Proxmox does. Without them the file would look emptied, and no session would be ended.
    for kind in [RealmKind::Pam, RealmKind::Pve] {
        if editor.domains().find(kind.as_str()).is_some_and(|realm| realm.section.line == 0) {
            editor.add_section(kind, kind.as_str());
        }
    }
    change.write(domains::FILE, editor.to_bytes())?;
    bind_password_files(name).iter().for_each(|file| change.remove(file));
    warn_of_users(&mut change, name, "cannot log in now")?;
    change.commit()
}

fn warn_of_users(change: &mut Change<'_>, realm: &str, effect: &str) -> Result<()> {
    let cfg = UsersAndRealms::read(&change.pve.settings, &change.pve.store)?.cfg;
    let users = cfg.users.keys().filter(|id| id.realm() == realm).count();
    if users > 0 {
        change.warn(format!(
            "user.cfg has {} in realm {realm}, who {effect}",
            counted(users, "user")
        ));
    }
    Ok(())
}

fn list(pve: &OpenStore, format: &Format) -> Result<()> {
    let realms = pve.users_and_realms()?.domains.realms;
    let rows = realms.values().map(|realm| {
        let default = realm.section.settings.get("default");
        without_empty(json!({
            "realm": realm.name,
            "type": realm.kind.as_str(),
            "comment": realm.section.value("comment").map(decode_free_text),
            // Only the type: the rest of the setting may be a secret.
            "tfa": realm.login.as_ref().ok().and_then(|login| Some(login.tfa.as_ref()?.type_name())),
            "default": default.and_then(|setting| parse_boolean(&setting.value)?.then_some(1)),
        }))
    });
    format.list(rows.collect(), &["realm", "type", "tfa", "default", "comment"].map(Plain))
}
