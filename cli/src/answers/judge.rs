//! Foresees a login, for `who` and `explain`. The rules are the PAM module's own; this reads each
//! file once for any number of users.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use clap::Args;
use pveauth_auth::second_factor::{self, Challenge, Demand};
use pveauth_auth::{Account, Denial, Host, Lookup, PROXMOX_SERVICE};
use pveauth_common::accounts::ledger::Ledger;
use pveauth_common::accounts::ssh_keys::KeyFile;
use pveauth_common::accounts::{Cluster, LocalAccounts, NotExported, Plan};
use pveauth_common::acl::Params;
use pveauth_common::domains::RealmKind;
use pveauth_common::names::{UserId, is_plain_name};
use pveauth_common::settings::{self, Config, SecondFactor, Settings};
use pveauth_common::store::{Store, StoreError};
use pveauth_common::text::Text;
use pveauth_common::tfa::{self, TfaCfg};
use pveauth_common::{node, shadow};

use super::device_login::{self, DeviceLogin};
use crate::context::{Site, is_root};
use crate::{Result, output, ssh};

/// Where somebody wants to log in.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct Door {
    /// The PAM service, such as login or sudo
    #[arg(long, default_value = ssh::SERVICE, value_parser = service)]
    pub service: String,
    /// Another node, judged by this node's settings
    #[arg(long, value_parser = plain_name)]
    node: Option<String>,
}

impl Door {
    /// The node that was named, or else this one.
    pub fn node(&self, settings: &Settings, store: &Store) -> Result<String> {
        crate::names::warn_of_an_unknown_node(settings, store, self.node.as_deref());
        Ok(self.node.clone().map_or_else(|| node::name(settings, store), Ok)?)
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

pub struct Judge<'a> {
    /// With the node's name filled in.
    pub settings: Config,
    pub store: &'a Store,
    pub service: String,
    pub host: Host,
    pub is_this_node: bool,
    /// Whether the login would meet this machine's index, sudoers and service.
    pub is_this_machine: bool,
    has_quorum: bool,
    withheld: HashMap<String, NotExported>,
    with_password: std::result::Result<HashSet<String>, StoreError>,
    factors: std::result::Result<TfaCfg<'a>, StoreError>,
    cluster_keys: HashMap<UserId, usize>,
    device_logins: HashMap<String, DeviceLogin>,
}

/// The ways in which a user can prove who they are.
pub struct Proofs {
    pub password: std::result::Result<(), Denial>,
    /// `None` unless the realm has `device_login`.
    pub device_login: Option<DeviceLogin>,
    /// `None` if the password is enough.
    pub second_factor: std::result::Result<Option<Demand>, Denial>,
    /// None count for a service other than sshd.
    pub cluster_keys: usize,
    pub has_authorized_keys: bool,
}

impl Proofs {
    pub fn is_by_key_only(&self) -> bool {
        self.password == Err(Denial::OpenId) && self.device_login.is_none()
    }

    pub fn ways(&self) -> Vec<&'static str> {
        let all = [
            (self.password.is_ok() && self.second_factor.is_ok(), "password"),
            (matches!(self.device_login, Some(Ok(_))) && self.second_factor.is_ok(), "openid"),
            (self.cluster_keys > 0, "cluster-key"),
            (self.has_authorized_keys, "authorized_keys"),
        ];
        all.into_iter().filter_map(|(works, way)| works.then_some(way)).collect()
    }
}

/// Kept by the caller, since the judge borrows it.
pub type FactorsText = std::result::Result<Text, StoreError>;

pub fn read_factors(site: &Site) -> FactorsText {
    site.store.text(tfa::FILE)
}

impl<'a> Judge<'a> {
    pub fn new(
        site: &'a Site,
        cluster: &Cluster,
        door: &Door,
        factors: &'a FactorsText,
    ) -> Result<Self> {
        let store = &site.store;
        let this_node = node::name(&site.settings, store)?;
        let node = door.node(&site.settings, store)?;
        let local = LocalAccounts::read()?;
        let plan = Plan::new(&site.settings.accounts, cluster, &local);
        // With a damaged ledger the last index stays, and so do its users.
        let ledger = Ledger::read(store).inspect_err(|why| output::warn(why)).unwrap_or_default();
        let withheld = plan.with_numbers(&ledger, true).1.into_iter();
        let keys = KeyFile::read(store).inspect_err(|why| output::warn(why)).unwrap_or_default();
        let mut cluster_keys = HashMap::new();
        for entry in keys.entries().filter(|entry| entry.is_active && entry.key().is_ok()) {
            *cluster_keys.entry(entry.user.clone()).or_default() += 1;
        }
        let is_this_node = node == this_node;
        let mut settings = site.settings.clone();
        settings.settings.node = Some(node);
        Ok(Self {
            is_this_node,
            is_this_machine: is_this_node && site.is_the_nodes,
            settings,
            store,
            service: door.service.clone(),
            host: Host::default(),
            has_quorum: site.store.has_quorum()?,
            withheld: withheld.map(|one| (one.name, one.why)).collect(),
            with_password: store.text(shadow::FILE).map(|text| users_with_a_password(&text)),
            factors: factors
                .as_ref()
                .map_err(Clone::clone)
                .and_then(|text| TfaCfg::parse(text).map_err(|problem| store.damaged(problem))),
            cluster_keys,
            device_logins: device_login::of_realms(site, &cluster.domains),
        })
    }

