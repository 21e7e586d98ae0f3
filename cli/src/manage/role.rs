//! `pveauth role`.

use clap::Subcommand;
use pveauth_common::acl::Privileges;
use pveauth_common::user_cfg::UserCfg;
use serde_json::json;

use crate::change::edit_user_cfg;
use crate::context::{Context, Site};
use crate::options::{Boolean, example, items};
use crate::output::Column::Plain;
use crate::output::Format;
use crate::{Result, names};

#[derive(Subcommand)]
pub enum Command {
    /// Add a role
    #[command(after_help = example(r#"role add Power-only --privs "VM.PowerMgmt VM.Console""#))]
    Add {
        /// The role's name
        roleid: String,
        /// Its privileges
        #[arg(long, value_name = "LIST")]
        privs: Vec<String>,
    },
    /// Change a role's privileges
    #[command(after_help = example("role modify Power-only --privs VM.Audit --append"))]
    Modify {
        /// The role's name
        roleid: String,
        /// Its privileges from now on
        #[arg(long, value_name = "LIST", required = true)]
        privs: Vec<String>,
        /// Keep the privileges that it has, too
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
    pub fn run(self, context: &Context) -> Result<()> {
        let site = &context.open()?;
        match self {
            Self::Add { roleid, privs } => edit_user_cfg(site, |cfg, editor, change| {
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
            Self::Modify { roleid, privs, append } => edit_user_cfg(site, |cfg, editor, _| {
                check_custom(cfg, &roleid)?;
                editor.set_role(&roleid, privileges(cfg, &privs)?, append == Some(true));
                Ok(())
            }),
            Self::Delete { roleid } => edit_user_cfg(site, |cfg, editor, _| {
                check_custom(cfg, &roleid)?;
                editor.remove_role(&roleid);
                Ok(())
            }),
            Self::List(format) => list(site, &format),
        }
    }
}

fn privileges(cfg: &UserCfg, typed: &[String]) -> Result<Privileges> {
    items(typed).try_fold(Privileges::NONE, |set, name| Ok(set | names::privilege(cfg, name)?))
}

fn check_custom(cfg: &UserCfg, name: &str) -> Result<()> {
    if names::existing("role", &cfg.roles, name)?.built_in {
        let cure = "make your own with 'pveauth role add'";
        return Err(format!("{name} is built in, and cannot be changed or deleted; {cure}").into());
    }
    Ok(())
}

fn list(site: &Site, format: &Format) -> Result<()> {
    let cfg = site.cluster()?.cfg;
    let rows = cfg.roles.iter().map(|(name, role)| {
        let (privs, special) = (role.privileges.to_string(), u8::from(role.built_in));
        json!({ "roleid": name, "privs": privs, "special": special })
    });
    format.list(rows.collect(), &[Plain("roleid"), Plain("special"), Plain("privs")])
}
