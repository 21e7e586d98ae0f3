//! `pveauth user`: adding, changing and deleting.

use std::collections::BTreeSet;

use clap::{Args, Subcommand};
use pveauth_auth::password;
use pveauth_common::accounts::ledger::Ledger;
use pveauth_common::accounts::{NotExported, check_user};
use pveauth_common::domains::{self, Domains};
use pveauth_common::names::{ROOT, UserId, same_in_any_case};
use pveauth_common::problem::Problem;
use pveauth_common::text::is_control;
use pveauth_common::user_cfg::{self, User, UserCfg, UserCfgEditor, UserField};
use pveauth_common::{clock, shadow, tfa};
use pveauth_service::internal::user_socket::Request;

use super::credentials::{self, Keys};
use super::{passwd, token, user_list};
use crate::change::Change;
use crate::context::{Context, OpenStore};
use crate::options::{Boolean, example, items};
use crate::output::shell_word;
use crate::query::permissions::Permissions;
use crate::user_socket::client::OwnAccount;
use crate::{Result, expiry, names, prompt};

/// The subcommands of `pveauth user`.
#[derive(Subcommand)]
pub enum Command {
    /// Add a user
    #[command(after_help = example(r#"user add joe@pve --comment "Just a test" --groups admin"#))]
    Add {
        #[command(flatten)]
        fields: Fields,
        /// The first password, for realm pve. Without a value it is asked for
        #[arg(long, value_name = "PASSWORD")]
        password: Option<Option<String>>,
    },
    /// Change a user
    #[command(after_help = example("user modify joe@pve --enable 0"))]
    Modify {
        #[command(flatten)]
        fields: Fields,
        /// Add to the user's groups, instead of replacing them
        #[arg(long, boolean(), requires = "groups")]
        append: Option<bool>,
    },
    /// Delete a user, with password, factors, tokens, memberships, ACL entries and SSH keys
    #[command(after_help = example("user delete joe@pve"))]
    Delete {
        /// The user, as NAME@REALM
        userid: String,
    },
    /// List the users
    #[command(after_help = example("user list --full --output-format json"))]
    List(user_list::List),
    /// Show what a user or a token may do
    #[command(after_help = example("user permissions joe@pve --path /nodes/node1"))]
    Permissions {
        /// A user, or a token as USER!NAME [default: root@pam, or without root you]
        userid: Option<String>,
        #[command(flatten)]
        permissions: Permissions,
    },
    /// Manage second factors (two-factor authentication, 2FA, MFA)
    #[command(subcommand, after_help = example("user tfa add joe@pve --type totp"))]
    Tfa(super::tfa::Command),
    /// Show API tokens. pveum adds, changes and deletes them
    #[command(subcommand, after_help = example("user token list joe@pve"))]
    Token(token::Command),
}

/// The arguments that `user add` and `user modify` share.
#[derive(Args)]
pub struct Fields {
    /// The user, as NAME@REALM
    userid: String,
    /// A note about the user
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
    /// The e-mail address
    #[arg(long, value_name = "ADDRESS", value_parser = email)]
    email: Option<String>,
    /// Whether the user may log in at all
    #[arg(long, boolean())]
    enable: Option<bool>,
    /// When the account expires: a date such as 2040-01-31 (at the start of that day, in UTC), an
    /// ISO 8601 time, or seconds since 1970; 0 is never
    #[arg(long, value_name = "TIME", value_parser = expiry::parse)]
    expire: Option<u64>,
    /// The first name
    #[arg(long, value_name = "TEXT")]
    firstname: Option<String>,
    /// The last name
    #[arg(long, value_name = "TEXT")]
    lastname: Option<String>,
    /// All groups that the user is in
    #[arg(long, value_name = "LIST")]
    groups: Vec<String>,
    /// Keys for the second factor that the realm requires, in the legacy format
    #[arg(long, value_name = "KEYS")]
    keys: Option<String>,
}

fn email(typed: &str) -> std::result::Result<String, &'static str> {
    let is_whole =
        typed.rsplit_once('@').is_some_and(|(name, host)| !name.is_empty() && !host.is_empty());
    let is_clean = !typed.contains(|c: char| c == ':' || c.is_whitespace() || is_control(c));
    (typed.is_empty() || (is_whole && is_clean)).then(|| typed.into()).ok_or("write NAME@DOMAIN")
}

