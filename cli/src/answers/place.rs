//! The service and the node that `who` and `explain` are asked about.

use clap::Args;
use pveauth_auth::internal::{Access, Purpose, SSH_SERVICE, Target};
use pveauth_auth::{Host, PROXMOX_SERVICE};
use pveauth_common::names::is_plain_name;
use pveauth_common::node;
use pveauth_common::settings::Settings;
use pveauth_common::store::Store;

use crate::context::Site;
use crate::settings::warnings::ServiceDoubt;
use crate::{Result, output};

/// Where somebody wants to log in.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct LoginPlace {
    /// The PAM service, such as login or sudo
    #[arg(long, default_value = SSH_SERVICE, value_parser = service)]
    pub service: String,
    /// Another node, judged by this node's settings
    #[arg(long, value_parser = plain_name)]
    node: Option<String>,
}

impl LoginPlace {
    /// The node that was named, or else this one.
    pub fn node(&self, settings: &Settings, store: &Store) -> Result<String> {
        crate::names::warn_of_an_unknown_node(settings, store, self.node.as_deref());
        Ok(self.node.clone().map_or_else(|| node::name(settings, store), Ok)?)
    }

    /// The access decision for that node. It puts the node's name into the site's settings.
    pub fn access<'a>(
        &self,
        site: &'a mut Site,
        host: &'a Host,
        purpose: Purpose,
    ) -> Result<Access<'a>> {
        if let Some(ServiceDoubt::Meant(meant)) = ServiceDoubt::of(&self.service) {
            output::warn(format!(
                "there is no PAM service '{}'; did you mean {meant}?",
                self.service
            ));
        }
        let node = self.node(&site.settings, &site.store)?;
        let is_this_node = node == node::name(&site.settings, &site.store)?;
        site.settings.settings.node = Some(node);
        let access = site.access(host, purpose);
        Ok(if is_this_node { access } else { access.with(purpose, Target::OtherNode) })
    }
}

fn plain_name(typed: &str) -> std::result::Result<String, &'static str> {
    is_plain_name(typed).then(|| typed.to_owned()).ok_or("use letters, digits and '._-'")
}

/// In lower case, as libpam has it.
fn service(typed: &str) -> std::result::Result<String, &'static str> {
    let name = plain_name(typed)?.to_ascii_lowercase();
    (name != PROXMOX_SERVICE).then_some(name).ok_or("pveauth has no say in Proxmox's own service")
}
