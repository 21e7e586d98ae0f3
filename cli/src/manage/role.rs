//! `pveauth role`.

use clap::Subcommand;
use pveauth_common::acl::Privileges;
use pveauth_common::user_cfg::UserCfg;
use serde_json::json;

use crate::change::edit_user_cfg;
use crate::context::{Context, OpenStore};
use crate::options::{Boolean, example, items};
use crate::output::Column::Plain;
use crate::output::Format;
use crate::{Result, names};

/// The subcommands of `pveauth role`.
#[derive(Subcommand)]
pub enum Command {
    /// Add a role
    #[command(after_help = example(r#"role add Power-only --privs "VM.PowerMgmt VM.Console""#))]
    Add {
        /// The role's name
        roleid: String,
        /// The role's privileges
        #[arg(long, value_name = "LIST")]
        privs: Vec<String>,
    },
    /// Change a role's privileges
    #[command(after_help = example("role modify Power-only --privs VM.Audit --append"))]
    Modify {
        /// The role's name
        roleid: String,
        /// The role's new privileges
        #[arg(long, value_name = "LIST", required = true)]
        privs: Vec<String>,
        /// Add to the privileges, instead of replacing them
        #[arg(long, boolean())]
        append: Option<bool>,
    },
    /// Delete a role, with the ACL entries that give it
    #[command(after_help = example("role delete Power-only"))]
    Delete {
        /// The role's name
        roleid: String,
    },
    /// List the roles and their privileges
    #[command(after_help = example("role list --output-format json"))]
    List(Format),
}

impl Command {
    /// Runs the command.
    pub fn run(self, context: &Context) -> Result<()> {
        let pve = &context.open()?;
        match self {
            Self::Add { roleid, privs } => edit_user_cfg(pve, |cfg, editor, change| {
                names::check_plain("role", &roleid)?;
                names::check_free("role", &cfg.roles, &roleid)?;
                if roleid.to_ascii_uppercase().starts_with("PVE") {
                    change.warn("Proxmox VE reserves role names that start with 'PVE' for its own");
                }
                if editor.remove_role(&roleid) {
                    change.warn(format!(
                        "removed the ACL entries that gave an earlier role {roleid}"
                    ));
                }
                editor.set_role(&roleid, privileges(cfg, &privs)?, false);
                Ok(())
            }),
            Self::Modify { roleid, privs, append } => edit_user_cfg(pve, |cfg, editor, _| {
                check_custom(cfg, &roleid)?;
                editor.set_role(&roleid, privileges(cfg, &privs)?, append == Some(true));
                Ok(())
            }),
            Self::Delete { roleid } => edit_user_cfg(pve, |cfg, editor, _| {
                check_custom(cfg, &roleid)?;
                editor.remove_role(&roleid);
                Ok(())
            }),
            Self::List(format) => list(pve, &format),
        }
    }
}

fn privileges(cfg: &UserCfg, typed: &[String]) -> Result<Privileges> {
    items(typed).try_fold(Privileges::NONE, |set, name| Ok(set | names::privilege(cfg, name)?))
}

fn check_custom(cfg: &UserCfg, name: &str) -> Result<()> {
    if names::existing("role", &cfg.roles, name)?.built_in {
        let fix = "make your own with 'pveauth role add'";
        return Err(format!("{name} is built in, and cannot be changed or deleted; {fix}").into());
    }
    Ok(())
}

fn list(pve: &OpenStore, format: &Format) -> Result<()> {
    let cfg = pve.users_and_realms()?.cfg;
    let rows = cfg.roles.iter().map(|(name, role)| {
        let (privs, special) = (role.privileges.to_string(), u8::from(role.built_in));
        json!({ "roleid": name, "privs": privs, "special": special })
    });
    format.list(rows.collect(), &[Plain("roleid"), Plain("special"), Plain("privs")])
}