impl Command {
    /// The request for a user without root, if the service offers this command.
    pub fn request(&self, own: &OwnAccount) -> Result<Option<Request>> {
        let (userid, request) = match self {
            Self::Permissions { userid, permissions } => (userid, permissions.request()),
            Self::Tfa(super::tfa::Command::List { userid, format }) => {
                (userid, Request::ListFactors { layout: format.layout() })
            }
            _ => return Ok(None),
        };
        own.check_is(userid.as_deref()).map(|()| Some(request))
    }

    /// Runs the command.
    pub fn run(self, context: &Context) -> Result<()> {
        let pve = &context.open()?;
        match self {
            Self::Add { fields, password } => add(pve, &fields, password),
            Self::Modify { fields, append } => modify(pve, &fields, append == Some(true)),
            Self::Delete { userid } => delete(pve, &userid),
            Self::List(list) => list.run(pve),
            Self::Permissions { userid, permissions } => {
                permissions.run(pve, userid.as_deref().unwrap_or(ROOT))
            }
            Self::Tfa(command) => command.run(pve),
            Self::Token(command) => command.run(pve),
        }
    }
}

fn add(pve: &OpenStore, fields: &Fields, password: Option<Option<String>>) -> Result<()> {
    let id = names::user_id(&fields.userid)?;
    let mut hash = None;
    if let Some(value) = password {
        passwd::check_realm(&id)?;
        hash = Some(password::hash(&prompt::given_password(value.as_deref())?)?);
    }
    let mut change = Change::begin(pve, &credentials::FILES)?;
    let (cfg, mut editor) = change.user_cfg()?;
    let domains = Domains::parse(&change.text(domains::FILE)?);
    check_new(&cfg, &domains, &id)?;
    if let Some(line) = editor.line_of_user(&id) {
        let what = format!("{id} has a line here, which is skipped");
        let problem = Problem::new(user_cfg::FILE, what, "correct it, or delete the user");
        return change.located(Err(problem.at(line)));
    }
    let mut left_over = credentials::remove(&mut change, &id, Keys::SetAside)?;
    left_over.extend(editor.remove_user(&id).then_some("memberships, tokens or ACL entries"));
    if !left_over.is_empty() {
        change.warn(format!("cleared what an earlier {id} left: {}", left_over.join("; ")));
    }
    fields.apply(&mut change, &cfg, &mut editor, &id, false)?;
    change.write(user_cfg::FILE, editor.to_bytes())?;
    // Last, since a hash without its user would pass to the next user of that name.
    if let Some(hash) = hash {
        let file = shadow::with_hash(&change.bytes(shadow::FILE)?, id.name(), Some(&hash));
        change.write(shadow::FILE, file)?;
    }
    warn_about_the_account(&mut change, &domains, &id);
    change.commit()
}

fn check_new(cfg: &UserCfg, domains: &Domains, id: &UserId) -> Result<()> {
    if id.as_str().contains(|c: char| c == ',' || c == ';' || is_control(c)) {
        return Err("a new user's name cannot hold ',', ';' or a control character".into());
    }
    let any_case = !names::existing("realm", &domains.realms, id.realm())?.case_sensitive;
    let is_same = |other: &&UserId| {
        *other == id
            || (any_case
                && other.realm() == id.realm()
                && same_in_any_case(other.name(), id.name()))
    };
    match cfg.users.keys().find(is_same) {
        Some(other) => {
            Err(format!("user {other} exists already; use 'pveauth user modify'").into())
        }
        None => Ok(()),
    }
}

fn warn_about_the_account(change: &mut Change<'_>, domains: &Domains, id: &UserId) {
    let pve = change.pve;
    if let Err(why @ NotExported::UnsafeName) = check_user(&pve.settings.accounts, domains, id) {
        change.warn(format!("{id} will be no Linux account: {why}"));
    }
    let Ok(ledger) = Ledger::read(&pve.store) else { return };
    let Some(uid) = ledger.id_of(id.as_str()) else { return };
    let fix = format!("run 'pveauth id retire {}'", shell_word(id.as_str()));
    // The ledger does not say whether anybody has had the UID that 'id retire' assigned.
    change.warn(if ledger.retired().any(|(_, name)| name == id.as_str()) {
        format!(
            "{id} gets the UID {uid}, which replaced a retired one; if another person has had \
             the name since then, {fix}"
        )
    } else {
        format!(
            "an earlier {id} had the UID {uid}, and the new one owns its files; if this is \
             another person, {fix}"
        )
    });
}

