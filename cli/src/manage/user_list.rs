//! `pveauth user list`.

use std::collections::HashMap;

use clap::Args;
use pveauth_common::names::UserId;
use pveauth_common::tfa::{self, TfaCfg};
use serde_json::json;

use super::token;
use crate::Result;
use crate::context::OpenStore;
use crate::options::Boolean;
use crate::output::Column::{Computed, Plain, Time};
use crate::output::{self, Format, joined, plain, without_empty};

/// The arguments of `pveauth user list`.
#[derive(Args)]
pub struct List {
    /// List only enabled users, or with 0 only disabled users
    #[arg(long, boolean())]
    enabled: Option<bool>,
    /// Also list each user's groups and tokens
    #[arg(long, boolean())]
    full: Option<bool>,
    #[command(flatten)]
    format: Format,
}

impl List {
    /// Runs the command.
    pub fn run(&self, pve: &OpenStore) -> Result<()> {
        let cluster = pve.users_and_realms()?;
        let text = pve.store.text(tfa::FILE).inspect_err(|error| output::warn(error));
        let factors = TfaCfg::parse(text.as_deref().unwrap_or_default())
            .inspect_err(|problem| output::warn(pve.store.locate(problem.clone())));
        let mut groups: HashMap<&UserId, Vec<&str>> = HashMap::new();
        for (name, group) in &cluster.cfg.groups {
            group.members.iter().for_each(|member| groups.entry(member).or_default().push(name));
        }
        let mut rows = Vec::new();
        for (id, user) in &cluster.cfg.users {
            if self.enabled.is_some_and(|enabled| enabled != user.enabled) {
                continue;
            }
            let mut row = without_empty(json!({
                "userid": id.as_str(),
                "enable": u8::from(user.enabled),
                "expire": user.expire,
                "firstname": user.first_name,
                "lastname": user.last_name,
                "email": user.email,
                "comment": user.comment,
                // The field itself may hold a TOTP key.
                "keys": (!user.keys.is_empty()).then_some("x"),
                "realm-type": cluster.domains.realms.get(id.realm()).map(|realm| realm.kind.as_str()),
            }));
            if let Some(entry) = factors.as_ref().ok().and_then(|file| file.entry(id).ok()?) {
                super::tfa::add_lock_state(&mut row, &entry);
            }
            if self.full == Some(true) {
                row["groups"] = groups.remove(id).unwrap_or_default().join(",").into();
                row["tokens"] = token::rows(user).into();
            }
            rows.push(row);
        }
        let mut columns = vec![Plain("userid"), Plain("enable"), Time("expire")];
        columns.extend(["firstname", "lastname", "email", "comment"].map(Plain));
        if self.full == Some(true) {
            columns.push(Computed("tokens", |row| {
                let tokens = row["tokens"].as_array().into_iter().flatten();
                joined(tokens.map(|token| plain(&token["tokenid"])), ",")
            }));
            columns.push(Plain("groups"));
        }
        self.format.list(rows, &columns)
    }
}
