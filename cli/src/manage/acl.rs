//! `pveauth acl`.

use clap::{ArgGroup, Args, Subcommand};
use pveauth_common::acl::AclPath;
use pveauth_common::names::Subject;
use pveauth_common::user_cfg::UserCfg;
use serde_json::json;

use crate::change::edit_user_cfg;
use crate::context::{Context, OpenStore};
use crate::options::{Boolean, example, items};
use crate::output::Column::Plain;
use crate::output::Format;
use crate::{Result, names};

/// The subcommands of `pveauth acl`.
#[derive(Subcommand)]
pub enum Command {
    /// Grant roles on a path
    #[command(after_help = example("acl modify /nodes/node1 --users joe@pve --roles PVESysAdmin"))]
    Modify(Entries),
    /// Revoke roles on a path
    #[command(after_help = example("acl delete /nodes/node1 --users joe@pve --roles PVESysAdmin"))]
    Delete(Entries),
    /// List the ACL entries
    #[command(after_help = example("acl list --output-format json"))]
    List(Format),
}

/// The arguments of `acl modify` and `acl delete`.
#[derive(Args)]
#[command(group = ArgGroup::new("subjects").required(true).multiple(true))]
pub struct Entries {
    /// A path such as /, /nodes/node1 or /pool/dev
    #[arg(value_parser = names::path)]
    path: AclPath,
    /// The roles
    #[arg(long, value_name = "LIST", required = true)]
    roles: Vec<String>,
    /// For these users
    #[arg(long, value_name = "LIST", group = "subjects")]
    users: Vec<String>,
    /// For these groups
    #[arg(long, value_name = "LIST", group = "subjects")]
    groups: Vec<String>,
    /// For these API tokens
    #[arg(long, value_name = "LIST", group = "subjects")]
    tokens: Vec<String>,
    /// Whether the roles also apply to the paths below [default: 1]
    #[arg(long, boolean())]
    propagate: Option<bool>,
}

impl Command {
    /// Runs the command.
    pub fn run(self, context: &Context) -> Result<()> {
        let pve = &context.open()?;
        match self {
            Self::Modify(entries) => entries.grant(pve),
            Self::Delete(entries) => entries.revoke(pve),
            Self::List(format) => list(pve, &format),
        }
    }
}

impl Entries {
    fn grant(&self, pve: &OpenStore) -> Result<()> {
        edit_user_cfg(pve, |cfg, editor, change| {
            let propagate = self.propagate != Some(false);
            for (subject, role) in self.pairs(cfg, false)? {
                if self.propagation(cfg, &subject, role) != Some(propagate) {
                    editor.grant(&self.path, &subject, role, propagate)?;
                }
            }
            if let Some(warning) = names::unknown_in_acl_path(pve, cfg, &self.path) {
                change.warn(warning);
            }
            Ok(())
        })
    }

    fn revoke(&self, pve: &OpenStore) -> Result<()> {
        edit_user_cfg(pve, |cfg, editor, change| {
            for (subject, role) in self.pairs(cfg, true)? {
                if self.propagation(cfg, &subject, role).is_none() {
                    change
                        .warn(format!("no entry gave {subject} the role {role} on {}", self.path));
                }
                editor.revoke(&self.path, &subject, role);
            }
            Ok(())
        })
    }

    fn propagation(&self, cfg: &UserCfg, subject: &Subject, role: &str) -> Option<bool> {
        cfg.acl.get(&self.path)?.get(subject)?.get(role).copied()
    }

    /// With `or_listed`, a subject that is gone will do if it still has an entry on the path.
    fn pairs(&self, cfg: &UserCfg, or_listed: bool) -> Result<Vec<(Subject, &str)>> {
        let listed = |text: &str| {
            let entries = cfg.acl.get(&self.path).filter(|_| or_listed)?;
            Subject::parse(text).filter(|subject| entries.contains_key(subject))
        };
        let mut subjects = Vec::new();
        for user in items(&self.users) {
            let found = names::user(cfg, user).map(|(id, _)| Subject::User(id.clone()));
            subjects.push(found.or_else(|error| listed(user).ok_or(error))?);
        }
        for group in items(&self.groups) {
            let found =
                names::existing("group", &cfg.groups, group).map(|_| Subject::Group(group.into()));
            subjects.push(found.or_else(|error| listed(&format!("@{group}")).ok_or(error))?);
        }
        for token in items(&self.tokens) {
            subjects.push(Subject::Token(names::token(cfg, token)?));
        }
        let mut pairs = Vec::new();
        for role in items(&self.roles) {
            names::existing("role", &cfg.roles, role)?;
            pairs.extend(subjects.iter().map(|subject| (subject.clone(), role)));
        }
        if pairs.is_empty() {
            return Err("name at least one role, and one user, group or token".into());
        }
        Ok(pairs)
    }
}

fn list(pve: &OpenStore, format: &Format) -> Result<()> {
    let mut rows = Vec::new();
    for (path, entries) in &pve.users_and_realms()?.cfg.acl {
        for (subject, roles) in entries {
            let (kind, name) = names::type_and_name(subject);
            rows.extend(roles.iter().map(|(role, propagate)| {
                json!({
                    "path": path.as_str(), "roleid": role, "type": kind, "ugid": name,
                    "propagate": u8::from(*propagate),
                })
            }));
        }
    }
    format.list(rows, &["path", "roleid", "type", "ugid", "propagate"].map(Plain))
}
