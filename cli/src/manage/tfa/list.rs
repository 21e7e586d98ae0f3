//! `pveauth user tfa list`. Its JSON is that of Proxmox's API.

use pveauth_auth::Account;
use pveauth_common::clock;
use pveauth_common::domains::{self, Domains, RealmTfa};
use pveauth_common::names::UserId;
use pveauth_common::problem::Problem;
use pveauth_common::tfa::internal::RECOVERY;
use pveauth_common::tfa::{self, FACTOR_KINDS, TfaCfg, TfaEntry};
use pveauth_common::user_cfg::User;
use serde_json::{Value, json};

use super::{LEGACY_TFA_CFG_ID, LEGACY_USER_CFG_ID, required_by_realm};
use crate::context::OpenStore;
use crate::output::Column::{Plain, Time};
use crate::output::{self, Format, Table};
use crate::{Result, names};

const TOTP_LOCKED: &str = "totp-locked";
const LOCKED_UNTIL: &str = "tfa-locked-until";

/// Lists the factors of one user, or of all.
pub fn run(pve: &OpenStore, only: Option<&str>, format: &Format) -> Result<()> {
    let cluster = pve.users_and_realms()?;
    let text = pve.store.text(tfa::FILE)?;
    let file = TfaCfg::parse(&text).map_err(|problem| pve.store.damaged(problem))?;
    let users: Vec<(&UserId, &User)> = match only {
        Some(typed) => vec![names::user(&cluster.cfg, typed)?],
        None => cluster.cfg.users.iter().collect(),
    };
    let mut listed = Vec::new();
    for (id, user) in users {
        match of_user(&file, id, user, required_by_realm(&cluster.domains, id)) {
            Ok(one) if one["entries"] == json!([]) => {}
            Ok(one) => listed.push(one),
            Err(problem) if only.is_some() => return Err(pve.store.damaged(problem).into()),
            Err(problem) => output::warn(pve.store.locate(problem)),
        }
    }
    let value = match only {
        Some(_) => listed.first().map_or(json!([]), |one| one["entries"].clone()),
        None => listed.clone().into(),
    };
    format.print_with(&value, |_| format.table(&table(&listed)))
}

/// One user's factors, as `user tfa list USER` has them in JSON.
pub fn of_account(pve: &OpenStore, account: &Account) -> Result<Value> {
    let (text, domains) = (pve.store.text(tfa::FILE)?, pve.store.text(domains::FILE)?);
    let domains = Domains::parse(&domains);
    let required = required_by_realm(&domains, &account.id);
    let listed =
        TfaCfg::parse(&text).and_then(|file| of_user(&file, &account.id, &account.user, required));
    Ok(listed.map_err(|problem| pve.store.damaged(problem))?["entries"].take())
}

fn of_user(
    file: &TfaCfg<'_>,
    id: &UserId,
    user: &User,
    required: Option<&RealmTfa>,
) -> std::result::Result<Value, Problem> {
    let row = |id: &Value, kind: &str, factor: &Value| {
        json!({
            "id": id,
            "type": kind,
            "description": factor["description"].as_str().unwrap_or_default(),
            "created": factor["created"].as_u64().unwrap_or(0),
            "enable": u8::from(factor["enable"] != false),
        })
    };
    let entry = file.entry(id)?.unwrap_or_default();
    let mut rows = Vec::new();
    for kind in FACTOR_KINDS {
        let factors = entry.0.get(kind).and_then(Value::as_array).into_iter().flatten();
        rows.extend(factors.map(|factor| row(&factor["id"], kind, factor)));
    }
    let recovery = entry.0.get(RECOVERY).filter(|keys| !keys.is_null());
    rows.extend(recovery.map(|keys| row(&RECOVERY.into(), RECOVERY, keys)));
    if file.is_line_based() {
        let factors = file.factors(id, user, None)?;
        let known = [("totp", factors.totp.len()), ("yubico", factors.yubico.len())];
        let kinds = known.into_iter().filter(|(_, keys)| *keys > 0).map(|(kind, _)| kind);
        let kinds = kinds.chain(factors.unsupported.iter().map(String::as_str));
        rows.extend(kinds.map(|kind| row(&LEGACY_TFA_CFG_ID.into(), kind, &Value::Null)));
    }
    if let Some(required) = required.filter(|_| !user.keys.is_empty() && !user.points_to_tfa_cfg())
    {
        let kind = if let RealmTfa::Oath { .. } = required { "totp" } else { "yubico" };
        rows.push(row(&LEGACY_USER_CFG_ID.into(), kind, &Value::Null));
    }
    let mut listed = json!({ "userid": id.as_str(), "entries": rows });
    add_lock_state(&mut listed, &entry);
    Ok(listed)
}

/// Adds the fields that show a lock-out to a user's JSON.
pub fn add_lock_state(row: &mut Value, entry: &TfaEntry) {
    if entry.0.get(TOTP_LOCKED) == Some(&Value::Bool(true)) {
        row[TOTP_LOCKED] = 1.into();
    }
    if let Some(until) =
        entry.0.get(LOCKED_UNTIL).filter(|until| until.as_u64() > Some(clock::now()))
    {
        row[LOCKED_UNTIL] = until.clone();
    }
}

fn table(users: &[Value]) -> Table {
    let mut rows = Vec::new();
    for user in users {
        for factor in user["entries"].as_array().into_iter().flatten() {
            let is_locked = !user[LOCKED_UNTIL].is_null()
                || (user[TOTP_LOCKED] == 1 && factor["type"] == "totp");
            let state = match (factor["enable"] == 1, is_locked) {
                (false, _) => "disabled",
                (true, true) => "locked",
                (true, false) => "enabled",
            };
            let mut row = factor.clone();
            row["userid"] = user["userid"].clone();
            row["state"] = state.into();
            rows.push(row);
        }
    }
    let columns = [
        Plain("userid"),
        Plain("type"),
        Plain("id"),
        Plain("state"),
        Time("created"),
        Plain("description"),
    ];
    Table::of(&rows, &columns)
}
