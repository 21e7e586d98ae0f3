//! `pveauth user permissions`.

use std::collections::BTreeSet;

use clap::Args;
use pveauth_common::acl::{self, AclPath, IndexedUserCfg, Privileges};
use pveauth_common::user_cfg::UserCfg;
use pveauth_service::internal::user_socket::{Layout, Request};
use serde_json::{Value, json};

use crate::context::OpenStore;
use crate::output::Column::Plain;
use crate::output::Format;
use crate::{Result, names};

/// The paths that are shown even if no ACL entry names them.
const MAIN_PATHS: [&str; 8] =
    ["/", "/access", "/access/groups", "/nodes", "/pool", "/sdn", "/storage", "/vms"];

/// The options of `user permissions` and `user token permissions`.
#[derive(Args)]
#[group(skip)]
pub struct Permissions {
    /// Show only this path
    #[arg(long, value_parser = names::path)]
    path: Option<AclPath>,
    #[command(flatten)]
    format: Format,
}

impl Permissions {
    /// The request for a user without root.
    pub fn request(&self) -> Request {
        let path = self.path.as_ref().map(AclPath::to_string);
        Request::Permissions { path, layout: self.format.layout() }
    }

    /// The options that such a request carries.
    pub fn from_request(path: Option<&str>, layout: &Layout) -> Result<Self> {
        Ok(Self { path: path.map(names::path).transpose()?, format: Format::from_layout(layout)? })
    }

    /// Prints the permissions of a user or a token.
    pub fn run(&self, pve: &OpenStore, typed: &str) -> Result<()> {
        let indexed = IndexedUserCfg::new(pve.users_and_realms()?.cfg);
        let cfg = indexed.cfg();
        let who = names::user_or_token(cfg, typed)?;
        let paths = self.path.clone().map_or_else(|| paths_of_interest(cfg), |path| [path].into());
        let answer: Vec<_> = (paths.iter())
            .map(|path| (path, indexed.permissions(&who, path)))
            .filter(|(_, permissions)| permissions.held != Privileges::NONE || self.path.is_some())
            .collect();
        // Each path has up to fifty privileges, so they are spelled out for one path at a time.
        let fields = || answer.iter().map(|(path, held)| (path.to_string(), privileges(held)));
        self.format.large_object(fields, rows, &["path", "privilege", "propagate"].map(Plain))
    }
}

/// Each privilege that is held, with 1 if it propagates.
fn privileges(permissions: &acl::Permissions) -> Value {
    let propagating: BTreeSet<&str> = permissions.propagating.names().collect();
    permissions.held.names().map(|name| (name, u8::from(propagating.contains(name)))).collect()
}

fn paths_of_interest(cfg: &UserCfg) -> BTreeSet<AclPath> {
    let members = cfg.pools.values().flat_map(|pool| {
        let vms = pool.vms.iter().map(|vm| format!("/vms/{vm}"));
        vms.chain(pool.storages.iter().map(|storage| format!("/storage/{storage}")))
    });
    let above_entries = cfg.acl.keys().flat_map(AclPath::levels).map(str::to_owned);
    let all = MAIN_PATHS.map(str::to_owned).into_iter().chain(above_entries).chain(members);
    all.filter_map(|path| AclPath::parse(&path)).collect()
}

fn rows(path: &str, privileges: &Value) -> Vec<Value> {
    let row =
        |(name, propagates)| json!({ "path": path, "privilege": name, "propagate": propagates });
    privileges.as_object().into_iter().flatten().map(row).collect()
}
