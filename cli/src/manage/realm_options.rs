//! The options of `realm add` and `realm modify`. Each is a key in domains.cfg.

use std::path::Path;

use clap::{Arg, ArgMatches, Args, Command, FromArgMatches};
use pveauth_common::domains::RealmKind::{self, Ad, Ldap, OpenId, Pam, Pve};
use pveauth_common::internal::Lookalike;
use pveauth_common::store::Store;
use pveauth_common::text::list;

use crate::options::{BOOLEAN, Boolean};
use crate::output::joined;
use crate::{Result, secret_files};

const ALL: &[RealmKind] = &RealmKind::ALL;
const DIRECTORIES: &[RealmKind] = &[Ldap, Ad];

/// The key, its value's name, the types of realm that have it, and its help.
type Key = (&'static str, &'static str, &'static [RealmKind], &'static str);

#[rustfmt::skip]
const KEYS: [Key; 39] = [
    ("comment", "TEXT", ALL, "A note about the realm"),
    ("default", BOOLEAN, ALL, "Offer this realm first in the web interface"),
    ("tfa", "FACTOR", &[Pam, Pve, Ldap, Ad], "The second factor that all users need: type=oath[,digits=N][,step=S] or type=yubico,id=ID,key=KEY[,url=URL]"),
    ("server1", "HOST", DIRECTORIES, "The server"),
    ("server2", "HOST", DIRECTORIES, "The server to ask if the first fails"),
    ("port", "PORT", DIRECTORIES, "The servers' port [default: 389, or 636 with ldaps]"),
    ("mode", "MODE", DIRECTORIES, "ldap, ldaps or ldap+starttls [default: ldap]"),
    ("secure", BOOLEAN, DIRECTORIES, "The older way to say --mode ldaps"),
    ("verify", BOOLEAN, DIRECTORIES, "Check the server's certificate [default: 0]"),
    ("capath", "PATH", DIRECTORIES, "The file or directory with the CAs to trust [default: /etc/ssl/certs]"),
    ("cert", "FILE", DIRECTORIES, "The client certificate"),
    ("certkey", "FILE", DIRECTORIES, "The key of the client certificate"),
    ("sslversion", "VERSION", DIRECTORIES, "tlsv1, tlsv1_1, tlsv1_2 or tlsv1_3 [default: tlsv1_2]"),
    ("base_dn", "DN", DIRECTORIES, "Where users are searched for"),
    ("user_attr", "ATTRIBUTE", DIRECTORIES, "The attribute that holds a user's name"),
    ("bind_dn", "DN", DIRECTORIES, "The account that binds to search the directory"),
    ("domain", "DOMAIN", DIRECTORIES, "The Active Directory domain"),
    ("case-sensitive", BOOLEAN, DIRECTORIES, "Whether user names are case-sensitive [default: 1]"),
    ("filter", "FILTER", DIRECTORIES, "For Proxmox's realm sync: which users to import"),
    ("user_classes", "LIST", DIRECTORIES, "For realm sync: the users' object classes"),
    ("sync_attributes", "LIST", DIRECTORIES, "For realm sync: pairs such as email=mail"),
    ("group_dn", "DN", DIRECTORIES, "For realm sync: where groups are searched for"),
    ("group_filter", "FILTER", DIRECTORIES, "For realm sync: which groups to import"),
    ("group_classes", "LIST", DIRECTORIES, "For realm sync: the groups' object classes"),
    ("group_name_attr", "ATTRIBUTE", DIRECTORIES, "For realm sync: the attribute that holds a group's name"),
    ("sync-defaults-options", "OPTIONS", DIRECTORIES, "For realm sync: its defaults"),
    ("issuer-url", "URL", &[OpenId], "OpenID: the provider's issuer URL"),
    ("client-id", "ID", &[OpenId], "OpenID: the client ID"),
    ("client-key", "KEY", &[OpenId], "OpenID: the client secret"),
    ("username-claim", "CLAIM", &[OpenId], "OpenID: the claim that holds a user's name"),
    ("autocreate", BOOLEAN, &[OpenId], "OpenID: add users at their first login to the web interface"),
    ("groups-claim", "CLAIM", &[OpenId], "OpenID: the claim that holds a user's groups"),
    ("groups-autocreate", BOOLEAN, &[OpenId], "OpenID: add the groups that are missing"),
    ("groups-overwrite", BOOLEAN, &[OpenId], "OpenID: replace a user's groups at each login"),
    ("scopes", "LIST", &[OpenId], "OpenID: the scopes to ask for"),
    ("audiences", "LIST", &[OpenId], "OpenID: the audiences that an ID token may have beside the client"),
    ("prompt", "PROMPT", &[OpenId], "OpenID: when the provider asks the user again"),
    ("acr-values", "LIST", &[OpenId], "OpenID: the classes of authentication to ask for"),
    ("query-userinfo", BOOLEAN, &[OpenId], "OpenID: also ask the userinfo endpoint for claims"),
];

