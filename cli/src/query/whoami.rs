//! `pveauth whoami`.

use std::fmt::Write;

use clap::Args;
use pveauth_auth::Host;
use pveauth_auth::internal::{Purpose, SSH_SERVICE};
use pveauth_common::text::printable;
use pveauth_service::internal::user_socket::{Caller, Request};
use serde_json::{Value, json};

use super::login_steps::lacks_sudo_set_up;
use crate::context::OpenStore;
use crate::manage::tfa;
use crate::output::{self, Format, HEADING, joined, plain};
use crate::user_socket::client::OwnAccount;
use crate::{Result, ssh};

/// The error for a caller who is not a Proxmox user without root.
pub const NOT_A_PROXMOX_USER: &str = "this shows a Proxmox VE user's own account; run it as that \
     user, without sudo, --config or --pve-dir, or else use 'pveauth explain USER'";

/// The options of `pveauth whoami`.
#[derive(Args)]
pub struct Whoami {
    #[command(flatten)]
    format: Format,
}

impl Whoami {
    /// The request for the service.
    pub fn request(&self, own: &OwnAccount) -> Request {
        let has_authorized_keys_file = own.has_authorized_keys_file();
        Request::Whoami { has_authorized_keys_file, layout: self.format.layout() }
    }
}

/// Prints the caller's account.
pub fn print(pve: &OpenStore, caller: &Caller, purpose: Purpose, format: &Format) -> Result<()> {
    let host = Host::default();
    let access = pve.access(&host, purpose);
    let user = access.assess(caller.id.as_str(), SSH_SERVICE)?;
    let (account, methods) = (user.account()?, user.methods());
    let keys = methods.keys?;
    let keys = keys.from_cluster.iter().chain(&keys.from_directory);
    let answer = json!({
        "userid": caller.id.as_str(),
        "uid": caller.uid,
        "firstname": account.user.first_name,
        "lastname": account.user.last_name,
        "groups": account.roster().groups_of(&caller.id),
        "expire": account.user.expire,
        "tfa": tfa::list::of_account(pve, account)?,
        "keys": keys.map(|key| ssh::list::row(&caller.id, "active", key)).collect::<Vec<_>>(),
        "node": access.node()?,
        "shell": u8::from(methods.is_allowed),
        "ways": methods.working.iter().map(|method| method.as_str()).collect::<Vec<_>>(),
        "sudo": u8::from(user.allowed_sudo().is_ok()),
    });
    format.print_with(&answer, |answer| text(answer, lacks_sudo_set_up(access.target)))
}

fn text(answer: &Value, lacks_sudo_set_up: bool) -> String {
    let each = |field: &str, show: fn(&Value) -> String| -> Vec<String> {
        answer[field].as_array().into_iter().flatten().map(show).collect()
    };
    let node = plain(&answer["node"]);
    let shell = match joined(each("ways", plain), " or ") {
        _ if answer["shell"] == 0 => format!("not over SSH on {node}; see 'pveauth explain'"),
        ways if ways.is_empty() => format!("yes, on {node}, but no SSH login method works"),
        ways => format!("yes, on {node}, by {ways}"),
    };
    let sudo = match (answer["sudo"] == 1, lacks_sudo_set_up) {
        (true, false) => "yes",
        (true, true) => "permitted, but not set up on this node",
        (false, _) => "no",
    };
    let expires = match answer["expire"].as_u64() {
        Some(time @ 1..) => output::time(time),
        _ => "never".into(),
    };
    let factor = |factor: &Value| {
        let state = if factor["enable"] == 0 { " (disabled)" } else { "" };
        format!("{} {}{state}", plain(&factor["type"]), plain(&factor["description"]))
    };
    let key = |key: &Value| format!("{} {}", plain(&key["fingerprint"]), plain(&key["comment"]));
    let name = format!("{} {}", plain(&answer["firstname"]), plain(&answer["lastname"]));
    let rows = [
        ("user", vec![plain(&answer["userid"])]),
        ("name", vec![name]),
        ("UID", vec![plain(&answer["uid"])]),
        ("groups", vec![joined(each("groups", plain), ", ")]),
        ("expires", vec![expires]),
        ("second factors", each("tfa", factor)),
        ("SSH keys", each("keys", key)),
        ("shell", vec![shell]),
        ("sudo", vec![sudo.into()]),
    ];
    let mut text = String::new();
    for (mut label, values) in rows {
        let mut values: Vec<_> = values.iter().map(|it| it.trim()).collect();
        values.retain(|value| !value.is_empty());
        if values.is_empty() {
            values.push("none");
        }
        for value in values {
            let label = std::mem::take(&mut label);
            let _ = writeln!(text, "{HEADING}{label:14}{HEADING:#}  {}", printable(value));
        }
    }
    text
}
