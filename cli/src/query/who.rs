//! `pveauth who`.

use std::collections::BTreeSet;

use clap::Args;
use pveauth_auth::internal::{Assessment, LoginMethods, Purpose, SSH_SERVICE, WEB_SHELL_SERVICE};
use pveauth_auth::{Account, Denial, Host, sudo};
use serde_json::{Value, json};

use super::login_steps::{factor_types, lacks_sudo_set_up};
use super::login_target::LoginTarget;
use super::{acl_trace, log};
use crate::Result;
use crate::context::Context;
use crate::options::Boolean;
use crate::output::Column::{self, Computed, Plain, Time};
use crate::output::{self, Format, counted, joined};

/// The arguments of `pveauth who`.
#[derive(Args)]
pub struct Who {
    #[command(flatten)]
    target: LoginTarget,
    /// Also list permitted users who have no working password or key
    #[arg(long, boolean())]
    all: Option<bool>,
    /// List who gets root through sudo, by the sudo.require setting
    #[arg(long, boolean(), conflicts_with = "service")]
    sudo: Option<bool>,
    /// Answer for a past time, from the audit log: a date such as 2040-01-31 (in UTC), a date and
    /// time, seconds since 1970, or an age such as 7d
    #[arg(long, value_name = "TIME", value_parser = log::parse_time)]
    #[arg(conflicts_with_all = ["service", "node"])]
    at: Option<u64>,
    #[command(flatten)]
    format: Format,
}

impl Who {
    /// The columns of the table.
    pub fn columns(&self) -> Vec<Column> {
        if self.at.is_some() {
            return log::ACCESS_COLUMNS.into();
        }
        let acl = Computed("acl", |row| {
            joined(row["acl"].as_array().into_iter().flatten().map(acl_trace::entry_text), "; ")
        });
        vec![
            Plain("userid"),
            Plain("realm"),
            Plain("ways"),
            Plain("factors"),
            Plain("mfa"),
            Plain("ssh-keys"),
            Time("expire"),
            acl,
        ]
    }

    /// Runs the command.
    pub fn run(self, context: &Context) -> Result<()> {
        let is_about_root = self.sudo == Some(true);
        if let Some(time) = self.at {
            return log::print_access_at(time, is_about_root, &self.format);
        }

        let (mut pve, host) = (context.open()?, Host::default());
        let cluster = pve.users_and_realms()?;
        let access = self.target.access(&mut pve, &host, Purpose::Listing)?;
        let (mut rows, mut left_out, mut unexported, mut damage) =
            (Vec::new(), 0, 0, BTreeSet::new());
        // With --sudo, the methods are those by which the user gets the shell to run sudo in.
        let service = if is_about_root { SSH_SERVICE } else { &self.target.service };
        access.assess_all(cluster, service, |user| {
            let Ok(account) = user.account() else { return };
            unexported += usize::from(user.is_withheld());
            let decision = if is_about_root {
                user.allowed_sudo()
            } else {
                user.allowed_by_proxmox().map(drop)
            };
            if decision.is_err() || user.linux_account().is_err() {
                return;
            }
            let methods = user.methods();
            let errors = [
                methods.password.as_ref().err(),
                methods.second_factor.as_ref().err(),
                methods.keys.as_ref().err(),
            ];
            let errors = errors.into_iter().flatten().filter(|why| matches!(why, Denial::Store(_)));
            damage.extend(errors.map(ToString::to_string));
            // A sudoers line can spare a user the password, so none is left out for lack of one.
            if is_about_root {
                rows.push(row(account, &methods, root_entries(user, account)));
            } else if methods.is_allowed && (self.all == Some(true) || !methods.working.is_empty())
            {
                let params = user.params().unwrap_or_default();
                rows.push(row(
                    account,
                    &methods,
                    acl_trace::granting_entries(account, &user.policy().require, &params),
                ));
            } else {
                left_out += usize::from(methods.is_allowed);
            }
        })?;

        output::warn_of(&damage.into_iter().collect::<Vec<_>>());
        self.format.list(rows, &self.columns())?;
        if is_about_root && lacks_sudo_set_up(access.target) {
            output::notice("None of this applies on this node before 'pveauth setup sudo'.");
        }
        for (realm, why) in access.unanswered_realms() {
            output::notice(format!(
                "Realm {realm} gave no account status for some users, who are listed by this node's cache: {why}"
            ));
        }
        if left_out > 0 {
            let users = counted(left_out, "permitted user");
            output::notice(format!(
                "Left out: {users} without a password or key that works. See --all."
            ));
            if service == SSH_SERVICE && access.has_web_shell() {
                output::notice(format!(
                    "The web Shell needs neither. See --service {WEB_SHELL_SERVICE}."
                ));
            }
        }
        if unexported > 0 {
            let users = counted(unexported, "user");
            output::notice(format!(
                "Left out: {users} that cannot be exported to Linux. See 'pveauth doctor'."
            ));
        }
        Ok(())
    }
}

/// The ACL entries by which the user passes `[sudo] require`.
fn root_entries(user: &Assessment<'_>, account: &Account) -> Vec<Value> {
    let params = user.for_service(sudo::SERVICE).params().unwrap_or_default();
    acl_trace::granting_entries(account, &user.access.config.sudo_require, &params)
}

fn row(account: &Account, methods: &LoginMethods, acl: Vec<Value>) -> Value {
    json!({
        "userid": account.id.as_str(),
        "realm": account.id.realm(),
        "ways": methods.working.iter().map(|method| method.as_str()).collect::<Vec<_>>(),
        "factors": methods.factors().map(factor_types).unwrap_or_default(),
        "mfa": u8::from(methods.always_needs_second_factor()),
        "expire": account.user.expire,
        "ssh-keys": methods.keys.as_ref().map_or(0, |keys| keys.from_cluster.len()),
        "acl": acl,
    })
}