/// The keys that were given, with their values as typed.
pub struct RealmOptions(pub Vec<(&'static str, String)>);

/// Whether a realm of this type has the key.
pub fn has_key(kind: RealmKind, key: &str) -> bool {
    KEYS.iter().any(|(name, _, kinds, _)| *name == key && kinds.contains(&kind))
}

/// The keys without which Proxmox ignores a realm of this type.
pub fn required_keys(kind: RealmKind) -> &'static [&'static str] {
    match kind {
        Ldap => &["server1", "base_dn", "user_attr"],
        Ad => &["server1", "domain"],
        OpenId => &["issuer-url", "client-id"],
        Pam | Pve => &[],
    }
}

/// Characters that Proxmox VE does not take in `audiences` and `acr-values`, beside spaces.
const NOT_IN_A_LIST: [char; 4] = ['<', '>', '#', '"'];

/// The longest value that Proxmox VE takes for an OpenID realm's address, client and claim.
const MAX_LENGTH: usize = 256;

/// The value in the one spelling that Proxmox VE reads.
pub fn stored_form(key: &str, typed: &str) -> Result<String> {
    Ok(match key {
        "audiences" if typed.contains(NOT_IN_A_LIST) => {
            return Err(
                "Proxmox VE would ignore these --audiences; leave out <, >, # and quotes".into()
            );
        }
        "audiences" | "acr-values" => joined(list(typed), ","),
        "mode" => typed.to_ascii_lowercase(),
        "sslversion" => typed.to_ascii_lowercase().replace('.', "_"),
        _ => typed.into(),
    })
}

/// Why a value that is accepted probably does not work. It never repeats the value.
pub fn warning(key: &str, value: &str, store: &Store) -> Option<String> {
    let is_free_text = key == "comment" || key.ends_with("_dn") || key.ends_with("filter");
    if let Some(found) = Lookalike::find(value).filter(|_| !is_free_text) {
        return Some(format!("the value has {found}; {}", found.fix()));
    }
    let (path, discovery) = (Path::new(value), "/.well-known/openid-configuration");
    // A look at a file on pmxcfs can hang.
    let is_missing = || !path.starts_with(store.dir()) && !path.exists();
    match key {
        _ if value.is_empty() => None,
        "issuer-url" if value.trim_end_matches('/').ends_with(discovery) => {
            Some(format!("this is the discovery document, not the issuer; leave out {discovery}"))
        }
        "issuer-url" if !value.contains("://") => Some("an address starts with https://".into()),
        "issuer-url" | "client-id" | "client-key" | "groups-claim" if value.len() > MAX_LENGTH => {
            Some(format!("Proxmox VE ignores a value of more than {MAX_LENGTH} characters"))
        }
        "acr-values" if value.contains(NOT_IN_A_LIST) => {
            Some("Proxmox VE ignores a value with <, >, # or quotes".into())
        }
        "capath" | "cert" | "certkey" if !path.is_absolute() => {
            Some("write a path that starts with '/'".into())
        }
        "capath" | "cert" | "certkey" if is_missing() => Some("this node has no such file".into()),
        "certkey" => secret_files::check_private_key(path, store)
            .map(|problem| format!("{}; {}", problem.what, problem.fix())),
        _ => None,
    }
}

impl Args for RealmOptions {
    fn augment_args(command: Command) -> Command {
        command.args(KEYS.map(|(key, value, _, help)| {
            let option = Arg::new(key).long(key).value_name(value).help(help);
            if value == BOOLEAN { option.boolean() } else { option }
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for RealmOptions {
    fn from_arg_matches(matches: &ArgMatches) -> std::result::Result<Self, clap::Error> {
        let given = KEYS.iter().filter_map(|&(key, value, ..)| match value {
            BOOLEAN => Some((key, u8::from(*matches.get_one::<bool>(key)?).to_string())),
            _ => Some((key, matches.get_one::<String>(key)?.clone())),
        });
        Ok(Self(given.collect()))
    }

    fn update_from_arg_matches(
        &mut self,
        matches: &ArgMatches,
    ) -> std::result::Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|options| *self = options)
    }
}