fn modify(pve: &OpenStore, fields: &Fields, append: bool) -> Result<()> {
    let files: &[&str] =
        if fields.keys.is_some() { &[tfa::FILE, user_cfg::FILE] } else { &[user_cfg::FILE] };
    let mut change = Change::begin(pve, files)?;
    let (cfg, mut editor) = change.user_cfg()?;
    let (id, _) = names::user(&cfg, &fields.userid)?;
    fields.apply(&mut change, &cfg, &mut editor, id, append)?;
    change.write(user_cfg::FILE, editor.to_bytes())?;
    change.commit()
}

fn delete(pve: &OpenStore, typed: &str) -> Result<()> {
    let mut change = Change::begin(pve, &credentials::FILES)?;
    let (cfg, mut editor) = change.user_cfg()?;
    let id = match UserId::parse(typed).filter(|id| editor.line_of_user(id).is_some()) {
        Some(id) => id,
        None => names::user(&cfg, typed)?.0.clone(),
    };
    if id.is_root() {
        return Err("root@pam cannot be deleted".into());
    }
    // Disabled first and removed last: after a crash the user cannot log in, and can be deleted again.
    if cfg.users.get(&id).is_some_and(|user| user.enabled) {
        editor.set_user(&id, &[UserField::Enabled(false)])?;
        change.write(user_cfg::FILE, editor.to_bytes())?;
    }
    credentials::remove(&mut change, &id, Keys::Remove)?;
    editor.remove_user(&id);
    change.write(user_cfg::FILE, editor.to_bytes())?;
    change.commit()?;
    if pve.is_node_store {
        super::tfa::forget_failures(pve, &id)?;
    }
    Ok(())
}

impl Fields {
    fn apply(
        &self,
        change: &mut Change<'_>,
        cfg: &UserCfg,
        editor: &mut UserCfgEditor,
        id: &UserId,
        append: bool,
    ) -> Result<()> {
        if let Some(keys) = &self.keys {
            check_keys(change, id, keys)?;
        }
        if let Some(warning) = self.expire.and_then(|time| expiry::warning(time, clock::now())) {
            change.warn(warning);
        }
        let given = [
            self.enable.map(UserField::Enabled),
            self.expire.map(UserField::Expire),
            self.firstname.as_deref().map(UserField::FirstName),
            self.lastname.as_deref().map(UserField::LastName),
            self.email.as_deref().map(UserField::Email),
            self.comment.as_deref().map(UserField::Comment),
            self.keys.as_deref().map(UserField::Keys),
        ];
        editor.set_user(id, &given.into_iter().flatten().collect::<Vec<_>>())?;
        let groups: BTreeSet<&str> = items(&self.groups).collect();
        if !self.groups.is_empty() && !append {
            let left = cfg.groups_of(id).filter(|group| !groups.contains(group));
            left.for_each(|group| editor.leave_group(group, id));
        }
        for group in groups {
            names::existing("group", &cfg.groups, group)?;
            editor.join_group(group, id)?;
        }
        Ok(())
    }
}

/// Keeps the KEYS field in step with tfa.cfg, and refuses keys that would bar the user.
fn check_keys(change: &Change<'_>, id: &UserId, keys: &str) -> Result<()> {
    let text = change.text(tfa::FILE)?;
    let file = change.located(tfa::TfaCfg::parse(&text))?;
    let user = User { keys: keys.into(), ..User::default() };
    match (file.users().contains(&id.as_str()), user.points_to_tfa_cfg()) {
        (true, false) if keys.trim().is_empty() => {
            Err(format!("{id} has factors in tfa.cfg; use 'pveauth user tfa delete'").into())
        }
        (false, true) => {
            Err(format!("{id} has no factors in tfa.cfg; use 'pveauth user tfa add'").into())
        }
        _ => {
            let domains = Domains::parse(&change.text(domains::FILE)?);
            let required = super::tfa::required_by_realm(&domains, id);
            change.located(file.factors(id, &user, required)).map(drop)
        }
    }
}
