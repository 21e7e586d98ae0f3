//! `pveauth pool`.

use clap::{Args, Subcommand};
use pveauth_common::names::{is_pool_name, is_storage_name};
use pveauth_common::problem::quoted;
use pveauth_common::text::{number, records};
use pveauth_common::user_cfg::{Pool, UserCfg, UserCfgEditor};
use serde_json::{Value, json};

use crate::change::edit_user_cfg;
use crate::context::{Context, OpenStore};
use crate::options::{Boolean, example, items};
use crate::output::Column::{Computed, Plain};
use crate::output::{Format, joined, plain, without_empty};
use crate::{Result, names};

const VM_IDS: std::ops::RangeInclusive<u64> = 100..=999_999_999;

/// The subcommands of `pveauth pool`.
#[derive(Subcommand)]
pub enum Command {
    /// Add a pool
    #[command(after_help = example(r#"pool add dev-pool --comment "IT development pool""#))]
    Add {
        /// The pool's name, or PARENT/NAME
        poolid: String,
        /// A note about the pool
        #[arg(long, value_name = "TEXT")]
        comment: Option<String>,
    },
    /// Change a pool's comment or members
    #[command(after_help = example("pool modify dev-pool --vms 100,101 --storage local"))]
    Modify(Modify),
    /// Delete an empty pool, with the ACL entries on it
    #[command(after_help = example("pool delete dev-pool"))]
    Delete {
        /// The pool's name
        poolid: String,
    },
    /// List the pools, or one pool's members
    #[command(after_help = example("pool list --poolid dev-pool"))]
    List(List),
}

/// The arguments of `pool modify`.
#[derive(Args)]
pub struct Modify {
    /// The pool's name
    poolid: String,
    /// A note about the pool
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
    /// Guests to add, by VM ID
    #[arg(long, value_name = "LIST")]
    vms: Vec<String>,
    /// Storages to add
    #[arg(long, value_name = "LIST")]
    storage: Vec<String>,
    /// Remove these guests and storages instead
    #[arg(long, boolean())]
    delete: Option<bool>,
    /// Take a guest out of the pool that it is in
    #[arg(long, boolean())]
    allow_move: Option<bool>,
}

/// The arguments of `pool list`.
#[derive(Args)]
pub struct List {
    /// List only this pool, with its members
    #[arg(long, value_name = "POOL")]
    poolid: Option<String>,
    /// List only members of this type
    #[arg(long, requires = "poolid", value_parser = ["qemu", "lxc", "storage"])]
    r#type: Option<String>,
    #[command(flatten)]
    format: Format,
}

impl Command {
    /// Runs the command.
    pub fn run(self, context: &Context) -> Result<()> {
        let pve = &context.open()?;
        match self {
            Self::Add { poolid, comment } => edit_user_cfg(pve, |cfg, editor, _| {
                if !is_pool_name(&poolid) {
                    let rule = "use letters, digits and '._-', nested at most 3 deep";
                    return Err(format!("{} is no pool name; {rule}", quoted(&poolid)).into());
                }
                names::check_free("pool", &cfg.pools, &poolid)?;
                if let Some((parent, _)) = poolid.rsplit_once('/') {
                    names::existing("pool", &cfg.pools, parent)?;
                }
                editor.set_pool(&poolid, comment.as_deref());
                Ok(())
            }),
            Self::Modify(modify) => edit_user_cfg(pve, |cfg, editor, _| {
                let pool = names::existing("pool", &cfg.pools, &modify.poolid)?;
                editor.set_pool(&modify.poolid, modify.comment.as_deref());
                match modify.delete {
                    Some(true) => modify.remove_members(pool, editor),
                    _ => modify.add_members(pve, cfg, editor),
                }
            }),
            Self::Delete { poolid } => edit_user_cfg(pve, |cfg, editor, _| {
                check_empty(cfg, &poolid)?;
                editor.remove_pool(&poolid);
                Ok(())
            }),
            Self::List(list) => list.run(pve),
        }
    }
}