    pub fn node(&self) -> &str {
        self.settings.node.as_deref().unwrap_or_default()
    }

    pub fn policy(&self) -> &settings::Login {
        self.settings.login_for(&self.service)
    }

    pub fn params(&self) -> Params {
        Account::params(self.node(), &self.service)
    }

    /// The user, if NSS has that account, or will after the next sync.
    pub fn exported<'l>(&self, lookup: &'l Lookup) -> std::result::Result<&'l Account, Denial> {
        self.unless_withheld(lookup.exported(&self.settings)?)
    }

    fn unless_withheld<'l>(
        &self,
        account: &'l Account,
    ) -> std::result::Result<&'l Account, Denial> {
        match self.withheld.get(account.id.as_str()) {
            None | Some(NotExported::Waiting) => Ok(account),
            Some(why) => Err(why.clone().into()),
        }
    }

    /// Whether something in the user's name, realm or number keeps `sync` from exporting it.
    pub fn is_withheld(&self, id: &UserId) -> bool {
        self.withheld.get(id.as_str()).is_some_and(|why| *why != NotExported::Waiting)
    }

    /// The user, if all that is missing is the proof of who they are.
    pub fn admitted<'l>(&self, lookup: &'l Lookup) -> std::result::Result<&'l Account, Denial> {
        let now = self.host.now();
        self.unless_withheld(lookup.admit(&self.settings, self.store, &self.service, now)?)
    }

    pub fn proofs(&self, lookup: &Lookup, account: &Account) -> Proofs {
        let takes_keys = self.service == ssh::SERVICE;
        let own_keys =
            Path::new(&self.settings.accounts.home_of(&account.id)).join(".ssh/authorized_keys");
        Proofs {
            password: self.password(lookup, account),
            device_login: self.device_logins.get(account.id.realm()).cloned(),
            second_factor: self.second_factor(lookup, account),
            cluster_keys: self
                .cluster_keys
                .get(&account.id)
                .filter(|_| takes_keys)
                .map_or(0, |keys| *keys),
            has_authorized_keys: takes_keys
                && self.is_this_node
                && own_keys.metadata().is_ok_and(|file| file.len() > 0),
        }
    }

    fn password(&self, lookup: &Lookup, account: &Account) -> std::result::Result<(), Denial> {
        let stored = || self.with_password.as_ref().map_err(Clone::clone);
        match lookup.realm_login(self.store)?.0.kind {
            RealmKind::Ldap | RealmKind::Ad => Ok(()),
            RealmKind::Pve if stored()?.contains(account.id.name()) => Ok(()),
            RealmKind::Pve | RealmKind::Pam => Err(Denial::NoPassword),
            RealmKind::OpenId => Err(Denial::OpenId),
        }
    }

    fn second_factor(
        &self,
        lookup: &Lookup,
        account: &Account,
    ) -> std::result::Result<Option<Demand>, Denial> {
        let policy = self.policy();
        if policy.second_factor == SecondFactor::Never {
            return Ok(None);
        }
        let challenge = Challenge {
            store: self.store,
            host: &self.host,
            policy,
            id: &account.id,
            user: &account.user,
            realm: lookup.realm_login(self.store)?.1.tfa.as_ref(),
        };
        let failures = || {
            let counts = (self.is_this_node && is_root())
                .then(|| second_factor::failures(&self.host, &account.id, policy.timeout));
            counts.and_then(|counts| counts.ok()).unwrap_or_default()
        };
        challenge.foresee(self.factors.as_ref().map_err(Clone::clone)?, self.has_quorum, failures)
    }
}

/// A later line replaces an earlier, and `!` or `*` marks a hash that no password gives.
fn users_with_a_password(shadow: &str) -> HashSet<String> {
    let hashes: HashMap<&str, &str> = shadow::entries(shadow).flatten().collect();
    let usable = hashes.into_iter().filter(|(_, hash)| !hash.starts_with(['!', '*']));
    usable.map(|(name, _)| name.to_owned()).collect()
}

/// The types of factor that a login takes.
pub fn factor_types(demand: &Demand) -> Vec<&'static str> {
    let factors = demand.factors();
    let all = [
        (!factors.totp.is_empty() && !factors.totp_locked, "totp"),
        (!factors.yubico.is_empty(), "yubico"),
        (factors.recovery.is_some(), "recovery"),
    ];
    all.into_iter().filter_map(|(has, kind)| has.then_some(kind)).collect()
}
