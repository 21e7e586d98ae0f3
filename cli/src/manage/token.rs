//! `pveauth user token`. Tokens play no part in a login, so making them is left to Proxmox VE.

use clap::Subcommand;
use pveauth_common::user_cfg::User;
use serde_json::{Value, json};

use crate::context::OpenStore;
use crate::options::example;
use crate::output::Column::{Plain, Time};
use crate::output::{Format, without_empty};
use crate::query::permissions::Permissions;
use crate::{Result, names};

/// The subcommands of `pveauth user token`.
#[derive(Subcommand)]
pub enum Command {
    /// List a user's API tokens
    #[command(after_help = example("user token list joe@pve"))]
    List {
        /// The user, as NAME@REALM
        userid: String,
        #[command(flatten)]
        format: Format,
    },
    /// Show what a token may do
    #[command(after_help = example("user token permissions joe@pve monitoring"))]
    Permissions {
        /// The user, as NAME@REALM
        userid: String,
        /// The token's name
        tokenid: String,
        #[command(flatten)]
        permissions: Permissions,
    },
}

impl Command {
    /// Runs the command.
    pub fn run(self, pve: &OpenStore) -> Result<()> {
        match self {
            Self::List { userid, format } => format.list(
                rows(names::user(&pve.users_and_realms()?.cfg, &userid)?.1),
                &[Plain("tokenid"), Time("expire"), Plain("privsep"), Plain("comment")],
            ),
            Self::Permissions { userid, tokenid, permissions } => {
                permissions.run(pve, &format!("{userid}!{tokenid}"))
            }
        }
    }
}

/// A user's API tokens, as pveum's JSON.
pub fn rows(user: &User) -> Vec<Value> {
    let rows = user.tokens.iter().map(|(name, token)| {
        without_empty(json!({
            "tokenid": name, "expire": token.expire, "privsep": u8::from(token.privsep),
            "comment": token.comment,
        }))
    });
    rows.collect()
}
