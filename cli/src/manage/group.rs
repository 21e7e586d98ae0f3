//! `pveauth group`.

use clap::{Args, Subcommand};
use pveauth_common::names::UserId;
use serde_json::json;

use crate::change::edit_user_cfg;
use crate::context::{Context, OpenStore};
use crate::options::example;
use crate::output::Column::Plain;
use crate::output::{Format, joined, without_empty};
use crate::{Result, names};

/// The subcommands of `pveauth group`.
#[derive(Subcommand)]
pub enum Command {
    /// Add a group
    #[command(after_help = example(r#"group add admin --comment "System Administrators""#))]
    Add(Group),
    /// Change a group's comment
    #[command(after_help = example(r#"group modify admin --comment "On call""#))]
    Modify(Group),
    /// Delete a group, with its ACL entries
    #[command(after_help = example("group delete admin"))]
    Delete {
        /// The group's name
        groupid: String,
    },
    /// List the groups and their members
    #[command(after_help = example("group list --output-format json"))]
    List(Format),
}

/// The arguments of `group add` and `group modify`.
#[derive(Args)]
pub struct Group {
    /// The group's name
    groupid: String,
    /// A note about the group
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
}

impl Command {
    /// Runs the command.
    pub fn run(self, context: &Context) -> Result<()> {
        let pve = &context.open()?;
        match self {
            Self::Add(Group { groupid, comment }) => edit_user_cfg(pve, |cfg, editor, change| {
                names::check_plain("group", &groupid)?;
                names::check_free("group", &cfg.groups, &groupid)?;
                if editor.remove_group(&groupid) {
                    change.warn(format!("removed the ACL entries of an earlier group {groupid}"));
                }
                editor.set_group(&groupid, comment.as_deref());
                Ok(())
            }),
            Self::Modify(Group { groupid, comment }) => edit_user_cfg(pve, |cfg, editor, _| {
                names::existing("group", &cfg.groups, &groupid)?;
                editor.set_group(&groupid, comment.as_deref());
                Ok(())
            }),
            Self::Delete { groupid } => edit_user_cfg(pve, |cfg, editor, _| {
                names::existing("group", &cfg.groups, &groupid)?;
                editor.remove_group(&groupid);
                Ok(())
            }),
            Self::List(format) => list(pve, &format),
        }
    }
}

fn list(pve: &OpenStore, format: &Format) -> Result<()> {
    let cfg = pve.users_and_realms()?.cfg;
    let rows = cfg.groups.iter().map(|(name, group)| {
        let mut row = without_empty(json!({ "groupid": name, "comment": group.comment }));
        row["users"] = joined(group.members.iter().map(UserId::as_str), ",").into();
        row
    });
    format.list(rows.collect(), &[Plain("groupid"), Plain("comment"), Plain("users")])
}