impl Modify {
    fn add_members(
        &self,
        pve: &OpenStore,
        cfg: &UserCfg,
        editor: &mut UserCfgEditor,
    ) -> Result<()> {
        let guests = guests(pve)?;
        for typed in items(&self.vms) {
            let vm = number(typed).filter(|vm| VM_IDS.contains(vm)).ok_or_else(|| {
                format!("{} is not a VM ID; write 100 to 999999999", quoted(typed))
            })?;
            if guests.is_object() && guests.get(vm.to_string()).is_none() {
                return Err(format!("the cluster has no guest {vm}; check the VM ID").into());
            }
            match cfg.pools.iter().find(|(_, pool)| pool.vms.contains(&vm)) {
                Some((name, _)) if *name == self.poolid => {}
                Some((name, _)) if self.allow_move != Some(true) => {
                    return Err(format!("guest {vm} is in pool {name}; add --allow-move").into());
                }
                _ => editor.move_vm(vm, Some(&self.poolid)),
            }
        }
        for storage in items(&self.storage) {
            if !is_storage_name(storage) || !may_be_a_storage(pve, storage)? {
                return Err(
                    format!("there is no storage {}; check the name", quoted(storage)).into()
                );
            }
            editor.add_storage(&self.poolid, storage);
        }
        Ok(())
    }

    fn remove_members(&self, pool: &Pool, editor: &mut UserCfgEditor) -> Result<()> {
        let not_a_member = |typed: &str| {
            let pool = &self.poolid;
            format!(
                "{} is not in pool {pool}; see 'pveauth pool list --poolid {pool}'",
                quoted(typed)
            )
        };
        for typed in items(&self.vms) {
            let vm = number(typed).filter(|vm| pool.vms.contains(vm));
            editor.move_vm(vm.ok_or_else(|| not_a_member(typed))?, None);
        }
        for typed in items(&self.storage) {
            editor.remove_storage(
                &self.poolid,
                pool.storages.get(typed).ok_or_else(|| not_a_member(typed))?,
            );
        }
        Ok(())
    }
}

/// pmxcfs's list of guests by VM ID. It is null on a host without Proxmox VE.
fn guests(pve: &OpenStore) -> Result<Value> {
    let list: Value = serde_json::from_str(&pve.store.text(".vmlist")?).unwrap_or_default();
    Ok(if list.is_null() { list } else { list.get("ids").cloned().unwrap_or(json!({})) })
}

/// Without a storage.cfg any name will do. `local` needs no section there.
fn may_be_a_storage(pve: &OpenStore, name: &str) -> Result<bool> {
    let text = pve.store.text("storage.cfg")?;
    let defines = |line: &str| line.split_once(':').is_some_and(|(_, id)| id.trim() == name);
    Ok(text.is_empty() || name == "local" || records(&text).any(|(_, line)| defines(line)))
}

fn check_empty(cfg: &UserCfg, name: &str) -> Result<()> {
    let pool = names::existing("pool", &cfg.pools, name)?;
    if let Some(child) = cfg.pools.keys().find(|other| other.starts_with(&format!("{name}/"))) {
        return Err(format!("pool {name} holds pool {child}; delete that first").into());
    }
    if !pool.vms.is_empty() || !pool.storages.is_empty() {
        let fix = "remove its members with 'pveauth pool modify --delete'";
        return Err(format!("pool {name} is not empty; {fix}").into());
    }
    Ok(())
}

impl List {
    fn run(&self, pve: &OpenStore) -> Result<()> {
        let pools = pve.users_and_realms()?.cfg.pools;
        let row = |name: &str, pool: &Pool| {
            without_empty(json!({ "poolid": name, "comment": pool.comment }))
        };
        let Some(name) = &self.poolid else {
            let rows = pools.iter().map(|(name, pool)| row(name, pool));
            return self.format.list(rows.collect(), &[Plain("poolid"), Plain("comment")]);
        };
        let pool = names::existing("pool", &pools, name)?;
        let guests = guests(pve)?;
        let vms = pool.vms.iter().map(|vm| {
            let guest = &guests[vm.to_string()];
            let kind = guest["type"].as_str().unwrap_or("guest");
            let id = format!("{kind}/{vm}");
            without_empty(json!({ "id": id, "type": kind, "vmid": vm, "node": guest["node"] }))
        });
        let storages = pool.storages.iter().map(
            |name| json!({ "id": format!("storage/{name}"), "type": "storage", "storage": name }),
        );
        let is_wanted =
            |member: &Value| self.r#type.as_ref().is_none_or(|kind| member["type"] == *kind);
        let mut row = row(name, pool);
        row["members"] = vms.chain(storages).filter(is_wanted).collect();
        let members = Computed("members", |row| {
            joined(
                row["members"].as_array().into_iter().flatten().map(|one| plain(&one["id"])),
                ",",
            )
        });
        self.format.list(vec![row], &[Plain("poolid"), Plain("comment"), members])
    }
}
