//! The service and the node that `who` and `explain` are asked about.

use clap::Args;
use pveauth_auth::internal::{Access, Purpose, SSH_SERVICE, Target};
use pveauth_auth::{Host, PROXMOX_SERVICE};
use pveauth_common::names::is_plain_name;
use pveauth_common::node;
use pveauth_common::settings::Settings;
use pveauth_common::store::Store;

use crate::context::OpenStore;
use crate::settings::warnings::UnknownService;
use crate::{Result, output};

/// Where somebody wants to log in.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct LoginTarget {
    /// The PAM service, such as login or sudo
    #[arg(long, default_value = SSH_SERVICE, value_parser = service)]
    pub service: String,
    /// Ask about another node, using this node's settings
    #[arg(long, value_parser = plain_name)]
    pub node: Option<String>,
}

impl LoginTarget {
    /// The target with these names, which are checked as on the command line.
    pub fn parse(service_name: &str, node: Option<&str>) -> Result<Self> {
        Ok(Self { service: service(service_name)?, node: node.map(plain_name).transpose()? })
    }

    /// Warns if the service's name looks like a typo.
    pub fn warn_of_an_unknown_service(&self) {
        if let Some(UnknownService::Meant(meant)) = UnknownService::of(&self.service) {
            output::warn(format!(
                "there is no PAM service '{}'; did you mean {meant}?",
                self.service
            ));
        }
    }

    /// The node that was named, or else this one.
    pub fn node(&self, settings: &Settings, store: &Store) -> Result<String> {
        crate::names::warn_of_an_unknown_node(settings, store, self.node.as_deref());
        Ok(self.node.clone().map_or_else(|| node::name(settings, store), Ok)?)
    }

    /// The access decision for that node. It puts the node's name into the settings.
    pub fn access<'a>(
        &self,
        pve: &'a mut OpenStore,
        host: &'a Host,
        purpose: Purpose,
    ) -> Result<Access<'a>> {
        self.warn_of_an_unknown_service();
        let node = self.node(&pve.settings, &pve.store)?;
        let is_this_node = node == node::name(&pve.settings, &pve.store)?;
        pve.settings.settings.node = Some(node);
        let access = pve.access(host, purpose);
        Ok(if is_this_node { access } else { access.with(purpose, Target::OtherNode) })
    }
}

fn plain_name(typed: &str) -> std::result::Result<String, &'static str> {
    is_plain_name(typed).then(|| typed.to_owned()).ok_or("use letters, digits and '._-'")
}

/// Parses a PAM service's name, into lower case as libpam does.
fn service(typed: &str) -> std::result::Result<String, &'static str> {
    let name = plain_name(typed)?.to_ascii_lowercase();
    (name != PROXMOX_SERVICE).then_some(name).ok_or("pveauth does not handle Proxmox's own service")
}
